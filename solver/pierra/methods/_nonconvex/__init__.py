"""Searches for a point of nonconvex sets: multi-start, rounded reflections and PDMC."""
