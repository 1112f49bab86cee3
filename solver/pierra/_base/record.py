"""Dataclasses that can be stored: results, and the state of loops and methods."""

from collections.abc import Mapping
from typing import Any, ClassVar

from pierra._base.description import register

RECORDS: dict[str, type["Record"]] = {}


class Record:
    """Base of a dataclass that a checkpoint can hold, such as a method's state.

    Declare it as `class State(Record, kind="my-method")`. Fields may be numbers, text, arrays,
    sparse matrices, other records, and lists, tuples and dicts of these. The kind and the field
    names are stored, so add fields only with defaults, and give a changed meaning a new kind.
    A field that has been renamed keeps its old name on disk by `stored_as={"new": "old"}` in the
    class line.
    """

    kind: ClassVar[str]
    _stored_as: ClassVar[Mapping[str, str]]

    def __init_subclass__(
        cls, kind: str, stored_as: Mapping[str, str] | None = None, **options: Any
    ) -> None:
        super().__init_subclass__(**options)
        cls.kind, cls._stored_as = kind, stored_as or {}
        register(RECORDS, "record", kind, cls)
