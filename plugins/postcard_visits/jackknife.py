"""Refitting the MMRM without each participant in turn. A refit takes one person from the sums, so it is free of `n`."""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import Trials
from postcard_visits.algebra import Array, pieces
from postcard_visits.ascent import Start
from postcard_visits.design import Design, Moments
from postcard_visits.labels import as_label
from postcard_visits.refusals import Failures
from postcard_visits.reml import Fit, fit_reml
from postcard_visits.structures import Linear
from postcard_visits.waiting import announced_refits

REFIT_FAILED = "A refit of the jackknife failed, so there is no standard error. Merge rare levels, or use fewer terms."


@attrs.frozen
class FailedRefit:
    """The position of the participant without whom the model cannot be fitted, and why."""

    participant: int
    reason: str

    def error(self, trials: Trials) -> pc.PostcardError:
        outcomes = trials.outcomes
        who = as_label(outcomes.labels["participant"][outcomes["participant"][0, self.participant]])
        return pc.PostcardError(
            f"The jackknife has no standard error, since the model cannot be fitted without participant {who!r}. "
            f"{self.reason}"
        )


def jackknife(
    design: Design, structure: Linear, theta: Array, statistic: Callable[[Fit, Array], Array]
) -> Array | FailedRefit:
    """For a batch of one trial, `(n - 1)` times each refit's shortfall from their mean, `(..., n)`.

    These serve as influence values: their covariance over `n` is the jackknife's. `statistic(fits, left_out)` gives a
    row for each refit.
    """
    whole, pattern, results = Moments.of(design), design.patterns[1][0], []
    start = Start(whole, structure, theta)
    for piece in announced_refits(pieces(design.n, whole.products.size), whole, structure, design.n):
        left_out = np.arange(design.n)[piece]
        own = design.columns[0].T[left_out]
        products = np.repeat(whole.products, len(left_out), axis=0)
        products[np.arange(len(left_out)), pattern[left_out]] -= own[:, :, None] * own[:, None, :]
        products[..., 0, 0] = products[..., 0, 0].round()
        moments = attrs.evolve(whole, products=products, aliased=np.repeat(whole.aliased, len(left_out), axis=0))
        failures = Failures(len(left_out))
        fits = fit_reml(moments, structure, failures, start)
        for reason, mask in failures.reasons.items():
            return FailedRefit(int(left_out[mask.argmax()]), reason)
        results.append(statistic(fits, left_out))
    values = np.moveaxis(np.concatenate(results), 0, -1)
    return np.asarray((design.n - 1) * (values.mean(axis=-1, keepdims=True) - values))


def mean_design_without(design: Design, left_out: Array) -> Array:
    """Each arm's mean design row over the others, `(refits, arms, q)`."""
    under = design.under[0]
    return np.asarray((design.total_under[0] - np.moveaxis(under[..., left_out], -1, 0)) / (design.n - 1))
