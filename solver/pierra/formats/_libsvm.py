"""Labelled samples in LIBSVM's (SVMlight's) format."""

from array import array
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pierra.formats._source import Readable, opened, quoted


@dataclass(frozen=True)
class Samples:
    """One row of `features` and one label for each sample."""

    features: sparse.csr_array
    labels: np.ndarray


def read_libsvm(file: Readable) -> Samples:
    """Read lines of `label index:value ...`. Indices count from 1, unless a 0 occurs."""
    source = opened(file)
    labels, values, indices, starts = array("d"), array("d"), array("q"), array("q", [0])
    for line, text in source.lines():
        words = text.partition("#")[0].split()
        if not words:
            continue
        labels.append(source.number(words[0], line))
        sample: dict[int, float] = {}
        for word in words[1:]:
            key, colon, value = word.partition(":")
            if not colon:
                raise source.error(f"expected index:value, found {quoted(word)}", line)
            if key != "qid":
                index = source.integer(key, line)
                if index < 0 or index in sample:
                    raise source.error(f"feature {index} is negative or given twice", line)
                sample[index] = source.number(value, line)
        source.require_room(max(sample, default=0), "the number of features", line)
        indices.extend(sample)
        values.extend(sample.values())
        starts.append(len(indices))
    if not indices:
        raise source.error("there is no sample with a feature")
    columns = np.array(indices) - min(1, min(indices))
    index_type = sparse.get_index_dtype(maxval=max(len(columns), columns.max() + 1))
    parts = (np.array(values), columns.astype(index_type), np.array(starts, index_type))
    features = sparse.csr_array(parts, shape=(len(labels), columns.max() + 1))
    features.sort_indices()
    return Samples(features, np.array(labels))
