"""Trials with a known truth, for the calibration grid and for its quick slice in the test suite.

Every scenario has no marginal effect. Under a wrong model the effect still varies between participants, which is
the hard case for a variance.
"""

import warnings

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc

#: Outcome: the analysis's family and estimand.
OUTCOMES = {
    "gaussian": ("gaussian", "ate"),
    "binomial": ("binomial", "ate"),
    "poisson": ("poisson", "rate_ratio"),
    "negative binomial": ("negative_binomial", "rate_ratio"),
    "gamma": ({"name": "gamma", "link": "log"}, "rate_ratio"),
    "inverse gaussian": ({"name": "inverse_gaussian", "link": "log"}, "rate_ratio"),
    "rates": ("negative_binomial", "rate_ratio"),
}
#: Model: the terms beside the arm. The wrong ones miss a curve, an interaction, the strata and the varying effect.
MODELS = {
    "right": "A + x1 + x2 + site + sex",
    "wrong": "A + x1 + x2 + x3 + x4",
    "interactions": "A * (x1 + x2 + x3 + x4)",
    "good score": "A",
    "useless score": "A",
    "shifted score": "A",
}
ALLOCATIONS = {"1:1": 1 / 2, "2:1": 2 / 3}


def prognosis(frame, curved):
    eta = 0.5 * frame["x1"] + 0.4 * (frame["site"] - 0.5) + 0.3 * (frame["sex"] - 0.5)
    if not curved:
        return eta + 0.3 * frame["x2"]
    return eta + 0.4 * (np.abs(frame["x1"]) - 0.8) + 0.2 * np.tanh(frame["x1"] * frame["x3"])


def mean(outcome, eta):
    if outcome == "binomial":
        return 1 / (1 + np.exp(0.4 - 1.5 * eta))
    return 2 * eta if outcome == "gaussian" else 3 * np.exp(0.8 * eta)


def draw(outcome, mu, rng):
    if outcome == "gaussian":
        return rng.normal(mu)
    if outcome == "binomial":
        return (rng.random(len(mu)) < mu).astype(float)
    if outcome == "gamma":
        return rng.gamma(4, mu / 4)
    if outcome == "inverse gaussian":
        return rng.wald(mu, 15)
    return rng.poisson(mu if outcome == "poisson" else rng.gamma(3, mu / 3))


def participants(outcome, n, rng, share=0.5, curved=False, effect=None):
    """`effect` turns a mean without a marginal effect into the treated mean."""
    frame = dict(zip(("x1", "x2", "x3", "x4"), rng.standard_normal((4, n)), strict=True))
    frame |= {"site": rng.integers(0, 2, n), "sex": rng.integers(0, 2, n), "A": (rng.random(n) < share).astype(int)}
    # x2 is symmetric and enters nowhere else, so turning its sign in one arm leaves the arm means equal.
    eta = prognosis(frame, curved) + curved * 0.2 * frame["x2"] * (2 * frame["A"] - 1)
    mu = mean(outcome, eta)
    if effect:
        mu = np.where(frame["A"], effect(mu), mu)
    if outcome == "rates":
        # Those at high risk leave early. The arm scales follow-up, which changes the counts but not the rates.
        frame["time"] = rng.uniform(0.4, 1.6, n) * np.where(frame["x1"] > 0, 0.7, 1.1) * np.where(frame["A"], 0.7, 1)
        mu = mu * frame["time"]
    return pd.DataFrame({"y": draw(outcome, mu, rng), **frame})


def score(outcome, kind):
    """A frozen score: the control mean itself, noise, or one from a history in which covariates act otherwise."""

    def predict(frame):
        columns = {name: frame[name].to_numpy() for name in frame}
        truth = prognosis(columns, curved=True) - 0.2 * columns["x2"]
        etas = {"good": truth, "useless": 0.5 * columns["x4"], "shifted": 0.7 + 0.5 * truth + 0.3 * columns["x3"]}
        return mean(outcome, etas[kind])

    return predict


@attrs.frozen
class Cell:
    outcome: str
    n: int
    allocation: str = "1:1"
    model: str = "wrong"
    randomization: str = "simple"
    variance: str = "small_sample"

    def simulate(self, n_sim, seed):
        family, estimand = OUTCOMES[self.outcome]
        share, curved = ALLOCATIONS[self.allocation], self.model != "right"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pc.PostcardWarning)  # failed trials are tabulated
            return pc.simulate_trials(
                f"y ~ {MODELS[self.model]}" + " + offset(log(time))" * (self.outcome == "rates"),
                "A",
                share,
                n=self.n,
                n_sim=n_sim,
                data_fun=lambda n, rng: participants(self.outcome, n, rng, share, curved),
                truth=0 if estimand == "ate" else 1,
                family=family,
                estimand_fun=estimand,
                variance={"name": "bootstrap", "replicates": 200} if self.variance == "bootstrap" else self.variance,
                strata=None if self.randomization == "simple" else ["site", "sex"],
                randomization=self.randomization,
                estimator="glm" if self.variance == "small_sample" else None,
                prog_model=score(self.outcome, self.model.split()[0]) if "score" in self.model else None,
                seed=seed,
                verbose=0,
            )


def tails(simulation, truth):
    """The shares of intervals wholly above and wholly below the truth, among the trials that gave a result."""
    rows = simulation.replicates.query("failure == ''")
    return {"above": (rows.conf_low > truth).mean(), "below": (rows.conf_high < truth).mean()}


def type_1_error(simulation):
    """Among the trials that gave a result, so that failures cannot flatter a method."""
    return simulation.rejection_rate * simulation.n_sim / (simulation.n_sim - simulation.n_failed)
