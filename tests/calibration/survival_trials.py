"""Populations for calibrating the time-to-event estimators. Each has four covariates, and `TAU` is 1."""

import functools

import attrs
import numpy as np
import pandas as pd
from scipy import optimize, special

TAU = 1.0
COVARIATES = "x0 + x1 + x2 + x3"
SCENARIOS = {
    "proportional": "A Cox model, with events in about 75%",
    "non-proportional": "Log-normal times, in which the covariates act nonlinearly and fade",
    "heavy ties": "The Cox model's times, known only to the next of 12 visits",
    "unequal censoring": "The treated arm drops out three times as fast",
    "crossing": "The arms' curves cross, and have the same summary at tau",
    "few events": "Events in about 25%",
    "skewed covariates": "Two log-normal covariates, and a binary one that 20% have",
}


@attrs.frozen
class Population:
    """A `data_fun`. The arms do not differ in the `estimator`'s summary."""

    scenario: str
    share: float
    estimator: str = "hazard_ratio"

    def __call__(self, n, rng):
        x, arm, site = (
            _covariates(self.scenario, n, rng),
            (rng.random(n) < self.share).astype(int),
            rng.integers(0, 4, n),
        )
        time = _times(self.scenario, x, site, rng)
        if self.scenario == "crossing":
            stretch = _stretch_for_equal_areas() if self.estimator == "rmst" else 1
            time = np.where(arm == 1, stretch * time**0.6, time)
        dropout = 0.1 * (1 + 2 * arm * (self.scenario == "unequal censoring"))
        censoring = np.minimum(rng.uniform(1, 3, n), rng.exponential(1 / dropout))
        if self.scenario == "heavy ties":
            time, censoring = np.ceil(4 * time) / 4, np.ceil(4 * censoring) / 4
        event = (time <= censoring).astype(int)
        if self.estimator == "cumulative_incidence":
            event *= 1 + (rng.random(n) < 0.3 + 0.1 * np.tanh(x[0]))
        columns = {f"x{i}": column for i, column in enumerate(x)}
        centre = 6 * site + rng.integers(0, 6, n)
        return pd.DataFrame(
            {"time": np.minimum(time, censoring), "event": event, "arm": arm, "site": site, "centre": centre, **columns}
        )


def _covariates(scenario, n, rng):
    x = rng.standard_normal((4, n))
    if scenario == "skewed covariates":
        x[:2], x[2] = (np.exp(0.8 * x[:2]) - 1.4) / 1.3, x[2] > 0.84
    return x


def _times(scenario, x, site, rng):
    risk = 0.6 * x[0] + 0.5 * x[1] - 0.3 * x[2] + 0.3 * (site - 1.5)
    if scenario == "non-proportional":
        return np.exp(0.2 - 0.7 * risk - 0.4 * np.abs(x[0]) + 0.3 * x[1] * x[3] + 0.8 * rng.standard_normal(len(risk)))
    return rng.exponential(np.exp(-risk) / (0.12 if scenario == "few events" else 0.9))


@functools.cache
def _stretch_for_equal_areas():
    rng, n = np.random.default_rng(0), 2_000_000
    time = _times("crossing", _covariates("crossing", n, rng), rng.integers(0, 4, n), rng)
    bent, area = time**0.6, np.minimum(time, TAU).mean()
    return optimize.brentq(lambda stretch: np.minimum(stretch * bent, TAU).mean() - area, 0.3, 3, xtol=1e-5)


@attrs.frozen
class PlannedPopulation:
    """Controls, and trials whose marginal hazard ratio is exact, made without the planner's own resampling.

    The marginal curve is Weibull with median 1. A normal copula ties a participant's rank on it to their covariates.
    """

    shape: float
    correlation: float
    visits: int = 0
    hazard_ratio: float = 1
    share: float = 0
    accrual: float = 0
    follow_up: float = 6
    dropout_hazard: float = 0.05

    def survival(self, time, hazard_ratio):
        return 0.5 ** (hazard_ratio * time**self.shape)

    def __call__(self, n, rng):
        x, arm = rng.standard_normal((4, n)), (rng.random(n) < self.share).astype(int)
        prognosis = (0.8 * x[0] + 0.5 * x[1] - 0.33 * x[2]) / np.linalg.norm([0.8, 0.5, 0.33])
        rank = self.correlation * prognosis + np.sqrt(1 - self.correlation**2) * rng.standard_normal(n)
        time = (-special.log_ndtr(rank) / np.log(2) / self.hazard_ratio**arm) ** (1 / self.shape)
        time = np.ceil(time * self.visits) / self.visits if self.visits else time
        end = np.minimum(self.follow_up + self.accrual * rng.random(n), rng.exponential(1 / self.dropout_hazard, n))
        columns = {f"x{i}": column for i, column in enumerate(x)}
        return pd.DataFrame({"time": np.minimum(time, end), "event": (time <= end).astype(int), "arm": arm, **columns})
