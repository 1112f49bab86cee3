"""What a constructor's signature says about the values that a file may give it."""

import inspect
import re
import unicodedata
from collections.abc import Mapping

from pierra._base.description import Described, catalogue, hint, parameters
from pierra._base.errors import InputError

# Where a model's function in `pierra.models` has a longer name than its kind.
_SYNONYMS = {"nearest-correlation": "correlation", "nearest-metric": "metric"}


def find_kind(kind: object, *families: str) -> type[Described]:
    """Look a kind up, whatever its case and whether its words are joined by - or _."""
    classes = {name: cls for family in families[::-1] for name, cls in catalogue(family).items()}
    typed = unicodedata.normalize("NFKC", str(kind)).strip().lower().replace("_", "-")
    typed = _SYNONYMS.get(typed, typed)
    for name, cls in classes.items():
        if name.replace("_", "-") == typed:
            return cls
    advice = hint(str(kind), classes)
    if not advice.endswith("?"):
        advice = hint(str(kind), catalogue(families[0]))
    raise InputError(f"unknown {families[0]} {kind!r}; {advice}")


def annotation_of(parameter: inspect.Parameter) -> str:
    """The annotation as text, without the None of an optional argument."""
    text = inspect.formatannotation(parameter.annotation).strip("'").replace("typing.", "")
    return re.sub(r"^Optional\[(.*)\]$", r"\1", text).removesuffix(" | None")


def text_parameters(cls: type) -> set[str]:
    """The arguments in which a string is text, and never a number or the path of a file."""
    annotations = {name: annotation_of(value) for name, value in parameters(cls).items()}
    # NumPy's ArrayLike lists str and bytes among its alternatives.
    return {
        name
        for name, text in annotations.items()
        if re.search(r"\b(str|Literal)\b", text) and "bytes" not in text
    }


def require_known(keys: Mapping[str, object], known: tuple[str, ...], where: str) -> None:
    for key in keys:
        if key not in known:
            raise InputError(f"{where} has no key {key!r}; {hint(key, known)}")
