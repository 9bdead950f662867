"""The two sets of models behind the doubly robust means: who stays, and what those who stay go on to show."""

from __future__ import annotations

import functools
from typing import Any

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import Settings, Trials, fit_glms
from postcard_visits.algebra import Array, inverse_root, leverage_factor
from postcard_visits.refusals import Failures

#: The least probability of being seen, so that nobody stands for more than 20 participants.
FLOOR = 0.05


def _is_constant(values: Array, rows: Array) -> Array:
    return np.asarray(
        values.min(axis=-1, where=rows, initial=np.inf) >= values.max(axis=-1, where=rows, initial=-np.inf)
    )


def _fit(x: Array, y: Array, rows: Array, family: pc.Family | str, settings: Settings) -> Any:
    """GLMs on some `rows`. Under complete separation a fit may stall on its way to the bound of the means.

    It is then repeated with the responses a millionth of the way towards their mean, which gives it a finite optimum.
    """
    fit = functools.partial(
        fit_glms, x, family=family, weights=rows.astype(np.float64), max_iter=settings.max_iter, tol=settings.tol
    )
    first = fit(y)
    stalled = (first.failure != 0) & ~_is_constant(y, rows)
    if not stalled.any():
        return first
    return fit(y + 1e-6 * stalled[:, None] * (y.mean(axis=-1, where=rows, keepdims=True) - y))


def chances_of_staying(trials: Trials, y: Array, settings: Settings) -> tuple[Array, Array]:
    """`G_t`, each participant's chance of being seen at each visit, and whether its model failed, `(B, T)`.

    Staying is a logistic regression on the design and on the last outcome, which has a slope in each arm. Separation
    is common there and does no harm, since the fitted probabilities converge all the same.
    """
    seen, in_arm = ~np.isnan(y), trials.arm[:, None] == np.arange(trials.n_arms)[:, None]
    chances, failed = np.ones(y.shape), np.zeros(y.shape[:2], dtype=bool)
    for t in range(y.shape[1]):
        at_risk = seen[:, t - 1] if t else np.ones_like(seen[:, 0])
        fitted = np.flatnonzero(~_is_constant(seen[:, t].astype(np.float64), at_risk))
        if not len(fitted):
            continue
        x = np.concatenate([trials.x, in_arm * np.nan_to_num(y[:, t - 1, None])], axis=1) if t else trials.x
        fit = _fit(x[fitted], seen[fitted, t].astype(np.float64), at_risk[fitted], "binomial", settings)
        chances[fitted, t], failed[fitted, t] = 1 / (1 + np.exp(-fit.eta)), fit.failure != 0
    return chances.cumprod(axis=1), failed


@attrs.frozen(eq=False)
class Regression:
    """A GLM of `Q_(t+1)` on the design and the earlier visits, among those seen at visit `t`.

    Attributes:
        eta: The linear predictor of `Q_t`, `(B, n)`, which holds for those who were seen at the visit before.
        constant: The response, `(B, 1)`, in a trial where it does not vary, and otherwise NaN.
    """

    family: pc.Family
    coef: Array
    eta: Array
    constant: Array
    leverage: Array
    failed: Array

    @classmethod
    def of(cls, x: Array, response: Array, seen: Array, settings: Settings) -> Regression:
        usual = np.where(seen, response, 0).sum(axis=-1, keepdims=True) / np.maximum(
            seen.sum(axis=-1, keepdims=True), 1
        )
        response, is_constant = np.where(seen, response, usual), _is_constant(response, seen)
        fit = _fit(x, response, seen, settings.family, settings)
        family, z = settings.family.with_parameter(fit.parameter), fit.basis.z
        mu = family.link.inverse(fit.eta)
        weights = np.where(seen, family.link.derivative(fit.eta, mu) ** 2 / family.variance(mu), 0)
        whitened = inverse_root((z * weights[:, None]) @ z.mT) @ z
        leverage = np.where(is_constant[:, None], 0, weights * np.einsum("bjn,bjn->bn", whitened, whitened))
        constant = np.where(is_constant[:, None], usual, np.nan)
        return cls(family, fit.coef, fit.eta, constant, leverage, (fit.failure != 0) & ~is_constant)

    def predict(self, change: Array | float = 0) -> Array:
        """The means, `(B, n)`, after a `change` in the linear predictor."""
        return np.where(np.isnan(self.constant), self.family.link.inverse(self.eta + change), self.constant)


def augmented_means(
    trials: Trials, y: Array, chances: Array, settings: Settings, failures: Failures
) -> tuple[Array, Array]:
    """At the last visit of `y`, the predictions `m_a` and the influence through the outcomes, both `(B, k, n)`.

    Working back from `Q_(T+1) = y_T`, each `Q_t` predicts `Q_(t+1)` from what was known before visit `t`. Then

        s = sum_t R_t / G_t (Q_(t+1) - Q_t)      m_a = Q_1(a) + c_a      influence = I_a / pi_a (s - c_a)

    where `R_t` says that visit `t` was seen, and `c_a` is the mean of `s` in arm `a`.
    """
    seen, filled, visits = ~np.isnan(y), np.nan_to_num(y), trials.outcomes.labels["visit"]
    later, correction, corrected = filled[:, -1], np.zeros(trials.arm.shape), np.zeros(trials.arm.shape)
    for t in reversed(range(y.shape[1])):
        regression = Regression.of(np.concatenate([trials.x, filled[:, :t]], axis=1), later, seen[:, t], settings)
        earlier = regression.predict()
        failures.add(
            f"The model of the outcome at visit {visits[t]!r} did not converge, or predicts outside the range of its "
            "link. Use the family's default link or the log link, or fewer covariates.",
            regression.failed | (~np.isfinite(earlier) & (seen[:, t - 1] if t else True)).any(axis=-1),
        )
        term = np.where(seen[:, t], (later - earlier) / np.maximum(chances[:, t], FLOOR), 0)
        correction += term
        corrected += term * leverage_factor(regression.leverage) if settings.variance.name == "small_sample" else term
        later = earlier

    moved = np.einsum("bq,baqn->abn", regression.coef[:, trials.arm_columns], trials.arm_shift)
    in_arm = trials.arm[:, None] == np.arange(trials.n_arms)[:, None]
    weights = in_arm / in_arm.mean(axis=-1, keepdims=True)
    centres = (weights * correction[:, None]).mean(axis=-1, keepdims=True)
    predictions = np.stack([regression.predict(change) for change in moved], axis=1) + centres
    return predictions, weights * (corrected[:, None] - centres)
