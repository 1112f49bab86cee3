"""Functions that can stand beside the sets of a problem. Each takes `name=` and `on=`."""

from pierra._base.term import AbstractFunction
from pierra.functions._custom import Custom
from pierra.functions._l1 import L1Norm
from pierra.functions._logistic import Logistic
from pierra.functions._quadratic import LeastSquares, Quadratic
from pierra.functions._smooth import AbstractSmoothFunction

__all__ = [
    "AbstractFunction",
    "AbstractSmoothFunction",
    "Custom",
    "L1Norm",
    "LeastSquares",
    "Logistic",
    "Quadratic",
]
