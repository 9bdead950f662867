"""Two files that say the same in different ways are joined, and two that differ are refused."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from postcard_cli.agreement import compare
from tests.cli.plans import estimate, people, refusal, result, slope, visits, warned

PEOPLE = people()
LONG = visits(PEOPLE)
SUBJECTS = PEOPLE.drop(columns="y")
FORMULA = "y ~ arm + x + sex"
RIGHT = pytest.approx(slope(LONG[LONG.visit == 3], "x", "sex"), rel=1e-5)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LONG.to_csv("a.csv", index=False)
    SUBJECTS.to_csv("b.csv", index=False)


def joining(name, more=""):
    return f'participant = "id"\njoin = "{name}"\nsubset = "visit == 3"\n{more}'


@given(st.lists(st.floats(-1e12, 1e12).filter(lambda x: abs(x) > 1e-20), min_size=1, max_size=20))
def test_single_precision_agrees_and_a_change_in_the_fourth_digit_does_not(numbers):
    double, owner = pd.Series(numbers, name="x"), np.arange(len(numbers))
    assert not compare(double, double.astype("float32").astype(float), owner, ()).differs.any()
    assert compare(double, double * 1.001, owner, ()).differs.all()


def test_long_whole_numbers_must_be_equal():
    days = pd.Series([20200101.0, 20200103.0], name="day")
    assert compare(days, days[::-1].reset_index(drop=True), np.arange(2), ()).differs.all()


def test_a_stata_float_agrees_with_its_text():
    SUBJECTS.astype({"x": "float32"}).to_stata("b.dta", write_index=False)
    assert estimate(FORMULA, joining("b.dta"), "a.csv") == RIGHT


def write(name, data, coding):
    """The arm as text, as plain codes, or as codes with labels."""
    if coding == "text":
        data, coding = data.assign(arm=data.arm.map({0: "Placebo", 1: "Drug"})), {}
    elif isinstance(coding, dict):
        data = data.assign(arm=data.arm.map(dict(enumerate(coding))))
    pyreadstat.write_sav(data, name, variable_value_labels={"arm": coding} if coding else {})


LABELS = {0: "Placebo", 1: "Drug"}


@pytest.mark.parametrize("reference", ['"Placebo"', "0"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (None, LABELS),
        (LABELS, None),
        ("text", LABELS),
        (LABELS, "text"),
        (LABELS, {2: "Placebo", 1: "Drug"}),
        (LABELS, {0: "PBO", 1: "Active"}),
    ],
)
def test_codes_agree_with_their_labels(ours, theirs, reference):
    write("a.sav", LONG, ours)
    write("b.sav", SUBJECTS, theirs)
    assert estimate(FORMULA, joining("b.sav", f"reference = {reference}"), "a.sav") == RIGHT


@pytest.mark.parametrize("reference", ['"Placebo"', "0"])
def test_equal_codes_with_swapped_labels_disagree(reference):
    write("a.sav", LONG, LABELS)
    write("b.sav", SUBJECTS, {0: "Drug", 1: "Placebo"})
    assert "disagrees in 180 rows" in refusal(FORMULA, joining("b.sav", f"reference = {reference}"), "a.sav")


def test_labels_of_an_unused_column_draw_no_warning():
    coded = SUBJECTS.assign(sex=1.0 + (SUBJECTS.sex == "M"))
    pyreadstat.write_sav(coded, "b.sav", variable_value_labels={"sex": {1: "F", 2: "M"}})
    assert not warned("y ~ arm + x", joining("b.sav"), "a.csv")


@pytest.mark.parametrize("kept", [LONG.visit == 1, LONG.index % 7 > 0, LONG.visit == 0])
def test_blank_covariates_are_filled_from_the_joined_file(kept):
    LONG.assign(**{name: LONG[name].where(kept) for name in ("arm", "x", "sex")}).to_csv("a.csv", index=False)
    found = result(FORMULA, joining("b.csv"), "a.csv")
    assert found["estimate"] == RIGHT and "was taken from b.csv" in " ".join(found["reading_notes"])


def test_blanks_in_the_joined_file_leave_the_data_as_they_are():
    SUBJECTS.assign(x=SUBJECTS.x.where(SUBJECTS.index > 9)).to_csv("b.csv", index=False)
    assert estimate(FORMULA, joining("b.csv"), "a.csv") == RIGHT


def test_a_blank_outcome_or_flag_is_a_disagreement():
    PEOPLE.assign(visit=3, FL="Y").to_csv("b.csv", index=False)
    PEOPLE.assign(y=PEOPLE.y.where(PEOPLE.index > 0), FL=["", *"Y" * 59]).to_csv("a.csv", index=False)
    assert "'y' is in both files" in refusal(FORMULA, joining("b.csv", 'missing = "drop"'), "a.csv")
    flagged = 'participant = "id"\njoin = "b.csv"\nsubset = \'FL == "Y"\''
    assert "a.csv has a blank and b.csv has 'Y'" in refusal("x ~ arm", flagged, "a.csv")


def test_a_disagreement_counts_if_the_subset_may_keep_the_row():
    LONG.assign(x=LONG.x.mask(LONG.index == 0, 5)).to_csv("a.csv", index=False)
    assert estimate(FORMULA, joining("b.csv"), "a.csv") == RIGHT
    LONG.assign(x=LONG.x.mask(LONG.index == 120, 5)).to_csv("a.csv", index=False)
    assert "disagrees in 1 rows" in refusal(FORMULA, joining("b.csv"), "a.csv")
    PEOPLE.assign(ITT=["N", *"Y" * 59]).to_csv("a.csv", index=False)
    SUBJECTS.assign(ITT="Y").to_csv("b.csv", index=False)
    plan = 'participant = "id"\njoin = "b.csv"\nsubset = \'ITT == "Y"\''
    assert "'ITT' is in both files" in refusal(FORMULA, plan, "a.csv")


def workbook(name, **sheets):
    with pd.ExcelWriter(name) as book:
        for title, (data, skipped) in sheets.items():
            data.to_excel(book, sheet_name=title, index=False, startrow=skipped)


def test_the_layout_of_the_data_is_not_forced_on_the_joined_file():
    workbook("a.xlsx", Draft=(LONG[:9], 2), Final=(LONG[["id", "visit", "y"]], 2))
    layout = '[read]\nsheet = "Final"\nheader_row = 3\n'
    assert estimate(FORMULA, joining("b.csv", layout), "a.xlsx") == RIGHT
    workbook("b.xlsx", Draft=(SUBJECTS.assign(x=1), 0), Final=(SUBJECTS, 0))
    assert estimate(FORMULA, joining("b.xlsx", layout), "a.xlsx") == RIGHT
    workbook("b.xlsx", Old=(SUBJECTS.assign(x=1), 0), New=(SUBJECTS, 0))
    assert "[read.join]" in refusal(FORMULA, joining("b.xlsx", layout), "a.xlsx")
    assert estimate(FORMULA, joining("b.xlsx", layout + '[read.join]\nsheet = "New"'), "a.xlsx") == RIGHT
    assert "no sheet 'Nwe'" in refusal(FORMULA, joining("b.xlsx", layout + '[read.join]\nsheet = "Nwe"'), "a.xlsx")


def test_the_files_of_a_history_have_their_own_options():
    controls = PEOPLE[PEOPLE.arm == 0]
    workbook("h.xlsx", Few=(controls[["id", "y"]][:20], 0), All=(controls[["id", "y"]], 0))
    controls[["id", "x"]].assign(x=controls.x.mask(controls.index == 0, -77)).to_csv("hb.csv", index=False)
    plan = 'participant = "id"\njoin_hist = "hb.csv"\ntarget_effect = 1\nlearners = "glm"\n'
    plan += '[read.data_hist]\nsheet = "All"\n[read.join_hist]\nmissing_values = [-77]'
    found = result("y ~ arm + x", plan, "h.xlsx", command="plan")
    assert found["assumptions"]["controls"] == 30 and "hb.csv: '-77.0' was read as missing" in str(
        found["reading_notes"]
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [("[read.join]\nshet = 1", "[read.join] in plan.toml"), ("[read.join]\nseed = 1", "seed stands under [read.join]")],
)
def test_a_slip_in_a_files_own_options(table, message):
    assert message in refusal(FORMULA, joining("b.csv", table), "a.csv")


def test_keys_with_a_point_need_no_quotes():
    data = PEOPLE.assign(arm=np.resize([0, 2.5, 2.75], 60), **{"base.line": PEOPLE.x.mask(PEOPLE.index < 3, 99)})
    data.to_csv("a.csv", index=False)
    design = 'exposure_indicator = "arm"\nreference = 0\nexposure_prob = { 0 = "1/3", 2.5 = "1/3", 2.75 = "1/3" }\n'
    more = 'missing = "drop"\n[read]\nmissing_values = { base.line = [99] }'
    assert result("y ~ arm + base.line", more, "a.csv", design=design)["n"] == 57
    assert '("2.5")' in refusal("y ~ arm", "", "a.csv", design=design.replace("2.75", "2"))
