"""Each method's iterates against its paper's formula, written out naively with full copies."""

import itertools

import numpy as np
import pytest

from benchmarks.reproduce._rounds import reports
from pierra import Problem, methods
from pierra.functions import L1Norm, LeastSquares
from pierra.sets import Affine, Ball, Box, Polyhedron

ROUNDS = 8
rng = np.random.default_rng(11)
Z = 3 * rng.standard_normal(5)
G, ON = rng.standard_normal((4, 4)), [4, 0, 2, 1]
LOWER, UPPER = np.array([-np.inf, -0.1, 0.1, -0.2]), np.array([0.1, 0.2, 0.1, np.inf])
FLAT, BALL = Affine(rng.standard_normal((2, 5)), [0.1, 0.2]), Ball(0.1, 0.6)
OTHER_FLAT = Affine(rng.standard_normal((2, 5)), [0.3, 0])
ROWS = Polyhedron(G, LOWER, UPPER, on=ON)
PAIR = [FLAT, BALL]
MANY = [BALL, ROWS, Box(0.2, 0.3, on=[3, 1])]
ROWS_FIRST = [ROWS, BALL]


def slab(row, lower, upper):
    a = np.zeros(5)
    a[ON] = row
    return lambda x: x + (np.clip(a @ x, lower, upper) - a @ x) * a / (a @ a)


def projectors(sets):
    slabs = list(map(slab, G, LOWER, UPPER))
    return [p for the_set in sets for p in (slabs if the_set is ROWS else [the_set.project])]


def two_sets(sets, lifted=False):
    """Two projectors and the start, in the product space unless there are two sets."""
    each = projectors(sets)
    if len(each) == 2 and not lifted:
        return *each, Z
    return (
        lambda x: np.tile(x.mean(axis=0), (len(each), 1)),
        lambda x: np.array([p(copy) for p, copy in zip(each, x, strict=True)]),
        np.tile(Z, (len(each), 1)),
    )


def relaxed(project, share):
    return lambda x: x + share * (project(x) - x)


def averaged_reflections(first, second):
    return lambda x: x + second(2 * first(x) - x) - first(x)


def composed(maps):
    def apply(x):
        for one in maps:
            x = one(x)
        return x

    return apply


def mean_of(maps):
    return lambda x: np.mean([one(x) for one in maps], axis=0)


def orbit(step, x):
    while True:
        yield x
        x = step(x)


def haugazeau_q(x, y, w):
    chi, mu, nu = np.vdot(x - y, y - w), np.vdot(x - y, x - y), np.vdot(y - w, y - w)
    rho = mu * nu - chi**2
    if rho <= 1e-14 * mu * nu:
        return w
    if chi * nu >= rho:
        return x + (1 + chi / nu) * (w - y)
    return y + nu / rho * (chi * (x - y) + mu * (w - y))


def assert_follows(problem, method, expected):
    """`expected` may give points of the product space, whose first copy is compared."""
    pairs = itertools.islice(zip(reports(problem, method), expected, strict=False), ROUNDS)
    ours, theirs = zip(*((r.x, np.atleast_2d(x)[0]) for r, x in pairs), strict=True)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)
    assert np.ptp(theirs, axis=0).max() > 1e-3


@pytest.mark.parametrize("sets", [PAIR, MANY], ids=["two", "lifted"])
@pytest.mark.parametrize(
    ("method", "alpha", "first", "second"),
    [
        ("alternating", 1, 1, 1),
        (methods.RelaxedAlternating(1.3), 1.3, 1, 1),
        (methods.PartlyRelaxed(1.6), 1, 1.6, 1),
        (methods.OptimalGAP(np.pi / 6), 1, 4 / 3, 4 / 3),
        ("two-set-douglas-rachford", 0.5, 2, 2),
        (methods.GeneralisedDouglasRachford(0.7), 0.7, 2, 2),
    ],
    ids=str,
)
def test_two_relaxed_projections(sets, method, alpha, first, second):
    a, b, x = two_sets(sets)
    step = relaxed(composed([relaxed(a, first), relaxed(b, second)]), alpha)
    assert_follows(Problem(sets, start=Z), method, map(a, orbit(step, x)))


@pytest.mark.parametrize("sets", [PAIR, MANY], ids=["two", "lifted"])
def test_adaptive_gap(sets):
    def expected():
        (a, b, x), share = two_sets(sets), 1.0
        while True:
            yield a(x)
            y = relaxed(a, share)(x)
            after = relaxed(b, share)(y)
            lengths = np.linalg.norm(x - y) * np.linalg.norm(after - y)
            cosine = abs(np.vdot(x - y, after - y)) / lengths if lengths > 1e-13 else 0
            x, share = after, 2 / (1 + np.sqrt(1 - cosine**2))

    assert_follows(Problem(sets, start=Z), "adaptive-gap", expected())


def test_gap_on_many_sets():
    shares = [1.2, 0.7, 0.7, 0.7, 0.7, 1.5]
    sweep = composed(list(map(relaxed, projectors(MANY), shares)))
    expected = map(sweep, orbit(relaxed(sweep, 1.1), Z))
    assert_follows(Problem(MANY, start=Z), methods.GAP(1.1, [1.2, 0.7, 1.5]), expected)


@pytest.mark.parametrize("sets", [PAIR, MANY], ids=["two", "lifted"])
def test_raar(sets):
    a, b, x = two_sets(sets)
    points = orbit(lambda x: 0.3 * a(x) + 0.7 * averaged_reflections(a, b)(x), x)
    assert_follows(Problem(sets, start=Z), methods.RAAR(0.7), map(a, points))


@pytest.mark.parametrize("sets", [MANY, ROWS_FIRST], ids=["ball first", "rows first"])
@pytest.mark.parametrize("form", ["cyclic", "anchored"])
def test_douglas_rachford_on_many_sets(sets, form):
    each = projectors(sets)
    pairs = (
        itertools.pairwise([*each, each[0]])
        if form == "cyclic"
        else [(each[0], p) for p in each[1:]]
    )
    sweep = composed([averaged_reflections(*pair) for pair in pairs])
    expected = map(each[0], orbit(sweep, sweep(Z)))
    assert_follows(Problem(sets, start=Z), f"{form}-douglas-rachford", expected)


@pytest.mark.parametrize("sets", [[FLAT, OTHER_FLAT], MANY], ids=["two", "lifted"])
def test_circumcentres(sets):
    a, b, x = two_sets(sets)
    first, second = (a, b) if x.ndim == 1 else (b, a)

    def centre(x):
        once = 2 * first(x) - x
        sides = np.array([(once - x).ravel(), (2 * second(once) - once - x).ravel()])
        return x + np.linalg.lstsq(sides, (sides**2).sum(axis=1) / 2)[0].reshape(x.shape)

    expected = map(a, orbit(centre, x))
    assert_follows(Problem(sets, start=Z), "circumcentred-douglas-rachford", expected)


@pytest.mark.parametrize(
    ("sets", "kind"), [(PAIR, methods.AAMR), (MANY, methods.AAMR), (PAIR, methods.ParallelAAMR)]
)
def test_aamr(sets, kind):
    a, b, z = two_sets(sets, lifted=kind is methods.ParallelAAMR)
    alpha, beta = 0.8, 0.6

    def step(x):
        shadow = a(z + x) - z
        return x + 2 * alpha * beta * (b(z + 2 * beta * shadow - x) - z - shadow)

    expected = (a(z + x) for x in orbit(step, 0 * z))
    assert_follows(Problem(sets, nearest_to=Z), kind(alpha, beta), expected)


def test_alternative_aamr():
    mean, each, z = two_sets(MANY)
    alpha, beta = 0.8, 0.6

    def step(x):
        return x + 2 * alpha * (beta * (each(z + 2 * mean(x) - x) - z) - mean(x))

    expected = (z + mean(x) / beta for x in orbit(step, 0 * z))
    assert_follows(Problem(MANY, nearest_to=Z), methods.AlternativeAAMR(alpha, beta), expected)


def test_combettes():
    mean, each, z = two_sets(MANY)

    def nearest(w):
        return each((w + 0.4 * z) / 1.4)

    points = orbit(lambda w: w + 1.7 * (2 * mean(nearest(w)) - mean(w) - nearest(w)), z)
    expected = (mean(nearest(w)) for w in points)
    assert_follows(Problem(MANY, nearest_to=Z), methods.Combettes(0.4, 1.7), expected)


def test_cyclic_dykstra():
    def expected():
        each, x = projectors(MANY), Z
        corrections = np.zeros((len(each), 5))
        while True:
            for project, correction in zip(each, corrections, strict=True):
                y = project(x + correction)
                correction += x - y
                x = y
            yield x

    assert_follows(Problem(MANY, nearest_to=Z), "cyclic-dykstra", expected())


def test_haugazeau_in_its_three_forms():
    problem, each = Problem(MANY, nearest_to=Z), projectors(MANY)

    def cut(step, z=Z):
        return lambda x: haugazeau_q(z, x, step(x))

    sweep = composed(list(map(cut, each)))
    assert_follows(problem, "haugazeau", orbit(sweep, sweep(Z)))
    assert_follows(problem, "parallel-haugazeau", orbit(cut(mean_of(each)), Z))
    for sets in (PAIR, MANY):
        a, b, z = two_sets(sets)
        points = orbit(cut(averaged_reflections(a, b), z), z)
        assert_follows(Problem(sets, nearest_to=Z), "haar", map(a, points))


@pytest.mark.parametrize(("name", "join"), [("halpern", composed), ("parallel-halpern", mean_of)])
def test_halpern(name, join):
    step = join(projectors(MANY))
    expected = itertools.accumulate(
        itertools.count(2), lambda x, k: Z / k + (1 - 1 / k) * step(x), initial=Z
    )
    assert_follows(Problem(MANY, nearest_to=Z), name, expected)


def test_splittings_of_a_lasso():
    A, b = G @ np.eye(4, 5) + 0.1, Z[:4]
    problem = Problem([LeastSquares(A, b), L1Norm(0.3)], start=Z)

    def shrink(x, step):
        return np.sign(x) * np.maximum(np.abs(x) - 0.3 * step, 0)

    def fit(x):
        return np.linalg.solve(np.eye(5) + A.T @ A / 2, x + A.T @ b / 2)

    reflections = averaged_reflections(fit, lambda x: shrink(x, 0.5))
    for method, share in (
        (methods.TwoSetDouglasRachford(penalty=2), 1),
        (methods.PeacemanRachford(penalty=2), 2),
    ):
        assert_follows(problem, method, map(fit, orbit(relaxed(reflections, share), Z)))
    step = 1.5 / np.linalg.norm(A, 2) ** 2
    points = orbit(lambda x: shrink(x - step * A.T @ (A @ x - b), step), Z)
    assert_follows(problem, methods.ForwardBackward(1.5), itertools.islice(points, 1, None))


@pytest.mark.parametrize("sets", [PAIR, PAIR[::-1], MANY], ids=["cheap", "costly", "lifted"])
def test_line_search(sets):
    a, b, start = two_sets(sets)
    apply, lengths = relaxed(composed([a, b]), 0.2), []

    def residual(x):
        return np.linalg.norm(apply(x) - x)

    def step(x):
        trials = ((t, x + t * (apply(x) - x)) for t in 30 / 1.4 ** np.arange(11))
        passing = ((t, y) for t, y in trials if residual(y) <= 0.97 * residual(apply(x)))
        length, after = next(passing, (1, apply(x)))
        lengths.append(length)
        return after

    method = methods.LineSearch(methods.RelaxedAlternating(0.2), longest=30, activation=None)
    assert_follows(Problem(sets, start=Z), method, map(a, orbit(step, start)))
    assert max(lengths) > 1
