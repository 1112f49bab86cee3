"""A column of labels, held as codes into its distinct values so that no row needs a Python loop."""

import datetime
import itertools
import json
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pierra._base.arrays import IntArray
from pierra._base.errors import InputError

# The types of pandas that the values alone would not bring back.
_PANDAS_TYPE = re.compile(r"object|string|boolean|(U?Int|Float)\d\d?")
_NUMPY_TYPE = re.compile(r"bool|(u?int|float)\d\d?|(datetime|timedelta)64\[\w\w?\]")
# Longer text is stored as an array, which travels in chunks and not inside a message.
_LONGEST_INLINE = 1 << 13


@dataclass(frozen=True, eq=False)
class Labels:
    """Row k has the label `distinct[codes[k]]`, or none if its code is -1.

    Attributes:
        name: That of a pandas index; a list for one of several levels.
        dtype: "category", "ordered" for ordered categories, another type of pandas, or nothing.
    """

    distinct: NDArray[Any]
    codes: IntArray
    name: Any = None
    dtype: str = ""

    @classmethod
    def of(cls, column: Any, what: str) -> "Labels":
        """From a list, an array, a column or index of pandas, or what `packed` gave."""
        if isinstance(column, Labels):
            return column
        try:
            if isinstance(column, dict):
                return _unpacked(**column)
            if hasattr(column, "factorize"):
                return _from_pandas(column)
            if isinstance(column, str) or getattr(column, "ndim", 1) != 1:
                raise TypeError("it is not one column")
            if isinstance(column, np.ndarray) and column.dtype.kind in "biufmM":
                distinct, codes = np.unique(column, return_inverse=True)
                return cls(distinct, codes)._without(distinct != distinct)
            return _from_list(column.tolist() if hasattr(column, "tolist") else list(column))
        except (TypeError, ValueError, OverflowError, RecursionError) as error:
            raise InputError(f"{what} must be a list of labels: {error}") from None

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, row: int) -> Any:
        return as_plain(self.distinct[[self.codes[row]]])[0]

    def values(self) -> NDArray[Any]:
        """The label of each row."""
        if (self.codes >= 0).all():
            return self.distinct[self.codes]
        return np.append(self.distinct.astype(object), np.array([None]))[self.codes]

    def tolist(self) -> list[Any]:
        return as_plain(self.values())

    def take(self, rows: Any) -> "Labels":
        return replace(self, codes=self.codes[rows])

    def first_repeat(self) -> int | None:
        """A row whose label another row has too."""
        repeated = np.bincount(self.codes + 1)[self.codes + 1] > 1
        return int(repeated.argmax()) if repeated.any() else None

    def rows_in(self, other: "Labels") -> IntArray:
        """For each row, the row of `other` with its label, or -1.

        A label with no equal matches one that is written alike, since a text file has no types.
        """
        rows = np.full(len(other.distinct) + 1, -1)
        rows[other.codes] = np.arange(len(other))
        ours, theirs = as_plain(self.distinct), as_plain(other.distinct)
        found = _positions(ours, theirs)
        if (found < 0).any():
            by_text = _positions(list(map(label_text, ours)), list(map(label_text, theirs)))
            found = np.where(found < 0, by_text, found)
        rows[-1] = -1
        return np.append(rows[found], -1)[self.codes]

    def to_pandas(self) -> Any:
        """An index of pandas."""
        import pandas

        if self.dtype in ("category", "ordered"):
            categories = pandas.CategoricalDtype(
                self.distinct.tolist() if self.distinct.dtype == object else self.distinct,
                self.dtype == "ordered",
            )
            return pandas.Index(
                pandas.Categorical.from_codes(self.codes, dtype=categories), name=self.name
            )
        if isinstance(self.name, list):
            return pandas.MultiIndex.from_tuples(self.tolist(), names=self.name)
        is_whole = (self.codes >= 0).all()
        values = self.distinct if is_whole else self.values()
        index = pandas.Index(values, dtype=self.dtype or None, name=self.name, tupleize_cols=False)
        return index.take(self.codes) if is_whole else index

    def packed(self) -> dict[str, Any]:
        """As text and arrays of numbers, which can be saved and sent."""
        distinct: Any = self.distinct
        if distinct.dtype == object:
            distinct = _as_json(distinct.tolist())
            if len(distinct) > _LONGEST_INLINE:
                distinct = np.frombuffer(distinct.encode(), np.uint8)
        elif distinct.dtype.kind in "mM":
            distinct = distinct.view(np.int64)
        return {
            "distinct": distinct,
            "stored_as": self.distinct.dtype.name,
            "codes": self.codes,
            "name": _as_json(self.name),
            "dtype": self.dtype,
        }

    def _without(self, missing: NDArray[np.bool_]) -> "Labels":
        """With these of the distinct values standing for no label."""
        if not missing.any():
            return self
        codes = np.where(missing, -1, np.cumsum(~missing) - 1)[self.codes]
        return replace(self, distinct=self.distinct[~missing], codes=codes)


def as_plain(values: NDArray[Any]) -> list[Any]:
    """Python's own values. NumPy would turn a time in nanoseconds into an integer."""
    if values.dtype.kind in "mM":
        values = values.astype(f"{values.dtype.kind}8[us]")
    return values.tolist()


def label_text(label: Any) -> str:
    """A label as a text file has it."""
    return str(label).removesuffix(" 00:00:00") if isinstance(label, datetime.date) else str(label)


def as_objects(values: list[Any]) -> NDArray[Any]:
    """An array with one entry for each value, even if these are tuples."""
    return np.fromiter(values, object, len(values))


def _positions(wanted: list[Any], among: list[Any]) -> IntArray:
    places = dict(zip(among, itertools.count()))
    return np.fromiter(map(places.get, wanted, itertools.repeat(-1)), np.int64, len(wanted))


def _from_list(values: list[Any]) -> Labels:
    firsts = list(dict.fromkeys(values))
    codes = _positions(values, firsts)
    if set(map(type, firsts)) == {str}:
        return Labels(as_objects(firsts), codes)
    firsts = [label.item() if isinstance(label, np.number | np.str_) else label for label in firsts]
    missing = np.array([label is None or label != label for label in firsts], bool)
    distinct = as_objects(firsts)
    if set(map(type, firsts)) in ({int}, {float}) and max(map(abs, firsts)) < 2**63:
        distinct = np.array(firsts)
    return Labels(distinct, codes)._without(missing)


def _from_pandas(column: Any) -> Labels:
    if (dtype := str(column.dtype)) == "category":
        values = getattr(column, "array", column)
        codes, distinct = values.codes, values.categories
        dtype = "ordered" if values.ordered else dtype
    else:
        codes, distinct = column.factorize()
        dtype = dtype if _PANDAS_TYPE.fullmatch(dtype) else ""
    name = list(column.names) if hasattr(column, "levels") else getattr(column, "name", None)
    distinct = np.array(distinct)
    if not _NUMPY_TYPE.fullmatch(distinct.dtype.name):
        distinct = distinct.astype(object, copy=False)
    return Labels(
        distinct, codes.astype(np.int32 if len(distinct) < 2**31 else np.int64), name, dtype
    )


def _as_json(labels: Any) -> str:
    def tagged(label: Any) -> Any:
        if isinstance(label, np.number | np.bool_):
            return label.item()
        if isinstance(label, datetime.date):
            return {"time" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
        raise InputError(
            f"the label {label!r} cannot be saved or sent; make it text, a number or a date"
        )

    return json.dumps(labels, default=tagged)


def _from_json(text: str | bytes) -> Any:
    def untagged(entry: dict[str, Any]) -> Any:
        ((kind, written),) = entry.items()
        return (datetime.date if kind == "date" else datetime.datetime).fromisoformat(written)

    return json.loads(text, object_hook=untagged)


def _tupled(label: Any) -> Any:
    return tuple(map(_tupled, label)) if isinstance(label, list) else label


def _unpacked(distinct: Any, stored_as: str, codes: Any, name: str, dtype: str) -> Labels:
    """The data may come from anyone."""
    if stored_as == "object":
        text = distinct if isinstance(distinct, str) else np.asarray(distinct, np.uint8).tobytes()
        labels = list(_from_json(text))
        labels = list(map(_tupled, labels)) if list in set(map(type, labels)) else labels
        distinct, count = as_objects(labels), len(set(labels))
    elif _NUMPY_TYPE.fullmatch(stored_as):
        distinct = np.asarray(distinct, np.int64 if "time" in stored_as else stored_as)
        distinct, count = distinct.view(stored_as), np.unique(distinct).size
    else:
        raise ValueError(f"labels are not stored as {stored_as!r}")
    codes = np.asarray(codes)
    if distinct.shape != (count,) or codes.ndim != 1 or codes.dtype.kind != "i":
        raise ValueError("it needs distinct values, and an integer code for each row")
    if not -1 <= codes.min(initial=0) <= codes.max(initial=0) < count:
        raise ValueError("a code has no label")
    if dtype not in ("", "category", "ordered") and not _PANDAS_TYPE.fullmatch(dtype):
        raise ValueError(f"labels have no type {dtype!r}")
    return Labels(distinct, codes, _from_json(name), dtype)
