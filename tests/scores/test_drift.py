"""What a trial's baseline data say of a score."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import postcard_core as pc
from tests.scores.controls import codes, controls, model, studies, trial

TRIAL = trial(200, 12)


def test_studies_are_judged_each_at_its_own_level():
    found = pc.fit_best_learner("y ~ x + z", studies(), learners=["glm"], groups="study").diagnostics()
    assert (found.r_squared, found.calibration_slope) == pytest.approx((2 / 3, 1), abs=0.08) and not found.notes


@pytest.mark.parametrize("reach", [0.4, 1, 10])
def test_the_forecast_needs_no_outcomes_and_comes_true(reach):
    rows = trial(20_000, 12).query(f"abs(x) < {reach} and abs(z) < {reach}")
    found = model().diagnostics(rows.drop(columns=["y", "arm"]))
    realised = smf.ols("y ~ s", rows.assign(s=model().predict(rows))).fit().rsquared
    assert found.forecast_r_squared == pytest.approx(realised, abs=0.05)
    assert ("narrow_scores" in codes(found)) == (realised < 0.38) and "Forecast" in str(found)


def test_a_trial_like_the_history_draws_no_note():
    assert not any(model().diagnostics(trial(n, seed)).notes for seed in range(30) for n in (100, 400))


@pytest.mark.parametrize("convert", [lambda z: 10 * z, lambda z: z / 1000, lambda z: 32 + 1.8 * z])
def test_other_units_are_named(convert):
    rows = TRIAL.assign(z=convert(TRIAL.z))
    with pytest.warns(pc.PostcardWarning, match="'z' may be in other units"):
        fit = pc.analyze("y ~ arm + x", "arm", 0.5, rows, prog_model=model())
    assert fit.prog.diagnostics.forecast_r_squared is None


def test_an_empty_covariate_has_no_mean():
    found = model().diagnostics(TRIAL.assign(z=np.nan))
    assert np.isnan(found.shift.set_index("covariate").trial["z"]) and "empty_covariate" in codes(found)
    assert "empty" in str(found) and found.to_dict()["shift"][1]["trial"] is None and found.plot().axes


def test_one_wild_value_is_named_with_its_row():
    wild = TRIAL.assign(z=TRIAL.z.mask(TRIAL.index == 7, 99))
    with pytest.warns(pc.PostcardWarning, match="extreme in .*7.*'z' is 99"):
        pc.analyze("y ~ arm + x", "arm", 0.5, wild, prog_model=model())
    with pytest.warns(pc.PostcardWarning, match="extreme in .*7"):
        pc.analyze("y ~ arm + x", "arm", 0.5, wild, prog_model="z")


def test_a_skewed_rate_is_judged_on_the_log_scale():
    def counts(seed):
        rows = controls(300, seed).assign(arm=np.arange(300) % 2)
        return rows.assign(y=np.random.default_rng(seed).poisson(np.exp(rows.x + rows.z)))

    frozen = pc.fit_best_learner("y ~ x + z", counts(0), family="poisson", learners=["glm"])
    assert not any("wild_score" in codes(frozen.diagnostics(counts(seed))) for seed in range(1, 20))


@pytest.mark.parametrize("several", [False, True])
def test_drift_is_seen_while_blinded(several):
    blind, source = TRIAL.drop(columns="arm").assign(z=10 * TRIAL.z), ["w", model()] if several else model()
    with pytest.warns(pc.PostcardWarning, match="other units"):
        pc.dry_run("y ~ arm + x", "arm", 0.5, blind, prog_model=source)
    with pytest.warns(pc.PostcardWarning, match="other units"):
        pc.reestimate_sample_size("y ~ x", blind, 0.3, 0.5, prog_model=source)
