"""The multipliers of an answer, and the certificate that there is none."""

from dataclasses import dataclass, field

from pierra._base.arrays import FloatArray, IntArray
from pierra._base.record import Record


@dataclass(frozen=True, eq=False)
class Normal(Record, kind="normal"):
    """An outward normal of one set at one of its points; for a function, a subgradient.

    Both arrays have the shape of the set's own variables, or of Ax for a Preimage. For a
    Polyhedron they have an entry for each of `rows`: the row's multiplier, and the bound
    that is active.
    """

    set_index: int
    vector: FloatArray
    point: FloatArray
    rows: IntArray | None = None


@dataclass(frozen=True, eq=False)
class Certificate(Record, kind="certificate"):
    """A proof that the sets have no common point near the problem.

    Attributes:
        normals: Normals v at points p with sum(v) near zero and sum(<v, p>) below zero.
        radius: No common point lies within this distance of the origin.
        gap: Some set must be relaxed by at least half of this. For two sets it is their distance.
        shifts: For each set or row in the conflict, its distance from the compromise `x`.
    """

    normals: tuple[Normal, ...] = field(repr=False)
    radius: float
    gap: float
    shifts: dict[str, float]
