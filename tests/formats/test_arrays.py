"""Binary array files, limits on size, and what is written."""

import csv
import gzip
import io

import numpy as np
import openpyxl
import pytest
from scipy import io as scipy_io
from scipy import sparse

from pierra import InputError, formats
from pierra.formats._source import Source
from pierra.formats._tables.layout import read_grid
from pierra.formats._write import ARRAY_SUFFIXES, write_array

VALUES = np.array([[0.1 + 0.2, -1e-300, 1.234], [1 / 3, 12345678.9, 0]])


@pytest.mark.parametrize("suffix", [*ARRAY_SUFFIXES, ".csv.gz", ".npy.xz", ".mtx.bz2", ".CSV"])
def test_what_is_written_reads_back_exactly(tmp_path, suffix):
    write_array(tmp_path / f"x{suffix}", VALUES)
    np.testing.assert_array_equal(formats.read_array(tmp_path / f"x{suffix}"), VALUES)
    assert len(list(tmp_path.iterdir())) == 1


FORMULAS = ["=1+1", "+SUM(A1)", "-2+x", "@cmd", "'=quoted", "a;=1+1", "Équités, A"]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_labels_come_back_and_no_spreadsheet_runs_them(tmp_path, suffix):
    path = tmp_path / f"x{suffix}"
    labels = FORMULAS if suffix != ".xlsx" else FORMULAS[:4]
    write_array(path, np.eye(len(labels)), labels, labels)
    grid = read_grid(Source(path), square=True)
    assert grid.row_labels == grid.column_labels == labels
    if suffix == ".xlsx":
        cells = [cell for row in openpyxl.load_workbook(path).active for cell in row]
        assert {cell.data_type for cell in cells if isinstance(cell.value, str)} == {"s"}
        return
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    for delimiter in ",;\t":
        rows = csv.reader(io.StringIO(path.read_text("utf-8-sig")), delimiter=delimiter)
        assert not [cell for row in rows for cell in row if cell.startswith(tuple("=+-@"))]


def test_sparse_data_stays_sparse(tmp_path):
    matrix = sparse.csc_array(VALUES)
    sparse.save_npz(tmp_path / "a.npz", matrix)
    scipy_io.savemat(tmp_path / "a.mat", {"Problem": {"A": matrix, "title": "t"}})
    scipy_io.mmwrite(tmp_path / "a.mtx", matrix)
    for path in tmp_path.iterdir():
        read = formats.read_array(path)
        assert isinstance(read, sparse.csr_array)
        np.testing.assert_array_equal(read.toarray(), VALUES)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_file_of_several_variables_needs_a_name(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    variables = {"A": VALUES, "B": np.eye(2)}
    np.savez(path, **variables) if suffix == ".npz" else scipy_io.savemat(path, variables)
    with pytest.raises(InputError, match="'A', 'B'"):
        formats.read_array(path)
    np.testing.assert_array_equal(formats.read_array(Source(path, sheet="B")), np.eye(2))


@pytest.mark.parametrize("dtype", [object, complex, str])
def test_only_real_numbers_are_read_and_nothing_is_unpickled(tmp_path, dtype):
    np.save(tmp_path / "a.npy", VALUES.astype(dtype))
    with pytest.raises(InputError, match=r"a\.npy.*(pickle|not real numbers)"):
        formats.read_array(tmp_path / "a.npy")


@pytest.mark.parametrize("suffix", [".xlsx", ".npy", ".npz", ".mat", ".mtx"])
def test_a_file_cut_short_is_refused_by_name(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    write_array(path, VALUES)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match=f"a{suffix}"):
        formats.read_array(path)


def test_the_limit_holds_for_decompressed_contents(tmp_path):
    zeros = np.zeros((150, 150))
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"0,0\n" * 50_000))
    np.savez_compressed(tmp_path / "a.npz", zeros)
    scipy_io.savemat(tmp_path / "a.mat", {"A": zeros}, do_compression=True)
    write_array(tmp_path / "a.xlsx", zeros[:30])
    for path in tmp_path.iterdir():
        assert path.stat().st_size < 100_000
        with pytest.raises(InputError, match=r"decompressed contents .* 100,000 bytes"):
            formats.read_array(Source(path, max_bytes=100_000))


@pytest.mark.parametrize(
    ("reader", "text"),
    [
        (
            formats.read_array,
            "%%MatrixMarket matrix coordinate real general\n9999999999 9 1\n1 1 1",
        ),
        (formats.read_array, "%%MatrixMarket matrix array real general\n999999 999999\n1"),
        (formats.read_array, "1," * 20_000 + "\n1" * 20_000),
        (formats.read_graph, "p edge 9999999999 0"),
        (formats.read_cnf, "p cnf 9999999999 0"),
        (formats.read_sdpa, "1\n1\n999999\n1.0"),
        (formats.read_libsvm, "1 9999999999:1"),
    ],
    ids=range(7),
)
def test_a_small_file_cannot_claim_a_huge_array(tmp_path, reader, text):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match="would pass the limit"):
        reader(tmp_path / "file")


def test_a_failed_write_names_the_file(tmp_path):
    with pytest.raises(InputError, match=r"absent.*cannot write"):
        write_array(tmp_path / "absent" / "x.csv", VALUES)
