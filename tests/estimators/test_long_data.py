"""An estimator with a row for each visit equals the GLM on each participant's mean, which pandas works out."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import postcard_core as pc
from postcard_core.testing import check_component
from tests.conftest import noted, same
from tests.estimators.small import OverVisits, visits

LONG = visits(150, np.random.default_rng(0)).sample(frac=1, random_state=0).reset_index(drop=True)
HISTORY = visits(200, np.random.default_rng(1)).drop(columns="arm")
OPTIONS = {"estimator": "over_visits", "participant": "id"}


def wide(rows):
    people = rows.groupby("id", sort=False)
    return people.first().assign(y=people.y.mean()).drop(columns="week").reset_index(drop=True)


def analyze(data=LONG, formula="y ~ arm + x", **options):
    return pc.analyze(formula, "arm", 0.5, data, **OPTIONS | options)


def by_glm(data=LONG, formula="y ~ arm + x", **options):
    return pc.analyze(formula, "arm", 0.5, wide(data), **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ arm * x", {}),
        ("y ~ .", {"variance": "model"}),
        ("y ~ arm", {"strata": "site", "randomization": "permuted_block"}),
        ("y ~ arm", {"prog_model": "x"}),
        ("y ~ arm", {"prog_model": lambda frame: 6 + frame.x}),
    ],
)
def test_rows_become_participants(formula, options):
    fit, expected = analyze(LONG, formula, **options), by_glm(LONG, formula, **options)
    same(fit, expected)
    same(fit.unadjusted(), expected.unadjusted())
    assert fit.n == 150 and fit.arm_sizes.equals(expected.arm_sizes)


def test_a_subset_and_an_identifier_in_the_index():
    same(analyze(subset="week < 12"), by_glm(LONG.query("week < 12")))
    same(analyze(LONG.set_index("id")), by_glm())


def test_a_visit_in_the_index():
    same(analyze(LONG.set_index(["id", "week"])), by_glm())


@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_a_covariate_is_missing_only_if_no_row_has_it(missing):
    data = LONG.assign(x=LONG.x.mask((LONG.id < 10) | (LONG.week > 4)))
    fit = analyze(data, missing=missing)
    same(fit, by_glm(data, missing=missing))
    assert fit.n == (140 if missing == "drop" else 150)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (LONG, {"participant": None}, "With a row for each 'week', name the identifier"),
        (pd.concat([LONG, LONG[:1]]), {}, "one row for each 'week'"),
        (LONG.assign(x=LONG.x + LONG.week), {}, "'x' differs between one participant's"),
        (LONG.assign(arm=LONG.arm.mask(LONG.week == 8, 1)), {}, "'arm' differs between one participant's"),
        (LONG.drop(columns="week"), {}, "'week' is not in data"),
        (LONG.assign(week=LONG.week.mask(LONG.index == 3)), {}, r"'week' is missing in 1 row \(3\)"),
    ],
)
@pytest.mark.parametrize("call", [pc.analyze, pc.dry_run])
def test_rows_that_make_no_participant_are_refused(data, options, message, call):
    with pytest.raises(pc.PostcardError, match=message):
        call("y ~ arm + x", "arm", 0.5, data, **OPTIONS | options)


def test_a_score_is_trained_on_participants():
    score = {"prog_formula": "y ~ x + site", "learners": ["glm"]}
    fit = analyze(LONG, "y ~ arm", data_hist=HISTORY, **score)
    same(fit, by_glm(LONG, "y ~ arm", data_hist=wide(HISTORY), **score))
    model = pc.fit_best_learner("y ~ x + site", HISTORY, learners=["glm"], **OPTIONS)
    same(fit, analyze(LONG, "y ~ arm", prog_model=model))
    assert "Prognostic score" in fit.report()


def test_a_trial_is_planned_on_participants():
    options = {"learners": ["glm"], "cv_prog_folds": 2}
    plan = pc.plan_trial("y ~ x", HISTORY, 0.5, 0.5, **OPTIONS, **options)
    expected = pc.plan_trial("y ~ x", wide(HISTORY), 0.5, 0.5, estimator="glm", **options)
    pd.testing.assert_frame_equal(*(pd.DataFrame(one.to_dict()["analyses"]) for one in (plan, expected)))


def test_tables_and_a_figure_reach_the_user():
    fit, means = analyze(), LONG.groupby("week").y.mean()
    table = fit.details["Mean by visit"]
    assert table.visit.tolist() == ["4", "8", "12"] and table.overall.tolist() == pytest.approx(means.tolist())
    assert fit.to_dict()["details"] == {"Mean by visit": table.to_dict("records")}
    np.testing.assert_allclose(fit.plot().axes[0].lines[0].get_ydata(), means)
    report = fit.report()
    for text in (fit.summary(), report):
        assert "Mean by visit" in text and f"{means[12]:.4g}" in text
    assert "The figure of the estimator over_visits" in report and "over_visits (visit=week)" in str(fit)
    table.loc[:, "overall"] = 0
    assert fit.details["Mean by visit"].overall.all()


def with_gaps(n, rng):
    rows = visits(n, rng)
    return rows.assign(x=rows.x.mask(rows.x > 1.5))


@pytest.mark.parametrize(
    ("data_fun", "options"),
    [
        (visits, {}),
        (visits, {"strata": "site", "randomization": "permuted_block"}),
        (with_gaps, {"missing": "drop"}),
        (with_gaps, {"missing": "impute"}),
    ],
)
def test_a_simulated_trial_equals_the_analysis_of_its_rows(data_fun, options):
    simulation = pc.simulate_trials("y ~ arm + x", "arm", 0.5, n=200, n_sim=4, data_fun=data_fun, **OPTIONS, **options)
    expected = by_glm(simulation.replicate_data(3), **options)
    assert simulation.replicates.loc[3, ["estimate", "std_error"]].tolist() == pytest.approx(
        [expected.estimate, expected.std_error]
    )


def test_simulation_from_a_history_resamples_participants():
    design = {"n": 100, "n_sim": 20, "target_effect": 0.5}
    simulation = pc.simulate_trials("y ~ arm + x", "arm", 0.5, data_hist=HISTORY, **design, **OPTIONS)
    expected = pc.simulate_trials("y ~ arm + x", "arm", 0.5, data_hist=wide(HISTORY), estimator="glm", **design)
    pd.testing.assert_frame_equal(simulation.replicates, expected.replicates)
    assert by_glm(simulation.replicate_data(3)).estimate == pytest.approx(simulation.replicates.estimate[3])


def test_a_dry_run_counts_participants():
    for data in (LONG, LONG.drop(columns="arm")):
        assert f"150 of {len(LONG)} rows" in pc.dry_run("y ~ arm + x", "arm", 0.5, data, **OPTIONS)


def test_the_commands(command):
    printed = json.loads(command("analyze --json --report out.html", LONG, "y ~ arm + x", **OPTIONS).stdout)
    assert (printed["estimate"], printed["std_error"]) == pytest.approx((by_glm().estimate, by_glm().std_error))
    assert "Mean by visit" in Path("out.html").read_text(encoding="utf-8")
    assert f"150 of {len(LONG)} rows" in command("analyze --dry-run", LONG, "y ~ arm + x", **OPTIONS).stdout

    options = {**OPTIONS, "learners": ["glm"], "prog_model": "model.json", "target_effect": 0.5}
    command("train", HISTORY, "y ~ arm + x", **options)
    model = pc.fit_best_learner("y ~ .", wide(HISTORY), learners=["glm"])
    np.testing.assert_allclose(pc.load_prognostic_model("model.json").predict(LONG), model.predict(LONG))
    assert (
        json.loads(command("plan --json", HISTORY, "y ~ arm + x", **options).stdout)["assumptions"]["controls"] == 200
    )


def test_the_digest_covers_every_visit_and_a_dot_leaves_the_visit_out():
    changed = LONG.assign(y=LONG.y + (LONG.week == 12))
    assert analyze().provenance["data_sha256"] != analyze(changed).provenance["data_sha256"]
    assert noted(analyze(formula="y ~ ."), "stands for 'x', 'site'.")


@pytest.mark.parametrize("check", ["order_is_irrelevant", "inputs_untouched", "added_effect_is_found"])
def test_the_conformance_checks_serve_long_data(check):
    assert check_component(OverVisits(name="over_visits"), check) is None


def test_a_plan_is_simulated_on_participants():
    plan = pc.plan_trial("y ~ 1", HISTORY, 1, 0.5, simulate=100, **OPTIONS)
    expected = pc.plan_trial("y ~ 1", wide(HISTORY), 1, 0.5, simulate=100, estimator="glm")
    pd.testing.assert_frame_equal(*(pd.DataFrame(one.to_dict()["analyses"]) for one in (plan, expected)))


def test_a_scores_covariate_must_be_known_at_baseline_too():
    model = pc.fit_best_learner("y ~ x", wide(HISTORY), learners=["glm"])
    drifting = LONG.assign(x=LONG.x + LONG.week / 100)
    with pytest.raises(pc.PostcardError, match="'x' differs between one participant's"):
        analyze(drifting, "y ~ arm", prog_model=model)


def test_a_participant_from_whom_no_number_is_derived_is_the_named_cause():
    unseen = LONG.assign(y=LONG.y.mask(LONG.id == 3))
    for call in (lambda: analyze(unseen), lambda: pc.fit_best_learner("y ~ x", unseen, learners=["glm"], **OPTIONS)):
        with (
            warnings.catch_warnings(action="ignore", category=RuntimeWarning),  # NumPy's, for a mean of nothing
            pytest.raises(pc.PostcardError, match="'over_visits' derives no number for 1 of the 150 participants"),
        ):
            call()


def test_an_estimators_own_figure_ignores_no_option():
    with pytest.raises(pc.PostcardError, match="margin"):
        analyze().plot(margin=1)
