"""Newton's method on the dual of a separable problem, with shards that own variables."""
