"""A set given by the user's own projection."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from pierra._base.arrays import FloatArray, as_flag, as_returned
from pierra._base.errors import InputError
from pierra._base.term import Variables
from pierra.sets._base import AbstractSet


class Custom(AbstractSet):
    """The set on which `project` projects.

    `project` gets a copy of the set's own variables and returns a nearest point in the same
    shape. Say `convex=True` only if that is so: proofs of infeasibility and of nearness rest on
    it. Code does not travel to a service; there, install the set as a plug-in.
    """

    def __init__(
        self,
        project: Callable[[FloatArray], ArrayLike],
        convex: bool = False,
        *,
        affine: bool = False,
        manifold: bool = False,
        name: str | None = None,
        on: Variables = None,
    ) -> None:
        super().__init__(name=name, on=on)
        if not callable(project):
            raise InputError(f"{self.label}: project must be a function")
        self._projection = project
        self.affine = as_flag(affine, f"{self.label}: affine")
        self.convex = as_flag(convex, f"{self.label}: convex") or self.affine
        self.manifold = as_flag(manifold, f"{self.label}: manifold") or self.affine

    def nearest_point(self, x: FloatArray) -> FloatArray:
        return as_returned(self._projection(x.copy()), f"{self.label}: the projected point")

    def __repr__(self) -> str:
        function = getattr(self._projection, "__name__", "<function>")
        name = f", name={self.name!r}" if self.name else ""
        return f"Custom({function}, convex={self.convex}{name})"
