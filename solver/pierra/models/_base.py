"""What a model is: a user's data, the problem they pose, and the way back to an answer."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from pierra._arrays import FloatArray
from pierra._description import Described
from pierra._problem import Problem
from pierra._result import Certificate

if TYPE_CHECKING:
    from pierra.methods._base import AbstractMethod


class AbstractModel(Described, ABC):
    """An application. Its problem is saved and sent as the model's own arguments.

    Every x here has the shape of the problem's variable.
    """

    family = "model"

    def problem(self) -> Problem:
        problem = self.formulate()
        problem.model = self
        return problem

    def footprint(self) -> int:
        """About how many numbers its problem and solve hold, if more than its arguments do.

        A service checks this against its limits first, so `__init__` must only validate.
        """
        return 0

    @abstractmethod
    def formulate(self) -> Problem:
        """The sets and the point that the data stand for."""

    def engines(self, problem: Problem, spread: bool) -> "list[AbstractMethod]":
        """What `auto` should try, best first, if the model knows better than its sets show."""
        return []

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
