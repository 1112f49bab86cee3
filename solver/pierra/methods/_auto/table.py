"""The method `auto`: one table from a problem's structure to engines, best first.

docs/architecture.md has the same rows in words.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn, TypeAlias

from pierra._base.errors import InputError
from pierra._problem.problem import Problem
from pierra._verdict.findings import needs_normals
from pierra.methods._auto.fallback import FallbackChain, Stage
from pierra.methods._auto.races import race_for
from pierra.methods._auto.structure import Structure
from pierra.methods._base import AbstractMethod
from pierra.methods._classic.envelopes import ForwardBackwardEnvelope
from pierra.methods._context import Context
from pierra.methods._engines.accelerated_consensus import AcceleratedConsensus
from pierra.methods._engines.dense_newton import DenseNewton
from pierra.methods._engines.dual_gradient import DualGradient
from pierra.methods._engines.dual_newton.engine import DualNewton
from pierra.methods._engines.dual_newton.semidefinite import SemidefiniteDualNewton
from pierra.methods._engines.least_squares import LBFGS
from pierra.methods._engines.polyhedral.newton import Newton
from pierra.methods._engines.row_action.relaxation import Relaxation
from pierra.methods._engines.row_action.sweeps import Sweeps, SweepsOnTrial
from pierra.methods._engines.separate import Separate
from pierra.methods._engines.two_sets import two_set_engines
from pierra.methods._halfspaces.qpdas import QPDAS

Engines: TypeAlias = Sequence[AbstractMethod[Any] | Stage]

# Row action that suits a problem shows it within this many rounds.
_TRIAL_ROUNDS = 15
# A factorisation of this many operations is tried before any method that only passes over rows.
_FRUGAL_BUDGET = 2e8
# Rows that are not stored: so few that Newton's method is quickest on them written out,
_FEW_ROWS = 1000
# and so many that writing them out would take more memory than the solve.
_MOST_WRITTEN_ROWS = 250_000
# With no engine to fall back on, sweeps wait ten times as long before they give up.
_LAST_SWEEPS_PATIENCE = 2000


class _Row(NamedTuple):
    structure: str
    applies: Callable[[Structure], bool]
    engines: Callable[[Structure], Engines]
    falls_through: bool = False  # the next row that applies gives the engines to fall back on


# The first row that applies decides. `anderson` ends every convex chain, since it takes them all.
_TABLE = (
    _Row("a nonconvex set", lambda s: not s.problem.convex, lambda s: [race_for(s.problem)]),
    _Row("sets on separate variables", lambda s: Separate.fits(s.problem), lambda s: [Separate()]),
    _Row(
        "blocks tied by few rows",
        lambda s: s.separable is not None,
        lambda s: [DualNewton._on(s.separable, on_trial=s.may_be_factorised)],
        falls_through=True,
    ),
    _Row(
        "a large semidefinite matrix with fixed entries",
        lambda s: s.large_fixed_semidefinite,
        lambda s: [SemidefiniteDualNewton()],
        falls_through=True,
    ),
    _Row("curved sets or functions", lambda s: not s.linear, lambda s: _for_any_convex_terms(s)),
    _Row(
        "a few linear sets with closed forms",
        lambda s: not s.has_matrix and s.few_closed_forms,
        lambda s: [*_for_any_convex_terms(s), Newton()],
    ),
    _Row("more such sets", lambda s: not s.has_matrix, lambda s: [Newton()]),
    _Row("a huge matrix", lambda s: s.huge, lambda s: [Sweeps() if s.nearest else LBFGS()]),
    _Row("a tall or a large matrix", lambda s: s.suits_row_action, lambda s: _row_action(s)),
    _Row("few dense rows", lambda s: s.short and s.few_dense_rows, lambda s: [QPDAS(), Newton()]),
    _Row("few rows or few variables", lambda s: s.short, lambda s: [Newton()]),
    _Row("any other matrix", lambda s: True, lambda s: [Newton(_FRUGAL_BUDGET), *_row_action(s)]),
)


def _row_action(structure: Structure) -> Engines:
    if structure.nearest:
        return [SweepsOnTrial(), Newton(), Sweeps()]
    on_trial = [Stage(Relaxation(), patience=_TRIAL_ROUNDS)] if structure.overlapping else []
    return [*on_trial, LBFGS(), Newton()]


def _for_any_convex_terms(structure: Structure) -> Engines:
    problem = structure.problem
    engines: list[AbstractMethod[Any] | Stage] = [] if needs_normals(problem) else [LBFGS()]
    if structure.large_sparse_quadratic:
        with contextlib.suppress(InputError):
            # It must halve its error steadily, or factorising is the better bet after all.
            envelope = ForwardBackwardEnvelope().prepare(problem)
            engines.append(Stage(envelope, patience=500, least_gain=0.5))
    pair = two_set_engines(problem)
    if not structure.small:
        return [*engines, *pair, *([DualGradient()] if DualGradient.fits(problem) else [])]
    if structure.known_curvature:
        return [*engines, DenseNewton(), *pair]
    # Curvature by differences is dear, so cheap rounds first get about as many projections as
    # it would need. Where they fail, their multipliers may have run far away.
    cheap = Stage(AcceleratedConsensus(), patience=300, most_rounds=500 + 50 * problem.size)
    return [*engines, *pair, cheap, Stage(DenseNewton(), cold=True)]


def implicit_row_engines(rows: int) -> Engines:
    """For the nearest point of short rows that are known to meet, and are not stored.

    A search for a certificate, like any other engine, would write them all out.
    """
    if rows <= _FEW_ROWS:
        return [Newton()]
    last = Stage(Sweeps(), patience=_LAST_SWEEPS_PATIENCE, feasible=True)
    return [SweepsOnTrial(), Newton(), last] if rows <= _MOST_WRITTEN_ROWS else [last]


class ChoosesEngines:
    """A model that may know better than its sets show which engines suit it."""

    def engines(self, problem: Problem) -> Engines:
        """What `auto` should try, best first; none to leave the choice to the table."""
        return []


class Auto(AbstractMethod[Any], kind="auto"):
    """Choose engines from the problem's structure, and switch to the next when one stalls."""

    def prepare(self, problem: Problem) -> AbstractMethod[Any]:
        stages = (e if isinstance(e, Stage) else Stage(e) for e in _engines_for(problem))
        return FallbackChain([stage.prepared(problem) for stage in stages])

    def start(self, context: Context) -> NoReturn:
        raise TypeError("auto runs as the chain that `prepare` gives")

    def step(self, context: Context, state: Any) -> NoReturn:
        raise TypeError("auto runs as the chain that `prepare` gives")


def _engines_for(problem: Problem) -> Engines:
    if isinstance(problem.model, ChoosesEngines) and (engines := problem.model.engines(problem)):
        return engines
    structure, engines = Structure(problem), []
    for row in _TABLE:
        if row.applies(structure):
            engines = [*engines, *row.engines(structure)]
            if not row.falls_through:
                break
    return [*engines, AcceleratedConsensus()] if problem.convex else engines
