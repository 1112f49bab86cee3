"""The cells of a workbook's sheets, as text."""

import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Any, TypeVar

from pierra.formats._source import Source
from pierra.formats._tables.numbers import reads_either_way
from pierra.formats._tables.splitting import Lines

T = TypeVar("T")

# A formula cell with no stored value. One of type "str" has a value: the empty text.
_UNCOMPUTED = re.compile(rb'<c (?![^<>]*t="str")[^<>]*><f[^<>]*>[^<>]*</f>(<v ?/>|<v></v>)?</c>')


def read_sheets(source: Source, read: Callable[[Lines], T]) -> dict[str, T]:
    """Apply `read` to the sheet that was asked for, or else to each visible one."""
    import openpyxl

    with source.archive() as archive, source.parsed_as("a workbook"):
        members = (x for x in archive.namelist() if x.startswith("xl/worksheets/"))
        if any(b"</f>" in xml and _UNCOMPUTED.search(xml) for xml in map(archive.read, members)):
            source.note(
                "some formulas have no stored value and count as empty cells; "
                "to compute them, open the file in a spreadsheet and save it"
            )
    with source.parsed_as("a workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=True)
        names = [sheet.title for sheet in book.worksheets]
        if source.sheet is not None:
            names = [source.choose_sheet(names, "sheet")]
        else:
            names = [name for name in names if book[name].sheet_state == "visible"]
        return {name: read(_sheet_cells(source, book[name])) for name in names}


def _sheet_cells(source: Source, sheet: Any) -> Iterator[tuple[int, list[str]]]:
    # Some writers declare a wrong extent, which would cut the table short.
    sheet.reset_dimensions()
    scanned = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        scanned += len(values) + 1
        source.require_room(scanned, "the sheet", line)
        yield line, [_as_text(value) for value in values]


def _as_text(value: object) -> str:
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    text = "" if value is None else unicodedata.normalize("NFC", str(value))
    # A stored 1.234 is a fraction. Written as 1.2340, it cannot be taken for thousands.
    return text + "0" if isinstance(value, float) and reads_either_way(text) else text
