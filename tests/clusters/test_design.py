"""Scores, simulations and plans, which must all take whole clusters."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import postcard_core as pc
from postcard_builtin.clusters import samplesize_cluster
from postcard_cli.main import main
from tests.clusters.trials import Population, analyze, by
from tests.conftest import noted

SMALL = Population(size=6)
HISTORY = SMALL.history(60)
Z = stats.norm.ppf(0.975)
QUANTILES = Z + stats.norm.ppf(0.9)
FIGURES = ["estimate", "std_error", "p_value"]
NUMBERS = {"average": "participant", "icc": 0.05, "cluster_size": 20, "size_cv": 0, "sd": 1}


def simulate(formula="y ~ arm + x + w", exposure_prob=0.5, average="participant", **options):
    return pc.simulate_trials(formula, "arm", exposure_prob, estimator=by(average), **{"n": 12, "n_sim": 20} | options)


def plan(formula="y ~ 1", history=HISTORY, target=0.5, average="participant", **options):
    return pc.plan_trial(formula, history, target, 0.5, estimator=by(average), **options)


def test_no_fold_splits_a_cluster_or_a_study():
    history = HISTORY.sample(frac=1, random_state=0).assign(study=lambda d: d.cluster // 10)
    for groups in (None, "study"):
        model = pc.fit_best_learner("y ~ x + w", history, learners=["glm"], estimator=by(), groups=groups)
        assert history.assign(fold=model.folds).groupby(groups or "cluster").fold.nunique().max() == 1
    fit = analyze(SMALL.trial(30, seed=1), "y ~ arm", data_hist=HISTORY, learners=["glm"])
    assert fit.prog.formula == "y ~ x + w" and fit.std_error < fit.unadjusted().std_error
    assert HISTORY.assign(fold=fit.prog.folds).groupby("cluster").fold.nunique().max() == 1


def test_a_learner_gets_no_credit_for_recognising_clusters():
    """Two traits of a cluster predict nothing, but tell a flexible learner which cluster a row is in."""
    history = Population(size=12, between=(1, 1), slopes=(0, 0)).history(40).assign(v=lambda d: np.sin(9 * d.cluster))
    learners = [{"name": "random_forest", "n_estimators": 10}]
    assert pc.fit_best_learner("y ~ w + v", history, learners=learners, estimator=by()).diagnostics().r_squared < 0
    assert pc.fit_best_learner("y ~ w", history, learners=learners).diagnostics().r_squared > 0.2


def test_the_error_bars_of_a_scores_calibration_allow_for_clusters():
    history = Population(between=(1, 1), slopes=(0, 2)).history(100)
    whole, apart = (pc.fit_best_learner("y ~ w", history, learners=["glm"], estimator=e) for e in (by(), None))
    assert whole.diagnostics().calibration.std_error.mean() > 2 * apart.diagnostics().calibration.std_error.mean()


def with_gaps(n, rng):
    data = SMALL(n, rng)
    return data.assign(x=data.x.mask(rng.random(len(data)) < 0.1), cluster="site " + data.cluster.astype(str))


@pytest.mark.filterwarnings("ignore:The test has under four")
@pytest.mark.parametrize(
    ("source", "options"),
    [
        ({"data_fun": Population("binary")}, {"family": "binomial", "average": "cluster"}),
        ({"data_fun": Population("count")}, {"family": "negative_binomial"}),
        ({"data_fun": with_gaps}, {"missing": "drop", "average": "cluster"}),
        ({"data_fun": with_gaps}, {"missing": "impute", "formula": "y ~ arm + I(x^2)"}),
        ({"data_hist": HISTORY, "target_effect": 1}, {"average": "cluster"}),
        ({"data_hist": HISTORY, "target_effect": 1}, {"formula": "y ~ arm + ns(x, df=3)"}),
        (
            {"data_hist": Population("rate").history(), "target_effect": 0.7},
            {"formula": "y ~ arm + x + offset(log(time))", "family": "poisson", "estimand_fun": "rate_ratio"},
        ),
    ],
)
def test_a_simulated_trial_is_one_of_whole_clusters_and_gets_its_own_result(source, options):
    simulation = simulate(n_sim=4, **source, **options)
    data = simulation.replicate_data(2)
    assert list(data.groupby("arm").cluster.nunique()) == [6, 6] and data.cluster.nunique() == 12
    alone = analyze(data, **options).to_frame()[FIGURES]
    np.testing.assert_allclose(simulation.replicates[FIGURES][2:3], alone, rtol=1e-6)
    assert "trials of 12 clusters" in str(simulation)


def test_resampled_clusters_are_the_historys_own():
    data = simulate(data_hist=HISTORY, target_effect=0, exposure_prob=2 / 3, n=90, n_sim=2).replicate_data(1)
    originals = {tuple(rows.y) for _, rows in HISTORY.groupby("cluster")}
    drawn = [tuple(rows.y) for _, rows in data.groupby("cluster")]
    assert len(drawn) == 90 and set(drawn) <= originals and data[data.arm == 1].cluster.nunique() == 60


@pytest.mark.parametrize("average", ["participant", "cluster"])
def test_the_added_effect_is_that_of_the_chosen_average(average):
    """Large clusters have higher outcomes, so a shift that gives one average's ratio misses the other's."""
    history = HISTORY.assign(y=HISTORY.y + HISTORY.groupby("cluster").y.transform("size"))
    found = simulate("y ~ arm", 0.5, average, data_hist=history, target_effect=2, estimand_fun="psi1 / psi0", n=600)
    assert abs(found.bias) < 3 * found.mc_errors["bias"] < 0.06


def test_clusters_are_randomised_in_blocks_within_strata():
    def in_regions(n, rng):
        return SMALL(n, rng).assign(north=lambda d: d.w > 0)

    design = {"strata": "north", "randomization": "permuted_block", "block_size": 2, "n": 30}
    for source in ({"data_fun": in_regions}, {"data_hist": HISTORY.assign(north=HISTORY.w > 0), "target_effect": 0}):
        counts = simulate(**source, **design).replicate_data(3).groupby(["north", "arm"]).cluster.nunique().unstack()
        assert counts.to_numpy().sum() == 30 and (counts[0] - counts[1]).abs().max() <= 1


def test_observed_shares_leave_the_arms_to_data_fun():
    simulation = simulate(data_fun=SMALL, exposure_prob="observed", n=40)
    assert len({simulation.replicate_data(i).query("arm == 1").cluster.nunique() for i in range(4)}) > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"data_fun": lambda n, rng: SMALL(n, rng)[:n]},
            "clusters, but must return 100. With this estimator, n counts",
        ),
        ({"data_fun": lambda n, rng: SMALL(n, rng).assign(arm=lambda d: 1 * (d.x > 0))}, "arm varies within"),
        ({"data_fun": lambda n, rng: SMALL(n, rng).assign(cluster=lambda d: d.cluster.mask(d.x > 1))}, "missing"),
        ({"data_fun": lambda n, rng: SMALL(n, rng).assign(w=lambda d: d.cluster)}, "not independent"),
        ({"data_fun": SMALL, "n": 500_000}, "clusters of about .*must be a whole number from 4 to"),
        ({"data_hist": HISTORY.drop(columns="cluster"), "target_effect": 0}, "'cluster' is not in"),
        ({"data_hist": HISTORY.assign(cluster=HISTORY.cluster % 3), "target_effect": 0}, "history has 3 clusters"),
    ],
)
def test_a_simulation_that_would_mislead_is_refused(options, message):
    with pytest.raises(pc.PostcardError, match=message):
        simulate(**options)


def test_the_level_holds_with_twelve_clusters():
    simulation = simulate(data_fun=SMALL, n_sim=2000)
    assert simulation.rejection_rate == pytest.approx(0.05, abs=3 * simulation.mc_errors["rejection_rate"])


def test_a_plan_for_the_cluster_average_is_that_of_a_t_test_on_cluster_means():
    means = HISTORY.groupby("cluster").y.mean()
    made = plan(average="cluster")
    row, per_arm = made.to_frame().iloc[0], math.ceil(2 * means.var() * (QUANTILES / 0.5) ** 2 + Z**2 / 4)
    assert (row.n, row.n_control, row.n_treated) == (2 * per_arm, per_arm, per_arm)
    assert row.n_low < row.n < row.n_high and row.participants == round(row.n * len(HISTORY) / 60)
    assert f"power with {row.n} clusters" in made.report()


@pytest.mark.parametrize(("average", "resized"), [("participant", False), ("participant", True), ("cluster", True)])
def test_a_history_and_its_true_numbers_give_one_size(average, resized):
    population = Population(size=8, size_cv=0.4, slopes=(0, 0))
    history, total = population.history(2500), 1 + 0.35**2
    truth = {"average": average, "sd": total**0.5, "icc": 0.35**2 / total}
    planned = {"cluster_size": 40, "size_cv": 0.8} if resized else {}
    sizes = planned or {"cluster_size": history.groupby("cluster").size()}
    row = plan(history=history, target=0.2, average=average, **planned).to_frame().iloc[0]
    assert row.n == pytest.approx(samplesize_cluster(0.2, 0.5, **truth, **sizes).total, rel=0.1)


def test_useless_covariates_save_nothing_and_only_those_of_clusters_cost_clusters():
    history = Population(size=30, slopes=(0, 0)).history(30, seed=1)
    noise = np.random.default_rng(0).normal(size=(len(history), 6))
    formula, costs = "y ~ a + b + c + d + e + f", []
    for values in (noise, noise[history.cluster]):
        table = plan(formula, history.assign(**dict(zip("abcdef", values.T, strict=True))), learners=["glm"]).to_frame()
        assert table.variance[1] > 0.97 * table.variance[0]
        costs.append(table.n[1] - table.n[0])
    assert costs[0] <= 2 and costs[1] >= 6


def test_a_plans_power_is_checked_by_simulation():
    history = Population("binary", size=4).history(200)
    made = plan(history=history, target=0.25, family="binomial", simulate=400)
    row = made.simulation.iloc[0]
    assert row.n_analysed == made.to_frame().n[0] and row.power == pytest.approx(0.9, abs=3 * row.power_mcse)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size_cv": 0.5}, "no effect without cluster_size"),
        ({"cluster_size": 30}, "pass size_cv too"),
        ({"cluster_size": 30, "size_cv": 0, "simulate": 100}, "cannot check another cluster_size"),
        ({"history": HISTORY.assign(cluster=HISTORY.cluster % 3)}, "history has 3 clusters"),
        ({"history": HISTORY.assign(cluster=HISTORY.index), "cluster_size": [9]}, "says nothing of larger"),
    ],
)
def test_a_plan_that_cannot_be_made_is_refused(options, message):
    with pytest.raises(pc.PostcardError, match=message):
        plan(**options)


def test_small_histories_and_small_trials_are_warned_of():
    with pytest.warns(pc.PostcardWarning, match="only 10 clusters"):
        plan(history=HISTORY[HISTORY.cluster < 10])
    with pytest.warns(pc.PostcardWarning, match="under the 12"):
        assert plan(target=50).to_frame().n_control[0] == 2


def test_equal_clusters_are_sized_as_by_the_noncentral_t():
    def power(per_arm):
        df, error = 2 * per_arm - 2, math.sqrt(2 * (1 + 19 * 0.05) / 20 / per_arm)
        return stats.nct.sf(stats.t.isf(0.025, df), df, 0.4 / error)

    size = samplesize_cluster(0.4, 0.5, **NUMBERS)
    assert power(size.n_control - 1) < 0.9 <= power(size.n_control)
    assert size.participants == 20 * size.total and f"Sample size {size.total} clusters" in str(size)


def test_the_design_effect_allows_for_unequal_sizes():
    for sizes in ({"size_cv": 0.5}, {"cluster_size": [10, 30], "size_cv": None}):
        found = samplesize_cluster(0.4, 0.5, **NUMBERS | sizes).assumptions["design_effect"]
        assert found == pytest.approx(1 + ((1 + 0.5**2) * 20 - 1) * 0.05)


def test_plain_numbers_are_checked_by_simulation():
    risks = {"family": "binomial", "control_mean": 0.4, "estimand_fun": "risk_ratio", "sd": None, "size_cv": 0.5}
    size = samplesize_cluster(0.5, 0.5, **NUMBERS | risks | {"cluster_size": 12}, simulate=600)
    found = size.assumptions
    assert found["simulated_power"] == pytest.approx(0.91, abs=3 * found["simulated_power_mcse"])
    assert found["type_1_error"] < 0.05 and noted(size, "participants")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"icc": 5}, "For 5%, pass 0.05"),
        ({"average": None}, "average is None"),
        ({"cluster_size": [10, 0], "size_cv": None}, "A size in cluster_size is 0"),
        ({"cluster_size": [10, 20]}, "takes no size_cv"),
        ({"family": "binomial", "control_mean": 0.3}, "either sd"),
        ({"estimand_fun": "psi1 / psi0"}, "Pass control_mean"),
        ({"family": "binomial", "sd": None, "control_mean": 0.7}, "unreachable"),
        ({"margin": 0.4}, "equals the margin"),
        ({"seed": 1}, "no effect without simulate"),
    ],
)
def test_impossible_numbers_are_refused(options, message):
    with pytest.raises(pc.PostcardError, match=message):
        samplesize_cluster(0.4, 0.5, **NUMBERS | options)


def test_a_plan_file_sizes_trains_checks_and_analyses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trial = SMALL.trial(30, seed=1)
    HISTORY.to_csv("history.csv", index=False)
    trial.to_csv("trial.csv", index=False)
    Path("plan.toml").write_text(
        'formula = "y ~ arm + w"\nexposure_indicator = "arm"\nexposure_prob = 0.5\ndata_hist = "history.csv"\n'
        'learners = ["glm"]\ntarget_effect = 0.5\ncluster_size = 15\nsize_cv = 0.4\n'
        'estimator = { name = "cluster", cluster = "cluster", average = "cluster" }'
    )

    def run(line):
        result = CliRunner().invoke(main, line, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    score = {"prog_formula": "y ~ x + w", "learners": ["glm"]}
    expected = plan("y ~ w", average="cluster", cluster_size=15, size_cv=0.4, **score).to_frame()
    assert [row["n"] for row in json.loads(run("plan plan.toml --json"))["analyses"]] == list(expected.n)
    assert "passed" in run("analyze plan.toml --data trial.csv --dry-run")
    (found,) = json.loads(run("analyze plan.toml --data trial.csv --json"))["contrasts"]
    fit = analyze(trial, "y ~ arm + w", "cluster", data_hist=HISTORY, **score)
    assert (found["estimate"], found["std_error"]) == pytest.approx((fit.estimate, fit.std_error))
