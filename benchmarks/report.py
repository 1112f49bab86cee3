"""What the benchmarks share: Markdown tables, and the place of the public test problems."""

import os
from pathlib import Path
from unittest import SkipTest


class MissingCollection(SkipTest):
    """A public problem collection is not at hand. In a test, pytest reports this as a skip."""


def collection(name):
    """The folder of a public problem collection, under the one that PIERRA_DATA names."""
    root = os.environ.get("PIERRA_DATA")
    if root and (folder := Path(root, name)).is_dir():
        return folder.resolve()
    cause = f"PIERRA_DATA has no folder {name}" if root else "PIERRA_DATA is not set"
    raise MissingCollection(f"{cause}; CONTRIBUTING.md says where to get the public problems")


def print_table(title, header, rows):
    """Print each row as soon as the iterable gives it."""
    print(f"\n### {title}\n")
    print("| " + " | ".join(header) + " |")
    print("|" + " --- |" * len(header), flush=True)
    for row in rows:
        cells = (f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)


def print_public_table(title, header, rows):
    """Print a table whose rows read public collections, or else why it is skipped."""
    try:
        print_table(title, header, list(rows))
    except MissingCollection as missing:
        print(f"\n{title}: skipped, since {missing}.")
