"""Numbers as they are typed after a flag."""

import re
from argparse import ArgumentTypeError

_SIZE = re.compile(r"(\d+(?:\.\d+)?) *([kmgt])(?:i?b)?", re.IGNORECASE)


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f"expected a number, not {text!r}") from None


def count(text: str) -> int:
    """A whole number, which may be written as 1e6."""
    if text.isdecimal():
        return int(text)
    if not number(text).is_integer():
        raise ArgumentTypeError(f"expected a whole number, not {text!r}")
    return int(float(text))


def byte_count(text: str) -> int:
    """A size, which may end in K, M, G or T, as powers of 1024."""
    if size := _SIZE.fullmatch(text):
        return int(float(size[1]) * 1024 ** ("kmgt".index(size[2].lower()) + 1))
    return count(text)
