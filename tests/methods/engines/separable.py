"""Random separable problems, each with the same constraints for CVXPY."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import pierra
from pierra import sets
from tests.driver.test_differential import peer

BLOCKS = ["simplex", "at most", "capped", "budget", "box", "ball", "l1 ball", "cone"]
ROWS = ["upper", "two-sided", "equations", "dependent", "badly scaled"]
FORMS = ["each", "columns", "runs", "sets", "rows"]


def blocks_of(kind, rng, count, width):
    """The set of blocks k, the bounds beside it, and a function that gives CVXPY's constraints."""
    t, caps, a = (
        rng.uniform(0.5, 2, count),
        rng.uniform(0.7, 1, (count, width)),
        rng.uniform(0.2, 2, (count, width)),
    )
    return {
        "simplex": (lambda k: sets.Simplex(t[k]), None, lambda x: [x >= 0, cp.sum(x, 1) == t]),
        "at most": (
            lambda k: sets.Simplex(t[k], at_most=True),
            None,
            lambda x: [x >= 0, cp.sum(x, 1) <= t],
        ),
        "capped": (
            lambda k: sets.Simplex(t[k], upper=caps[k]),
            None,
            lambda x: [x >= 0, x <= caps, cp.sum(x, 1) == t],
        ),
        "budget": (
            lambda k: sets.Halfspace(a[k], t[k]),
            (-1, 1),
            lambda x: [x >= -1, x <= 1, cp.sum(cp.multiply(a, x), 1) <= t],
        ),
        "box": (lambda k: sets.Box(-caps[k], np.inf), None, lambda x: [x >= -caps]),
        "ball": (lambda k: sets.Ball(a[k], t[k]), None, lambda x: [cp.norm(x - a, axis=1) <= t]),
        "l1 ball": (lambda k: sets.L1Ball(t[k]), None, lambda x: [cp.sum(cp.abs(x), 1) <= t]),
        "cone": (
            lambda k: sets.SecondOrderCone(),
            None,
            lambda x: [cp.norm(x[:, 1:], axis=1) <= x[:, 0]],
        ),
    }[kind]


def rows_of(kind, rng, inside, count):
    """Rows that hold at `inside`."""
    density = max(0.02, min(1, 4 / count))
    A = sp.random_array(
        (count, inside.size), density=density, rng=rng, data_sampler=rng.standard_normal
    ).tocsr()
    if kind == "dependent":
        A = sp.vstack([A, A[:2], A[[0]] - 2 * A[[1]], 0 * A[[0]]], format="csr")
    values = A @ inside.ravel()
    room = rng.random((2, values.size)) * (kind not in ("equations", "dependent"))
    return A, values - (np.inf if kind == "upper" else room[0]), values + room[1]


def written(form, block, bounds, rows, z, weights):
    """The problem, and the way from its x to a matrix with one block a row."""
    count, width = z.shape
    places = np.arange(z.size).reshape(z.shape)
    terms = [] if bounds is None else [sets.Box(*bounds)]
    if form == "columns":
        whole = block(slice(None))
        turned = {k: v.T if np.ndim(v) == 2 else v for k, v in whole.arguments().items()}
        A, lower, upper = rows
        terms += [
            sets.Polyhedron(A[:, places.T.ravel()], lower, upper),
            sets.Each(type(whole)(**turned), axis=0),
        ]
        return pierra.Problem(
            terms, nearest_to=z.T, weights=None if weights is None else weights.T
        ), np.transpose
    if form == "each":
        terms.append(sets.Each(block(slice(None)), axis=1))
    elif form == "runs":  # of which the last block is no part
        last = type(block(-1))(**block(-1).arguments() | {"on": places[-1]})
        terms += [sets.Each(block(slice(-1)), offsets=places[:-1, 0], on=places[:-1]), last]
    else:
        terms += [type(block(k))(**block(k).arguments() | {"on": places[k]}) for k in range(count)]
    terms.append(sets.Polyhedron(*rows))
    if form == "rows":
        terms = [as_rows(terms, z.size, width)]
    return pierra.Problem(terms, nearest_to=z, weights=weights), np.asarray


def as_rows(terms, size, width):
    """Linear sets as one shuffled `Polyhedron`, in which a bound is a row with one entry."""
    identity, parts = sp.eye_array(size, format="csr"), []
    for term in terms:
        own = identity if term.on is None else identity[term.on]
        if isinstance(term, sets.Polyhedron):
            parts.append((term.A, term.lower, term.upper))
        elif isinstance(term, sets.Box):
            parts.append((-2 * own, -2 * term.upper, -2 * term.lower))
        elif isinstance(term, sets.Halfspace):
            parts.append((sp.csr_array(term.a[None]) @ own, -np.inf, term.b))
        else:
            total = sp.csr_array(np.ones((1, width))) @ own
            parts += [
                (own, 0, term.upper),
                (total, -np.inf if term.at_most else term.total, term.total),
            ]
    A = sp.vstack([part[0] for part in parts], format="csr")
    lower, upper = (
        np.concatenate([np.broadcast_to(p[k], p[0].shape[0]) for p in parts]) for k in (1, 2)
    )
    order = np.random.default_rng(0).permutation(A.shape[0])
    return sets.Polyhedron(A[order], lower[order], upper[order])


def instance(blocks, rows, form, seed, count=30, width=4, shared=6, margin=None):
    """The problem, the way to a matrix, and the nearest point by Clarabel.

    With a `margin`, one more row cuts off all but that much of the intersection, or misses it.
    """
    rng = np.random.default_rng([BLOCKS.index(blocks), ROWS.index(rows), seed])
    block, bounds, constraints_on = blocks_of(blocks, rng, count, width)
    box = [] if bounds is None else [sets.Box(*bounds)]
    each = sets.Each(block(slice(None)))
    points = [
        pierra.project(rng.standard_normal((count, width)), [each, *box], tol=1e-12).x
        for _ in range(3)
    ]
    A, lower, upper = rows_of(rows, rng, sum(points) / 3, shared)
    z = 3 * rng.standard_normal((count, width))
    weights = np.exp(rng.uniform(-2, 2, z.shape)) if seed % 2 else None
    x = cp.Variable(z.shape)
    flat = cp.vec(x, order="C")
    constraints = [*constraints_on(x), A @ flat <= upper] + (
        [] if rows == "upper" else [A @ flat >= lower]
    )
    if margin is not None:
        # It rises along every direction in which the blocks are unbounded.
        row = rng.uniform(0.5, 1, z.shape)
        row[:, 0] += width * (blocks == "cone")
        bound = peer(row.ravel() @ flat, constraints) + margin
        A, lower, upper = (
            sp.vstack([A, row.reshape(1, -1)], format="csr"),
            np.append(lower, -np.inf),
            np.append(upper, bound),
        )
        constraints.append(row.ravel() @ flat <= bound)
    if margin is None or margin > 0:
        peer(cp.sum(cp.multiply(1 if weights is None else weights, (x - z) ** 2)), constraints)
    scales = 10 ** rng.uniform(-6, 6, lower.size) if rows == "badly scaled" else np.ones(lower.size)
    scaled = (sp.diags_array(scales) @ A).tocsr(), scales * lower, scales * upper
    return *written(form, block, bounds, scaled, z, weights), x.value


def forms_of(blocks):
    return FORMS[:-1] if blocks in ("ball", "l1 ball", "cone") else FORMS
