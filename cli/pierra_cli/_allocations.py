"""An allocation's answer, summed up by item."""

import numpy as np

from pierra import Result
from pierra._base.frames import Frame
from pierra._base.labels import label_text
from pierra._loading.programs import Loaded
from pierra.models._allocation import Allocation, by_item
from pierra_cli._terminal import table

# With the figures above them, both tables fit one screen.
_MOST_ROWS = 12


def total_value(result: Result, loaded: Loaded | None) -> float | None:
    """None for a job that is fetched without its problem, whose answer holds no values."""
    model = loaded.problem.model if loaded else None
    if not isinstance(model, Allocation) or result.answer is None:
        return None
    return float(model.values @ np.asarray(result.answer["share"]))


def allocation_lines(result: Result, loaded: Loaded | None, with_shares: bool) -> list[str]:
    answer = Frame.of(result.answer)
    assert answer is not None
    assert answer.names is not None
    names, shares = list(map(str, answer.names.tolist())), np.asarray(answer.columns[2])
    items, totals = by_item(answer, loaded.problem.model if loaded else None)
    rows = [
        [
            label_text(items[k]),
            *(_rounded(column[k], result.tol, name) for name, column in totals.items()),
        ]
        for k in range(min(len(items), _MOST_ROWS))
    ]
    lines = table([[names[1], *totals], *rows], "<>")
    if len(items) > _MOST_ROWS:
        priced = np.count_nonzero(totals["price"])
        lines.append(f"... the dearest of {len(items):,}, of which {priced:,} have a price.")
    if not with_shares:
        return lines
    given = np.flatnonzero(shares > result.tol)
    keys = answer.take(given[:_MOST_ROWS]).lists()[:2]
    rows = [
        [label_text(user), label_text(item), _rounded(share, result.tol)]
        for user, item, share in zip(*keys, shares[given[:_MOST_ROWS]], strict=True)
    ]
    lines += ["", *table([names[:3], *rows], "<<>")]
    if given.size > _MOST_ROWS:
        lines.append(
            f"... the first of {given.size:,} shares above 0; --output FILE writes them all."
        )
    return lines


def _rounded(number: float, tol: float, name: str = "share") -> str:
    """The tolerance bounds the error of shares. Other numbers have units, so they keep 6 digits."""
    if name.startswith("share"):
        number = round(float(number), max(0, int(-np.log10(tol))))
    return f"{number + 0:.6g}"
