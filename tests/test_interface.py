"""What programs and stored files rely on. `interface_1.txt` may gain lines, and never lose one."""

import dataclasses
import enum
import functools
import importlib
import inspect
from pathlib import Path

import pierra
from pierra._base.description import catalogue
from pierra._base.record import RECORDS
from pierra_cli._main import _parser

PACKAGES = ["pierra", "pierra_client", "pierra_workers"]
PACKAGES += [f"pierra.{name}" for name in ("sets", "functions", "methods", "models", "formats")]
PACKAGES += ["pierra.cvxpy", "pierra.checks"]
WITH_PUBLIC_METHODS = (
    pierra.Problem,
    pierra.Result,
    pierra.sets.AbstractSet,
    pierra.functions.AbstractFunction,
)
# Of these only the class itself is public, and not what Pierra's own subclasses add.
FOR_PLUG_INS = (pierra.methods.AbstractMethod, pierra.methods.Context, pierra.methods.SetGroup)


def arguments(name, function):
    """Each by itself, so that adding one changes no line."""
    yield name
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name == "self":
            continue
        place = "keyword" if parameter.kind >= parameter.KEYWORD_ONLY else position
        need = "required" if parameter.default is parameter.empty else "optional"
        yield f"{name}({parameter.name}): {place}, {need}"


def members(name, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in cls)
    elif issubclass(cls, BaseException | Warning):
        yield f"{name} < {cls.__base__.__name__}"
    elif dataclasses.is_dataclass(cls) or issubclass(cls, tuple):
        yield from (f"{name}.{field}" for field in inspect.signature(cls).parameters)
    elif cls in FOR_PLUG_INS[1:]:
        yield name  # The loop makes these, so their constructors are private.
    else:
        yield from arguments(name, cls)
    if name.startswith("pierra_"):
        for attribute, value in vars(cls).items():
            if inspect.isfunction(value) and not attribute.startswith("_"):
                yield from arguments(f"{name}.{attribute}", value)
    elif issubclass(cls, WITH_PUBLIC_METHODS) or cls in FOR_PLUG_INS:
        yield from methods_and_properties(name, cls)


def methods_and_properties(name, cls):
    """What a class inherits from a public base is recorded once, with that base."""
    bases = [base for base in WITH_PUBLIC_METHODS if base is not cls and issubclass(cls, base)]
    for attribute in dir(cls):
        if attribute.startswith("_") or any(hasattr(base, attribute) for base in bases):
            continue
        value = getattr(cls, attribute)
        if inspect.isroutine(value) and not isinstance(value, functools.cached_property):
            yield from arguments(f"{name}.{attribute}", value)
        else:
            yield f"{name}.{attribute}"


def python_names():
    for package in map(importlib.import_module, PACKAGES):
        for short in package.__all__:
            name, value = f"{package.__name__}.{short}", getattr(package, short)
            if inspect.isclass(value):
                yield from members(name, value)
            elif callable(value):
                yield from arguments(name, value)


def stored_names():
    def is_ours(cls):
        return cls.__module__.startswith("pierra")

    for family in ("set", "method", "model"):
        for kind, cls in catalogue(family).items():
            if is_ours(cls) and not cls.__module__.startswith("pierra_"):
                yield from (f"{family} {kind}: {key}" for key in inspect.signature(cls).parameters)
                yield f"{family} {kind}"
    for kind, cls in RECORDS.items():
        if is_ours(cls):
            names = (field.name for field in dataclasses.fields(cls))
            yield from (f"record {kind}: {cls._stored_as.get(name, name)}" for name in names)


def flags():
    for command, parser in _parser()._subparsers._group_actions[0].choices.items():
        yield from (f"pierra {command} {flag}" for flag in parser._option_string_actions)


def interface():
    return {*python_names(), *stored_names(), *flags()}


def test_no_public_or_stored_name_has_changed_and_each_is_recorded():
    recorded = set(Path(__file__).with_name("interface_1.txt").read_text().splitlines())
    assert not recorded - interface(), "programs and stored files rely on these"
    assert not interface() - recorded, "add these to interface_1.txt"
