"""Any bytes, and damaged files of every format, give a table or a `PostcardError`."""

import datetime
import io
import json
import zipfile

import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from postcard_cli.readers import ReadOptions, read_table
from tests.fuzz.harness import fuzz, survives

FRAME = pd.DataFrame(
    {
        "arm": ["Placébo", "Active, low", "Placébo", "Active, low"],
        "y": [1.5, None, -99.9, 4],
        "k": [1, 2, 1, 9],
        "day": [datetime.date(2014, 1, day) for day in (2, 3, 4, 25)],
    }
)
LABELS = {"variable_value_labels": {"k": {9: "Refused"}}}


def write_json(path):
    kinds = zip(FRAME, ["string", "float", "integer", "date"], strict=True)
    columns = [{"name": name, "dataType": kind} for name, kind in kinds]
    path.write_text(json.dumps({"records": 4, "columns": columns, "rows": FRAME.to_numpy().tolist()}, default=str))


WRITERS = {
    "csv": lambda path: FRAME.to_csv(path, index=False),
    "xlsx": lambda path: FRAME.to_excel(path, index=False, engine="openpyxl"),
    "parquet": lambda path: FRAME.astype({"arm": "category", "k": "category"}).to_parquet(path, compression=None),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, str(path)),
    "dta": lambda path: pyreadstat.write_dta(FRAME, str(path), **LABELS),
    "sav": lambda path: pyreadstat.write_sav(FRAME, str(path), **LABELS),
    "json": write_json,
}
PIECES = [
    b'"',
    b",",
    b";",
    b"\n",
    b"\r",
    b" ",
    b"\0",
    b"\xff",
    b"-",
    b".",
    b"9" * 30,
    b"1e999",
    b"y",
    b"NA",
    b"[",
    b"1",
]
EDITS = st.lists(
    st.tuples(st.integers(0, 10**5), st.sampled_from(PIECES) | st.binary(max_size=3), st.sampled_from([None, None, 0])),
    min_size=1,
    max_size=3,
)
ARGUMENTS = st.sampled_from(
    [
        {"dates": ["day"], "categories": ["k"]},
        {"columns": ["y"], "glance": True},
        {"columns": ["y", "k"], "options": ReadOptions(missing_values=[-99.9, 9], blank_as={"y": 0})},
    ]
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("readers")
    for kind, write in WRITERS.items():
        write(folder / f"sound.{kind}")
        read_table(folder / f"sound.{kind}", dates=["day"], categories=["k"])
    return folder


def edited(content, edits):
    """Each edit writes over some bytes, or is put between two."""
    for place, piece, replaced in edits:
        start = place % len(content)
        content = content[:start] + piece + content[start + (len(piece) if replaced is None else replaced) :]
    return content


def read(folder, content, arguments):
    (folder / "file").write_bytes(content)
    with survives():
        read_table(folder / "file", **arguments)


@fuzz(200)
@given(content=st.binary() | st.lists(st.sampled_from(PIECES), max_size=30).map(b"".join), arguments=ARGUMENTS)
def test_any_bytes(folder, content, arguments):
    read(folder, content, arguments)


@pytest.mark.parametrize("kind", WRITERS)
@fuzz(30)
@given(edits=EDITS, arguments=ARGUMENTS)
def test_damaged_files(folder, kind, edits, arguments):
    read(folder, edited((folder / f"sound.{kind}").read_bytes(), edits), arguments)


@fuzz(30)
@given(edits=EDITS, arguments=ARGUMENTS, part=st.sampled_from(["sheet1.xml", "sheet1.xml", "styles.xml"]))
def test_damage_inside_a_workbook(folder, edits, arguments, part):
    content = io.BytesIO()
    with zipfile.ZipFile(folder / "sound.xlsx") as source, zipfile.ZipFile(content, "w") as target:
        for name in source.namelist():
            target.writestr(name, edited(source.read(name), edits) if name.endswith(part) else source.read(name))
    read(folder, content.getvalue(), arguments)
