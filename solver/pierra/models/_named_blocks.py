"""Blocks that results call by the user's labels."""

from typing import Any

from pierra._base.labels import Labels, label_text
from pierra.sets import AbstractSet, Each


class NamedBlocks(Each):
    """An `Each` whose blocks have labels. They are put into words only when a message needs one.

    Args:
        labels: Those of the user's rows, if they have any.
        numbers: The row that each block stands for, if some rows have no block.
    """

    def __init__(
        self,
        the_set: AbstractSet,
        axis: int | None = None,
        *,
        offsets: Any = None,
        name: str,
        labels: Labels | None,
        numbers: Any = None,
    ) -> None:
        super().__init__(the_set, axis, offsets=offsets, name=name)
        self.labels, self.numbers = labels, numbers

    def _block_name(self, name: str, block: int) -> str:
        return name_of(name, self.labels, block if self.numbers is None else self.numbers[block])


def name_of(part: str, labels: Labels | None, number: int) -> str:
    """Such as "row Mining", or "row[3]" where there are no labels."""
    return f"{part}[{number}]" if labels is None else f"{part} {label_text(labels[number])}"
