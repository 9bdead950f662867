"""The rule of re-estimation written a second time, for one trial, with statsmodels and SciPy."""

import numpy as np
import statsmodels.api as sm
from scipy import optimize, stats


def size(y, x, family, contrast, target, null, share, *, strata=None, counts=False):
    """`contrast(psi1, psi0)`, `target` and `null` are on the scale of the test. `x` holds the intercept."""
    fit, n = sm.GLM(y, x, family=family).fit(tol=1e-13), len(y)
    residuals, leverage = y - fit.mu, fit.get_influence(observed=False).hat_matrix_diag
    groups = np.ones((n, 1)) if strata is None else 1.0 * (strata[:, None] == np.unique(strata))
    averaging = groups @ np.linalg.pinv(groups)
    if strata is not None:  # for least squares, the variance that is left in each residual
        leverage = 1 - np.sum(((np.eye(n) - averaging) @ (np.eye(n) - x @ np.linalg.pinv(x))) ** 2, axis=1)
    predictions = fit.mu + averaging @ residuals
    squares = (y - predictions) ** 2 / (1 - leverage)

    def means(gap):
        return y.mean() + (1 - share) * gap, y.mean() - share * gap

    reach = 10 * np.ptp(y) if isinstance(family, sm.families.Gaussian) else 0.99 * y.mean()
    gap = optimize.brentq(lambda gap: contrast(*means(gap)) - target, -reach, reach, xtol=1e-14)
    psi1, psi0 = means(gap)
    r1 = (contrast(psi1 + 1e-6, psi0) - contrast(psi1 - 1e-6, psi0)) / 2e-6
    r0 = (contrast(psi1, psi0 + 1e-6) - contrast(psi1, psi0 - 1e-6)) / 2e-6
    pull = 1 / family.link.deriv(fit.mu)
    m1, m0 = (predictions + (psi - y.mean()) * pull / pull.mean() for psi in (psi1, psi0))
    if counts:
        excess = max(0, squares.mean() - y.mean()) / np.mean((1 - share) * m0**2 + share * m1**2)
        v1, v0 = (np.mean(m + excess * m**2) for m in (m1, m0))
    else:
        v1, v0 = (np.mean(family.variance(m)) for m in (m1, m0))
    variance = squares.mean() * (r0**2 * v0 / (1 - share) + r1**2 * v1 / share) / ((1 - share) * v0 + share * v1)
    variance += np.var(r0 * m0 + r1 * m1, ddof=1)
    z, zb = stats.norm.ppf([0.975, 0.9])
    allowance = squares.var(ddof=1) / n / squares.mean() ** 2 * (1 + zb * (z + zb)) / 4
    return (z + zb) ** 2 * variance * (1 + allowance) / (target - null) ** 2 + z**2 / 2 + x.shape[1]
