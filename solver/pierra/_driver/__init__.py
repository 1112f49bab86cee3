"""From a problem to its result: the plan, the one loop, its checkpoints and the entry points."""
