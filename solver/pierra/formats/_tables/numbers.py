"""Numbers as people and spreadsheets write them in the cells of a table."""

import math
import re
import unicodedata
from collections.abc import Iterable

# Spreadsheets export truth values in their own language.
_TRUTHS = dict.fromkeys(("true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), 1.0)
_TRUTHS |= dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), 0.0)
# Marks of significance, and the wrappers that make a spreadsheet keep a number as text.
_DECORATION = re.compile(r"""^'|^="|"$| ?\(\*+\)$|[*\u2020\u2021]+$""")
_CURRENCY = re.compile(r"^([-+(]?)[$\u20ac\u00a3\u00a5] ?| ?[$\u20ac\u00a3\u00a5]$")
# Normalising would turn these into digits of the number itself.
_SUPER_OR_SUBSCRIPT = re.compile("[\u00b2\u00b3\u00b9\u2070-\u2089]")
_MISSING = {"", "-", "--", "\u2014", ".", "?", "na", "n/a", "n.a.", "nan", "null", "none"}
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u221e": "inf"})
_BODY = re.compile(r"([+-]?) ?([\d.,' ]*\d[.,]?)(?:[ed]([+-]?\d{1,4}))? ?(%?)")
_GROUPED = {
    mark: re.compile(rf"[1-9]\d{{0,2}}(?:[{others}]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, others in ((".", ",' "), (",", ".' "))
}
# Either a fraction or a whole number with its thousands set off, such as 1,234 or 1.234.
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def is_missing(cell: str) -> bool:
    """Say whether a cell stands for no value, spreadsheet errors such as #N/A included."""
    return _plain(cell) in _MISSING or bool(re.fullmatch(r"#[A-Z/0]{3,}[!?]?", cell))


def cell_number(cell: str, decimal: str = ".") -> float:
    """Read a cell, or return NaN. `decimal` matters only for an ambiguous cell such as 1,234."""
    if _SUPER_OR_SUBSCRIPT.search(cell):
        return math.nan
    text = _undecorated(cell)
    if text in _TRUTHS or text.lstrip("+-") in ("inf", "infinity"):
        return _TRUTHS.get(text, -math.inf if text[0] == "-" else math.inf)
    if text[:1] == "(" and text[-1] == ")":
        text = "-" + text[1:-1]
    elif text[-1:] == "-":
        text = "-" + text[:-1]
    if not (match := _BODY.fullmatch(text)):
        return math.nan
    sign, digits, exponent, percent = match.groups()
    for mark in (decimal, "," if decimal == "." else "."):
        spelt = re.sub(f"[^\\d{mark}]", "", digits) if _GROUPED[mark].fullmatch(digits) else digits
        if spelt.replace(mark, "", 1).isdecimal():
            # Moving the exponent makes 12.3% the very same double as 0.123.
            power = int(exponent or 0) - 2 * len(percent)
            return float(f"{sign}{spelt.replace(mark, '.')}e{power}")
    return math.nan


def reads_either_way(cell: str) -> bool:
    return bool(_AMBIGUOUS.fullmatch(_undecorated(cell).strip("+-()% ")))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Collect the decimal marks that some cell uses beyond doubt."""
    marks: set[str] = set()
    for cell in cells:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if cell.count(mark) != 1 or mark in marks or reads_either_way(cell):
            continue
        if not math.isnan(cell_number(cell)):
            marks.add(mark)
    return marks


def _undecorated(cell: str) -> str:
    text = _plain(cell)
    if text[-1:].isdigit() and (text[0].isdigit() or text[:2] == "-0"):
        return text
    text = _CURRENCY.sub(r"\1", _DECORATION.sub("", text))
    # Turkish puts the percent sign first.
    return text.replace("%", "", 1) + "%" if text.startswith(("%", "-%")) else text


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).translate(_SIGNS).strip().lower()
