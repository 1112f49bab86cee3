"""One description of each set, method and model: its kind and its constructor's signature.

Validation, problem files, the wire and the schema all go through `arguments` and `build`.
"""

import difflib
import functools
import importlib
import inspect
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from pierra._base.errors import InputError

# The entry point groups in which an installed package names its own classes.
_PLUGIN_GROUPS = {"set": "pierra.sets", "method": "pierra.methods"}
_HOMES = {
    "set": ("pierra.sets", "pierra.functions"),
    "method": ("pierra.methods",),
    "model": ("pierra.models",),
}
_REGISTRY: dict[str, dict[str, type["Described"]]] = {family: {} for family in _HOMES}


class Described:
    """An object that its kind and arguments rebuild.

    Declare `class Box(AbstractSet, kind="box")` and keep each argument of `__init__`, once
    checked, in the attribute of the same name. A class with no kind stays in its own process.
    """

    family: ClassVar[str]
    kind: ClassVar[str] = ""

    def __init_subclass__(cls, kind: str = "", **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.kind = kind
        if kind:
            register(_REGISTRY[cls.family], cls.family, kind, cls)

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, as checked."""
        return {name: getattr(self, name) for name in parameters(type(self))}

    def __repr__(self) -> str:
        defaults = parameters(type(self))
        shown = (
            f"{name}={summary(value)}"
            for name in defaults
            if not _is_default(value := getattr(self, name, None), defaults[name].default)
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def register(registry: dict[str, Any], family: str, kind: str, cls: type) -> None:
    """Claim a kind, which is all that stored data says of a class, so two may not share one.

    The same class may be defined again, as when a notebook's cell is rerun. The latest counts.
    """
    known = registry.get(kind, cls)
    if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
        raise TypeError(
            f"the {family} kind {kind!r} is taken by {known.__module__}.{known.__qualname__}; "
            f"give {cls.__qualname__} another"
        )
    registry[kind] = cls


def parameters(cls: type) -> Mapping[str, inspect.Parameter]:
    """The constructor's parameters, in order."""
    return _signature(cls).parameters


def catalogue(family: str) -> dict[str, type[Described]]:
    """Every class of a family by kind, installed plug-ins included."""
    _load_family(family)
    if family in _PLUGIN_GROUPS:
        _load_plugins(family)
    return dict(sorted(_REGISTRY[family].items()))


def build(family: str, kind: str, arguments: Mapping[str, Any]) -> Any:
    """Construct a set, method or model from untrusted plain values."""
    _load_family(family)
    if not isinstance(kind, str):
        raise InputError(f"the kind of a {family} must be text, not {summary(kind)}")
    cls = _REGISTRY[family].get(kind) or catalogue(family).get(kind)
    if cls is None:
        raise InputError(f"unknown {family} {kind!r}; {hint(kind, catalogue(family))}")
    expected = parameters(cls)
    for name in arguments:
        if name not in expected:
            raise InputError(f"{family} {kind!r} has no argument {name!r}; {hint(name, expected)}")
    for name, parameter in expected.items():
        if name not in arguments and parameter.default is parameter.empty:
            raise InputError(f"{family} {kind!r} needs the argument {name!r}")
    return cls(**arguments)


def hint(wrong: str, choices: Iterable[str]) -> str:
    """Advice for a misspelt name: the nearest right one, or else all of them."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(wrong).lower(), by_lower_case, n=1)
    if nearest:
        return f"did you mean {by_lower_case[nearest[0]]!r}?"
    return f"choose from {', '.join(by_lower_case.values())}" if by_lower_case else "there are none"


def require_portable(value: Any, owner: str = "the problem") -> None:
    """Refuse what cannot go into a file or over the wire, since it would need a pickle."""
    if isinstance(value, Described):
        name = getattr(value, "name", None)
        owner = type(value).__name__ + (f" {name!r}" if name else "")
        if not value.kind:
            group = _PLUGIN_GROUPS.get(value.family, _PLUGIN_GROUPS["set"])
            raise InputError(
                f"{owner} holds Python code, so it cannot be saved or sent to a service; solve it "
                f"in process or on RayWorkers, or install it as a plug-in ({group})"
            )
        value = value.arguments()
    elif hasattr(value, "nearest_to"):
        value = value.model or value.sets
        return require_portable(value, owner)
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            require_portable(item, owner)
    elif not (isinstance(value, int | float | str | np.ndarray | None) or sp.issparse(value)):
        raise InputError(
            f"{owner} holds a {type(value).__name__}, which cannot be saved or sent to a service; "
            "give a dense or sparse array, or solve it in process"
        )
    return None


def summary(value: Any) -> str:
    """A short form of an argument: small arrays in full, large ones by shape."""
    if sp.issparse(value):
        return f"<sparse {value.shape[0]}x{value.shape[1]}, {value.nnz} nonzeros>"
    if isinstance(value, np.ndarray):
        if value.size > 6:
            return f"<array {'x'.join(map(str, value.shape))}>"
        return np.array2string(
            value, separator=", ", formatter={"float_kind": "{:g}".format}
        ).replace("\n", "")
    if isinstance(value, list | tuple | dict) and len(value) > 4:
        return f"<{len(value)} items>"
    return f"{value:g}" if isinstance(value, float) else repr(value)


def _is_default(value: Any, default: Any) -> bool:
    if isinstance(value, np.ndarray):
        return isinstance(default, int | float) and bool((value == default).all())
    return value is default or (isinstance(value, int | float | str) and value == default)


@functools.cache
def _signature(cls: type) -> inspect.Signature:
    return inspect.signature(cls)


@functools.cache
def _load_family(family: str) -> None:
    for module in _HOMES[family]:
        importlib.import_module(module)


@functools.cache
def _load_plugins(family: str) -> None:
    """Import the installed packages that add sets, or methods. Importing registers them."""
    import logging
    from importlib.metadata import entry_points

    for entry in entry_points(group=_PLUGIN_GROUPS[family]):
        try:
            entry.load()
        except Exception:
            # One broken plug-in must not take the others with it.
            logging.getLogger("pierra").exception("the plug-in %r failed to load", entry.name)
