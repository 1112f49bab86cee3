"""Repair a measured distribution function on a service that has the plug-in."""

from pierra_monotone import Monotone

import pierra
from pierra_client import Client

measured = [-0.02, 0.2, 0.1, 0.5, 0.9, 0.7, 1.05]
problem = pierra.Problem([Monotone(), pierra.sets.Box(0, 1)], nearest_to=measured)
with Client() as client:
    result = client.solve(problem)
assert pierra.verify(problem, result), result.message
print(result.message)
print(*(f"{value:z.2f}" for value in result.x))
