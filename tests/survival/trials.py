"""A simulated trial, and a short way to analyse it."""

import warnings

import numpy as np
import pandas as pd

import postcard_core as pc

NAMES = ("hazard_ratio", "survival", "rmst", "cumulative_incidence")


def make(n=200, seed=0, arms=2, ties=False):
    """`cause` splits the events of `event` into two causes."""
    rng = np.random.default_rng(seed)
    x, z, arm, site = rng.normal(size=n), rng.normal(size=n), rng.permutation(n) % arms, rng.integers(0, 3, n)
    time, end = rng.exponential(1.5 * np.exp(0.3 * arm - 0.8 * x - 0.2 * site)), rng.uniform(0.5, 4, n)
    if ties:
        time, end = np.floor(4 * time) / 4, np.floor(4 * end) / 4
    event = (time <= end).astype(int)
    outcome = {"time": np.minimum(time, end), "event": event, "cause": event * (1 + (rng.random(n) < 0.3))}
    return pd.DataFrame({**outcome, "arm": arm, "x": x, "z": z, "site": np.array(["east", "north", "west"])[site]})


def estimator(name, **own):
    defaults = {} if name == "hazard_ratio" else {"tau": 1, **({"cause": 1} if name == "cumulative_incidence" else {})}
    return {"name": name, **defaults, **own}


def outcome_of(name):
    return "Surv(time, cause)" if name == "cumulative_incidence" else "Surv(time, event)"


def fit(data, terms="arm + x", name="hazard_ratio", own=None, outcome=None, **options):
    formula, chosen = f"{outcome or outcome_of(name)} ~ {terms}", estimator(name, **own or {})
    return pc.analyze(formula, "arm", "observed", data, estimator=chosen, **{"reference": 0, **options})


def quietly(function, *arguments, **options):
    """For trials so small that they draw warnings, where the numbers are what is tested."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.PostcardWarning)
        return function(*arguments, **options)
