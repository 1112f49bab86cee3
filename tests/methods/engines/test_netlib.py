import csv

import numpy as np
import pytest
import scipy.sparse as sp

import pierra
from pierra.methods._auto.structure import Structure
from tests.methods.engines.polyhedra import assert_verdict, peer_least_squares, written_out

pytestmark = pytest.mark.filterwarnings("ignore::pierra.formats.FileWarning")


def listed(folder):
    return list(csv.DictReader((folder / "expected.csv").read_text().splitlines()))


def violation(path, x):
    lp = pierra.formats.read_mps(path)
    values, norms = lp.A @ x, sp.linalg.norm(lp.A, axis=1)
    beyond = np.maximum(values - lp.row_upper, lp.row_lower - values)
    return max((beyond[norms > 0] / norms[norms > 0]).max(), *(lp.lower - x), *(x - lp.upper))


@pytest.mark.parametrize(("folder", "count"), [("netlib", 25), ("netlib_large", 6)])
def test_every_feasible_set_gives_the_listed_distance(shared_data, folder, count):
    entries = listed(shared_data / folder)
    assert len(entries) == count
    for entry in entries:
        path = shared_data / folder / entry["file"]
        problem = pierra.load(path)
        result = pierra.solve(problem)
        assert_verdict(problem, result, "solved")
        expected = pytest.approx(float(entry["distance_from_origin"]), rel=1e-6, abs=1e-6)
        assert np.linalg.norm(result.x) == expected, entry["name"]
        assert violation(path, result.x) <= 1e-6, entry["name"]
        assert result.rounds < 60, entry["name"]


def test_every_infeasible_set_gets_a_certificate_and_the_compromise(shared_data):
    folder = shared_data / "netlib_infeasible"
    for entry in listed(folder):
        problem = pierra.load(folder / entry["file"])
        result = pierra.solve(problem)
        if entry["name"] == "cplex2":  # infeasible by 1e-11, so either verdict may hold
            assert pierra.verify(problem, result)
            continue
        assert_verdict(problem, result, "infeasible")
        A, lower, upper = written_out(problem)
        values = A @ result.x
        squares = np.sum((values - np.clip(values, lower, upper)) ** 2)
        assert squares <= peer_least_squares(A, lower, upper) * (1 + 1e-6), entry["name"]


@pytest.mark.parametrize("name", ["afiro", "brandy", "capri", "share2b", "vtpbase"])
def test_just_within_and_beyond_the_lp_optimum(shared_data, name):
    entry = next(row for row in listed(shared_data / "netlib") if row["name"] == name)
    path = shared_data / "netlib" / entry["file"]
    feasible, costs = pierra.load(path), pierra.formats.read_mps(path).c
    optimum = float(entry["lp_optimum"])
    for margin, status in ((1e-6, "solved"), (-1e-2, "infeasible")):
        cheap = pierra.sets.Halfspace(costs, optimum + margin * abs(optimum))
        problem = pierra.Problem([*feasible.sets, cheap], nearest_to=feasible.nearest_to)
        assert_verdict(problem, pierra.solve(problem), status)


def test_sweeps_that_stall_are_rescued_by_newton_steps(shared_data, monkeypatch):
    monkeypatch.setattr(Structure, "suits_row_action", True)
    problem = pierra.load(shared_data / "netlib" / "capri.mps")
    result = pierra.solve(problem)
    assert_verdict(problem, result, "solved")
    assert result.method == "auto:newton"
    assert result.distance == pytest.approx(9498.96577, rel=1e-6)
