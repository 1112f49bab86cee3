"""The engine for cone programs: splitting on the homogeneous self-dual embedding."""
