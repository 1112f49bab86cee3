"""`Each`, and the compiled projections behind it, against the same sets taken one at a time."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import pierra
from pierra import InputError, sets
from pierra.sets._blocks import CHUNK

COUNT, WIDTH = 7, 5
RNG = np.random.default_rng(0)
RADII, CAPS = RNG.uniform(0.1, 2, COUNT), RNG.uniform(0.45, 1, (COUNT, WIDTH))
VECTORS = RNG.standard_normal((COUNT, WIDTH)) * (RNG.random((COUNT, WIDTH)) < 0.8)
G = RNG.standard_normal((3, WIDTH))
# Each makes the set of the blocks k: one number, or a slice for all.
KINDS = {
    "box": lambda k: sets.Box(-CAPS[k], 0.3),
    "simplex": lambda k: sets.Simplex(RADII[k]),
    "simplex, at most": lambda k: sets.Simplex(RADII[k], at_most=True),
    "simplex, capped": lambda k: sets.Simplex(RADII[k], upper=CAPS[k]),
    "ball": lambda k: sets.Ball(VECTORS[k], RADII[k]),
    "l1 ball": lambda k: sets.L1Ball(RADII[k]),
    "cone": lambda k: sets.SecondOrderCone(),
    "halfspace": lambda k: sets.Halfspace(VECTORS[k], -RADII[k]),
    "hyperplane": lambda k: sets.Hyperplane(VECTORS[k], RADII[k]),
    "sphere": lambda k: sets.Sphere(VECTORS[k], RADII[k]),
    "sparse": lambda k: sets.Sparse(2),
    "polyhedron": lambda k: sets.Polyhedron(G, upper=0.5),
    "custom": lambda k: sets.Custom(lambda x: np.full_like(x, x.mean()), affine=True),
}
COMPILED = list(KINDS)[:9]


def constraints_of(kind, x, k):
    return {
        "box": lambda: [x >= -CAPS[k], x <= 0.3],
        "simplex": lambda: [x >= 0, cp.sum(x) == RADII[k]],
        "simplex, at most": lambda: [x >= 0, cp.sum(x) <= RADII[k]],
        "simplex, capped": lambda: [x >= 0, x <= CAPS[k], cp.sum(x) == RADII[k]],
        "ball": lambda: [cp.norm(x - VECTORS[k]) <= RADII[k]],
        "l1 ball": lambda: [cp.norm1(x) <= RADII[k]],
        "cone": lambda: [cp.norm(x[1:]) <= x[0]],
        "halfspace": lambda: [VECTORS[k] @ x <= -RADII[k]],
        "hyperplane": lambda: [VECTORS[k] @ x == RADII[k]],
    }[kind]()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scale", [0.1, 3, 1e9])
def test_it_projects_each_row_as_the_set_does(kind, scale):
    z = scale * np.random.default_rng(1).standard_normal((COUNT, WIDTH))
    expected = [KINDS[kind](k).project(z[k]) for k in range(COUNT)]
    each = sets.Each(KINDS[kind](slice(None)), axis=1)
    np.testing.assert_allclose(each.project(z), expected, rtol=1e-12, atol=1e-14 * max(scale, 100))
    assert each.convex == KINDS[kind](0).convex


@pytest.mark.parametrize("kind", COMPILED)
@pytest.mark.parametrize("spread", [0, 3])
def test_weighted_projections_agree_with_clarabel(kind, spread):
    rng = np.random.default_rng(2)
    z, w = 2 * rng.standard_normal((COUNT, WIDTH)), 2 * np.exp(spread * rng.random((COUNT, WIDTH)))
    x = cp.Variable(z.shape)
    constraints = [c for k in range(COUNT) for c in constraints_of(kind, x[k], k)]
    peer = cp.Problem(cp.Minimize(cp.sum(cp.multiply(w, (x - z) ** 2))), constraints)
    peer.solve(cp.CLARABEL)
    problem = pierra.Problem([sets.Each(KINDS[kind](slice(None)))], nearest_to=z, weights=w)
    result = pierra.solve(problem, tol=1e-11)
    assert (result.status, result.method, result.rounds) == ("solved", "auto:dual-newton", 1)
    assert result.distance**2 == pytest.approx(peer.value, rel=1e-7)
    assert pierra.verify(problem, result)


@pytest.mark.parametrize("kind", ["simplex", "simplex, capped", "l1 ball", "ball"])
def test_a_far_point_lands_in_the_set_to_rounding(kind):
    z = 1e13 + np.random.default_rng(3).standard_normal((COUNT, WIDTH))
    each = sets.Each(KINDS[kind](slice(None)))
    nearest = each.project(z)
    np.testing.assert_allclose(each.project(nearest), nearest, rtol=0, atol=1e-14)


def test_axes_offsets_and_on_say_the_same():
    z = np.random.default_rng(4).standard_normal((COUNT, WIDTH))
    simplex = sets.Simplex(RADII, upper=CAPS)
    rows = sets.Each(simplex).project(z)
    columns = sets.Each(sets.Simplex(RADII, upper=CAPS.T), axis=0)
    np.testing.assert_array_equal(columns.project(z.T), rows.T)
    for offsets in (np.arange(COUNT) * WIDTH, np.arange(COUNT + 1) * WIDTH):
        np.testing.assert_array_equal(sets.Each(simplex, offsets=offsets).project(z), rows)
    framed = sets.Each(simplex, on=np.s_[1:, :-1]).project(np.pad(z, ((1, 0), (0, 1))))
    np.testing.assert_array_equal(framed, np.pad(rows, ((1, 0), (0, 1))))


def test_a_bound_may_have_a_blocks_shape_or_one_number_for_each_run():
    by_position = sets.Each(sets.Box(upper=[1, 2]), axis=0).project(np.full((2, 2), 9))
    np.testing.assert_array_equal(by_position, [[1, 1], [2, 2]])
    by_run = sets.Each(sets.Box(upper=[1, 2]), offsets=[0, 3]).project(np.full(4, 9))
    np.testing.assert_array_equal(by_run, [1, 1, 1, 2])


def test_runs_of_unequal_length_beyond_one_chunk():
    rng = np.random.default_rng(5)
    sizes = np.append(rng.integers(1, 300, 300), 2 * CHUNK)
    starts, totals, z = np.append(0, sizes.cumsum()), rng.random(301), rng.normal(size=sizes.sum())
    expected = [
        sets.Simplex(t).project(run)
        for t, run in zip(totals, np.split(z, starts[1:-1]), strict=True)
    ]
    nearest = sets.Each(sets.Simplex(totals), offsets=starts).project(z)
    np.testing.assert_allclose(nearest, np.concatenate(expected), atol=1e-14)


def test_a_subclass_keeps_its_own_projection():
    class Cube(sets.Ball):
        def nearest_point(self, x):
            return np.clip(x, -self.radius, self.radius)

    nearest = sets.Each(Cube(0, [1, 2])).project(np.full((2, 2), 9))
    np.testing.assert_array_equal(nearest, [[1, 1], [2, 2]])


@pytest.mark.parametrize("method", ["auto", "anderson", "douglas-rachford"])
@pytest.mark.parametrize("ball", [sets.Ball(), sets.Quadric(2 * np.eye(2), 0, -1)])
def test_a_conflict_names_the_block(method, ball):
    far = sets.Halfspace([-1], -3, on=[4], name="far")
    problem = pierra.Problem([sets.Each(ball, name="disc"), far], nearest_to=np.ones((4, 2)))
    result = pierra.solve(problem, method)
    assert (result.status, sorted(result.conflict)) == ("infeasible", ["disc[2]", "far"])
    assert result.certificate.gap == pytest.approx(2, rel=1e-6)
    assert pierra.verify(problem, result)


def test_the_most_violated_block_is_named():
    each = sets.Each(sets.Ball(), name="disc")
    start = [[0, 0], [0, 0], [90, 0]]
    result = pierra.find_point([each, sets.Box()], start, method="averaged", max_rounds=1)
    assert "'disc[2]' by" in result.message


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sets.Each([sets.Ball()]), "the_set must be a set"),
        (lambda: sets.Each(sets.Ball(on=[0])), "give on= to Each"),
        (lambda: sets.Each(sets.Ball(), 0, offsets=[0]), "axis or offsets, not both"),
        (lambda: sets.Each(sets.Ball(), axis=2), "axis must name different axes"),
        (lambda: sets.Each(sets.Ball(), axis=(0, -2)), "axis must name different axes"),
        (lambda: sets.Each(sets.Ball(), axis="rows"), "axis must be a number"),
        (lambda: sets.Each(sets.Ball(), offsets=[1, 2]), "begins with 0"),
        (lambda: sets.Each(sets.Ball(), offsets=[0, 2, 2]), "2 follows 2"),
        (lambda: sets.Each(sets.Ball(), offsets=[0, 1.5]), "whole numbers"),
        (lambda: sets.Each(sets.Ball(), offsets=[0, 7]), "reach 7, but there are 6"),
        (lambda: sets.Each(sets.Ball(0, [1, 2, 3])), "3 numbers, but there are 2 blocks"),
        (lambda: sets.Each(sets.Ball(0, [1, -2])), "radius must be at least 0"),
        (lambda: sets.Each(sets.Box([0, 1])), r"lower has shape \(2,\).*a block's, \(3,\)"),
        (lambda: sets.Each(sets.Simplex([1, 4], upper=1)), "no point of block 1"),
        (lambda: sets.Each(sets.PSDCone()), "block 0: PSDCone needs a square matrix"),
        (lambda: sets.Ball(0, [1, 2]), "radius must be a number, except inside an Each"),
        (lambda: sets.Simplex(7, upper=1), "upper adds up to less than the total"),
        (lambda: sets.Simplex(upper=-1), "upper must be at least 0"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        pierra.Problem([make()], shape=(2, 3))


def test_it_is_saved_and_loaded(tmp_path):
    each = sets.Each(sets.Simplex([1, 2], at_most=True, upper=1.5), offsets=[0, 1], name="budget")
    pierra.save(pierra.Problem([each], nearest_to=[3, 3, 2]), tmp_path / "each.json")
    np.testing.assert_allclose(pierra.solve(pierra.load(tmp_path / "each.json")).x, [1, 1.5, 0.5])


@pytest.mark.parametrize("spacing", [1e-3, 1, 1e3, 1e9])
def test_a_long_capped_simplex_is_met_from_any_distance(spacing):
    z = spacing * np.random.default_rng(0).permutation(3000)
    threshold = brentq(
        lambda t: np.clip(z - t, 0, 1).sum() - 100.5, z.min() - 1, z.max(), xtol=1e-14
    )
    nearest = sets.Simplex(100.5, upper=1).project(z)
    assert nearest.sum() == pytest.approx(100.5, abs=1e-11)
    np.testing.assert_allclose(nearest, np.clip(z - threshold, 0, 1), atol=1e-9 + 1e-11 * spacing)


@pytest.mark.parametrize("scale", [1e-170, 1e160])
@pytest.mark.parametrize("each", [True, False])
def test_the_scale_of_a_row_changes_nothing(scale, each):
    line = sets.Hyperplane([scale, scale], scale)
    terms = [sets.Each(line)] if each else [sets.Each(sets.Ball(0, 9)), line]
    result = pierra.project([[3, 4]], terms, method="dual-newton")
    assert result.status == "solved"
    np.testing.assert_allclose(result.x, [[0, 1]], atol=1e-5)


def test_a_parameter_is_matched_by_its_shape_and_not_its_size():
    lower = np.arange(6.0).reshape(2, 3)
    np.testing.assert_array_equal(sets.Each(sets.Box(lower), (1, 0)).project(0 * lower), lower)
    for each, shape in (
        (sets.Each(sets.Box(lower.T), offsets=[0, 2]), (2, 3)),
        (sets.Each(sets.Ball(0, lower.T)), (2, 3, 4)),
        (sets.Each(sets.Box(lower.T), axis=(1, 2)), (4, 2, 3)),
    ):
        with pytest.raises(InputError, match=r"\(3, 2\)"):
            each.project(np.zeros(shape))


def test_a_subclass_with_its_own_constructor_has_a_radius_for_each_block():
    class Cube(sets.Ball):
        def __init__(self, half_width):
            super().__init__(0, half_width)

        def nearest_point(self, x):
            return np.clip(x, -self.radius, self.radius)

    np.testing.assert_array_equal(sets.Each(Cube([1, 2])).project([[9], [9]]), [[1], [2]])


def test_a_projection_of_the_wrong_size_and_an_empty_variable_are_named():
    with pytest.raises(InputError, match="block 0 returned 1 numbers"):
        sets.Each(sets.Custom(lambda x: x[:1])).project(np.ones((2, 3)))
    with pytest.raises(InputError, match="no entries"):
        sets.Each(sets.Simplex()).project(np.ones((0, 3)))
