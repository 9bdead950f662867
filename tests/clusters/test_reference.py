"""Real trials against R, whose values `r_values.R` prints, and simulated ones against other calculations."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.clusters.naive import naive
from tests.clusters.trials import Population, analyze, rat_pups, rock_the_vote

LINKS = sm.families.links


def figures(fit):
    return fit.estimate, fit.std_error, fit.test().df


@pytest.mark.parametrize(
    ("average", "arm", "expected"),
    [
        ("participant", "High", (-0.420793065217082, 0.29172414205803, 10.1826463319734)),  # estimatr
        ("participant", "Low", (-0.372584144999742, 0.19556195978378, 16.2213451565)),
        ("cluster", "High", (-0.366678957466888, 0.323518563455233, 13.1299521827563)),  # clubSandwich
        ("cluster", "Low", (-0.392019565286431, 0.238705063207389, 18.0759081534584)),
    ],
)
def test_a_linear_model_is_cr2(average, arm, expected):
    fit = analyze(rat_pups(), "y ~ arm + sex", average, reference="Control")
    assert figures(fit.contrast(arm, "Control")) == pytest.approx(expected, rel=1e-10)


def test_matched_sets_agree_with_estimatr():
    fit = analyze(rock_the_vote(), "y ~ arm + factor(strata)")
    assert figures(fit) == pytest.approx((0.02411203000582, 0.01909950050278, 32.3971026242568), rel=1e-9)


def test_an_unadjusted_log_odds_ratio_agrees_with_clubsandwich():
    fit = analyze(rock_the_vote(), "y ~ arm", family="binomial", estimand_fun="log_odds_ratio", subset="voters < 200")
    assert figures(fit) == pytest.approx((0.2518917693437, 0.1456364667578, 22.39444322233), rel=1e-8)


def test_an_adjusted_risk_difference_agrees_with_the_formulas():
    """These values were worked out apart from this package, but not by R."""
    fit = analyze(rock_the_vote(), "y ~ arm + voters", family="binomial")
    assert list(fit.means_counterfactual) == pytest.approx([0.5299746931694208, 0.5469283138959793], rel=1e-8)
    assert figures(fit) == pytest.approx((0.016953620726558483, 0.02467170749800334, 55.893768158167894), rel=1e-8)


@pytest.mark.parametrize("average", ["participant", "cluster"])
@pytest.mark.parametrize(
    ("outcome", "family", "twin"),
    [
        ("normal", "gaussian", sm.families.Gaussian()),
        ("binary", "binomial", sm.families.Binomial()),
        ("binary", {"name": "binomial", "link": "cloglog"}, sm.families.Binomial(LINKS.CLogLog())),
        ("count", {"name": "negative_binomial", "theta": 2}, sm.families.NegativeBinomial(alpha=0.5)),
        ("cost", {"name": "gamma", "link": "log"}, sm.families.Gamma(LINKS.Log())),
        ("rate", "poisson", sm.families.Poisson()),
    ],
)
def test_the_naive_implementation_agrees(outcome, family, twin, average):
    data = Population(outcome, size=8, intercept=3 if outcome == "normal" else 0.5, bend=0.2).trial(20, seed=1)
    formula = "y ~ arm * x + w" + " + offset(log(time))" * (outcome == "rate")

    def design(d):
        return np.column_stack([np.ones(len(d)), d.arm, d.x, d.w, d.arm * d.x])

    means, error, df = naive(data, design, twin, average, lambda m: np.array([-m[1] / m[0] ** 2, 1 / m[0]]))
    fit = analyze(data, formula, average, family=family, estimand_fun="psi1 / psi0")
    assert list(fit.means_counterfactual) == pytest.approx(means, rel=1e-6)
    assert figures(fit)[1:] == pytest.approx((error, df), rel=1e-6)


def test_the_unadjusted_cluster_average_has_welchs_error():
    data = Population().trial(17)
    means = data.groupby("cluster")[["arm", "y"]].mean()
    welch = stats.ttest_ind(means.y[means.arm == 1], means.y[means.arm == 0], equal_var=False)
    fit = analyze(data, "y ~ arm", "cluster")
    assert fit.estimate / fit.std_error == pytest.approx(welch.statistic, rel=1e-10)


def test_matched_pairs_give_the_paired_t_test():
    data = Population().trial(20).assign(arm=lambda d: d.cluster % 2, pair=lambda d: d.cluster // 2)
    means = data.groupby(["pair", "arm"]).y.mean().unstack()
    fit = analyze(data, "y ~ arm + factor(pair)", "cluster")
    assert fit.test().p_value == pytest.approx(stats.ttest_rel(means[1], means[0]).pvalue, rel=1e-9)


@pytest.mark.filterwarnings("ignore:The effect seems to vary")
def test_the_averages_differ_when_the_effect_grows_with_size():
    """The effect is 0.5 + (N / mean(N) - 1), so its average over participants is 0.5 + cv^2."""
    data = Population(size=10, effect=0.5, by_size=1).trial(6000)
    for average, truth in (("cluster", 0.5), ("participant", 0.5 + 0.6**2)):
        fit = analyze(data, average=average)
        assert fit.std_error < 0.03 and fit.estimate == pytest.approx(truth, abs=3 * fit.std_error)


def test_a_wrong_model_with_another_link_is_still_consistent():
    data = Population("cost", size=3, bend=0.2, slopes=(0.8, 0)).trial(4000)
    data["y"] += 2 * data.arm * (data.x < 0)  # a true difference of 1
    fit = analyze(data, "y ~ arm + x", family={"name": "gamma", "link": "log"})
    assert fit.std_error < 0.2 and fit.estimate == pytest.approx(1, abs=3 * fit.std_error)


@pytest.mark.filterwarnings("ignore:The test has under four")
@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from(["participant", "cluster"]), st.sampled_from([1e-6, 1, 1e6]))
def test_units_order_names_and_doubled_rows_do_not_matter(seed, average, unit):
    data = Population(size=6).trial(14, seed).assign(arm=lambda d: d.cluster % 2)
    changed = data.loc[data.index.repeat(2)].sample(frac=1, random_state=seed)
    changed = changed.assign(y=unit * changed.y, x=changed.x / unit, cluster="c" + (99 - changed.cluster).astype(str))
    expected = np.multiply(figures(analyze(data, average=average)), [unit, unit, 1])
    assert figures(analyze(changed, average=average)) == pytest.approx(expected, rel=1e-7)
