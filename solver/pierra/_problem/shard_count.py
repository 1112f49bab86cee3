"""How many shards a problem is cut into, whether by its sets or by its variables."""

import math

# A named method shares even a small job between two workers. More shards would only add sums.
_FEWEST_SHARDS, _MOST_SHARDS = 2, 1024


def shard_count(worth: float) -> int:
    """For work that would fill this many. A power of two divides evenly among most workers."""
    return 2 ** int(math.log2(min(max(worth, _FEWEST_SHARDS), _MOST_SHARDS)))
