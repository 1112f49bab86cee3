"""MPS and QPS files, fixed and free."""

from array import array
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pierra.formats._source import LineError, Readable, Source, opened, quoted

# Writers spell an absent bound as 1e20 or 1e30.
_INFINITY = 1e20
# Where the six fields of a line start and end in the fixed format.
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_BOUNDS_WITH_VALUE = {"LO", "UP", "FX", "LI", "UI"}
_BOUNDS_WITHOUT_VALUE = {"FR", "MI", "PL", "BV"}
_HEADINGS_WITH_TEXT = {"NAME", "OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION"}
_UNSUPPORTED_SECTIONS = {"QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS", "GENCONS", "PWLOBJ"}
# The indices of rows of type N, which are not constraints.
_OBJECTIVE, _FREE_ROW = -1, -2


@dataclass(frozen=True)
class LinearProgram:
    """Minimise `constant + c'x + x'Qx/2` over `row_lower <= Ax <= row_upper` and the bounds on x.

    `Q` is symmetric, or None for a linear objective. With `maximize`, the objective is maximised.
    """

    name: str
    A: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    c: np.ndarray
    constant: float
    Q: sparse.csr_array | None
    maximize: bool
    integer: np.ndarray
    row_names: list[str]
    column_names: list[str]


def read_mps(file: Readable) -> LinearProgram:
    """Read an MPS or QPS file, in free format or in fixed format with spaces in its names."""
    source = opened(file)
    try:
        return _Parser(source, str.split).parse()
    except LineError as as_free:
        try:
            return _Parser(source, _split_fixed).parse()
        except LineError as as_fixed:
            # The reading that got further is the one that the author meant.
            raise (as_fixed if as_fixed.line > as_free.line else as_free) from None


def _split_fixed(line: str) -> list[str]:
    fields = [field for start, end in _FIXED_FIELDS if (field := line[start:end].strip())]
    overflows = "".join("".join(fields).split()) != "".join(line[:72].split())
    return line.split() if overflows else fields


class _Entries:
    """The entries of a sparse matrix, gathered one at a time."""

    def __init__(self) -> None:
        self.rows, self.columns, self.values = array("i"), array("i"), array("d")

    def add(self, row: int, column: int, value: float) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)

    def matrix(self, shape: tuple[int, int]) -> sparse.csr_array:
        matrix = sparse.csr_array((self.values, (self.rows, self.columns)), shape=shape)
        matrix.eliminate_zeros()
        return matrix


class _Parser:
    def __init__(self, source: Source, split: Callable[[str], list[str]]) -> None:
        self.source, self.split = source, split
        self.line = 0
        self.name, self.objective_name, self.maximize = "", "", False
        self.rows: dict[str, int] = {}
        self.row_types: list[str] = []
        self.columns: dict[str, int] = {}
        self.column, self.rows_of_column = -1, set[str]()
        self.in_integer_block = False
        self.integer: set[int] = set()
        self.entries, self.quadratic = _Entries(), _Entries()
        self.quadratic_pairs: set[tuple[int, int]] = set()
        self.unmirrored: set[tuple[int, int]] = set()
        self.costs: dict[int, float] = {}
        self.sides: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.first_vector: dict[str, str] = {}
        self.notes: dict[str, None] = {}
        self.section = ""

    def parse(self) -> LinearProgram:
        readers = {
            "NAME": self.read_stray_line,
            "OBJSENSE": self.read_sense,
            "OBJNAME": self.read_objective_name,
            "ROWS": self.read_row,
            "LAZYCONS": self.read_row,
            "COLUMNS": self.read_column,
            "RHS": self.read_side,
            "RANGES": self.read_side,
            "BOUNDS": self.read_bound,
            "QUADOBJ": self.read_quadratic,
            "QSECTION": self.read_quadratic,
            "QMATRIX": self.read_quadratic,
        }
        headings = {*readers, *_UNSUPPORTED_SECTIONS, "ENDATA"}
        for line, text in self.source.lines(names=True):
            self.line = line
            words = text.split()
            if words[0][0] == "*" and (text[0] == "*" or words[0] == "*"):
                # PuLP states the sense only in a comment.
                self.maximize |= not self.section and text.upper().startswith("*SENSE:MAX")
                continue
            if self.section == "ENDATA":
                self.notes[f"what follows ENDATA, from line {line}, is ignored"] = None
                break
            heading = words[0].upper()
            takes_text = heading in _HEADINGS_WITH_TEXT and not (text[0].isspace() and self.rows)
            if heading not in headings or (len(words) > 1 and not takes_text):
                fields = words if self.split is str.split else self.split(text)
                if "$" in fields[2:]:
                    fields = fields[: fields.index("$", 2)]
                readers.get(self.section, self.read_stray_line)(fields)
            else:
                self.begin_section(heading, words[1:])
                if heading in ("OBJSENSE", "OBJNAME") and len(words) > 1:
                    readers[heading](words[1:])
        if self.section != "ENDATA":
            raise self.error("the file ends without ENDATA, so it may be cut short")
        return self.program()

    def error(self, cause: str) -> Exception:
        return self.source.error(cause, max(self.line, 1))

    def begin_section(self, heading: str, words: list[str]) -> None:
        if heading in _UNSUPPORTED_SECTIONS or (
            heading == "QSECTION" and words and self.row(" ".join(words)) != _OBJECTIVE
        ):
            raise self.error(f"the constraints of a {heading} section are not supported")
        if heading == "NAME":
            self.name = " ".join(words)
        self.section = heading

    def read_stray_line(self, fields: list[str]) -> None:
        raise self.error(f"expected a section such as NAME or ROWS, found {quoted(fields[0])}")

    def read_sense(self, fields: list[str]) -> None:
        sense = fields[0].upper()[:3]
        if sense not in ("MIN", "MAX"):
            raise self.error(f"OBJSENSE is MIN or MAX, not {quoted(fields[0])}")
        self.maximize = sense == "MAX"

    def read_objective_name(self, fields: list[str]) -> None:
        self.objective_name = " ".join(fields)

    def read_row(self, fields: list[str]) -> None:
        if len(fields) != 2 or fields[0].upper() not in ("N", "E", "L", "G"):
            raise self.error("expected a row's type (N, E, L or G) and its name")
        kind, name = fields[0].upper(), fields[1]
        if name in self.rows:
            raise self.error(f"row {quoted(name)} is declared twice")
        if kind == "N":
            self.objective_name = self.objective_name or name
            self.rows[name] = _OBJECTIVE if name == self.objective_name else _FREE_ROW
        else:
            self.rows[name] = len(self.row_types)
            self.row_types.append(kind)

    def read_column(self, fields: list[str]) -> None:
        if len(fields) == 3 and fields[1].strip("'\"").upper() == "MARKER":
            marker = fields[2].strip("'\"").upper()
            if marker in ("INTORG", "INTEND"):
                self.in_integer_block = marker == "INTORG"
                return
        if len(fields) not in (3, 5):
            raise self.error("expected a column's name and one or two pairs of row and value")
        column = self.columns.setdefault(fields[0], len(self.columns))
        if column != self.column:
            self.column, self.rows_of_column = column, set()
        if self.in_integer_block:
            self.integer.add(column)
        for at in range(1, len(fields), 2):
            row, value = self.row(fields[at]), self.source.number(fields[at + 1], self.line)
            if fields[at] in self.rows_of_column:
                raise self.error(f"column {quoted(fields[0])} has row {quoted(fields[at])} twice")
            self.rows_of_column.add(fields[at])
            if row >= 0:
                self.entries.add(row, column, value)
            elif row == _OBJECTIVE:
                self.costs[column] = value

    def read_side(self, fields: list[str]) -> None:
        """A line of the RHS or RANGES section."""
        if not 2 <= len(fields) <= 5:
            raise self.error("expected one or two pairs of row and value")
        named = len(fields) % 2
        values = {
            self.row(fields[at]): self.bound_value(fields[at + 1])
            for at in range(named, len(fields), 2)
        }
        if self.is_first_vector(fields[0] if named else ""):
            side = self.sides[self.section]
            if any(side.get(row, x) != x and row != _FREE_ROW for row, x in values.items()):
                raise self.error(f"a row was given another value above, under {self.section}")
            side.update(values)

    def read_bound(self, fields: list[str]) -> None:
        kind, rest = fields[0].upper(), fields[1:]
        if kind == "SC":
            raise self.error("semi-continuous variables (bound type SC) are not supported")
        if kind not in _BOUNDS_WITH_VALUE | _BOUNDS_WITHOUT_VALUE:
            raise self.error(f"{quoted(fields[0])} is not a bound type")
        # Some writers put a value even where the type needs none.
        has_value = len(rest) == 3 or (len(rest) == 2 and rest[1] not in self.columns)
        value = (
            self.bound_value(rest.pop())
            if rest and (has_value or kind in _BOUNDS_WITH_VALUE)
            else 0.0
        )
        if len(rest) not in (1, 2):
            raise self.error("expected a bound's type, its set's name, a column and a value")
        column = self.known_column(rest[-1])
        if not self.is_first_vector(rest[0] if len(rest) == 2 else ""):
            return
        if kind in ("LO", "LI", "FX", "FR", "MI", "BV"):
            self.lower[column] = {"FR": -np.inf, "MI": -np.inf, "BV": 0.0}.get(kind, value)
        if kind in ("UP", "UI", "FX", "FR", "PL", "BV"):
            self.upper[column] = {"FR": np.inf, "PL": np.inf, "BV": 1.0}.get(kind, value)
        if kind in ("LI", "UI", "BV"):
            self.integer.add(column)

    def read_quadratic(self, fields: list[str]) -> None:
        if len(fields) not in (3, 5):
            raise self.error("expected two columns and a value")
        first = self.known_column(fields[0])
        for at in range(1, len(fields), 2):
            second = self.known_column(fields[at])
            value = self.source.number(fields[at + 1], self.line)
            # QMATRIX lists both triangles; the other sections list one.
            share = 0.5 if first == second or self.section == "QMATRIX" else 1.0
            pair = (first, second) if share == 0.5 else (min(first, second), max(first, second))
            if pair in self.quadratic_pairs:
                raise self.error("this entry is given twice; only QMATRIX lists both triangles")
            self.quadratic_pairs.add(pair)
            if share == 0.5 and first != second and value:
                self.unmirrored ^= {(min(pair), max(pair))}
            self.quadratic.add(first, second, share * value)
            self.quadratic.add(second, first, share * value)

    def row(self, name: str) -> int:
        try:
            return self.rows[name]
        except KeyError:
            raise self.error(f"row {quoted(name)} is not declared under ROWS") from None

    def known_column(self, name: str) -> int:
        try:
            return self.columns[name]
        except KeyError:
            raise self.error(f"column {quoted(name)} does not appear under COLUMNS") from None

    def bound_value(self, word: str) -> float:
        value = self.source.number(word, self.line, finite=False)
        return value if abs(value) < _INFINITY else value * np.inf

    def is_first_vector(self, name: str) -> bool:
        """A section may hold alternative vectors, of which the first is the problem's."""
        first = self.first_vector.get(self.section) or name
        self.first_vector[self.section] = first
        if name in (first, ""):
            return True
        self.notes[f"{self.section} has several vectors; only {quoted(first)} is used"] = None
        return False

    def row_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        types = np.array(self.row_types, dtype="U1")
        side = _filled(len(types), 0.0, self.sides["RHS"])
        lower, upper = np.where(types == "L", -np.inf, side), np.where(types == "G", np.inf, side)
        for row, width in self.sides["RANGES"].items():
            if row < 0:
                continue
            if types[row] == "L" or (types[row] == "E" and width < 0):
                lower[row] = side[row] - abs(width)
            else:
                upper[row] = side[row] + abs(width)
        return lower, upper

    def program(self) -> LinearProgram:
        rows, columns = len(self.row_types), len(self.columns)
        if not columns:
            raise self.error("there are no columns")
        if self.unmirrored:
            names = " and ".join(quoted(list(self.columns)[j]) for j in min(self.unmirrored))
            raise self.error(f"QMATRIX lists both triangles, but gives {names} only once")
        negative = [j for j, value in self.upper.items() if value < 0 and j not in self.lower]
        if negative:
            self.lower.update(dict.fromkeys(negative, -np.inf))
            self.notes["a negative upper bound with no lower bound leaves it at -inf, not 0"] = None
        for note in self.notes:
            self.source.note(note)
        row_lower, row_upper = self.row_bounds()
        return LinearProgram(
            name=self.name,
            A=self.entries.matrix((rows, columns)),
            row_lower=row_lower,
            row_upper=row_upper,
            lower=_filled(columns, 0.0, self.lower),
            upper=_filled(columns, np.inf, self.upper),
            c=_filled(columns, 0.0, self.costs),
            constant=0.0 - self.sides["RHS"].get(_OBJECTIVE, 0.0),
            Q=self.quadratic.matrix((columns, columns)) if self.quadratic.values else None,
            maximize=self.maximize,
            integer=np.isin(np.arange(columns), list(self.integer)),
            row_names=[name for name, row in self.rows.items() if row >= 0],
            column_names=list(self.columns),
        )


def _filled(size: int, default: float, values: dict[int, float]) -> np.ndarray:
    vector = np.full(size, default)
    for index, value in values.items():
        if index >= 0:
            vector[index] = value
    return vector
