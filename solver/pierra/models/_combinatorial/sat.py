"""Satisfy a Boolean formula in conjunctive normal form."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray, as_count
from pierra._base.description import summary
from pierra._base.errors import InputError
from pierra._problem.problem import Problem
from pierra.formats import read_cnf
from pierra.methods._auto.races import discrete_race
from pierra.methods._base import AbstractMethod
from pierra.methods._nonconvex.rounded import DivideAndConcur
from pierra.models._combinatorial.discrete import AbstractBinaryModel, disjoint_layers
from pierra.sets import Binary

# The largest 32-bit literal, as in other programs that read DIMACS files.
_MOST_VARIABLES = 2**31 - 1


def sat(
    clauses: Iterable[Iterable[int]] | str | os.PathLike[str], variables: int | None = None
) -> Problem:
    """An assignment that makes every clause true.

    The answer lists the true literal of each variable in order, as in [1, -2, 3].

    Args:
        clauses: Lists of literals, k for variable k and -k for its negation, counting from 1;
            or the path of a DIMACS .cnf file.
        variables: How many there are; by default as many as the clauses name.
    """
    if isinstance(clauses, str | os.PathLike):
        formula = read_cnf(clauses)
        clauses, variables = formula.clauses, formula.variables if variables is None else variables
    return Sat(clauses, variables).problem()


class Sat(AbstractBinaryModel, kind="sat"):
    """An assignment that makes every clause true; a clause is a list of signed literals."""

    def __init__(self, clauses: Iterable[Iterable[int]], variables: int | None = None) -> None:
        if isinstance(clauses, str) or not np.iterable(clauses):
            raise InputError(f"clauses must be lists of literals, not {summary(clauses)}")
        self.clauses = [_as_clause(clause, number) for number, clause in enumerate(clauses, 1)]
        self._literals = np.array([k for clause in self.clauses for k in clause], dtype=np.int64)
        self._firsts = np.cumsum([0, *map(len, self.clauses)])[:-1]
        named = int(np.abs(self._literals).max(initial=0))
        given = named if variables is None else variables
        self.variables = as_count(given, "variables", least=max(named, 1), most=_MOST_VARIABLES)
        self.shape = (self.variables,)

    def footprint(self) -> int:
        return 8 * (self.variables + self._literals.size)

    def formulate(self) -> Problem:
        distinct = (set(clause) for clause in self.clauses)
        # A clause that holds both k and -k is always true.
        binding = [sorted(c, key=abs) for c in distinct if not any(-k in c for k in c)]
        sets: list[Binary] = []
        unused = np.ones(self.variables, dtype=bool)
        for layer in disjoint_layers([list(map(abs, clause)) for clause in binding]):
            literals = np.array([binding[k] for k in layer])
            on, name = np.abs(literals) - 1, f"clauses, group {len(sets) + 1}"
            sets.append(Binary(1, axis=1, signs=np.sign(literals), on=on, name=name))
            unused[on] = False
        if unused.any():
            sets.append(Binary(on=unused, name="free variables"))
        return Problem(sets, shape=self.shape)

    def engines(self, problem: Problem) -> list[AbstractMethod]:
        # Clauses are many and weak, and do best with short steps and weights that move quickly.
        return [discrete_race(problem, DivideAndConcur(0.15, 0.1), DivideAndConcur(0.1, 0.05))]

    def accepts(self, x: FloatArray, tol: float) -> bool:
        holds = (x[np.abs(self._literals) - 1] == 1) == (self._literals > 0)
        return bool(np.logical_or.reduceat(holds, self._firsts).all())

    def decode(self, x: FloatArray) -> list[int]:
        return [k if value else -k for k, value in enumerate(x.tolist(), 1)]


def _as_clause(clause: Any, number: int) -> list[int]:
    what, most = f"a literal of clause {number}", _MOST_VARIABLES
    if isinstance(clause, str) or not np.iterable(clause):
        raise InputError(f"clause {number} must be a list of literals, not {summary(clause)}")
    literals = [as_count(literal, what, least=-most, most=most) for literal in clause]
    if not literals:
        raise InputError(f"clause {number} is empty, so nothing satisfies it")
    if 0 in literals:
        raise InputError(f"clause {number} holds 0, but variables count from 1")
    return literals
