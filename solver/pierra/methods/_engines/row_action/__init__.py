"""Engines for very many linear rows, which visit one row at a time and factorise nothing."""
