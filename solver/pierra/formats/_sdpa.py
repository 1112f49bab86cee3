"""Semidefinite programs in SDPA's sparse format."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pierra.formats._source import Readable, Source, opened

_PUNCTUATION = str.maketrans(",(){}", "     ")


@dataclass(frozen=True)
class SemidefiniteProgram:
    """Minimise `c'x` subject to `sum(x[i] F[i + 1]) - F[0]` being positive semidefinite.

    The matrices F are block diagonal; a negative size marks a block that is itself diagonal.
    Column i of `blocks[k]` is block k of F[i]: all its entries row by row, or only its diagonal.
    """

    c: np.ndarray
    block_sizes: list[int]
    blocks: list[sparse.coo_array]


def read_sdpa(file: Readable) -> SemidefiniteProgram:
    """Read a `.dat-s` file."""
    source = opened(file)
    lines = _content(source)
    (count,), line = _header_words(source, lines, 1, "the number of variables")
    variables = source.integer(count, line)
    (count,), line = _header_words(source, lines, 1, "the number of blocks")
    block_count = source.integer(count, line)
    if min(variables, block_count) < 1:
        raise source.error("there must be at least one variable and one block", line)
    words, line = _header_words(source, lines, block_count, "the block sizes")
    sizes = [source.integer(word, line) for word in words]
    lengths = [size * size if size > 0 else -size for size in sizes]
    source.require_room(sum(lengths), "the blocks", line)
    words, line = _header_words(source, lines, variables, "the objective")
    c = np.array([source.number(word, line) for word in words])

    entries = [(array("d"), array("q"), array("q")) for _ in sizes]
    seen = set()
    for line, words in lines:
        if len(words) != 5:
            raise source.error("expected matrix, block, row, column and value", line)
        matrix, block, i, j = (source.integer(word, line) for word in words[:4])
        value = source.number(words[4], line)
        if not (0 <= matrix <= variables and 1 <= block <= block_count):
            raise source.error(f"there is no block {block} of matrix {matrix}", line)
        size = sizes[block - 1]
        if not 1 <= min(i, j) <= max(i, j) <= abs(size) or (size < 0 and i != j):
            raise source.error(f"block {block}, of size {size}, has no entry ({i}, {j})", line)
        if (key := (matrix, block, min(i, j), max(i, j))) in seen:
            raise source.error(f"entry ({i}, {j}), or its mirror image, is given twice", line)
        seen.add(key)
        values, places, matrices = entries[block - 1]
        i, j = i - 1, j - 1
        for place in {i * size + j, j * size + i} if size > 0 else {i}:
            values.append(value)
            places.append(place)
            matrices.append(matrix)
    blocks = [
        sparse.coo_array((values, (places, matrices)), shape=(length, variables + 1))
        for (values, places, matrices), length in zip(entries, lengths, strict=True)
    ]
    return SemidefiniteProgram(c, sizes, blocks)


def _content(source: Source) -> Iterator[tuple[int, list[str]]]:
    for line, text in source.lines():
        # A header line may end in a remark, as in "3 = mDIM".
        words = text.partition("=")[0].translate(_PUNCTUATION).split()
        if words and words[0][0] not in '"*#':
            yield line, words


def _header_words(
    source: Source, lines: Iterator[tuple[int, list[str]]], count: int, what: str
) -> tuple[list[str], int]:
    gathered: list[str] = []
    for line, words in lines:
        gathered += words
        if len(gathered) > count and gathered[count][0] in "+-.0123456789":
            raise source.error(f"expected {count} number(s) for {what}, found more", line)
        if len(gathered) >= count:
            return gathered[:count], line
    raise source.error(f"the file ends before {what}")
