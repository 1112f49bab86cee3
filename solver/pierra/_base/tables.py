"""Square matrices with labels. pandas is optional: a frame is recognised without importing it."""

from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray, as_texts
from pierra._base.errors import InputError


def is_frame(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("index", "columns", "to_numpy"))


def split_labels(table: Any, labels: Any, what: str) -> tuple[Any, list[Any] | None]:
    """The values of a square table, and its labels: those given, or else a frame's own."""
    if is_frame(table):
        rows, columns = table.index.tolist(), table.columns.tolist()
        if len(columns) == len(rows) + 1 and rows == list(range(len(rows))):
            raise InputError(
                f"{what} has {len(rows)} rows and {len(columns)} columns; "
                "if the first holds labels, make it the index, as read_csv's index_col=0 does"
            )
        if rows != columns and rows != list(range(len(rows))):
            if sorted(map(str, rows)) != sorted(map(str, columns)) or len(set(rows)) != len(rows):
                raise InputError(f"{what} must have the same labels on its rows and its columns")
            position = {str(label): index for index, label in enumerate(rows)}
            table = table.iloc[[position[str(label)] for label in columns]]
        labels = columns if labels is None else labels
        values = table.to_numpy()
        # pandas' own missing value is no number, and would hide where the gap is.
        table = np.where(table.isna(), np.nan, values) if values.dtype == object else values
    if labels is None:
        return table, None
    texts = as_texts(labels, "labels", len(table))
    return table, [
        int(label) if isinstance(label, int | np.integer) else text
        for label, text in zip(labels, texts, strict=True)
    ]


def in_order_of(labels: list[Any] | None, table: Any, what: str) -> Any:
    """A frame's or series' values in the order of `labels`; anything else is left as it is."""
    if labels is None or not (hasattr(table, "index") and hasattr(table, "to_numpy")):
        return table
    values, own = split_labels(table, None, what) if is_frame(table) else (table, list(table.index))
    names, wanted = [str(label) for label in own or ()], [str(label) for label in labels]
    if names in (wanted, [str(index) for index in range(len(wanted))]):
        return np.asarray(values)
    if sorted(names) != sorted(wanted):
        raise InputError(f"{what} must have the same labels as the matrix")
    order = [names.index(label) for label in wanted]
    return np.asarray(values)[np.ix_(*[order] * np.ndim(values))]


def labelled(values: FloatArray, labels: list[Any] | None) -> Any:
    """A frame; without pandas, {"labels": ..., "values": ...}; without labels, the array."""
    if labels is None:
        return values
    try:
        import pandas
    except ImportError:
        return {"labels": list(labels), "values": values}
    return pandas.DataFrame(values, index=labels, columns=labels)


def is_square_table(value: Any) -> bool:
    """Whether it is a frame that `labelled` would make again from its values and labels."""
    if not is_frame(value) or value.shape[0] != value.shape[1]:
        return False
    labels, axes = value.columns.tolist(), (value.index, value.columns)
    return (
        value.index.tolist() == labels
        and all(type(label) in (int, str) for label in labels)
        and all(axis.name is None and axis.dtype != "category" for axis in axes)
        and all(dtype.kind in "biuf" for dtype in value.dtypes)
    )


def unlabelled(answer: Any) -> tuple[FloatArray, list[Any]] | None:
    """The values and labels of what `labelled` made from labels; None for anything else."""
    if is_square_table(answer):
        return answer.to_numpy(), answer.columns.tolist()
    if isinstance(answer, dict) and answer.keys() == {"labels", "values"}:
        return answer["values"], answer["labels"]
    return None
