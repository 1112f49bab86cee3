"""What the solver asks of the model that a problem came from."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray
from pierra._base.description import Described
from pierra._problem.normals import Certificate, Normal


class Model(Described):
    """The way from a point back to the user's terms. Every x has the variable's shape."""

    family = "model"

    def random_start(self, random: np.random.Generator) -> FloatArray | None:
        """A start for a nonconvex search; by default a race scatters them around the first."""
        return None

    def finish(self, x: FloatArray) -> FloatArray:
        """Round a near-solution to the exact form promised. The verdict is on what this gives."""
        return x

    def accepts(self, x: FloatArray, tol: float) -> bool:
        """The model's own test of a finished x, on the user's data, beside that of the sets."""
        return True

    def explain(self, certificate: Certificate) -> str:
        """What a proof of infeasibility means in the user's terms, if the sets do not say it."""
        return ""

    def decode(self, x: FloatArray) -> Any:
        """The answer in the user's terms, made of plain values and arrays."""
        return x

    def answer(self, x: FloatArray, normals: Sequence[Normal]) -> Any:
        """`decode`, for a model whose answer needs the multipliers too."""
        return self.decode(x)
