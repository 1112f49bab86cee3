"""The one place where input is opened, decompressed, limited and decoded."""

import bz2
import codecs
import copy
import gzip
import inspect
import io
import lzma
import math
import os
import re
import traceback
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import IO, Any, TypeAlias

from pierra._base.arrays import as_count
from pierra._base.errors import InputError

# The default limit keeps a small compressed file or a false header from exhausting memory.
MAX_BYTES = 1 << 30

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
# The mark of UTF-32-LE starts with that of UTF-16-LE, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Fortran's exponent letter, and the minus sign and dash that word processors put for "-".
_NUMBER_SPELLINGS = str.maketrans("Dd\u2212\u2013", "ee--")
_CODE_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
_UNDECODED_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)
}
# Western text has an accent here and there; other scripts have whole words of high bytes.
_OTHER_SCRIPT = re.compile("[\udc80-\udcff]{4}|(?:[\udc81-\udc90][@-~\udc80-\udcff]){2}")


class FileWarning(UserWarning):
    """Something in a file was ignored or had to be assumed."""


class LineError(InputError):
    """A fault at a known line of a file."""

    line = 0


class Source:
    """The contents of one input file, and the means to say what is wrong with them."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        sheet: str | int | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        max_bytes: int = MAX_BYTES,
        contents: bytes | None = None,
    ) -> None:
        sheet = str(sheet) if isinstance(sheet, int) else sheet
        for name, value in (("sheet", sheet), ("encoding", encoding)):
            if not isinstance(value, str | None):
                raise InputError(f"{name} must be text, not {value!r}")
        if "\0" in str(path):
            raise InputError(f"{str(path)!r} is not the path of a file")
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal is '.' or ',', not {decimal!r}")
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"expected the path of a file, not {type(path).__name__}")
        self.path = Path(path)
        self.name = str(path)
        self.sheet, self.encoding, self.decimal = sheet, encoding, decimal
        self.max_bytes = as_count(max_bytes, "max_bytes", least=1)
        self.suffix = format_suffix(path)
        # Shared by the files of one problem: for each set of labels, its first file and order.
        self.label_orders: dict[frozenset[str], tuple[str, list[str]]] = {}
        self.data = contents or self._read()
        if self.suffix == ".zip":
            self._unzip()

    def beside(self, path: str | os.PathLike[str], **options: Any) -> "Source":
        """Open another file of the same problem, by default with the same options but the sheet."""
        inherited: dict[str, Any] = {"encoding": self.encoding, "decimal": self.decimal}
        other = Source(path, max_bytes=self.max_bytes, **inherited | options)
        other.label_orders = self.label_orders
        return other

    def with_sheet(self, sheet: str) -> "Source":
        other = copy.copy(self)
        other.sheet = sheet
        return other

    @property
    def is_archive(self) -> bool:
        """Workbooks and .npz files are zip archives, whatever they are named."""
        return self.data.startswith(b"PK\x03\x04")

    @cached_property
    def text(self) -> str:
        return self.decoded(names=True)

    @property
    def verbatim(self) -> str:
        """The text with nothing tidied, for labels that must stay exactly as they are."""
        text = self._decode(names=True).removeprefix("\ufeff")
        if "\0" in text:
            raise self.error("this is binary data, not text")
        return text

    def decoded(self, *, names: bool) -> str:
        """The text, with every line ending as a newline. With `names`, check the code page."""
        text = self._decode(names)
        head = text[:4096].rstrip("\0")
        if self.is_archive or head.count("\0") > 1 + len(head) // 20:
            raise self.error("this is binary data, not text")
        # Joined files carry byte-order marks in their middle; exports pad text with NUL, and
        # DOS ends a file with Ctrl-Z.
        text = text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        if "```" in text:
            text = _CODE_FENCE.sub("", text)
        if not text or text.isspace():
            raise self.error("the file is empty")
        return unicodedata.normalize("NFC", text)

    def lines(self, *, names: bool = False) -> Iterator[tuple[int, str]]:
        """Yield each line that is not blank, with its number and without trailing spaces."""
        text, start, number = self.text if names else self.decoded(names=False), 0, 0
        while start < len(text):
            end = text.find("\n", start)
            end = len(text) if end < 0 else end
            number += 1
            if line := text[start:end].rstrip():
                yield number, line
            start = end + 1

    def number(self, word: str, line: int, *, finite: bool = True) -> float:
        try:
            value = float(word)
        except ValueError:
            try:
                value = float(word.translate(_NUMBER_SPELLINGS))
            except ValueError:
                value = math.nan
        if value != value or "_" in word or (finite and math.isinf(value)):
            raise self.error(f"{quoted(word)} is not a {'finite ' * finite}number", line)
        return value

    def integer(self, word: str, line: int) -> int:
        value = self.number(word, line)
        if not value.is_integer():
            raise self.error(f"{quoted(word)} is not a whole number", line)
        return int(value)

    def require_room(self, entries: int, what: str, line: int | None = None) -> None:
        """Refuse a declared size whose array of doubles would pass the limit."""
        if entries < 0:
            raise self.error(f"{what} cannot be negative", line)
        if 8 * entries > self.max_bytes:
            raise self.too_large(f"{what} ({entries:,} entries)", line)

    def too_large(self, what: str, line: int | None = None) -> InputError:
        return self.error(
            f"{what} would pass the limit of {self.max_bytes:,} bytes; "
            "raise it with max_bytes (--max-bytes)",
            line,
        )

    def error(self, cause: str, line: int | None = None) -> InputError:
        if line is None:
            return InputError(f"{self.name}: {cause}")
        error = LineError(f"{self.name}, line {line}: {cause}")
        error.line = line
        return error

    @contextmanager
    def parsed_as(self, what: str) -> Iterator[None]:
        """Turn whatever a library's parser raises into an InputError that names the file."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise self.error(f"cannot read it as {what}: {error}") from None

    def archive(self) -> zipfile.ZipFile:
        """Open the contents as a zip archive, whose members never outgrow their declared size."""
        with self.parsed_as("a zip archive"):
            archive = zipfile.ZipFile(io.BytesIO(self.data))
        if sum(member.file_size for member in archive.infolist()) > self.max_bytes:
            raise self.too_large("its decompressed contents")
        return archive

    def choose_sheet(self, names: list[str], what: str) -> str:
        """Pick the sheet or variable that was asked for, or the only one."""
        if self.sheet in names or (self.sheet is None and len(names) == 1):
            return self.sheet or names[0]
        listed = ", ".join(map(quoted, names[:20])) or "none"
        if self.sheet is None:
            raise self.error(f"choose one {what} with sheet (--sheet); there are: {listed}")
        raise self.error(f"there is no {what} {quoted(self.sheet)}; there are: {listed}")

    def note(self, text: str) -> None:
        # Point the warning at the first caller outside Pierra, however deep the reader is.
        stack = traceback.walk_stack(inspect.currentframe())
        modules = (frame.f_globals.get("__name__", "") for frame, _ in stack)
        inside = takewhile(lambda module: module.startswith("pierra."), modules)
        warnings.warn(f"{self.name}: {text}", FileWarning, stacklevel=len(list(inside)) + 1)

    def _read(self) -> bytes:
        try:
            with open(self.path, "rb") as file:
                data = self._read_within_limit(file, "the file")
        except OSError as error:
            raise self.error(f"cannot read it: {error.strerror}") from None
        if not data:
            raise self.error("the file is empty")
        for magic, decompress in _DECOMPRESSORS.items():
            if data.startswith(magic):
                try:
                    with decompress(io.BytesIO(data)) as file:
                        return self._read_within_limit(file, "its decompressed contents")
                except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                    raise self.error(f"the compressed data is damaged: {error}") from None
        return data

    def _unzip(self) -> None:
        with self.archive() as archive, self.parsed_as("a zip archive"):
            # Skip folders, and the hidden metadata file that macOS adds for each file.
            names = [x for x in archive.namelist() if not re.search(r"/$|(^|/)\.", x)]
            if len(names) != 1:
                raise self.error(f"it holds {len(names)} files; unpack it and name one of them")
            with archive.open(names[0]) as file:
                self.data = self._read_within_limit(file, "its decompressed contents")
        self.suffix = format_suffix(names[0])

    def _read_within_limit(self, file: IO[bytes], what: str) -> bytes:
        contents = io.BytesIO()
        while chunk := file.read(1 << 20):
            if contents.tell() + len(chunk) > self.max_bytes:
                raise self.too_large(what)
            contents.write(chunk)
        return contents.getvalue()

    def _decode(self, names: bool) -> str:
        encoding = _marked_encoding(self.data) or self.encoding
        try:
            return self.data.decode(encoding or "utf-8")
        except LookupError:
            raise self.error(f"{quoted(str(encoding))} is not a known text encoding") from None
        except UnicodeDecodeError as error:
            line = self.data.count(b"\n", 0, error.start) + 1
            if encoding is not None:
                raise self.error(f"the text is not valid {encoding}", line) from None
        text = self.data.decode("utf-8", errors="surrogateescape")
        if "\0" in text[:4096]:
            raise self.error("this is binary data, not text")
        if not names:
            return text.translate(_UNDECODED_BYTES)
        if _OTHER_SCRIPT.search(text):
            raise self.error(
                "the text is in a legacy code page; name it with encoding (--encoding), such as "
                "cp1251 (Cyrillic), gbk (Chinese), cp932 (Japanese) or cp949 (Korean)",
                line,
            )
        # Digits are the same in every code page, so a wrong guess can only garble a name.
        self.note(
            f"line {line} is not UTF-8 and was read as Windows-1252; "
            "if names look wrong, give the code page with encoding (--encoding)"
        )
        return text.translate(_UNDECODED_BYTES)


Readable: TypeAlias = str | os.PathLike[str] | Source


def opened(file: Readable) -> Source:
    return file if isinstance(file, Source) else Source(file)


def format_suffix(path: str | os.PathLike[str]) -> str:
    """Return the lower-case extension, without that of a compressor."""
    name = Path(Path(path).name.lower())
    return Path(name.stem).suffix if name.suffix in (".gz", ".bz2", ".xz") else name.suffix


def quoted(text: str) -> str:
    """Show an excerpt of a file in a message: short, and with control codes spelt out."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a byte-order mark, UTF-16 shows in the zero byte of each ASCII character.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
