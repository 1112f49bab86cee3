"""What people type by mistake gets its cause, and what they mean well is taken."""

import pytest

FILES = {
    "w.csv": "1\n1\n",
    "plan.lp": "Minimize",
    "bare.json": '{"model": {"kind": "correlation", "G": "pair.csv"}}',
    "windows.json": '{"nearest_to": {"file": "C:\\data"}}',
    "late.toml": '[[sets]]\nkind = "box"\nnearest_to = [1, 2]',
    "single.toml": '[sets]\nkind = "box"',
}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("pair.csv --model correlation", "did you mean '--as'"),
        ("pair.csv --as covariance", "choose from absolute-value"),
        ("pair.csv --as correlation --colors 3", "no use for --colors; it takes --fixed"),
        ("pair.csv --as correlation --weights w.csv -o w.csv", "w.csv is the input"),
        ("pair.csv --as correlation --min-eigenvalue 0,01", "decimal mark"),
        ("plan.lp", "as MPS"),
        ("bare.json", '{"file": "pair.csv"}'),
        ("windows.json", "backslash"),
        ("late.toml", "above the first [[sets]]"),
        ("single.toml", "starts with [[sets]]"),
    ],
)
def test_a_mistake_is_named(run, folder, line, cause):
    for name, text in FILES.items():
        (folder / name).write_text(text)
    outcome = run(f"solve {line}")
    assert outcome.code == 2
    assert cause in outcome.err


def test_values_may_start_with_a_minus(run):
    fields = run("solve --as box --lower -inf,-1e1 --upper -1e-1,-2 --json").fields
    assert fields["x"] == pytest.approx([-0.1, -2])


def test_labels_may_be_listed(run):
    fields = run("solve pair.csv --as correlation --labels a,b --max-bytes 1GB --json").fields
    assert fields["answer"]["labels"] == ["a", "b"]
