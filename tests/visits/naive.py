"""The estimators again, a participant at a time and with no shortcut. `z` holds the intercept, then a 0/1 arm."""

import numpy as np
import statsmodels.api as sm


def under(z, arm):
    return np.column_stack([z[:, 0], np.full(len(z), arm), z[:, 2:]])


class Mmrm:
    """An unstructured MMRM by Fisher scoring, on the stacked outcomes with their full covariance matrix."""

    def __init__(self, y, z, shared=0):
        """The last `shared` columns of `z` have one coefficient for all visits."""
        self.visits, self.shared, self.z = y.shape[1], shared, z
        self.who, self.when = np.nonzero(~np.isnan(y))
        self.x, outcomes = (
            np.array([self.row(z[i], t) for i, t in zip(self.who, self.when, strict=True)]),
            y[~np.isnan(y)],
        )
        pairs = list(zip(*np.triu_indices(self.visits), strict=True))
        units = [np.maximum(*[np.outer(*np.eye(self.visits)[list(p)]) for p in (pair, pair[::-1])]) for pair in pairs]
        self.marks, self.sigma = [self.stacked(unit) for unit in units], np.diag(np.nanvar(y, axis=0))
        for _ in range(200):
            self.w = np.linalg.inv(self.stacked(self.sigma))
            self.phi = np.linalg.inv(self.x.T @ self.w @ self.x)
            self.beta = self.phi @ self.x.T @ self.w @ outcomes
            projection = self.w - self.w @ self.x @ self.phi @ self.x.T @ self.w
            self.u, moved = projection @ outcomes, [projection @ mark for mark in self.marks]
            score = np.array([self.u @ e @ self.u - np.trace(m) for e, m in zip(self.marks, moved, strict=True)]) / 2
            expected = np.array([[np.sum(a * b.T) for a in moved] for b in moved]) / 2
            step = np.linalg.solve(expected, score)
            self.sigma = self.sigma + np.tensordot(step, units, 1)
            if score @ step < 1e-17:
                break
        pulled = np.array([mark @ self.u for mark in self.marks])
        self.observed = pulled @ projection @ pulled.T - expected

    def row(self, z, visit):
        crossed = len(z) - self.shared
        return np.append(np.kron(np.eye(self.visits)[visit], z[:crossed]), z[crossed:])

    def stacked(self, matrix):
        return matrix[np.ix_(self.when, self.when)] * (self.who[:, None] == self.who)

    def means(self, z):
        return np.array([self.row(z, t) @ self.beta for t in range(self.visits)])

    @property
    def contrast(self):
        return self.row(np.eye(self.z.shape[1])[1], self.visits - 1)

    def errors(self):
        """For the difference at the last visit: the standard errors by name, and Satterthwaite's df."""
        c, wx, spread = self.contrast, self.w @ self.x, np.linalg.inv(self.observed)
        ewx = [mark @ wx for mark in self.marks]
        p = [wx.T @ part for part in ewx]
        middle = sum(
            spread[j, k] * (ewx[j].T @ self.w @ ewx[k] - p[j] @ self.phi @ p[k]) for j, k in np.ndindex(spread.shape)
        )
        a, v = self.phi @ c, c @ self.phi @ c
        slopes = np.array([a @ part @ a for part in p])
        variances = {
            "model": v,
            "kenward_roger": v + 2 * a @ middle @ a,
            "sandwich": np.sum(np.bincount(self.who, self.x @ a * self.u) ** 2),
        }
        return {name: np.sqrt(value) for name, value in variances.items()}, 2 * v**2 / (slopes @ spread @ slopes)


def imputed_difference(y, z, strategy, at=-1, delta=0):
    model, completed = Mmrm(y, z), y.copy()
    for i, outcomes in enumerate(y):
        own, reference, seen = model.means(z[i]), model.means(under(z, 0)[i]), ~np.isnan(outcomes)
        kept, mu = max(np.flatnonzero(seen), default=-1) + 1, own.copy()
        if strategy == "jump_to_reference":
            mu[kept:] = reference[kept:]
        elif strategy == "copy_increments":
            mu[kept:] = reference[kept:] + (own[kept - 1] - reference[kept - 1] if kept else 0)
        elif strategy == "copy_reference" and not seen[-1]:
            mu = reference
        pull = np.linalg.solve(model.sigma[np.ix_(seen, seen)], (outcomes - mu)[seen])
        completed[i, ~seen] = (mu + model.sigma[:, seen] @ pull + delta * z[i, 1])[~seen]
    return np.linalg.lstsq(z, completed[:, at])[0][1]


def jackknife_error(statistic, y, z):
    values = [statistic(np.delete(y, i, axis=0), np.delete(z, i, axis=0)) for i in range(len(y))]
    return np.sqrt((len(y) - 1) * np.var(values))


def doubly_robust(y, z, family):
    """The difference of the arms at the last visit, and its `small_sample` standard error, by statsmodels."""
    n, visits = y.shape
    seen, arm, chances = np.cumprod(~np.isnan(y), axis=1).astype(bool), z[:, 1], np.ones(y.shape)
    y = np.where(seen, y, 0)
    for t in range(visits):
        at_risk = seen[:, t - 1] if t else np.ones(n, dtype=bool)
        if not seen[at_risk, t].all():
            x = np.column_stack([z, arm * y[:, t - 1], (1 - arm) * y[:, t - 1]]) if t else z
            chances[:, t] = sm.Logit(seen[at_risk, t], x[at_risk]).fit(disp=0, tol=1e-12).predict(x)
    chances, later, s, inflated = np.maximum(chances.cumprod(axis=1), 0.05), y[:, -1], np.zeros(n), np.zeros(n)
    for t in reversed(range(visits)):
        x, rows = np.column_stack([z, y[:, :t]]), seen[:, t]
        fit = sm.GLM(later[rows], x[rows], family).fit(tol=1e-13)
        term = (later - fit.predict(x))[rows] / chances[rows, t]
        s[rows] += term
        inflated[rows] += term / np.sqrt(1 - fit.get_hat_matrix_diag(observed=False))
        later = fit.predict(x)
    m = [fit.predict(under(z, a)) + s[arm == a].mean() for a in (0, 1)]
    phi = [(arm == a) / np.mean(arm == a) * (inflated - s[arm == a].mean()) + m[a] for a in (0, 1)]
    return np.mean(m[1] - m[0]), np.std(phi[1] - phi[0], ddof=1) / np.sqrt(n)
