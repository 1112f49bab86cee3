"""The tuned methods that `auto` runs on convex problems, each for one kind of structure."""
