"""Strata that lack an arm get a stated rule, which equals an analysis that a user could write by hand."""

import numpy as np
import pandas as pd
import pytest

import postcard_core as pc
from tests.calibration.populations import centres

BLOCKS = {"strata": ["site"], "randomization": "permuted_block"}
MINIMISED = {"strata": ["sex", "old", "stage", "site"], "randomization": "minimization"}


def simulate(design, sites, n=200, n_sim=1):
    return pc.simulate_trials("y ~ arm + x1", "arm", 0.5, n=n, n_sim=n_sim, data_fun=centres(sites), **design)


@pytest.mark.parametrize("variance", ["small_sample", "influence", "ye"])
def test_the_smallest_strata_are_pooled(variance):
    data = simulate(BLOCKS, 40).replicate_data(0)
    by_site = data.groupby("site").arm
    size = by_site.transform("size")
    merged = data.assign(site=data.site.mask(size <= size[by_site.transform("nunique") == 1].max(), -1))
    fit, by_hand = (pc.rctglm("y ~ arm + x1", "arm", 0.5, one, variance=variance, **BLOCKS) for one in (data, merged))
    assert (fit.estimate, fit.std_error) == pytest.approx((by_hand.estimate, by_hand.std_error), rel=1e-12)
    assert f"who are {(merged.site == -1).sum()} in all" in " ".join(fit.notes) and "pools" not in str(by_hand)
    assert "pools the smallest strata" in fit.report().partition("Methods")[2]


def test_a_pool_that_lacks_an_arm_takes_the_next_stratum():
    sites = ["a"] + ["b"] * 4 + ["c"] * 12 + ["d"] * 14
    data = pd.DataFrame({"site": sites, "arm": np.arange(31) % 2, "y": np.random.default_rng(0).normal(size=31)})
    fit, by_hand = (pc.analyze("y ~ arm", "arm", 0.5, one, **BLOCKS) for one in (data, data.replace("a", "b")))
    assert fit.std_error == pytest.approx(by_hand.std_error, rel=1e-12)


def test_minimisation_falls_back_to_main_effects():
    data = simulate(MINIMISED, 12).replicate_data(0)
    fit = pc.analyze("y ~ arm + x1 + sex", "arm", 0.5, data, **MINIMISED)
    by_hand = pc.analyze("y ~ arm + x1 + sex + old + factor(stage) + factor(site)", "arm", 0.5, data)
    assert fit.conf_int() == pytest.approx(by_hand.conf_int(), rel=1e-9)
    assert [note for note in fit.notes if "main effects" in note] == list(fit.notes)
    assert fit.predict(data).to_numpy() == pytest.approx(by_hand.predict().to_numpy())
    assert fit.unadjusted().conf_int() == pytest.approx(pc.analyze("y ~ arm", "arm", 0.5, data, **MINIMISED).conf_int())
    assert "main effects" in pc.dry_run("y ~ arm", "arm", 0.5, data, **MINIMISED)


@pytest.mark.parametrize("design", [BLOCKS, {"strata": ["sex", "stage", "site"], "randomization": "minimization"}])
def test_each_simulated_trial_gets_its_own_rule(design):
    simulation = simulate(design, 14 if design is BLOCKS else 2, n=130, n_sim=30)
    fits = [pc.rctglm("y ~ arm + x1", "arm", 0.5, simulation.replicate_data(i), **design) for i in range(30)]
    assert 0 < sum("lack" in " ".join(fit.notes) for fit in fits) < 30 and "lack" in " ".join(simulation.notes)
    assert [fit.std_error for fit in fits] == pytest.approx(simulation.replicates.std_error.tolist(), rel=1e-8)


@pytest.mark.parametrize("randomization", ["permuted_block", "minimization"])
def test_a_large_stratum_without_an_arm_is_still_refused(randomization):
    data = centres(4)(200, np.random.default_rng(0))
    data.loc[:24, ["site", "arm"]] = 9, 1
    with pytest.raises(pc.PostcardError, match=r"too large for randomisation.*\(site=9\) has nobody in arm 0"):
        pc.analyze("y ~ arm", "arm", 0.5, data, strata="site", randomization=randomization)


def test_any_name_serves_as_a_factor():
    data, name = simulate(MINIMISED, 12).replicate_data(0), "a`b (c)"
    renamed = MINIMISED | {"strata": ["sex", "old", "stage", name]}
    fit = pc.analyze("y ~ arm", "arm", 0.5, data.rename(columns={"site": name}), **renamed)
    assert fit.conf_int() == pc.analyze("y ~ arm", "arm", 0.5, data, **MINIMISED).conf_int() and fit.report()


def test_minimised_strata_of_two_draw_a_warning():
    data = pd.DataFrame(
        {"site": np.arange(120) // 2, "arm": [0, 1] * 60, "y": np.random.default_rng(0).normal(size=120)}
    )
    with pytest.warns(pc.PostcardWarning, match="120 of the 120 participants are alone"):
        pc.rctglm("y ~ arm", "arm", 0.5, data, strata="site", randomization="minimization")
