"""Everything that reaches the terminal passes through here, with no control code left in it."""

import math
import os
import sys
import time
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Self

from pierra import Progress

# Often enough to look live, and seldom enough not to slow the solve.
_REDRAW_SECONDS = 0.1
# Emoji and several scripts need these joiners; the other format characters can reorder a line.
_JOINERS = "\u200c\u200d"


def safe(text: object) -> str:
    """Spell out each character that a terminal would act on."""
    return "".join(
        ascii(char)[1:-1]
        if unicodedata.category(char) in ("Cc", "Cf", "Cs", "Zl", "Zp") and char not in _JOINERS
        else char
        for char in str(text)
    )


def say(*lines: object) -> None:
    for line in lines:
        print(safe(line))


def remark(line: object) -> None:
    """Print to standard error, which a program that reads the output does not see."""
    print(safe(line), file=sys.stderr, flush=True)


def table(rows: Iterable[Sequence[object]], align: str) -> list[str]:
    """Lay rows out in columns, each "<" or ">" as in `align`, whose last mark repeats."""
    cells = [[safe(cell) for cell in row] for row in rows]
    count = max(map(len, cells), default=0)
    widths = [max(_width(row[j]) for row in cells if j < len(row)) for j in range(count)]

    def padded(cell: str, column: int) -> str:
        spaces = " " * (widths[column] - _width(cell))
        return cell + spaces if align[min(column, len(align) - 1)] == "<" else spaces + cell

    return ["  ".join(padded(cell, j) for j, cell in enumerate(row)).rstrip() for row in cells]


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{seconds * 1000:.{0 if seconds >= 0.01 else 1}f} ms"
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
    )


class ProgressLine:
    """One line of standard error that is redrawn as rounds pass. It is silent in a pipe."""

    def __init__(self, *, quiet: bool = False, prefix: str = "") -> None:
        self.live = not quiet and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._prefix = prefix
        self._drawn_at = -math.inf
        self._drawn_width = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._drawn_width:
            # Two more columns hold the ^C that the terminal may have echoed.
            self._write("\r" + " " * (self._drawn_width + 2) + "\r")

    def __call__(self, progress: Progress) -> None:
        if self.live and (now := time.monotonic()) >= self._drawn_at + _REDRAW_SECONDS:
            self._drawn_at = now
            rate = progress.round / max(progress.seconds, 1e-9)
            self.show(
                f"round {progress.round:,}  violation {progress.violation:.1e}  "
                f"{rate:,.{0 if rate >= 10 else 2}f} rounds/s  {duration(progress.seconds)}"
            )

    def show(self, text: str) -> None:
        if self.live:
            # A line that wrapped could not be redrawn.
            room = (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 3
            line = safe(self._prefix + text).ljust(self._drawn_width)[:room]
            self._drawn_width = len(line)
            self._write("\r" + line)

    def _write(self, text: str) -> None:
        print(text, end="", file=sys.stderr, flush=True)
