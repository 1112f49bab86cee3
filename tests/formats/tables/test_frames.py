"""Frames as pandas reads them from a file."""

import io

import pytest

from pierra import InputError, models

pandas = pytest.importorskip("pandas")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "index_col=0"),
        ({"index_col": 0, "dtype_backend": "numpy_nullable"}, r"nan at \[1, 0\]"),
    ],
)
def test_a_frame_with_a_label_column_or_a_gap_is_explained(options, cause):
    frame = pandas.read_csv(io.StringIO(",a,b\na,1,0.5\nb,,1"), **options)
    with pytest.raises(InputError, match=cause):
        models.nearest_correlation(frame)
