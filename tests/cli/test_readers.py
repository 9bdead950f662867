"""The readers give the clean file's values for untidy files, and refuse ambiguous ones by name."""

import csv
import datetime
import decimal
import gzip
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from postcard_cli.readers import ReadOptions, files, read_table, read_text
from postcard_core import PostcardError

NAN = float("nan")
CLEAN = "id,arm,y\nP1,Placébo,1.5\nP2,Active,-2.25\nP3,Placébo,\nP4,Active,0\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
ARMS = ["Placébo", "Active", "Placébo", "Active"]
Y = [1.5, -2.25, NAN, 0.0]
ROWS = [["id", "arm", "y"], *([f"P{i + 1}", ARMS[i], None if i == 2 else Y[i]] for i in range(4))]
FRAME = pd.DataFrame({"arm": ARMS, "y": Y})
WRITERS = {
    "t.parquet": lambda frame, path: frame.to_parquet(path),
    "t.xpt": pyreadstat.write_xport,
    "v5.xpt": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "t.dta": pyreadstat.write_dta,
    "old.dta": lambda frame, path: frame.to_stata(path, version=114, write_index=False),
    "t.sav": pyreadstat.write_sav,
    "t.zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
}


@pytest.fixture
def read(tmp_path):
    def read(content, columns=("arm", "y"), name="t.csv", keep_others=False, **options):
        path = tmp_path / name
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns, keep_others=keep_others, options=ReadOptions(**options))

    return read


@pytest.fixture
def read_column(read):
    def read_column(cells, delimiter=",", **options):
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter).writerows([("id", "x"), *enumerate(cells)])
        return read(text.getvalue(), ["x"], **options)

    return read_column


def workbook(rows=ROWS, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def edit_sheet(content, old, new):
    edited = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(edited, "w") as target:
        for name in source.namelist():
            part = source.read(name)
            if name.endswith("sheet1.xml"):
                part = part.replace(b"<v></v>", b"<v/>").replace(b" />", b"/>")
                assert old in part
                part = part.replace(old, new)
            target.writestr(name, part)
    return edited.getvalue()


def values(table, column="x"):
    return [None if pd.isna(value) else value for value in table.frame[column]]


def said(table, words):
    return any(words in note for note in table.notes)


def assert_clean(table):
    assert list(table.frame) == ["arm", "y"]
    assert values(table, "arm") == ARMS
    assert table.frame["y"].dtype == np.float64
    np.testing.assert_array_equal(table.frame["y"], Y)


def test_a_clean_file_has_no_notes_and_is_indexed_by_line(read):
    table = read(CLEAN)
    assert_clean(table)
    assert table.notes == ()
    assert list(table.frame.index) == [2, 3, 4, 5]


UNTIDY = {
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("-2.25", '"-2,25"'),
    "title": "Trial 7, final, locked, blinded\n\n" + SEMICOLONS,
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "spaces": CLEAN.replace(",", " ,\u00a0").replace("Active", "Active\u200b", 1),
    "spaces around quotes": CLEAN.replace("Active", ' "Active" '),
    "header case": CLEAN.replace("arm,y", " ARM,Y "),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "decomposed accent": CLEAN.replace("é", "e\u0301", 1),
    "trailing delimiters": CLEAN.replace("\n", ",\n").replace("y,", "y"),
    "repeated header": CLEAN.replace("P3", "id,arm,y\nP3"),
    "total and footnote": CLEAN + "Total,,-0.75\n\nSource: the trial database\n",
    "messy unused column": CLEAN.replace("P1", "#REF!").replace("P2", "<5").replace("P3", "7"),
}


@pytest.mark.parametrize("variant", UNTIDY)
def test_untidy_text_gives_the_clean_values(read, variant):
    assert_clean(read(UNTIDY[variant]))


REFUSED = {
    "The file is empty": "",
    "no data under the header": "arm,y\n",
    r"no column 'arm' \(closest: 'arms'\)": CLEAN.replace("arm", "arms"),
    "Columns 1, 3 are named 'y', 'y'": CLEAN.replace("id", "y"),
    "Line 2 has 4 fields": CLEAN.replace("1.5", "1,5"),
    "Line 3 has 4 fields": "arm,y,z\nA,1,2\nB,1,5,\nA,3,4\n",
    "Line 5 has 2 fields": CLEAN[:-3],
    "Line 5 opens a quote": CLEAN.replace(",0", ',"0'),
    "Line 2 opens a quote": 'arm,y,note\nA,1,"\nB,2,\nA,3,"\nB,4,\n',
    "Row 1 looks like data": "P0,Active,3\n" + CLEAN,
    "start a second table": CLEAN + "id,y,arm\nP5,1,Active\n",
    "Row 4 holds 'Subtotal'": CLEAN.replace("P3", "Subtotal,Active,3\nP3"),
    "Row 4 holds 'Total'": "y,arm\n1,A\n2,B\n3,Total\n",
    "the sum of the values": "id,arm,y\n" + "".join(f"{i},A,{i}\n" for i in range(1, 7)) + ",,21\n",
    "both 'Active' .row 3. and 'active' .row 5.": CLEAN.replace("P4,Active", "P4,active"),
    "both 'Active' .row 3. and 'Active.'": CLEAN.replace("P4,Active", "P4,Active."),
    "must have one encoding": CLEAN.encode() + "P5,Placébo,1\n".encode("cp1252"),
    "control character": CLEAN + "\0\0",
    "not valid UTF-16": CLEAN.encode("utf-16")[:-1],
    "gzip": gzip.compress(b"arm,y"),
    "old .xls": b"\xd0\xcf\x11\xe0" + bytes(99),
    "HTML": "<html><table></table></html>",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_file_and_the_cause(read, message):
    with pytest.raises(PostcardError, match=rf"^t\.csv: .*{message}"):
        read(REFUSED[message])


def test_rows_keep_their_line_numbers(read):
    table = read('sep=,\nTitle\n\narm,y,note\nA,1,"two\nlines"\n\nB,2,\n')
    assert list(table.frame.index) == [5, 8]
    assert said(table, "The header is row 4")


@pytest.mark.parametrize("line", ["P5,,", "#5,,", ",High dose,"])
def test_a_last_participant_with_one_value_is_kept(read, line):
    assert values(read(CLEAN + line), "y") == [1.5, -2.25, None, 0, None]


def test_total_can_be_a_level(read):
    assert len(read("arm,y\nTotal,1\nSubtotal,2\nSubtotal,3\nTotal,\n").frame) == 4


def test_keep_others_returns_and_checks_every_named_column(read):
    assert list(read(",x,arm,y\n0,5,A,1\n1,6,B,2\n", ["y"], keep_others=True).frame) == ["y", "x", "arm"]
    with pytest.raises(PostcardError, match="'<5' in row 3"):
        read("x,arm,y\n7,A,1\n<5,B,2\n", keep_others=True)
    with pytest.raises(PostcardError, match="Column 3 has values"):
        read("arm,y,\nA,1,3\nB,2,4\n", keep_others=True)


def test_options_settle_the_layout_and_encoding(read):
    content = "0 B 9\nid arm y\n1  Łódź 2,5\n".encode("cp1250")
    table = read(content, encoding="cp1250", delimiter=" ", header_row=2)
    assert table.frame.to_numpy().tolist() == [["Łódź", 2.5]]


def test_one_column_keeps_its_decimal_commas(read):
    assert values(read("x\n1,5\n2\n", ["x"])) == [1.5, 2]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1", "NA", "n/a", ".", "NaN", "NULL", "#N/A", "-", ".b"], {}, [1] + [None] * 8),
        (["1.234", "2"], {}, [1.234, 2]),
        (["1,234", "0,5"], {}, [1.234, 0.5]),
        (["1,234.5", "2,000"], {}, [1234.5, 2000]),
        (["1.234,5", "2.000"], {}, [1234.5, 2000]),
        (["1\u202f234,5", "1e-3"], {}, [1234.5, 0.001]),
        (["1,234"], {"decimal": "."}, [1234]),
        (["1,234"], {"decimal": ","}, [1.234]),
        (["TRUE", "false", "NA"], {}, [1, 0, None]),
        (["-99.0", "nd", "3"], {"missing_values": [-99, "ND"]}, [None, None, 3]),
        (["None", "Chemo", ""], {}, ["None", "Chemo", None]),
        (["F", "M", "NA"], {}, ["F", "M", None]),
        (["EU", "NA", ""], {"text_columns": ["X"]}, ["EU", "NA", None]),
        (["01", "3a", "NA"], {"text_columns": ["x"]}, ["01", "3a", None]),
        (["<65", ">=65"], {}, ["<65", ">=65"]),
        (["10 mg", "20 mg", "Placebo"], {}, ["10 mg", "20 mg", "Placebo"]),
        (["", "NA"], {}, [None, None]),
    ],
)
def test_column_values(read_column, cells, options, expected):
    assert values(read_column(cells, **options)) == expected


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["7", "<5", "9"], {}, "'<5' in row 3, which is not a number"),
        (["<5", "<5", "<5", "9"], {}, "'9' in row 5 among text"),
        (["None", "1", "2"], {}, "'None' in row 2"),
        (["1,234", "987"], {}, r'Set decimal = "," under \[read\] in the plan'),
        (["1.234", "987"], {"delimiter": ";"}, "decimals or thousands"),
        (["1.5", "1,234"], {}, "decimals or thousands"),
        (["1.5", "2,5"], {}, "must use one mark"),
        (["1.5"], {"decimal": ","}, "not a number with decimal"),
        (["1e999"], {}, "finite"),
        (["1_000", "2"], {}, "not a number"),
        (["12345678901234567"], {}, "more digits"),
        (["5%", "12%", "40%"], {}, "no units"),
        (["2024-01-31"], {}, "a date"),
        (["EU", "NA"], {}, "missing value or a level"),
        (["Europe", "Asia", "NA"], {}, "missing value or a level"),
        (["+", "-"], {}, "missing value or a level"),
        (["a", "#DIV/0!"], {}, "spreadsheet error"),
        (["1", "1.0"], {"text_columns": ["x"]}, "both '1'"),
        (["1", "2"], {"text_columns": ["x1", "xx"], "numeric_columns": ["x1"]}, "both text_columns"),
    ],
)
def test_column_refusals(read_column, cells, options, message):
    with pytest.raises(PostcardError, match=message):
        read_column(cells, **options)


def test_other_columns_show_the_decimal_mark(read):
    assert values(read("x;z\n1,234;0,5\n", ["x"])) == [1.234]
    with pytest.raises(PostcardError, match="decimals or thousands"):
        read("x\tz\n1.234\t0,5\n", ["x"])


def test_a_likely_code_for_missing_is_noted(read_column):
    assert said(read_column(["40", "55", "-999"]), "-999 was read as a number")


def test_a_misspelt_text_column_is_refused(read):
    with pytest.raises(PostcardError, match="closest: 'site'"):
        read("site\n1\n2\n", ["site"], text_columns=["sites"])


def test_a_workbook_is_read_whatever_its_extension(read):
    table = read(workbook([["Trial 7"], [], *ROWS], lambda sheet: sheet.merge_cells("A1:C1")))
    assert_clean(table)
    assert list(table.frame.index) == [4, 5, 6, 7]
    assert said(table, "content is Excel")


def test_hidden_rows_text_numbers_and_a_wrong_range_lose_nothing(read):
    def change(sheet):
        sheet.row_dimensions[3].hidden = True
        sheet["C2"], sheet["C4"], sheet["A2"] = " 1,5", "#N/A", "=1+1"

    table = read(edit_sheet(workbook(change=change), b"A1:C5", b"A1:B2"))
    assert_clean(table)
    assert said(table, "Hidden or filtered rows were read like the others: row 3")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("=1+1", "formula with no saved result in row 3"),
        ("#DIV/0!", "spreadsheet error"),
        (datetime.date(2024, 5, 1), "'2024-05-01' in row 3"),
        (True, "'TRUE' in row 3"),
        ("1.234", "decimals or thousands"),
    ],
)
def test_cells_that_are_not_numbers(read, value, message):
    with pytest.raises(PostcardError, match=message):
        read(workbook(change=lambda sheet: sheet.cell(3, 3, value)))


def test_saved_results_of_formulas(read):
    content = workbook(change=lambda sheet: sheet.cell(4, 3, "=A9"))
    cell = b'<c r="C4"><f>A9</f><v/>'
    assert values(read(edit_sheet(content, b"<v/>", b"<v>7</v>")), "y")[2] == 7
    assert_clean(read(edit_sheet(content, cell, cell.replace(b'"C4"', b'"C4" t="str"'))))
    with pytest.raises(PostcardError, match="no saved result"):
        read(edit_sheet(content, b"<v/>", b"<v>0</v>"))


def test_merged_cells_matter_only_in_columns_that_are_read(read):
    assert_clean(read(workbook(change=lambda sheet: sheet.merge_cells("A2:A3"))))
    with pytest.raises(PostcardError, match="B2:B3 in column 'arm' are merged"):
        read(workbook(change=lambda sheet: sheet.merge_cells("B2:B3")))


def test_sheets(read):
    assert_clean(read(workbook(change=lambda sheet: sheet.parent.create_sheet("About", 0).append(["arm"]))))
    twice = workbook(change=lambda sheet: sheet.parent.copy_worksheet(sheet).cell(2, 3, 9))
    with pytest.raises(PostcardError, match="could each be the data"):
        read(twice)
    assert_clean(read(twice, sheet="sheet"))
    assert values(read(twice, sheet=2), "y")[0] == 9
    with pytest.raises(PostcardError, match="no sheet 3"):
        read(twice, sheet=3)


@pytest.mark.parametrize("name", WRITERS)
def test_typed_formats_give_exact_values_and_refuse_a_cut(read, tmp_path, name):
    path = tmp_path / name
    WRITERS[name](FRAME.rename(columns=str.upper), str(path))
    table = read(None, name=name)
    assert_clean(table)
    assert list(table.frame.index) == [1, 2, 3, 4]
    WRITERS[name](pd.DataFrame({"arm": ["Placebo", "Active"] * 50, "y": 0.1, "z": 0.3}), str(path))
    with pytest.raises(PostcardError, match="damaged or cut short"):
        read(path.read_bytes()[:-160], name=name)


def test_a_transport_file_in_a_code_page_or_with_two_data_sets(read, tmp_path):
    WRITERS["v5.xpt"](FRAME, str(tmp_path / "t.xpt"))
    content = (tmp_path / "t.xpt").read_bytes()
    assert_clean(read(content.replace("ébo".encode(), "ébo ".encode("cp1252"))))
    with pytest.raises(PostcardError, match="several data sets"):
        read(content + content[240:])


@pytest.mark.parametrize("name", ["t.sav", "t.dta"])
def test_value_labels(read, tmp_path, name):
    labels = {"arm": {0: "Placebo", 1: "Active"}, "x": {1: "Low", 2: "Mid", 3: "High"}}
    frame = pd.DataFrame({"arm": [0, 1, 0], "x": [1, 2, 3]})
    WRITERS[name](frame, str(tmp_path / name), variable_value_labels=labels)
    assert values(read(None, ["arm"], name), "arm") == [0, 1, 0]
    assert values(read(None, ["x"], name, text_columns=["x"])) == ["Low", "Mid", "High"]
    assert values(read(None, ["x"], name, numeric_columns=["x"])) == [1, 2, 3]
    with pytest.raises(PostcardError, match="label for every code"):
        read(None, ["x"], name)


def test_declared_missing_values(read, tmp_path):
    frame = pd.DataFrame({"x": [1.0, 98.0], "arm": ["A", "zz"]})
    ranges = {"x": [{"lo": 97, "hi": 99}], "arm": ["zz"]}
    pyreadstat.write_sav(frame, str(tmp_path / "t.sav"), missing_ranges=ranges)
    table = read(None, ["x", "arm"], "t.sav")
    assert (values(table), values(table, "arm")) == ([1, None], ["A", None])
    assert said(table, "97 to 99")
    frame = pd.DataFrame({"x": [1.0, "a"]})
    pyreadstat.write_dta(frame, str(tmp_path / "t.dta"), missing_user_values={"x": ["a"]})
    assert values(read(None, ["x"], "t.dta")) == [1, None]


def test_parquet_types(read, tmp_path):
    columns = {
        "flag": [True, None],
        "dose": [decimal.Decimal("2.5"), decimal.Decimal("3.0")],
        "factor": pa.array(["1", "2"]).dictionary_encode(),
        "site": ["701", "702"],
        "nested": [[1], [2]],
    }
    pq.write_table(pa.table(columns), tmp_path / "t.parquet")
    table = read(None, ["flag", "dose", "factor"], "t.parquet")
    assert [values(table, name) for name in table.frame] == [[1, None], [2.5, 3], ["1", "2"]]
    with pytest.raises(PostcardError, match="stored as text but holds only numbers"):
        read(None, ["site"], "t.parquet")
    with pytest.raises(PostcardError, match="type list"):
        read(None, ["nested"], "t.parquet")


def test_damaged_and_absent_files(read, tmp_path):
    for content in (workbook()[:-50], bytes(12) + b"\xc2\xea\x81\x60" + bytes(999)):
        with pytest.raises(PostcardError, match="damaged or cut short"):
            read(content)
    with pytest.raises(PostcardError, match="no such file"):
        read(None, name="absent.csv")
    with pytest.raises(PostcardError, match="folder"):
        read_table(tmp_path, ["y"])


@pytest.mark.parametrize(
    ("limit", "make"),
    [
        ("MAX_FILE_BYTES", lambda: CLEAN),
        ("MAX_CELLS", lambda: CLEAN),
        ("MAX_CELLS", FRAME.to_parquet),
        ("MAX_UNPACKED_BYTES", workbook),
        ("MAX_SHEET_CELLS", workbook),
    ],
)
def test_size_limits(read, monkeypatch, limit, make):
    monkeypatch.setattr(files, limit, 7)
    with pytest.raises(PostcardError, match="the limit is 7"):
        read(make())


def test_a_missing_extra_says_how_to_install_it(read, monkeypatch):
    content = workbook()
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(PostcardError, match=r'pip install "\.\[excel\]"'):
        read(content)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("encoding", "klingon"),
        ("delimiter", ";;"),
        ("decimal", ";"),
        ("sheet", 0),
        ("header_row", True),
        ("missing_values", "NA"),
        ("text_columns", [1]),
        ("numeric_columns", "x"),
    ],
)
def test_invalid_options(name, value):
    with pytest.raises(PostcardError, match=rf"^{name} is .*under \[read\]"):
        ReadOptions(**{name: value})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_read_text(tmp_path, encoding):
    path = tmp_path / "plan.toml"
    path.write_bytes('a = "é"\r\n'.encode(encoding))
    assert read_text(path, 100) == 'a = "é"\n'
    with pytest.raises(PostcardError, match="the limit is 3"):
        read_text(path, 3)


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(
    rows=st.lists(
        st.tuples(
            st.sampled_from(["Placébo", "None", 'a "b"', "c,d;e"]),
            st.none() | st.floats(allow_nan=False, allow_infinity=False),
        ),
        min_size=1,
        max_size=12,
    ),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    gap=st.sampled_from(["", "NA", "."]),
)
def test_round_trip(tmp_path_factory, rows, delimiter, mark, encoding, gap):
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    with path.open("w", encoding=encoding, newline="") as file:
        cells = [(arm, gap if y is None else f"{y:.17e}".replace(".", mark)) for arm, y in rows]
        csv.writer(file, delimiter=delimiter).writerows([("arm", "y"), *cells])
    table = read_table(path, ["arm", "y"])
    assert list(zip(values(table, "arm"), values(table, "y"), strict=True)) == rows
