"""Learners that end in a linear predictor: GLM, elastic net, MARS and the linear SVM."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.linear_model import enet_path
from sklearn.svm import LinearSVR

import postcard_core as pc
from postcard_builtin.learners import stored
from postcard_builtin.learners.base import Sample, StoredEstimator, working_family
from postcard_builtin.learners.stored import Array
from postcard_builtin.mars import MARS
from postcard_builtin.mars.basis import basis
from postcard_core.toolkit import check_number


def _linear(family: pc.Family, coef: Array) -> dict[str, Any]:
    return {"kind": "linear", "link": family.link.name, "coef": coef.tolist()}


class Glm(StoredEstimator):
    def __init__(self, family: pc.Family) -> None:
        self.family = family

    def _state(self, sample: Sample) -> dict[str, Any]:
        family = working_family(self.family)
        return _linear(family, sample.glm(sample.x, family))


class ElasticNet(StoredEstimator):
    """A penalised GLM (Friedman, Hastie and Tibshirani, 2010), for standardised columns.

    `penalty` is the share of the smallest penalty that removes every column. scikit-learn's coordinate descent
    solves each reweighted least-squares step, since it has no lasso for most families itself.
    """

    def __init__(self, family: pc.Family, penalty: float = 0.01, l1_ratio: float = 0.5) -> None:
        self.family, self.penalty, self.l1_ratio = family, penalty, l1_ratio

    def _state(self, sample: Sample) -> dict[str, Any]:
        return self._states(sample, [self.penalty])[0]

    def _path(self, sample: Sample, values: list[Any]) -> Any:
        models = [stored.load(state) for state in self._states(sample, values)]
        return lambda new: np.array([model.predict(new) for model in models])

    def _states(self, sample: Sample, penalties: list[float]) -> list[dict[str, Any]]:
        ratio = check_number("l1_ratio", self.l1_ratio, 0.001, 1, closed=True)
        x, y, has_offset, family = sample.x, sample.y, sample.follow_up is not None, working_family(self.family)
        mu = np.full(len(y), np.exp(sample.glm(x[:, :0], family)[0]) if has_offset else sample.mean)
        family = sample.fitted_family(family, mu)
        linear = family.link.name == "identity"
        # Dividing by the null model's weight and spread makes the penalty free of the outcome's unit.
        response, working = sample.working(family, mu)
        unit, origin = working.mean(), float(family.link.link(mu[0]))
        weights = working / unit if has_offset else sample.weights
        spread = float(np.sqrt(np.average((response - origin) ** 2, weights=weights)))
        largest = np.abs(x.T @ (weights * (response - origin))).max() / spread / len(y) / ratio
        coef, states = np.append(origin, np.zeros(x.shape[1])), {}
        for penalty in sorted({check_number("penalty", value, 0) for value in penalties}, reverse=True):
            for _ in range(1 if linear else 100):
                share = working / unit
                centre, level = share @ x / share.sum(), share @ response / share.sum()
                root = np.sqrt(share)
                design, target = (x - centre) * root[:, None], (response - level) * root / spread
                slopes = spread * enet_path(
                    design, target, l1_ratio=ratio, alphas=[penalty * largest], precompute=design.T @ design,
                    Xy=design.T @ target, coef_init=coef[1:] / spread, check_input=False, tol=1e-8, max_iter=2000,
                )[1][:, 0]  # fmt: skip
                step = np.append(level - centre @ slopes, slopes) - coef
                reach = np.abs(step[0] + x @ step[1:]).max()
                coef = coef + step / (1 if linear else max(1, reach / 2))
                response, working = sample.working(family, stored.mean_from(family.link.name, coef[0] + x @ coef[1:]))
                if reach < 1e-5:
                    break
            states[penalty] = _linear(family, coef)
        return [states[penalty] for penalty in penalties]


class MarsGlm(StoredEstimator):
    """MARS chooses the terms, and the family's GLM their coefficients.

    Under a link, the terms are chosen for the working response of a linear GLM, and so on the link's scale.
    """

    def __init__(
        self, family: pc.Family, degree: int = 3, threshold: float = 0.001, max_terms: int | None = None
    ) -> None:
        self.family, self.degree, self.threshold, self.max_terms = family, degree, threshold, max_terms

    def _state(self, sample: Sample) -> dict[str, Any]:
        family, x, response, working = working_family(self.family), sample.x, sample.y, sample.weights
        if family.link.name != "identity":
            fitted = stored.load(_linear(family, sample.glm(x, family))).predict(x)
            mu = 0.95 * fitted + 0.05 * sample.mean  # keeps the working response tame
            response, working = sample.working(sample.fitted_family(family, mu), mu)
        search = MARS(degree=self.degree, threshold=self.threshold, max_terms=self.max_terms)
        terms = search.fit(x, response, working).terms_
        return _linear(family, sample.glm(basis(x, terms)[:, 1:], family)) | {"terms": terms}


class LinearSvm(StoredEstimator):
    """Support vector regression on the standardised outcome. A GLM on its prediction then gives a mean in range."""

    def __init__(self, family: pc.Family, cost: float = 1, margin: float = 0.1) -> None:
        self.family, self.cost, self.margin = family, cost, margin

    def _state(self, sample: Sample) -> dict[str, Any]:
        family, x, y = working_family(self.family), sample.x, sample.y
        machine = LinearSVR(C=self.cost, epsilon=self.margin, loss="squared_epsilon_insensitive", dual=False)
        direction = machine.fit(x, (y - y.mean()) / y.std(), sample.weights).coef_
        intercept, slope = sample.glm((x @ direction)[:, None], family)
        return _linear(family, np.append(intercept, slope * direction))
