import json
import pickle
import tracemalloc
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import postcard_core as pc
from tests.conftest import make_trial, noted

HISTORY = make_trial(600, seed=1).drop(columns="arm")
FIGURES = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
SINGLE = pc.VarianceMethod(
    name="single", covariance=lambda trial: np.cov(trial.indicators * trial.residuals * 2) / trial.n
)


def draw(n, rng):
    return make_trial(n, rng)


def with_gaps(n, rng):
    frame = make_trial(n, rng)
    return frame.assign(x=frame.x.mask(rng.random(n) < 0.1))


def normal(n, rng):
    arm = rng.integers(0, 2, n)
    return {"arm": arm, "y": rng.normal(0.3 * arm)}


def simulate(formula="y ~ arm", share=0.5, **options):
    return pc.simulate_trials(formula, "arm", share, **options)


@pytest.mark.parametrize(
    ("formula", "options", "data_fun"),
    [
        ("y ~ arm * x + site", {}, draw),
        ("event ~ arm + x", {"family": "binomial", "estimand_fun": "odds_ratio", "variance": "cv"}, draw),
        ("count ~ arm + x + offset(log(time))", {"family": "negative_binomial", "variance": "small_sample"}, draw),
        ("cost ~ arm + x", {"family": "gamma", "variance": {"name": "bootstrap", "replicates": 50}}, draw),
        ("y ~ arm", {"variance": "small_sample", "strata": ["site"], "randomization": "permuted_block"}, draw),
        ("y ~ arm", {"variance": "ye", "strata": ["site"], "randomization": "minimization"}, draw),
        ("y ~ arm + ns(x, 3)", {"variance": SINGLE}, draw),
        ("y ~ arm + x", {"missing": "impute"}, with_gaps),
        ("y ~ arm + x", {"missing": "drop", "variance": "sandwich"}, with_gaps),
        ("count ~ arm", {"family": "poisson", "prog_model": lambda frame: frame.x + 1}, draw),
        ("y ~ arm + x", {"reference": 1}, lambda n, rng: make_trial(n, rng, arms=3)),
    ],
)
def test_a_replicate_equals_the_analysis_of_its_data(formula, options, data_fun):
    share = "observed" if "reference" in options else 0.5
    simulation = simulate(
        formula,
        share,
        n=1000 if "bootstrap" not in str(options) else 100,
        n_sim=45,
        data_fun=data_fun,
        seed=5,
        **options,
    )
    analyse = pc.rctglm_with_prognosticscore if "prog_model" in options else pc.rctglm
    for replicate in (0, 17, 44):
        fit = analyse(formula, "arm", share, simulation.replicate_data(replicate), seed=5, **options)
        np.testing.assert_allclose(
            simulation.replicates.query("replicate == @replicate")[FIGURES], fit.to_frame()[FIGURES], rtol=1e-7
        )


@pytest.mark.parametrize(("alternative", "margin"), [("two-sided", None), ("greater", 0.1)])
def test_measures_against_theory(alternative, margin):
    simulation = simulate(n=400, n_sim=5000, data_fun=normal, truth=0.3, alternative=alternative, margin=margin)
    power = stats.norm.sf(stats.norm.ppf(0.975) - (0.3 - (margin or 0)) / 0.1)
    expected = {"rejection_rate": power, "coverage": 0.95, "bias": 0, "empirical_se": 0.1}
    for name, value in expected.items():
        assert abs(getattr(simulation, name) - value) < 4 * simulation.mc_errors[name]
    assert simulation.estimated_se == pytest.approx(0.1, rel=0.01)
    assert simulation.mc_errors["empirical_se"] == pytest.approx(0.1 / np.sqrt(2 * 5000), rel=0.1)
    assert (
        json.loads(json.dumps(simulation.to_dict(), allow_nan=False))
        == pickle.loads(pickle.dumps(simulation)).to_dict()
    )


@pytest.mark.parametrize(
    ("formula", "target", "options"),
    [
        ("y ~ arm + x", -0.5, {}),
        ("event ~ arm + x", 0.5, {"family": "binomial", "estimand_fun": "risk_ratio"}),
        (
            "answer ~ arm + x",
            2,
            {"family": "binomial", "estimand_fun": "odds_ratio", "event": "yes", "reference": "Placebo"},
        ),
        ("count ~ arm + x", 1.4, {"family": "poisson", "estimand_fun": "rate_ratio"}),
        ("count ~ arm + x + offset(log(time))", -0.4, {"family": "poisson"}),
        (
            "cost ~ arm",
            0.8,
            {"family": "gamma", "estimand_fun": "rate_ratio", "prog_formula": "cost ~ x", "learners": "glm"},
        ),
        ("y ~ arm", 0.5, {"strata": ["site"], "randomization": "permuted_block"}),
    ],
)
def test_a_history_gets_its_target_effect(formula, target, options):
    history = HISTORY.assign(answer=np.where(HISTORY.event, "yes", "no"))
    simulation = simulate(formula, n=2000, n_sim=300, data_hist=history, target_effect=target, **options)
    assert abs(simulation.bias) < 4 * simulation.mc_errors["bias"] and simulation.coverage > 0.9


def test_several_arms_from_a_history():
    shares = {"none": 0.5, "low": 0.25, "high": 0.25}
    simulation = simulate(
        share=shares, reference="none", n=400, n_sim=300, data_hist=HISTORY, target_effect={"low": 0.2, "high": 1}
    )
    table = simulation.to_frame().set_index("arm")
    assert table.truth.to_dict() == {"high": 1, "low": 0.2} and (table.bias.abs() < 4 * table.bias_mcse).all()
    with pytest.raises(pc.PostcardError, match="to_frame"):
        simulation.rejection_rate  # noqa: B018


@pytest.mark.parametrize("source", [{"data_fun": draw}, {"data_hist": HISTORY, "target_effect": 0}])
def test_stratified_schemes_balance_the_arms(source):
    def imbalances(**scheme):
        simulation = simulate(share=0.5, n=300, n_sim=20, strata=["site"], **scheme, **source)
        return np.abs(
            [simulation.replicate_data(i).groupby("site").arm.agg(lambda a: (2 * a - 1).sum()) for i in range(0, 20, 4)]
        )

    assert imbalances(randomization="permuted_block", block_size=6).max() <= 3
    assert imbalances(randomization="minimization").mean() < 2  # simple randomisation leaves about 8


def test_failures_are_counted_and_shown():
    options = {"n": 30, "n_sim": 300, "family": "binomial", "estimand_fun": "risk_ratio"}

    def rare(n, rng):
        return {"arm": rng.integers(0, 2, n), "y": rng.random(n) < 0.1}

    with pytest.warns(pc.PostcardWarning, match="trials gave no result"):
        simulation = simulate(data_fun=rare, **options)
    failed = simulation.replicates.query("failure != ''")
    assert simulation.n_failed == len(failed) == sum(simulation.failures.values()) > 0
    assert simulation.n_failed / 300 == pytest.approx(1 - (1 - 0.95**30) ** 2, abs=4 * 0.028)
    assert not failed.rejected.any() and "needs events in both arms" in " ".join(str(simulation).split())
    with pytest.raises(pc.PostcardError):
        pc.rctglm(
            "y ~ arm",
            "arm",
            0.5,
            simulation.replicate_data(failed.replicate.iloc[0]),
            family="binomial",
            estimand_fun="risk_ratio",
        )


def test_one_seed_gives_the_same_numbers_on_any_back_end(capsys):
    from distributed import Client, LocalCluster

    def run(n_sim=900, **options):
        return simulate("event ~ arm + x", n=1000, n_sim=n_sim, data_fun=draw, family="binomial", **options).replicates

    expected = run(verbose=1)
    assert "Simulating" in capsys.readouterr().err
    results = [run(n_jobs=2)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        results.append(run(n_jobs=-1))
        assert sum(len(log) for log in cluster.scheduler.transition_log) > 0
    for result in results:
        pd.testing.assert_frame_equal(result, expected, check_exact=True)
    np.testing.assert_allclose(run(50).estimate, expected.estimate[:50], rtol=1e-12)
    assert not np.allclose(run(50, seed=1).estimate, expected.estimate[:50])


def test_only_the_results_grow_with_the_number_of_trials():
    def peak(n_sim):
        tracemalloc.start()
        simulate(n=200, n_sim=n_sim, data_fun=normal)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(20_000) - peak(2000) < 18_000 * 200  # one trial's data alone take 3,200 bytes


def test_a_function_that_ignores_its_generator_warns():
    own = np.random.default_rng(0)
    with pytest.warns(pc.PostcardWarning, match="other data each time"):
        simulate(n=100, n_sim=10, data_fun=lambda n, rng: normal(n, own))


def test_a_score_may_not_have_seen_the_history():
    model = pc.fit_best_learner("y ~ x", HISTORY[:300], learners="glm")
    options = {"n": 100, "n_sim": 300, "target_effect": 0.5}
    with pytest.raises(pc.PostcardError, match="trained on rows of data_hist"):
        simulate(data_hist=HISTORY, prog_model=model, **options)
    scored, adjusted = (
        simulate(data_hist=HISTORY[300:], prog_model=model, **options),
        simulate("y ~ arm + x", data_hist=HISTORY[300:], **options),
    )
    np.testing.assert_allclose(scored.replicates.estimate, adjusted.replicates.estimate)
    assert noted(simulate(data_hist=HISTORY, prog_model="x", **options), "trained on none of the rows")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either data_fun"),
        ({"data_fun": lambda n: None}, r"data_fun\(n, rng\)"),
        ({"data_hist": HISTORY}, "with target_effect"),
        ({"data_fun": normal, "target_effect": 1}, "target_effect would have no effect"),
        ({"data_fun": normal, "learners": "glm"}, "learners would have no effect"),
        ({"data_fun": normal, "block_size": 4}, "block_size would have no effect"),
        ({"data_fun": normal, "n_sim": 10**9}, "n_sim is"),
        ({"data_fun": lambda n, rng: normal(100, rng)}, "returned 100 rows"),
        ({"data_fun": lambda n, rng: normal(n, rng) | {"arm": np.arange(n) < n / 2}}, "not independent"),
        ({"data_fun": normal, "family": "poisson"}, "outside the range"),
        ({"data_hist": HISTORY, "target_effect": 1, "truth": 1}, "truth would have no effect"),
        ({"data_hist": HISTORY, "target_effect": 1, "share": "observed"}, "needs numbers"),
        ({"data_hist": make_trial(), "target_effect": 1}, "not the control arm"),
        ({"data_hist": HISTORY, "target_effect": 0.9, "formula": "event ~ arm", "family": "binomial"}, "unreachable"),
        (
            {
                "data_hist": HISTORY,
                "target_effect": 1,
                "strata": "site",
                "randomization": "permuted_block",
                "block_size": 3,
            },
            "Blocks of 3",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pc.PostcardError, match=message):
        simulate(**{"n": 100, "n_sim": 10} | options)


def test_a_historys_storage_and_removed_columns_do_not_matter():
    options = {"n": 100, "n_sim": 20, "target_effect": 0.5}
    expected = simulate("y ~ arm + age", data_hist=HISTORY, **options)
    other = simulate("y ~ . - x", data_hist=HISTORY[["y", "age", "x"]].astype({"age": object}), **options)
    np.testing.assert_allclose(other.replicates.std_error, expected.replicates.std_error)
