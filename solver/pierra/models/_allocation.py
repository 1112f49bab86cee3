"""Users' shares of items, within the items' capacities (Basu, Ghoting, Mazumder and Pan, 2020)."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import FloatArray, IntArray, Matrix, all_finite, as_floats, as_number
from pierra._base.errors import InputError
from pierra._base.frames import Frame, by_label, matched_rows, packed
from pierra._base.labels import Labels, as_plain, label_text
from pierra._base.long_tables import INDEX, LongTable, described
from pierra._base.tables import is_frame
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra.formats._long_tables import read_by_label, read_long_table
from pierra.formats._source import Source
from pierra.models._base import AbstractModel
from pierra.models._named_blocks import NamedBlocks
from pierra.sets import Polyhedron, Simplex

_ANSWER_COLUMNS = ("share", "price")
# The place of the items' capacities among the problem's sets.
_CAPACITIES = 1


def allocation(
    table: Any,
    capacity: Any,
    regularization: float,
    *,
    user: str = "user",
    item: str = "item",
    value: str = "value",
    usage: str | None = None,
) -> Problem:
    """The shares x >= 0 that maximise sum(value * x) - regularization / 2 * sum(x**2).

    Each user's shares add up to at most 1, and each item's sum(usage * x) to at most its capacity.
    `result.answer` has the table's rows, with the user, the item, the `share` and the item's
    `price`, in value for each unit of usage. It is a pandas frame or, without pandas, a dict.

    Args:
        table: A row for each pair that may have a share: a pandas frame, a pyarrow table, a
            mapping of columns, or the path of a CSV, xlsx or Parquet file.
        capacity: One number for all items, or one for each: a mapping, a series, or a table or
            file of items and numbers. Infinity sets no limit.
        regularization: Above 0, in units of value. A smaller one comes nearer the most value, and
            takes longer.
        user, item, value: The names of these columns.
        usage: That of the column of what a whole share uses. By default "usage" if there is such
            a column; otherwise a whole share uses 1.
    """
    given = {"table": table, "capacity": capacity, "item": item}
    paths = {
        name: Source(given[name])
        for name in ("table", "capacity")
        if isinstance(given[name], str | os.PathLike)
    }
    read = with_files_read(given | paths)
    return Allocation(
        **read, regularization=regularization, user=user, value=value, usage=usage
    ).problem()


def with_files_read(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The model itself takes no path, since a service must not open one that a client names."""
    read = dict(arguments)
    if isinstance(source := read.get("table"), Source):
        read["table"] = read_long_table(source)
    if isinstance(source := read.get("capacity"), Source) and source.suffix != ".json":
        read["capacity"] = read_by_label(source, read.get("item", "item"), "capacity")
        if read["capacity"] is None:
            raise source.error("it needs a column of items and a column of capacities")
    return read


class Allocation(AbstractModel, kind="allocation"):
    """Users' shares of items, for the most value within the items' capacities."""

    def __init__(
        self,
        table: Any,
        capacity: Any,
        regularization: float,
        *,
        user: str = "user",
        item: str = "item",
        value: str = "value",
        usage: str | None = None,
    ) -> None:
        self.regularization = as_number(regularization, "regularization", above=0)
        table = LongTable.of(table)
        self.user, self.item = table.require(user, "user"), table.require(item, "item")
        self.value = table.require(value, "value")
        self.usage = table.find("usage") if usage is None else table.require(usage, "usage")
        if self.user == self.item or {self.user, self.item} & {self.value, self.usage}:
            raise InputError("user and item must each have a column of their own")
        if taken := {self.user, self.item}.intersection(_ANSWER_COLUMNS):
            raise InputError(f"the answer has its own column {min(taken)!r}, so rename the table's")
        self.users, self.items = table.labels(self.user), table.labels(self.item)
        keys = {self.user: self.users, self.item: self.items}
        self.values = table.finite_numbers(self.value, keys)
        self.usages = None if self.usage is None else table.finite_numbers(self.usage, keys)
        if not self.values.size:
            raise table.error("there are no rows")
        if self.usages is not None and self.usages[row := int(self.usages.argmin())] < 0:
            raise table.error(f"{self.usage} is negative for {described(keys, row)}", row)
        if (rows := _repeated_pair(self.users, self.items)) is not None:
            first, second = rows
            cause = f"{described(keys, second)} are listed already, in {table.place(first)}"
            raise table.error(cause, second)
        # An index that holds the users or the items would only repeat them in the answer.
        self._index: Labels | None = table.index
        if self._index and keys.keys() & set(np.array(self._index.name, object).flat):
            self._index = None
        self.capacities = self._checked_capacities(capacity)
        self._order: IntArray | None = None

    def arguments(self) -> dict[str, Any]:
        columns = {self.user: self.users, self.item: self.items, self.value: self.values}
        columns |= {self.usage: self.usages, INDEX: self._index}
        return {
            "table": {name: packed(x) for name, x in columns.items() if x is not None},
            "capacity": {INDEX: self.capacities},
            "regularization": self.regularization,
        } | {name: getattr(self, name) for name in ("user", "item", "value", "usage")}

    def __repr__(self) -> str:
        return f"Allocation(<{self.values.size} rows>, regularization={self.regularization:g})"

    def formulate(self) -> Problem:
        codes = self.users.codes
        counts = np.bincount(codes)
        present = np.flatnonzero(counts)
        if (codes[1:] < codes[:-1]).any():
            self._order = _grouped(codes, counts.size, np.ones(codes.size, bool)).indices
        users = NamedBlocks(
            Simplex(at_most=True),
            offsets=np.append(0, counts[present].cumsum()),
            name=str(self.user),
            labels=replace(self.users, codes=present),
        )
        usages = np.ones(codes.size) if self.usages is None else self._by_user(self.usages)
        items = Polyhedron(
            _grouped(self._by_user(self.items.codes), self.capacities.size, usages),
            upper=self.capacities,
            row_names=[f"{self.item} {label_text(x)}" for x in as_plain(self.items.distinct)],
            name="capacity",
        )
        with np.errstate(over="ignore"):
            target = self._by_user(self.values) / self.regularization
        if not all_finite(target):
            raise InputError(
                f"regularization is too small beside {self.value}: their ratio overflows"
            )
        return Problem([users, items], nearest_to=target)

    def answer(self, x: FloatArray, normals: Sequence[Normal]) -> Any:
        prices = np.zeros(self.capacities.size)
        for normal in normals:
            if normal.set_index == _CAPACITIES:
                prices[normal.rows] = self.regularization * normal.vector
        shares = x
        if self._order is not None:
            shares = np.empty_like(x)
            shares[self._order] = x
        if shares.min() < 0:
            shares = np.maximum(shares, 0)
        names = Labels.of([self.user, self.item, *_ANSWER_COLUMNS], "the columns")
        columns = [self.users, self.items, shares, prices[self.items.codes]]
        return Frame(columns, self._index, names).shown()

    def _by_user(self, column: Any) -> Any:
        return column if self._order is None else column[self._order]

    def _checked_capacities(self, capacity: Any) -> FloatArray:
        """One for each distinct item. A category that no row has needs none."""
        count = len(self.items.distinct)
        items = replace(self.items, codes=np.flatnonzero(np.bincount(self.items.codes)))
        capacities = np.full(count, np.inf)
        if isinstance(capacity, dict) and capacity.keys() == {INDEX}:
            capacities = as_floats(capacity[INDEX], "capacity", infinite=True)
            if capacities.shape != (count,):
                raise InputError(f"capacity must have a number for each of the {count} items")
        elif (given := by_label(self._two_columns(capacity), "capacity")) is not None:
            capacities[items.codes] = given[1][matched_rows(items, given[0], "capacity", self.item)]
        elif isinstance(capacity, str) or np.ndim(capacity):
            raise InputError(
                "capacity must be one number, or say which item has which: "
                "give a mapping, a series or a table"
            )
        else:
            capacities[:] = (
                np.inf if capacity == np.inf else as_number(capacity, "capacity", least=0)
            )
        if not (valid := capacities[items.codes] >= 0).all():
            first = int(valid.argmin())
            number = capacities[items.codes[first]]
            fault = (
                "is missing or NaN" if np.isnan(number) else f"must be at least 0, not {number:g}"
            )
            raise InputError(f"capacity of {self.item} {items[first]!r} {fault}")
        return capacities

    def _two_columns(self, capacity: Any) -> Any:
        """Of a table of capacities, the items and the numbers. Anything else is left as it is."""
        has_columns = isinstance(capacity, Mapping) and any(
            isinstance(column, list) or np.ndim(column) for column in list(capacity.values())[:1]
        )
        if not (has_columns or is_frame(capacity) or hasattr(capacity, "column_names")):
            return capacity
        table = LongTable.of(capacity)
        key, name = table.find(self.item), table.find("capacity")
        if key is None and name is not None and table.index is not None:
            return Frame([table.index, table.column(name)], None, None)
        others = [own for own in table.names if own not in (key, name)]
        if len(others) == [key, name].count(None) or None not in (key, name):
            key = others.pop(0) if key is None else key
            columns = {own: table.column(own) for own in (key, others[0] if name is None else name)}
            return Frame([Labels.of(x, "capacity") for x in columns.values()], None, None)
        if is_frame(capacity) and len(capacity.columns) == 1:
            return capacity
        raise InputError(
            f"capacity needs two columns, or columns named {self.item!r} and 'capacity'"
        )


def by_item(answer: Frame, model: object) -> tuple[Labels, dict[str, FloatArray]]:
    """The items, dearest first, and figures for each. The `model`, if at hand, adds to them."""
    known = model if isinstance(model, Allocation) else None
    items = known.items if known else Labels.of(answer.columns[1], "the items")
    shares, row_prices = map(np.asarray, answer.columns[2:])
    prices = np.zeros(len(items.distinct))
    prices[items.codes] = row_prices
    totals: dict[str, Any] = {
        "price": prices,
        "shares": np.bincount(items.codes, shares, prices.size),
    }
    if known:
        used = shares if known.usages is None else shares * known.usages
        totals |= {
            "used": np.bincount(items.codes, used, prices.size),
            "capacity": known.capacities,
        }
    present = np.flatnonzero(np.bincount(items.codes))
    order = present[np.argsort(-prices[present], kind="stable")]
    return replace(items, codes=order), {name: column[order] for name, column in totals.items()}


def _grouped(codes: IntArray, count: int, entries: Any) -> Matrix:
    """The matrix with entry k in row codes[k] and column k. Making it is a sort in linear time."""
    index_type = sp.get_index_dtype(maxval=max(codes.size, count))
    starts = np.arange(codes.size + 1, dtype=index_type)
    parts = (entries, codes.astype(index_type, copy=False), starts)
    return sp.csc_array(parts, shape=(count, codes.size)).tocsr()


def _repeated_pair(users: Labels, items: Labels) -> tuple[int, int] | None:
    """Two rows with the same user and item."""

    def pairs() -> IntArray:
        numbers = users.codes.astype(np.int64)
        numbers *= len(items.distinct)
        numbers += items.codes
        return numbers

    ordered = pairs()
    ordered.sort()
    if not (repeats := ordered[1:] == ordered[:-1]).any():
        return None
    first, second = np.flatnonzero(pairs() == ordered[repeats.argmax()])[:2].tolist()
    return first, second
