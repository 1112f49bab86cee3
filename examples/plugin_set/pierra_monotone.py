"""A set that Pierra does not have. Installed on a service, its clients can use it by kind."""

from scipy.optimize import isotonic_regression

import pierra


class Monotone(pierra.sets.AbstractSet, kind="example-monotone"):
    """{x : x[0] <= x[1] <= ...}, or the reverse if not `rising`."""

    convex = True

    def __init__(self, rising: bool = True, *, name: str | None = None, on=None):
        super().__init__(name=name, on=on)
        # On a service the arguments come from its clients, so check them.
        self.rising = pierra.checks.as_flag(rising, f"{self.label}: rising")

    def nearest_point(self, x):
        return isotonic_regression(x.ravel(), increasing=self.rising).x.reshape(x.shape)
