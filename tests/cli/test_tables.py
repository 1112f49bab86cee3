"""Allocations and balanced matrices, from files that pandas and SciPy wrote, and back."""

import json
import re

import jsonschema
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

from tests.models.test_allocation import CAPACITY, PRICES, SHARES, SMALL, assert_small
from tests.models.test_balance import BALANCED, COLUMNS, FLOWS, ROWS

ALLOCATE = "offers.csv --as allocation --capacity stock.csv --regularization 2"
BALANCE = "flows.csv --as balance --row-totals rows.csv --column-totals columns.csv --zeros true"
AS_WRITTEN = {"keep_default_na": False, "dtype": {"user": str, "code": str}}
READERS = {
    "csv": lambda path: pd.read_csv(path, **AS_WRITTEN),
    "xlsx": lambda path: pd.read_excel(path, **AS_WRITTEN),
    "parquet": lambda path: pd.read_parquet(path).reset_index(),
}


@pytest.fixture(autouse=True)
def files(folder):
    pd.DataFrame(SMALL).to_csv("offers.csv", index=False)
    pd.Series(CAPACITY).to_csv("stock.csv")
    FLOWS.to_csv("flows.csv")
    ROWS.rename_axis("code").to_csv("rows.csv")
    pd.Series(COLUMNS).to_csv("columns.csv", header=False)


def test_an_allocation_is_summed_up(run):
    code, out, _ = run(f"solve {ALLOCATE} --plot prices.svg")
    assert code == 0
    assert float(re.search(r"value +(\S+)\n", out)[1]) == pytest.approx(4.25, abs=1e-4)
    assert re.search(r"item +price +shares +used +capacity\ntv +2\.5 +1 +1 +1\nweb +0 ", out)
    assert re.search(r"007 +tv +0\.75\n", out)
    with open("prices.svg") as picture:
        assert "2.5 (1 of 1 used)" in picture.read()
    assert_small(run(f"solve {ALLOCATE} --json").fields["answer"])


@pytest.mark.parametrize("suffix", READERS)
def test_answers_are_written_in_the_users_labels(run, suffix):
    assert run(f"solve {ALLOCATE} -o shares.{suffix}").code == 0
    assert_small(READERS[suffix](f"shares.{suffix}"))
    assert run(f"solve {BALANCE} -o balanced.{suffix}").code == 0
    written = READERS[suffix](f"balanced.{suffix}").set_index("code")
    pd.testing.assert_frame_equal(written[FLOWS.columns].astype(float), BALANCED, atol=1e-5)


def test_an_array_gets_the_shares_and_parquet_any_answer(run):
    run(f"solve {ALLOCATE} -o shares.npy")
    assert np.allclose(np.load("shares.npy"), SHARES, atol=1e-5)
    run("solve square.json -o x.parquet")
    assert np.allclose(pd.read_parquet("x.parquet").x, [1, 0], atol=1e-5)


def test_any_model_reads_a_matrix_from_parquet(run):
    pd.DataFrame([[1, 1.2], [1.2, 1]], ["a", "b"], ["a", "b"]).to_parquet("pair.parquet")
    answer = run("solve pair.parquet --as correlation --json").fields["answer"]
    assert answer["labels"] == ["a", "b"]
    assert np.allclose(answer["values"], 1, atol=1e-5)


def test_a_large_answer_keeps_its_labels_and_digits(run):
    users = ["NA", "=Öl", 'a, "b"', *map("{:06}".format, range(70_000))]
    pd.DataFrame({"user": users, "item": 7, "value": 0.6180339887}).to_parquet("large.parquet")
    run("solve large.parquet --as allocation --capacity inf --regularization 1 -o large.csv")
    written = pd.read_csv("large.csv", **AS_WRITTEN)
    assert written.user.tolist() == ["NA", "'=Öl", *users[2:]]
    assert (written[["item", "share", "price"]] == [7, 0.6180339887, 0]).all(axis=None)


def test_a_label_never_runs_as_a_formula_and_is_read_back(run, folder):
    (folder / "offers.csv").write_text("user, item, value\n=1+1, tv, 4\n")
    run(f"solve {ALLOCATE} -o shares.csv")
    assert '"\'=1+1"' in (folder / "shares.csv").read_text()
    again = run(
        "solve shares.csv --as allocation --value share --capacity 1 --regularisation 1 --json"
    )
    assert again.fields["answer"]["user"] == ["=1+1"]


@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
@pytest.mark.parametrize("corner", [None, "zone"])
@pytest.mark.parametrize("rows", [["007", "NA"], [20, 10]])
@pytest.mark.parametrize("columns", [["farms", "mills", "shops"], ["01", "02", "03"]])
def test_a_matrix_and_its_totals_are_matched_by_label(run, writer, corner, rows, columns):
    suffix = {"to_csv": "csv", "to_excel": "xlsx", "to_parquet": "parquet"}[writer]
    flows = pd.DataFrame(FLOWS.to_numpy(), pd.Index(rows, name=corner), columns)
    tables = {
        "m": flows,
        "z": flows.iloc[::-1, ::-1] == 0,
        "r": pd.DataFrame({"sum": [16, 12]}, flows.index)[::-1],
        "c": pd.DataFrame({"sum": [14, 8, 6]}, columns)[::-1],
    }
    for name, table in tables.items():
        getattr(table, writer)(f"{name}.{suffix}")
    line = "solve m.{0} --as balance --row-totals r.{0} --column-totals c.{0} --zeros z.{0} --json"
    answer = run(line.format(suffix)).fields["answer"]
    assert (answer["rows"], answer["columns"]) == (rows, columns)
    assert np.allclose(answer["values"], BALANCED, atol=1e-5)


def test_a_sparse_matrix_stays_sparse(run):
    scipy.io.mmwrite("ring.mtx", sp.coo_array([[1.5, 1, 0], [0, 1.5, 1], [1, 0, 1.5]]))
    expected = np.array([[3, 1, 0], [0, 3, 1], [1, 0, 3]]) / 4
    for name, read in (("out.mtx", scipy.io.mmread), ("out.npz", sp.load_npz)):
        assert run(f"solve ring.mtx --as balance -o {name} --plot ring.png").code == 0
        assert read(name).nnz == 6
        assert np.allclose(read(name).toarray(), expected, atol=1e-5)
    run("solve ring.mtx --as balance -o out.csv")
    entries = pd.read_csv("out.csv")
    assert np.allclose(entries.value, expected[entries.row, entries.column], atol=1e-5)
    assert re.search(r"\[2, 0\] +0\.25\n", run("solve ring.mtx --as balance").out)
    assert run("solve ring.mtx --as balance --json").fields["answer"]["rows"] == [0, 0, 1, 1, 2, 2]


def test_a_problem_file_may_name_the_tables_or_hold_them(run, folder):
    schema = json.loads(run("schema").out)
    for table, capacity in (({"file": "offers.csv"}, {"file": "stock.csv"}), (SMALL, CAPACITY)):
        model = {"kind": "allocation", "table": table, "capacity": capacity, "regularization": 2}
        jsonschema.validate({"model": model}, schema)
        (folder / "plan.json").write_text(json.dumps({"model": model}))
        assert_small(run("solve plan.json --json").fields["answer"])
    totals = {"row_totals": {"file": "rows.csv"}, "column_totals": COLUMNS}
    model = {"kind": "balance", "matrix": {"file": "flows.csv"}, "zeros": True} | totals
    (folder / "plan.json").write_text(json.dumps({"model": model}))
    assert np.allclose(
        run("solve plan.json --json").fields["answer"]["values"], BALANCED, atol=1e-5
    )


def test_totals_that_cannot_be_met_are_explained(run):
    pd.Series({"shops": 17, "farms": 3, "mills": 8}).to_csv("columns.csv")
    code, out, _ = run(f"solve {BALANCE} --plot none.png")
    assert code == 3
    assert re.search("column shops must add up to 17, .* row 007 can put at most 16", out)


def test_jobs_keep_their_labels(run, service_address, monkeypatch):
    monkeypatch.setenv("PIERRA_ADDRESS", service_address)
    job = run(f"submit {ALLOCATE} --detach").out.strip()
    assert re.search(r"tv +2\.5 +1\n", run(f"watch {job} -o shares.parquet --plot p.png").out)
    assert np.allclose(pd.read_parquet("shares.parquet").price, PRICES, atol=1e-5)
    job = run(f"submit {BALANCE} --detach").out.strip()
    assert re.search(r"farms +mills +shops\n007 +10 +0 +6\n", run(f"watch {job} --plot b.png").out)
