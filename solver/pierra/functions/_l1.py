"""The l1 norm."""

import numpy as np
from numpy.typing import ArrayLike

from pierra._base.arrays import FloatArray, Shape, as_floats
from pierra._base.errors import InputError
from pierra._base.term import AbstractFunction, Variables


class L1Norm(AbstractFunction, kind="l1-norm"):
    """sum(weight * |x|), with one nonnegative weight for all entries or one for each."""

    def __init__(
        self, weight: ArrayLike = 1.0, *, name: str | None = None, on: Variables = None
    ) -> None:
        super().__init__(name=name, on=on)
        self.weight = as_floats(weight, f"{self.label}: weight")
        if (self.weight < 0).any():
            raise InputError(f"{self.label}: weight must not be negative: {self.weight.min():g}")

    @property
    def shape(self) -> Shape | None:
        return self.weight.shape or None

    def value(self, x: FloatArray) -> float:
        return float((self.weight.ravel() * np.abs(x.ravel())).sum())

    def proximal_point(self, x: FloatArray, step: float) -> FloatArray:
        threshold = step * self.weight.ravel()
        return x - np.minimum(np.maximum(x.ravel(), -threshold), threshold).reshape(x.shape)
