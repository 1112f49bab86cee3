"""One contract for every set. A new set needs one line in CASES."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import pierra
from pierra import sets
from pierra._base.description import build, catalogue
from tests.sets import brute, twins

INF = np.inf
A = np.array([[1.0, 2, 0, -1], [0, 1, 1, 0], [3, 0, -2, 1]])
DEPENDENT = np.vstack([A[:2], A[0] + 2 * A[1], np.zeros(4)])
LOWER, UPPER = np.array([-1, 0.5, -INF]), np.array([1, 0.5, 2])
SUMMED = np.vstack([np.eye(4), np.ones(4)])
CENTER = np.array([1.0, -2, 0, 3])
MASK = np.array([[True, False], [False, True]])
CORNERS = np.ix_([2, 0], [2, 0])
SIGNALS = np.array([[1.0, 3, -2, 0, 4], [2, 0, 0, -1, 1]])

# Name: the set, the variable's shape, and a slow twin of its projection.
# fmt: off
CASES = {
    "box": (sets.Box([0, -INF, 1, -2], [INF, 1, 1, 3]), (4,), twins.on_polyhedron(np.eye(4), [0, -INF, 1, -2], [INF, 1, 1, 3])),
    "orthant": (sets.Box(0), (2, 3), lambda x: (x + np.abs(x)) / 2),
    "halfspace": (sets.Halfspace(A[0], 2), (4,), twins.on_polyhedron(A[:1], -INF, 2)),
    "hyperplane": (sets.Hyperplane(A[2], -1), (4,), twins.on_affine(A[2:], -1)),
    "affine": (sets.Affine(A, [1, 2, 3]), (4,), twins.on_affine(A, [1, 2, 3])),
    "affine, dependent rows": (sets.Affine(DEPENDENT, [1, 2, 5, 0]), (4,), twins.on_affine(A[:2], [1, 2])),
    "affine, sparse": (sets.Affine(sp.coo_matrix(DEPENDENT), [1, 2, 5, 0]), (4,), twins.on_affine(A[:2], [1, 2])),
    "polyhedron": (sets.Polyhedron(A, LOWER, UPPER), (4,), twins.on_polyhedron(A, LOWER, UPPER)),
    "polyhedron, sparse": (sets.Polyhedron(sp.csc_array(DEPENDENT), upper=1), (4,), twins.on_polyhedron(DEPENDENT, -INF, 1)),
    "ball": (sets.Ball(CENTER, 2), (4,), twins.on_ball(CENTER, 2)),
    "point": (sets.Ball(CENTER, 0), (4,), twins.constant(CENTER)),
    "l1 ball": (sets.L1Ball(2), (2, 3), twins.on_l1_ball(2)),
    "simplex": (sets.Simplex(3), (5,), twins.on_simplex(3)),
    "simplex, at most": (sets.Simplex(3, at_most=True), (4,), twins.on_polyhedron(SUMMED, [0, 0, 0, 0, -INF], [INF, INF, INF, INF, 3])),
    "simplex, capped": (sets.Simplex(3, upper=[1, 0, INF, 2]), (4,), twins.on_polyhedron(SUMMED, [0, 0, 0, 0, 3], [1, 0, INF, 2, 3])),
    "each row": (sets.Each(sets.Simplex([1, 3]), axis=1), (2, 3), lambda x: np.array([twins.on_simplex(1)(x[0]), twins.on_simplex(3)(x[1])])),
    "each run": (sets.Each(sets.Ball(0, [1, 2]), offsets=[0, 1]), (4,), lambda x: np.append(np.clip(x[0], -1, 1), twins.on_ball(0, 2)(x[1:]))),
    "each matrix": (sets.Each(sets.PSDCone(), axis=(1, 2)), (2, 3, 3), lambda x: np.array(list(map(twins.on_psd_cone(0), x)))),
    "second-order cone": (sets.SecondOrderCone(), (4,), twins.on_second_order_cone),
    "psd cone": (sets.PSDCone(), (4, 4), twins.on_psd_cone(0)),
    "psd cone, floor": (sets.PSDCone(0.5), (3, 3), twins.on_psd_cone(0.5)),
    "fixed entries": (sets.FixedEntries(MASK, [4, 5]), (2, 2), lambda x: np.where(MASK, np.diag([4, 5]), x)),
    "preimage": (sets.Preimage(A, sets.Box(LOWER, UPPER)), (4,), twins.on_polyhedron(A, LOWER, UPPER)),
    "custom": (sets.Custom(lambda x: np.clip(x, -1, 2, out=x), convex=True), (3,), twins.on_polyhedron(np.eye(3), -1, 2)),
    "sparse": (sets.Sparse(2), (2, 3), twins.on_sparse(2, 6)),
    "complementarity": (sets.Complementarity(), (2, 3), twins.on_rays([1, 0], [0, 1], 3)),
    "abs graph": (sets.AbsGraph(), (6,), twins.on_rays([1, 1], [-1, 1], 3)),
    "union": (sets.Union([sets.Ball(CENTER, 2), sets.Hyperplane(A[2], -9), sets.Simplex(on=[3, 0])]), (4,), twins.nearest_of(twins.on_ball(CENTER, 2), twins.on_affine(A[2:], -9), twins.on_part([3, 0], twins.on_simplex(1)))),
    "sphere": (sets.Sphere(CENTER, 2), (4,), twins.on_sphere(CENTER, 2)),
    "quadric": (sets.Quadric(np.eye(4), -CENTER, 5), (4,), twins.on_ball(CENTER, 2)),
    "quadric, surface": (sets.Quadric(np.eye(4), -CENTER, 5, surface=True), (4,), twins.on_sphere(CENTER, 2)),
    "level set": (sets.LevelSet(lambda x: np.sum((x - CENTER) ** 2) - 4, lambda x: 2 * (x - CENTER), convex=True), (4,), twins.on_ball(CENTER, 2)),
    "on indices": (sets.Simplex(on=[3, 0]), (4,), twins.on_part([3, 0], twins.on_simplex(1))),
    "on a mask": (sets.Ball(0, 1, on=MASK), (2, 2), twins.on_part(MASK, twins.on_ball(0, 1))),
    "on a column": (sets.L1Ball(on=np.s_[:, 1]), (3, 2), twins.on_part(np.s_[:, 1], twins.on_l1_ball(1))),
    "on a submatrix": (sets.PSDCone(on=CORNERS), (3, 3), twins.on_part(CORNERS, twins.on_psd_cone(0))),
    "rows on a slice": (sets.Polyhedron(A, LOWER, UPPER, on=slice(1, 5)), (6,), twins.on_part(slice(1, 5), twins.on_polyhedron(A, LOWER, UPPER))),
    "alphabet": (sets.Alphabet([2, -1, 0.5]), (2, 2), brute.on_words([2, -1, 0.5], (2, 2))),
    "binary": (sets.Binary(2, 3), (5,), brute.on_words((0, 1), (5,), lambda x: 2 <= x.sum() <= 3)),
    "one-hot": (sets.OneHot(), (2, 3), brute.on_words((0, 1), (2, 3), lambda x: (x.sum(axis=1) == 1).all())),
    "rank": (sets.Rank(2), (3, 4), brute.on_rank(2)),
    "psd rank": (sets.PSDRank(2), (4, 4), brute.on_psd_rank(2)),
    "autocorrelation": (sets.Autocorrelation(brute.autocorrelation(SIGNALS)), (2, 5), brute.on_spectrum_of(SIGNALS)),
    "fourier magnitude": (sets.FourierMagnitude(abs(np.fft.fft(SIGNALS[0]))), (5,), brute.on_spectrum_of(SIGNALS[0])),
}
# fmt: on
every_case = pytest.mark.parametrize(("the_set", "shape", "twin"), CASES.values(), ids=CASES)
ENTRIES = st.integers(-3, 3).map(float) | st.floats(-100, 100).map(lambda x: round(x, 9))


def assert_close(left, right, scale):
    assert np.linalg.norm(left - right) <= 1e-8 * scale


@every_case
@settings(max_examples=12)
@given(data=st.data())
def test_projection(the_set, shape, twin, data):
    x, other = (data.draw(arrays(float, shape, elements=ENTRIES)) for _ in range(2))
    scale = 1 + np.linalg.norm(x) + np.linalg.norm(other)
    nearest, expected = the_set.project(x), twin(x)

    assert_close(twin(nearest), nearest, scale)  # membership
    assert_close(the_set.project(nearest), nearest, scale)  # idempotence
    assert_close(np.linalg.norm(x - nearest), np.linalg.norm(x - expected), scale)
    if the_set.convex:
        assert_close(nearest, expected, scale)
        assert np.vdot(x - nearest, twin(other) - nearest) <= 1e-8 * scale**2
    if the_set.affine:
        beyond = 3 * nearest - 2 * twin(other)
        assert_close(twin(beyond), beyond, scale)
    if the_set.cone:
        assert_close(twin(7 * nearest), 7 * nearest, scale)


@every_case
def test_integer_and_read_only_input(the_set, shape, twin):
    integers = np.random.default_rng(0).integers(-9, 9, shape)
    floats = integers.astype(float)
    floats.flags.writeable = integers.flags.writeable = False
    nearest = the_set.project(floats)
    assert nearest.flags.writeable
    for same in (integers, integers.tolist(), integers.astype(np.float32)):
        assert the_set.project(same).dtype == np.float64
        np.testing.assert_array_equal(the_set.project(same), nearest)
    if the_set.on is None:
        np.testing.assert_array_equal(the_set.nearest_point(floats), nearest)


@every_case
def test_batch_agrees_with_single_projections(the_set, shape, twin):
    bound = the_set.bound(shape)
    own_shape = shape if bound.on is None else bound.on.shape
    points = 3 * np.random.default_rng(1).standard_normal((3, *own_shape))
    points.flags.writeable = False
    singles = np.array([bound.nearest_point(point) for point in points])
    assert singles.shape == points.shape
    if (batch := bound.batch([bound] * 3, own_shape)) is not None:
        np.testing.assert_allclose(batch(points, 1.0), singles, atol=1e-12)


@every_case
def test_solving_for_one_set_gives_its_projection(the_set, shape, twin):
    x = 3 * np.random.default_rng(2).standard_normal(shape)
    problem = pierra.Problem([the_set], nearest_to=x)
    result = pierra.solve(problem, tol=1e-9)
    assert result.status == "solved"
    assert pierra.verify(problem, result)
    assert_close(twin(result.x) if not the_set.convex else twin(x), result.x, 10)


PORTABLE = {name: case for name, case in CASES.items() if case[0].kind}


@pytest.mark.parametrize(("the_set", "shape", "twin"), PORTABLE.values(), ids=PORTABLE)
def test_description_and_pickle_rebuild_the_set(the_set, shape, twin):
    x = np.random.default_rng(3).standard_normal(shape)
    for copy in (
        build("set", the_set.kind, the_set.arguments()),
        pickle.loads(pickle.dumps(the_set)),
    ):
        np.testing.assert_array_equal(copy.project(x), the_set.project(x))
    assert repr(the_set).startswith(type(the_set).__name__ + "(")


def test_every_public_set_is_under_contract():
    covered = {type(case[0]) for case in CASES.values()}
    public = {getattr(sets, name) for name in sets.__all__} - {sets.AbstractSet}
    assert public <= covered
    assert {cls for cls in public if cls.kind} <= set(catalogue("set").values())


@pytest.mark.parametrize("negatives", [0, 3, 60, 117, 120])
def test_large_psd_projection_from_either_side_of_the_spectrum(negatives):
    rng = np.random.default_rng(negatives)
    basis = np.linalg.qr(rng.standard_normal((120, 120)))[0]
    values = rng.uniform(0.1, 2, 120) * np.where(np.arange(120) < negatives, -1, 1) + 0.25
    nearest = sets.PSDCone(0.25).project(basis * values @ basis.T)
    np.testing.assert_allclose(nearest, basis * np.maximum(values, 0.25) @ basis.T, atol=1e-12)
    np.testing.assert_array_equal(nearest, nearest.T)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    "counts", [(4, 0, 116), (4, 112, 4), (0, 60, 60), (0, 120, 0), (117, 1, 2)]
)
def test_large_psd_projection_with_repeated_eigenvalues(counts, turned, scale):
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((120, 120)))[0]
    basis, values = basis if turned else np.eye(120), np.repeat([-1.0, 0, 1], counts)
    nearest = sets.PSDCone().project(scale * (basis * values @ basis.T))
    np.testing.assert_allclose(nearest / scale, basis * values.clip(0) @ basis.T, atol=1e-12)
