"""Print the papers' figures beside ours: `python -m benchmarks.reproduce [PART ...]`."""

import importlib
import pkgutil
import sys
from pathlib import Path

PARTS = [
    module.name
    for module in pkgutil.iter_modules([str(Path(__file__).parent)])
    if not module.name.startswith("_")
]

if __name__ == "__main__":
    chosen = sys.argv[1:] or PARTS
    if unknown := set(chosen) - set(PARTS):
        sys.exit(f"no part named {', '.join(sorted(unknown))}; choose from {', '.join(PARTS)}")
    for part in chosen:
        importlib.import_module(f"benchmarks.reproduce.{part}").main()
