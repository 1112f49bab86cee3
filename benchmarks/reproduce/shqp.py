"""Supporting halfspaces (Pang, 2015): the paper's example, and rounds on six small problems."""

import numpy as np

import pierra
from benchmarks.report import print_table
from pierra import methods, sets

TOL = 1e-10
METHODS = {
    "averaged projections": "averaged",
    "mass projection": methods.SHQP(keep_cuts=False, safeguard="none"),
    "mass, kept cuts": methods.SHQP(),
    "mass, memory 5": methods.SHQP(memory=5, safeguard="none"),
    "sweep": methods.SweepSHQP(),
    "farthest, memory 5": methods.FarthestSHQP(5),
    "farthest, memory 5, relaxation 0.1": methods.FarthestSHQP(5, 0.1),
    "farthest, memory 20, relaxation 0.1": methods.FarthestSHQP(20, 0.1),
    "two-step": methods.TwoStepSHQP(),
}


def example_7_1():
    """The second set is a wedge that counts as one set, not as two rows."""
    wedge = sets.Polyhedron([[1 / 3, -1, 0], [-1, -1, 1]], upper=[-2, 0])
    both = [sets.Halfspace([0, 1, 0], 0), sets.Custom(wedge.project, convex=True)]
    return pierra.Problem(both, start=[0, 1, 0])


def discs():
    return pierra.Problem([sets.Ball([0.99, 0]), sets.Ball([-0.99, 0])], start=[0.1, 1])


def wedge():
    return pierra.Problem(
        [sets.Halfspace([0, 1], 0), sets.Halfspace([0.1, -1], 0)], start=[1, -0.5]
    )


def line_and_circle():
    return pierra.Problem([sets.Hyperplane([0, 1], 0.9), sets.Sphere()], start=[0.6, 1])


def spheres(spread=0.1, seed=0):
    """Ten spheres through one point in 20 dimensions."""
    rng = np.random.default_rng(seed)
    common, centers = rng.standard_normal(20), rng.standard_normal((10, 20))
    surfaces = [sets.Sphere(center, np.linalg.norm(center - common)) for center in centers]
    return pierra.Problem(surfaces, start=common + spread * rng.standard_normal(20))


def subspaces(seed=0):
    rng = np.random.default_rng(seed)
    both = [sets.Affine(rng.standard_normal((8, 20)), 0) for _ in range(2)]
    return pierra.Problem(both, start=rng.standard_normal(20))


PROBLEMS = {
    "Example 7.1": example_7_1,
    "discs": discs,
    "wedge": wedge,
    "line and circle": line_and_circle,
    "spheres": spheres,
    "subspaces": subspaces,
}


def rounds(problem, method):
    try:
        result = pierra.solve(problem, method, tol=TOL, max_rounds=20_000)
    except pierra.InputError:
        return "-"
    return result.rounds if result.status == "solved" else result.status


def example_points():
    """The points that mass projection with memory surveys, with their squared distances."""
    problem, points = example_7_1(), []

    def watched(x):
        points.append(x.copy())
        return problem.sets[0].project(x)

    both = [sets.Custom(watched, convex=True), problem.sets[1]]
    result = pierra.find_point(both, problem.start, method=methods.SHQP(memory=5), tol=TOL)
    return [
        (x, sum(float(np.sum((x - s.project(x)) ** 2)) for s in problem.sets))
        for x in points[: result.rounds]
    ]


def main():
    published = [("(0, 1, 0)", 1.9), ("(-6, 0, 0)", 12), ("-", "-")]
    print_table(
        "SHQP: Example 7.1",
        ["paper: point", "squared distances", "ours: point", "squared distances"],
        (
            (*paper, str(tuple((x.round(9) + 0).tolist())), round(merit, 9))
            for paper, (x, merit) in zip(published, example_points(), strict=True)
        ),
    )
    print_table(
        f"SHQP: rounds to {TOL:g}",
        ["method", *PROBLEMS],
        (
            (name, *(rounds(make(), method) for make in PROBLEMS.values()))
            for name, method in METHODS.items()
        ),
    )
    history = pierra.solve(spheres(), "shqp", tol=TOL).history
    print_table(
        "SHQP: mass projection on the spheres",
        ["round", "largest distance"],
        ((news.round, f"{news.violation:.1e}") for news in history),
    )
