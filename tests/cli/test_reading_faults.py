"""Files whose values are not what they seem at face value, and Dataset-JSON."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from postcard_cli.readers import ReadOptions, files, read_table, statistical
from postcard_core import PostcardError


def values(table, column="y"):
    return [None if pd.isna(value) else value for value in table.frame[column]]


def save_sheet(path, rows, formats=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for reference, number_format in dict(formats).items():
        book.active[reference].number_format = number_format
    book.save(path)
    return path


def labelled(tmp_path, cells, labels):
    pyreadstat.write_dta(pd.DataFrame({"y": cells}), str(tmp_path / "t.dta"), variable_value_labels={"y": labels})
    return tmp_path / "t.dta"


@pytest.mark.parametrize(("code", "label"), [(-7, "Refused"), (9, "Don't know"), (-1, "Ej svar"), (998, "Ei tietoa")])
def test_a_labelled_code_for_no_value_must_be_settled(tmp_path, code, label):
    path = labelled(tmp_path, [3, 12, code, 20], {code: label})
    with pytest.raises(PostcardError, match=rf'in row 3.*missing_values = \["{code}"\].*numeric_columns'):
        read_table(path)
    for listed in ([code], {"y": [code]}, [label]):
        assert values(read_table(path, options=ReadOptions(missing_values=listed))) == [3, 12, None, 20]
    assert values(read_table(path, options=ReadOptions(numeric_columns=["y"]))) == [3, 12, code, 20]


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        ([0, 2, 3, 10], {0: "No pain", 10: "Worst"}),
        ([-3, 0, 1, 3], {-3: "Much worse", 3: "Much better"}),
        ([40, 60, 99], {99: "99 or older"}),
        ([0, 2, 3], {0: "No response", 9: "Refused"}),
    ],
)
def test_labelled_anchors_are_measurements(tmp_path, cells, labels):
    assert values(read_table(labelled(tmp_path, cells, labels))) == cells


def test_percentages_in_a_workbook(tmp_path):
    rows = [["y", "z"], [0.45, 1], [45, 2], [0, 3]]
    path = save_sheet(tmp_path / "t.xlsx", rows, {"A2": "0.0%"})
    with pytest.raises(PostcardError, match="percentages in row 2 but not in row 3"):
        read_table(path)
    assert read_table(path, ["z"], glance=True).notes == ()
    assert values(read_table(path, options=ReadOptions(missing_values=[45]))) == [0.45, None, 0]
    assert "as fractions" in read_table(save_sheet(path, rows, {"A2": "0.0%", "A3": "0%"})).notes[0]
    assert read_table(save_sheet(path, rows, {"A2": '0.0"%"', "A3": r"0\%"})).notes == ()


def test_cells_with_only_a_format_are_not_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_SHEET_CELLS", 100)
    book = openpyxl.Workbook()
    for row in (["arm", "y"], [0, 1], [1, 2]):
        book.active.append(row)
    for sheet in (book.active, book.create_sheet("Notes")):
        for row in range(1, 9):
            sheet.cell(row, 16384).font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "t.xlsx")
    assert values(read_table(tmp_path / "t.xlsx", ["arm", "y"])) == [1, 2]


def test_an_escaped_carriage_return_is_white_space(tmp_path):
    path = save_sheet(tmp_path / "t.xlsx", [["y_x000D_"], ["North"], ["North_x000D_\n"]])
    assert values(read_table(path)) == ["North", "North"]


DATA = "1,A,50,3.5\n2,B,60,4.5\n3,A,70,5.5\n"


def test_a_row_of_labels_is_skipped_or_named(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("id,arm,base,y\nSubject,Group,Baseline,Week 12 score\n" + DATA)
    table = read_table(path, ["arm"])
    assert values(table, "arm") == ["A", "B", "A"]
    assert "Row 2 was skipped as the labels" in table.notes[0]
    path.write_text("id,arm,base,y\n,,kg,mmHg\n" + DATA)
    with pytest.raises(PostcardError, match="seems to hold labels or units"):
        read_table(path, ["y"], categories=["y"])


@pytest.mark.parametrize("first", [",,-,-", "--,---,----,-"])
def test_a_row_of_dashes_under_the_names_is_skipped(tmp_path, first):
    (tmp_path / "t.csv").write_text(f"id,arm,base,y\n{first}\n{DATA}")
    assert values(read_table(tmp_path / "t.csv")) == [3.5, 4.5, 5.5]


@pytest.mark.parametrize("first", ["S0,A,ND,lost", "S0,C,ND,ND", "0,C,ND,lost"])
def test_a_first_participant_with_words_is_not_skipped(tmp_path, first):
    (tmp_path / "t.csv").write_text(f"id,arm,base,y\n{first}\n{DATA}")
    assert len(read_table(tmp_path / "t.csv", ["arm"]).frame) == 4


def test_a_date_beyond_the_calendar_is_named(tmp_path):
    frame = pd.DataFrame({"y": [1.0, 2, 3], "seen": [1.3e10, 1e12, 1.3e10]})
    pyreadstat.write_sav(frame, str(tmp_path / "t.sav"), variable_format={"seen": "DATETIME20"})
    days = pa.array([0, 10**8, 1], pa.int32()).cast(pa.date32())
    pq.write_table(pa.table({"y": frame.y, "seen": days}), tmp_path / "t.parquet")
    for name in ("t.sav", "t.parquet"):
        with pytest.raises(PostcardError, match=r"'seen' has a date outside the years 1 to 9999 .* in row 2"):
            read_table(tmp_path / name, dates=["seen"])
        assert values(read_table(tmp_path / name, ["y"], glance=True)) == [1, 2, 3]


def test_a_portable_file_is_refused_by_name(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"Y": [1.0]}), str(tmp_path / "t.por"))
    with pytest.raises(PostcardError, match="SPSS portable file"):
        read_table(tmp_path / "t.por")


SINGLE = pd.DataFrame({"y": np.float32([1.5, -99.9, 2, -99.9])})
FROM_SINGLE = {
    "t.dta": lambda path: SINGLE.to_stata(path, write_index=False),
    "t.parquet": SINGLE.to_parquet,
    "half.parquet": SINGLE.astype("float16").to_parquet,
    "t.sav": lambda path: pyreadstat.write_sav(SINGLE.astype(float), str(path)),
    "t.xpt": lambda path: pyreadstat.write_xport(SINGLE.astype(float), str(path)),
    "t.xlsx": lambda path: save_sheet(path, [["y"], *SINGLE.to_numpy().tolist()]),
    "t.csv": lambda path: SINGLE.astype(float).to_csv(path, index=False),
    "short.csv": lambda path: SINGLE.to_csv(path, index=False, float_format="%.8g"),
}


@pytest.mark.parametrize("name", FROM_SINGLE)
def test_a_missing_code_is_found_after_single_precision(tmp_path, name):
    FROM_SINGLE[name](tmp_path / name)
    assert values(read_table(tmp_path / name, options=ReadOptions(missing_values=[-99.9]))) == [1.5, None, 2, None]


def test_short_sas_numbers():
    # -99.9 is C058F999 9999999A as a double, and C263E666 66666668 in a transport file.
    assert statistical._cut_ieee(-99.9, 4) == -0x18F999 / 2**14
    assert statistical._cut_ibm(-99.9, 4) == -0x63E666 / 2**16


def test_parquet_categories(tmp_path):
    frame = pd.DataFrame(
        {
            "site": pd.Categorical([101, 102, 103, 101]),
            "grade": pd.Categorical(["high", "low", None, "mid"], ["low", "mid", "unused", "high"], ordered=True),
            "score": pd.Categorical([10, 2, 1, 2], ordered=True),
        }
    )
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=2)
    table = read_table(tmp_path / "t.parquet")
    assert values(table, "site") == ["101", "102", "103", "101"]
    assert values(table, "grade") == ["high", "low", None, "mid"]
    assert table.frame.grade.dtype == pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    assert table.frame.score.dtype == pd.CategoricalDtype(["1", "2", "10"], ordered=True)
    assert values(read_table(tmp_path / "t.parquet", options=ReadOptions(numeric_columns=["site"])), "site")[0] == 101


TYPES = {"site": "string", "y": "decimal", "k": "integer", "flag": "boolean", "day": "date"}
RECORDS = [["701", "1.234", 3, True, "2014-01-02"], ["702", None, None, False, ""]]
HEAD = {"datasetJSONVersion": "1.1.0", "records": 2, "columns": [{"name": n, "dataType": t} for n, t in TYPES.items()]}
ITEMS = [
    {"name": "ITEMGROUPDATASEQ", "type": "integer"},
    *({"name": name, "type": kind} for name, kind in list(TYPES.items())[:-1]),
    {"name": "day", "type": "integer", "displayFormat": "DATE9."},
]
GROUP = {"records": 2, "items": ITEMS, "itemData": [[1, *RECORDS[0][:-1], 19725], [2, *RECORDS[1][:-1], None]]}
DATASETS = {
    "1.1": json.dumps(HEAD | {"rows": RECORDS}, indent=1),
    "ndjson": "".join(json.dumps(line) + "\r\n" for line in [HEAD, *RECORDS]),
    "1.0": json.dumps({"clinicalData": {"itemGroupData": {"IG.ADSL": GROUP}}}),
}


@pytest.mark.parametrize("form", DATASETS)
def test_dataset_json(tmp_path, form):
    path = tmp_path / "t.json"
    path.write_bytes(DATASETS[form].encode("utf-8-sig"))
    table = read_table(path, categories=["site"], dates=["day"])
    expected = [["701", "702"], [1.234, None], [3, None], [1, 0], [pd.Timestamp("2014-01-02"), None]]
    assert {name: values(table, name) for name in table.frame} == dict(zip(TYPES, expected, strict=True))
    with pytest.raises(PostcardError, match="stored as text"):
        read_table(path, ["site"])
    for old, new, message in [
        ('"records": 2', '"records": 3', "has 2 records, but states 3"),
        ('"702",', "", "record 2 is not a list"),
        ('"1.234"', '"<5"', "'<5'"),
        ("null", "nul", "damaged or cut short"),
    ]:
        path.write_text(DATASETS[form].replace(old, new))
        with pytest.raises(PostcardError, match=message):
            read_table(path, ["y"])


def test_other_json_is_refused(tmp_path):
    (tmp_path / "t.json").write_text('{"columns": ["y"], "data": [[1]]}')
    with pytest.raises(PostcardError, match="JSON but not Dataset-JSON"):
        read_table(tmp_path / "t.json")
