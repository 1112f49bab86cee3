"""Slow, obvious projections that share no code with the sets."""

import itertools

import numpy as np


def on_affine(A, b):
    return lambda x: x - np.linalg.pinv(A, rcond=1e-12) @ (A @ x - b)


def on_polyhedron(A, lower, upper):
    """Try every choice of active bounds, and keep the nearest point that is feasible."""
    A = np.asarray(A, dtype=float)
    lower, upper = np.broadcast_to(lower, len(A)), np.broadcast_to(upper, len(A))
    choices = [
        [None, *{end for end in ends if np.isfinite(end)}]
        for ends in zip(lower, upper, strict=True)
    ]

    def project(x):
        candidates = []
        for ends in itertools.product(*choices):
            active = [row for row, end in enumerate(ends) if end is not None]
            point = on_affine(A[active], np.array([ends[row] for row in active]))(x)
            slack = 1e-12 * (1 + np.abs(x).max())
            if (A @ point >= lower - slack).all() and (A @ point <= upper + slack).all():
                candidates.append(point)
        return min(candidates, key=lambda point: np.linalg.norm(point - x))

    return project


def bisect(is_too_small, low, high):
    for _ in range(200):
        middle = (low + high) / 2
        low, high = (middle, high) if is_too_small(middle) else (low, middle)
    return high


def on_simplex(total):
    def project(x):
        shift = bisect(lambda t: np.maximum(x - t, 0).sum() > total, x.min() - total - 1, x.max())
        return np.maximum(x - shift, 0)

    return project


def on_l1_ball(radius):
    def project(x):
        sizes = np.abs(x)
        shift = bisect(lambda t: np.maximum(sizes - t, 0).sum() > radius, 0, sizes.max())
        return np.sign(x) * np.maximum(sizes - shift, 0)

    return project


def on_ball(center, radius):
    def project(x):
        share = bisect(lambda t: np.linalg.norm((1 - t) * (x - center)) > radius, 0, 1)
        return x + share * (center - x)

    return project


def on_sphere(center, radius):
    def project(x):
        direction = x - center if (x != center).any() else np.ones_like(x)
        return center + radius * direction / np.linalg.norm(direction)

    return project


def on_second_order_cone(x):
    """Clip the two eigenvalues of the Jordan algebra."""
    length = np.linalg.norm(x[1:])
    direction = x[1:] / length if length else np.eye(len(x) - 1)[0]
    return sum(
        max(x[0] + sign * length, 0) * np.concatenate([[1], sign * direction]) / 2
        for sign in (1, -1)
    )


def on_psd_cone(floor):
    """The mean of a symmetric matrix and its polar factor (Higham, 1988)."""

    def project(x):
        shifted = (x + x.T) / 2 - floor * np.eye(len(x))
        _, values, right = np.linalg.svd(shifted)
        return (shifted + right.T @ np.diag(values) @ right) / 2 + floor * np.eye(len(x))

    return project


def on_part(index, twin):
    def project(x):
        result = x.copy()
        result[index] = twin(x[index])
        return result

    return project


def nearest_of(*twins):
    """The projection on a union; also on a finite set, with `constant` twins."""
    return lambda x: min((twin(x) for twin in twins), key=lambda p: np.linalg.norm(p - x))


def constant(point):
    return lambda x: np.asarray(point, dtype=float).reshape(x.shape)


def on_sparse(s, size):
    """Try every support."""
    masks = [np.isin(range(size), kept) for kept in itertools.combinations(range(size), s)]
    return nearest_of(*(lambda x, mask=mask: x * mask.reshape(x.shape) for mask in masks))


def on_rays(first, second, pairs):
    """Try every choice of one ray for each pair."""

    def on_cone(rays):
        units = np.transpose(rays) / np.linalg.norm(rays, axis=1)
        return lambda x: (units * (units * x.reshape(2, -1)).sum(axis=0).clip(0)).reshape(x.shape)

    return nearest_of(*map(on_cone, itertools.product([first, second], repeat=pairs)))
