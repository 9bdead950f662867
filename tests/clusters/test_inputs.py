"""Awkward trials, and what the rest of the package does with clusters."""

import pickle

import numpy as np
import pandas as pd
import pytest

import postcard_core as pc
from tests.clusters.trials import Population, analyze, by
from tests.conftest import noted, same

DATA = Population().trial(20, seed=2)
BINARY = Population("binary").trial(20, seed=2)


def identical(first, second):
    same(first, second)
    assert first.test().df == pytest.approx(second.test().df)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        ("cluster", "needs the clusters' column and the average"),
        ({"name": "cluster", "cluster": "cluster"}, "average participant.*average cluster"),
        (by("individual"), "average is 'individual'"),
        (by() | {"cluster": ["cluster", "w"]}, "name of one column"),
        (by() | {"cluster": "clutser"}, "Did you mean 'cluster'"),
    ],
)
def test_the_column_and_the_average_must_be_chosen(estimator, message):
    with pytest.raises(pc.PostcardError, match=message):
        pc.analyze("y ~ arm", "arm", 0.5, DATA, estimator=estimator)


def test_the_option_of_other_tools_points_to_the_estimator():
    with pytest.raises(pc.PostcardError, match='use estimator={"name": "cluster"'):
        pc.analyze("y ~ arm", "arm", 0.5, DATA, cluster="cluster")


@pytest.mark.parametrize(
    ("change", "formula", "options", "message"),
    [
        ({"arm": DATA.arm.mask(DATA.index == 0, 1 - DATA.arm)}, "y ~ arm", {}, "1 of the 20 values of 'cluster': '0'"),
        ({"arm": 1 * (DATA.cluster == 3)}, "y ~ arm", {}, "fewer than two clusters.*arm 1 has 1"),
        ({"y": 1.0}, "y ~ arm", {}, "same for everyone"),
        ({"y": DATA.arm * 1.0}, "y ~ arm", {}, "variance of the effect is zero"),
        ({}, "y ~ arm + factor(cluster)", {}, "names the clusters"),
        ({}, "y ~ arm + cluster", {}, "names the clusters"),
        ({"site": DATA.cluster}, "y ~ arm + factor(site)", {}, "not estimable.*site"),
        (
            {"cluster": DATA.cluster % 4, "arm": DATA.cluster % 2, "w": DATA.cluster % 4 // 2},
            "y ~ arm * w",
            {},
            "exactly",
        ),
        ({"s": DATA.x > 0}, "y ~ arm", {"strata": "s", "randomization": "permuted_block"}, "stratum varies"),
        ({"s": DATA.w > 0}, "y ~ arm", {"strata": "s", "randomization": "minimization"}, "not support minimisation"),
        ({}, "y ~ arm", {"inference": "rerandomization"}, "'cluster' cannot be tested by re-randomisation"),
        ({"y": DATA.y > 0}, "y ~ arm", {"inference": "score"}, "'cluster' compares no plain risks"),
        ({}, "y ~ arm", {"variance": "bootstrap"}, "variance of the estimator 'cluster'"),
        ({}, "y ~ arm", {"augment": False}, "takes no augment"),
        ({"y": DATA.y > 0}, "y ~ arm + x", {"family": "binomial", "max_iter": 1}, "did not converge"),
        ({"t": 2}, "y ~ arm + offset(log(t))", {"family": "negative_binomial"}, "needs the poisson family"),
    ],
)
def test_what_cannot_be_analysed_is_refused(change, formula, options, message):
    with pytest.raises(pc.PostcardError, match=message):
        analyze(DATA.assign(**change), formula, **options)


@pytest.mark.parametrize("blank", [None, "", " "])
def test_a_blank_cluster_is_never_one_of_its_own(blank):
    data = DATA.assign(cluster=("c" + DATA.cluster.astype(str)).mask(DATA.index % 30 == 0, blank))
    for missing in ("raise", "impute"):
        with pytest.raises(pc.PostcardError, match="'cluster'"):
            analyze(data, missing=missing)
    identical(analyze(data, missing="drop"), analyze(DATA[DATA.index % 30 > 0]))


@pytest.mark.parametrize("average", ["participant", "cluster"])
def test_only_clusters_that_have_data_count(average):
    data = DATA.assign(cluster=pd.Categorical(DATA.cluster, range(-3, 40)), y=DATA.y.mask(DATA.cluster == 4))
    fit = analyze(data.sample(frac=1, random_state=0), average=average, missing="drop")
    identical(fit, analyze(DATA[DATA.cluster != 4], average=average))
    assert noted(fit, "There are 19 clusters") and "4" not in set(fit.details["Each cluster"].cluster)


def test_a_dot_leaves_the_cluster_out_and_a_redundant_column_is_noted():
    identical(analyze(DATA, "y ~ ."), analyze(DATA))
    fit = analyze(DATA.assign(twice=2 * DATA.w), "y ~ arm + x + w + twice")
    identical(fit, analyze(DATA))
    assert noted(fit, "linear combination")


def test_randomisation_is_checked_by_clusters():
    """Counted by participants, these arms and this covariate would be far out of balance."""
    data = Population(size=400, size_cv=0.8).trial(14, seed=3).assign(arm=lambda d: d.cluster % 2)
    with pytest.warns(pc.PostcardWarning) as by_participants:
        pc.analyze("y ~ arm + x", "arm", 0.5, data, prog_model="w")
    assert len(by_participants) == 3
    analyze(data, "y ~ arm + x", exposure_prob=0.5, prog_model="w")

    many = Population(size=3, treated=2 / 3).trial(200)
    with pytest.warns(pc.PostcardWarning, match="clusters, but exposure_prob implies about 133, 67"):
        analyze(many, exposure_prob=1 / 3)
    with pytest.warns(pc.PostcardWarning, match="far more than randomisation allows in 'w'"):
        analyze(many.assign(w=many.w + 3 * many.arm))


def test_a_patient_may_be_the_cluster():
    eyes = Population(size=2, size_cv=0).trial(40).rename(columns={"cluster": "patient"})
    fit = pc.analyze("y ~ arm", "arm", 0.5, eyes, estimator=by() | {"cluster": "patient"})
    assert not noted(fit, "repeats")


def test_people_may_be_numbered_within_clusters_but_not_repeat():
    data = DATA.assign(id=DATA.groupby("cluster").cumcount())
    assert not noted(analyze(data), "repeats")
    twice = pd.concat([data, data])
    with pytest.warns(pc.PostcardWarning, match="'id' repeats"):
        analyze(twice)
    with pytest.warns(pc.PostcardWarning, match="'id' repeats"):
        pc.fit_best_learner("y ~ x", twice, learners=["glm"], estimator=by())


@pytest.mark.parametrize(
    ("data", "formula", "family", "message"),
    [
        (DATA.assign(arm=1 * (DATA.cluster < 2)), "y ~ arm", "gaussian", "under four degrees"),
        (DATA.assign(cluster=DATA.index), "y ~ arm", "gaussian", "Every cluster has one participant"),
        (BINARY.assign(y=BINARY.y * BINARY.arm), "y ~ arm + x", "binomial", "fewer than three clusters have any"),
        (DATA.assign(arm=DATA.cluster % 2, north=DATA.cluster < 2), "y ~ arm * north", "gaussian", "rests in part"),
    ],
)
def test_a_doubtful_result_is_warned_of(data, formula, family, message):
    with pytest.warns(pc.PostcardWarning, match=message):
        fit = analyze(data, formula, family=family)
    assert 0 < fit.std_error < 1 and 1 <= fit.test().df < len(data)


@pytest.mark.filterwarnings("ignore:In some arm")
def test_an_arm_without_events_has_a_risk_of_zero_and_no_ratio():
    data = BINARY.assign(y=BINARY.y * BINARY.arm)
    fit = analyze(data, "y ~ arm", family="binomial")
    assert fit.means_counterfactual[0] == 0
    same(fit, analyze(data, "y ~ arm"), rel=1e-6)
    with pytest.raises(pc.PostcardError, match="ratio needs events in both"):
        analyze(data, family="binomial", estimand_fun="risk_ratio")


def test_a_level_without_events_gives_the_limit():
    rare = BINARY.cluster.isin([0, 1, 2]) & (BINARY.x > 1)
    data = BINARY.assign(rare=rare, y=BINARY.y.mask(rare, 0))
    fit, others = analyze(data, "y ~ arm + rare", family="binomial"), analyze(data[~rare], "y ~ arm", family="binomial")
    assert noted(fit, "separation") and fit.estimate == pytest.approx(others.estimate * (1 - rare.mean()))
    assert fit.std_error == pytest.approx(others.std_error, rel=0.05)


@pytest.mark.filterwarnings("ignore:The effect seems to vary")
def test_an_estimated_theta_and_labelled_events():
    counts = Population("count").trial(30)
    fit = analyze(counts, "y ~ arm", "cluster", family="negative_binomial")
    same(fit, analyze(counts, "y ~ arm", "cluster"))  # without covariates, only the df depend on the family
    words = BINARY.assign(y=BINARY.y.map({0: "no", 1: "yes"}))
    identical(analyze(words, family="binomial", event="yes"), analyze(BINARY, family="binomial"))


def test_the_cluster_average_of_rates_is_the_mean_of_the_clusters_rates():
    data = Population("rate").trial(20)
    totals = data.groupby(["arm", "cluster"])[["y", "time"]].sum()
    fit = analyze(data, "y ~ arm + offset(log(time))", "cluster", family="poisson")
    assert list(fit.means_counterfactual) == pytest.approx(list((totals.y / totals.time).groupby("arm").mean()))


def test_strata_are_noted_and_change_nothing():
    fit = analyze(DATA.assign(region=DATA.cluster // 2), strata="region", randomization="permuted_block")
    identical(fit, analyze(DATA))
    assert noted(fit, "takes no account of stratified")


def test_the_unadjusted_analysis_and_a_pool_keep_the_clusters():
    fit = pickle.loads(pickle.dumps(analyze(DATA, average="cluster")))
    identical(fit.unadjusted(), analyze(DATA, "y ~ arm", "cluster"))
    pooled = pc.pool([fit, analyze(DATA.assign(y=DATA.y + 0.01 * (DATA.index == 0)), average="cluster")])
    assert pooled.std_error == pytest.approx(fit.std_error, rel=1e-2) and pooled.test().df < fit.test().df
    with pytest.raises(pc.PostcardError, match="differs from fits.0. in its estimator"):
        pc.pool([fit, analyze(DATA)])


def test_adaptive_designs_are_refused_by_name():
    with pytest.raises(pc.PostcardError, match="'cluster' cannot have its size re-estimated"):
        pc.reestimate_sample_size("y ~ x", DATA.drop(columns="arm"), 0.5, 0.5, estimator=by())
    adaptive = {"n": 40, "n_sim": 10, "design": pc.sequential_design([0.5, 1]), "data_fun": Population()}
    with pytest.raises(pc.PostcardError, match="'cluster' cannot be simulated adaptively"):
        pc.simulate_adaptive("y ~ arm", "arm", 0.5, target_effect=0.5, estimator=by(), **adaptive)
    fit = analyze(DATA)
    clusters = fit.details["Clusters by arm"].clusters.sum()
    with pytest.warns(pc.PostcardWarning, match="adds whole clusters"):
        assert pc.sequential_design([0.5, 1]).monitor([fit], max_information=2 * clusters).fractions == (0.5,)


def test_a_dry_run_checks_the_clusters_unless_it_is_blind():
    assert "passed" in str(pc.dry_run("y ~ arm + w", "arm", 0.5, DATA.drop(columns="arm"), estimator=by()))
    with pytest.raises(pc.PostcardError, match="arm varies within a cluster"):
        pc.dry_run("y ~ arm", "arm", 0.5, DATA.assign(arm=DATA.index % 2), estimator=by())


def test_the_tables_find_the_correlation():
    table = analyze(Population(size=10).trial(3000)).details["Clusters by arm"]
    between = 0.35**2
    assert list(table.icc) == pytest.approx([(between + 0.09) / (between + 0.09 + 1.25)] * 2, abs=0.02)
    assert list(table.residual_icc) == pytest.approx([between / (between + 1)] * 2, abs=0.02)
    assert table.clusters.sum() == 3000 and np.allclose(table.size_cv, 0.6, atol=0.04)


def test_the_report_names_the_design_and_keeps_text_as_text():
    data = DATA.assign(arm=DATA.arm.map({0: "usual", 1: "<b>$x^$"})).rename(columns={"cluster": "<i>"})
    report = pc.analyze(
        "y ~ arm + x", "arm", 0.5, data, reference="usual", estimator=by() | {"cluster": "<i>"}
    ).report()
    assert "given by &lt;i&gt;" in report and "every participant has the same weight" in report
    assert "<b>$" not in report and "Clusters by arm" in report
