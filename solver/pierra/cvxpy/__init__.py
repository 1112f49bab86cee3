"""Pierra as a solver for CVXPY: `problem.solve(solver=PierraSolver())`."""

from pierra.cvxpy._solver import PierraSolver

__all__ = ["PierraSolver"]
