"""Rows that the subset leaves out neither stop a file nor change how the other rows are read."""

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.cli.plans import estimate, people, refusal, result, slope

PEOPLE = people()
KEPT = PEOPLE.assign(PARAMCD="ALT", week=12)
SUBSET = "participant = 'id'\nsubset = 'PARAMCD == \"ALT\" & week == 12'\n"
FORMULA = "y ~ arm + x + sex"
RIGHT = pytest.approx(slope(PEOPLE, "x", "sex"))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_others(name="a.csv", kept=KEPT, **changes):
    """The rows of another parameter come first, with some columns changed."""
    others = KEPT.assign(PARAMCD="AST").assign(**{key: np.resize(values, len(KEPT)) for key, values in changes.items()})
    data = pd.concat([others, kept], ignore_index=True)
    data.to_csv(name, index=False) if name.endswith("csv") else data.to_excel(name, index=False)
    return name


FAULTS = [
    {"y": ["<5", "3"]},
    {"y": ["POSITIVE", "NEGATIVE"]},
    {"y": ["1,5", "2.5"]},
    {"y": ["1e999", "2"]},
    {"x": ["#REF!", "2"]},
    {"x": ["2021-03-04"]},
    {"sex": ["f", "F"]},
    {"sex": ["MISSING", "F"]},
    {"sex": ["1", "2", "F"]},
    {"arm": ["-", "Screen failure"]},
]


@pytest.mark.parametrize("changes", FAULTS, ids=str)
def test_a_fault_stops_a_file_only_in_a_row_that_is_kept(changes):
    found = result(FORMULA, SUBSET, with_others(**changes))
    assert found["estimate"] == RIGHT and found["left_out"] == {'fail PARAMCD == "ALT"': 60}
    assert "Error" in refusal(FORMULA, SUBSET.replace('== "ALT"', '!= "ALT" | week == 12'), "a.csv")


@pytest.mark.parametrize(
    "changes", [{"PARAMCD": ["NA", "K", "CL"]}, {"PARAMCD": ["Bili", "BILI"]}, {"week": ["Week 4", "4"]}], ids=str
)
def test_faults_in_the_subsets_own_columns(changes):
    found = result(FORMULA, SUBSET, with_others(**changes))
    assert found["estimate"] == RIGHT and sum(found["left_out"].values()) == 60


ODD_CELLS = [
    "",
    "NA",
    "Null",
    "-",
    "TRUE",
    "1,234",
    "1.234,5",
    "007",
    "<5",
    "12 mg",
    "2020-01-02",
    "m",
    "F.",
    "#DIV/0!",
]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.dictionaries(
        st.sampled_from(["id", "arm", "x", "y", "sex", "week"]), st.lists(st.sampled_from(ODD_CELLS), min_size=1)
    )
)
def test_nothing_in_the_other_rows_moves_the_estimate(changes):
    assert estimate(FORMULA, SUBSET, with_others(**changes)) == RIGHT


def test_a_word_is_plainly_not_the_week():
    assert estimate(FORMULA, 'subset = "week == 12"', with_others(week=["Unscheduled", "4"])) == RIGHT


@pytest.mark.parametrize(
    ("changes", "subset"),
    [
        ({"PARAMCD": ["alt", "AST"]}, 'PARAMCD == "ALT"'),
        ({"PARAMCD": ["#REF!", "AST"]}, 'PARAMCD == "ALT"'),
        ({"week": ["Week 12", "4"]}, "week == 12"),
        ({"week": ["Unscheduled", "4"]}, "week != 4"),
    ],
)
def test_a_row_that_may_belong_to_the_subset_is_still_refused(changes, subset):
    assert f"Column {next(iter(changes))!r} has" in refusal(FORMULA, f"subset = '{subset}'", with_others(**changes))


def test_the_refusal_names_the_kept_row():
    data = with_others(kept=KEPT.assign(x=KEPT.x.astype(object).mask(KEPT.index == 4, "ND")), x=["<5"])
    assert "'ND' in row 66," in refusal(FORMULA, SUBSET, data)


def test_words_in_other_rows_do_not_turn_a_quantity_into_categories():
    kept = KEPT.assign(x=np.resize([1, 2, 2, 4, 4, 1], 60))
    found = result("y ~ arm + x", SUBSET + 'by = "x"\nestimator = "glm"', with_others(kept=kept, x=["none"]))
    kept.to_csv("b.csv", index=False)
    alone = result("y ~ arm + x", SUBSET + 'by = "x"\nestimator = "glm"', "b.csv")
    assert found["contrasts"] == alone["contrasts"]


def test_other_rows_still_show_the_order_of_day_and_month():
    kept = KEPT.assign(start="01/01/2020", end=[f"{1 + i % 11:02}/02/2020" for i in range(60)])
    data = with_others(kept=kept, start=["25/01/2020"], end=["25/02/2020"])
    right = slope(PEOPLE.assign(days=np.arange(60) % 11), "days")
    assert estimate("y ~ arm + I(end - start)", SUBSET, data) == pytest.approx(right)


def test_partial_dates_in_other_rows():
    kept = KEPT.assign(start="2020-01-01", end=[f"2020-02-{1 + i % 11:02}" for i in range(60)])
    data = with_others(kept=kept, start=["2019-05", "2019-05-04"], end=["ongoing"])
    right = slope(PEOPLE.assign(days=np.arange(60) % 11), "days")
    assert estimate("y ~ arm + I(end - start)", SUBSET, data) == pytest.approx(right)


def test_a_label_that_only_other_rows_have_can_be_named():
    kept = KEPT.assign(AVALC=np.where(KEPT.y > 0, "PR", "PD"))
    data = with_others(kept=kept, AVALC=["CR", "MISSING", "?"])
    right = slope(KEPT.assign(y=KEPT.y > 0))
    assert estimate('I(AVALC %in% c("CR", "PR")) ~ arm', SUBSET, data) == pytest.approx(right)


def test_merged_cells_percentages_and_totals_in_other_rows():
    book = openpyxl.load_workbook(with_others("a.xlsx"))
    book.active.merge_cells("C2:C4")
    book.active["D5"].number_format = "0%"
    book.active["A9"] = "Mean of the above"
    book.save("a.xlsx")
    assert estimate(FORMULA, SUBSET, "a.xlsx") == RIGHT
    book.active.merge_cells("F70:F75")
    book.save("a.xlsx")
    assert "F70:F75 in column 'PARAMCD' are merged" in refusal(FORMULA, SUBSET, "a.xlsx")


def test_the_subset_reaches_across_a_join():
    """The screen failures are marked in one file and have faults in both. Another parameter has unknown people."""
    failures = people(4).assign(id=list("abcd"), x="not done", y="not done", PARAMCD="ALT", week=12)
    unknown = KEPT[:2].assign(id=["e", ""], PARAMCD="AST")
    pd.concat([KEPT, failures, unknown]).drop(columns="x").to_csv("a.csv", index=False)
    pd.concat([PEOPLE.assign(ITT="Y"), failures.assign(ITT="N")])[["id", "x", "ITT"]].to_csv("b.csv", index=False)
    found = result(FORMULA, SUBSET.replace("week == 12", 'ITT == "Y"') + 'join = "b.csv"', "a.csv")
    assert found["estimate"] == RIGHT and found["left_out"] == {'fail PARAMCD == "ALT"': 2, 'fail ITT == "Y"': 4}


def test_a_labelled_code_for_no_value_in_other_rows():
    data = pd.concat([KEPT, KEPT.assign(PARAMCD="AST", y=-7.0)])
    pyreadstat.write_sav(data, "a.sav", variable_value_labels={"y": {-7: "Refused"}})
    assert estimate(FORMULA, SUBSET, "a.sav") == RIGHT
