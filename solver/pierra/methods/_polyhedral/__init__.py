"""Engines for problems whose sets are all made of linear rows."""
