import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LinearRegression

import postcard_core as pc
from postcard_core.toolkit import AnalysisOptions, declared_options
from tests.conftest import make_trial, noted, same

HISTORY = make_trial(800, seed=1).query("arm == 0")


def fit(data, formula="y ~ arm", **options):
    return pc.rctglm_with_prognosticscore(formula, "arm", 0.5, data, **options)


@pytest.mark.parametrize(
    ("outcome", "family", "link"),
    [
        ("y", "gaussian", "score"),
        ("event", "binomial", "logit(score)"),
        ("count", "poisson", "log(score)"),
        ("cost", "gamma", "I(1/score)"),
    ],
)
def test_the_score_enters_on_the_link_scale(trial, outcome, family, link):
    result = fit(
        trial,
        f"{outcome} ~ arm",
        data_hist=HISTORY[[outcome, "arm", "x", "site"]],
        learners=["glm", "mars"],
        family=family,
    )
    by_hand = trial.assign(score=result.prog.model.predict(trial))
    same(result, pc.rctglm(f"{outcome} ~ arm + {link}", "arm", 0.5, by_hand, family=family))
    prog = pickle.loads(pickle.dumps(result)).prog
    assert (prog.formula, list(prog.learners), prog.cv_folds) == (f"{outcome} ~ x + site", ["glm", "mars"], 5)
    assert len(prog.folds) == len(HISTORY) and len(prog.leaderboard) == 4 and prog.fingerprint in str(result)
    np.testing.assert_allclose(prog.scores, by_hand.score)
    np.testing.assert_allclose(result.predict(trial), result.predict())


def test_the_default_formula_keeps_the_offset(trial):
    result = fit(
        trial,
        "count ~ arm + offset(log(time))",
        data_hist=HISTORY[["count", "x", "time"]],
        family="negative_binomial",
        learners="glm",
    )
    assert result.prog.formula == "count ~ x + offset(log(time))"
    same(result, pc.rctglm("count ~ arm + x + offset(log(time))", "arm", 0.5, trial, family="negative_binomial"), 1e-6)


def test_every_source_of_scores_agrees(trial):
    sources = [
        pc.fit_best_learner("y ~ x + age", HISTORY, learners="glm"),
        sm.OLS.from_formula("y ~ x + age", HISTORY).fit(),
        sm.GLM(HISTORY.y, sm.add_constant(HISTORY[["age", "x"]])).fit(),
        LinearRegression().fit(HISTORY[["age", "x"]], HISTORY.y),
    ]
    data = trial.assign(prognostic_score=trial.time, ready=sources[0].predict(trial)).set_axis([1] * len(trial))
    expected = pc.rctglm("y ~ arm + time + ready", "arm", 0.5, data)
    for source in (*sources, lambda frame: frame.ready, "ready"):
        same(fit(data, "y ~ arm + prognostic_score", prog_model=source), expected)


def test_a_score_that_is_linear_in_the_covariates(trial):
    result = fit(
        trial, "event ~ arm + x + age", data_hist=HISTORY[["event", "x", "age"]], learners="glm", family="binomial"
    )
    same(result, pc.rctglm("event ~ arm + x + age", "arm", 0.5, trial, family="binomial"))
    assert noted(result, "linear combination of other columns: 'prognostic_score'")


@pytest.mark.parametrize(
    ("outcome", "family"), [("event", "binomial"), ("count", "poisson"), ("positive", {"name": "gamma", "link": "log"})]
)
@pytest.mark.parametrize("trained_here", [True, False])
def test_scores_that_leave_the_range_are_no_outliers(trial, outcome, family, trained_here):
    data, history = (d.assign(event=(d.y > 0.5) * 1, positive=np.exp(d.y / 2)) for d in (trial, HISTORY))
    line = LinearRegression().fit(history[["x"]], history[outcome])
    assert line.predict(data[["x"]]).min() < 0
    source = (
        {"data_hist": history[[outcome, "x"]], "learners": [LinearRegression()]}
        if trained_here
        else {"prog_model": line}
    )
    result = fit(data, f"{outcome} ~ arm", family=family, **source)
    linked = result.family.link.link(result.prog.scores)
    assert noted(result, "moved inside") and np.abs(linked - linked.mean()).max() < 4 * linked.std()
    assert result.std_error < result.unadjusted().std_error
    lowest = data.x.nsmallest(3).index
    np.testing.assert_allclose(result.predict(data.loc[lowest]), result.predict()[lowest])


EVERY_OPTION = [
    {
        "family": "poisson",
        "estimand_fun": "psi1 / psi0",
        "estimand_fun_deriv0": "-psi1 / psi0^2",
        "estimand_fun_deriv1": "1 / psi0",
    },
    {"cv_variance": True, "cv_variance_folds": 4, "seed": 3, "reference": 1, "verbose": 1},
    {"family": {"name": "binomial", "link": "probit"}, "augment": False, "event": 0, "max_iter": 50, "tol": 1e-3},
    {"variance": "small_sample", "strata": ["site"], "randomization": "permuted_block", "missing": "impute"},
    {"participant": "time", "subset": "age > 40", "arms": [1, 0]},
    {"inference": "rerandomization", "strata": "site", "randomization": "permuted_block", "block_size": 4},
]


@pytest.mark.parametrize("options", EVERY_OPTION)
def test_every_option_takes_effect(trial, options):
    assert {name for given in EVERY_OPTION for name in given} == set(declared_options(AnalysisOptions))
    data = trial.assign(score=1 / (1 + np.exp(-trial.x)))
    wrapped = fit(data, "event ~ arm", prog_model="score", **options)
    direct = pc.rctglm("event ~ arm + z", "arm", 0.5, data.assign(z=wrapped.family.link.link(data.score)), **options)
    same(wrapped, direct)
    assert wrapped.provenance["components"] == direct.provenance["components"]
    assert wrapped.provenance["settings"] == direct.provenance["settings"] | {"formula": "event ~ arm"}


@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_gaps_in_a_column_of_scores_follow_missing(trial, missing):
    data = trial.assign(score=trial.x.mask(trial.index < 9))
    with pytest.raises(pc.PostcardError, match="'score' is missing in 9 rows"):
        fit(data, prog_model="score")
    same(
        fit(data, prog_model="score", missing=missing), pc.rctglm("y ~ arm + score", "arm", 0.5, data, missing=missing)
    )


def test_training_on_the_trial_itself_warns(trial):
    with pytest.warns(pc.PostcardWarning, match="trained on participants of this trial"):
        fit(trial, data_hist=trial.query("arm == 0")[["y", "x"]], learners="glm")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either data_hist"),
        ({"data_hist": HISTORY, "prog_model": "x"}, "either data_hist"),
        ({"data_hist": make_trial(seed=2)}, "not the control arm"),
        ({"data_hist": HISTORY.assign(other=1.0)}, "'other', which data lacks"),
        ({"data_hist": HISTORY, "prog_formula": "y ~ arm + x"}, "baseline covariates only"),
        ({"prog_model": "x", "learners": ["glm"]}, "learners would have no effect"),
        ({"prog_model": "y"}, "may not be the outcome"),
        ({"prog_model": lambda frame: frame.y}, "given the data without"),
        ({"prog_model": lambda frame: frame.x[:5]}, "one number per row"),
        ({"prog_model": LinearRegression()}, "not fitted"),
        ({"prog_model": LinearRegression().fit(np.eye(2), [0, 1])}, "without column names"),
        ({"prog_model": "age", "family": "binomial", "formula": "event ~ arm"}, "outcome's scale"),
    ],
)
def test_refusals(trial, options, message):
    with pytest.raises(pc.PostcardError, match=message):
        fit(trial, **options)


def test_a_dry_run_does_not_depend_on_who_had_which_outcome(trial):
    def check(data, **options):
        return pc.dry_run("y ~ arm + x", "arm", 0.5, data, prog_model="age", **options)

    assert check(trial) == check(trial.assign(y=trial.y + 100 * trial.arm))
    assert "were not checked" in check(trial.drop(columns="arm"))
    for options, message in [({"family": "poisson"}, "outside the range"), ({"test": {"adjust": "hlom"}}, "holm")]:
        with pytest.raises(pc.PostcardError, match=message):
            check(trial, **options)


def test_a_model_that_is_trained_in_an_analysis_does_not_depend_on_the_trial():
    rng = np.random.default_rng(0)
    history = pc.glm_data("y ~ x", x=rng.normal(size=100), seed=rng)
    trial = pc.glm_data("y ~ x", x=rng.normal(size=100), arm=np.arange(100) % 2, seed=rng)
    options = {"data_hist": history, "learners": "glm", "missing": "drop"}
    with_a_gap = trial.assign(y=trial.y.mask(trial.index == 3))
    whole, gapped = (pc.analyze("y ~ arm", "arm", 0.5, data, **options) for data in (trial, with_a_gap))
    assert whole.prog.fingerprint == gapped.prog.fingerprint
