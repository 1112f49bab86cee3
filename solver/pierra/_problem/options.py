"""The options of a solve, checked in one place for every route."""

from dataclasses import dataclass
from typing import Any

from pierra._base.arrays import as_count, as_floats, as_number
from pierra._base.description import Described, build, summary
from pierra._base.errors import InputError
from pierra._base.record import Record
from pierra._problem.result import Result


@dataclass(frozen=True)
class Options(Record, kind="options"):
    """See `pierra.solve`."""

    method: str | Described = "auto"
    tol: float = 1e-6
    max_rounds: int | None = None
    time_limit: float | None = None
    seed: int = 0
    warm_start: Result | None = None
    threads: int = 1

    def __post_init__(self) -> None:
        self.method_object()
        checked: dict[str, float] = {
            "tol": as_number(self.tol, "tol", above=0),
            "seed": as_count(self.seed, "seed"),
            "threads": as_count(self.threads, "threads", least=1, most=4096),
        }
        if self.max_rounds is not None:
            checked["max_rounds"] = as_count(self.max_rounds, "max_rounds", least=1)
        if self.time_limit is not None:
            checked["time_limit"] = as_number(self.time_limit, "time_limit", above=0)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.warm_start is not None:
            if not isinstance(self.warm_start, Result):
                raise InputError("warm_start must be the Result of an earlier solve")
            as_floats(self.warm_start.x, "warm_start.x")

    def method_object(self) -> Any:
        """The `AbstractMethod` that `method` is or names."""
        if isinstance(self.method, Described) and self.method.family == "method":
            return self.method
        if not isinstance(self.method, str):
            raise InputError(
                f"method must be a name or come from pierra.methods, not {summary(self.method)}"
            )
        return build("method", self.method, {})
