"""Estimators that do without the GLM: influence values, degrees of freedom by contrast, and effects given directly."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import postcard_core as pc
from postcard_core.testing import check_component
from tests.conftest import make_trial, noted
from tests.estimators.small import GeometricRatio

TRIAL, THREE_ARMS = make_trial(), make_trial(arms=3)
FIGURES = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
BLOCKS = {"strata": ["site"], "randomization": "permuted_block"}


def analyze(estimator, formula="y ~ arm", data=TRIAL, **options):
    return pc.analyze(formula, "arm", "observed", data, estimator=estimator, reference=0, **options)


def with_gaps(n, rng):
    data = make_trial(n, rng)
    return data.assign(y=data.y.mask(data.age > 70))


def log_ratio(data, arm=1, reference=0):
    logs = np.log(data.cost).groupby(data.arm)
    return logs.mean()[arm] - logs.mean()[reference], np.hypot(logs.sem()[arm], logs.sem()[reference])


def test_influence_values_give_the_variance_of_two_means():
    fit, arms, n = analyze("plain"), TRIAL.groupby("arm").y, len(TRIAL)
    variances = arms.var(ddof=0) / arms.size() * n / (n - 1)
    np.testing.assert_allclose(fit.vcov, np.diag(variances), atol=1e-15)
    assert (fit.estimate, fit.std_error) == pytest.approx((arms.mean().diff()[1], np.sqrt(variances.sum())))
    ratio = analyze("plain", "cost ~ arm", estimand_fun="rate_ratio")
    assert ratio.estimate == pytest.approx(TRIAL.cost[TRIAL.arm == 1].mean() / TRIAL.cost[TRIAL.arm == 0].mean())


def test_permuted_blocks_remove_what_bugni_canay_and_shaikh_say():
    """With `m` each cell's mean less its arm's, that is `p q E[(m1 / p + m0 / q)^2] / n`."""
    data = TRIAL.assign(y=TRIAL.y + 3 * (TRIAL.site == "north") * (1 + TRIAL.arm))
    cells, p = data.groupby(["site", "arm"]).y.mean().unstack() - data.groupby("arm").y.mean(), data.arm.mean()
    gain = p * (1 - p) * data.site.map((cells[1] / p + cells[0] / (1 - p)) ** 2).mean() / len(data)
    simple, blocked = analyze("plain", data=data), analyze("plain", data=data, **BLOCKS)
    assert blocked.estimate == simple.estimate
    assert blocked.std_error**2 == pytest.approx(simple.std_error**2 - gain)


def test_degrees_of_freedom_by_contrast_give_welchs_tests():
    data = THREE_ARMS[:45].assign(y=lambda d: d.y * (1 + 2 * d.arm))
    fit, y = analyze("welch", data=data), dict(list(data.groupby("arm").y))
    for row in fit.to_frame(pairs="all").itertuples():
        peer = stats.ttest_ind(y[row.arm], y[row.reference], equal_var=False)
        assert (row.p_value, row.conf_low, row.conf_high) == pytest.approx((peer.pvalue, *peer.confidence_interval()))
        assert fit.contrast(row.arm, row.reference).test().df == pytest.approx(peer.df)
    for row in fit.arm_means().itertuples():
        assert (row.conf_low, row.conf_high) == pytest.approx(stats.ttest_1samp(y[row.arm], 0).confidence_interval())
    assert analyze("welch", data=data, variance="normal").contrast(1).test().df == np.inf


def test_degrees_of_freedom_by_contrast_survive_pickling():
    fit = analyze("welch")
    assert pickle.loads(pickle.dumps(fit)).arm_means().equals(fit.arm_means())


def test_an_estimator_may_keep_missing_outcomes():
    data = with_gaps(300, 0)
    fit, peer = (
        analyze("welch", data=data),
        stats.ttest_ind(data.y[data.arm == 1], data.y[data.arm == 0], equal_var=False, nan_policy="omit"),
    )
    assert fit.n == 300 and fit.p_value == pytest.approx(peer.pvalue) and noted(fit, "that were seen")
    with pytest.raises(pc.PostcardError, match="'y' .*missing|missing.*'y'"):
        analyze("plain", data=data)


def test_an_estimators_own_failure_is_an_error_alone_and_a_count_in_simulation():
    with pytest.raises(pc.PostcardError, match="under five outcomes"):
        analyze("welch", data=TRIAL[:8])
    with pytest.warns(pc.PostcardWarning, match="gave no result"):
        simulation = pc.simulate_trials("y ~ arm", "arm", 0.5, n=16, n_sim=25, data_fun=make_trial, estimator="welch")
    too_small = [simulation.replicate_data(trial).arm.value_counts().min() < 5 for trial in range(25)]
    assert (simulation.replicates.failure != "").tolist() == too_small


def test_an_effect_without_arm_means():
    fit = analyze("geometric", "cost ~ arm", THREE_ARMS)
    for row in fit.to_frame(0.9, pairs="all", margin=1.1, alternative="greater").itertuples():
        value, error = log_ratio(THREE_ARMS, row.arm, row.reference)
        assert (row.estimate, row.std_error) == pytest.approx((np.exp(value), np.exp(value) * error))
        assert (row.conf_low, row.conf_high) == pytest.approx(np.exp(stats.norm.interval(0.9, value, error)))
        assert row.p_value == pytest.approx(stats.norm.sf(value, np.log(1.1), error))
    table = fit.to_frame(adjust="holm")
    assert table.p_adjusted.min() == pytest.approx(2 * table.p_value.min())
    assert fit.to_dict()["estimand"].items() >= {"no_effect": 1, "test_scale": "log"}.items()
    assert "arm_means" not in fit.to_dict() and "Counterfactual" not in fit.summary() + fit.report()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda fit: fit.arm_means(), "'geometric' gives geometric_ratio directly, and no arm means"),
        (lambda fit: fit.vcov, "no arm means"),
        (lambda fit: fit.coef, "'geometric' cannot give coefficients"),
        (lambda fit: fit.predict(), "supplies no GLM"),
        (lambda fit: fit.to_frame(adjust="dunnett"), "needs the covariance between contrasts"),
        (lambda fit: fit.to_frame(margin=-1), "lies between 0 and inf"),
    ],
)
def test_what_an_effect_cannot_give_is_refused(use, message):
    with pytest.raises(pc.PostcardError, match=message):
        use(analyze("geometric", "cost ~ arm", THREE_ARMS))


def test_an_estimators_own_statistic_and_the_logit_scale():
    fit, (y0, y1) = analyze("superiority"), (y for _, y in TRIAL.groupby("arm").y)
    peer = stats.mannwhitneyu(y1, y0, use_continuity=False, method="asymptotic")
    chance, error = peer.statistic / (len(y0) * len(y1)), np.sqrt((len(TRIAL) + 1) / (12 * len(y0) * len(y1)))
    assert (fit.estimate, fit.std_error, fit.p_value) == pytest.approx((chance, error, peer.pvalue))
    on_logit = stats.norm(special.logit(chance), error / (chance * (1 - chance)))
    assert fit.conf_int() == pytest.approx(special.expit(on_logit.interval(0.95)))
    assert fit.test(0.55, "greater").p_value == pytest.approx(on_logit.cdf(special.logit(0.55)))


def imputations():
    return [TRIAL.assign(cost=TRIAL.cost.mask(TRIAL.age > 70, make_trial(seed=seed).cost)) for seed in (1, 2, 3)]


def test_pooling_an_effect_follows_rubins_rules_on_its_scale():
    values, errors = np.array([log_ratio(data) for data in imputations()]).T
    between = (1 + 1 / 3) * values.var(ddof=1)
    total = np.mean(errors**2) + between
    pooled = pc.pool(analyze("geometric", "cost ~ arm", data) for data in imputations())
    interval = stats.t.interval(0.95, 2 * (total / between) ** 2, values.mean(), np.sqrt(total))
    assert (pooled.estimate, *pooled.conf_int()) == pytest.approx(np.exp([values.mean(), *interval]))
    assert "geometric" in str(pooled) and "arm_means" not in pooled.to_dict()


def test_pooling_arm_means_and_refusing_two_estimators():
    arms = [data.groupby("arm").cost for data in imputations()]
    means, errors = pd.DataFrame([arm.mean() for arm in arms]), pd.DataFrame([arm.sem() for arm in arms])
    table = pc.pool(analyze("welch", "cost ~ arm", data) for data in imputations()).arm_means()
    np.testing.assert_allclose(table["mean"], means.mean())
    np.testing.assert_allclose(table.std_error**2, (errors**2).mean() + (1 + 1 / 3) * means.var())
    with pytest.raises(pc.PostcardError, match="differs from fits.0. in its estimator"):
        pc.pool([analyze("welch"), analyze("plain")])


CASES = [
    ("plain", "y ~ arm", make_trial, BLOCKS),
    ("welch", "y ~ arm", with_gaps, {}),
    ("geometric", "cost ~ arm", make_trial, {}),
    ("superiority", "y ~ arm", make_trial, {}),
    ("weighted", "Gain(time, y) ~ arm + x", make_trial, {}),
]


@pytest.mark.parametrize(("estimator", "formula", "draw", "options"), CASES, ids=[case[0] for case in CASES])
class TestEveryWayIn:
    def test_simulation(self, estimator, formula, draw, options):
        options = {"estimator": estimator, **options}
        simulation = pc.simulate_trials(formula, "arm", 0.5, n=200, n_sim=4, data_fun=draw, **options)
        alone = pc.analyze(formula, "arm", 0.5, simulation.replicate_data(3), **options)
        np.testing.assert_allclose(simulation.replicates[FIGURES][3:], alone.to_frame()[FIGURES])
        assert estimator in str(simulation) and simulation.provenance["components"] == alone.provenance["components"]

    def test_dry_run(self, estimator, formula, draw, options):
        for data in (draw(200, 0), draw(200, 0).drop(columns="arm")):
            summary = pc.dry_run(formula, "arm", 0.5, data, estimator=estimator, **options)
            assert "200 of 200 rows" in summary and estimator in summary

    def test_command(self, estimator, formula, draw, options, command):
        data, options = draw(200, 0), {"estimator": estimator, **options}
        printed = json.loads(command("analyze --json --report out.html", data, formula, **options).stdout)
        expected = pc.analyze(formula, "arm", 0.5, data, **options).to_frame()
        np.testing.assert_allclose(pd.DataFrame(printed["contrasts"])[FIGURES], expected[FIGURES])
        assert estimator in Path("out.html").read_text(encoding="utf-8")
        assert "Dry run passed" in command("analyze --dry-run", data, formula, **options).stdout


def test_a_dry_run_tries_the_test_of_an_effect():
    for test, message in (({"margin": -1}, "lies between 0 and inf"), ({"adjust": "dunnett"}, "Dunnett")):
        with pytest.raises(pc.PostcardError, match=message):
            pc.dry_run("cost ~ arm", "arm", "observed", THREE_ARMS, estimator="geometric", reference=0, test=test)


def test_an_effect_is_added_to_a_history():
    history = TRIAL.drop(columns="arm")
    simulation = pc.simulate_trials(
        "cost ~ arm", "arm", 0.5, n=100, n_sim=400, data_hist=history, target_effect=1.3, estimator="geometric"
    )
    logs = np.log(simulation.replicates.estimate)
    assert abs(logs.mean() - np.log(1.3)) < 4 * logs.sem()
    assert logs[7] == pytest.approx(log_ratio(simulation.replicate_data(7))[0])


@pytest.mark.parametrize("check", ["arms_are_symmetric", "added_effect_is_found"])
def test_the_conformance_checks_serve_an_effect(check):
    assert check_component(GeometricRatio(name="geometric"), check) is None


def test_workers_give_the_same_trials():
    options = {"n": 4000, "n_sim": 110, "data_fun": make_trial, "estimator": "welch"}
    alone, shared = (pc.simulate_trials("y ~ arm", "arm", 0.5, n_jobs=n_jobs, **options) for n_jobs in (1, 2))
    assert alone.replicates.equals(shared.replicates)
