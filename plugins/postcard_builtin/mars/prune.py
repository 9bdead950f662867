"""The backward pass: drop terms one at a time and keep the model with the lowest GCV."""

import numpy as np
from scipy.linalg import qr, solve_triangular

from postcard_builtin.mars.basis import Floats

# A residual sum of squares below this share of the total is rounding error.
EXACT_FIT = 1e-20


def gcv(rss: float, rows: int, terms: int, penalty: float) -> float:
    """Generalised cross-validation error, ``(rss / rows) / (1 - C / rows) ** 2`` (Friedman 1991).

    ``C = terms + penalty * (terms - 1) / 2`` counts the coefficients, plus ``penalty`` for each knot,
    taking two terms to share a knot. The error is infinite once ``C`` reaches the number of rows.
    """
    spare = 1 - (terms + penalty * (terms - 1) / 2) / rows
    return rss / rows / spare**2 if spare > 0 else np.inf


def prune(triangle: Floats, rows: int, penalty: float) -> tuple[list[int], Floats]:
    """Return the indices of the terms to keep and their least-squares coefficients.

    ``triangle`` is the square R factor of the QR decomposition of ``[B, y]``, where the basis ``B`` has
    full rank and the intercept first. Dropping term j raises the residual sum of squares by
    ``coef[j] ** 2 / inv(B'B)[j, j]``. The cheapest term goes at each step, but never the intercept.
    Of models with equal GCV the smallest wins.
    """
    kept = list(range(len(triangle) - 1))
    floor = EXACT_FIT * np.sum(triangle[1:, -1] ** 2)
    lowest = np.inf
    while True:
        inverse = solve_triangular(triangle[:-1, :-1], np.eye(len(kept)), check_finite=False)
        coef = inverse @ triangle[:-1, -1]
        score = gcv(max(triangle[-1, -1] ** 2, floor), rows, len(kept), penalty)
        if score <= lowest:
            lowest, best = score, (kept.copy(), coef)
        if len(kept) == 1:
            return best
        cost = coef**2 / np.sum(inverse**2, axis=1)
        cheapest = 1 + int(np.argmin(cost[1:]))
        del kept[cheapest]
        triangle = qr(np.delete(triangle, cheapest, axis=1), mode="r", check_finite=False)[0][:-1]
