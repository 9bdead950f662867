"""Populations with a known effect, and learners that are quick enough to simulate."""

import functools

import attrs
import numpy as np
import pandas as pd
from scipy import special

import postcard_core as pc

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
FORMULA = "y ~ arm + " + " + ".join(COVARIATES)
_pairs = functools.cache(np.triu_indices)


@attrs.frozen
class Population:
    """Five covariates, uniform on (-1, 1). Each `truth` has mean zero, and so has the part of the effect that `varies`.

    `exact` and `partial` are historical scores for the continuous outcome.
    """

    truth: str = "nonlinear"
    outcome: str = "continuous"
    shares: tuple = (0.5, 0.5)
    effect: float = 0
    varies: float = 0
    site_effect: float = 0

    def __call__(self, n, rng):
        x, arm, site = rng.uniform(-1, 1, (5, n)), rng.choice(len(self.shares), n, p=self.shares), rng.integers(0, 4, n)
        bend, time = 4 * x[1] ** 2 - 4 / 3, rng.uniform(0.5, 2, n)
        curved = 2 * np.sin(2.5 * x[0]) + bend + 3 * x[0] * x[2] + x[3]
        mean = {"nonlinear": curved, "linear": x[0] + x[3], "noise": np.zeros(n)}[self.truth]
        eta = mean + (arm > 0) * (self.effect + self.varies * bend) + self.site_effect * site
        y = {
            "continuous": lambda: eta + rng.normal(size=n),
            "skewed": lambda: eta + rng.exponential(size=n),
            "binary": lambda: rng.binomial(1, special.expit(eta)),
            "rare": lambda: rng.binomial(1, special.expit(eta / 2 - 3)),
            "rate": lambda: rng.poisson(time * rng.gamma(4, np.exp(eta / 2) / 4)),
        }[self.outcome]()
        others = {"arm": arm, "site": site, "time": time, "exact": mean, "partial": bend, "y": y}
        return pd.DataFrame(dict(zip(COVARIATES, x, strict=True)) | others)


class Ridge:
    """Least squares on the columns, or ridge regression on their squares, cubes and products as well."""

    def __init__(self, curved=True, penalty=0.5):
        self.curved, self.penalty = curved, penalty if curved else 1e-8

    def _terms(self, x):
        if not self.curved:
            return x
        first, second = _pairs(x.shape[1])
        return np.concatenate([x, x * x * x, x[:, first] * x[:, second]], axis=1)

    def fit(self, x, y, sample_weight=None):
        terms, weights = self._terms(x), np.ones(len(y)) if sample_weight is None else sample_weight
        self.centre, self.level = weights @ terms / weights.sum(), weights @ y / weights.sum()
        terms = terms - self.centre
        weighted = terms.T * weights
        self.coef = np.linalg.solve(weighted @ terms + self.penalty * np.eye(len(weighted)), weighted @ y)
        return self

    def predict(self, x):
        return self.level + (self._terms(x) - self.centre) @ self.coef


class Nearest:
    """The outcome of the nearest training row, whatever its arm. It overfits as far as a learner can."""

    def fit(self, x, y):
        self.x, self.y = x[:, 1:], y
        return self

    def predict(self, x):
        return self.y[((self.x**2).sum(axis=1) - 2 * x[:, 1:] @ self.x.T).argmin(axis=1)]


RIDGE = pc.Learner(name="ridge", factory=Ridge, inputs="numeric")
LINEAR = pc.Learner(name="linear", factory=Ridge, options={"curved": False}, inputs="numeric")
NEAREST = pc.Learner(name="nearest", factory=Nearest, inputs="numeric")


def cross_fit(learners=RIDGE, **options):
    return {"name": "cross_fit", "learners": learners, **options}
