"""What the plan tells the readers about a column: categories, dates, blanks, missing codes, and a glance."""

import datetime

import attrs
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from postcard_cli.readers import ReadOptions, files, read_table
from postcard_core import PostcardError


def write(frame, path, **arguments):
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]:
            book.active.append(row)
        book.save(path)
    elif path.suffix == ".csv":
        frame.to_csv(path, index=False)
    elif path.suffix == ".parquet":
        frame.to_parquet(path)
    else:
        writer = {".xpt": pyreadstat.write_xport, ".dta": pyreadstat.write_dta, ".sav": pyreadstat.write_sav}
        writer[path.suffix](frame, str(path), **arguments)
    return path


FORMATS = ["t.csv", "t.xlsx", "t.parquet", "t.xpt", "t.dta", "t.sav"]


@pytest.fixture
def column(tmp_path):
    def column(cells, name="t.csv", options=None, **roles):
        path = write(pd.DataFrame({"n": range(len(cells)), "x": cells}), tmp_path / name)
        return read_table(path, ["x"], options=ReadOptions(**options or {}), **roles)

    return column


def values(series):
    return [None if pd.isna(value) else value for value in series]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("t.xpt", ["701", "702", "701"]),
        ("t.parquet", ["01", "001", "2"]),
        ("t.csv", ["1", "2", "3a"]),
        ("t.csv", ["I", "II", "III", "0"]),
        ("t.csv", ["Day 7", "Day 14", "Day 28"]),
        ("t.csv", ["01-01-1015", "01-01-1023", "01-02-1015"]),
        ("t.csv", ["2024-01-31", "2024-02-01"]),
        ("t.csv", ["12345678901234567", "12345678901234568"]),
    ],
)
def test_categories_settle_a_doubt(column, name, cells):
    with pytest.raises(PostcardError, match="text_columns"):
        column(cells, name)
    assert values(column(cells, name, categories=[" X", "absent"]).frame.x) == cells


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["701", "702", "NA"], [701, 702, None]),
        (["01", "02"], [1, 2]),
        (["1", "1.0", "2"], [1, 1, 2]),
        (["01", "001", "2"], ["01", "001", "2"]),
        (["2.5", "3.1", "3.10"], ["2.5", "3.1", "3.10"]),
    ],
)
def test_categories_keep_numbers_unless_codes_would_merge(column, cells, expected):
    assert values(column(cells, categories=["x"]).frame.x) == expected


@pytest.mark.parametrize("cells", [["EU", "NA"], ["Placebo", "placebo"], ["a", "#REF!"]])
def test_categories_settle_no_other_doubt(column, cells):
    with pytest.raises(PostcardError):
        column(cells, categories=["x"])


def test_labels_and_their_order(tmp_path):
    labels = {"arm": {0: "Active", 1: "Placebo"}, "x": {1: "Low", 2: "Mid", 10: "High"}}
    path = write(pd.DataFrame({"arm": [0, 1, 0], "x": [10, 1, 2]}), tmp_path / "t.sav", variable_value_labels=labels)
    table = read_table(path, ["ARM"], optional=["x", "ARM", "z"], categories=["arm", "x", "z"], dates=["z"])
    assert table.frame.to_dict("list") == {"ARM": [0, 1, 0], "x": ["High", "Low", "Mid"]}
    assert table.labels == {"ARM": {0.0: "Active", 1.0: "Placebo"}}
    assert table.level_order == {"x": ("Low", "Mid", "High")}
    assert table.names == ("arm", "x")
    assert table.others.empty


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("day", [datetime.date(2014, 1, 2), datetime.datetime(2014, 1, 2, 9, 30)])
def test_typed_dates(column, tmp_path, name, day):
    table = column([day, None, day], name, dates=["x"], categories=["x"])
    assert table.frame.x.dtype.kind == "M"
    assert values(table.frame.x) == [pd.Timestamp(day), None, pd.Timestamp(day)]
    assert values(read_table(tmp_path / name, ["n"], glance=True).others.x) == [str(day), None, str(day)]


@pytest.mark.parametrize(
    ("cells", "date_format", "first"),
    [
        (["2014-01-02T09:30", "2014-01-03", "NA"], None, "2014-01-02 09:30"),
        (["2014-01-02T09:30:00+02:00"], None, "2014-01-02 07:30"),
        (["02JAN2014", "3-Feb-2014", "March 4, 2014"], None, "2014-01-02"),
        (["02JAN2014:09:30:15.5"], None, "2014-01-02 09:30:15.5"),
        (["02/01/2014", "13/01/2014"], None, "2014-01-02"),
        (["02/01/2014 12:05 AM", "01/13/2014"], None, "2014-02-01 00:05"),
        (["02.01.14"], "%d.%m.%y", "2014-01-02"),
        (["2014-01-02"], "%m/%d/%Y", "2014-01-02"),
        (["20140102", "20140103", "20140104"], "%Y%m%d", "2014-01-02"),
    ],
)
def test_dates_written_as_text(column, cells, date_format, first):
    table = column(cells, options={"date_format": date_format}, dates=["x"])
    assert table.frame.x.iloc[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("cells", "date_format", "message"),
    [
        (["02/01/2014", "03/01/2014"], None, 'Set date_format = "%d/%m/%Y"'),
        (["13/01/2014", "01/13/2014"], None, "must use one order"),
        (["13/01/2014", "2014-02-01"], "%d/%m/%Y", "swapped day and month"),
        (["13/01/2014"], "%m/%d/%Y", "does not fit date_format"),
        (["02JAN14"], None, "century"),
        (["2014-01-02", "2014-01"], None, "'2014-01' in row 3, a partial date"),
        (["2014-01-02", "2014"], None, "partial date"),
        (["UNJAN2014"], None, "partial date"),
        (["2014-02-30"], None, "not a date and time that exists"),
        (["2014-01-02", "ongoing"], None, r'missing_values = \["ongoing"\]'),
        (["2014-01-02", "41641"], None, "'41641' in row 3, which is not a date"),
        (["20140102", "20140103", "2014112"], "%Y%m%d", "'2014112'"),
        (["2014-01-02T09:30Z", "2014-01-02T09:30"], None, "time zone"),
    ],
)
def test_doubtful_dates_are_refused(column, cells, date_format, message):
    with pytest.raises(PostcardError, match=message):
        column(cells, options={"date_format": date_format}, dates=["x"])


def test_a_column_that_holds_no_dates_is_read_as_usual(column):
    assert values(column([3, 2014], dates=["x"]).frame.x) == [3, 2014]
    assert values(column(["May", "June"], dates=["x"]).frame.x) == ["May", "June"]
    assert "date_format" in column([20140102, 20140203], dates=["x"]).notes[0]


@pytest.mark.parametrize("name", FORMATS)
def test_a_glance_is_the_same_in_every_format_and_refuses_nothing(tmp_path, name):
    frame = pd.DataFrame(
        {
            "y": [1.5, 2, 3],
            "site": ["701", "702", ""],
            "id": ["01", "001", "2"],
            "lab": ["<5", "7", "#REF!"],
            "seen": ["02JAN2014", "2014-01-03T09:30", "2014-01"],
            "z": [0.25, None, 4],
        }
    )
    table = read_table(write(frame, tmp_path / name), ["y"], glance=True)
    assert table.notes == ()
    assert table.others.index.equals(table.frame.index)
    assert {name: values(series) for name, series in table.others.items()} == {
        "site": [701, 702, None],
        "id": ["01", "001", "2"],
        "lab": ["<5", "7", "#REF!"],
        "seen": ["2014-01-02", "2014-01-03 09:30:00", "2014-01"],
        "z": [0.25, None, 4],
    }


@pytest.mark.parametrize("name", FORMATS)
def test_a_glance_at_a_large_file_keeps_what_tells_rows_apart(tmp_path, monkeypatch, name):
    monkeypatch.setattr(files, "MAX_GLANCE_CELLS", 6)
    frame = pd.DataFrame(dict.fromkeys(["y", "AGE", "USUBJID", "BMI", "AVISITN"], (1, 2)))
    assert list(read_table(write(frame, tmp_path / name), ["y"], glance=True).others) == ["USUBJID", "AVISITN"]


@pytest.mark.parametrize("name", FORMATS)
def test_missing_values_and_blanks_by_column(tmp_path, name):
    frame = pd.DataFrame({"y": [5, 99, 7], "age": [99, 60, 70], "FL": ["Y", "", ""], "k": [None, 2, 1]})
    options = ReadOptions(missing_values={"Y": [99]}, blank_as={"fl": "N", "k": 0})
    table = read_table(write(frame, tmp_path / name), options=options)
    expected = [[5, None, 7], [99, 60, 70], ["Y", "N", "N"], [0, 2, 1]]
    assert [values(series) for _, series in table.frame.items()] == expected
    assert "Blank cells (2) were read as 'N' in 'FL'." in table.notes
    assert attrs.evolve(options) in {options}


def test_a_declared_missing_code_is_not_a_blank(tmp_path):
    path = write(pd.DataFrame({"k": [None, 2, 99]}), tmp_path / "t.sav", missing_ranges={"k": [99]})
    assert values(read_table(path, options=ReadOptions(blank_as={"k": 0})).frame.k) == [0, 2, None]
    path = write(pd.DataFrame({"k": [None, 2.0, "a"]}), tmp_path / "t.dta", missing_user_values={"k": ["a"]})
    assert values(read_table(path, options=ReadOptions(blank_as={"k": 0})).frame.k) == [0, 2, None]


def test_the_remedy_keeps_the_form_of_missing_values(column):
    with pytest.raises(PostcardError, match=r'missing_values = \{ n = \["9"\], x = \["ND"\] \}'):
        column(["1", "2", "ND"], options={"missing_values": {"n": [9]}})


@pytest.mark.parametrize("option", [{"missing_values": {"scores": [9]}}, {"blank_as": {"scores": 0}}])
def test_a_misspelt_column_is_refused_unless_it_is_optional(tmp_path, option):
    path = write(pd.DataFrame({"score": [1, 2]}), tmp_path / "t.csv")
    with pytest.raises(PostcardError, match="closest: 'score'"):
        read_table(path, ["score"], options=ReadOptions(**option))
    assert len(read_table(path, ["score"], optional=["scores"], options=ReadOptions(**option)).frame) == 2


INVALID = [
    *((name, 10**size) for name in ("header_row", "sheet", "encoding", "delimiter", "decimal") for size in (30, 5000)),
    *(("missing_values", value) for value in ([10**400], [10**5000], {"y": 9}, {"y": [1], "Y": [2]})),
    *(("blank_as", value) for value in ("N", {"FL": ""}, {"FL": True}, {"FL": 10**400}, {"": "N"})),
    *(("date_format", value) for value in ("dd/mm/yyyy", "%m/%Y", "%d%d", "%Y-%d-%m", 5)),
]


@pytest.mark.parametrize(("name", "value"), INVALID, ids=[name for name, _ in INVALID])
def test_invalid_options(name, value):
    with pytest.raises(PostcardError, match=rf"^{name} is .*under \[read\]"):
        ReadOptions(**{name: value})
