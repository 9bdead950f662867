"""A plan judges a score as the trial will use it."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import postcard_core as pc
from tests.scores.controls import codes, controls, model, studies

HELD_OUT = controls(400, 11).assign(s=lambda rows: model().predict(rows))
STUDIES = studies().assign(s=lambda rows: model().predict(rows))


def plan(history=HELD_OUT, formula="y ~ x", target=0.4, **options):
    given = {"estimator": "glm"} | ({} if "prog_formula" in options else {"prog_model": "s"}) | options
    return pc.plan_trial(formula, history, target, 0.5, **given)


def variances(made):
    return list(made.to_frame().rmse ** 2)


def scale(formula, rows):
    return smf.ols(formula, rows).fit().scale


def test_the_added_r_squared_is_that_of_the_regression_with_the_covariates():
    assert plan().added_r_squared == pytest.approx(1 - scale("y ~ x + s", HELD_OUT) / scale("y ~ x", HELD_OUT))


def test_every_row_is_within_study():
    made = plan(STUDIES, groups="study")
    assert variances(made) == pytest.approx([scale(f"y ~ study{more}", STUDIES) for more in ("", "+ x", "+ x + s")])
    assert made.assumptions["var0"] == pytest.approx(scale("y ~ study", STUDIES)) and "within_studies" in codes(made)


def test_a_learned_score_needs_what_the_true_variances_do():
    made = plan(studies(600), prog_formula="y ~ x + z", learners=["glm"], groups="study")
    needs = [pc.samplesize_gs(variance, 0.4).total for variance in (3, 2, 1)]
    assert list(made.to_frame().n_constant) == pytest.approx(needs, rel=0.1)  # three standard errors of a variance
    assert made.recommendation.analysis == "Prognostic score"


def test_a_trial_that_adjusts_for_the_groups_spans_them():
    made = plan(STUDIES, "y ~ x + study", groups="study")
    assert variances(made)[0] == pytest.approx(STUDIES.y.var()) and "within_studies" not in codes(made)
    assert variances(made)[2] == pytest.approx(scale("y ~ study + x + s", STUDIES), rel=0.02)


def test_families_are_no_studies():
    paired = HELD_OUT.assign(family=np.arange(400) // 2)
    assert variances(plan(paired, groups="family"))[0] == pytest.approx(paired.y.var())


def test_a_risk_keeps_its_own_variance_and_takes_only_the_share_from_the_studies():
    rows = STUDIES.assign(event=1 * (STUDIES.y > 0), s=lambda rows: 1 / (1 + np.exp(-rows.s)), logit=STUDIES.s)
    made = plan(rows, "event ~ x", -0.1, family="binomial", groups="study")
    fits = [smf.glm(f"event ~ study{more}", rows, family=sm.families.Binomial()).fit() for more in ("", "+ x + logit")]
    plain, scored = (np.sum(fit.resid_response**2) / fit.df_resid for fit in fits)
    assert variances(made)[::2] == pytest.approx([rows.event.var(), rows.event.var() * scored / plain], rel=1e-6)


@settings(max_examples=8, deadline=None)
@given(st.floats(-50, 50), st.floats(-50, 50), st.floats(0.01, 100))
def test_no_level_and_no_unit_of_the_score_changes_a_size(level, shift, factor):
    moved = HELD_OUT.assign(y=HELD_OUT.y + level, s=shift + factor * HELD_OUT.s)
    assert variances(plan(moved)) == pytest.approx(variances(plan()))


def test_a_score_of_other_covariates_is_counted_with_the_formulas():
    made = plan(rows := controls(4000, 11), prog_formula="y ~ z", learners=["glm"])
    assert variances(made)[2] == pytest.approx(scale("y ~ x + z", rows), rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_a_score_that_repeats_the_covariates_earns_nothing_from_its_folds(seed):
    made = plan(controls(80, seed), "y ~ x + z + w", prog_formula="y ~ x + z + w", learners=["glm"])
    assert made.added_r_squared == 0 and made.recommendation.analysis == "Covariate-adjusted"


def test_without_an_estimator_the_raw_error_counts_as_in_r():
    shifted = HELD_OUT.assign(s=HELD_OUT.s + 1)
    made = plan(shifted, estimator=None)
    assert variances(made)[2] == pytest.approx(np.mean((shifted.y - shifted.s) ** 2))
    assert "raw_errors" in codes(made) and "raw_errors" not in codes(plan(estimator=None))


@pytest.mark.parametrize("estimator", ["glm", None])
def test_deflation_is_on_the_added_share_and_inflation_on_every_variance(estimator):
    plain, adjusted, scored = variances(plan(estimator=estimator))
    careful = plan(estimator=estimator, deflation=0.75, inflation=1.25)
    assert variances(careful) == pytest.approx(1.25 * np.array([plain, adjusted, 0.25 * adjusted + 0.75 * scored]))
    assert careful.assumptions["inflation"] == 1.25 and "Deflation" in str(careful) and "1.25" in careful.report()
    n = careful.to_frame().n_constant[2]
    assert careful.detectable_effect(n).effect[2] == pytest.approx(0.4, abs=0.002)
    assert plan(estimator=estimator).scenarios([0.75], [1.25]).n_constant.item() == n
    assert careful.to_frame().n_constant_low[2] < n < careful.to_frame().n_constant_high[2]


def test_inflation_raises_the_size_of_a_score_test_too():
    rows = HELD_OUT.assign(event=1 * (HELD_OUT.y > 0), s=1 / (1 + np.exp(-HELD_OUT.s)))
    plain, inflated = (plan(rows, "event ~ x", -0.1, family="binomial", inflation=by).to_frame() for by in (1, 1.25))
    assert list(inflated.n_constant) == pytest.approx(list(1.25 * plain.n_constant), abs=4)


def test_the_scenarios_vary_both_and_are_shown():
    made = plan()
    table = made.scenarios().pivot(index="deflation", columns="inflation", values="n_constant")
    assert (np.diff(table, axis=0) < 0).all() and (np.diff(table, axis=1) > 0).all()
    assert table.loc[1, 1] == made.recommendation.n and len(made.to_dict()["scenarios"]) == table.size
    assert f"{table.loc[0.5, 1.25]}" in str(made) and "Variance x 1.25" in made.report()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"deflation": 75}, "deflation"),
        ({"deflation": -0.1}, "deflation"),
        ({"inflation": 0}, "inflation"),
        ({"inflation": "1.2"}, "inflation"),
        ({"prog_model": ["s", "z"]}, "one score"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(pc.PostcardError, match=cause):
        plan(**options)


def test_the_simulation_of_a_plan_from_studies_is_within_study_too():
    made = plan(STUDIES, target=0.8, groups="study", simulate=1000)
    assert list(made.to_frame().power_constant) == pytest.approx([0.9] * 3, abs=0.04)


def test_a_held_out_report_tells_its_own_figure_from_that_of_training():
    page = plan(HELD_OUT.assign(y=HELD_OUT.y.to_numpy()[::-1]), prog_model=model()).report()
    assert "In these held-out controls the score removes 0." in page and "own training data" in page


def test_a_covariate_that_only_some_studies_collected_stops_no_fold():
    rows = STUDIES.assign(w=STUDIES.w.where(STUDIES.study == "S0"), site=STUDIES.study.where(STUDIES.study == "S1"))
    made = plan(rows, prog_formula="y ~ x + z + w + site", learners=["glm"], groups="study")
    assert made.added_r_squared > 0.4 and "w" in made.model.columns
    with pytest.raises(pc.PostcardError, match="'w' has no values"):
        plan(rows.assign(w=np.nan), prog_formula="y ~ x + w", learners=["glm"], groups="study")


def test_a_scenario_for_a_time_to_event_is_the_plan_with_those_factors():
    rng = np.random.default_rng(0)
    rows = STUDIES.assign(time=rng.exponential(np.exp(-0.5 * STUDIES.y)), died=1)

    def made(**factors):
        design = {"estimator": "hazard_ratio", "accrual": 1, "follow_up": 1, "groups": "study"}
        return plan(rows, "Surv(time, died) ~ x", 0.7, **design, **factors)

    careful, plain = made(deflation=0.5, inflation=1.2), made(deflation=1).to_frame()
    assert careful.scenarios([1, 0.5], [1, 1.2]).n[[0, 3]].tolist() == [plain.n[2], careful.to_frame().n[2]]
    assert list(plain.r_squared) == pytest.approx(list(1 - plain.variance / plain.variance[0]))
    assert careful.added_r_squared == pytest.approx(1 - plain.variance[2] / plain.variance[1])


def test_two_studies_are_enough():
    rows = studies(1000, levels=(-2, 2))
    made = plan(rows, prog_formula="y ~ x + z", learners=["glm", "elastic_net"], groups="study")
    assert variances(made)[2] == pytest.approx(scale("y ~ study + x + z", rows), rel=0.02)
