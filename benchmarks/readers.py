"""How the time to read a table grows with its width: `python -m benchmarks.readers`."""

import tempfile
import time
import timeit
from pathlib import Path

from benchmarks.report import print_table
from pierra.formats import read_array

NARROW, WIDE = 2_000, 32_000


def seconds_a_column(folder, columns):
    """The header keeps the file from NumPy's fast path, so that Pierra's own reader is timed."""
    path = Path(folder, f"{columns}.csv")
    path.write_text(",".join(f"c{j}" for j in range(columns)) + "\n" + "1," * columns)
    times = timeit.repeat(lambda: read_array(path), timer=time.process_time, number=1, repeat=3)
    return min(times) / columns


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        ratio = seconds_a_column(folder, WIDE) / seconds_a_column(folder, NARROW)
    work = f"Time a column at {WIDE:,} columns, against {NARROW:,}"
    target = f"under 4; linear growth gives 1, quadratic {WIDE // NARROW}"
    print_table("Reading a table", ["Work", "Ratio", "Target"], [(work, f"{ratio:.2g}", target)])
