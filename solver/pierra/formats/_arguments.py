"""Builds a set or a model whose arguments are, in part, files."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pierra._description import Described, build, parameters
from pierra.formats._arrays import read_array
from pierra.formats._source import Source
from pierra.formats._symmetric import read_companion, read_correlations, read_distances

_LABELLED_MATRICES = {"correlation": read_correlations, "metric": read_distances}


def build_from_files(cls: type[Described], arguments: Mapping[str, Any]) -> Any:
    """Construct `cls`, reading each argument that is a Source in the way that `cls` means it."""
    values = dict(arguments)
    first = next(iter(parameters(cls)), "")
    if cls.family == "model" and isinstance(source := values.get(first), Source):
        values = _model_data(cls.kind, first, source, values)
    return build(cls.family, cls.kind, {k: read_argument(k, v) for k, v in values.items()})


def read_argument(name: str, value: Any) -> Any:
    """Read a Source as an array. One row or column is a vector, unless a capital names a matrix."""
    if not isinstance(value, Source):
        return value
    array = read_array(value)
    if array.ndim == 2 and 1 in array.shape and not name.isupper() and value.suffix != ".npy":
        return (array if isinstance(array, np.ndarray) else array.toarray()).ravel()
    return array


def _model_data(kind: str, first: str, source: Source, values: dict[str, Any]) -> dict[str, Any]:
    if kind in _LABELLED_MATRICES:
        matrix = _LABELLED_MATRICES[kind](source)
        companions = {
            name: read_companion(values[name], matrix, mask=name == "fixed")
            for name in ("fixed", "weights")
            if isinstance(values.get(name), Source)
        }
        return {"labels": matrix.row_labels, **values, **companions, first: matrix.values}
    return values
