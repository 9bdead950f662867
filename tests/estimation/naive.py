"""A second implementation of the estimator and its variances, in loops over statsmodels, as an oracle."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf


class Naive:
    def __init__(self, formula, data, family, time=None, minimize_by=None):
        self.formula, self.data, self.arms = formula, data, sorted(data.arm.unique())
        self.exposure = None if time is None else data[time].to_numpy()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.glm = smf.glm(formula, data, family=family, exposure=self.exposure).fit(
                tol=1e-12, tol_criterion="params"
            )
        self.y, self.n = self.glm.model.endog, len(data)
        self.inside = np.array([data.arm == arm for arm in self.arms])
        self.plain = self.predict(data)
        self.cells = np.zeros(self.n) if minimize_by is None else data[minimize_by].to_numpy()
        self.lift = np.zeros_like(self.plain)
        for a, inside in enumerate(self.inside):
            for cell in set(self.cells):
                rows = inside & (self.cells == cell)
                observed = self.y[rows].mean() / (1 if time is None else self.exposure[rows].mean())
                self.lift[a, self.cells == cell] = observed - self.plain[a, rows].mean()
        self.m = self.plain + self.lift
        self.psi = self.m.mean(axis=1)

    def predict(self, data):
        return np.array([self.glm.predict(data.assign(arm=arm)) for arm in self.arms])

    def influence(self, shares):
        phi = []
        for a, inside in enumerate(self.inside):
            if self.exposure is None:
                residual = self.y - self.m[a]
            else:
                centred = self.plain[a] - self.plain[a].mean()
                residual = (self.y - self.psi[a] * self.exposure) / self.exposure[inside].mean() - centred
            phi.append(inside / shares[a] * residual + self.m[a])
        return np.cov(phi) / self.n

    def block_gain(self, strata):
        p, gain = self.inside.mean(axis=1), 0
        for stratum in set(strata):
            here = np.asarray(strata == stratum)
            r = np.diag([(self.y - self.m[a])[inside & here].mean() / p[a] for a, inside in enumerate(self.inside)])
            gain += here.mean() * r @ (np.diag(p) - np.outer(p, p)) @ r / self.n
        return gain

    def canonical_small_sample(self):
        x, mu, family = self.glm.model.exog, np.asarray(self.glm.fittedvalues), self.glm.family
        inverse = np.linalg.inv(x.T @ (x * family.variance(mu)[:, None]))
        leverage = self.glm.get_hat_matrix_diag()
        phi = []
        for a, arm in enumerate(self.arms):
            both = pd.concat([self.data.assign(arm=arm), self.data])  # keeps every level in the coding
            design = smf.ols(self.formula, both).exog[: self.n]
            gradient = (design * family.variance(self.plain[a])[:, None]).mean(axis=0)
            phi.append(self.n * gradient @ inverse @ x.T * (self.y - mu) / np.sqrt(1 - leverage) + self.m[a])
        return np.cov(phi) / self.n
