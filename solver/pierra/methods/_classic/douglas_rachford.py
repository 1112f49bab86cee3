"""Douglas-Rachford and Peaceman-Rachford splitting, for sets and for functions."""

from typing import Any, Self

from pierra._base.arrays import as_number
from pierra._problem.problem import Problem
from pierra.functions._smooth import AbstractSmoothFunction
from pierra.methods._base import AbstractMethod
from pierra.methods._classic.iteration import AbstractIteration, AbstractPair, all_affine
from pierra.methods._classic.maps import RelaxedPair
from pierra.methods._classic.splitting import Splitting
from pierra.methods._context import Context
from pierra.methods._nonconvex.rounded import RoundedDouglasRachford
from pierra.sets._discrete import AbstractDiscrete


class AbstractDouglasRachford(AbstractPair[None]):
    def __init__(self, alpha: float = 0.5, penalty: float = 1.0) -> None:
        self.alpha = as_number(alpha, f"{self.kind}: alpha", above=0, below=1)
        self.penalty = as_number(penalty, f"{self.kind}: penalty", above=0)

    def only_reflects(self, problem: Problem) -> bool:
        """Whether reflections alone solve the problem, with no distance added to a term."""
        return not problem.has_functions and problem.nearest_to is None

    def iteration(self, context: Context) -> AbstractIteration:
        if self.only_reflects(context.problem):
            return RelaxedPair(self.space(context), self.alpha, 2.0, 2.0)
        return Splitting(self.space(context), self.alpha, 1 / self.penalty)


class DouglasRachford(AbstractDouglasRachford, kind="douglas-rachford"):
    """Reflect in the diagonal, then in every set, and average (Lions and Mercier, 1979).

    For a nearest point the squared distance joins the diagonal's step, which makes it consensus
    ADMM. It takes weights, functions and sets behind a linear map.

    Args:
        alpha: The share of the double reflection in a step; 1/2 is the plain method.
        penalty: The inverse of the proximal step. It has no effect on a search for any point.
    """

    _lifted = True

    def prepare(self, problem: Problem) -> AbstractMethod[Any]:
        if problem.model and any(isinstance(term, AbstractDiscrete) for term in problem.sets):
            # On a discrete model the textbook method starts at random and tests its rounded point.
            return RoundedDouglasRachford(self.alpha).prepare(problem)
        return super().prepare(problem)


class TwoSetDouglasRachford(AbstractDouglasRachford, kind="two-set-douglas-rachford"):
    """Reflect in one set or function, then in the other, and average (Douglas and Rachford, 1956).

    Between affine sets that alone finds the nearest point; elsewhere the squared distance joins
    the first term's step.

    Args:
        alpha: The share of the double reflection in a step; 1/2 is the plain method.
        penalty: The inverse of the proximal step. It has no effect on plain reflections.
    """

    def prepare(self, problem: Problem) -> Self:
        return self.in_space_for(problem)

    def only_reflects(self, problem: Problem) -> bool:
        return super().only_reflects(problem) or (all_affine(problem) and problem.weights is None)


class GeneralisedDouglasRachford(TwoSetDouglasRachford, kind="generalised-douglas-rachford"):
    """Two-set Douglas-Rachford with a longer step (Eckstein and Bertsekas, 1992)."""

    def __init__(self, alpha: float = 0.8, penalty: float = 1.0) -> None:
        super().__init__(alpha, penalty)


class PeacemanRachford(AbstractPair[None], kind="peaceman-rachford"):
    """Two reflections with no averaging (Peaceman and Rachford, 1955).

    It needs strong convexity: a nearest point, whose distance the two terms then share, or a
    strongly convex smooth function as one of two terms.

    Args:
        penalty: The inverse of the proximal step.
    """

    def __init__(self, penalty: float = 1.0) -> None:
        self.penalty = as_number(penalty, f"{self.kind}: penalty", above=0)

    def prepare(self, problem: Problem) -> Self:
        method = self.in_space_for(problem)
        smooth = [isinstance(term, AbstractSmoothFunction) for term in problem.sets]
        contracts = any(smooth) and (all(smooth) or not method._lifted)
        if problem.nearest_to is None and not contracts:
            self.refuse(
                "needs a nearest point, or a smooth function as one of two terms",
                "douglas-rachford",
            )
        return method

    def iteration(self, context: Context) -> AbstractIteration:
        return Splitting(self.space(context), 1.0, 1 / self.penalty, second_share=0.5)
