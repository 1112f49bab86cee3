"""What carries a round to the shards and back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

from pierra._problem.result import WorkerInfo
from pierra._problem.separable.shard import VariableShard
from pierra._problem.shard import Shard

Reply = TypeVar("Reply")
AnyShard: TypeAlias = Shard | VariableShard


class AbstractExecutor(ABC):
    """Runs module-level functions of a shard, wherever the shards live.

    Arguments and replies may be read-only, and may be shared with the other side: neither side
    writes to them, and a shard copies an argument that it keeps.
    """

    @abstractmethod
    def map(self, operation: Callable[..., Reply], *args: Any) -> list[Reply]:
        """`operation(shard, *args)` on every shard, with the replies in shard order."""

    @abstractmethod
    def each(
        self, operation: Callable[..., Reply], args_per_shard: Sequence[Sequence[Any]]
    ) -> list[Reply]:
        """The same, with separate arguments for each shard."""

    def workers(self) -> tuple[WorkerInfo, ...]:
        """The worker processes that own the shards."""
        return ()


class LocalExecutor(AbstractExecutor):
    """Every shard in this process."""

    def __init__(self, shards: Sequence[AnyShard]) -> None:
        self.shards = shards

    def map(self, operation: Callable[..., Reply], *args: Any) -> list[Reply]:
        return [operation(shard, *args) for shard in self.shards]

    def each(
        self, operation: Callable[..., Reply], args_per_shard: Sequence[Sequence[Any]]
    ) -> list[Reply]:
        pairs = zip(self.shards, args_per_shard, strict=True)
        return [operation(shard, *args) for shard, args in pairs]
