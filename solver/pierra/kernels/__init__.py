"""Compiled loops. Import them only where they are used: loading numba takes half a second."""
