"""One row for each participant: `participant`, `subset`, and identifiers that repeat unasked."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import postcard_core as pc
from tests.conftest import make_trial, noted, same

TRIAL = make_trial(200).assign(USUBJID=[f"P-{i}" for i in range(200)])
VISITS = pd.concat(
    [
        TRIAL.assign(PARAMCD=parameter, AVISITN=week, y=TRIAL.y + week * (TRIAL.x > 0) + len(parameter))
        for parameter in ("ACTOT", "ITEM01")
        for week in (8, 16, 24)
    ],
    ignore_index=True,
)
WEEK_24 = 'PARAMCD == "ACTOT" & AVISITN == 24'
CHOSEN = VISITS.query("PARAMCD == 'ACTOT' and AVISITN == 24")


def fit(data, formula="y ~ arm + x", **options):
    return pc.rctglm(formula, "arm", 0.5, data, **options)


def controls(data):
    return data[data.arm == 0]


#: Every function that reads a trial or a history, giving a number that depends on the rows.
READERS = {
    "rctglm": lambda d, **o: fit(d, **o).std_error,
    "score": lambda d, **o: pc.rctglm_with_prognosticscore("y ~ arm", "arm", 0.5, d, prog_model="x", **o).std_error,
    "dry_run": lambda d, **o: int(
        pc.dry_run("y ~ arm + x", "arm", 0.5, d, **o).split("Participants:")[1].split()[0].replace(",", "")
    ),
    "fit_best_learner": lambda d, **o: pc.fit_best_learner("y ~ x", controls(d), learners="glm", **o).leaderboard.rmse[
        0
    ],
    "plan_trial": lambda d, **o: pc.plan_trial("y ~ x", controls(d), 2, 0.5, learners="glm", **o).to_frame().rmse[2],
    "variance_ancova": lambda d, **o: pc.variance_ancova("y ~ x", d, **o),
    "repeat_power_linear": lambda d, **o: pc.repeat_power_linear(1, ["y ~ x"], d, ns=[50], **o).to_frame().power[0],
    "simulate_trials": lambda d, **o: (
        pc.simulate_trials(
            "y ~ arm + x", "arm", 0.5, n=100, n_sim=5, data_hist=controls(d), target_effect=1, **o
        ).estimated_se
    ),
}


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_every_function_chooses_rows_and_checks_participants(read):
    assert read(VISITS, participant="USUBJID", subset=WEEK_24) == read(CHOSEN)
    with pytest.raises(
        pc.PostcardError, match=r"'USUBJID' repeats.*'P-\d+' has 6 rows.*'AVISITN' \(8, 16, 24\) and 'PARAMCD'"
    ):
        read(VISITS, participant="USUBJID")
    with pytest.warns(pc.PostcardWarning, match="'USUBJID' repeats"):
        read(VISITS)


def test_the_result_and_the_report_count_what_was_left_out():
    data = VISITS.assign(FL=np.where(VISITS.USUBJID.isin(["P-1", "P-2"]), "", "Y"))
    result = fit(data, subset=f'{WEEK_24} & FL == "Y"')
    counts = {'fail PARAMCD == "ACTOT"': 600, "fail AVISITN == 24": 400, 'lack a value for FL == "Y"': 2}
    assert result.left_out == result.to_dict()["left_out"] == counts and result.n == 198
    assert noted(result, "left out 1,002 of the 1,200 rows") and "fail AVISITN == 24</td>" in result.report()
    assert result.provenance["settings"]["subset"].startswith(WEEK_24)


@given(st.integers(25, 50), st.sets(st.sampled_from(["north", "south", "west"]), min_size=2))
@pytest.mark.filterwarnings("ignore:The arms 0, 1 have")
def test_a_subset_equals_filtering_first(age, sites):
    subset = f"(age > {age} | x < 0) & site %in% c({', '.join(map(repr, sorted(sites)))})"
    same(fit(TRIAL, subset=subset), fit(TRIAL[((TRIAL.age > age) | (TRIAL.x < 0)) & TRIAL.site.isin(sites)]))


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ('PARAMCD == "actot"', "never occurs in data. Did you mean 'ACTOT'"),
        ("AVISITN == 12", "'AVISITN' holds '8', '16', '24'"),
        ("AVISITN = 24", "To compare, write =="),
        ("AVISITN", "no condition"),
        ("PARAMCD", "no condition"),
        ("AVISTN == 24", "Did you mean 'AVISITN'"),
        ("AVISITN == 8 | 16 + PARAMCD", "needs numbers"),
        ("AVISITN == 8 | 16", "write each out"),
        ('DTYPE != "LOCF"', r"blank in 400 rows.*write \(is.na\(DTYPE\) \| DTYPE"),
        (VISITS.AVISITN == 24, "condition in quotes"),
    ],
)
def test_a_faulty_subset(subset, message):
    with pytest.raises(pc.PostcardError, match=message):
        fit(VISITS.assign(DTYPE=np.where(VISITS.AVISITN > 8, "LOCF", "")), subset=subset)


def test_a_subset_on_the_outcome_or_that_thins_one_arm_warns():
    with pytest.warns(pc.PostcardWarning, match="known only after follow-up"):
        fit(TRIAL, subset="y > -2")
    two_to_one = make_trial().assign(arm=np.arange(300) >= 100, completed=np.arange(300) >= 25)
    with pytest.warns(pc.PostcardWarning, match='Pass exposure_prob="observed"'):
        pc.rctglm("y ~ arm", "arm", 2 / 3, two_to_one, subset="completed")


@pytest.mark.parametrize(
    "name", ["id", "ID", "subject", "SUBJID", "record_id", "Patient.ID", "pat_no", "ptid", "study_id"]
)
def test_an_identifier_is_known_by_its_name(name):
    with pytest.warns(pc.PostcardWarning, match=f"{name!r} repeats: 1,200 rows hold 200"):
        fit(VISITS.rename(columns={"USUBJID": name}))


@pytest.mark.parametrize(
    "name", ["site_id", "SITEID", "household_id", "hhid", "family", "cluster", "centre", "STUDYID"]
)
def test_a_site_or_household_is_no_identifier(name):
    values = 7 if name == "STUDYID" else 100
    assert not noted(fit(make_trial().assign(**{name: np.arange(300) % values})), "repeats")


def test_participants_that_are_numbered_within_sites():
    data = make_trial().assign(SUBJID=lambda d: d.groupby("site").cumcount())
    same(fit(data), fit(data, participant=["site", "SUBJID"]))
    with pytest.raises(pc.PostcardError, match="'SUBJID' repeats"):
        fit(data, participant="SUBJID")


def test_copies_and_missing_identifiers():
    with pytest.raises(pc.PostcardError, match="'P-7' has 2 rows .* are copies"):
        fit(pd.concat([TRIAL, TRIAL[7:8]]), participant="USUBJID")
    with pytest.raises(pc.PostcardError, match=r"missing in 1 row \(3\)"):
        fit(TRIAL.replace({"P-3": " "}), participant="USUBJID")


def test_a_dot_leaves_out_the_participant():
    same(fit(TRIAL[["y", "arm", "x", "USUBJID"]], "y ~ .", participant="USUBJID"), fit(TRIAL))


def test_an_error_mentions_the_repeats_that_caused_it():
    events = pd.concat([TRIAL.assign(event_name="baseline", y=np.nan), TRIAL.assign(event_name="end", x=np.nan)])
    with pytest.raises(pc.PostcardError, match="'USUBJID' repeats.*'event_name'.*One row is needed"):
        fit(events, missing="drop")


@pytest.mark.parametrize("columns", [["id"], [], ["id", "study"]], ids=["identifier", "none", "across studies"])
def test_repeats_in_a_history_never_straddle_folds(columns):
    people = make_trial(100).assign(id=range(100), study=np.arange(100) // 10)
    history = pd.concat([people, people.assign(y=people.y + 0.1, study=people.study // 2 * 2)])
    with pytest.warns(pc.PostcardWarning, match="kept in the same fold"):
        groups = "study" if "study" in columns else None
        model = pc.fit_best_learner("y ~ x + age", history[["y", "x", "age", *columns]], learners="glm", groups=groups)
    np.testing.assert_array_equal(model.folds[:100], model.folds[100:])


def test_coarse_or_derived_covariates_are_no_sign_of_repeats():
    data = make_trial(3000).assign(square=lambda d: d.age**2, score=lambda d: (5 * d.x).round())
    for formula in ("y ~ age + square", "y ~ age + score + site"):
        assert not pc.fit_best_learner(formula, data, learners="glm").provenance["grouped"]


def test_the_selection_serves_the_history_if_it_has_the_columns():
    past = controls(VISITS).assign(x=lambda d: d.x + 0.01)
    options = {"prog_formula": "y ~ x", "learners": "glm", "participant": "USUBJID", "subset": WEEK_24}

    def scored(history):
        return pc.rctglm_with_prognosticscore("y ~ arm", "arm", 0.5, VISITS, data_hist=history, **options)

    tidy = past.query("PARAMCD == 'ACTOT' and AVISITN == 24")[["y", "x"]]
    assert scored(past).prog.model.provenance["n"] == scored(tidy).prog.model.provenance["n"] == len(tidy)
    with pytest.raises(pc.PostcardError, match="history too, which lacks 'AVISITN'"):
        scored(past.drop(columns="AVISITN"))


def test_a_blinded_dry_run_passes_over_conditions_on_the_arm():
    summary = pc.dry_run("y ~ arm + x", "arm", 0.5, VISITS.drop(columns="arm"), subset=f"{WEEK_24} & arm != 2")
    assert "200 of 1,200 rows" in summary and "conditions on the arm" in summary
