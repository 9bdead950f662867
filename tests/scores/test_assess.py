"""The validation of a frozen model, and the importance of its covariates."""

import json

import numpy as np
import pytest
import statsmodels.formula.api as smf
from sklearn.neighbors import KNeighborsRegressor

import postcard_core as pc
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
