"""Matrices made of circulant blocks, found by the autocorrelation of their first rows.

The formulation is that of Aragon Artacho, Campoy, Kotsireas and Tam (2018).
"""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from pierra._base.arrays import FloatArray, IntArray, as_count
from pierra._base.description import summary
from pierra._base.errors import InputError
from pierra._problem.problem import Problem
from pierra.methods._base import AbstractMethod
from pierra.methods._nonconvex.race import Race
from pierra.methods._nonconvex.rounded import RoundedDouglasRachford
from pierra.models._base import AbstractModel
from pierra.sets import Alphabet, Autocorrelation
from pierra.sets._structures import RowSums

# Bounds the work of validation, which comes before a service checks the footprint.
_LONGEST = 1_000_000


def circulant_weighing(n: int, weight: int) -> Problem:
    """CW(n, weight). The answer is a circulant matrix W of 0, 1 and -1 with WW' = weight * I."""
    return CirculantWeighing(n, weight).problem()


def d_optimal(n: int, sums: Sequence[int] | None = None) -> Problem:
    """A D-optimal design from two circulant blocks of odd order n.

    The answer is a matrix of 1 and -1, of order 2n, with the largest possible determinant.

    Args:
        sums: The row sums of the blocks, whose squares add up to 4n - 2. By default, the most
            nearly equal such pair.
    """
    return DOptimal(n, sums).problem()


def two_core_hadamard(n: int) -> Problem:
    """A Hadamard matrix of order 2n + 2 from two circulant cores of odd order n, as the answer."""
    return TwoCoreHadamard(n).problem()


class _AbstractDesign(AbstractModel):
    """Sequences with given sums, whose autocorrelation is `peak` at shift 0, else `off_peak`."""

    def __init__(
        self, n: int, letters: Sequence[int], sums: Sequence[int], peak: int, off_peak: int
    ) -> None:
        self.n, self._peak, self._off_peak = n, peak, off_peak
        self._alphabet, self._sums = Alphabet(letters, name="entries"), np.array(sums)

    def footprint(self) -> int:
        return 8 * self.n**2

    def formulate(self) -> Problem:
        sets = [
            self._alphabet,
            RowSums(self._sums.astype(np.float64), name="row sums"),
            Autocorrelation(self._correlations(), name="autocorrelation"),
        ]
        return Problem(sets, shape=(len(self._sums), self.n))

    def engines(self, problem: Problem) -> list[AbstractMethod]:
        patience = max(1000, 100 * problem.size**2)
        return [Race(RoundedDouglasRachford(), restart_after=patience, head_start=10_000)]

    def random_start(self, random: np.random.Generator) -> FloatArray:
        return random.uniform(-1, 1, (len(self._sums), self.n))

    def finish(self, x: FloatArray) -> FloatArray:
        return self._alphabet.nearest_point(x)

    def accepts(self, x: FloatArray, tol: float) -> bool:
        rows = x.astype(np.int64)
        if (rows.sum(axis=1) != self._sums).any():
            return False
        return np.array_equal(sum(_circulant(row) @ row for row in rows), self._correlations())

    def decode(self, x: FloatArray) -> IntArray:
        return self._matrix(*map(_circulant, x.astype(np.int64)))

    @abstractmethod
    def _matrix(self, *blocks: IntArray) -> IntArray: ...

    def _correlations(self) -> IntArray:
        return np.where(np.arange(self.n) == 0, self._peak, self._off_peak)


class CirculantWeighing(_AbstractDesign, kind="circulant-weighing"):
    """A circulant matrix W of order n with entries 0, 1 and -1, and WW' = weight * I."""

    def __init__(self, n: int, weight: int) -> None:
        n = as_count(n, "n", least=1, most=_LONGEST)
        self.weight = as_count(weight, "weight", least=1, most=n)
        root = math.isqrt(self.weight)
        if root**2 != self.weight:
            raise InputError(f"weight must be a square, that of a row's sum, not {self.weight}")
        super().__init__(n, (-1, 0, 1), [root], self.weight, 0)

    def _matrix(self, *blocks: IntArray) -> IntArray:
        return blocks[0]


class DOptimal(_AbstractDesign, kind="d-optimal"):
    """A D-optimal design of order 2n from two circulant blocks of odd order n."""

    def __init__(self, n: int, sums: Sequence[int] | None = None) -> None:
        n = _as_odd(n)
        total = 4 * n - 2
        if sums is None:
            pairs = ([a, math.isqrt(total - a * a)] for a in range(math.isqrt(total // 2), 0, -1))
            sums = next(([a, b] for a, b in pairs if a * a + b * b == total), None)
            if sums is None:
                raise InputError(f"n = {n} has no such design: {total} is no sum of two squares")
        if isinstance(sums, str) or not np.iterable(sums):
            raise InputError(f"sums must be two whole numbers, not {summary(sums)}")
        self.sums = [as_count(value, "each of sums", least=-n, most=n) for value in sums]
        if len(self.sums) != 2 or sum(value**2 for value in self.sums) != total:
            raise InputError(f"sums must be two numbers whose squares add up to {total}")
        super().__init__(n, (-1, 1), self.sums, 2 * n, 2)

    def _matrix(self, *blocks: IntArray) -> IntArray:
        A, B = blocks
        return np.block([[A, B], [-B.T, A.T]])


class TwoCoreHadamard(_AbstractDesign, kind="two-core-hadamard"):
    """A Hadamard matrix of order 2n + 2 from two circulant cores of odd order n."""

    def __init__(self, n: int) -> None:
        n = _as_odd(n)
        super().__init__(n, (-1, 1), [1, 1], 2 * n, -2)

    def _matrix(self, *blocks: IntArray) -> IntArray:
        A, B = blocks
        border = np.repeat([[1, 1], [1, -1]], self.n, axis=1)
        corner = np.array([[-1, -1], [-1, 1]])
        return np.block([[corner, border], [border.T, np.block([[A, B], [B.T, -A.T]])]])


def _as_odd(value: int) -> int:
    n = as_count(value, "n", least=1, most=_LONGEST)
    if n % 2 == 0:
        raise InputError(f"n must be odd, not {n}")
    return n


def _circulant(row: IntArray) -> IntArray:
    places = np.arange(row.size)
    return row[places - places[:, None]]
