import itertools
import threading

import attrs
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import postcard_core as pc
from postcard_builtin.families import Poisson
from postcard_builtin.variance.asymptotic import influence
from postcard_core.testing import ConformanceError, check_component, checks_for, conformance_tests
from postcard_core.toolkit import ArmEstimates, Outcomes

test_every_built_in = conformance_tests("postcard-core")
CALLS = itertools.count()
LOCK = threading.Lock()


def estimand(fun="psi1 / psi0", **fields):
    return pc.Estimand(name="wrong", fun=fun, **fields)


def family(link="log", **methods):
    return type("Wrong", (Poisson,), methods)(name="wrong", link=link)


def log_link(**fields):
    return attrs.evolve(Poisson(name="", link="log").link, **fields)


def learner(methods=None, **fields):
    model = type("Wrong", (LinearRegression,), methods or {})
    return pc.Learner(name="wrong", factory=lambda **params: model(), **fields)


def variance(change, **fields):
    return pc.VarianceMethod(name="wrong", covariance=lambda trial: change(trial), **fields)


def right(trial):
    return np.cov(trial.indicators * trial.residuals / trial.probabilities[:, None] + trial.predictions) / trial.n


class Means(pc.Estimator):
    def read_outcome(self, columns, settings):
        return Outcomes({"y": columns.numbers()})

    def estimate(self, trials, settings):
        inside = trials.arm[:, None] == np.arange(2)[:, None]
        weights, y = inside / inside.mean(axis=-1, keepdims=True), trials.y[:, None]
        means = (weights * y).mean(axis=-1)
        return ArmEstimates.from_influence(trials, means, weights * (y - means[..., None]))

    def add_effect(self, outcomes, controls, effect, settings, rng):
        return outcomes.replace(y=outcomes["y"] + effect)


def estimator(methods=None, **changes):
    """Each change is a function of the trials and of the right value of one field of the estimates."""

    def estimate(self, trials, settings):
        sound = Means.estimate(self, trials, settings)
        return attrs.evolve(sound, **{name: change(trials, getattr(sound, name)) for name, change in changes.items()})

    return type("Wrong", (Means,), {"estimate": estimate, **(methods or {})})(name="wrong")


predict = LinearRegression.predict
WRONG = [
    ("derivatives", estimand(deriv1="1 / psi1")),
    ("inverse", estimand(inverse="psi0 / target_effect")),
    ("no_effect", estimand("1 / (psi1 - psi0)")),
    ("no_effect", estimand("psi1 - psi0", scale="log")),
    ("inputs_untouched", estimand(lambda psi1, psi0, seen: seen.append(1) or psi1 - psi0, options={"seen": []})),
    ("repeatable", estimand(lambda psi1, psi0: psi1 - psi0 + next(CALLS))),
    ("pickles", estimand(lambda psi1, psi0, lock=LOCK: psi1 - psi0)),
    ("link_round_trip", family(log_link(link=np.log1p))),
    ("link_derivative", family(log_link(derivative=lambda eta, mu: 1 / mu))),
    ("variance_positive", family(variance=lambda self, mu: mu - 1)),
    ("deviance_matches_variance", family(variance=lambda self, mu: mu**2)),
    ("samples", family(sample=lambda self, mu, rng: rng.poisson(1.1 * mu))),
    ("adds_effect", family(add_effect=lambda self, y, psi1, psi0, rng: y + psi1 - psi0)),
    ("inputs_untouched", family(variance=lambda self, mu: np.sqrt(mu, out=mu))),
    ("repeatable", family(sample=lambda self, mu, rng: np.random.default_rng(next(CALLS)).poisson(mu))),
    ("pickles", family(lock=LOCK)),
    ("predictions_in_range", learner(uses_family=True)),
    ("rows_independent", learner({"predict": lambda self, x: predict(self, x - x.mean(axis=0))})),
    ("learns", learner({"predict": lambda self, x: -predict(self, x)})),
    (
        "path_matches_fits",
        learner({"fit_path": lambda *_: lambda x: np.zeros((2, len(x)))}, grid={"k": [1, 2]}, path="k"),
    ),
    ("stored_form", learner(dump=lambda model: 0, load=lambda _: LinearRegression().fit(np.eye(3), np.ones(3)))),
    ("inputs_untouched", learner({"predict": lambda self, x: predict(self, np.negative(x, out=x))})),
    ("repeatable", learner({"predict": lambda self, x: predict(self, x) + next(CALLS)})),
    ("pickles", learner({"lock": LOCK})),
    ("covariance_valid", variance(lambda trial: np.array([[1, 2], [2, 1]]))),
    ("covariance_valid", variance(lambda trial: np.triu(right(trial)))),
    ("covariance_valid", variance(lambda trial: right(trial)[:2, :2], supports=["multi_arm"])),
    ("covariance_scale", variance(lambda trial: right(trial) * trial.n)),
    ("batch_matches_single", variance(lambda trial: influence(trial).matrix / len(trial.y), batched=True)),
    ("inputs_untouched", variance(lambda trial: trial.y.sort() or right(trial))),
    ("repeatable", variance(lambda trial: right(trial) + next(CALLS))),
    ("pickles", variance(lambda trial, lock=LOCK: right(trial))),
    ("unbiased", estimator(means=lambda trials, means: means + np.array([0, 0.3]))),
    ("unbiased", estimator(means=lambda trials, means: np.where(trials.y[:, :1] > 6, np.nan, means))),
    ("error_matches_spread", estimator(covariance=lambda trials, covariance: 2 * covariance)),
    ("error_matches_spread", estimator(covariance=lambda trials, covariance: covariance / 2)),
    ("influence_matches_variance", estimator(influence=lambda trials, values: values / trials.n)),
    ("influence_matches_variance", estimator(influence=lambda trials, values: -values)),
    ("influence_matches_variance", estimator(influence=lambda trials, values: values[..., ::-1])),
    ("influence_matches_variance", estimator(influence=lambda trials, values: values.mT)),
    ("batch_matches_single", estimator(covariance=lambda trials, covariance: covariance / len(trials))),
    ("order_is_irrelevant", estimator(means=lambda trials, means: means * trials.y[:, :10].sum(axis=1)[:, None])),
    ("arms_are_symmetric", estimator(means=lambda trials, means: means * np.array([1, 1.01]))),
    ("inputs_untouched", estimator(means=lambda trials, means: trials.y.sort() or means)),
    ("added_effect_is_found", estimator({"add_effect": lambda self, outcomes, *_: outcomes})),
    ("result_can_be_shown", estimator({"draw": lambda self, details, axes: axes.plot(details["Curve"])})),
    ("repeatable", estimator(means=lambda trials, means: means * (2 + next(CALLS)))),
    ("pickles", estimator({"lock": LOCK})),
]


@pytest.mark.parametrize(("check", "component"), WRONG, ids=[f"{c.kind}-{name}" for name, c in WRONG])
def test_a_wrong_component_fails(check, component):
    with pytest.raises(ConformanceError, match=f"{check}: "):
        check_component(component, check)


@pytest.mark.parametrize("sound", [estimand(), family(), learner(), variance(right), estimator()], ids=lambda c: c.kind)
def test_the_sound_version_passes_and_every_check_has_a_wrong_one(sound):
    check_component(sound)
    assert set(checks_for(sound)) == {name for name, component in WRONG if component.kind == sound.kind}
