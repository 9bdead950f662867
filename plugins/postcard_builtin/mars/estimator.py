"""MARS as a scikit-learn regressor."""

import math
from numbers import Integral, Real
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from postcard_builtin.mars.basis import Floats, basis
from postcard_builtin.mars.forward import ForwardPass, Settings
from postcard_builtin.mars.prune import prune
from postcard_core import PostcardError

# Rows predicted at a time, which bounds the size of the basis in memory.
PREDICT_ROWS = 2**15


class MARS(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Multivariate adaptive regression splines (Friedman 1991), fitted by least squares.

    The prediction is ``basis(X, terms_) @ coef_``. A forward pass adds products of hinges and straight
    lines; a backward pass keeps the subset with the lowest generalised cross-validation error (GCV).
    The fit uses no random numbers. Constant columns and exact copies of earlier columns are ignored,
    and p below counts the rest.

    Args:
        degree: The most factors in a term, each from a different column; 1 gives an additive model.
        max_terms: The most terms before pruning, with the intercept. Default: ``2 p + 1``, kept
            between 21 and 201.
        penalty: The degrees of freedom that GCV charges for a knot. Default: 3, or 2 if ``degree`` is 1.
        threshold: The least rise in R squared for which the forward pass takes a step.
        min_span: The least step, in rows, from one candidate knot to the next. Default:
            ``-log2(-log(0.95) / (p m)) / 2.5`` for a parent term that is not zero on m rows.
        end_span: The fewest rows on each side of a knot, doubled in interactions. Default:
            ``3 - log2(0.05 / p)``.

    Attributes:
        terms_: A list of terms, each a list of ``[column, knot, direction]`` factors as `basis` reads
            them. The intercept is the empty list and comes first.
        coef_: One coefficient for each term.
    """

    def __init__(
        self,
        degree: int = 3,
        max_terms: int | None = None,
        penalty: float | None = None,
        threshold: float = 0.001,
        min_span: int | None = None,
        end_span: int | None = None,
    ):
        self.degree = degree
        self.max_terms = max_terms
        self.penalty = penalty
        self.threshold = threshold
        self.min_span = min_span
        self.end_span = end_span

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Choose the terms and estimate their coefficients.

        Weights are relative precisions, not counts: their scale does not matter, rows of weight zero
        are dropped, and every other row counts once in the spans and in GCV.
        """
        self._check_parameters()
        data, outcome = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        weights = _relative_weights(sample_weight, len(outcome))
        rows = np.flatnonzero(weights)
        outcome, weights = outcome[rows].astype(np.float64), weights[rows]
        data = data[rows]
        columns = _distinct_columns(data)

        # Scaling by powers of two is exact, so knots map back to the very values in the data.
        data = data.take(columns, axis=1)
        exponents = np.frexp(np.abs(data).max(axis=0))[1]
        np.ldexp(data, -exponents, out=data)
        y_exponent = int(np.frexp(np.abs(outcome).max())[1])
        outcome = np.ldexp(outcome, -y_exponent)
        centre = np.median(outcome)

        settings = self._settings(len(columns))
        terms, triangle = ForwardPass(data, outcome - centre, weights, settings, exponents).run()
        kept, coef = prune(triangle, len(rows), settings.penalty)
        coef[0] += centre
        self.terms_: list[list[list[float]]] = [
            [[columns[j], math.ldexp(knot, int(exponents[j])), direction] for j, knot, direction in terms[i]]
            for i in kept
        ]
        shifts = [y_exponent - sum(int(exponents[j]) for j, _, _ in terms[i]) for i in kept]
        self.coef_: Floats = np.ldexp(coef, shifts)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Return the fitted mean for each row. It is not bounded, even for a 0/1 outcome."""
        check_is_fitted(self)
        data = validate_data(self, X, dtype=np.float64, reset=False)
        blocks = (data[start : start + PREDICT_ROWS] for start in range(0, len(data), PREDICT_ROWS))
        return np.concatenate([basis(block, self.terms_) @ self.coef_ for block in blocks])

    def _check_parameters(self) -> None:
        for name, value in self.get_params().items():
            if value is None and name not in ("degree", "threshold"):
                continue
            if name in ("penalty", "threshold"):
                if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                    raise PostcardError(f"MARS needs {name} to be a finite number from 0 up, not {value!r}.")
            elif not (isinstance(value, Integral) and int(value) >= 1):
                raise PostcardError(f"MARS needs {name} to be a whole number from 1 up, not {value!r}.")

    def _settings(self, columns: int) -> Settings:
        max_terms = self.max_terms or min(max(2 * columns, 20), 200) + 1
        default_penalty = 2 if self.degree == 1 else 3
        return Settings(
            degree=self.degree,
            max_terms=max_terms if columns else 1,
            penalty=default_penalty if self.penalty is None else self.penalty,
            threshold=self.threshold,
            min_span=self.min_span,
            end_span=self.end_span,
        )


def _relative_weights(sample_weight: ArrayLike | None, rows: int) -> Floats:
    """Check the weights and scale them so that the greatest is 1."""
    if sample_weight is None:
        return np.ones(rows)
    weights: Floats = check_array(sample_weight, dtype=np.float64, ensure_2d=False, input_name="sample_weight")
    if weights.shape != (rows,):
        raise PostcardError(f"sample_weight has shape {weights.shape}, but there are {rows} rows.")
    if weights.min() < 0:
        raise PostcardError("sample_weight must not be negative.")
    if not weights.any():
        raise PostcardError("sample_weight must not be zero on every row.")
    return weights / float(weights.max())


def _distinct_columns(X: Floats) -> list[int]:
    """Return the columns that vary and do not repeat an earlier column."""
    first: dict[bytes, int] = {}
    for column in np.flatnonzero(X.max(axis=0) > X.min(axis=0)):
        first.setdefault(X[:, column].tobytes(), int(column))
    return list(first.values())
