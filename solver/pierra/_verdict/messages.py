"""What a result says in words."""

import math

from pierra._problem.normals import Certificate
from pierra._problem.options import Options
from pierra._problem.problem import Problem
from pierra._problem.result import Status
from pierra._verdict.findings import Findings, needs_normals

# More names than this make a message hard to read. `Result.conflict` has them all.
_MOST_NAMED = 6


def solved(problem: Problem, tol: float) -> str:
    if not problem.convex:
        return (
            f"Found a point within {tol:g} of every set. A set is not convex, so only membership "
            "is promised."
        )
    if problem.has_functions:
        return f"Found a minimiser, to a tolerance of {tol:g}."
    if needs_normals(problem):
        return f"Found the nearest point, to a tolerance of {tol:g}."
    return f"Found a point within {tol:g} of every set."


def infeasible(certificate: Certificate) -> str:
    empty = [repr(name) for name, shift in certificate.shifts.items() if math.isinf(shift)]
    if empty:
        return f"There is no common point: {', '.join(empty[:_MOST_NAMED])} is empty by itself."
    ranked = sorted(certificate.shifts.items(), key=lambda item: -item[1])
    (first, most), *others = ranked[:_MOST_NAMED]
    listed = f"{first!r} were relaxed by {most:.3g}"
    listed += "".join(f", {name!r} by {shift:.3g}" for name, shift in others)
    more = f", and {len(ranked) - _MOST_NAMED} more by less" if len(ranked) > _MOST_NAMED else ""
    radius = certificate.radius
    reach = f" The proof holds within {radius:.2g} of the origin." if math.isfinite(radius) else ""
    who = f"{len(ranked)} constraints" if len(ranked) > 1 else "constraints of one name"
    return (
        f"There is no common point: {who} conflict, with a gap of "
        f"{certificate.gap:.3g}. They would be satisfiable if {listed}{more}.{reach}"
    )


def undecided(
    status: Status, problem: Problem, options: Options, rounds: int, findings: Findings | None
) -> str:
    cause, advice = {
        Status.ROUND_LIMIT: ("Reached the round limit", "Raise max_rounds"),
        Status.TIME_LIMIT: ("Reached the time limit", "Raise time_limit"),
        Status.INTERRUPTED: ("Interrupted", "Pass this result as warm_start to go on"),
        Status.STALLED: (
            "Stopped making progress",
            "Loosen tol or rescale the variables"
            if problem.convex
            else "Try another seed or start",
        ),
    }[status]
    if options.method_object().kind != "auto" and status != Status.INTERRUPTED:
        advice += ', or use method="auto"'
    if findings is None:
        state = ""
    elif findings.worst:
        worst = ", ".join(f"{name!r} by {distance:.3g}" for distance, name in findings.worst)
        state = f" Most violated: {worst}."
    elif needs_normals(problem):
        state = " x lies in every set, but is not shown to be the best such point."
    else:
        state = ""
    if status == Status.STALLED and problem.has_functions and problem.nearest_to is None:
        state += " The sum of the functions may be unbounded below."
    return f"{cause} after {rounds} rounds, with no verdict.{state} {advice}."
