"""The JSON Schema of a problem file, made from the signatures of the sets and models."""

import inspect
from typing import Any

from pierra._base.description import Described, catalogue, parameters
from pierra._loading.parameters import annotation_of
from pierra._loading.problem_file import INFINITIES, PROBLEM_KEYS, VERSION

_TEXT = {"type": "string"}
_ARRAY = {"$ref": "#/$defs/array"}
_TYPES: dict[str, dict[str, Any]] = {
    "float": {"$ref": "#/$defs/number"},
    "int": {"type": "integer"},
    "bool": {"type": "boolean"},
    "str": _TEXT,
    "list[str]": {"type": "array", "items": {"type": ["string", "integer"]}},
}


def problem_schema() -> dict[str, Any]:
    """Describe Pierra's own sets and models; those of plug-ins are not part of it."""
    properties = dict.fromkeys(PROBLEM_KEYS, _ARRAY) | {
        "sets": {"type": "array", "items": {"$ref": "#/$defs/set"}},
        "model": {"$ref": "#/$defs/model"},
        "version": {"const": VERSION},
        "description": _TEXT,
        "$schema": _TEXT,
    }
    reference = {"file": _TEXT, "sheet": _TEXT, "encoding": _TEXT, "decimal": {"enum": [".", ","]}}
    shaped = dict.fromkeys(("shape", "rows", "columns", "values"), _ARRAY)
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "A Pierra problem",
        **_object(properties, []),
        "oneOf": [{"required": ["sets"]}, {"required": ["model"]}],
        "$defs": {
            "number": {"anyOf": [{"type": "number"}, {"enum": list(INFINITIES)}]},
            "array": {
                "anyOf": [
                    _TYPES["float"],
                    _TYPES["bool"],
                    {"type": "array", "items": _ARRAY},
                    _object(reference, ["file"]),
                    _object(shaped, ["shape", "values"]),
                ]
            },
            "set": _family("set"),
            "model": _family("model"),
        },
    }


def _object(properties: dict[str, Any], required: list[str]) -> dict[str, Any]:
    return {
        "type": "object",
        "properties": properties,
        "required": required,
        "additionalProperties": False,
    }


def _family(family: str) -> dict[str, Any]:
    own = {k: cls for k, cls in catalogue(family).items() if cls.__module__.startswith("pierra.")}
    return {
        "type": "object",
        "required": ["kind"],
        "properties": {"kind": {"enum": list(own)}},
        "allOf": [
            {"if": {"properties": {"kind": {"const": kind}}}, "then": _described(cls)}
            for kind, cls in own.items()
        ],
    }


def _described(cls: type[Described]) -> dict[str, Any]:
    arguments = parameters(cls)
    required = [name for name, value in arguments.items() if value.default is value.empty]
    properties = {"kind": _TEXT} | {name: _argument(value) for name, value in arguments.items()}
    return _object(properties, required)


def _argument(parameter: inspect.Parameter) -> dict[str, Any]:
    annotation = annotation_of(parameter)
    if "bytes" in annotation or "ArrayLike" in annotation or parameter.name in ("A", "on"):
        schema = _ARRAY
    elif annotation.endswith("AbstractSet"):
        schema = {"$ref": "#/$defs/set"}
    else:
        schema = _TYPES.get(annotation, {})
    return {"anyOf": [schema, {"type": "null"}]} if schema and parameter.default is None else schema
