"""A problem, its options and its result, and its division into shards that an executor runs."""
