"""A second implementation of `cross_fit`, in loops over scikit-learn and statsmodels, as an oracle."""

import numpy as np
from sklearn.base import clone
from sklearn.preprocessing import StandardScaler

from tests.estimation.naive import Naive


def folds_of(data, covariates, folds, seed):
    """Sort by the covariates, shuffle each arm by the seed, and deal like cards."""
    ordered = data.sort_values(covariates, kind="stable").assign(luck=np.random.default_rng(seed).random(len(data)))
    return ordered.sort_values(["arm", "luck"]).assign(fold=np.arange(len(data)) % folds).fold.reindex(data.index)


def naive_cross_fit(data, covariates, learner, family, treated, folds=5, seed=0, time=None):
    """The working model of a two-arm trial, and whether the score is in it."""
    fold, features, score = folds_of(data, covariates, folds, seed), ["arm", *covariates], np.zeros(len(data))
    for number in range(folds):
        train, test = data[fold != number], data[fold == number]
        exposure = np.ones(len(train)) if time is None else train[time].to_numpy()
        weights = {} if time is None else {"sample_weight": exposure / exposure.mean()}
        scaler = StandardScaler().fit(train[features])
        model = clone(learner).fit(scaler.transform(train[features]), train.y / exposure, **weights)
        m0, m1 = (model.predict(scaler.transform(test.assign(arm=arm)[features])) for arm in (0, 1))
        blend, mean = treated * m0 + (1 - treated) * m1, train.y.sum() / exposure.sum()
        low, high = {"Binomial": (mean / 20, 1 - (1 - mean) / 20), "Poisson": (mean / 20, None)}.get(
            type(family).__name__, (-np.inf, None)
        )
        score[fold == number] = family.link(np.clip(blend, low, high))
    formula = "y ~ arm + " + " + ".join(covariates)
    scored = Naive(f"{formula} + score", data.assign(score=score), family, time)
    return (scored, True) if scored.glm.params["score"] > 0 else (Naive(formula, data, family, time), False)
