"""Projection and splitting methods exactly as their papers state them."""
