"""Smooth sets: quadrics and level sets of a user's function."""

import math
from collections.abc import Callable

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from pierra._base.arrays import (
    EPSILON,
    ROUNDING,
    FloatArray,
    MatrixLike,
    Shape,
    as_flag,
    as_number,
    as_row_values,
    largest,
    norm,
)
from pierra._base.errors import InputError
from pierra._base.term import Variables
from pierra._linalg.conjugate_gradients import conjugate_gradients
from pierra._linalg.matrices import as_hessian, dense
from pierra.sets._base import AbstractSet

_TINY = 1e-100  # negligible beside any data, yet its square does not underflow
_MOST_MOVES = 2000  # Newton steps along the boundary; the limit only ends a failing search
_MOST_STEPS = 200  # of conjugate gradients, whose truncated answer is still a descent direction
_MOST_HALVINGS = 30  # shortens a step a billionfold
# Cancellation in a user's function may blur its boundary by this many roundings.
_FUNCTION_NOISE = 1e4


class Quadric(AbstractSet, kind="quadric"):
    """{x : x'Px / 2 + q'x + r <= 0} for any symmetric P; with `surface`, where it equals zero.

    The projection is exact, from one dense eigendecomposition of P. The set counts as convex if
    P is positive semidefinite and it is not a surface.
    """

    def __init__(
        self,
        P: MatrixLike,
        q: ArrayLike = 0.0,
        r: float = 0.0,
        *,
        surface: bool = False,
        name: str | None = None,
        on: Variables = None,
    ) -> None:
        super().__init__(name=name, on=on)
        self.P = as_hessian(P, f"{self.label}: P")
        self.q = as_row_values(q, f"{self.label}: q", self.P.shape[0])
        self.r = as_number(r, f"{self.label}: r")
        self.manifold = self.surface = as_flag(surface, f"{self.label}: surface")
        self._curvatures, self._axes = np.linalg.eigh(dense(self.P))
        flat = np.abs(self._curvatures) <= ROUNDING * largest(self._curvatures)
        self._curvatures[flat] = 0
        self._slopes = self.q @ self._axes
        self._slopes[flat & (np.abs(self._slopes) <= ROUNDING * norm(self.q))] = 0
        self.convex = not self.surface and bool(self._curvatures[0] >= 0)
        if self._slopes[flat].any():
            return
        fall = self._slopes[~flat] ** 2 @ (0.5 / self._curvatures[~flat])
        for sign in (1, -1) if self.surface else (1,):
            bounded = (sign * self._curvatures >= 0).all()
            if bounded and sign * (self.r - fall) > ROUNDING * abs(fall):
                raise InputError(
                    f"{self.label} is empty: it comes no nearer zero than {self.r - fall:g}"
                )

    @property
    def shape(self) -> Shape:
        return self.q.shape

    def cost(self, shape: Shape) -> float:
        return 1e5 + self._axes.size

    def nearest_point(self, x: FloatArray) -> FloatArray:
        from scipy.optimize import brentq

        point = x.ravel() @ self._axes
        level = self._level(point)
        if level == 0 or (level < 0 and not self.surface):
            return x
        sign = math.copysign(1, level)
        curvatures, gradient = (
            sign * self._curvatures,
            sign * (self._curvatures * point + self._slopes),
        )
        lowest = int(curvatures.argmin())
        if curvatures[lowest] < 0:
            # On an axis of symmetry the nearest points tie; a tiny perturbation chooses one.
            gradient[lowest] = gradient[lowest] or _TINY * math.sqrt(
                -curvatures[lowest] * abs(level)
            )
            curvatures = curvatures - curvatures[lowest]

        # The move is gradient / (t + curvatures) for the one t > 0 at which it reaches the set.
        def level_at(t: float) -> float:
            return sign * self._level(point - gradient / (t + curvatures))

        low = high = first = float(gradient @ gradient) / abs(level) + largest(curvatures)
        while level_at(high) <= 0:
            low, high = high, 16 * high
        while level_at(low) > 0 and low > first * _TINY**2:
            low, high = low / 16, low
        if level_at(low) < 0:
            low = brentq(level_at, low, high, xtol=EPSILON * low, rtol=4 * EPSILON, disp=False)
        return x - (self._axes @ (gradient / (low + curvatures))).reshape(x.shape)

    def _level(self, point: FloatArray) -> float:
        return float(point @ (self._curvatures * point / 2 + self._slopes)) + self.r


class LevelSet(AbstractSet):
    """{x : function(x) <= 0} for a smooth function; with `surface`, where it equals zero.

    The projection is Newton's method along the boundary, with curvature taken from differences of
    `gradient`. It is the nearest point if the function is convex, and otherwise a locally nearest
    one. Say `convex=True` only of a convex function: proofs rest on it. Code does not travel to a
    service; a `Quadric` does.
    """

    def __init__(
        self,
        function: Callable[[FloatArray], float],
        gradient: Callable[[FloatArray], ArrayLike],
        convex: bool = False,
        *,
        surface: bool = False,
        name: str | None = None,
        on: Variables = None,
    ) -> None:
        super().__init__(name=name, on=on)
        if not (callable(function) and callable(gradient)):
            raise InputError(f"{self.label}: function and gradient must be functions")
        self._function, self._gradient = function, gradient
        self.manifold = self.surface = as_flag(surface, f"{self.label}: surface")
        self.convex = as_flag(convex, f"{self.label}: convex") and not self.surface

    def cost(self, shape: Shape) -> float:
        return 1e5 + 500.0 * math.prod(shape)

    def nearest_point(self, x: FloatArray) -> FloatArray:
        if not self.surface and self._function(x.copy()) <= 0:
            return x
        point = self._on_boundary(x)
        if point is None:
            point = self._on_distant_boundary(x)
        tangent = self._along_boundary(point, x - point)
        for _ in range(_MOST_MOVES):
            if norm(tangent) <= EPSILON * (norm(x) + norm(point)):
                break
            if (better := self._improved(x, point, tangent)) is None:
                break
            point, tangent = better
        noise = math.sqrt(ROUNDING) * (norm(x) + norm(point))
        if self.convex and norm(x - point) > noise:
            unconverged = (
                norm(tangent) > noise and norm(self._newton_move(x, point, tangent)) > noise
            )
            if unconverged or np.vdot(x - point, self._slope(point)) < 0:
                raise LinAlgError("Newton's method did not converge; is the gradient right?")
        return point

    def __repr__(self) -> str:
        name = f", name={self.name!r}" if self.name else ""
        return f"LevelSet({getattr(self._function, '__name__', '<function>')}{name})"

    def _slope(self, point: FloatArray) -> FloatArray:
        slope = np.asarray(self._gradient(point.copy()), dtype=np.float64)
        if slope.size != point.size:
            raise InputError(f"{self.label}: gradient gave shape {slope.shape} at {point.shape}")
        return slope.reshape(point.shape)

    def _along_boundary(self, point: FloatArray, vector: FloatArray) -> FloatArray:
        slope = self._slope(point)
        unit = slope / (norm(slope) or 1.0)
        return vector - np.vdot(unit, vector) * unit

    def _on_boundary(self, point: FloatArray) -> FloatArray | None:
        """A zero of the function, by Newton's steps along the gradient."""
        first, last = 0.0, math.inf
        for _ in range(_MOST_HALVINGS):
            level, slope = float(self._function(point.copy())), self._slope(point)
            if level == 0:
                return point
            if not (math.isfinite(level) and 0 < (steepness := norm(slope)) < math.inf):
                return None
            length = abs(level) / steepness
            first = first or length
            scale = max(norm(point), first)
            if length <= EPSILON * scale or last <= length <= math.sqrt(EPSILON) * scale:
                return point
            point, last = point - level / steepness * (slope / steepness), length
        return None

    def _on_distant_boundary(self, x: FloatArray) -> FloatArray:
        """A zero too far for steps along the gradient: descend past it, then bisect."""
        from scipy.optimize import brentq, minimize

        sign = math.copysign(1, self._function(x.copy()))

        def level(flat: FloatArray) -> float:
            return sign * self._function(flat.reshape(x.shape).copy())

        def stop_beyond(flat: FloatArray) -> None:
            if level(flat) <= 0:
                raise StopIteration

        beyond = minimize(
            level,
            x.ravel(),
            jac=lambda flat: sign * self._slope(flat.reshape(x.shape)).ravel(),
            method="L-BFGS-B",
            callback=stop_beyond,
            options={"ftol": 0, "gtol": 0, "maxcor": 20},
        ).x
        if not level(beyond) <= 0:
            raise LinAlgError("no point was found at which the function is zero")
        way = x.ravel() - beyond
        share = brentq(lambda t: level(beyond + t * way), 0, 1, xtol=_TINY, disp=False)
        return (beyond + share * way).reshape(x.shape)

    def _improved(
        self, x: FloatArray, point: FloatArray, tangent: FloatArray
    ) -> tuple[FloatArray, FloatArray] | None:
        """A boundary point nearer to x, and the part of x - point that is tangent there."""
        move, distance = self._newton_move(x, point, tangent), norm(x - point)
        noise = ROUNDING * (norm(x) + norm(point))
        for _ in range(_MOST_HALVINGS):
            if (trial := self._on_boundary(point + move)) is not None:
                gain, left = distance - norm(x - trial), self._along_boundary(trial, x - trial)
                # Near the answer the distance is flat, and only the tangent part shows progress.
                flat = abs(gain) <= _FUNCTION_NOISE * noise
                if norm(left) < 0.9 * norm(tangent) if flat else gain > 0:
                    return trial, left
            if norm(move := move / 2) <= noise:
                break
        return None

    def _newton_move(self, x: FloatArray, point: FloatArray, tangent: FloatArray) -> FloatArray:
        """Conjugate gradients in the tangent plane, cut short where the curvature is negative."""
        slope = self._slope(point)
        unit = slope / norm(slope)
        multiplier = np.vdot(x - point, unit) / norm(slope)
        difference_length = math.sqrt(EPSILON) * (norm(point) or norm(x))

        def hessian_times(direction: FloatArray) -> FloatArray:
            step = difference_length / norm(direction)
            image = direction + multiplier * (self._slope(point + step * direction) - slope) / step
            return image - np.vdot(unit, image) * unit

        move = conjugate_gradients(hessian_times, tangent, max_steps=_MOST_STEPS, rtol=1e-3).x
        return move if move.any() else tangent
