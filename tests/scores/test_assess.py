"""The validation of a frozen model, and the importance of its covariates."""

import json

import numpy as np
import pytest
import statsmodels.formula.api as smf
from sklearn.neighbors import KNeighborsRegressor

import postcard_core as pc
from tests.every_estimator.cases import SCORED, case
from tests.scores.controls import codes, controls, model, studies, trial

NEW = studies(first_seed=20).assign(s=lambda rows: model().predict(rows))


@pytest.fixture(scope="module")
def judged():
    return model().assess(NEW, formula="y ~ x", groups="study")


def added(rows, terms):
    return 1 - smf.ols(f"y ~ {terms} + s", rows).fit().scale / smf.ols(f"y ~ {terms}", rows).fit().scale


def test_every_figure_against_statsmodels(judged):
    table = judged.to_frame().set_index("study")
    assert (
        judged.added_r_squared == pytest.approx(added(NEW, "x + study")) and judged.fingerprint == model().fingerprint
    )
    centred = NEW[["y", "s"]] - NEW.groupby("study")[["y", "s"]].transform("mean")
    assert judged.correlation == pytest.approx(centred.y.corr(centred.s))
    for study, rows in NEW.groupby("study"):
        expected = added(rows, "x"), rows.y.corr(rows.s), np.polyfit(rows.s, rows.y, 1)[0], (rows.y - rows.s).mean()
        found = table.loc[study, ["added_r_squared", "correlation", "calibration_slope", "mean_error"]]
        assert list(found) == pytest.approx(expected)
    assert judged.participants_saved(500)[0] == int(500 * judged.added_r_squared) - 1


@pytest.mark.parametrize(("share", "skewed"), [(0.5, False), (0.1, False), (0.2, True)])
def test_each_end_of_the_interval_holds_its_level(share, skewed):
    frozen, rng, above, below = (
        pc.fit_best_learner("y ~ z", controls(100, 1), learners=["glm"]),
        np.random.default_rng(0),
        0,
        0,
    )
    for _ in range(200):
        rows = controls(200, rng)
        noise = rng.exponential(size=200) if skewed else rng.normal(size=200)
        rows["y"] = rows.x + np.sqrt(share) * rows.z + np.sqrt(1 - share) * noise
        low, high = frozen.assess(rows, "y ~ x", level=0.8).conf_int()
        above, below = above + (low > share), below + (high < share)
    assert 8 <= above <= 33 and 8 <= below <= 33  # 20 are expected, with a standard deviation of 4.2


def test_the_report_the_print_and_the_data_hold_the_figures(judged, tmp_path):
    page, data = judged.report(tmp_path / "validation.html"), json.loads(json.dumps(judged.to_dict(), allow_nan=False))
    for text in (page, str(judged)):
        assert f"{judged.added_r_squared:.1%}" in text and "S2" in text and judged.fingerprint in text
    assert "<img" in page and data["added_r_squared"] == judged.added_r_squared and len(data["studies"]) == 3
    assert len(judged.plot().axes) == 4


def test_labels_stay_text_and_a_tiny_study_has_no_figures():
    names = NEW.study.map({"S0": "<b>$x$</b>", "S1": "Overall", "S2": "C"}).mask(NEW.index >= 446, "tiny")
    judged = model().assess(NEW.assign(study=names), "y ~ x", groups="study")
    table = judged.to_frame().set_index("study")
    assert table.index.is_unique and np.isnan(table.added_r_squared["tiny"]) and "<b>$x$" not in judged.report()


def test_the_arm_of_an_analysiss_formula_is_left_out_and_treated_rows_are_refused():
    rows = trial(200, 3)
    with pytest.raises(pc.PostcardError, match="Keep the controls only"):
        model().assess(rows, "y ~ arm * x", exposure_indicator="arm")
    judged = model().assess(rows, "y ~ arm * x", exposure_indicator="arm", subset="arm == 0")
    assert judged.added_r_squared == model().assess(rows[rows.arm == 0], "y ~ x").added_r_squared


def test_the_models_own_history_is_refused():
    with pytest.raises(pc.PostcardError, match="trained on these controls"):
        model().assess(controls(400, 10))
    with pytest.warns(pc.PostcardWarning, match="trained on these controls"):
        model().importance(controls(400, 10))


def test_a_reversed_outcome_is_warned_of():
    with pytest.warns(pc.PostcardWarning, match="opposite"):
        assert "score_reversed" in codes(model().assess(NEW.assign(y=-NEW.y), groups="study"))


def test_importance_has_its_closed_form():
    """The score x + z explains 2/3. With one shuffled, its covariance with the outcome halves, which leaves 1/6."""
    table = model().importance(controls(4000, 5))
    assert list(table.importance) == pytest.approx([0.5, 0.5, 0], abs=0.04) and table.index[-1] == "w"


def test_a_covariate_of_the_analysis_adds_no_importance_of_its_own():
    table = model().importance(NEW, "y ~ x", groups="study")
    assert table.index[0] == "z" and table.importance["z"] == pytest.approx(0.5, abs=0.1)


def test_importance_is_for_any_learner_and_any_column_and_follows_its_seed():
    def labelled(rows):
        return rows.assign(z=np.where(rows.z > 0, "high", "low"), w=rows.w.mask(rows.index % 4 == 0))

    learners = {"neighbours": (KNeighborsRegressor(), {"n_neighbors": [15]})}
    frozen, new = (
        pc.fit_best_learner("y ~ z + w", labelled(controls(300, 1)), learners=learners),
        labelled(controls(300, 2)),
    )
    table = frozen.importance(new, repeats=3)
    assert list(table.index) == ["z", "w"] and list(table.missing) == [0, 0.25]
    assert table.equals(frozen.importance(new, repeats=3)) and not table.equals(
        frozen.importance(new, repeats=3, seed=1)
    )


@pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")
@pytest.mark.parametrize("name", [name for name in SCORED if name != "cross_fit"])
def test_every_estimators_assessment_is_the_gain_of_its_own_analysis(name):
    given = case(name)
    options = {key: value for key, value in given.settings.items() if key != "estimator"}
    frozen = pc.fit_best_learner(given.prog_formula, given.history, learners=["glm"], **given.settings)
    rows, formula = given.draw(2500, np.random.default_rng(2)), given.prog_formula.replace("~ z", "~ sex")
    judged = frozen.assess(rows.drop(columns="arm").assign(study=rows.unit % 2), formula, groups="study", **options)
    earned = given.analyze(rows, f"{formula} + arm", prog_model=frozen).score_gain().variance_removed[0]
    assert judged.added_r_squared == pytest.approx(earned, abs=0.02) and judged.to_frame().notna().all(axis=None)


def test_a_score_of_participants_saves_few_clusters():
    def clustered(seed):
        rows = controls(3000, seed).assign(site=np.arange(3000) // 30)
        return rows.assign(y=rows.y + np.random.default_rng(seed + 1).normal(size=100)[rows.site])

    estimator = {"name": "cluster", "cluster": "site", "average": "participant"}
    frozen = pc.fit_best_learner("y ~ z", clustered(1), learners=["glm"], estimator=estimator)
    low, high = frozen.assess(clustered(5), "y ~ x").conf_int()
    assert low < (1 / 30) / (1 + 2 / 30) < high < 0.2  # among participants it would be a third


def test_each_study_has_its_own_hazard_and_one_without_events_has_no_figures():
    rng = np.random.default_rng(0)
    rows = NEW.assign(time=rng.exponential(np.exp(-NEW.z - 2 * (NEW.study == "S2"))), died=1 * (NEW.study != "S0"))
    history = controls(300, 1).assign(time=lambda rows: rng.exponential(np.exp(-rows.z)), died=1)
    frozen = pc.fit_best_learner("Surv(time, died) ~ z", history, learners=["glm"], estimator="hazard_ratio")
    judged = frozen.assess(rows, groups="study")
    added = judged.to_frame().set_index("study").added_r_squared
    assert np.isnan(added["S0"]) and "study_not_judged" in codes(judged)
    assert added["S2"] == pytest.approx(frozen.assess(rows[rows.study == "S2"]).added_r_squared)


def test_a_model_of_rates_needs_its_offset():
    rows = [controls(200, seed).assign(y=lambda rows: rows.y.abs().round(), t=2.0) for seed in (1, 2)]
    frozen = pc.fit_best_learner("y ~ z + offset(log(t))", rows[0], learners=["glm"], family="poisson")
    with pytest.raises(pc.PostcardError, match="both have an offset"):
        frozen.assess(rows[1], "y ~ x")
