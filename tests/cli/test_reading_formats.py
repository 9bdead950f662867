"""Date formats, two-digit years, missing values that are levels, and compressed Dataset-JSON."""

import datetime
import gzip
import json
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from click.testing import CliRunner

from postcard_cli.main import main
from postcard_cli.readers import ReadOptions, files, read_table
from postcard_core import PostcardError, PostcardWarning
from tests.cli.plans import estimate, people, refusal, slope, warned

WHEN = pd.Timestamp("2021-03-04 15:30")
SAS_SECONDS = (WHEN - pd.Timestamp("1960-01-01")).total_seconds()
SPSS_SECONDS = (WHEN.to_pydatetime() - datetime.datetime(1582, 10, 14)).total_seconds()
SAS_DATES = "DATE11. E8601DA10. YYMMDDN8. DDMMYYS10. MONYY7. NLDATE20. JULIAN7. YYQ6. WORDDATX18. EURDFDE9."
SAS_TIMES = "DATETIME22.3 E8601DN10. E8601DX25. E8601LX25. B8601DX20. E8601DZ. NLDATM30. MDYAMPM19. DTDATE9. DTMONYY7."
FORMATS = [
    *(("xpt", name, SAS_SECONDS // 86400, WHEN.normalize()) for name in SAS_DATES.split()),
    *(("xpt", name, SAS_SECONDS, WHEN) for name in SAS_TIMES.split()),
    *(("dta", name, SAS_SECONDS // 86400, WHEN.normalize()) for name in ("%td", "%-tdDD/NN/CCYY", "%dCY-N-D")),
    *(("dta", name, SAS_SECONDS * 1000, WHEN) for name in ("%tc", "%tCDDmonCCYY_HH:MM", "%-tcCCYY-NN-DD")),
    *(("sav", name, SPSS_SECONDS, WHEN.normalize()) for name in ("DATE9", "SDATE10", "MOYR8", "QYR8", "WKYR10")),
    *(("sav", name, SPSS_SECONDS, WHEN) for name in ("DATETIME23.2", "YMDHMS19")),
]
WRITERS = {"xpt": pyreadstat.write_xport, "dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def formatted(kind, display, number):
    WRITERS[kind](pd.DataFrame({"t": [number, np.nan, number]}), f"a.{kind}", variable_format={"t": display})
    return f"a.{kind}"


def ndjson(rows, **described):
    top = {"records": len(rows), "columns": [{"name": "t", "dataType": "double", **described}]}
    return "\n".join(map(json.dumps, [top, *([value] for value in rows)])).encode()


@pytest.mark.parametrize(("kind", "display", "number", "expected"), FORMATS)
def test_date_formats(kind, display, number, expected):
    Path("a.ndjson").write_bytes(ndjson([number, None], displayFormat=display))
    for path in [formatted(kind, display, number), *["a.ndjson"] * (kind == "xpt")]:
        column = read_table(path, dates=["t"]).frame.t
        assert column.iloc[0] == expected and pd.isna(column.iloc[1])


@pytest.mark.parametrize(
    ("kind", "display"), [("xpt", "BEST12."), ("xpt", "DATEGRP."), ("xpt", "MMSS5."), ("dta", "%tm"), ("sav", "MONTH9")]
)
def test_other_formats_stay_numbers(kind, display):
    assert read_table(formatted(kind, display, 7.0), dates=["t"]).frame.t.iloc[0] == 7


def test_the_stored_number_of_a_date_must_be_asked_for():
    path = formatted("xpt", "YEAR4.", 2014.0)
    with pytest.raises(PostcardError, match=r"Its format is YEAR4.*numeric_columns"):
        read_table(path)
    assert read_table(path, options=ReadOptions(numeric_columns=["t"])).frame.t.iloc[0] == 2014


def years(name, cells, **options):
    Path("a.csv").write_text("\n".join([name, *cells]))
    return read_table("a.csv", dates=[name], options=ReadOptions(date_format="%d%b%y", **options))


def test_two_digit_years():
    found = years("seen", ["15MAR99", "15MAR03"])
    assert list(found.frame.seen.dt.year) == [1999, 2003] and "1999 to 2003" in found.notes[0] and not found.warnings
    with pytest.raises(PostcardError, match="'15MAR68' in row 2.* 2068, in the future.*latest_year"):
        years("seen", ["15MAR68", "15MAR69"])
    assert "latest_year" in years("BRTHDT", ["15MAR19"]).warnings[0]
    for latest in (2005, {"seen": 2005}):
        found = years("seen", ["15MAR05", "15MAR06", "15MAR68", "2010-01-01"], latest_year=latest)
        assert list(found.frame.seen.dt.year) == [2005, 1906, 1968, 2010]
    with pytest.raises(PostcardError, match="does not exist"):
        years("seen", ["29FEB00"], latest_year=1999)
    with pytest.raises(PostcardError, match="a year of four digits"):
        ReadOptions(latest_year=25)


def test_an_age_from_two_digit_years():
    data = people().assign(start=pd.Timestamp("2020-03-01"), days=np.arange(60) ** 2 * 7 + 9000)
    data.assign(born=data.start - pd.to_timedelta(data.days, "D")).to_csv("a.csv", index=False, date_format="%d/%m/%y")
    formula, plan = "y ~ arm + I(start - born)", '[read]\ndate_format = "%d/%m/%y"\n'
    assert "century" in refusal(formula, plan, "a.csv")
    assert estimate(formula, plan + "latest_year = 2020", "a.csv") == pytest.approx(slope(data, "days"))
    assert not warned(formula, plan + "latest_year = 2020", "a.csv")


@pytest.mark.parametrize(
    ("cells", "is_level"),
    [
        (["Null", "Partial"], True),
        (["NULL", "PARTIAL"], True),
        (["null", "present"], True),
        (["NULL", "North"], False),
        (["NULL", "Y", "N"], False),
        (["Null", "701", "702"], False),
    ],
)
def test_null_in_a_column_that_is_declared_to_be_text(cells, is_level):
    frame = pd.DataFrame({"prior": cells})
    frame.to_csv("a.csv", index=False)
    frame.to_parquet("a.parquet")
    as_text = read_table("a.csv", options=ReadOptions(text_columns=["prior"]))
    for table in (as_text, read_table("a.parquet", categories=["prior"])):
        assert table.frame.prior.notna().all() == is_level
    assert read_table("a.csv").frame.prior.isna().iloc[0]
    assert (
        read_table("a.parquet", options=ReadOptions(missing_values=["null"]), categories=["prior"])
        .frame.prior.isna()
        .iloc[0]
    )


@pytest.mark.parametrize("level", ["Null", "NA", "Missing"])
def test_a_level_that_the_plan_spells_out(level):
    data = people().assign(prior=np.resize([level, "Partial", "Relapse"], 60))
    data.to_csv("a.csv", index=False)
    right = slope(data[data.prior == level])
    assert estimate("y ~ arm", f"subset = 'prior == \"{level}\"'", "a.csv") == pytest.approx(right)


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("letter", [b"A", b"Z", b"_"])
def test_special_missing_values_of_a_transport_file_are_no_blanks(version, letter):
    frame = pd.DataFrame({"site": ["ABC", "", "C", "D"], "dose": [12345, np.nan, 1, 0]})
    pyreadstat.write_xport(frame, "a.xpt", file_format_version=version)
    Path("a.xpt").write_bytes(Path("a.xpt").read_bytes().replace(b"\x44\x30\x39" + bytes(5), letter + bytes(7)))
    found = read_table("a.xpt", options=ReadOptions(blank_as={"dose": 5, "site": "B"})).frame
    np.testing.assert_array_equal(found.dose, [np.nan, 5, 1, 0])
    assert list(found.site) == ["ABC", "B", "C", "D"]


@pytest.mark.parametrize("compress", [zlib.compress, gzip.compress])
def test_compressed_dataset_json(compress, monkeypatch):
    numbers = np.random.default_rng(0).normal(size=60_000).tolist()
    packed, path = compress(ndjson(numbers), 1), Path("a.dsjc")
    path.write_bytes(packed)
    assert read_table(path).frame.t.tolist() == numbers
    for broken in (packed[:-3], packed[: len(packed) // 2], packed + packed):
        path.write_bytes(broken)
        with pytest.raises(PostcardError, match="damaged or cut short"):
            read_table(path)
    path.write_bytes(compress(b"x,y\n1,2\n"))
    with pytest.raises(PostcardError, match="compressed with"):
        read_table(path)
    monkeypatch.setattr(files, "MAX_JSON_BYTES", 2**20)
    path.write_bytes(compress(ndjson([1]) + b" " * 2**23))
    with pytest.raises(PostcardError, match="at least 2,097,152 bytes when unpacked"):
        read_table(path)


def test_an_old_pyreadstat(monkeypatch):
    monkeypatch.setattr(pyreadstat, "__version__", "1.3.5")
    with pytest.warns(PostcardWarning, match="1.3.6 or later"):
        read_table(formatted("sav", "F8.2", 1.0))
    Path("a.sas7bdat").write_bytes(bytes(12) + b"\xc2\xea\x81\x60")
    with pytest.raises(PostcardError, match="deleted rows"):
        read_table("a.sas7bdat")


@pytest.mark.parametrize(
    ("estimator", "named"),
    [
        ('{ name = "cluster", cluster = "ward", average = "cluster" }', "samplesize_cluster"),
        ('"mann_whitney"', "history."),
    ],
)
def test_a_plan_without_a_history_is_sent_to_its_own_function(estimator, named):
    Path("plan.toml").write_text(f"exposure_prob = 0.5\ntarget_effect = 0.3\nsd = 1\nestimator = {estimator}")
    said = CliRunner().invoke(main, "plan plan.toml").stderr
    assert named in said and "logrank" not in said
