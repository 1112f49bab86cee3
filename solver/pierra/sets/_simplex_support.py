"""The projection of a long vector on a simplex, in linear time."""

import numpy as np

from pierra._base.arrays import FloatArray, IntArray

# Below this many entries, sorting them all takes fewer calls and so less time.
SHORTEST_UNSORTED = 2048
# A sample takes one entry in this many. A prime does not fall in step with the rows of a grid.
_STRIDE = 17
# The sample is given this multiple of its share of the total, so that it errs on the low side.
_MARGIN = 1.5


def simplex_support(values: FloatArray, total: float) -> tuple[IntArray, FloatArray]:
    """Places that hold every nonzero of the projection of finite values, and its entries there."""
    sample = values[::_STRIDE]
    top = sample.max()
    guess = top + _threshold(sample - top, _MARGIN * total / _STRIDE)
    places = np.flatnonzero(values >= guess)
    kept = values[places]
    if (shortfall := total - (kept - guess).sum()) > 0:
        # The guess was too high. These entries alone fill the total above the lower one.
        places = np.flatnonzero(values >= guess - shortfall / kept.size)
        kept = values[places]
    # Relative to the largest entry, so that a far point does not round the total away.
    kept -= kept.max()
    kept -= _threshold(kept, total)
    return places, np.maximum(kept, 0, out=kept)


def _threshold(values: FloatArray, total: float) -> float:
    """The t with sum(max(values - t, 0)) = total, by dropping entries (Michelot, 1986).

    The largest value must be 0, which no rounding can then drop.
    """
    while True:
        threshold = (values.sum() - total) / values.size
        kept = values.compress(values >= threshold)
        if not 0 < kept.size < values.size:
            return threshold
        values = kept
