"""A second implementation: a loop over times and participants for each sum, and derivatives by finite differences."""

import numpy as np
from scipy import optimize, stats


def _walk(time, event, arm, stratum, theta):
    """`U`, `J`, the variance under the null, and each participant's share of the score."""
    score = information = variance = 0
    shares, r = np.zeros(len(time)), np.exp(theta)
    for z, s in sorted(set(zip(stratum[event == 1], time[event == 1], strict=True))):
        at_risk = (stratum == z) & (time >= s)
        dies = at_risk & (time == s) & (event == 1)
        d, y1, y0 = dies.sum(), at_risk[arm == 1].sum(), at_risk[arm == 0].sum()
        q = r * y1 / (r * y1 + y0)
        score += dies[arm == 1].sum() - d * q
        information += d * q * (1 - q)
        variance += d * q * (1 - q) * ((y0 + y1 - d) / (y0 + y1 - 1) if d > 1 else 1)
        shares += np.where(arm == 1, 1 - q, q) * (dies - at_risk * r**arm * d / (r * y1 + y0))
    return score, information, variance, shares


def logrank(time, event, arm, x, stratum, small_sample):
    """The hazard ratio, the error of its logarithm, and the test's p-value. `x` is `(n, p)`."""
    n, p = x.shape
    levels = np.unique(stratum)
    dummies = (stratum[:, None] == levels).astype(float)
    imbalance = sum((x[(stratum == z) & (arm == 1)] - x[stratum == z].mean(axis=0)).sum(axis=0) for z in levels)

    def adjust(shares):
        """What the covariates explain of the score, and a function that adjusts its variance."""
        slopes, left, whole = np.zeros(p), 0, 0
        for side, sign in ((0, 1), (1, -1)):
            design, cells, own = np.hstack([x, dummies])[arm == side], dummies[arm == side], shares[arm == side]
            solver, centring = np.linalg.pinv(design), cells @ np.linalg.pinv(cells)
            slopes += (solver @ own)[:p]
            residuals, free = own - design @ solver @ own, 1 - np.diag(design @ solver)
            exact = free < 1e-7
            squares = np.where(exact, residuals @ residuals / free.sum(), residuals**2 / np.where(exact, 1, free))
            left += np.sum((1 + sign * imbalance @ solver[:p]) ** 2 * squares)
            whole += np.sum((own - centring @ own) ** 2 / (1 - np.diag(centring)))
        spread = sum((stratum == z).sum() * np.var(x[stratum == z] @ slopes, ddof=1) for z in levels)
        explained = arm.mean() * (1 - arm.mean()) * spread
        return imbalance @ slopes, lambda v: v * left / whole if small_sample else v - explained

    def walk(theta):
        return _walk(time, event, arm, stratum, theta)

    score, _, variance, shares = walk(0)
    correction, adjusted = adjust(shares)
    statistic = (score - correction) / np.sqrt(adjusted(variance))
    first = optimize.brentq(lambda theta: walk(theta)[0], -8, 8, xtol=1e-13)
    correction, adjusted = adjust(walk(first)[3])
    second = optimize.brentq(lambda theta: walk(theta)[0] - correction, -8, 8, xtol=1e-13)
    information = walk(second)[1]
    n1, n0 = arm.sum(), n - arm.sum()
    df = n**2 / (n0**2 / (n1 - p - len(levels)) + n1**2 / (n0 - p - len(levels)))
    tail = stats.t.sf(abs(statistic), df) if small_sample and p else stats.norm.sf(abs(statistic))
    return np.exp(second), np.sqrt(adjusted(information)) / information, 2 * tail


def summaries(time, cause, weights, tau):
    """Weighted estimates at `tau`, by the name of the estimator. The incidence is of cause 1."""
    survival, area, incidence, previous = 1, 0, 0, 0
    for s in np.unique(time[time <= tau]):
        at_risk = weights[time >= s].sum()
        area += survival * (s - previous)
        incidence += survival * weights[(time == s) & (cause == 1)].sum() / at_risk
        survival *= 1 - weights[(time == s) & (cause > 0)].sum() / at_risk
        previous = s
    return {"survival": survival, "rmst": area + survival * (tau - previous), "cumulative_incidence": incidence}


def pseudo_outcomes(name, time, cause, arm, tau):
    values = np.empty(len(time))
    for side in np.unique(arm):
        rows = np.flatnonzero(arm == side)
        for place, row in enumerate(rows):
            step = 1e-5 * (np.arange(len(rows)) == place)
            less, same, more = (summaries(time[rows], cause[rows], 1 + k * step, tau)[name] for k in (-1, 0, 1))
            values[row] = same + len(rows) * (more - less) / 2e-5
    return values
