"""Each arm's mean, with its error and interval."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import postcard_core as pc
from tests.conftest import make_trial


@pytest.mark.parametrize("level", [0.95, 0.8])
def test_without_covariates_it_is_the_arms_own_mean(trial, level):
    table, arms, n = pc.rctglm("y ~ arm", "arm", "observed", trial).arm_means(level), trial.groupby("arm").y, len(trial)
    errors = np.sqrt(arms.var(ddof=0) / arms.size() * n / (n - 1))
    expected = [[0, 1], arms.mean(), errors, *stats.norm.interval(level, arms.mean(), errors)]
    np.testing.assert_allclose(table[["arm", "mean", "std_error", "conf_low", "conf_high"]].T, expected)


def test_with_a_covariate_it_is_the_least_squares_mean():
    """Its variance also holds that of the covariate's mean."""
    trial = make_trial(60, arms=3)
    table = pc.analyze("y ~ arm + x", "arm", "observed", trial, reference=0, variance="model").arm_means()
    at_the_mean = pd.DataFrame({"arm": [0, 1, 2], "x": trial.x.mean()})
    peer = smf.ols("y ~ C(arm) + x", trial).fit()
    at = peer.get_prediction(at_the_mean)
    means, errors = at.predicted_mean, np.hypot(at.se_mean, peer.params["x"] * trial.x.sem())
    expected = [means, errors, *stats.t.interval(0.95, peer.df_resid, means, errors)]
    np.testing.assert_allclose(table.drop(columns="arm").T, expected)


def test_the_print_the_report_and_the_json_show_them(trial):
    fit = pc.analyze("y ~ arm + x", "arm", 0.5, trial)
    for text, level in ((str(fit), 0.95), (fit.summary(0.8), 0.8), (fit.report(level=0.8), 0.8)):
        words = " ".join(re.sub("<.*?>", " ", text).replace("\N{MINUS SIGN}", "-").split())
        for row, size in zip(fit.arm_means(level).itertuples(), fit.arm_sizes, strict=True):
            shown = re.search(rf"{row.arm}(?: \(reference\))? {size} (\S+) (\S+) (\S+) to (\S+)", words).groups()
            for figure, value in zip(shown, row[2:], strict=True):
                assert float(figure) == round(value, len(figure.partition(".")[2]))
    assert fit.to_dict()["arm_means"] == fit.arm_means().to_dict("records")


def test_an_interval_stays_within_the_outcomes_range():
    data = {"arm": np.repeat([0, 1], 40), "y": np.repeat([1, 0, 1, 0], [1, 39, 39, 1])}
    table = pc.rctglm("y ~ arm", "arm", 0.5, data, family="binomial").arm_means()
    reach = stats.norm.ppf(0.975) * np.sqrt(0.025 * 0.975 / 40 * 80 / 79)
    np.testing.assert_allclose(table[["conf_low", "conf_high"]], [[0, 0.025 + reach], [0.975 - reach, 1]])


def test_an_arm_whose_outcomes_do_not_vary_has_no_interval():
    data = {"arm": np.repeat([0, 1], 40), "y": np.repeat([0, 1, 0], [40, 10, 30])}
    with pytest.warns(pc.PostcardWarning, match="Every outcome in arm 0 is 0"):
        fit = pc.rctglm("y ~ arm", "arm", 0.5, data, family="binomial")
    first = fit.to_dict()["arm_means"][0]
    assert (first["std_error"], first["conf_low"], first["conf_high"]) == (0, None, None) and "none" in str(fit)
