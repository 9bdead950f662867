"""What a file's value labels say of events, visits and codes for no value."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy.stats import mannwhitneyu
from statsmodels.duration.hazard_regression import PHReg

from tests.cli.plans import estimate, people, refusal, visits, warned

PEOPLE = people(80)
TIMES = PEOPLE.assign(time=np.exp(PEOPLE.y), died=1.0 * (PEOPLE.index % 3 > 0))
HAZARD = 'estimator = "hazard_ratio"\n'
LONG = visits(PEOPLE)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def labelled(data, **labels):
    pyreadstat.write_sav(data, "a.sav", variable_value_labels=labels)
    return "a.sav"


@pytest.mark.parametrize("censored", ["Censored", "Right-censored", "Alive", "No event", "No"])
def test_an_event_that_is_labelled_as_none(censored):
    data = labelled(TIMES.assign(status=1 - TIMES.died), status={0: "Died", 1: censored, 9: "Missing"})
    said = (refusal if "ensored" in censored else warned)("Surv(time, status) ~ arm", HAZARD, data)
    assert f"counts {censored!r} as an event" in said and "status == 0" in said
    if censored != "No":
        for status, more in [("status == 1", ""), ("status != 0", ""), ("status", "event = 1")]:
            assert repr(censored) in warned(f"Surv(time, {status}) ~ arm", HAZARD + more, data)


@pytest.mark.parametrize(
    ("status", "more"),
    [("status", 'event = "Died"'), ("status", "event = 1"), ("status == 1", ""), ('status == "Died"', "")],
)
def test_the_event_by_its_label_or_its_code(status, more):
    data = labelled(TIMES.assign(status=2 - TIMES.died), status={1: "Died", 2: "Censored"})
    cox = np.exp(PHReg(TIMES.time, TIMES[["arm"]], TIMES.died).fit().params[0])
    assert estimate(f"Surv(time, {status}) ~ arm", HAZARD + more, data) == pytest.approx(cox, rel=1e-5)
    assert not warned(f"Surv(time, {status}) ~ arm", HAZARD + more, data)


@pytest.mark.parametrize(
    "labels", [{0: "Censored", 1: "Died"}, {0: "No", 1: "Yes"}, {0: "In ward", 1: "Discharged alive"}]
)
def test_sound_labels_draw_no_warning(labels):
    assert not warned("Surv(time, died) ~ arm", HAZARD, labelled(TIMES, died=labels))


def test_a_cause_that_is_labelled_as_censoring():
    data = labelled(TIMES.assign(why=1.0 + TIMES.index % 3), why={1: "Relapse", 2: "Death", 3: "Censored"})
    plan = 'estimator = { name = "cumulative_incidence", tau = 1, cause = 1 }\n[read]\nnumeric_columns = ["why"]'
    assert "counts 'Censored' as an event" in refusal("Surv(time, why) ~ arm", plan, data)
    assert "Censored" not in warned("Surv(time, why * (why < 3)) ~ arm", plan, data)


def test_the_warning_on_a_binary_event_ignores_labels_of_no_value():
    data = labelled(TIMES, died={0: "Yes", 1: "No", 8: "Refused", 9: "Missing"})
    assert "1 was counted as the event" in warned("died ~ arm", 'family = "binomial"', data)
    assert not warned("I(died == 0) ~ arm", 'family = "binomial"', data)


def mmrm(at="", more=""):
    return f'participant = "id"\nestimator = {{ name = "mmrm", visit = "visit"{at} }}\n{more}'


def difference_at(visit):
    """With complete data and no covariates, the MMRM gives the difference of the means."""
    return pytest.approx(LONG[LONG.visit == visit].groupby("arm").y.mean().diff()[1])


@pytest.mark.parametrize(
    ("at", "more", "visit"),
    [
        ("", "", 3),
        (', at = "6 months"', "", 2),
        (", at = 2", "", 2),
        ("", 'subset = "visit < 2.5"', 2),
        ("", "subset = 'visit != \"1 year\"'", 2),
        ("", "subset = 'visit <= \"6 months\"'", 2),
        (", at = 1", 'subset = "visit != 3"', 1),
    ],
)
def test_visits_by_label_or_code(at, more, visit):
    data = labelled(LONG, visit={1: "6 weeks", 2: "6 months", 3: "1 year"})
    assert estimate("y ~ arm", mmrm(at, more), data) == difference_at(visit)


def test_visits_by_both_label_and_code_are_refused():
    data = labelled(LONG, visit={1: "6 weeks", 2: "6 months", 3: "1 year"})
    assert "both by label" in refusal("y ~ arm", mmrm(', at = "6 months"', 'subset = "visit != 3"'), data)


def test_codes_that_follow_the_alphabet_do_not_overrule_the_weeks():
    encoded = LONG.assign(visit=LONG.visit.map({1: 2.0, 2: 3.0, 3: 1.0}))
    assert estimate(
        "y ~ arm", mmrm(), labelled(encoded, visit={1: "Week 12", 2: "Week 4", 3: "Week 8"})
    ) == difference_at(3)


GRADES = PEOPLE.assign(grade=np.where(PEOPLE.index % 9 == 0, 9.0, np.digitize(PEOPLE.y, [0, 1])))
SCALE = {0: "Mild", 1: "Moderate", 2: "Severe"}
NUMERIC = '[read]\nnumeric_columns = ["grade"]\n'
RANKS = 'estimator = "mann_whitney"\nmissing = "drop"\n'


@pytest.mark.parametrize("label", ["Not assessed", "Unknown", "Non-evaluable"])
def test_a_code_for_no_value_is_named_wherever_its_size_counts(label):
    data = labelled(GRADES, grade=SCALE | {9: label})
    assert label in refusal("grade ~ arm", RANKS, data)
    for formula, more in [("grade ~ arm", RANKS), ("y ~ arm + grade", ""), ("I(grade >= 2) ~ arm", "")]:
        assert f"9 = {label!r} in 9 rows" in warned(formula, more + NUMERIC, data)
    for formula in ["I(grade == 2) ~ arm", "y ~ arm + factor(grade)"]:
        assert label not in warned(formula, NUMERIC, data)


@pytest.mark.parametrize(
    ("labels", "more"),
    [(SCALE, NUMERIC + 'missing_values = { grade = ["Not assessed"] }'), ({}, 'subset = "grade != 9"')],
)
def test_the_remedies_leave_the_code_out(labels, more):
    data, seen = labelled(GRADES, grade=labels | {9: "Not assessed"}), GRADES[GRADES.grade < 9]
    treated, controls = seen.grade[seen.arm == 1], seen.grade[seen.arm == 0]
    chance = mannwhitneyu(treated, controls).statistic / len(treated) / len(controls)
    assert estimate("grade ~ arm", RANKS + more, data) == pytest.approx(chance)
    assert "Not assessed" not in warned("grade ~ arm", RANKS + more, data)


def test_an_ordered_level_for_no_value():
    scale = SCALE | {9: "Not done"}
    GRADES.assign(grade=pd.Categorical(GRADES.grade.map(scale), scale.values(), ordered=True)).to_parquet("a.parquet")
    assert "'Not done' in 9 rows" in warned("grade ~ arm", RANKS, "a.parquet")


def test_three_labelled_arms_by_label_or_by_code():
    three = PEOPLE.assign(arm=1.0 + PEOPLE.index % 3)
    data, means = labelled(three, arm={1: "Placebo", 2: "Low", 3: "High"}), three.groupby("arm").y.mean()
    for arms, first in [(("Placebo", "Low", "High"), 3), ((1, 2, 3), 2)]:
        shares = ", ".join(f'{arm} = "1/3"' for arm in arms)
        design = f'exposure_indicator = "arm"\nreference = {arms[0]!r}\nexposure_prob = {{ {shares} }}\n'
        assert estimate("y ~ arm", "", data, design=design) == pytest.approx(means[first] - means[1])
