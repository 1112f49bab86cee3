"""Problems, options, results and checkpoints as a JSON tree beside a list of arrays.

Nothing is pickled: `restore` constructs only registered sets, methods, models and records.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from pierra._base.arrays import as_matrix
from pierra._base.description import Described, build, catalogue, require_portable
from pierra._base.errors import InputError
from pierra._base.frames import Frame
from pierra._base.record import RECORDS, Record
from pierra._base.tables import is_square_table, labelled
from pierra._problem.problem import Problem


def flatten(value: Any) -> tuple[Any, list[NDArray[Any]]]:
    """Split `value` into strict JSON and the arrays that the JSON refers to by position."""
    arrays: list[NDArray[Any]] = []

    def fields(items: dict[str, Any]) -> dict[str, Any]:
        return {name: walk(item) for name, item in items.items()}

    def walk(item: Any) -> Any:
        if isinstance(item, np.generic):
            item = item.item()
        if isinstance(item, float) and not math.isfinite(item):
            return {"float": repr(item)}
        if isinstance(item, str):
            return str(item)
        if isinstance(item, int | float | None):
            return item
        if isinstance(item, np.ndarray):
            arrays.append(item)
            return {"array": len(arrays) - 1}
        if sp.issparse(item):
            item = item.tocsr()
            parts = [item.data, item.indices, item.indptr]
            return {"csr": walk(parts), "shape": [int(length) for length in item.shape]}
        if isinstance(item, list):
            return [walk(element) for element in item]
        if isinstance(item, tuple):
            return {"tuple": [walk(element) for element in item]}
        if is_square_table(item):
            return {"table": walk(item.to_numpy()), "labels": walk(item.columns.tolist())}
        if (frame := Frame.of(item)) is not None:
            return {"frame": walk(frame.packed())}
        if isinstance(item, dict):
            return {"dict": [[walk(key), walk(element)] for key, element in item.items()]}
        if isinstance(item, Problem):
            require_portable(item)
            return {"problem": fields({"model": item.model} if item.model else item.arguments())}
        if isinstance(item, Described):
            if not item.kind:
                require_portable(item)
            return {"build": [item.family, item.kind], "with": fields(item.arguments())}
        if isinstance(item, Record) and dataclasses.is_dataclass(item):
            names = (field.name for field in dataclasses.fields(item))
            stored = {item._stored_as.get(name, name): getattr(item, name) for name in names}
            return {"record": item.kind, "with": fields(stored)}
        raise InputError(f"a {type(item).__name__} cannot be stored")

    return walk(value), arrays


def restore(tree: Any, arrays: Sequence[NDArray[Any]]) -> Any:
    """The value that `flatten` split."""

    def fields(items: dict[str, Any]) -> dict[str, Any]:
        return {name: walk(item) for name, item in items.items()}

    def walk(item: Any) -> Any:
        match item:
            case list():
                return [walk(element) for element in item]
            case {"float": text}:
                return float(text)
            case {"array": position}:
                return arrays[position]
            case {"csr": parts, "shape": shape}:
                matrix = sp.csr_array(tuple(walk(parts)), shape=tuple(shape))
                return as_matrix(matrix, "a stored matrix")
            case {"tuple": elements}:
                return tuple(walk(elements))
            case {"dict": pairs}:
                return {walk(key): walk(element) for key, element in pairs}
            case {"problem": {"model": model}}:
                return walk(model).problem()
            case {"problem": arguments}:
                return Problem(**fields(arguments))
            case {"build": [family, kind], "with": arguments}:
                return build(family, kind, fields(arguments))
            case {"record": kind, "with": values} if _is_record(kind):
                renamed = {old: new for new, old in RECORDS[kind]._stored_as.items()}
                return RECORDS[kind](**{renamed.get(n, n): v for n, v in fields(values).items()})
            case {"table": values, "labels": labels}:
                return labelled(walk(values), walk(labels))
            case {"frame": packed}:
                return Frame.unpacked(walk(packed)).shown()
            case dict():
                raise InputError(f"stored data holds an unknown entry: {str(item)[:80]}")
        return item

    return walk(tree)


def _is_record(kind: str) -> bool:
    if kind not in RECORDS:
        catalogue("method")  # A plug-in's records are registered when it is imported.
    return kind in RECORDS
