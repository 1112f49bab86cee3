"""The two public methods that need a layer above their own class. `pierra` connects them."""

from collections.abc import Callable
from typing import Any

# `AbstractSet.project` of a set with no closed form has to solve a problem: (set, x) -> point.
project_by_solving: Callable[..., Any]
# `Result.plot`: (result, problem, path) -> figure.
plot_result: Callable[..., Any]
