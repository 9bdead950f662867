"""`W`, the padded inverse of what each pattern saw of `Sigma`, from one factorisation for all patterns.

With `Sigma^-1 = A'A` and `A` lower triangular, the first `l` rows of `A` give the inverse for the first `l` visits.
Each gap before the last visit seen then takes a term of rank one from it. That is far quicker than an inverse for each
pattern, and a little less accurate if `Sigma` is nearly singular. A gap's row is zero only up to rounding.
"""

from __future__ import annotations

import numpy as np

from postcard_visits.algebra import Array, cholesky, diagonal, inverse_triangle
from postcard_visits.design import Patterns


def pattern_weights(patterns: Patterns, sigma: Array) -> tuple[Array, Array]:
    """`W`, `(B, P, T, T)`, and the log determinant of each pattern's part of `Sigma`. An invalid `Sigma` gives NaN."""
    (size, visits, _), lower, last = sigma.shape, cholesky(sigma), patterns.staying.sum(axis=1)
    whitening = inverse_triangle(lower)[:, None]
    leading = (whitening * np.tri(visits + 1, visits, -1)[..., None]).mT @ whitening
    log_determinants = 2 * np.log(diagonal(lower)) @ patterns.staying.T
    terms = np.zeros((size, len(last), len(patterns.gaps), visits))
    for j, (chosen, visit) in enumerate(patterns.gaps):
        row = leading[:, last[chosen], visit]
        if j:
            earlier = terms[:, chosen, :j]
            row -= (np.take_along_axis(earlier, visit[None, :, None, None], axis=-1).mT @ earlier)[:, :, 0]
        pivot = row[:, np.arange(len(chosen)), visit]
        terms[:, chosen, j] = row / np.sqrt(pivot)[..., None]
        log_determinants[:, chosen] += np.log(pivot)
    weights = terms.mT @ -terms
    weights += leading.take(last, axis=1)
    return weights, log_determinants
