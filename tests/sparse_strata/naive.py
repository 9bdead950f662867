"""A second implementation: a loop over the strata, with each variance in the counts of its table."""

import math


def mantel_haenszel(data, columns):
    """The estimate, and its standard error by each method."""
    tables, q = [], data.arm.mean() * (1 - data.arm.mean())
    for _, rows in data.groupby(columns):
        treated, control = rows.y[rows.arm == 1], rows.y[rows.arm == 0]
        if len(treated) and len(control):
            tables.append((int(treated.sum()), len(treated), int(control.sum()), len(control)))
    total = sum(n * m / (n + m) for _, n, _, m in tables)
    d = sum((a * m - b * n) / (n + m) for a, n, b, m in tables) / total

    sums = dict.fromkeys(("gr", "mgr", "ate", "sato"), 0.0)
    for a, n, b, m in tables:
        size, own = n + m, a / n - b / m
        sums["gr"] += (a * (n - a) * m**3 + b * (m - b) * n**3) / (n * m * size**2)
        sums["sato"] += d * (n**2 * b - m**2 * a + n * m * (m - n) / 2) / size**2
        sums["sato"] += (a * (m - b) + b * (n - a)) / (2 * size)
        v = sum(e * (k - e) / (k**2 * (k - 1)) for e, k in ((a, n), (b, m)) if k > 1)
        sums["mgr"] += (n * m / size) ** 2 * v
        sums["ate"] += (n * m / size) ** 2 * v + q**2 * size * (own**2 - v - d**2)
        sums["ate"] += q * (size - 1) / size * (size - 1 - (4 * size - 6) * q) * (own**2 - v - 2 * own * d + d**2)
    return d, {name: math.sqrt(value) / total if value > 1e-10 else math.nan for name, value in sums.items()}
