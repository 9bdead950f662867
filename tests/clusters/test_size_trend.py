"""The warning that the effect varies with a cluster's size."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import postcard_core as pc
from tests.clusters.trials import Population, analyze, by, rock_the_vote

pytestmark = pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")
STEEP = Population(effect=0.5, by_size=1.5)


def warns(data, formula="y ~ arm", **options):
    return any("vary with a cluster's size" in note for note in analyze(data, formula, **options).notes)


def naive(data):
    each = data.groupby("cluster").agg(y=("y", "mean"), n=("y", "size"), arm=("arm", "first"))
    fits = [smf.wls("y ~ n", own, weights=1 / (0.1 + 0.9 / own.n)).fit() for _, own in each.groupby("arm")]
    slopes, variances, df = np.transpose([(fit.params.n, fit.bse.n**2, fit.df_resid) for fit in fits])
    t = abs(slopes[1] - slopes[0]) / np.sqrt(variances.sum())
    is_significant = 2 * stats.t.sf(t, variances.sum() ** 2 / (variances**2 / df).sum()) < 0.05
    return is_significant and t * each.n.std(ddof=0) / each.n.mean() > 0.5


def test_it_is_welchs_test_of_the_arms_slopes():
    trials = [Population(by_size=0.9).trial(30, seed) for seed in range(16)] + [rock_the_vote()]
    expected = [naive(data) for data in trials]
    assert [warns(data) for data in trials] == expected
    assert 0 < sum(expected) < len(expected)


def test_it_is_a_warning_of_the_participant_average_alone():
    with pytest.warns(pc.PostcardWarning, match='vary with a cluster\'s size.*average="cluster"'):
        analyze(STEEP.trial(60))
    assert not warns(STEEP.trial(60), average="cluster")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not warns(Population(size_cv=0).trial(30))


def test_it_is_the_estimands_effect_that_must_vary():
    """Both arms' rates grow with size, in a constant ratio."""
    rng, sizes = np.random.default_rng(0), np.tile(np.arange(5, 65, 2), 2)
    cluster = np.repeat(np.arange(60), sizes)
    data = pd.DataFrame({"cluster": cluster, "arm": cluster // 30, "years": rng.uniform(0.9, 1.1, len(cluster))})
    data["y"] = rng.poisson(data.years * sizes[cluster] * (1 + data.arm))
    for time in ("years", "365 * years"):
        options = {"formula": f"y ~ arm + offset(log({time}))", "family": "poisson"}
        assert warns(data, **options)
        assert not warns(data, estimand_fun="psi1 / psi0", **options)


def test_a_simulation_counts_it_as_each_analysis_would():
    options = {"n": 20, "n_sim": 12, "data_fun": STEEP, "estimator": by(), "verbose": 0}
    simulation = pc.simulate_trials("y ~ arm", "arm", 0.5, **options)
    assert simulation.replicates.warned.tolist() == [warns(simulation.replicate_data(number)) for number in range(12)]
