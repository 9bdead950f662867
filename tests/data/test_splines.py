"""The batched spline bases against SciPy's, one trial at a time and also beyond the ends."""

import numpy as np
import pytest
from scipy.interpolate import BSpline, CubicSpline

from postcard_core.data.splines import quantile_knots, spline_basis

X = np.random.default_rng(0).normal(size=(3, 80))
WIDER = 1.5 * X


def b_splines(x, knots, degree):
    return BSpline.design_matrix(x, np.pad(knots, degree, mode="edge"), degree, extrapolate=True).toarray().T[1:]


@pytest.mark.parametrize("inner", [0, 1, 4])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_b_splines(inner, degree):
    basis = spline_basis(WIDER, quantile_knots(X, inner, degree), degree, natural=False)
    for trial, x in enumerate(X):
        knots = np.quantile(x, np.linspace(0, 1, inner + 2))
        np.testing.assert_allclose(basis[:, trial], b_splines(WIDER[trial], knots, degree), atol=1e-12)


@pytest.mark.parametrize("inner", [0, 1, 4])
def test_natural_splines(inner):
    basis = spline_basis(WIDER, quantile_knots(X, inner, 3), 3, natural=True)
    for trial, x in enumerate(X):
        knots = np.quantile(x, np.linspace(0, 1, inner + 2))
        spline = CubicSpline(knots, np.eye(inner + 2)[:, 1:], bc_type="natural")
        inside = WIDER[trial].clip(x.min(), x.max())
        expected = spline(inside) + spline(inside, 1) * (WIDER[trial] - inside)[:, None]
        np.testing.assert_allclose(basis[:, trial], expected.T, atol=1e-12)


def test_a_trial_whose_knots_tie_with_an_end_gets_columns_of_zeros():
    x = np.stack([X[0], X[1].clip(np.quantile(X[1], 0.4))])
    basis = spline_basis(x, quantile_knots(x, 3, 3), 3, natural=False)
    np.testing.assert_allclose(basis[:5, 1], b_splines(x[1], np.quantile(x[1], [0, 0.5, 0.75, 1]), 3), atol=1e-12)
    assert not basis[5, 1].any() and basis[5, 0].any()
