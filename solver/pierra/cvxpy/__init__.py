"""Pierra as a solver for CVXPY: `problem.solve(solver=PierraSolver())`."""

try:
    from pierra.cvxpy._solver import PierraSolver
except ModuleNotFoundError as error:
    if str(error.name).partition(".")[0] == "cvxpy":
        error.msg = "pierra.cvxpy needs CVXPY, which the extra pierra[cvxpy] installs"
    raise

__all__ = ["PierraSolver"]
