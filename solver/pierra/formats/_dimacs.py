"""Graphs (.col) and formulas (.cnf) in the DIMACS formats."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pierra.formats._source import Readable, Source, opened, quoted


@dataclass(frozen=True)
class Graph:
    """`edges` has one row (u, v) with u < v for each distinct edge; vertices count from 0."""

    vertices: int
    edges: np.ndarray


@dataclass(frozen=True)
class Formula:
    """A clause is a list of literals: k for variable k, counted from 1, and -k for its negation."""

    variables: int
    clauses: list[list[int]]


def read_graph(file: Readable) -> Graph:
    """Read a `.col` file. An edge listed twice counts once, and self-loops are left out."""
    source = opened(file)
    lines = _content(source)
    vertices, declared = _header(source, lines, ("edge", "edges", "col"), "p edge VERTICES EDGES")
    ends = array("q")
    weighted = False
    for line, words in lines:
        if words[0].lower() not in ("e", "n") or len(words) not in (3, 4):
            raise source.error(f"expected 'e U V', found {quoted(' '.join(words))}", line)
        weighted |= words[0].lower() == "n" or len(words) == 4
        if words[0].lower() == "e":
            for word in words[1:3]:
                vertex = source.integer(word, line)
                if not 1 <= vertex <= vertices:
                    raise source.error(f"vertex {vertex} is not between 1 and {vertices}", line)
                ends.append(vertex - 1)
    listed = np.sort(np.array(ends, dtype=np.int64).reshape(-1, 2), axis=1)
    loops = listed[:, 0] == listed[:, 1]
    edges = np.unique(listed[~loops], axis=0)
    # Published headers count the lines, the edges, or each edge in both directions.
    if declared not in (len(listed), len(edges), 2 * len(edges)):
        miscount = f"the header declares {declared} edges, but {len(listed)} are listed"
        if len(listed) < declared:
            raise source.error(f"{miscount}, so the file may be cut short")
        source.note(miscount)
    if loops.any():
        source.note(f"{loops.sum()} edge(s) from a vertex to itself are ignored")
    if weighted:
        source.note("the weights are ignored")
    return Graph(vertices, edges)


def read_cnf(file: Readable) -> Formula:
    """Read a `.cnf` file. A clause ends with 0 and may span lines; `%` ends the formula."""
    source = opened(file)
    lines = _content(source)
    variables, declared = _header(source, lines, ("cnf",), "p cnf VARIABLES CLAUSES")
    clauses: list[list[int]] = []
    clause: list[int] = []
    for line, words in lines:
        if words[0] == "%":
            break
        for word in words:
            literal = source.integer(word, line)
            if abs(literal) > variables:
                raise source.error(f"literal {literal} is beyond the {variables} variables", line)
            if literal:
                clause.append(literal)
            elif clause or len(clauses) < declared:
                clauses.append(clause)
                clause = []
    if clause:
        clauses.append(clause)
    if len(clauses) != declared:
        raise source.error(f"the header declares {declared} clauses, but there are {len(clauses)}")
    return Formula(variables, clauses)


def _content(source: Source) -> Iterator[tuple[int, list[str]]]:
    for line, text in source.lines():
        words = text.split()
        if words[0][0] not in "cC#":
            yield line, words


def _header(
    source: Source, lines: Iterator[tuple[int, list[str]]], kinds: tuple[str, ...], form: str
) -> tuple[int, int]:
    line, words = next(lines, (1, []))
    if len(words) != 4 or words[0].lower() != "p" or words[1].lower() not in kinds:
        raise source.error(f"expected the header '{form}'", line)
    size = source.integer(words[2], line)
    source.require_room(size, "the declared size", line)
    return size, source.integer(words[3], line)
