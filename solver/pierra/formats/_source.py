"""The one place where input is opened, decompressed, limited and decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import os
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

from pierra._errors import InputError

MAX_BYTES = 1 << 30

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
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
        encoding: str | None = None,
        max_bytes: int = MAX_BYTES,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"expected the path of a file, not {type(path).__name__}")
        self.path = Path(path)
        self.name = str(path)
        self.encoding = encoding
        self.max_bytes = max_bytes
        self.data = self._read()

    @property
    def suffix(self) -> str:
        """The lower-case extension, without that of a compressor."""
        name = Path(self.path.name.lower())
        return Path(name.stem).suffix if name.suffix in COMPRESSED_SUFFIXES else name.suffix

    @cached_property
    def text(self) -> str:
        """The decoded contents, with every line ending as a newline."""
        # Joined files carry byte-order marks in their middle; DOS ends a file with Ctrl-Z.
        text = self._decode().replace("\ufeff", "").rstrip("\x1a\0")
        if "\0" in text:
            raise self.error("this is binary data, not text")
        return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")

    def lines(self) -> Iterator[tuple[int, str]]:
        """Yield each line that is not blank, with its number and without trailing space."""
        text, start, number = self.text, 0, 0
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

    def note(self, text: str) -> None:
        warnings.warn(f"{self.name}: {text}", FileWarning, stacklevel=2)

    def _read(self) -> bytes:
        try:
            with open(self.path, "rb") as file:
                data = self._read_within_limit(file, "the file")
        except OSError as error:
            raise self.error(f"cannot read it: {error.strerror}") from None
        for magic, decompress in _DECOMPRESSORS.items():
            if data.startswith(magic):
                try:
                    with decompress(io.BytesIO(data)) as file:
                        return self._read_within_limit(file, "its decompressed contents")
                except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                    raise self.error(f"the compressed data is damaged: {error}") from None
        return data

    def _read_within_limit(self, file: io.BufferedIOBase, what: str) -> bytes:
        contents = io.BytesIO()
        while chunk := file.read(1 << 20):
            if contents.tell() + len(chunk) > self.max_bytes:
                raise self.too_large(what)
            contents.write(chunk)
        return contents.getvalue()

    def _decode(self) -> str:
        encoding = _marked_encoding(self.data) or self.encoding
        try:
            return self.data.decode(encoding or "utf-8")
        except LookupError:
            raise self.error(f"{quoted(str(encoding))} is not a known text encoding") from None
        except UnicodeDecodeError as error:
            line = self.data.count(b"\n", 0, error.start) + 1
            if encoding is not None:
                raise self.error(f"the text is not valid {encoding}", line) from None
        # Digits are the same in every code page, so a wrong guess can only garble a name.
        if b"\0" not in self.data:
            self.note(
                f"line {line} is not UTF-8, so the file was read as Windows-1252; "
                "if names look wrong, give its code page with encoding (--encoding)"
            )
        return self.data.decode("cp1252", errors="replace")


Readable: TypeAlias = str | os.PathLike[str] | Source


def opened(file: Readable) -> Source:
    return file if isinstance(file, Source) else Source(file)


def quoted(text: str) -> str:
    """Show a piece of a file in a message: short, and with control codes spelt out."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows in the zero half of every digit and separator.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
