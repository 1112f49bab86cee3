"""Tables with a row for each record, whose columns are asked for by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray, all_finite, frozen
from pierra._base.description import hint
from pierra._base.errors import InputError
from pierra._base.frames import column_numbers, own_labels
from pierra._base.labels import Labels
from pierra._base.tables import is_frame

# The column in which a frame's index is stored.
INDEX = "__index__"


class LongTable:
    """Columns by name. The readers of files extend it, to name the file and the line of a fault.

    Attributes:
        index: The labels of the rows, if they have any.
    """

    def __init__(self, columns: Mapping[Any, Any], index: Labels | None = None) -> None:
        self._columns, self.index = columns, index
        self.names = list(columns)

    @staticmethod
    def of(table: Any) -> "LongTable":
        """From a frame of pandas, a table of pyarrow, or a mapping of columns."""
        if isinstance(table, LongTable):
            return table
        if is_frame(table):
            if table.columns.has_duplicates:
                twice = table.columns[table.columns.duplicated()][0]
                raise InputError(f"the table has two columns named {twice!r}")
            levels = {
                name: table.index.get_level_values(name)
                for name in table.index.names
                if name is not None
            }
            return LongTable(levels | dict(table.items()), own_labels(table.index))
        if hasattr(table, "column_names"):
            return LongTable(dict(zip(table.column_names, table.columns, strict=True)))
        if isinstance(table, Mapping):
            index = Labels.of(table[INDEX], "the index") if INDEX in table else None
            return LongTable({name: table[name] for name in table if name != INDEX}, index)
        raise InputError(
            f"the table must be a data frame or a mapping of columns, not a {type(table).__name__}"
        )

    def find(self, name: Any) -> Any:
        """The column of this name, or the only one that differs in case; None if there is none."""
        if name in self.names:
            return name
        alike = [own for own in self.names if str(own).casefold() == str(name).casefold()]
        return alike[0] if len(alike) == 1 else None

    def require(self, name: Any, argument: str) -> Any:
        if (found := self.find(name)) is None:
            advice = hint(name, map(str, self.names[:50]))
            raise self.error(f"there is no column {name!r} for the argument {argument}; {advice}")
        return found

    def column(self, name: Any) -> Any:
        column = self._columns[name]
        return from_arrow(column) if hasattr(column, "combine_chunks") else column

    def labels(self, name: Any) -> Labels:
        """A column with a label in every row."""
        labels = Labels.of(self.column(name), f"column {name!r}")
        if labels.codes.min(initial=0) < 0:
            raise self.error(f"{name} is missing", int(labels.codes.argmin()))
        return labels

    def numbers(self, name: Any) -> FloatArray:
        """A column as floats, with NaN for what is missing."""
        numbers, wrong = column_numbers(self.column(name), f"column {name!r}")
        if wrong is not None:
            cell = Labels.of(self.column(name), name)[wrong]
            raise self.error(f"{name} must be a number, not {cell!r}", wrong)
        return frozen(numbers)

    def finite_numbers(self, name: Any, keys: Mapping[Any, Labels]) -> FloatArray:
        """A column with a finite number in every row. A fault names the row's `keys`."""
        numbers = self.numbers(name)
        self.require_alike({name: numbers, **keys})
        if not all_finite(numbers):
            row = int(np.isfinite(numbers).argmin())
            fault = "missing or NaN" if np.isnan(numbers[row]) else numbers[row]
            raise self.error(f"{name} is {fault} for {described(keys, row)}", row)
        return numbers

    def require_alike(self, columns: Mapping[Any, Any]) -> None:
        lengths = {name: len(column) for name, column in columns.items()}
        lengths |= {} if self.index is None else {"the index": len(self.index)}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
            raise self.error(f"the columns must be equally long, but {listed} rows")

    def place(self, row: int) -> str:
        return f"row {row if self.index is None else self.index.take([row]).tolist()[0]!r}"

    def error(self, cause: str, row: int | None = None) -> InputError:
        return InputError(f"{self._title}{'' if row is None else ', ' + self.place(row)}: {cause}")

    @property
    def _title(self) -> str:
        return "the table"


def described(keys: Mapping[Any, Labels], row: int) -> str:
    return " and ".join(f"{name} {labels[row]!r}" for name, labels in keys.items())


def from_arrow(column: Any) -> Any:
    """A chunked array of pyarrow as floats, as whole numbers or as `Labels`."""
    import pyarrow as pa

    kind = column.type
    if pa.types.is_floating(kind) or (pa.types.is_integer(kind) and not column.null_count):
        return column.to_numpy()
    dtype = ""
    if pa.types.is_dictionary(kind):
        dtype = "ordered" if kind.ordered else "category"
    try:
        coded = (column if dtype else column.dictionary_encode()).combine_chunks()
    except pa.ArrowException:
        raise InputError(f"a column of type {kind} holds neither labels nor numbers") from None
    has_zone = getattr(coded.type.value_type, "tz", None)
    distinct = coded.dictionary.to_pylist() if has_zone else coded.dictionary.to_numpy(False)
    codes = coded.indices.cast(pa.int32()).fill_null(-1).to_numpy()
    return Labels(np.asarray(distinct), codes, None, dtype)
