"""Panels for the answers that are tables: an allocation's prices, and a sparse matrix."""

from typing import Any

import numpy as np

from pierra._base.frames import Frame
from pierra._base.labels import label_text
from pierra._problem.problem import Problem
from pierra.models._allocation import by_item

# As many bars as stay legible in one panel, and about as many cells along a side as it has pixels.
MOST_BARS = 12
_MOST_CELLS = 200


def shortened(label: object) -> str:
    text = "".join(char if char.isprintable() else " " for char in label_text(label))
    return text if len(text) <= 24 else text[:23] + "\u2026"


def draw_prices(axes: Any, answer: Frame, problem: Problem | None) -> None:
    items, totals = by_item(answer, problem.model if problem else None)
    prices = totals["price"][:MOST_BARS]
    notes = [f"{price:.3g}" for price in prices]
    if "capacity" in totals:
        notes = [
            f"{note} ({used:.3g} of {capacity:.3g} used)"
            for note, used, capacity in zip(notes, totals["used"], totals["capacity"], strict=False)
        ]
    axes.bar_label(axes.barh(range(len(prices)), prices), notes, padding=3)
    axes.set_yticks(range(len(prices)), [shortened(items[k]) for k in range(len(prices))])
    axes.invert_yaxis()
    axes.set_xlim(0, (prices[0] or 1) * (2 if "capacity" in totals else 1.2))
    part = f": the highest {len(prices)} of {len(items):,}" if len(prices) < len(items) else ""
    axes.set(title=f"Prices{part}", xlabel="value for each unit of usage")


def coarse_cells(matrix: Any) -> np.ndarray:
    """A sparse matrix as a small dense one, each cell showing its entry of greatest magnitude."""
    shape = np.minimum(matrix.shape, _MOST_CELLS)
    entries = matrix.tocoo()
    rows, columns = (
        places.astype(np.int64) * cells // length
        for places, cells, length in zip(entries.coords, shape, matrix.shape, strict=True)
    )
    highest, lowest = np.zeros(shape), np.zeros(shape)
    np.maximum.at(highest, (rows, columns), entries.data)
    np.minimum.at(lowest, (rows, columns), entries.data)
    return np.where(highest >= -lowest, highest, lowest)
