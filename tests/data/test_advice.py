"""Notes, warnings and remedies that lead from an untidy export to the right analysis."""

import numpy as np
import pandas as pd
import pytest

import postcard_core as pc
from tests.conftest import make_trial, noted, same

TRIAL = make_trial(200).assign(id=np.arange(200))
VISITS = pd.concat([TRIAL.assign(week=12), TRIAL[TRIAL.age < 80].assign(week=24)], ignore_index=True)


def fit(data, formula="y ~ arm + x", **options):
    return pc.rctglm(formula, "arm", "observed", data, **options)


@pytest.mark.parametrize("index", ["id", ["site", "id"]])
def test_an_identifier_may_stand_in_the_index(index):
    same(fit(TRIAL.set_index(index), participant="id"), fit(TRIAL))
    with pytest.raises(pc.PostcardError, match="'id' repeats"):
        fit(VISITS.set_index(index), participant="id")
    with pytest.warns(pc.PostcardWarning, match=f"'id' repeats: {len(VISITS)} rows hold 200"):
        fit(VISITS.set_index(index))
    with pytest.raises(pc.PostcardError, match="In the history, 'id' repeats"):
        pc.fit_best_learner("y ~ x", VISITS.set_index(index), learners="glm", participant="id")


@pytest.mark.parametrize("participant", ["id", None])
def test_participants_whom_the_subset_leaves_with_no_row_are_counted_by_arm(participant):
    lost = TRIAL[TRIAL.age >= 80].arm.value_counts()
    result, by_arm = (
        fit(VISITS, subset="week == 24", participant=participant),
        f"{lost[0]} in arm 0, {lost[1]} in arm 1",
    )
    assert noted(result, f"left {lost.sum()} of the 200 participants of data with no row") and noted(result, by_arm)
    assert f"That left {lost.sum()} participants with no row: {by_arm}." in result.report()
    blinded = pc.dry_run("y ~ arm", "arm", 0.5, VISITS, subset="week == 24", participant=participant)
    assert f"left {lost.sum()} of the 200" in blinded and "in arm" not in blinded
    assert not noted(fit(VISITS, subset="week == 12", participant=participant), "no row")


def test_a_row_without_an_identifier_is_no_lost_participant():
    total = pd.concat([TRIAL, TRIAL[:1].assign(id=np.nan)], ignore_index=True)
    assert not noted(fit(total, subset="!is.na(id)", participant="id"), "no row")


def test_a_note_says_what_a_dot_took_in():
    data = TRIAL[["id", "arm", "x", "age", "site", "y"]]
    assert noted(fit(data, "y ~ x + . - site", participant="id"), "stands for 'age'. All must be known before")
    assert not noted(fit(data), "stands for")
    model = pc.fit_best_learner("y ~ .", data.drop(columns="arm"), learners="glm", participant="id")
    assert noted(model, "The '.' in y ~ . stands for 'x', 'age', 'site'.")


def apart(errors):
    """The trial with a column `z`, whose arm means differ by so many standard errors of a randomised covariate."""
    arm = (TRIAL.arm - TRIAL.arm.mean()) / TRIAL.arm.std(ddof=0)
    within = TRIAL.x - TRIAL.groupby("arm").x.transform("mean")
    correlation = errors / np.sqrt(len(TRIAL))
    return TRIAL.assign(z=0.5 + correlation * arm + np.sqrt(1 - correlation**2) * within / within.std(ddof=0))


def test_a_score_is_suspect_at_three_and_a_half_standard_errors_and_a_covariate_at_six():
    assert not noted(pc.analyze("y ~ arm", "arm", 0.5, apart(3.4), prog_model="z"), "randomisation allows")
    with pytest.warns(pc.PostcardWarning, match="randomisation allows in 'prognostic_score'"):
        pc.analyze("y ~ arm", "arm", 0.5, apart(3.6), prog_model="z")
    assert not noted(fit(apart(5.9), "y ~ arm + z"), "randomisation allows")
    with pytest.warns(pc.PostcardWarning, match="randomisation allows in 'z'"):
        fit(apart(6.1), "y ~ arm + z")


@pytest.mark.parametrize(("name", "levels"), [("TRT01P", ["A", "B"]), ("rx", [0, 1]), ("group", ["Placebo", "Drug"])])
def test_a_covariate_of_a_history_that_looks_like_the_arm_warns(name, levels):
    history = TRIAL.assign(**{name: np.array(levels)[TRIAL.arm]})
    with pytest.warns(pc.PostcardWarning, match=f"'{name}' of the history .* looks like the arm"):
        pc.fit_best_learner(f"y ~ x + {name}", history, learners="glm")
    assert not noted(pc.fit_best_learner("y ~ x + site", history, learners="glm"), "looks like the arm")


@pytest.mark.parametrize("name", ["child", "case", "sid"])
def test_a_name_that_may_be_a_count_is_an_identifier_only_with_many_values(name):
    with pytest.warns(pc.PostcardWarning, match=f"'{name}' repeats"):
        fit(VISITS.rename(columns={"id": name}))
    assert not noted(fit(TRIAL.assign(**{name: TRIAL.id % 12})), "repeats")


def test_numbers_that_repeat_only_across_sites_get_a_hint():
    with pytest.raises(pc.PostcardError, match=r"each site numbers its own .* participant=\['site', 'id'\]"):
        fit(TRIAL.assign(id=TRIAL.groupby("site").cumcount()), participant="id")


def test_the_remedy_for_repeats_suits_a_trial_or_a_history():
    with pytest.raises(pc.PostcardError, match="add up recurrent events and their follow-up"):
        fit(VISITS, participant="id")
    with pytest.warns(pc.PostcardWarning, match="add up recurrent events and their follow-up"):
        fit(VISITS)
    with pytest.raises(pc.PostcardError, match="subset_hist takes the place of subset"):
        pc.fit_best_learner("y ~ x", VISITS, learners="glm", participant="id")


def test_a_padded_label_is_suggested():
    with pytest.raises(pc.PostcardError, match="Did you mean 'west      ', with its spaces"):
        fit(TRIAL.assign(site=TRIAL.site.str.ljust(10)), subset='site == "west"')
