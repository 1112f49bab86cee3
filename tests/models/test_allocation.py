"""Allocations against Clarabel, and in each form that a user's data takes."""

import datetime
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import pierra
from pierra import InputError, models
from pierra._base.description import build
from pierra._problem.serialisation import flatten, restore
from pierra_client import Client

# tv: two users want 4 and 3, and share 1. At the price p, (4 - p) / 2 + (3 - p) / 2 = 1.
# web: never full, so the second user takes 1 / 2.
SMALL = {"user": ["007", "NA", "NA"], "item": ["tv", "tv", "web"], "value": [4, 3, 1]}
CAPACITY = {"web": 9, "tv": 1}
SHARES, PRICES = [0.75, 0.25, 0.5], [2.5, 2.5, 0]
LABELS = {
    "text": pd.Series(["007", "NA", "7", "a.csv", "inf", " é\0"]),
    "objects": pd.Series(["1", 1, 2.5, 2**70, ("a", 1), "x"], dtype=object),
    "integers": pd.Series([2**62, -1, 0, 5, 3, 2**62 + 1]),
    "small integers": pd.Series([9, 8, 7, 6, 5, 4], dtype="uint8"),
    "nullable": pd.Series([9, 8, 7, 6, 5, 4], dtype="Int32"),
    "floats": pd.Series([0.1, 1.0, -2.5, 1e300, 3.0, 4.0]),
    "categories": pd.Series(pd.Categorical(list("fbdace"), list("zfedcba"), ordered=True)),
    "times": pd.Series(pd.date_range("2024-01-01", periods=6, unit="ns")),
    "dates": pd.Series([datetime.date(2024, 1, day) for day in range(1, 7)]),
}


def random_table(seed, users=40, items=6):
    rng = np.random.default_rng(seed)
    pairs = rng.permutation(users * items)[: users * items // 2]
    table = pd.DataFrame({"user": pairs // items, "item": pairs % items})
    table["value"], table["usage"] = rng.normal(1, 1, len(table)), rng.uniform(0, 2, len(table))
    return table, pd.Series(rng.uniform(0.5, 8, items))


def answer_of(*arguments, **names):
    return pierra.solve(models.allocation(*arguments, **names)).answer


def assert_small(answer):
    assert list(answer["user"]) == SMALL["user"]
    assert np.allclose([answer["share"], answer["price"]], [SHARES, PRICES], atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "douglas-rachford"])
@pytest.mark.parametrize(("seed", "regularization"), [(0, 1), (1, 0.1), (2, 5)])
def test_shares_and_prices_are_clarabels(seed, regularization, method):
    table, capacity = random_table(seed)
    x = cp.Variable(len(table), nonneg=True)
    by_user, by_item = (pd.get_dummies(table[key]).to_numpy(float).T for key in ("user", "item"))
    full = (by_item * table.usage.to_numpy()) @ x <= capacity.to_numpy()
    gain = table.value.to_numpy() @ x - regularization / 2 * cp.sum_squares(x)
    precise = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
    cp.Problem(cp.Maximize(gain), [by_user @ x <= 1, full]).solve("CLARABEL", **precise)
    problem = models.allocation(table, capacity[::-1], regularization)
    result = pierra.solve(problem, method, tol=1e-8)
    assert pierra.verify(problem, result)
    assert full.dual_value.max() > 0.1
    assert np.allclose(result.answer.share, x.value, atol=1e-5)
    assert np.allclose(result.answer.price, full.dual_value[table.item], atol=1e-5)


@pytest.mark.parametrize("kind", LABELS)
def test_labels_stay_as_given_here_in_files_and_through_a_service(kind, tmp_path, service_address):
    table, capacity = random_table(3, users=6)
    expected = answer_of(table, capacity, 1)
    for key in ("user", "item"):
        table[key] = LABELS[kind].take(table[key]).array
    table.index = expected.index = pd.Index([f"r{k}" for k in range(len(table))], name="id")
    expected[["user", "item"]] = table[["user", "item"]]
    problem = models.allocation(table, dict(zip(LABELS[kind], capacity, strict=True)), 1)
    answers = [pierra.solve(problem).answer, restore(*flatten(pierra.solve(problem))).answer]
    for name in ("saved.json", "saved.npz"):
        pierra.save(problem, tmp_path / name)
        answers.append(pierra.solve(pierra.load(tmp_path / name)).answer)
    with Client(service_address) as client:
        answers.append(client.submit(problem).result().answer)
    for answer in answers:
        pd.testing.assert_frame_equal(answer, expected, atol=1e-5)
        assert answer.share.tolist() == answers[0].share.tolist()


def test_more_labels_than_a_message_holds_go_through_a_service(service_address):
    users = [f"customer number {k:030}" for k in range(120_000)]
    problem = models.allocation(
        {"user": users, "item": ["tv"] * 120_000, "value": np.ones(120_000)}, 30_000, 1
    )
    with Client(service_address) as client:
        answer = client.submit(problem, workers=2).result().answer
    assert answer.user.tolist() == users
    assert np.allclose(answer[["share", "price"]], [0.25, 0.75], atol=1e-5)


@pytest.mark.parametrize(
    "capacity",
    [
        CAPACITY | {"radio": 1},
        {"tv": 1, "web": np.inf},
        1,
        pd.Series(CAPACITY),
        pd.Series(CAPACITY).to_frame("stock"),
        pd.DataFrame({"capacity": [9, 1], "note": ["a", "b"]}, index=["web", "tv"]),
        pd.DataFrame({"stock": [9, 1], "item": ["web", "tv"]}),
        pd.DataFrame({"what": ["web", "tv"], "stock": [9, 1]}),
        pd.DataFrame({"note": [0, 0], "Capacity": [9, 1], "Item": ["web", "tv"]}),
        {"item": ["web", "tv"], "capacity": [9, 1]},
        pa.table({"item": ["web", "tv"], "capacity": [9, 1]}),
    ],
)
def test_forms_of_capacity(capacity):
    assert_small(answer_of(SMALL, capacity, 2))


def test_forms_of_table():
    frame = pd.DataFrame(SMALL)
    arrays = {name: np.array(column) for name, column in SMALL.items()}
    for table in (frame, arrays, pa.table(SMALL), frame.set_index(["user", "item"])):
        assert_small(answer_of(table, CAPACITY, 2))
    frame.columns = ["who", "what", "price"]
    names = {"user": "who", "item": "what", "value": "price", "usage": "size"}
    answer = answer_of(frame.assign(size=2), {"tv": 2, "web": 9}, 2, **names)
    assert answer.columns.tolist() == ["who", "what", "share", "price"]
    assert np.allclose(answer.price, np.array(PRICES) / 2, atol=1e-5)


WRITERS = {
    "plain.csv": lambda frame, path: frame.to_csv(path, index=False),
    "indexed.csv.gz": pd.DataFrame.to_csv,
    "german.csv": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "tabs.tsv": lambda frame, path: frame.to_csv(path, sep="\t", index=False),
    "book.xlsx": pd.DataFrame.to_excel,
    "plain.parquet": pd.DataFrame.to_parquet,
    "indexed.parquet": lambda frame, path: frame.set_index("item").to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_files_that_pandas_wrote(name, tmp_path):
    table, capacity = tmp_path / name, tmp_path / f"capacity-{name}"
    WRITERS[name](pd.DataFrame(SMALL).assign(value=[1, 0.75, 0.25]), table)
    WRITERS[name](pd.DataFrame({"item": ["web", "tv"], "capacity": [9.5, 1]}), capacity)
    loaded = pierra.load(table, "allocation", capacity=capacity, regularization=0.5)
    for answer in (answer_of(table, str(capacity), 0.5), pierra.solve(loaded).answer):
        assert_small(answer.assign(price=4 * answer.price))


@pytest.mark.parametrize("with_arrow", [True, False])
def test_a_large_text_file_is_read_alike_with_and_without_pyarrow(
    with_arrow, tmp_path, monkeypatch
):
    table, capacity = random_table(4, users=10_000)
    table["user"] = table.user.map("{:05}".format).replace({"00001": "NA", "00002": 'a, "b"'})
    table.to_csv(tmp_path / "large.csv", index=False)
    table.assign(value=table.value.where(table.index != 20_000)).to_csv(tmp_path / "gap.csv")
    assert (tmp_path / "large.csv").stat().st_size > 2**20
    expected = answer_of(table, capacity, 1)
    if not with_arrow:
        monkeypatch.setitem(sys.modules, "pyarrow.csv", None)
        monkeypatch.delattr(pa, "csv", raising=False)
    pd.testing.assert_frame_equal(
        answer_of(tmp_path / "large.csv", capacity, 1), expected, atol=1e-5
    )
    with pytest.raises(InputError, match=r"gap\.csv, line 20002: value is missing"):
        models.allocation(tmp_path / "gap.csv", capacity, 1)


def test_without_pandas_and_pyarrow(tmp_path, monkeypatch):
    pd.DataFrame(SMALL).to_csv(tmp_path / "t.csv")
    pd.DataFrame(SMALL).to_parquet(tmp_path / "t.parquet")
    with monkeypatch.context() as patch:
        for module in ("pandas", "pyarrow"):
            patch.setitem(sys.modules, module, None)
        answer = answer_of(tmp_path / "t.csv", CAPACITY, 2)
        stored = flatten(answer)
        with pytest.raises(InputError, match=r"pip install 'pierra\[tables\]'"):
            models.allocation(tmp_path / "t.parquet", CAPACITY, 2)
    assert isinstance(answer, dict)
    assert_small(answer)
    assert isinstance(restore(*stored), pd.DataFrame)


@pytest.mark.parametrize(
    ("changes", "capacity", "message"),
    [
        ({"item": ["tv"] * 3}, 1, "row 12: user 'NA' and item 'tv' are listed already, in row 11"),
        (
            {"value": [4, np.nan, 1]},
            1,
            "row 11: value is missing or NaN for user 'NA' and item 'tv'",
        ),
        ({"value": pd.array([4, 3, None])}, 1, "row 12: value is missing"),
        ({"value": [4, np.inf, 1]}, 1, "row 11: value is inf"),
        ({"value": [4, "high", 1]}, 1, "row 11: value must be a number, not 'high'"),
        ({"usage": [1, 1, -1]}, 1, "row 12: usage is negative for user 'NA' and item 'web'"),
        ({"user": ["a", None, "b"]}, 1, "row 11: user is missing"),
        ({}, {"tv": 1, "Web": 1}, "nothing for item 'web'; it has 'Web', which is no item"),
        ({}, {"tv": 1, "web": np.nan}, "capacity of item 'web' is missing or NaN"),
        ({}, {"tv": -1, "web": 1}, "capacity of item 'tv' must be at least 0, not -1"),
        ({}, {"tv": "many", "web": 1}, "capacity of 'tv' must be a number, not 'many'"),
        ({}, pd.Series([1, 2, 3], ["tv", "web", "tv"]), "lists item 'tv' twice"),
        ({}, [1, 2], "say which item has which"),
        ({}, None, "capacity must be a number"),
    ],
)
def test_a_fault_names_its_row_or_label(changes, capacity, message):
    with pytest.raises(InputError, match=message):
        models.allocation(pd.DataFrame(SMALL | changes, index=[10, 11, 12]), capacity, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("user,item,value\na,b,1\n\na,b,2\n", "line 4: user 'a' and item 'b' .* in line 2"),
        ("user,item,value\na,b,1_0\n", "line 2: in column 'value', '1_0' is not a number"),
        ("user,item,value\na,b,1,5\n", "line 2: there are more cells than the 3 of line 1"),
        ("user;item;value\na;b;1.234\n", "line 2: .* may be a fraction or a number of thousands"),
        ("user,item,value\n,b,1\n", "line 2: user is missing"),
        ("user,item,values\na,b,1\n", "no column 'value' .* did you mean 'values'"),
        ("user,item,value\n", "there are no rows"),
    ],
)
def test_a_fault_in_a_file_names_its_line(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        models.allocation(tmp_path / "t.csv", 1, 1)


def test_the_model_that_a_service_builds_opens_no_file(tmp_path):
    pd.DataFrame(SMALL).to_csv(path := str(tmp_path / "t.csv"))
    for given in ({"table": path, "capacity": 1}, {"table": SMALL, "capacity": path}):
        with pytest.raises(InputError, match="must be"):
            build("model", "allocation", given | {"regularization": 1})


def test_a_run_that_stops_early_names_the_item():
    result = pierra.solve(models.allocation(SMALL, CAPACITY, 2), max_rounds=1)
    assert "'item tv'" in result.message
