import numpy as np

import postcard_core as pc
from tests.visits.populations import Population

NAMES = ("mmrm", "doubly_robust", "conditional_mean")
MONOTONE = Population(effect=0.6)(120, np.random.default_rng(0))
GAPS = Population(effect=0.6, missed=0.12, visits=3)(70, np.random.default_rng(1))


def analyze(data=MONOTONE, name="mmrm", formula="y ~ arm + x", call=pc.analyze, **options):
    """The estimator's options may stand among those of the analysis."""
    own = ("visit", "at", "shared", "covariance", "by_arm", "strategy", "delta", "tipping_alpha")
    estimator = {"name": name, "visit": "visit"} | {key: options.pop(key) for key in own if key in options}
    return call(formula, "arm", "observed", data, estimator=estimator, **{"participant": "id"} | options)


def wide(data, covariates=("x",)):
    """The outcomes `(n, T)`, and the design with an intercept, the arm and the covariates."""
    people = data.groupby("id").first()
    z = np.column_stack([np.ones(len(people)), people[["arm", *covariates]]])
    return data.pivot(index="id", columns="visit", values="y").to_numpy(), z
