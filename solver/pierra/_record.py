"""Dataclasses that can be stored: results, and the state of loops and methods."""

from typing import Any, ClassVar

RECORDS: dict[str, type["Record"]] = {}


class Record:
    """Base of a dataclass whose fields are plain values, arrays and other records.

    The kind and the field names are written to checkpoints and results, so they are a stored
    format: add fields only with defaults, and give a changed meaning a new kind.
    """

    kind: ClassVar[str]

    def __init_subclass__(cls, kind: str, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.kind = kind
        known = RECORDS.setdefault(kind, cls)
        if known.__qualname__ != cls.__qualname__:
            raise TypeError(f"the record kind {kind!r} is taken by {known.__qualname__}")
