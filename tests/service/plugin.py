"""Sets that misbehave on cue, installed on a test's service as a plug-in."""

import os
import signal
import time
from pathlib import Path

import numpy as np

import pierra
from benchmarks import instances
from pierra.sets import AbstractSet, Custom

_ARMED = "TEST_SETS_ARMED"


class Troubled(AbstractSet, kind="troubled"):
    """`inner`, which on a service has a `trouble` for as long as the file `cue` exists.

    `where` is "constructor", "projection", or the first entry of the one point that brings it on.
    """

    convex = True

    def __init__(self, inner, trouble, cue, where="projection", *, name=None, on=None):
        super().__init__(name=name, on=on)
        self.inner, self.trouble, self.cue, self.where = inner, trouble, cue, where
        self._misbehave("constructor")

    def nearest_point(self, x):
        if self.trouble == "nan":
            return np.full_like(x, np.nan)
        self._misbehave("projection")
        if isinstance(self.where, float) and self._is_cued():
            time.sleep(0.06)  # Longer than a slice of rounds, so that each round is reported.
            self._misbehave(x[0])
        return self.inner.nearest_point(x)

    def _is_cued(self):
        return _ARMED in os.environ and os.path.exists(self.cue)

    def _misbehave(self, where):
        if where != self.where or not self._is_cued():
            return
        with open(self.cue, "a") as cue:
            cue.write(f"{os.getpid()}\n")
        match self.trouble:
            case "slow":
                time.sleep(0.15)
            case "hang":
                while os.path.exists(self.cue):
                    time.sleep(0.02)
            case "crash":
                os.kill(os.getpid(), signal.SIGKILL)
            case "memory":
                self.hoard = [np.empty(2**25) for _ in range(64)]
            case "bug":
                raise NotImplementedError("a bug of the plug-in")


def install(folder):
    """Register the sets in `folder`; returns the environment of a service that has them."""
    metadata = folder / "troubled_sets-1.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: troubled-sets\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(f"[pierra.sets]\ntroubled = {__name__}\n")
    paths = [str(folder), str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]
    return {"PYTHONPATH": os.pathsep.join(filter(None, paths)), _ARMED: "1"}


class TroubledJob:
    """A nearest point by Dykstra's method, which loses its way if a shard's state is lost."""

    def __init__(self, cue, trouble="slow", where="projection"):
        self.cue = cue
        cue.touch()
        balls = instances.balls(4, 200)
        first, *others = balls.sets
        troubled = Troubled(first, trouble, str(cue), where)
        self.problem = pierra.Problem([troubled, *others], nearest_to=balls.nearest_to)
        self.options = {"method": "dykstra", "tol": 1e-9}

    def in_round(self, number):
        """Have the trouble strike in this round alone, however often it is run."""
        troubled, seen = self.problem.sets[0], []

        def spy(x):
            seen.append(float(x[0]))
            return troubled.inner.nearest_point(x)

        spied = [Custom(spy, convex=True), *self.problem.sets[1:]]
        pierra.project(self.problem.nearest_to, spied, max_rounds=number, **self.options)
        troubled.where = seen[number - 1]
        return self

    def submit(self, client, **arguments):
        self.job = client.submit(self.problem, **self.options, **arguments)
        return self

    def troubled_pids(self):
        """The process of each time that the trouble struck."""
        return [int(line) for line in self.cue.read_text().split()]

    def round(self):
        progress = self.job.info().progress
        return progress.round if progress else 0

    def undisturbed(self):
        return pierra.solve(self.problem, **self.options)
