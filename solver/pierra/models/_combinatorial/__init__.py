"""Puzzles, graphs and designs, posed as the search for a point of nonconvex sets."""
