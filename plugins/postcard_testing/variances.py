"""Conformance checks for variance methods."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from postcard_core.analysis.preparation import assemble, read_trial
from postcard_core.analysis.specification import specify
from postcard_core.arrays import Array
from postcard_core.errors import Notes
from postcard_core.glm.covariance import covariance_of_means
from postcard_core.glm.estimator import plug_in
from postcard_core.glm.means import ArmMeans, estimate_means
from postcard_core.interfaces.variance import VarianceMethod
from postcard_testing.common import ConformanceError, general_checks, require, require_close

_N = 150


def _fitted(method: VarianceMethod, feature: str = "", batch: int = 1, rate_family: str = "poisson") -> ArmMeans:
    """Trials with unit noise and one of the features that a method can declare."""
    rng, rows = np.random.default_rng(0), _N * batch
    arm = np.resize(np.arange(3 if feature == "multi_arm" else 2), rows)
    x, site, time = rng.normal(size=rows), rng.integers(0, 2, rows), rng.uniform(0.5, 2, rows)
    y, formula = (
        2 + x + 0.5 * arm + rng.normal(size=rows),
        "y ~ arm * x" if feature == "arm_interactions" else "y ~ arm + x",
    )
    options: dict[str, Any] = {}
    if feature == "rates":
        y, formula = rng.poisson(time * np.exp(0.4 * x)).astype(np.float64), f"{formula} + offset(log(time))"
        options = {"family": rate_family}
    elif feature in ("permuted_block", "minimization"):
        options = {"strata": ["site"], "randomization": feature}
    spec, notes = specify(formula, "arm", "observed", None, {"reference": 0, "variance": method, **options}), Notes()
    frame = pd.DataFrame({"y": y, "arm": arm, "x": x, "site": site, "time": time})
    trial = read_trial(spec, spec.choose_rows(frame, notes), None, notes)
    trials = assemble(spec, trial.cohort.as_trials(batch), trial.arms, None, notes, lost_rows=False)
    return estimate_means(trials, plug_in(spec.method.settings))


def _matrices(method: VarianceMethod, fit: ArmMeans) -> Array:
    return covariance_of_means(fit, method, 0, fit.failure == 0).matrix


def _exercise(method: VarianceMethod) -> Array:
    return _matrices(method, _fitted(method))


def covariance_valid(method: VarianceMethod) -> None:
    """The matrix is finite, symmetric and positive semi-definite, under every feature that the method declares."""
    for feature in ("", *method.supports, *method.ignores):
        (matrix,), case = _matrices(method, _fitted(method, feature)), f" with {feature}" * bool(feature)
        require(np.isfinite(matrix), f"the covariance is not finite{case}")
        values = np.linalg.eigvalsh(matrix)
        require(values >= -1e-10 * values.max(), f"the covariance is not positive semi-definite{case}")


def covariance_scale(method: VarianceMethod) -> None:
    """The variance of a difference is near its known value, `4 / n` for unit noise."""
    (matrix,) = _exercise(method)
    ratio = (matrix[0, 0] + matrix[1, 1] - 2 * matrix[0, 1]) / (4 / _N)
    require(0.6 < ratio < 1.6, f"the variance of the difference is {ratio:.3g} times the truth")


def batch_matches_single(method: VarianceMethod) -> None:
    """A trial gets the same covariance alone as among others, so that simulation tests the real analysis."""
    fit = _fitted(method, batch=2)
    alone = [_matrices(method, fit.take(slice(i, i + 1)))[0] for i in range(2)]
    require_close(_matrices(method, fit), alone, "the covariance in a batch")


def inputs_untouched(method: VarianceMethod) -> None:
    """It writes to none of the trial's arrays."""
    fit, fresh = _fitted(method), _fitted(method)
    try:
        _matrices(method, fit)
    except ValueError as error:
        if "read-only" in str(error):
            raise ConformanceError("it writes to the trial's arrays. Copy them first") from error
        raise
    for name in ("psi", "predictions", "response"):
        require(getattr(fit, name) == getattr(fresh, name), "it changed the trial's arrays")


CHECKS = [covariance_valid, covariance_scale, batch_matches_single, inputs_untouched, *general_checks(_exercise)]
