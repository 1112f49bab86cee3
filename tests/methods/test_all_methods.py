"""Every registered method against every shared problem, here, on workers and through a service."""

import contextlib
import functools
import json
import re
from pathlib import Path

import numpy as np
import pytest

import pierra
from pierra import InputError, methods
from pierra._base.description import build, catalogue
from pierra._driver.loop import Run
from pierra._driver.plan import plan
from pierra._driver.solve import drive
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra._problem.serialisation import flatten, restore
from pierra_client import Client
from tests.methods.problems import CASES

NAMES = list(catalogue("method"))
ROUNDS = 15
# Their errors fall like 1 / rounds, so a tight tolerance would take millions of rounds.
SUBLINEAR = {"haar", "halpern", "haugazeau", "parallel-halpern", "parallel-haugazeau"}
ANY_POINT = {name for name in CASES if name.startswith("any point")}
NEAREST = {f"nearest of {what}" for what in ("one", "two", "three", "rows", "parts")}
AFFINE = {"nearest of two flats", "nearest of equations"}
CONVEX = {name for name, case in CASES.items() if case.problem.convex}
# What a method may not refuse.
DUTIES = {
    "auto anderson douglas-rachford two-set-douglas-rachford line-search": CONVEX,
    "aamr parallel-aamr alternative-aamr combettes peaceman-rachford": NEAREST
    | {"nearest by weights", "prox of two", "prox of three"},
    "dykstra cyclic-dykstra " + " ".join(SUBLINEAR): NEAREST | AFFINE | ANY_POINT,
    "averaged alternating cyclic relaxed-alternating partly-relaxed gap adaptive-gap raar "
    "cyclic-douglas-rachford anchored-douglas-rachford circumcentred-douglas-rachford": ANY_POINT
    | AFFINE,
    "optimal-gap optimal-aamr": AFFINE,
    "forward-backward forward-backward-envelope": {"shared least squares", "lasso"},
    "douglas-rachford-envelope": {"nonnegative least squares", "lasso"},
    "gap-envelope": {"any point of two"},
}
WITH_PARAMETERS = [
    methods.Averaged([1, 2]),
    methods.DouglasRachford(0.7, 2.5),
    methods.GAP(0.9, [1.2, 1.7], lifted=True),
    methods.OptimalGAP(0.3),
    methods.RAAR(0.6),
    methods.AAMR(0.8, 0.85),
    methods.Combettes(0.3, 1.5),
    methods.ForwardBackward(1.7),
    methods.LineSearch(methods.AAMR(beta=0.9), longest=20, activation=None),
    methods.LineSearch(methods.GAP(0.85, 2, lifted=True), activation=0.5, projected=True),
]
every_form = pytest.mark.parametrize("method", NAMES + WITH_PARAMETERS, ids=str)


def refusal(problem, method):
    try:
        plan(problem, Options(method))
    except InputError as error:
        return str(error)
    return None


@functools.cache
def a_problem_for(method):
    """One that it takes, with several shards and rows if it can."""
    preferred = ["nearest of parts", "nearest of equations", "shared least squares"]
    problems = (CASES[name].problem for name in [*preferred, *CASES])
    return next(problem for problem in problems if not refusal(problem, method))


def new_run(method, checkpoint=None):
    planned = plan(a_problem_for(method), Options(method, max_rounds=ROUNDS))
    return Run(planned, LocalExecutor(planned.shards), checkpoint)


@functools.cache
def in_process(method):
    return drive(new_run(method))


@contextlib.contextmanager
def noting(label):
    try:
        yield
    except Exception as error:
        error.add_note(f"on the problem {label!r}")
        raise


def assert_same(result, expected):
    for field in ("status", "rounds", "projections", "method"):
        assert getattr(result, field) == getattr(expected, field)
    np.testing.assert_array_equal(result.x, expected.x)


def assert_same_and_shared(result, method):
    assert_same(result, in_process(method))
    planned = plan(a_problem_for(method), Options(method))
    # These problems are too small for `auto` to take a second worker.
    assert len(result.workers) == (2 if planned.divisible and not planned.automatic else 1)


@pytest.mark.parametrize("name", NAMES)
def test_it_gives_the_right_answer_or_names_a_method_that_does(name):
    tol, slack = (0.06, 2) if name in SUBLINEAR else (1e-6, 20)
    duties = {case for names, cases in DUTIES.items() if name in names.split() for case in cases}
    for label, case in CASES.items():
        with noting(label):
            if message := refusal(case.problem, name):
                assert label not in duties
                assert not refusal(case.problem, re.search(r"use '([a-z-]+)'", message)[1])
                continue
            result = pierra.solve(case.problem, name, tol=tol, max_rounds=5000)
            assert result.status == case.status, result.message
            assert pierra.verify(case.problem, result)
            assert result.method.split(":")[0] == name
            if case.answer is not None:
                np.testing.assert_allclose(result.x, case.answer, rtol=0, atol=slack * tol)


def test_the_duties_name_real_methods_and_problems():
    assert {name for names in DUTIES for name in names.split()} <= set(NAMES)
    assert set().union(*DUTIES.values()) <= set(CASES)


@every_form
def test_it_resumes_from_a_stored_checkpoint_to_the_same_bits(method):
    run = new_run(method)
    for rounds in (1, 1, 4):
        for _ in range(rounds):
            run.advance(0)
        if not run.finished:
            tree, arrays = flatten(run.checkpoint())
            run = new_run(method, restore(json.loads(json.dumps(tree, allow_nan=False)), arrays))
    assert_same(drive(run), in_process(method))


@every_form
def test_it_is_rebuilt_from_its_description(method):
    method = Options(method).method_object()
    assert repr(restore(*flatten(method))) == repr(method)
    assert getattr(methods, type(method).__name__) is type(build("method", method.kind, {}))


@every_form
def test_workers_give_the_same_answer(method, ray_workers):
    result = pierra.solve(a_problem_for(method), method, max_rounds=ROUNDS, workers=ray_workers)
    assert_same_and_shared(result, method)


@every_form
def test_a_service_gives_the_same_answer(method, service_address):
    with Client(service_address) as client:
        job = client.submit(a_problem_for(method), method=method, max_rounds=ROUNDS, workers=2)
        assert_same_and_shared(job.result(timeout=60), method)


def test_the_manual_lists_every_method_once():
    page = (Path(__file__).parents[2] / "docs" / "methods.md").read_text()
    rows = re.findall(r"^\| `([a-z-]+)` \| `(\w+)` \|", page, flags=re.MULTILINE)
    assert sorted(rows) == [(name, kind.__name__) for name, kind in catalogue("method").items()]
