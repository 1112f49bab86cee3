"""The logistic loss."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from pierra._base.arrays import (
    ROUNDING,
    FloatArray,
    MatrixLike,
    Shape,
    as_matrix,
    as_row_values,
    norm,
)
from pierra._base.errors import InputError
from pierra._base.term import Variables
from pierra._linalg.conjugate_gradients import conjugate_gradients
from pierra._linalg.factorisations import DenseLU
from pierra._linalg.matrices import dense
from pierra.functions._smooth import AbstractSmoothFunction, squared_norm

_MOST_NEWTON_STEPS = 500  # far from the answer a damped step moves the margins only a little
_MOST_HALVINGS = 60  # takes a step below the rounding of a double
_LARGEST_DIRECT = 300  # variables up to which forming the Hessian beats conjugate gradients
_ITERATIVE_ACCURACY = 1e-6  # the next Newton step corrects what an inexact one leaves


class Logistic(AbstractSmoothFunction, kind="logistic"):
    """The sum over the rows a of A of log(1 + exp(-y <a, x>)).

    `labels` holds each row's y as 1 or -1; 0 counts as -1. For an intercept, give A a column of
    ones.
    """

    def __init__(
        self, A: MatrixLike, labels: ArrayLike, *, name: str | None = None, on: Variables = None
    ) -> None:
        super().__init__(name=name, on=on)
        self.A = as_matrix(A, f"{self.label}: A")
        self.labels = as_row_values(labels, f"{self.label}: labels", self.A.shape[0])
        found = np.unique(self.labels).tolist()
        if not (set(found) <= {-1, 1} or set(found) <= {0, 1}):
            listed = ", ".join(f"{label:g}" for label in found[:4])
            raise InputError(f"{self.label}: labels must be 1 and -1, or 1 and 0, not {listed}")
        self._signs = np.where(self.labels > 0, 1.0, -1.0)

    @property
    def shape(self) -> Shape:
        return (self.A.shape[1],)

    @functools.cached_property
    def lipschitz(self) -> float:
        return squared_norm(self.A) / 4

    def cost(self, shape: Shape) -> float:
        return 5e5 + 200.0 * self.A.size

    def value(self, x: FloatArray) -> float:
        return float(np.logaddexp(0, -self._margins(x)).sum())

    def gradient(self, x: FloatArray) -> FloatArray:
        return -(self.A.T @ (self._signs * _error_probabilities(self._margins(x)))).reshape(x.shape)

    def proximal_point(self, x: FloatArray, step: float) -> FloatArray:
        """Newton's method from x. It keeps no warm start, so equal calls give equal bits."""
        anchor = point = x.ravel()
        for _ in range(_MOST_NEWTON_STEPS):
            margins = self._margins(point)
            errors = _error_probabilities(margins)
            slope = point - anchor - step * (self.A.T @ (self._signs * errors))
            move = self._newton_move(step * errors * (1 - errors), slope)
            change = self._margins(move)
            # While no margin moves far the curvature holds, and a whole step is safe.
            largest_change, length = np.abs(change).max(initial=0.0), 1.0
            for _ in range(_MOST_HALVINGS):
                if length * largest_change <= 0.5:
                    break
                loss_decrease = step * (change @ _error_probabilities(margins + length * change))
                if move @ (point + length * move - anchor) <= loss_decrease:
                    break
                length /= 2
            point = point + length * move
            exact = len(point) <= _LARGEST_DIRECT
            if largest_change <= (1e-8 if exact else 1e-10) or norm(move) <= ROUNDING * norm(point):
                return point.reshape(x.shape)
        raise np.linalg.LinAlgError("Newton's method did not converge")

    def _margins(self, x: FloatArray) -> FloatArray:
        return self._signs * (self.A @ x.ravel())

    def _newton_move(self, curvatures: FloatArray, slope: FloatArray) -> FloatArray:
        A, size = self.A, len(slope)
        if not np.isfinite(norm(slope)):
            raise np.linalg.LinAlgError("Newton's method did not converge")
        if size <= _LARGEST_DIRECT:
            hessian = dense(A.T @ (A * curvatures[:, None]))
            return DenseLU(hessian + np.eye(size)).solve(-slope)
        return -conjugate_gradients(
            lambda v: v + A.T @ (curvatures * (A @ v)),
            slope,
            max_steps=10 * size,
            rtol=_ITERATIVE_ACCURACY,
        ).x


def _error_probabilities(margins: FloatArray) -> FloatArray:
    """1 / (1 + exp(margin)), without overflow."""
    return np.exp(-np.logaddexp(0, margins))
