"""What an estimator does not supply, take or support is refused by name."""

import attrs
import numpy as np
import pytest

import postcard_core as pc
from postcard_core.toolkit import Outcomes
from tests.conftest import make_trial, same
from tests.estimators.small import GeometricRatio, Plain

TRIAL, HISTORY = make_trial(), make_trial(seed=1).drop(columns="arm")
REFUSED = [
    ("plain", "y ~ arm", {"family": "poisson"}, "'plain' takes no family"),
    ("plain", "y ~ arm", {"event": 1}, "'plain' takes no event"),
    ("plain", "y ~ arm", {"augment": False}, "'plain' takes no augment"),
    ("plain", "y ~ arm", {"max_iter": 5}, "'plain' takes no max_iter"),
    ("plain", "y ~ arm", {"tol": 0.001}, "'plain' takes no tol"),
    ("plain", "y ~ arm", {"cv_variance": True}, "'plain' takes no cv_variance"),
    ("welch", "y ~ arm", {"variance": "sandwich"}, "variance of the estimator 'welch'"),
    ("geometric", "cost ~ arm", {"estimand_fun": "rate_ratio"}, "'geometric' takes no estimand_fun"),
    ("plain", "y ~ arm * x", {}, "'plain' does not support interactions with the arm"),
    ("plain", "count ~ arm + offset(log(time))", {}, "'plain' does not support rates"),
    ("plain", "y ~ arm", {"strata": "site", "randomization": "minimization"}, "'plain' does not support minimisation"),
    ("welch", "y ~ arm", {"strata": "site", "randomization": "permuted_block"}, "'welch' does not support stratified"),
    ("weighted", "y ~ arm", {}, "'weighted' needs the outcome as Gain(before, after)"),
    ("weighted", "Gain(y) ~ arm", {}, "'weighted' needs the outcome as Gain(before, after)"),
    ("glm", "Gain(time, y) ~ arm", {}, "needs an estimator that reads Gain()"),
    ("glm", "Loss(time, y) ~ arm", {}, "not a supported function"),
    ("wlech", "y ~ arm", {}, "Did you mean 'welch'"),
]


@pytest.mark.parametrize(("estimator", "formula", "options", "message"), REFUSED)
def test_every_way_in_refuses_alike(estimator, formula, options, message, command):
    options = {"estimator": estimator, **options}
    for call in (
        lambda: pc.analyze(formula, "arm", 0.5, TRIAL, **options),
        lambda: pc.dry_run(formula, "arm", 0.5, TRIAL, **options),
        lambda: pc.simulate_trials(formula, "arm", 0.5, n=100, n_sim=2, data_fun=make_trial, **options),
    ):
        with pytest.raises(pc.PostcardError) as refusal:
            call()
        assert message in str(refusal.value)
    assert message in command("analyze", TRIAL, formula, 1, **options).stderr


def test_more_arms_and_unknown_options():
    with pytest.raises(pc.PostcardError, match="'plain' does not support more than two arms"):
        pc.analyze("y ~ arm", "arm", "observed", make_trial(arms=3), reference=0, estimator="plain")
    with pytest.raises(pc.PostcardError, match="estimator 'weighted' .*Did you mean 'doubled'"):
        pc.analyze("Gain(x, y) ~ arm", "arm", 0.5, TRIAL, estimator={"name": "weighted", "double": "site"})
    with pytest.raises(pc.PostcardError, match="no option 'estimator'. Use analyze"):
        pc.rctglm("y ~ arm", "arm", 0.5, TRIAL, estimator="plain")


@pytest.mark.parametrize(
    ("call", "method"),
    [
        (lambda **o: pc.plan_trial("y ~ x", HISTORY, 1, 0.5, **o), "planning_target"),
        (lambda **o: pc.fit_best_learner("y ~ x", HISTORY, **o), "prognostic_target"),
        (lambda **o: pc.analyze("y ~ arm + x", "arm", 0.5, TRIAL, data_hist=HISTORY, **o), "prognostic_target"),
        (
            lambda **o: pc.simulate_trials(
                "y ~ arm", "arm", 0.5, n=50, n_sim=2, data_hist=HISTORY, target_effect=1, **o
            ),
            "add_effect",
        ),
    ],
)
def test_an_optional_method_that_is_not_written(call, method):
    with pytest.raises(pc.PostcardError, match=f"'plain' cannot .*supplies no {method}"):
        call(estimator="plain")


def test_planning_an_effect_is_refused_by_name():
    with pytest.raises(pc.PostcardError, match="'geometric' cannot plan a trial"):
        pc.plan_trial("cost ~ x", HISTORY, 1.2, 0.5, estimator="geometric")


@pytest.mark.parametrize(("line", "method"), [("plan", "planning_target"), ("train --out m.json", "prognostic_target")])
def test_the_commands_refuse_them_too(line, method, command):
    assert (
        f"supplies no {method}" in command(line, HISTORY, "y ~ arm + x", 1, estimator="plain", target_effect=1).stderr
    )


def test_a_score_is_trained_on_the_estimators_target():
    model = pc.fit_best_learner("cost ~ x", HISTORY, learners=["glm"], estimator="geometric")
    line = np.polyfit(HISTORY.x, np.log(HISTORY.cost), 1)
    np.testing.assert_allclose(model.predict(TRIAL), np.polyval(line, TRIAL.x))


def test_an_estimators_own_column_is_not_in_a_dot_and_is_never_imputed():
    data = TRIAL[["arm", "x", "site", "time", "y"]]
    by_hand = data.assign(gain=(1 + (data.site == "west")) * (data.y - data.time))
    fit = pc.analyze("Gain(time, y) ~ .", "arm", 0.5, data, estimator="weighted")
    same(fit, pc.analyze("gain ~ arm + x", "arm", 0.5, by_hand))
    gaps = data.assign(site=data.site.mask(data.x > 2))
    with pytest.raises(pc.PostcardError, match="'site'"):
        pc.analyze("Gain(time, y) ~ arm", "arm", 0.5, gaps, estimator="weighted", missing="impute")


def transposed(self, trials, settings):
    estimates = Plain.estimate(self, trials, settings)
    return attrs.evolve(estimates, means=estimates.means.T)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"estimate": transposed}, r"returned means of shape \(2, 1\) where \(1, 2\) is needed"),
        ({"estimate": GeometricRatio.estimate}, "returned a PairEstimates where ArmEstimates are needed"),
        ({"read_outcome": lambda *_: Outcomes({"y": np.ones(3)})}, "must read the outcome as Outcomes"),
    ],
)
def test_a_faulty_estimator_is_named(members, message):
    with pytest.raises(pc.PostcardError, match=f"'faulty' {message}"):
        pc.analyze("cost ~ arm", "arm", 0.5, TRIAL, estimator=type("Faulty", (Plain,), members)(name="faulty"))


def test_an_effect_beyond_its_range_is_not_simulated():
    with pytest.raises(pc.PostcardError, match="target_effect is -1, but geometric_ratio lies between 0 and inf"):
        pc.simulate_trials(
            "cost ~ arm", "arm", 0.5, n=50, n_sim=2, data_hist=HISTORY, target_effect=-1, estimator="geometric"
        )
