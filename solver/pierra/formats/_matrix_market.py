"""Matrix Market files. SciPy reads them, but cuts a number short at any letter it does not know."""

import io
import re
from typing import Any

from pierra.formats._source import Source, quoted

_BANNER = re.compile(r"\s*%%?MatrixMarket(.*)(?:\n[ \t]*(?:%.*)?(?=\n))*+\n.*", re.IGNORECASE)
_REAL = r"(?:-?(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?+|-?(?i:inf(?:inity)?|nan))"
# What each field's line ends in, and what to call it.
_VALUES = {"integer": (r"-?\d++(?:\.0*+)?", "a whole number"), "pattern": ("", "no value")}
_SPELLINGS = str.maketrans("Dd\u2212\u2013", "ee--", "+")


def read_matrix_market(source: Source) -> Any:
    from scipy.io import mminfo, mmread

    text = source.decoded(names=False) + "\n"
    if not (head := _BANNER.match(text)):
        raise source.error("expected the banner '%%MatrixMarket matrix ...' and the size", 1)
    header = f"%%MatrixMarket {head[1].lower()}\n{head[0].rpartition(chr(10))[2]}".encode()
    with source.parsed_as("a Matrix Market file"):
        rows, columns, entries, layout, field, symmetry = mminfo(io.BytesIO(header + b"\n"))
    source.require_room(max(rows, columns, entries), "the declared size")
    if field == "complex":
        raise source.error("it holds complex data, not real numbers")
    body = re.sub(r"%.*", "", text[head.end() :]).translate(_SPELLINGS)
    value, wanted = _VALUES.get(field, (_REAL, "a number"))
    indices = [r"\d++"] * 2 * (layout == "coordinate")
    entry = r"[ \t]++".join(filter(None, [*indices, value]))
    above = head[0].count("\n")
    if fault := re.search(rf"\n(?![ \t]*+(?:{entry}[ \t]*+)?$).*", body, re.MULTILINE):
        raise source.error(
            f"expected {'two indices and ' * bool(indices)}{wanted}, not {quoted(fault[0][1:])}",
            above + body.count("\n", 0, fault.end()) + 1,
        )
    # Pad with empty comments, so that SciPy's messages give the file's own line numbers.
    data = header.replace(b"\n", b"\n" + b"%\n" * (above - 1)) + body.encode()
    with source.parsed_as("a Matrix Market file"):
        matrix = mmread(io.BytesIO(data), spmatrix=False)
    if symmetry != "general" and indices and matrix.nnz > matrix.tocsr().nnz:
        raise source.error(f"a {symmetry} matrix lists one triangle, but an entry is given twice")
    return matrix
