"""A function given by the user's own proximal map."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pierra._base.arrays import FloatArray
from pierra._base.errors import InputError
from pierra._base.term import AbstractFunction, Variables


class Custom(AbstractFunction):
    """The convex function f with `value(x)` = f(x) and the proximal map `prox(x, step)`.

    `prox` gets a copy of the function's own variables and returns, in the same shape, the y that
    minimises step * f(y) + |y - x|^2 / 2. Code does not travel to a service; there, install a
    subclass of `AbstractFunction` as a plug-in.
    """

    def __init__(
        self,
        prox: Callable[[FloatArray, float], ArrayLike],
        value: Callable[[FloatArray], float],
        *,
        name: str | None = None,
        on: Variables = None,
    ) -> None:
        super().__init__(name=name, on=on)
        if not (callable(prox) and callable(value)):
            raise InputError(f"{self.label}: prox and value must be functions")
        self._prox, self._value = prox, value

    def value(self, x: FloatArray) -> float:
        return float(self._value(x.copy()))

    def proximal_point(self, x: FloatArray, step: float) -> FloatArray:
        return np.array(self._prox(x.copy(), step), dtype=np.float64)

    def __repr__(self) -> str:
        name = f", name={self.name!r}" if self.name else ""
        return f"Custom({getattr(self._prox, '__name__', '<function>')}{name})"
