"""A plugin with each kind of component that release 0.1.0 had, as it was written for that release."""

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.estimation.fitted_trial import FittedTrial
from postcard_core.toolkit import check_number

POSTCARD_API_VERSION = 1


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Laplace(pc.Family):
    def variance(self, mu):
        return np.ones_like(mu)

    def deviance(self, y, mu):
        return (y - mu) ** 2

    def sample(self, mu, rng):
        return rng.laplace(mu)


def inflated(trial, factor):
    assert isinstance(trial, FittedTrial)
    phi = trial.indicators * trial.residuals / trial.probabilities[:, None] + trial.predictions
    return check_number("factor", factor, 0) * np.cov(phi) / trial.n


def least_squares():
    from sklearn.linear_model import LinearRegression

    return LinearRegression()


@pc.hookimpl
def postcard_families():
    return [Laplace(name="laplace", link="identity")]


@pc.hookimpl
def postcard_estimands():
    return [pc.Estimand(name="doubled", fun="2 * (psi1 - psi0)")]


@pc.hookimpl
def postcard_learners():
    return [pc.Learner(name="least_squares", factory=least_squares)]


@pc.hookimpl
def postcard_variance_methods():
    return [pc.VarianceMethod(name="inflated", covariance=inflated, options={"factor": 9})]
