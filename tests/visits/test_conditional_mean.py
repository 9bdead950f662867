import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import postcard_core as pc
from tests.visits import naive
from tests.visits.common import GAPS, MONOTONE, analyze, wide
from tests.visits.populations import Population

NAME = "conditional_mean"
STRATEGIES = ("mar", "jump_to_reference", "copy_reference", "copy_increments")
STRONG = Population(effect=1.2, visits=3, leaving=0.2)(160, np.random.default_rng(0))


@pytest.mark.parametrize("at", [2, 3])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_each_strategy_equals_the_naive_one(strategy, at):
    data = GAPS.assign(y=GAPS.y.mask(GAPS.id < 4))
    fit = analyze(data, NAME, strategy=strategy, at=at, delta=0.7)
    assert fit.estimate == pytest.approx(naive.imputed_difference(*wide(data), strategy, at - 1, 0.7), rel=1e-6)


def test_the_jackknife_repeats_everything():
    data = GAPS.query("id < 36")
    error = naive.jackknife_error(lambda y, z: naive.imputed_difference(y, z, "copy_increments", delta=1), *wide(data))
    assert analyze(data, NAME, strategy="copy_increments", delta={1: 1}).std_error == pytest.approx(error, rel=1e-6)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([0, 0.1]), st.sampled_from(["y ~ arm", "y ~ arm * x + w"]))
def test_missing_at_random_is_the_mmrm(seed, missed, formula):
    data = Population(missed=missed, visits=3)(70, np.random.default_rng(seed))
    imputed, fitted = analyze(data, NAME, formula), analyze(data, formula=formula, variance="jackknife")
    np.testing.assert_allclose(imputed.means_counterfactual, fitted.means_counterfactual, atol=1e-7)
    np.testing.assert_allclose(imputed.vcov, fitted.vcov, atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimand_fun": "psi1 / psi0"},
        {"strata": "site", "randomization": "permuted_block"},
        {"tipping_alpha": 0.01},
    ],
)
def test_the_p_value_at_the_tipping_point_is_alpha(options):
    data, options = STRONG.assign(y=STRONG.y + 5), {"strategy": "jump_to_reference", **options}
    details = analyze(data, NAME, delta={0: 0.2, 1: -0.3}, **options).details
    tipped = analyze(data, NAME, delta={0: 0.2, 1: details["Tipping point"].delta[0]}, **options)
    assert tipped.test().p_value == pytest.approx(options.get("tipping_alpha", 0.05))
    row = details["Estimates by delta"].iloc[3]
    shifted = analyze(data, NAME, delta={0: 0.2, 1: row.delta}, **options)
    assert (row.estimate, row.std_error) == pytest.approx((shifted.estimate, shifted.std_error))


def test_each_of_several_arms_has_its_own_tipping_point():
    data = STRONG.assign(arm=STRONG.arm * (1 + STRONG.id % 2))
    points = analyze(data, NAME, reference=0).details["Tipping point"]
    assert points.arm.tolist() == [1, 2]
    for arm, delta in zip(points.arm, points.delta, strict=True):
        assert analyze(data, NAME, reference=0, delta={arm: delta}).contrast(arm).test().p_value == pytest.approx(0.05)


def test_the_tipping_point_is_the_nearer_root_of_a_quadratic():
    fits = [analyze(STRONG, NAME, delta=delta) for delta in (-1, 0, 1)]
    excess = [fit.estimate**2 - 1.959963984540054**2 * fit.std_error**2 for fit in fits]
    nearer = min(np.roots(np.polyfit([-1, 0, 1], excess, 2)), key=abs)
    assert fits[1].details["Tipping point"].delta[0] == pytest.approx(nearer)


def test_where_there_is_no_tipping_point_it_says_why():
    weak = analyze(MONOTONE.assign(y=MONOTONE.y - 0.6 * MONOTONE.arm), NAME).details["Tipping point"]
    complete = analyze(Population(effect=2, leaving=1e-12)(60, np.random.default_rng(0)), NAME).details["Tipping point"]
    assert weak.remark[0] == "not significant without a shift" and np.isnan(weak.delta[0])
    assert complete.remark[0] == "significant under any shift" and np.isnan(complete.delta[0])


@pytest.mark.parametrize("options", [{"name": NAME}, {"variance": "jackknife"}])
def test_a_refit_that_fails_names_the_participant(options):
    stays = MONOTONE.groupby("id").y.count() == 4
    who, rare = stays.index[stays][5], [stays.index[stays][5], *stays.index[~stays][:4]]
    data = MONOTONE.assign(id="P" + MONOTONE.id.astype(str), site=np.where(MONOTONE.id.isin(rare), "rare", "usual"))
    with pytest.raises(
        pc.PostcardError, match=f"without participant 'P{who}'. The term 'site' cannot be estimated at visit"
    ):
        analyze(data.sample(frac=1, random_state=0), formula="y ~ arm + site", **options)
