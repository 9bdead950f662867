import json
import math
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import postcard_core as pc
from tests.calibration.recommendation import Population
from tests.conftest import make_trial, noted
from tests.estimators.test_own_planning import Planned

HISTORY = make_trial(400, seed=1).drop(columns="arm").assign(score=lambda data: 1.2 * data.x + 0.6)
LIVES = HISTORY.assign(life=np.random.default_rng(0).exponential(np.exp(-0.8 * HISTORY.x)), died=1)
SURVIVAL = {"accrual": 1, "follow_up": 1, "prog_formula": "Surv(life, died) ~ 1"}


def planned(target=0.4, share=0.5, **options):
    return pc.plan_trial("y ~ age", HISTORY, target, share, **{"prog_model": "score", "estimator": "glm", **options})


@pytest.fixture(scope="module")
def plan():
    return planned(dropout=0.2)


def test_each_figure_against_the_t_test(plan):
    advice, variance = plan.recommendation, HISTORY.y.var()
    without, scored = (smf.ols(formula, HISTORY).fit().scale for formula in ("y ~ age", "y ~ age + score"))
    error = min(plan.to_frame().rmse[1] ** 2, variance) * scored / without

    def need(residual, coefficients):
        return pc.samplesize_nc(residual, 0.4, n_coefficients=coefficients, dropout=0.2)

    assert advice.analysis == "Prognostic score" and advice.n == plan.to_frame().n_constant[2]
    assert advice.n == pytest.approx(need(error, 4), abs=5)
    assert advice.n_unadjusted == pytest.approx(need(variance, 2), abs=2)
    assert advice.n_fixed == pytest.approx(need((error + variance) / 2, 4), abs=5)
    assert advice.reestimate_at == math.ceil(0.75 * 0.8 * advice.n)
    assert advice.n_max == pytest.approx(1.25 * advice.n_unadjusted, abs=2)
    useless = pc.power_gs(variance, 0.4, 0.8 * advice.n_fixed)
    assert advice.power_without_gain == pytest.approx(useless, abs=1e-3)


def test_it_leads_the_print_the_data_and_the_report(plan):
    advice, data = plan.recommendation, plan.to_dict()
    assert next(iter(data)) == "recommendation" and json.loads(json.dumps(data))["recommendation"] == advice.to_dict()
    assert str(plan).split("\n\n")[1] == str(advice).strip()
    page = plan.report()
    assert f"Plan for {advice.n} participants" in page.partition("</header>")[0]
    assert f"at most {advice.n_max:,}" in page and page.index("Recommendation") < page.index("Sample sizes")


def test_every_saving_that_is_shown_is_against_the_usual_formula(plan):
    table = plan.to_frame()
    (line,) = re.findall(r"^Prognostic score +\d.*", str(plan), re.MULTILINE)
    assert table.saving_bound[2] > 0.2 and table.n_bound[2] > table.n_constant[0]
    assert line.split()[-1] == "none" and f"{1 - table.n_constant[2] / table.n_constant[0]:.0%}" in line


def test_a_worthless_score_is_not_recommended():
    noise = HISTORY.assign(score=np.random.default_rng(0).normal(HISTORY.y.mean(), 0.5, len(HISTORY)))
    advice = pc.plan_trial("y ~ x", noise, 0.4, 0.5, prog_model="score").recommendation
    assert advice.analysis == "Covariate-adjusted"
    assert advice.n_fixed == pytest.approx((advice.n + advice.n_unadjusted) / 2, abs=2)
    advice = pc.plan_trial("y ~ 1", noise, 0.4, 0.5, prog_model="score").recommendation
    assert advice.analysis == "Unadjusted" and advice.n == advice.n_fixed == advice.n_unadjusted < advice.n_max
    assert "fewer" not in str(advice)


def test_the_cap_allows_for_a_short_history():
    plan = pc.plan_trial("y ~ 1", HISTORY[:20], 0.4, 0.5)
    usual = plan.to_frame().iloc[0]
    assert plan.recommendation.n_max == usual.n_constant_high > 1.25 * usual.n_constant


def test_a_fixed_size_is_raised_where_simulation_finds_it_short():
    with pytest.warns(pc.PostcardWarning, match="may promise too much"):
        plan = pc.plan_trial("y ~ 1", HISTORY, 3, 0.5, simulate={"n_sim": 400, "variance": "small_sample"})
    row = plan.to_frame().iloc[0]
    assert row.power_constant < 0.88 and plan.recommendation.n_fixed == row.n_simulated > row.n_constant
    assert plan.recommendation.reestimate_at is None and noted(plan, "too small to wait for 20 outcomes")


def test_the_look_waits_for_enough_outcomes():
    with pytest.warns(pc.PostcardWarning, match="may promise too much"):
        plan = pc.plan_trial(
            "y ~ 1",
            HISTORY.assign(y=HISTORY.y + 4 * HISTORY.x, score=5.2 * HISTORY.x + 0.6),
            5,
            0.5,
            prog_model="score",
        )
    assert plan.to_frame().n_constant.min() < 20 <= plan.recommendation.reestimate_at < plan.recommendation.n


def test_the_cap_keeps_the_power_of_a_useless_score_where_the_unadjusted_size_does_not():
    population = Population("gaussian", "ate", 1.5, 0, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.PostcardWarning)
        advice = population.recommendation(controls=5000)
        powers = [
            population.adaptive("useless", advice.n, cap).rejection_rate for cap in (advice.n_unadjusted, advice.n_max)
        ]
    assert powers[0] < 0.89 < powers[1]


def test_unequal_arms_and_small_trials_are_flagged(plan):
    assert plan.recommendation.cautions == ()
    assert "arms are unequal" in str(planned(share=2 / 3).recommendation)
    released = planned(share=2 / 3, estimator=None)
    assert noted(released, "arms are unequal") and str(released).count("arms are unequal") == 1
    assert "under 100 participants" in str(planned(0.9).recommendation)


def test_an_estimator_that_cannot_be_re_estimated_gets_a_fixed_size():
    advice = planned(share=2 / 3, estimator=Planned(name="planned")).recommendation
    assert advice.n == advice.n_fixed and advice.reestimate_at is advice.n_max is None
    assert "no variance from blinded data" in advice.cautions[0] and len(advice.cautions) == 1


def test_a_hazard_ratio_is_driven_by_its_events():
    plan = pc.plan_trial("Surv(life, died) ~ x", LIVES, 0.7, 0.5, estimator="hazard_ratio", **SURVIVAL)
    advice, events = plan.recommendation, plan.to_frame().events
    assert advice.events_fixed == pytest.approx(events.mean(), abs=2)
    assert f"until there are {advice.events}" in " ".join(str(advice).split())
    schoenfeld = math.exp(-2 * (stats.norm.ppf(0.975) + stats.norm.ppf(0.9)) / math.sqrt(events[0]))
    assert plan.detectable_effect(advice.n_unadjusted).effect[0] == pytest.approx(schoenfeld, abs=0.005)


@settings(max_examples=4)
@given(target=st.floats(0.05, 0.5), dropout=st.floats(0, 0.5), share=st.floats(0.2, 0.8), fade=st.floats(0, 1.5))
def test_the_figures_are_in_order(target, dropout, share, fade):
    history = HISTORY.assign(score=HISTORY.score + fade * np.sin(np.arange(len(HISTORY))))
    advice = pc.plan_trial("y ~ 1", history, target, share, prog_model="score", dropout=dropout).recommendation
    assert advice.reestimate_at < advice.n <= advice.n_fixed <= advice.n_unadjusted < advice.n_max


@pytest.mark.parametrize(
    ("formula", "target", "options"),
    [
        ("event ~ x", 0.7, {"estimator": "glm", "family": "binomial", "estimand_fun": "risk_ratio"}),
        ("y ~ x", 0, {"margin": -0.3, "dropout": 0.2}),
        ("y ~ x", 0.8, {"estimator": Planned(name="planned"), "seen": 0.7, "estimand_fun": "rate_ratio"}),
    ],
)
def test_a_plan_for_the_detectable_effect_needs_that_size(formula, target, options):
    def plan_for(effect, **more):
        design = {"prog_formula": f"{formula.partition('~')[0]} ~ 1", **options, **more}
        return pc.plan_trial(formula, HISTORY, effect, 0.5, **design)

    first = pickle.loads(pickle.dumps(plan_for(target)))
    found = first.detectable_effect(2000, power=0.8).iloc[-1]
    sizes = plan_for(found.effect, power=0.8, alternative=first.assumptions["alternative"]).to_frame().iloc[-1]
    assert sizes.get("n_constant", sizes.get("n")) in (2000, 2002)


def test_the_detectable_effect_at_the_bound_and_where_there_is_none(plan):
    assert plan.detectable_effect(plan.to_frame().n_bound[2]).effect_bound[2] == pytest.approx(0.4, abs=0.002)
    rare = pd.DataFrame({"y": np.repeat([1, 0], [20, 380])})
    assert np.isnan(pc.plan_trial("y ~ 1", rare, -0.02, 0.5, estimator="glm").detectable_effect(50).effect[0])
    with pytest.raises(pc.PostcardError, match="For 80%, pass 0.8"):
        plan.detectable_effect(100, power=80)
