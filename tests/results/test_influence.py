"""Influence values and the contrasts' covariance, against the jackknife, closed forms and simulation."""

import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import postcard_core as pc
from postcard_builtin.estimators import Glm
from postcard_core.registry.catalogue import every
from tests.calibration.dunnett import ADJUSTED, BLOCKS, RATIO, Cell
from tests.conftest import make_trial
from tests.estimators.small import GeometricRatio, Plain, Welch, visits

pytestmark = pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")

TRIAL = make_trial(600, arms=3).assign(id=lambda rows: 1000 - rows.index)
TRIAL = TRIAL.assign(days=np.exp(-TRIAL.y / 2), seen=TRIAL.time > 0.8, grade=np.digitize(TRIAL.y, [-1, 0.5, 2]))
TIME, RATE = "Surv(days, seen) ~ arm", "count ~ arm + x + offset(log(time))"
ANALYSES = {
    "linear": ("y ~ arm * x", {}),
    "minimised": ("y ~ arm + x", {"strata": "site", "randomization": "minimization"}),
    "odds": ("event ~ arm + x", {"family": "binomial", "estimand_fun": "odds_ratio"}),
    "not augmented": ("cost ~ arm + x", {"family": {"name": "gamma", "link": "log"}, "augment": False}),
    "rate": (RATE, {"family": "poisson", "estimand_fun": "rate_ratio"}),
    "standardised rate": (RATE, {"estimator": "standardized_rate", "estimand_fun": "rate_ratio"}),
    "ranks": ("grade ~ arm + x", {"estimator": {"name": "mann_whitney", "better": "lower"}}),
    "tables": ("event ~ arm", {"estimator": {"name": "mantel_haenszel", "stratify": "site"}}),
    "log-rank": (TIME, {"estimator": "hazard_ratio"}),
    "adjusted log-rank": (f"{TIME} + x", {"estimator": {"name": "hazard_ratio", "stratify": "site"}}),
    "restricted mean": (f"{TIME} + x", {"estimator": {"name": "rmst", "tau": 1}}),
}


def analyze(formula="y ~ arm + x", data=TRIAL, **options):
    return pc.analyze(formula, "arm", "observed", data, reference=0, **options)


def correlation(cov):
    cov = np.asarray(cov)
    return cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])


@pytest.mark.parametrize("name", ANALYSES)
def test_influence_is_what_leaving_someone_out_does(name):
    formula, options = ANALYSES[name]
    fit, left_out = analyze(formula, **options), range(12)
    others = [analyze(formula, TRIAL.drop(row), **options).effects().value for row in left_out]
    jackknife = (len(TRIAL) - 1) * (fit.effects().value - np.array(others))
    assert np.linalg.norm(jackknife - fit.influence.loc[left_out]) < 0.1 * np.linalg.norm(jackknife)
    np.testing.assert_allclose(fit.influence.cov() / len(TRIAL), fit.vcov_contrasts, rtol=0.15)


@pytest.mark.parametrize("variance", every(pc.VarianceMethod))
def test_the_diagonal_is_the_reported_variance_on_the_scale_of_the_test(variance):
    fit = analyze("cost ~ arm + x", estimand_fun="psi1 / psi0", variance=variance)
    table = fit.to_frame()
    np.testing.assert_allclose(np.diag(fit.vcov_contrasts), (table.std_error / table.estimate) ** 2)
    np.testing.assert_allclose(fit.influence.cov() / fit.n, fit.vcov_contrasts, rtol=0.3)


def test_the_influence_variance_is_that_of_the_values_under_the_designs_probabilities():
    fit = pc.rctglm("event ~ arm + x", "arm", {0: 0.3, 1: 0.35, 2: 0.35}, TRIAL, reference=0, family="binomial")
    np.testing.assert_allclose(fit.influence.cov() / fit.n, fit.vcov_contrasts)


@pytest.mark.parametrize("inference", ["score", {"name": "rerandomization", "draws": 199}])
def test_the_covariance_does_not_depend_on_the_test(inference):
    wald, other = (analyze("event ~ arm + x", estimand_fun="risk_ratio", inference=way) for way in ("wald", inference))
    pd.testing.assert_frame_equal(other.vcov_contrasts, wald.vcov_contrasts)
    pd.testing.assert_frame_equal(other.influence, wald.influence)


def test_rows_follow_the_participants_through_subsets_gaps_and_subgroups():
    data = TRIAL.assign(x=TRIAL.x.where(TRIAL.index % 7 > 0)).sample(frac=1, random_state=0)
    kept = data.dropna().query("age > 30")
    options = {"missing": "drop", "subset": "age > 30"}
    assert analyze(data=data, **options).influence.index.equals(kept.index)
    assert analyze(data=data.set_index("id"), participant="id", **options).influence.index.tolist() == kept.id.tolist()
    result, west = analyze(data=data, participant=["site", "id"], by="site", **options), kept.query("site == 'west'")
    found = result.subgroup("west").influence
    assert found.index.equals(pd.MultiIndex.from_frame(west[["site", "id"]]))
    np.testing.assert_allclose(found, analyze(data=west).influence)
    assert result.overall.unadjusted().influence.index.names == ["site", "id"]


def test_a_result_keeps_its_identifiers_when_the_data_change():
    data = TRIAL.copy()
    fit = analyze(data=data, participant="id")
    data.loc[0, "id"] = -1
    values = fit.influence
    values.iloc[0] = 99
    assert fit.influence.index[0] == 1000 and fit.influence.iloc[0, 0] != 99


def test_a_cluster_has_one_row_under_its_label():
    data = TRIAL.assign(ward=500 - TRIAL.index % 45 * 2, arm=TRIAL.index % 3).iloc[20:]
    fit = analyze(
        "y ~ arm", data, participant="id", estimator={"name": "cluster", "cluster": "ward", "average": "cluster"}
    )
    wards = data.groupby("ward")[["y", "arm"]].mean()
    residuals = wards.y - wards.groupby("arm").y.transform("mean")
    expected = 3 * residuals * ((wards.arm == 1) * 1 - (wards.arm == 0)) * np.sqrt(15 / 14)
    pd.testing.assert_series_equal(fit.influence["1 vs 0"].sort_index(), expected, check_names=False)


@pytest.mark.parametrize("variance", ["model", "kenward_roger", "sandwich"])
def test_a_mixed_model_has_values_under_variances_that_need_none(variance):
    data, options = visits(200, np.random.default_rng(0)), {"participant": "id"}
    options["estimator"] = {"name": "mmrm", "visit": "week", "at": 8}
    found, plain = (analyze(data=data, variance=name, **options).influence for name in (variance, "influence"))
    assert found.index.tolist() == list(range(200))
    assert np.linalg.norm(found - plain) < (0.1 if variance == "sandwich" else 1e-8) * np.linalg.norm(plain)


@pytest.mark.parametrize("name", ["odds", "ranks", "tables", "adjusted log-rank"])
def test_a_contrast_has_its_own_column_and_pickles(name):
    formula, options = ANALYSES[name]
    fit = pickle.loads(pickle.dumps(analyze(formula, **options)))
    assert list(fit.influence) == list(fit.vcov_contrasts) == ["1 vs 0", "2 vs 0"]
    turned = pickle.loads(pickle.dumps(fit.contrast(0, 2)))
    np.testing.assert_allclose(turned.influence["0 vs 2"], -fit.influence["2 vs 0"], atol=1e-12)
    assert turned.vcov_contrasts.loc["0 vs 2", "0 vs 2"] == pytest.approx(fit.vcov_contrasts.iloc[1, 1])


@pytest.mark.parametrize(
    ("formula", "options"), [(TIME, {"estimator": "hazard_ratio"}), ("seen ~ arm", {"estimand_fun": "risk_ratio"})]
)
def test_an_infinite_estimate_has_no_values_and_spoils_no_other(formula, options):
    fit = analyze(formula, TRIAL.assign(seen=TRIAL.seen & (TRIAL.arm != 1)), **options)
    with pytest.raises(pc.PostcardError, match="infinite"):
        _ = fit.influence
    assert np.isfinite(fit.contrast(2).influence).all(axis=None)
    assert fit.vcov_contrasts.notna().to_numpy().tolist() == [[False, False], [False, True]]
    assert fit.to_frame(adjust="dunnett")[["p_adjusted", "conf_low_adjusted"]].notna().all(axis=None)


class Doubled(Glm):
    def estimate(self, trials, settings):
        found = super().estimate(trials, settings)
        return attrs.evolve(found, means=2 * found.means, covariance=4 * found.covariance)


def test_other_authors_estimators_have_values_or_are_refused_by_name():
    two = analyze("y ~ arm", TRIAL[TRIAL.arm < 2], estimator=Plain(name="plain"))
    assert two.influence.var().item() / two.n == pytest.approx(two.std_error**2)
    for kind in (Welch, Doubled, GeometricRatio):
        fit = analyze("cost ~ arm", estimator=kind(name="theirs"))
        with pytest.raises(pc.PostcardError, match="'theirs'"):
            _ = fit.influence
        assert fit.contrast(1).vcov_contrasts.shape == (1, 1)
    with pytest.raises(pc.PostcardError, match="'theirs'"):
        _ = fit.vcov_contrasts
    assert 0.3 < correlation(analyze("cost ~ arm", estimator=Welch(name="theirs")).vcov_contrasts) < 0.7


@pytest.mark.parametrize("name", ["linear", "adjusted log-rank"])
def test_a_pool_has_rubins_covariance_and_values_only_if_little_is_missing(name):
    (formula, options), rng = ANALYSES[name], np.random.default_rng(0)

    def pooled(every):
        copies = [TRIAL.assign(x=TRIAL.x.where(TRIAL.index % every > 0, rng.normal(size=600))) for _ in range(4)]
        return pc.pool([analyze(formula, copy, **options) for copy in copies])

    much, little = pooled(2), pooled(200)
    between = np.cov([fit.effects().value for fit in much.fits], rowvar=False)
    np.testing.assert_allclose(much.vcov_contrasts, sum(fit.vcov_contrasts for fit in much.fits) / 4 + 1.25 * between)
    with pytest.raises(pc.PostcardError, match="missing data"):
        _ = much.influence
    np.testing.assert_allclose(little.influence, sum(fit.influence for fit in little.fits) / 4)
    assert list(little.contrast(2, 1).influence) == ["2 vs 1"]
    with pytest.raises(pc.PostcardError, match="one order"):
        _ = pc.pool([little.fits[0], analyze(formula, TRIAL[::-1], **options)]).influence


@pytest.mark.parametrize("name", ["ranks", "tables", "adjusted log-rank"])
def test_dunnetts_test_of_a_margin_is_the_multivariate_ts(name):
    formula, options = ANALYSES[name]
    fit = analyze(formula, **options)
    effects, margin = fit.effects(), float(fit.to_frame().conf_low[0])
    r, statistic = correlation(fit.influence.cov()), effects.statistic(margin)[0]
    joint = stats.multivariate_t(shape=[[1, r], [r, 1]], df=min(effects.df.min(), 1e6))
    found = fit.to_frame(margin=margin, alternative="greater", adjust="dunnett").p_adjusted[0]
    assert found == pytest.approx(1 - joint.cdf([statistic] * 2, maxpts=50_000, random_state=0), abs=3e-4)
    blind, shares = TRIAL.drop(columns="arm"), dict.fromkeys(range(3), 1 / 3)
    assert "passed" in pc.dry_run(formula, "arm", shares, blind, reference=0, test={"adjust": "dunnett"}, **options)


def test_log_rank_statistics_are_correlated_as_in_simulated_trials():
    cell, rng = Cell("", ADJUSTED, RATIO, BLOCKS), np.random.default_rng(0)
    batches = [cell.draw(*cell.design((1, 2, 2)), rng) for _ in range(3)]
    simulated = np.corrcoef(np.concatenate([cell.effects(batch).statistic(None) for batch in batches]).T)[0, 1]
    fits = [cell.analyze(batches[0], trial) for trial in range(15)]
    estimated = np.mean([correlation(fit.effects().joint_cov(at_no_effect=True)) for fit in fits])
    assert estimated == pytest.approx(simulated, abs=0.05)


def test_blocks_take_the_strata_out_of_the_correlation():
    """The reference varies between strata alone, so under blocks the two contrasts share less."""
    rng, arm, site = np.random.default_rng(0), np.tile([0, 1, 2], 300), np.repeat([0, 1], 450)
    event = np.where(arm == 0, site, rng.random(900) < 0.5).astype(int)
    data, one = pd.DataFrame({"arm": arm, "site": site, "event": event, "all": 1}), {"stratify": "all"}
    options = {"estimator": {"name": "mantel_haenszel", **one}}
    assert correlation(analyze("event ~ arm", data, **options).vcov_contrasts) == pytest.approx(1 / 2, abs=0.02)
    # What is left is the strata's own sizes, with a third of the reference's variance: (1/3) / (1/3 + 1).
    assert correlation(analyze("event ~ arm", data, **options, **BLOCKS).vcov_contrasts) == pytest.approx(
        1 / 4, abs=0.05
    )
