"""A second implementation, from statsmodels' fit and with every large matrix written out."""

import numpy as np
import statsmodels.api as sm


def naive(data, design, family, average, gradient):
    """The arm means, and a contrast's standard error and degrees of freedom.

    `design(data)` gives the model's matrix, and `gradient(means)` the contrast's gradient. Any `time` is follow-up.
    """
    time = data.time if "time" in data else data.y * 0 + 1.0
    w = np.ones(len(data)) if average == "participant" else 1 / time.groupby(data.cluster).transform("sum").to_numpy()
    time, x, arms = time.to_numpy(), design(data), sorted(set(data.arm))
    w = w / (w @ time)
    fit = sm.GLM(data.y, x, family, var_weights=w, exposure=time if "time" in data else None).fit(
        tol=1e-14, wls_method="qr"
    )
    beta, mu = fit.params.to_numpy(), fit.mu

    def arm_means(beta, y):
        """As a function of the coefficients and the outcomes."""
        own = time * family.link.inverse(x @ beta)
        return np.array(
            [
                (w * time) @ family.link.inverse(design(data.assign(arm=arm)) @ beta)
                + (w * (data.arm == arm)) @ (y - own) / ((w * (data.arm == arm)) @ time)
                for arm in arms
            ]
        )

    y = data.y.to_numpy(float)
    means = arm_means(beta, y)
    c = gradient(means)
    in_beta = np.array([c @ (arm_means(beta + h, y) - arm_means(beta - h, y)) / 2e-6 for h in 1e-6 * np.eye(len(beta))])
    lifts = np.array([w * (data.arm == arm) / ((w * (data.arm == arm)) @ time) for arm in arms])
    residuals = y - mu - time * (lifts @ (y - mu))[np.searchsorted(arms, data.arm)]

    # The weighted least-squares problem at the solution, and how each of its errors moves the contrast.
    sd = np.sqrt(family.variance(mu) / w)
    z = x * (time * family.link.inverse_deriv(x @ beta) / sd)[:, None]
    loadings = c @ lifts * sd + in_beta @ np.linalg.pinv(z)
    leaves = np.eye(len(y)) - z @ np.linalg.pinv(z)

    predicted = c @ np.array([family.link.inverse(design(data.assign(arm=arm)) @ beta) for arm in arms])
    deltas, columns = [], []
    for rows in data.groupby("cluster").indices.values():
        values, vectors = np.linalg.eigh(leaves[np.ix_(rows, rows)])
        corrected = vectors @ np.diag(values**-0.5) @ vectors.T @ loadings[rows]
        spread = (w * time)[rows] @ (predicted[rows] - (w * time) @ predicted)
        deltas.append(corrected @ (residuals / sd)[rows] + spread)
        columns.append(leaves[:, rows] @ corrected)
    eigenvalues = np.linalg.eigvalsh(np.array(columns) @ np.array(columns).T)
    return means, np.linalg.norm(deltas), eigenvalues.sum() ** 2 / (eigenvalues**2).sum()
