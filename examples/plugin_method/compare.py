"""Compare the plug-in method with two of Pierra's, on a narrow wedge."""

import pierra
from pierra import sets

wedge = [sets.Halfspace([0.1, 1], 0), sets.Halfspace([0.1, -1], 0)]
problem = pierra.Problem(wedge, start=[10, 0])
for method in ("averaged", "douglas-rachford", "example-heavy-ball"):
    result = pierra.solve(problem, method)
    assert pierra.verify(problem, result), result.message
    print(f"{method:20} {result.rounds:5} rounds")
