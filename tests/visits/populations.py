"""Simulated trials with repeated visits, for the tests, the calibration and the benchmarks."""

import attrs
import numpy as np
import pandas as pd
from scipy import special


def long_form(y, **baseline):
    """A row for each participant and visit, from outcomes `(n, visits)` and one value of each column for each."""
    n, visits = y.shape
    columns = {name: np.repeat(values, visits) for name, values in {"id": np.arange(n), **baseline}.items()}
    return pd.DataFrame({**columns, "visit": np.tile(np.arange(1, visits + 1), n), "y": y.ravel()})


@attrs.frozen(kw_only=True)
class Population:
    """A `data_fun`. Unless there is an `effect`, the arms have the same mean at every visit.

    Attributes:
        leaving: The chance of leaving before each visit after the first, for someone with a middling last outcome.
        slopes: In each arm, how the log-odds of leaving change with the last outcome.
        spreads: Each arm's residual standard deviation.
        decays: In each arm, the correlation of visits `s` and `t` is `0.3 + 0.7 decay^|s - t|`.
        bend: The weight of a square of `x` in the outcome, which the analyses leave out.
        missed: The chance of missing any one visit, and coming back.
        site_effect: The difference between two sites, which the analyses leave out.
    """

    visits: int = 4
    treated: float = 0.5
    effect: float = 0
    leaving: float = 0.09
    slopes: tuple = (0.8, 0.8)
    spreads: tuple = (1, 1)
    decays: tuple = (0.7, 0.7)
    bend: float = 0
    missed: float = 0
    site_effect: float = 0
    outcome: str = "normal"

    def __call__(self, n, rng):
        x, w, site = rng.normal(size=n), rng.normal(size=n), rng.integers(0, 2, n)
        arm = (rng.random(n) < self.treated).astype(int)
        lags = np.abs(np.subtract.outer(*[np.arange(self.visits)] * 2))
        roots = [np.linalg.cholesky(0.3 + 0.7 * decay**lags) for decay in self.decays]
        shape = (n, self.visits)
        noise = (rng.gamma(2, size=shape) - 2) / np.sqrt(2) if self.outcome == "skewed" else rng.normal(size=shape)
        noise = np.where(arm[:, None], self.spreads[1] * noise @ roots[1].T, self.spreads[0] * noise @ roots[0].T)
        usual = 0.7 * x + 0.45 * w + self.bend * (x**2 - 1) + self.site_effect * (site - 0.5)
        y = usual[:, None] + np.outer(self.effect * arm, np.arange(1, self.visits + 1) / self.visits) + noise
        felt = y
        if self.outcome == "binary":
            y = (y > 0.3).astype(float)
            felt = 2 * y - 1
        elif self.outcome == "count":
            y = rng.poisson(np.exp(0.7 + 0.4 * y)).astype(float)
            felt = np.minimum(y, 8) / 2 - 1

        odds = special.logit(self.leaving) + np.array(self.slopes)[arm, None] * felt[:, :-1]
        gone = np.logical_or.accumulate(rng.random(odds.shape) < special.expit(odds), axis=1)
        y[:, 1:][gone] = np.nan
        if self.missed:
            y[rng.random(shape) < self.missed] = np.nan
        return long_form(y, arm=arm, x=x, w=w, site=site)
