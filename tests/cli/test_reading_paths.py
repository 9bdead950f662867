"""The fast way to read delimited text gives the frame, the notes or the error of the careful way."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from postcard_cli.readers import ReadOptions, decoding, files, read_table, scanning
from postcard_core import PostcardError
from tests.fuzz.harness import fuzz

ODD = [
    *["", "NA", ".", "nan", "-", "ND", "n/A", ".a", "<5", "#REF!", "TRUE", "false", "inf", "-Infinity", "1e999"],
    *["-0", "-0.0", "+1", "01", "007", "1.", ".5", "-.5", "1e3", "1E-2", "1.e10", "1.5e3", "1e 5", "1e", "1d5", "- 5"],
    *["1.234", "1,234", "0.234", "1,5", "1.5", "1 234", "1,234.5", "1.234,5", "1_000", "0x10", "1.2.3", "1-2", "1\v2"],
    *["-99", "-99.0", "999", "-99.90000153", "9007199254740993", "123456789012345678901234", "1e-400", "\u22121"],
    *[" 7", "7 ", "7\t", "\u00a07", "\ufeff7", "\u0663", "a b", 'a"b', "a\nb", "a;b", "Total", "x", "2014-01-02"],
]
KINDS = [
    st.integers(-20, 2000).map(str),
    st.integers(0, 3).map(str),
    st.floats(allow_nan=False, allow_infinity=False).map(repr),
    st.floats(-100, 100).map("{:.3f}".format),
    st.floats(-100, 100).map("{:.1f}".format),
    st.floats(1, 100).map(lambda x: f"{x:.3f}".replace(".", ",")),
    st.floats(-9, 9).map(lambda x: f"{x:.2f}".replace(".", ",")),
    st.sampled_from(["Placebo", "Placebo 2", "Placébo, low", "High dose of the drug, given twice a day"]),
    st.sampled_from(["", "", "5"]),
]
LINES = ["", " ", ",,", ";;", '"",""', "\u00a0", "Title", "Total,,3", "Note: a b c", "x,y,z", "x;y;z", '"', '1, "2",3']
NAMES = ["x", "y", "z", ""]


@st.composite
def texts(draw):
    rows, width = draw(st.integers(1, 12)), draw(st.integers(1, 4))
    columns = [draw(st.lists(draw(st.sampled_from(KINDS)), min_size=rows, max_size=rows)) for _ in range(width)]
    for _ in range(draw(st.integers(0, 3))):
        draw(st.sampled_from(columns))[draw(st.integers(0, rows - 1))] = draw(st.sampled_from(ODD))
    text = io.StringIO()
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    writer = csv.writer(text, delimiter=draw(st.sampled_from(",;\t|")), quoting=quoting, lineterminator="\n")
    writer.writerows([NAMES[:width], *zip(*columns, strict=True)])
    lines = text.getvalue().split("\n")
    for _ in range(draw(st.sampled_from([0, 0, 1, 2]))):
        lines.insert(draw(st.integers(0, len(lines))), draw(st.sampled_from([*LINES, lines[0]])))
    return draw(st.sampled_from(["", "\ufeff"])) + draw(st.sampled_from(["\n", "\r\n", "\r"])).join(lines)


OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "decimal": st.sampled_from([None, ".", ","]),
        "missing_values": st.sampled_from([["ND", -99, -99.9], {"x": [1, "1,234"]}]),
        "text_columns": st.sampled_from([[], ["y"]]),
        "blank_as": st.just({"x": 0}),
    },
)
ARGUMENTS = st.fixed_dictionaries(
    {"columns": st.sampled_from([[], ["x"]]), "options": OPTIONS.map(lambda options: ReadOptions(**options))},
    optional={"categories": st.just(["x"]), "dates": st.just(["x", "y"]), "glance": st.just(True)},
)


def outcome(path, arguments):
    """All that a caller can see, with the numbers to the last bit."""
    try:
        table = read_table(path, **arguments)
    except PostcardError as error:
        return str(error)
    columns = [*table.frame.items(), *table.others.items()]
    cells = [(name, str(column.dtype), [repr(value) for value in column]) for name, column in columns]
    return cells, list(table.frame.index), table.notes, table.names


@fuzz(250)
@given(text=texts(), arguments=ARGUMENTS, block_rows=st.sampled_from([1000, 1000, 5]))
@example(text="x,y\n0,01\n0,0.5\n0,1.0\n", arguments={"columns": ["x"], "glance": True}, block_rows=1000)
def test_both_ways_agree(tmp_path_factory, text, arguments, block_rows):
    path = tmp_path_factory.getbasetemp() / "both-ways.csv"
    path.write_bytes(text.encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scanning, "_LEAST_BLOCK_ROWS", block_rows)
        patch.setattr(scanning, "_BLOCK_CELLS", block_rows)
        patch.setattr(scanning, "_BLOCK_BYTES", 10 * block_rows)
        fast = outcome(path, arguments)
        patch.setattr(scanning, "DELIMITERS", ())
        patch.setattr(decoding, "_is_sound_utf8", lambda data: False)
        assert fast == outcome(path, arguments)


@pytest.mark.parametrize("others", [("1", "2", "3"), ("1.5", "2.5", "3.5"), ("1,5", "2,5", "3,5")])
def test_both_ways_agree_on_each_odd_cell_among_plain_numbers(tmp_path, monkeypatch, others):
    paths = [tmp_path / f"{number}.csv" for number in range(len(ODD))]
    for path, cell in zip(paths, ODD, strict=True):
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, delimiter=";").writerows([("n", "x"), *enumerate([*others, "4", cell, *others])])
    fast = [outcome(path, {}) for path in paths]
    monkeypatch.setattr(scanning, "DELIMITERS", ())
    assert fast == [outcome(path, {}) for path in paths]


def test_tidy_rows_are_not_split_one_by_one_and_keep_every_bit(tmp_path, monkeypatch):
    rng, rows = np.random.default_rng(0), 20_000
    frame = pd.DataFrame({"y": rng.normal(size=rows) * 10.0 ** rng.integers(-300, 15, rows)})
    frame["arm"] = rng.choice(["Placebo", 'Dose "A", daily'], rows)
    frame["k"] = np.where(rng.random(rows) < 0.1, np.nan, rng.integers(0, 9, rows))
    frame.to_csv(tmp_path / "t.csv", index=False, na_rep="NA", encoding="utf-8-sig", lineterminator="\r\n")
    split, split_row = [], scanning.split_row
    monkeypatch.setattr(scanning, "split_row", lambda *arguments: split.append(1) or split_row(*arguments))
    monkeypatch.setattr(scanning, "_BLOCK_CELLS", 9000)
    pd.testing.assert_frame_equal(read_table(tmp_path / "t.csv").frame.reset_index(drop=True), frame, check_exact=True)
    assert len(split) < 500


def test_a_large_trial_is_within_the_limits():
    assert min(files.MAX_CELLS, files.MAX_JSON_CELLS, files.MAX_FILE_BYTES // 20) >= 2 * 500_000 * 50


@pytest.mark.parametrize(("delimiter", "message"), [(",", "cells in over 20 columns"), (" ", "cells separated by ' '")])
def test_a_file_that_is_too_slow_to_split_is_refused_before_it_is_split(tmp_path, monkeypatch, delimiter, message):
    monkeypatch.setattr(files, "MAX_SPLIT_CELLS", 100)
    monkeypatch.setattr(scanning, "MOST_COLUMNS", 20)
    monkeypatch.setattr(csv, "reader", None)
    (tmp_path / "t.csv").write_text((delimiter.join("1" * 50) + "\n") * 10)
    with pytest.raises(PostcardError, match=f"{message}, and the limit is 100"):
        read_table(tmp_path / "t.csv", options=ReadOptions(delimiter=delimiter))
