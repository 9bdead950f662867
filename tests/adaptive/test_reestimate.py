import json
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import postcard_core as pc
from tests.adaptive import naive
from tests.reference import trials as real
from tests.visits.populations import long_form

WORKED = pd.read_csv(Path(__file__).with_name("worked.csv"))
THREE_LOOKS = pc.sequential_design([0.5, 0.75, 1])
UNEQUAL = pytest.mark.filterwarnings("ignore:With unequal arms")
DRIFT = special.ndtri(0.975) + special.ndtri(0.9)


def blinded(family="gaussian", n=200, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "site": rng.integers(0, 4, n)})
    mean = np.exp(0.4 * data.x + 0.2 * data.site)
    y = {
        "gaussian": lambda: rng.normal(5 + data.x + data.site),
        "binomial": lambda: 1 * (rng.random(n) < mean / (2 + mean)),
        "poisson": lambda: rng.negative_binomial(2, 2 / (2 + mean)),
        "gamma": lambda: rng.gamma(2, mean),
    }[family]()
    return data.assign(y=y)


def size(data=None, target=0.5, formula="y ~ x", share=0.5, **options):
    return pc.reestimate_sample_size(formula, blinded() if data is None else data, target, share, **options)


@UNEQUAL
@pytest.mark.parametrize(
    ("case", "target", "share", "options", "expected"),
    [
        ("paper_good", 0.8, 0.5, {"margin": -0.2}, 59.7636),
        ("binary_odds_2to1", 0.5, 2 / 3, {"family": "binomial", "estimand_fun": "odds_ratio"}, 453.3062),
        ("count_good", 0.7, 0.5, {"family": "poisson", "estimand_fun": "rate_ratio"}, 403.8793),
    ],
)
def test_the_worked_sizes(case, target, share, options, expected):
    found = size(WORKED[WORKED.case == case], target, "y ~ score", share, **options)
    assert float(found) == pytest.approx(expected, abs=5e-5)
    assert found.total == found.n == math.ceil(expected) and found.next_look == math.ceil(0.75 * expected)


def log_ratio(psi1, psi0):
    return np.log(psi1 / psi0)


@UNEQUAL
@pytest.mark.parametrize("share", [0.5, 0.7])
@pytest.mark.parametrize(
    ("family", "twin", "estimand", "contrast", "target", "scaled"),
    [
        ("gaussian", sm.families.Gaussian(), "ate", np.subtract, -0.5, -0.5),
        ("binomial", sm.families.Binomial(), "ate", np.subtract, 0.15, 0.15),
        ("binomial", sm.families.Binomial(), "1 - psi1 / psi0", log_ratio, 0.4, np.log(0.6)),
        ("binomial", sm.families.Binomial(), "1 / (psi0 - psi1)", np.subtract, 8, -1 / 8),
        ("poisson", sm.families.Poisson(), "rate_ratio", log_ratio, 1.4, np.log(1.4)),
        ("gamma", sm.families.Gamma(sm.families.links.Log()), "rate_ratio", log_ratio, 0.8, np.log(0.8)),
    ],
)
def test_against_a_naive_implementation(family, twin, estimand, contrast, target, scaled, share):
    data, chosen = blinded(family), {"name": family, "link": type(twin.link).__name__.lower()}
    found = size(data, target, share=share, family=chosen, estimand_fun=estimand, inference="wald")
    y, x = data.y.to_numpy(float), sm.add_constant(data.x.to_numpy())
    expected = naive.size(y, x, twin, contrast, scaled, 0, share, counts=family == "poisson")
    assert found.needed == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("terms", ["x", "x + factor(site)"])
def test_blocks_take_out_what_their_strata_explain(terms):
    data = blinded()
    found = size(formula=f"y ~ {terms}", strata="site", randomization="permuted_block")
    x = np.column_stack([np.ones(200), data.x, *(data.site == site for site in (1, 2, 3) if "site" in terms)])
    twin = sm.families.Gaussian()
    assert found.needed == pytest.approx(
        naive.size(data.y.to_numpy(), x, twin, np.subtract, 0.5, 0, 0.5, strata=data.site.to_numpy())
    )


def test_small_strata_earn_nothing_and_minimisation_its_main_effects():
    data = blinded().assign(pair=np.arange(200) // 2)
    assert size(data, strata="pair", randomization="permuted_block").needed == pytest.approx(size().needed)
    assert size(strata="site", randomization="minimization").needed == size(formula="y ~ x + factor(site)").needed


@UNEQUAL
def test_the_score_test_gets_what_it_needs_beyond_walds():
    data = pd.DataFrame({"y": 1 * (np.arange(3000) % 6 == 0)})
    by_score, by_wald = (size(data, 0.1, "y ~ 1", 2 / 3, inference=name).needed for name in ("score", "wald"))
    under_null, actual = math.sqrt(5 / 36 * 4.5), math.sqrt(0.16 * 1.5 + 0.09 * 3)
    closed_form = (special.ndtri(0.975) * under_null + special.ndtri(0.9) * actual) ** 2 / 0.01
    assert by_wald < 0.92 * closed_form and by_score == pytest.approx(closed_form, rel=0.015)


def test_rates_do_not_depend_on_the_unit_of_time():
    data, options = blinded("poisson"), {"family": "poisson", "estimand_fun": "rate_ratio"}
    in_days = size(data.assign(days=365.0), 0.7, "y ~ x + offset(log(days))", **options)
    assert in_days.needed == pytest.approx(size(data, 0.7, **options).needed)
    assert "followed as long as these" in in_days.notes[0]


def test_an_estimand_whose_no_effect_moves_is_sized_for_the_test_of_the_means():
    found = size(target=5.5, estimand_fun="2 * psi1 - psi0 - 2")
    gap = found.assumptions["psi1"] - found.assumptions["psi0"]
    assert found.needed == pytest.approx(size(target=gap).needed)


@given(st.floats(1e-4, 1e4), st.floats(-1e3, 1e3), st.integers(0, 99))
def test_the_size_ignores_units_and_order(unit, origin, seed):
    data = blinded().sample(frac=1, random_state=seed)
    assert size(data.assign(y=unit * (data.y + origin)), 0.5 * unit).needed == pytest.approx(size().needed, rel=1e-6)


@given(st.floats(0.001, 0.999), st.floats(-5, 5), st.floats(0.1, 0.9))
def test_the_means_average_to_the_pooled_one_and_give_the_target(pooled, log_odds, share):
    from postcard_core.toolkit import BlindedPlan, resolve_component

    estimand = resolve_component(pc.Estimand, "odds_ratio")
    plan = BlindedPlan(
        estimand=estimand,
        target_effect=math.exp(log_odds),
        exposure_prob=share,
        margin=None,
        alpha=0.05,
        alternative=None,
        options={},
        scale=estimand.test_scale,
        null=1,
    )
    ((psi0, psi1),) = plan.arm_means(np.array([pooled]), (0, 1))
    assert share * psi1 + (1 - share) * psi0 == pytest.approx(pooled)
    assert special.logit(psi1) - special.logit(psi0) == pytest.approx(log_odds, abs=1e-6)


def test_the_final_formula_and_a_frozen_score_serve():
    data, plain = blinded(), size().needed
    assert size(formula="y ~ group + x", exposure_indicator="group", reference="placebo").needed == pytest.approx(plain)
    assert size(formula="y ~ group * x", exposure_indicator="group").needed == pytest.approx(plain + 1)
    assert size(data[["y", "x"]], formula="y ~ .").needed == pytest.approx(plain)
    assert size(formula="y ~ 1", prog_model=lambda rows: 2 * rows.x).needed == pytest.approx(plain)


def test_data_that_show_the_arms_are_refused():
    data = blinded().assign(TRT01P=["drug", "placebo"] * 100)
    with pytest.raises(pc.PostcardError, match="hold the arm's column 'TRT01P'"):
        size(data, exposure_indicator="TRT01P")
    with pytest.raises(pc.PostcardError, match="hold the arm's column"):
        size(data.set_index("TRT01P"), exposure_indicator="TRT01P")
    with pytest.raises(pc.PostcardError, match="'TRT01P', which looks like the arm"):
        size(data, formula="y ~ TRT01P + x")
    with pytest.warns(pc.PostcardWarning, match="not blinded"):
        size(data)


def test_pending_outcomes_count_as_enrolled():
    data = blinded(n=600)
    data.loc[200:, "y"] = np.nan
    with pytest.raises(pc.PostcardError, match="count as enrolled"):
        size(data)
    found = size(data, missing="drop")
    assert found.needed == size(data[:200]).needed < 600 == found.total
    with pytest.raises(pc.PostcardError, match="n_max is 599, but 600"):
        size(data, missing="drop", n_max=599)


def test_the_cap_dropout_and_the_second_look():
    free = size()
    with pytest.warns(pc.PostcardWarning, match="The cap binds"):
        capped = size(n_max=301)
    assert (capped.total, capped.cap_binds, capped.next_look, free.cap_binds) == (301, True, 226, False)
    assert capped.assumptions["power_at_size"] < 0.87 and free.assumptions["power_at_size"] == pytest.approx(0.9)
    lossy = size(dropout=0.2)
    assert float(lossy) == pytest.approx(float(free) / 0.8) and lossy.next_look == free.next_look
    assert size(earlier_looks=1).next_look is None and size(target=1).next_look is None


def test_a_design_inflates_the_size_and_times_its_looks():
    design = pc.sequential_design([0.5, 0.75, 1], spending="pocock")
    first, second = (size(design=design, earlier_looks=looks) for looks in (0, 1))
    assert float(first) == pytest.approx(design.inflation * size().needed) == first.max_information
    assert (first.next_look, second.next_look) == (math.ceil(first * 0.5), math.ceil(first * 0.75))
    counts = blinded("poisson").assign(days=365.0)
    rates = size(counts, 0.7, "y ~ offset(log(days))", family="poisson", estimand_fun="rate_ratio", design=design)
    assert rates.max_information == pytest.approx(365 * float(rates)) and "follow-up time" in str(rates)
    with pytest.raises(pc.PostcardError, match="design is for power=0.9"):
        size(design=design, power=0.8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": 0}, "equals the margin"),
        ({"alternative": "less"}, "is not less than"),
        ({"share": "observed"}, "two arms"),
        ({"share": {0: 0.4, 1: 0.3, 2: 0.3}}, "two arms"),
        ({"subset": "group != 2", "exposure_indicator": "group"}, "condition on the arm"),
        ({"enrolled": 199}, "enrolled is 199"),
        ({"data_hist": blinded()}, "must be frozen"),
        ({"retention": [1]}, "no option 'retention'"),
        ({"earlier_looks": 2}, "earlier_looks is 2"),
        ({"data": blinded().assign(y=0), "family": "binomial", "target": 0.1}, "no events"),
        ({"data": blinded().assign(y=[1] * 8 + [0] * 192), "family": "binomial", "target": -0.15}, "events are rarer"),
        ({"data": blinded("binomial"), "target": -15}, "percentage points"),
        ({"data": blinded().eval("y = 2 * x")}, "predict the outcomes exactly"),
        ({"data": blinded()[:5]}, "wait for more"),
        ({"estimator": "standardized_rate"}, "'standardized_rate' cannot have its size re-estimated"),
        ({"estimator": "doubly_robust"}, "'doubly_robust' cannot have its size re-estimated"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(pc.PostcardError, match=message):
        size(**arguments)


def test_the_result_is_shown_and_stored(tmp_path):
    found = size(blinded().rename(columns={"x": "<b>"}), formula="y ~ `<b>`", n_max=900)
    page = found.report(tmp_path / "size.html")
    assert f"Enrol {found.total} participants" in page and "<b>" not in page and "once more" in str(found)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["next_look"] == found.next_look
    assert pickle.loads(pickle.dumps(found)).to_dict() == found.to_dict()


def test_an_unadjusted_hazard_ratio_needs_schoenfelds_events():
    data, formula = real.colon_death().drop(columns="arm"), "Surv(time, event) ~ "
    plain, adjusted = (size(data, 0.8, formula + terms, estimator="hazard_ratio") for terms in ("1", "node4 + extent"))
    schoenfeld, if_events_are_rare = (DRIFT**2 / math.log(0.8) ** 2 * factor for factor in (4, 1.8**2 / 0.8))
    assert schoenfeld < plain.events < if_events_are_rare
    assert plain.needed == pytest.approx(plain.events / data.event.mean()) and "events" in str(plain)
    assert 0.8 < adjusted.events / plain.events < 0.95
    by_strata = size(data, 0.8, formula + "node4", estimator={"name": "hazard_ratio", "stratify": "node4"})
    assert by_strata.events == pytest.approx(plain.events, rel=0.005)


def test_survival_without_censoring_is_a_risk():
    data = blinded("gamma").assign(event=1)
    found = size(data, 0.15, "Surv(y, event) ~ x", estimator={"name": "survival", "tau": 2})
    assert found.needed == pytest.approx(size(data, 0.15, "I(y > 2) ~ x", inference="wald").needed)
    with pytest.raises(pc.PostcardError, match="up to tau"):
        size(data.assign(event=1 * (data.y < 2)), 0.1, "Surv(y, event) ~ x", estimator={"name": "survival", "tau": 99})


def test_an_mmrm_is_a_linear_model_until_some_leave():
    rng = np.random.default_rng(0)
    x, steps = rng.normal(size=4000), rng.normal(size=(4000, 2))
    y = x[:, None] + steps.cumsum(axis=1)

    def mmrm(y, **options):
        return size(
            long_form(y, x=x), 0.1, estimator={"name": "mmrm", "visit": "visit", "at": 2}, participant="id", **options
        )

    whole = mmrm(y)
    assert whole.needed == pytest.approx(size(pd.DataFrame({"y": y[:, 1], "x": x}), 0.1).needed, rel=0.002)
    sharing = {"estimator": {"name": "mmrm", "visit": "visit", "shared": "x", "at": 2}, "participant": "id"}
    assert size(long_form(y, x=x), 0.1, **sharing).needed == pytest.approx(whole.needed, rel=0.002)
    assert size(long_form(y + np.outer(x, [0, 2]), x=x), 0.1, **sharing).needed > 1.5 * whole.needed
    y[2000:, 1] = np.nan  # half of the variance is then seen in half of the participants
    assert mmrm(y).needed == pytest.approx(1.5 * whole.needed, rel=0.04)
    design = pc.sequential_design([0.5, 1])
    assert mmrm(y, design=design).max_information == pytest.approx(design.inflation * whole.needed, rel=0.04)
    pending = mmrm(y, retention=[1, 1])
    assert pending.needed == pytest.approx(whole.needed, rel=0.04) and pending.assumptions["with_outcomes"] == 2000


def test_a_strong_risk_ratio_is_sized_for_the_score_test_too():
    data = pd.DataFrame({"y": 1 * (np.arange(4000) < 442)})  # risks of 17% and 5.1%
    planned = pc.samplesize_assumed(0.3, estimand_fun="risk_ratio", control_risk=0.17)
    assert 1 < size(data, 0.3, "y ~ 1", estimand_fun="risk_ratio").needed / planned < 1.08


def test_a_hazard_ratio_in_mid_recruitment_is_sized_for_the_whole_follow_up():
    from postcard_survival import samplesize_logrank

    rng, timing = np.random.default_rng(0), {"accrual": 2, "follow_up": 2}
    life, followed = rng.exponential(1 / np.repeat([0.3, 0.24], 3000)), rng.uniform(0, 1.5, 6000)
    data = pd.DataFrame({"time": np.minimum(life, followed), "event": 1 * (life <= followed)})
    options = {"formula": "Surv(time, event) ~ 1", "estimator": "hazard_ratio"}
    whole, so_far = size(data, 0.8, **options, **timing), size(data, 0.8, **options)
    planned = samplesize_logrank(0.8, 0.5, control_hazard=0.3, **timing)
    assert whole.needed == pytest.approx(planned, rel=0.07) and whole.events == pytest.approx(planned.events, rel=0.015)
    assert so_far.needed > 2.5 * whole.needed and str(so_far).startswith("Follow participants to 8")
    early = size(data[::10], 0.8, **options, **timing)
    assert early.next_look == math.ceil(0.75 * early.events) and f"at {early.next_look} events" in str(early)
    with pytest.raises(pc.PostcardError, match="unit of the times"):
        size(data.eval("time = 365 * time"), 0.8, **options, **timing)


@pytest.mark.filterwarnings("ignore:.*cap binds")
@given(st.integers(200, 600), st.sampled_from([0, 0.15]), st.floats(0.3, 1), st.integers(0, 2))
def test_the_next_look_can_be_reached_and_the_last_one_ends_the_trial(cap, dropout, target, looks):
    found = size(target=target, n_max=cap, dropout=dropout, design=THREE_LOOKS, earlier_looks=looks)
    assert 200 <= found.next_look <= max(200, math.ceil(found.total * (1 - dropout))) and found.total <= cap
    assert looks < 2 or found.next_look >= found.max_information - 1e-9


def test_what_the_data_cannot_show_draws_a_warning():
    visits = long_form(np.random.default_rng(0).normal(size=(100, 2)))
    mmrm = {"formula": "y ~ 1", "estimator": {"name": "mmrm", "visit": "visit"}, "participant": "id"}
    with pytest.warns(pc.PostcardWarning) as caught:
        size(visits, dropout=0.1, **mmrm)
    assert ["for visit 2" in str(caught[0].message), "counts them twice" in str(caught[1].message)] == [True, True]
    pending = {"data": visits[:-59].query("id < 60 or visit == 1"), "formula": "y ~ 1", "participant": "id"}
    with pytest.warns(pc.PostcardWarning, match=f"pass enrolled={pending['data'].id.nunique()}"):
        size(**pending, subset="visit == 2")
    assert size(**pending, subset="visit == 2", enrolled=500).total == 500
