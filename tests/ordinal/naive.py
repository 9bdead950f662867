"""A second implementation: the stacked regression written out and fitted by statsmodels, and the influence by cut."""

import numpy as np
import pandas as pd
import statsmodels.api as sm


def mann_whitney(data, columns, variance="small_sample", pair=(1, 0), shares=None):
    """`columns(data)` gives the columns that have slopes. Returns theta, its error, the df and the distributions."""
    y, arm, n, cuts = data.y.to_numpy(), data.arm.to_numpy(), len(data), np.unique(data.y)[:-1]
    arms, below = np.unique(arm), y[:, None] <= cuts
    observed = {(a, j): below[arm == a, j].mean() for a in arms for j in range(len(cuts))}
    free = [cell for cell, share in observed.items() if 0 < share < 1]

    def rows(frame, cell):
        return np.column_stack([np.tile([other == cell for other in free], (len(frame), 1)), columns(frame)])

    design = np.vstack([rows(data[arm == a], (a, j)) for a, j in free]).astype(float)
    fit = sm.GLM(np.concatenate([below[arm == a, j] for a, j in free]), design, sm.families.Binomial()).fit(tol=1e-13)

    inflation = np.ones(n)
    if variance == "small_sample":
        x = np.column_stack([arm[:, None] == arms, columns(data)]).astype(float)
        inflation = 1 / np.sqrt(1 - np.diag(x @ np.linalg.pinv(x)))
    f, phis = {}, {}
    for a in arms:
        m = np.column_stack(
            [
                fit.predict(rows(data.assign(arm=a), (a, j))) if (a, j) in free else np.full(n, observed[a, j])
                for j in range(len(cuts))
            ]
        )
        weight = inflation * (arm == a) / (np.mean(arm == a) if shares is None else shares[a])
        f[a], phis[a] = np.diff([0, *m.mean(axis=0), 1]), weight[:, None] * (below - m) + m - m.mean(axis=0)

    (f1, f0), (phi1, phi0) = (f[a] for a in pair), (phis[a] for a in pair)
    theta = sum(f1[i] * f0[j] * ((i > j) + (i == j) / 2) for i in range(len(f1)) for j in range(len(f0)))
    phi = (phi0 @ (f1[:-1] + f1[1:]) - phi1 @ (f0[:-1] + f0[1:])) / 2
    if variance == "influence":
        return theta, np.sqrt(phi.var(ddof=1) / n), np.inf, f
    parts = pd.Series(phi**2 / n**2).groupby(arm)
    return theta, np.sqrt(parts.sum().sum()), parts.sum().sum() ** 2 / (parts.sum() ** 2 / (parts.size() - 1)).sum(), f
