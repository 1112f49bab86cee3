"""What a model is: a user's data, the problem they pose, and the way back to an answer."""

from abc import ABC, abstractmethod

from pierra._problem.model import Model
from pierra._problem.problem import Problem
from pierra.methods._auto.table import ChoosesEngines


class AbstractModel(Model, ChoosesEngines, ABC):
    """An application. Its problem is saved and sent as the model's own arguments."""

    def problem(self) -> Problem:
        problem = self.formulate()
        problem.model = self
        return problem

    def footprint(self) -> int:
        """Roughly how many numbers the solve will hold in memory; 0 if no more than the input.

        A service checks this against its limits first, so `__init__` must only validate.
        """
        return 0

    @abstractmethod
    def formulate(self) -> Problem:
        """The sets and the point that the data stand for."""
