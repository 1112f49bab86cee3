"""Problem files: JSON and TOML to write by hand, and .npz archives for large saved problems."""

import difflib
import io
import json
import math
import os
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from pierra._base.description import Described, parameters, require_portable
from pierra._base.errors import InputError
from pierra._loading.arguments import build_from_files, read_argument
from pierra._loading.parameters import find_kind, require_known, text_parameters
from pierra._problem.problem import Problem
from pierra.formats._source import Source, format_suffix, quoted
from pierra.formats._write import ARRAY_SUFFIXES, write_bytes

VERSION = 1
# The member of an archive that holds the JSON, as an array of bytes.
DOCUMENT = "pierra_problem"
PROBLEM_KEYS = ("sets", "nearest_to", "start", "weights", "shape")
OTHER_KEYS = ("version", "description", "$schema")
INFINITIES = {
    sign + word: float(sign + "inf") for sign in ("", "+", "-") for word in ("inf", "Infinity")
}


def save(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Write a problem so that `load` gives it back to the last bit.

    Args:
        problem: Any problem that holds no Python code, such as a Custom set.
        path: A `.json` file, which people can read, or an `.npz` file, which is far smaller and
            faster for large arrays. A further `.gz`, `.bz2` or `.xz` compresses it.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"save takes a Problem, not a {type(problem).__name__}")
    if (suffix := format_suffix(path)) not in (".json", ".npz"):
        raise InputError(f"{path}: a problem is saved as .json or .npz")
    require_portable(problem)
    stored: dict[str, Any] = {}

    def store(array: np.ndarray) -> Any:
        stored[name := f"array_{len(stored)}"] = array
        return {"stored": name}

    contents = {"model": problem.model} if problem.model else problem.arguments()
    document = {"version": VERSION} | {
        key: _encoded(value, store if suffix == ".npz" else _inline)
        for key, value in contents.items()
        if value is not None
    }
    data = _laid_out(document).encode()
    if suffix == ".npz":
        stored[DOCUMENT] = np.frombuffer(data, np.uint8)
        np.savez(buffer := io.BytesIO(), **stored)
        data = buffer.getvalue()
    write_bytes(path, data)


def read_problem_file(source: Source, stored: Mapping[str, Any] | None = None) -> Problem:
    """Read JSON or TOML, or the archive whose members are `stored`."""
    is_toml = source.suffix == ".toml"
    text = stored[DOCUMENT].tobytes() if stored else source.text
    with source.parsed_as("TOML" if is_toml else "JSON"):
        try:
            document = (
                tomllib.loads(text)
                if is_toml
                else json.loads(text, object_pairs_hook=_without_repeated_keys)
            )
        except json.JSONDecodeError as error:
            raise source.error(_json_fault(error), error.lineno) from None
    try:
        return _Reader(source, stored or {}).problem(document)
    except InputError as error:
        raise source.error(str(error)) from None
    except RecursionError:
        raise source.error("its values are nested too deeply") from None


def _encoded(value: Any, encode_array: Callable[[np.ndarray], Any], is_text: bool = False) -> Any:
    if isinstance(value, Described):
        texts = text_parameters(type(value))
        return {"kind": value.kind} | {
            name: _encoded(item, encode_array, name in texts)
            for name, item in value.arguments().items()
            if not (item is None and name in ("name", "on"))
        }
    if isinstance(value, np.ndarray):
        return encode_array(value)
    if sparse.issparse(value):
        entries = value.tocoo()
        parts = {"rows": entries.row, "columns": entries.col, "values": entries.data}
        return {"shape": list(value.shape)} | {k: encode_array(v) for k, v in parts.items()}
    if isinstance(value, list | tuple):
        return [_encoded(item, encode_array, is_text) for item in value]
    if isinstance(value, dict):
        return {"pairs": _encoded(list(value.items()), encode_array, is_text)}
    if isinstance(value, str) and not is_text and (value in INFINITIES or _is_path(value)):
        return {"text": value}
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def _is_path(text: str) -> bool:
    return format_suffix(text) in ARRAY_SUFFIXES


def _inline(array: np.ndarray) -> Any:
    if array.size == 0 and array.ndim > 1:
        return {"shape": list(array.shape), "values": []}
    finite = array.dtype.kind != "f" or np.isfinite(array).all()
    return array.tolist() if finite else _encoded(array.tolist(), _inline)


def _laid_out(document: dict[str, Any]) -> str:
    """Give each key and each set a line of its own."""

    def dumped(key: str, value: Any) -> str:
        if key == "sets" and value:
            return "[\n" + ",\n".join(f"    {json.dumps(item)}" for item in value) + "\n  ]"
        return json.dumps(value)

    lines = (f'  "{key}": {dumped(key, value)}' for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _without_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {quoted(key)} is given twice")
        table[key] = value
    return table


def _json_fault(error: json.JSONDecodeError) -> str:
    rest = error.doc[error.pos :].lstrip(", \t\n")
    if rest.startswith(("//", "/*", "#")):
        return 'JSON has no comments; use the key "description", or write the file as TOML'
    if rest.startswith(("]", "}")):
        return "JSON allows no comma after the last item"
    if "\\escape" in error.msg:
        return "JSON needs each backslash doubled; a path may use / instead"
    return f"this is not valid JSON: {error.msg}, at column {error.colno}"


class _Reader:
    def __init__(self, source: Source, stored: Mapping[str, Any]) -> None:
        self.source, self.stored = source, stored

    def problem(self, document: Any) -> Problem:
        if not isinstance(document, dict):
            raise InputError('a problem is an object with "sets" or a "model"')
        if (version := document.get("version", VERSION)) != VERSION:
            raise InputError(f"this release of Pierra reads version {VERSION}, not {version!r}")
        require_known(document, (*PROBLEM_KEYS, "model", *OTHER_KEYS), "a problem")
        given = {key: document[key] for key in PROBLEM_KEYS if key in document}
        if "model" in document:
            if given:
                raise InputError(f"a model is the whole problem, so {min(given)!r} has no place")
            return self.described(document["model"], "model", "model").problem()
        if not isinstance(items := given.pop("sets", None), list):
            toml = "; in TOML each set starts with [[sets]]" * (self.source.suffix == ".toml")
            raise InputError(f'a problem needs a list of "sets", or a "model"{toml}')
        sets = [self.described(item, "set", f"sets[{i}]") for i, item in enumerate(items)]
        arguments = {key: read_argument(key, self.value(item)) for key, item in given.items()}
        return Problem(sets, **arguments)

    def described(self, item: Any, family: str, where: str) -> Any:
        if not isinstance(item, dict) or "kind" not in item:
            raise InputError(f'{where} must be an object with a "kind"')
        try:
            cls = find_kind(item["kind"], family)
            misplaced = item.keys() & set(PROBLEM_KEYS) - parameters(cls).keys()
            if misplaced and family == "set" and self.source.suffix == ".toml":
                raise InputError(f"{min(misplaced)!r} must stand above the first [[sets]]")
            texts = text_parameters(cls)
            arguments = {
                name: self.value(value, name in texts)
                for name, value in item.items()
                if name != "kind"
            }
            return build_from_files(cls, arguments)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None

    def value(self, item: Any, is_text: bool = False) -> Any:
        if isinstance(item, list):
            if set(map(type, item)) <= {int, float, bool}:
                return item
            return [read_argument("", self.value(element, is_text)) for element in item]
        if isinstance(item, str) and not is_text:
            if _is_path(item):
                spelt = "{file = %s}" if self.source.suffix == ".toml" else '{"file": %s}'
                raise InputError(f"to read a file, write {spelt % json.dumps(item)}")
            return INFINITIES.get(item, item)
        match item:
            case {"kind": kind}:
                return self.described(item, "set", f"the inner set {kind!r}")
            case {"file": str(name)}:
                options = {key: value for key, value in item.items() if key != "file"}
                require_known(options, ("sheet", "encoding", "decimal"), "a reference to a file")
                # A problem written on Windows may be solved anywhere.
                path = self.source.path.parent / Path(name.replace("\\", "/"))
                return self.source.beside(path, **options)
            case {"stored": str(name)} if name in self.stored:
                return self.stored[name]
            case {"shape": _}:
                return self.shaped(item)
            case {"pairs": list(pairs)}:
                with self.source.parsed_as("pairs of key and value"):
                    return {_hashable(key): value for key, value in self.value(pairs, is_text)}
            case {"text": str(text)}:
                return text
            case dict():
                # A small object with a key close to "file" or "kind" is taken for a misspelling.
                for key in item if len(item) < 4 and not is_text else ():
                    if difflib.get_close_matches(key.lower(), ("file", "kind"), cutoff=0.75):
                        require_known({key: None}, ("file", "kind"), "an object")
                return {key: self.value(value, is_text) for key, value in item.items()}
        return item

    def shaped(self, item: dict[str, Any]) -> Any:
        """An array with an explicit shape: dense, or sparse if it has rows and columns."""
        require_known(item, ("shape", "rows", "columns", "values"), "an array")
        parts = {key: read_argument(key, self.value(value)) for key, value in item.items()}
        try:
            shape, values = tuple(parts["shape"]), np.asarray(parts["values"], dtype=float)
            if "rows" not in parts and "columns" not in parts:
                return values.reshape(shape)
            self.source.require_room(max(shape), "a side of the matrix")
            indices = np.array([parts["rows"], parts["columns"]])
            if (indices % 1).any() or (np.abs(indices) >= max(shape)).any():
                raise ValueError("rows and columns must be whole numbers within it")
            index_type = sparse.get_index_dtype(maxval=max(shape))
            return sparse.csr_array((values, indices.astype(index_type)), shape=shape)
        except KeyError as key:
            raise InputError(f"an array with a shape also needs {key}") from None
        except (TypeError, ValueError) as error:
            raise InputError(f"an array does not fit its shape: {error}") from None


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key
