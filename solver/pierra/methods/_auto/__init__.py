"""The method `auto`: which engines suit which structure, and the fallback from one to the next."""
