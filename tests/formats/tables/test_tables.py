"""A matrix reads the same however it was saved, and what is ambiguous is refused by name."""

import bz2
import gzip
import io
import lzma
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pierra import InputError
from pierra.formats import FileWarning, read_array
from pierra.formats._source import Source
from pierra.formats._symmetric import read_companion, read_correlations, read_distances

pytestmark = pytest.mark.filterwarnings("ignore::pierra.formats.FileWarning")

LABELS = ["Bonds", "Équités", "Fund 2"]
MATRIX = [[1, 0.9, -0.35], [0.9, 1, 0.125], [-0.35, 0.125, 1]]
HEADER = ",Bonds,Équités,Fund 2\n"
BODY = "Bonds,1,0.9,-0.35\nÉquités,0.9,1,0.125\nFund 2,-0.35,0.125,1\n"
CLEAN = HEADER + BODY
BARE = "1,0.9,-0.35\n0.9,1,0.125\n-0.35,0.125,1\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def source(tmp_path):
    def make(contents, name="m.csv", **options):
        path = tmp_path / name
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return Source(path, **options)

    return make


@pytest.fixture
def workbook(tmp_path):
    def make(sheets, **options):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "m.xlsx")
        return Source(tmp_path / "m.xlsx", **options)

    return make


def numbered(lines):
    return "".join(f"{i},{line}\n" for i, line in enumerate(lines.splitlines()))


LABELLED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "one cp1252 byte": HEADER.encode() + BODY.encode("cp1252"),
    "decomposed accents": HEADER + unicodedata.normalize("NFD", BODY),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "decimal commas in quotes": '"'
    + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"')
    + '"',
    "separator line": "sep=;\n" + EUROPEAN,
    "percentages": HEADER + "Bonds,100%,90%,-35%\nÉquités,90 %,100%,12.5%\nFund 2,-35%,12.5%,100%",
    "percentages without a sign": HEADER + "Bonds,100\nÉquités,90,100\nFund 2,-35,12.5,100",
    "brackets, stars and typographic minus": HEADER
    + "Bonds,1,.9**,(0.35)\nÉquités,9e-1,1,0.125\nFund 2,\u22120.35,0.125,1",
    "title and export details": "Correlations, daily, 2024\nExported,2024-05-01\nRows,3\n\n"
    + CLEAN,
    "footnote and totals": CLEAN + "Total,1.55,2.025,0.775\n,,,\nSource: desk 4\n",
    "group names and units": ",Debt,Risk,Risk\n" + HEADER + ",-,-,-\n" + BODY,
    "blank rows": CLEAN.replace("\n", "\n,,,\n  \n"),
    "margins": "".join(f",,{line},,\n" for line in CLEAN.splitlines()),
    "named corner": "Asset" + CLEAN,
    "no corner": CLEAN[1:],
    "only column labels": HEADER[1:] + BARE,
    "only row labels": BODY,
    "savetxt header": "# " + HEADER[1:] + BARE,
    "numbered rows, as R writes": '"","Bonds","Équités","Fund 2"\n'
    + "".join(f'"{i}",{line}\n' for i, line in enumerate(BARE.splitlines(), 1)),
    "R's spelling of labels": HEADER.replace("Fund 2", "Fund.2") + BODY,
    "aligned with spaces": CLEAN.replace("Fund 2", '"Fund 2"').replace(",", "   "),
    "Markdown": "```\n| |Bonds|Équités|Fund 2|\n|---|--:|--:|--:|\n"
    + "".join(f"| {line.replace(',', ' | ')} |\n" for line in BODY.splitlines())
    + "```",
    "columns reversed": "".join(",".join(x.split(",")[::-1]) + "\n" for x in CLEAN.splitlines()),
    "remarks": HEADER[:-1] + ",Remarks\n" + BODY.replace("\n", ",checked\n"),
    "one remark": HEADER + BODY.replace("-0.35\n", "-0.35,see memo\n"),
    "means": HEADER[:-1] + ",Mean\n" + BODY.replace("\n", ",0.5\n"),
    "sector column": "Sector" + "," + HEADER + "".join(f"x,{x}\n" for x in BODY.splitlines()),
    "lower triangle": HEADER + "Bonds,1\nÉquités,0.9,1\nFund 2,-0.35,0.125,1",
    "upper triangle": HEADER + "Bonds,1,0.9,-0.35\nÉquités,,1,0.125\nFund 2,NA,NA,1",
    "dashes on the diagonal": HEADER + "Bonds,-\nÉquités,0.9,-\nFund 2,-0.35,0.125,-",
    "empty diagonal, lower": HEADER + "Bonds,,,\nÉquités,0.9,,\nFund 2,-0.35,0.125,",
    "empty diagonal, upper": HEADER + "Bonds,,0.9,-0.35\nÉquités,,,0.125\nFund 2,,,",
    "no diagonal, lower": ",Bonds,Équités\nÉquités,0.9\nFund 2,-0.35,0.125",
    "journal's numbered columns": "Variable,M,SD,1,2,3\n1. Bonds,3.4,1.2,-\n"
    "2. Équités,2,1,.9(**),-\n3. Fund 2,5,2,-.35\u2020,.125,-\nNote. N = 120",
    "numbered columns, no diagonal": ",(1),(2)\n(1) Bonds\n(2) Équités,.9\n(3) Fund 2,-.35,.125",
    "numbered columns, plain rows": "Asset,1,2,3\n" + BODY,
    "index before the labels": ",index" + HEADER + numbered(BODY),
    "returns and volatilities": "Asset,Return,Vol (%)"
    + HEADER
    + "".join(x.replace(",", ",5%,12,", 1) + "\n" for x in BODY.splitlines())
    + "Volatility,,,12,12,12",
    "headings and a count": HEADER + "Safe\n" + BODY.replace("\nÉ", "\nRisky\nÉ") + "Days,250",
    "two levels of labels": ",,A,A,B\n,"
    + HEADER
    + ",,,,\nA,"
    + BODY.replace("\nÉ", "\nA,É").replace("\nF", "\nB,F"),
    "SPSS": ","
    + HEADER
    + "".join(x.replace(",", ",Pearson,", 1) + "\n,N,50,50,50\n" for x in BODY.splitlines()),
    "one pair a line": "a,b,rho\nBonds,Équités,0.9\nFund 2,Bonds,-0.35\nÉquités,Fund 2,0.125",
    "each line in one cell": "".join(f'"{line}"\n' for line in CLEAN.splitlines()),
    "empty columns of another locale": CLEAN.replace("\n", ";;\n"),
    "numbers kept as text": CLEAN.replace("0.9", '="0.9"').replace("0.125", "'0.125"),
    "no diagonal, upper": ",Équités,Fund 2\nBonds,0.9,-0.35\nÉquités,,0.125",
}


@pytest.mark.parametrize("contents", LABELLED.values(), ids=LABELLED)
def test_a_labelled_matrix_reads_the_same_in_every_form(source, contents):
    grid = read_correlations(source(contents))
    assert grid.values.tolist() == MATRIX
    assert grid.row_labels == LABELS


UNLABELLED = {
    "clean": BARE,
    "spaces": BARE.replace(",", "  "),
    "spaces and decimal commas": BARE.replace(",", " ").replace(".", ","),
    "title": "My matrix\n" + BARE,
    "comments": "# made 2024\n" + BARE + "# end 1\n",
    "export details": "Rows,3\nBy,me\n" + BARE,
    "lower triangle": "1\n0.9,1\n-0.35,0.125,1",
    "lower triangle with spaces": "1\n0.9 1\n-0.35 0.125 1",
    "upper triangle": "1,0.9,-0.35\n,1,0.125\n,,1",
    "upper triangle with spaces": "1 0.9 -0.35\n  1 0.125\n     1",
    "empty diagonal": ",0.9,-0.35\n0.9,,0.125\n-0.35,0.125,",
    "size first": "3\n" + BARE,
    "long title over spaces": "The matrix of my three funds\n" + BARE.replace(",", " "),
    "Octave": "# Created by Octave 6.1.0, Mon Jan 01 2024\n# name: C\n" + BARE.replace(",", " "),
    "Python": str(MATRIX),
    "NumPy": repr(np.array(MATRIX)),
    "MATLAB": "[1 0.9 -0.35; 0.9 1 0.125; -0.35 0.125 1];",
    "totals": BARE + "Total,2.025,0.775\n",
}


@pytest.mark.parametrize("contents", UNLABELLED.values(), ids=UNLABELLED)
def test_a_bare_matrix_reads_the_same_in_every_form(source, contents):
    grid = read_correlations(source(contents))
    assert grid.values.tolist() == MATRIX
    assert grid.row_labels is None


@pytest.mark.parametrize(
    "labels",
    [
        ["0", "1", "2"],
        ["2021", "2022", "2023"],
        ["0.5", "2", "10"],
        ["0700", "0005", "2318"],
        ["NA", "EU", "Inf"],
        ["AAPL", "7203", "6758"],
        ["Total", "Mean", "Count"],
    ],
    ids="-".join,
)
@pytest.mark.parametrize("corner", ["", "Name"])
def test_labels_that_look_like_something_else(source, labels, corner):
    lines = [f"{label},{line}" for label, line in zip(labels, BARE.splitlines(), strict=True)]
    grid = read_correlations(source("\n".join([",".join([corner, *labels]), *lines])))
    assert grid.values.tolist() == MATRIX
    assert grid.row_labels == labels


REFUSED = {
    "missing cell": (
        CLEAN.replace("1,0.125", "1,"),
        "line 3: row 'Équités', column 'Fund 2'.*missing",
    ),
    "missing corner": (BARE.replace("1", "", 1), "line 1: row 1, column 1.*missing"),
    "corner not available": (BARE.replace("1", "n/a", 1), "line 1: row 1, column 1.*missing"),
    "gap in a triangle": ("1\n0.9,1\n,0.125,1", "line 3: row 3, column 1.*missing"),
    "spreadsheet error": (CLEAN.replace("0.9,1", "#DIV/0!,1"), "line 3.*missing"),
    "word": (CLEAN.replace("1,0.9", "1,about 0.9"), "line 2.*'about 0.9' is not a number"),
    "raised footnote": (CLEAN.replace("0.9", "0.9\u00b2"), "line 2.*is not a number"),
    "two tables": (CLEAN + "\n" + CLEAN, "line 6: a second table"),
    "pair given twice": ("a,b,0.5\nb,c,0.1\na,b,0.6", "line 3.*another value"),
    "pair left out": ("a,b,0.5\nb,c,0.1", "row 'a', column 'c'.*missing"),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(100), "old .xls workbook"),
    "infinity": (CLEAN.replace("0.9", "inf"), "line 2.*infinite"),
    "asymmetric": (CLEAN.replace("0.9,1", "0.8,1"), "line 3.*not symmetric: 0.8 .* 0.9 .*line 2"),
    "triangle of zeros": ("1,0\n0.5,1", "line 2.*leave the other empty"),
    "covariance": ("4,1\n1,9", "line 1.*diagonal entry is 4.*covariances"),
    "missing row": (CLEAN[: CLEAN.rindex("Fund 2")], "2 rows and 3 columns.*'Fund 2'"),
    "label twice": (CLEAN.replace("Fund 2", "Bonds"), "'Bonds' is used twice"),
    "labels out of step": (",Équités,Bonds,Other\n" + BODY, "line 2.*labels and in order"),
    "header only": (HEADER, "no numbers"),
    "empty": ("", "empty"),
    "binary": (bytes(range(256)) + bytes(256), "binary"),
    "Cyrillic code page": (
        CLEAN.replace("É", "Акции").replace("é", "").encode("cp1251"),
        "line 1.*cp1251",
    ),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-12], "damaged"),
}


@pytest.mark.parametrize(("contents", "message"), REFUSED.values(), ids=REFUSED)
def test_what_is_ambiguous_is_refused_with_file_line_and_cause(source, contents, message):
    with pytest.raises(InputError, match=f"m.csv.*{message}"):
        read_correlations(source(contents))


def test_an_assumed_code_page_is_said_and_a_named_one_is_used(source):
    with pytest.warns(FileWarning, match="Windows-1252"):
        read_correlations(source(CLEAN.encode("cp1252")))
    text = ",Акции,Газ\nАкции,1,0\nГаз,0,1"  # noqa: RUF001
    grid = read_correlations(source(text.encode("cp1251"), encoding="cp1251"))
    assert grid.row_labels == ["Акции", "Газ"]


def test_skipped_numbers_are_said(source):
    with pytest.warns(FileWarning, match="line 5 is not part of the table.*Total"):
        read_correlations(source(CLEAN + "Total,1,2,3"))


@pytest.mark.parametrize(
    ("contents", "decimal", "distance"),
    [
        ("0;1.234\n1.234;0", ",", 1234),
        ("0;1.234\n1.234;0", ".", 1.234),
        ("0\t1,234\n1,234\t0", ",", 1.234),
        ('0,"1,234"\n"1,234",0', ".", 1234),
    ],
)
def test_a_mark_that_reads_both_ways_needs_the_option(source, contents, decimal, distance):
    with pytest.raises(InputError, match=r"line 1.*--decimal"):
        read_distances(source(contents))
    assert read_distances(source(contents, decimal=decimal)).values[0, 1] == distance


@pytest.mark.parametrize(
    ("contents", "expected"),
    [
        ("1.234;0,5\n2;1.234,5", [[1234, 0.5], [2, 1234.5]]),
        ("1,234\t0.5\n2\t1,234,567.5", [[1234, 0.5], [2, 1234567.5]]),
        ("1\u00a0234,5;1'000\n2;3", [[1234.5, 1000], [2, 3]]),
        ("1,234\n5,678", [[1, 234], [5, 678]]),
        ("b\n1\n2.5\n-inf", [[1], [2.5], [-np.inf]]),
        ("0,1,2\n3,4,5", [[0, 1, 2], [3, 4, 5]]),
        (",0,1,2\n0,5,6,7\n1,8,9,10", [[5, 6, 7], [8, 9, 10]]),
        ("name,limit\nsteel,4\nwood,5", [[4], [5]]),
        ("TRUE,FALSE\n1.5D+01,1E2", [[1, 0], [15, 100]]),
        ("7", [[7]]),
        ("[1, 2, 3]", [[1, 2, 3]]),
        ('a,"$1,200.50"\nb,-$3', [[1200.5], [-3]]),
        ("a;12,50 \u20ac\nb;%5", [[12.5], [0.05]]),
        ("WAHR;FALSCH", [[1, 0]]),
        ("plant,2021,2022\na,1,2\nb,3,4", [[1, 2], [3, 4]]),
        (",10,20\na,1,2\nb,3,4", [[1, 2], [3, 4]]),
        ("id,limit\n1,12\n2,10\n3,7", [[12], [10], [7]]),
        ("x,y\n1,12\n2,10", [[1, 12], [2, 10]]),
        ("Limits for 2024\n1.5\n2\n3", [[1.5], [2], [3]]),
        ("steel,4\nwood,5\ntotal,9", [[4], [5]]),
        ("steel,4\nwood,5\ntotal,8", [[4], [5], [8]]),
    ],
)
def test_general_tables(source, contents, expected):
    assert read_array(source(contents)).tolist() == expected


@pytest.mark.parametrize(
    "contents",
    [
        "1\n2\nn/a",
        "n/a\n1\n2",
        "1\nx\n2",
        "1,2\n3,4\n5,x",
        "x,2\n3,4\n5,6",
        "1,2\n3",
        "a,1\nb,2\nc,n/a",
        "item,p,q\na,about 1,2\nb,3,4",
    ],
)
def test_a_bad_row_at_either_end_is_not_taken_for_a_note(source, contents):
    with pytest.raises(InputError, match=r"line \d.*(missing|not a number)"):
        read_array(source(contents))


@given(
    values=st.lists(st.floats(allow_nan=False), min_size=6, max_size=6),
    style=st.sampled_from([(",", "."), ("\t", "."), (" ", "."), (";", ","), ("\t", ",")]),
)
def test_every_double_is_read_exactly(tmp_path_factory, values, style):
    delimiter, decimal = style
    rows = [values[:3], values[3:]]
    text = "\n".join(delimiter.join(repr(x).replace(".", decimal) for x in row) for row in rows)
    path = tmp_path_factory.getbasetemp() / "doubles.csv"
    path.write_text(text)
    assert read_array(Source(path, decimal=decimal)).tolist() == rows


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    ("text", "second"), [("1,5\n0,05\n", 0.05), ("weight\n1,5\n2,25\n", 2.25), ("1,5\n2", 2)]
)
def test_one_column_with_decimal_commas_is_not_taken_for_two(source, text, second, encoding):
    with pytest.raises(InputError, match=r"line 2.*--decimal"):
        read_array(source(text.encode(encoding)))
    assert read_array(source(text.encode(encoding), decimal=",")).tolist() == [[1.5], [second]]


@pytest.mark.parametrize(
    "contents",
    [
        "a,4\nb,5\nc,",
        "a,\nb,5\nc,3",
        "a,4 kg\nb,5",
        "a,n/a\nb,5",
        "1,2O,3\n4,5O,6",
        "a,4\nb,5\nc,tbd",
    ],
)
def test_what_may_be_a_mistyped_value_is_never_skipped_in_silence(source, contents):
    with pytest.warns(FileWarning, match="skipped|read as"):
        read_array(source(contents))


@pytest.mark.parametrize(
    "contents",
    [
        "a,b,c\n0,1,2\n1,0,3\n2,3,0\nSource: desk",
        ",a,b,c\na,,1,2\nb,,,3\nc,,,",
        "a,0,1,2\nb,,0,3\nc,,,0",
        "1,0,1,2\n2,1,0,3\n3,2,3,0",
        "\t3 m\t6 m\t12 m\n3 m\t\t1\t2\n6 m\t\t\t3\n12 m",
    ],
)
def test_distances_that_count_are_not_a_header(source, contents):
    assert read_distances(source(contents)).values.tolist() == [[0, 1, 2], [1, 0, 3], [2, 3, 0]]


def test_a_very_wide_table_is_read(source):
    file = source(",".join(f"c{j}" for j in range(32_000)) + "\n" + "1," * 32_000)
    assert read_array(file).ravel().tolist() == [1] * 32_000


def test_labels_with_spaces_in_a_printed_frame(source):
    text = "             Gold  Real estate\nGold          1.0         -0.5\nReal estate  -0.5  1.0"
    grid = read_correlations(source(text))
    assert (grid.row_labels, grid.values[0, 1]) == (["Gold", "Real estate"], -0.5)


def test_a_table_is_known_by_its_contents_and_may_be_zipped(source):
    with zipfile.ZipFile(zipped := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("m.csv", CLEAN + "\n" * 5000)
        archive.writestr("__MACOSX/._m.csv", "x")
    for file in (source(zipped.getvalue(), "m.zip"), source(CLEAN, "m.xls")):
        assert read_correlations(file).values.tolist() == MATRIX
    with pytest.raises(InputError, match=r"decompressed.*limit"):
        source(zipped.getvalue(), "m.zip", max_bytes=1000)


def test_formulas_that_were_never_computed_are_said(workbook):
    with pytest.warns(FileWarning, match="no stored value"):
        read_array(workbook({"Data": [[1, 2], [3, 4], ["=A1", "=B1"]]}))


SHEET = [[None, *LABELS], *([label, *row] for label, row in zip(LABELS, MATRIX, strict=True))]


def test_a_workbook_with_notes_a_title_and_numbers_as_text(workbook):
    rows = [["Correlations"], [], *([None, *row] for row in SHEET)]
    rows[3][3] = "0,9"
    grid = read_correlations(workbook({"Notes": [["Version", 2]], "Data": rows}))
    assert grid.values.tolist() == MATRIX
    assert grid.row_labels == LABELS
    assert grid.lines == [4, 5, 6]


def test_a_workbook_with_two_tables_needs_a_sheet(workbook):
    sheets = {"2023": SHEET, "2024": [[0, 1.234], [1.234, 0]]}
    with pytest.raises(InputError, match=r"--sheet.*'2023', '2024'"):
        read_distances(workbook(sheets))
    assert read_distances(workbook(sheets, sheet="2024", decimal=",")).values[0, 1] == 1.234
    with pytest.raises(InputError, match="no sheet '2025'"):
        read_distances(workbook(sheets, sheet="2025"))


def test_masks_and_weights_follow_the_labels_of_their_matrix(source):
    matrix = read_correlations(source(CLEAN))
    mask = source(",Fund 2,Bonds,Équités\nFund 2,,,\nBonds,1,,\nÉquités,,,", "mask.csv")
    assert read_companion(mask, matrix, mask=True).tolist() == [[0, 0, 1], [0, 0, 0], [1, 0, 0]]
    for ticked in (
        ",Fund 2,Bonds\nFund 2,,x\nBonds,,",
        ";Bonds;Fund 2\nBonds;no;Yes\nFund 2;yes;no",
    ):
        read = read_companion(source(ticked, "mask.csv"), matrix, mask=True)
        assert read.tolist() == [[0, 0, 1], [0, 0, 0], [1, 0, 0]]
    with pytest.raises(InputError, match=r"mask\.csv, line 2.*not 0\.9"):
        read_companion(source(CLEAN, "mask.csv"), matrix, mask=True)
    weights = source("Fund 2,3\nBonds,1\nÉquités,2", "weights.csv")
    assert read_companion(weights, matrix, mask=False).tolist() == [1, 2, 3]
    with pytest.raises(InputError, match=r"labels are not those of .*m\.csv"):
        read_companion(source("Gold,3\nBonds,1\nÉquités,2", "w.csv"), matrix, mask=False)
