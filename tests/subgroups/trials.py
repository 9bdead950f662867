"""Trials with subgroups."""

import contextlib
import warnings

import numpy as np
import pandas as pd

import postcard_core as pc
from tests.conftest import make_trial

FIGURES = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.PostcardWarning)
        yield


def with_subgroups(n=300, seed=0, arms=2):
    """`make_trial`, with `sex`, and a time to the event `died`."""
    data, rng = make_trial(n, seed, arms), np.random.default_rng(seed + 1)
    life = rng.exponential(np.exp(-0.5 * data.x))
    sex = rng.choice(["F", "M"], n, p=[0.6, 0.4])
    return data.assign(sex=sex, days=np.minimum(life, data.time), died=1 * (life <= data.time))


def long(data, seed=0):
    """Three visits, of which a tenth are missed."""
    rng = np.random.default_rng(seed)
    rows = pd.concat([data.assign(id=data.index, week=week) for week in (4, 8, 12)], ignore_index=True)
    rows["y"] += rng.normal(size=len(rows))
    return rows[(rng.random(len(rows)) > 0.1) | (rows.week == 4)]


def rows_of(result, by):
    table = result.to_frame()
    return table[table.by == by].set_index("subgroup")


def clustered(clusters, rng, effects=(0.5, 0.5), spread=1):
    """Clusters of 4 to 30, a third of whose participants are in the subgroup `g = 1`."""
    site = np.repeat(np.arange(clusters), rng.integers(4, 31, clusters))
    arm, g = site % 2, 1 * (rng.random(len(site)) < 1 / 3)
    shared = spread * rng.normal(size=clusters)[site] + 0.3 * rng.normal(size=(clusters, 2))[site, g]
    y = np.array(effects)[g] * arm + g + shared + rng.normal(size=len(site))
    return pd.DataFrame({"site": site, "arm": arm, "g": g, "y": y})


CLUSTER_MEANS = {"name": "cluster", "cluster": "site", "average": "participant"}
