"""Limits, progress, warm starts and checkpoints: what the loop does for every method."""

import json

import numpy as np
import pytest
import scipy.sparse as sp

import pierra
from benchmarks import instances
from pierra import Problem
from pierra._driver.loop import Run
from pierra._driver.plan import plan
from pierra._driver.solve import drive
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra._problem.serialisation import flatten, restore
from pierra.methods import Averaged
from pierra.sets import Ball, Box, Custom, Hyperplane, Preimage, PSDCone, Simplex

SHALLOW = Problem(
    [Hyperplane([0, 1], 0, name="level"), Hyperplane([-1e-3, 1], 0, name="tilted")], start=[9, 0]
)


def test_a_round_limit_names_the_worst_sets_and_gives_advice():
    result = pierra.solve(SHALLOW, "averaged", max_rounds=5)
    assert (result.status, result.rounds, result.projections) == ("round_limit", 5, 10)
    assert result.violation == pytest.approx(0.0045, rel=1e-3)
    for words in ("'level' by 0.0045", "'tilted'", "max_rounds", "auto"):
        assert words in result.message


def test_a_time_limit_ends_an_endless_run():
    result = pierra.solve(SHALLOW, "averaged", time_limit=0.05)
    assert result.status == "time_limit"
    assert result.seconds >= 0.05


def test_a_false_fixed_point_stalls():
    def circle(center):
        return Custom(lambda x: center + (x - center) / np.linalg.norm(x - center))

    the_sets = [circle(np.array([0.5, 0])), circle(np.array([-0.5, 0]))]
    result = pierra.find_point(the_sets, start=[0, 0], method="averaged")
    assert (result.status, result.violation) == ("stalled", 0.5)
    solved = pierra.find_point(the_sets, start=[0, 1], method="averaged")
    np.testing.assert_allclose(solved.x, [0, np.sqrt(0.75)], atol=1e-5)
    assert "only membership" in solved.message


def test_progress_hears_every_round_and_history_is_thinned():
    heard = []
    result = pierra.solve(SHALLOW, "averaged", max_rounds=4500, progress=heard.append)
    assert [news.round for news in heard] == list(range(1, 4501))
    assert 1000 < len(result.history) <= 2001
    assert (result.history[0], result.history[-1]) == (heard[0], heard[-1])
    assert heard[0].point == (9, 0)


def test_a_callback_can_interrupt():
    def stop(news):
        if news.round == 7:
            raise KeyboardInterrupt

    result = pierra.solve(SHALLOW, "averaged", progress=stop)
    assert (result.status, result.rounds) == ("interrupted", 7)


def test_an_error_in_a_projection_names_the_set():
    with pytest.raises(IndexError, match="'mine'"):
        pierra.find_point([Custom(lambda x: x[7], convex=True, name="mine")], start=[1])
    with pytest.raises(pierra.InputError, match=r"'mine' returned shape \(3,\)"):
        pierra.find_point([Custom(lambda x: [1, 2, 3], convex=True, name="mine")], start=[1, 2])


def test_averaged_weights_give_the_weighted_mean():
    heard = []
    problem = Problem([Hyperplane([1, 0], 4), Hyperplane([0, 1], 8)])
    pierra.solve(problem, Averaged([3, 1]), max_rounds=2, progress=heard.append)
    assert heard[1].point == pytest.approx((3, 2))


@pytest.mark.parametrize("method", ["auto", "anderson", "dense-newton", "douglas-rachford"])
def test_a_weighted_distance(method):
    weights, a, z = np.array([1, 4, 9]), np.array([1, 2, 2]), np.array([3, 3, 3])
    expected = z - a / weights * (a @ z - 1) / (a @ (a / weights))
    result = pierra.project(z, [Hyperplane(a, 1), Box(-9, 9)], weights=weights, method=method)
    np.testing.assert_allclose(result.x, expected, atol=1e-5)
    assert result.distance == pytest.approx(np.sqrt(weights @ (expected - z) ** 2), rel=1e-5)


def test_a_set_behind_an_operator():
    from scipy.sparse.linalg import aslinearoperator

    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    z = np.array([3.0, -1, 2, 0])
    for target, shape in ((Simplex(), None), (PSDCone(), (2, 2))):
        the_set = Preimage(aslinearoperator(5 * rotation), target, image_shape=shape)
        image = target.project((5 * rotation @ z).reshape(shape or 4))
        result = pierra.project(z, [the_set], tol=1e-8)
        np.testing.assert_allclose(result.x, rotation.T @ image.ravel() / 5, atol=1e-7)
    apart = Problem([Preimage(5 * rotation, Ball(0, 5)), Ball(z, 1)])
    result = pierra.solve(apart)
    assert result.certificate.gap == pytest.approx(np.linalg.norm(z) - 2)
    assert pierra.verify(apart, result)


PROBLEMS = {
    "anderson": instances.balls(12, 6),
    "dense-newton": instances.balls(12, 6),
    "dykstra": Problem([Box(-1, 1), Hyperplane([1, 1], 1)], nearest_to=[3, 1.5]),
    "dual-lbfgs": instances.correlation(12),
    "two-set-anderson": instances.correlation(12),
    "lbfgs": instances.rows(300, 60),
    "auto": Problem([Ball([0, 0], 1), Ball([3, 1], 1), PSDCone(on=[[0]])], nearest_to=[5, 5]),
}


@pytest.mark.parametrize("method", [name for name in PROBLEMS if name != "auto"])
def test_a_warm_start_saves_most_rounds(method):
    cold = pierra.solve(PROBLEMS[method], method, tol=1e-9)
    warm = pierra.solve(PROBLEMS[method], method, warm_start=cold)
    assert (cold.status, warm.status) == ("solved", "solved")
    assert warm.rounds <= 2 < cold.rounds


@pytest.mark.parametrize("method", ["auto", "anderson", "dykstra", "dual-lbfgs"])
def test_a_warm_start_from_other_sets_does_not_change_the_answer(method):
    for other in ([Box(2, 3), Hyperplane([1, -1], 0.5)], [Ball(0, 1)] * 3):
        earlier = pierra.project([9, -9], other)
        the_sets = [Box(-1, 1), Hyperplane([1, 1], 1)]
        result = pierra.project([3, 1.5], the_sets, method=method, warm_start=earlier)
        np.testing.assert_allclose(result.x, [1, 0], atol=1e-5)


@pytest.mark.parametrize("method", PROBLEMS)
def test_a_stored_checkpoint_goes_on_to_the_same_bits(method):
    def new_run(checkpoint=None):
        planned = plan(PROBLEMS[method], Options(method))
        return Run(planned, LocalExecutor(planned.shards), checkpoint)

    undisturbed, run = drive(new_run()), new_run()
    for _ in range(60):
        run.advance(0)
        if run.finished:
            break
        tree, arrays = flatten(run.checkpoint())
        run = new_run(restore(json.loads(json.dumps(tree, allow_nan=False)), arrays))
    resumed = drive(run)
    assert (resumed.status, resumed.rounds) == (undisturbed.status, undisturbed.rounds)
    assert resumed.status in ("solved", "infeasible")
    np.testing.assert_array_equal(resumed.x, undisturbed.x)


def test_shards_hold_every_row_once_and_share_the_matrix():
    problem = instances.rows(2e5, 1e3)
    shards = plan(problem, Options()).shards
    pieces = sorted((p for shard in shards for p in shard.term_slices), key=lambda p: p.first_row)
    assert len(shards) == 4
    assert np.cumsum([0] + [p.members for p in pieces]).tolist() == [
        *(p.first_row for p in pieces),
        200_000,
    ]
    assert max(shard.cost for shard in shards) < 1.01 * min(shard.cost for shard in shards)
    assert all(np.shares_memory(p.term.A.data, problem.sets[0].A.data) for p in pieces)


def test_sets_on_separate_variables_take_one_round_and_are_exact():
    the_sets = [Ball(0, 1, on=[0, 1]), Simplex(on=[2, 3])]
    result = pierra.project([3e20, 4e20, 1e15, 1e15, -7], the_sets)
    assert (result.status, result.rounds) == ("solved", 1)
    np.testing.assert_allclose(result.x, [0.6, 0.8, 0.5, 0.5, -7], rtol=1e-15)


@pytest.mark.parametrize("scale", [1e-9, 1e10, 1e100])
def test_the_scale_of_a_problem_does_not_change_its_verdict(scale):
    for center, status in ((1, "solved"), (2, "infeasible")):
        discs = [Ball(0, scale), Ball([center * scale, 0], scale / 2)]
        problem = Problem(discs, nearest_to=[scale, scale])
        result = pierra.solve(problem, tol=min(1e-6, 1e-6 * scale))
        assert result.status == status
        assert pierra.verify(problem, result)
        expected = [7 / 8, np.sqrt(15) / 8] if status == "solved" else [1.25, 0]
        np.testing.assert_allclose(result.x / scale, expected, atol=1e-5)


def test_a_large_sparse_lasso_is_solved_without_a_factorisation():
    rng = np.random.default_rng(0)
    A, b = sp.random_array((1200, 600), density=0.01, rng=rng), rng.standard_normal(1200)
    fit = pierra.functions.LeastSquares(A, b)
    result = pierra.solve(Problem([fit, pierra.functions.L1Norm(1.0)]), tol=1e-8)
    assert (result.status, result.method) == ("solved", "auto:forward-backward-envelope")
    assert "_resolvent" not in vars(fit)
    slopes, used = A.T @ (A @ result.x - b), np.abs(result.x) > 1e-7
    np.testing.assert_allclose(slopes[used], -np.sign(result.x[used]), atol=1e-6)
    assert np.abs(slopes).max() <= 1 + 1e-6
