"""The variance of a final MMRM, from the visits so far and without the arms.

It is the formula of `planning`, with the covariance of an MMRM that is fitted to all participants together.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import BlindedPlan, BlindVariance, Trials, orthonormalise
from postcard_visits.design import Design, Layout, Moments, shared_columns
from postcard_visits.planning import expected_shares
from postcard_visits.refusals import Failures
from postcard_visits.reml import fit_reml
from postcard_visits.structures import structure

_TOO_FEW = "Too few have been seen at the reported visit to tell its variance. Wait for more."
_RETENTION = pc.Note(
    "The size expects the shares that have been seen at each visit so far. If some participants are still in "
    "follow-up, it is too large: pass the retention that is expected in the end.",
    "retention_as_so_far",
)


def of_mmrm(trials: Trials, at: int, shared: Sequence[str], plan: BlindedPlan) -> BlindVariance:
    visits, y, given = trials.outcomes.labels["visit"], trials.y[:, : at + 1], plan.options.get("retention")
    is_shared, terms = shared_columns(trials, shared), trials.column_terms
    kept = [column for column in np.argsort(is_shared, kind="stable") if column not in trials.arm_columns]
    layout = Layout(
        visits[: at + 1], [terms[column] for column in kept], int((~is_shared[kept]).sum()), has_choice=False
    )
    basis = orthonormalise(trials.x[:, kept], None)
    design = Design.standardised(layout, basis.z, y)
    design, columns = attrs.evolve(design, aliased=basis.aliased), (~basis.aliased).sum(axis=-1)
    seen, failures, shape = design.seen[:, at], Failures(len(trials)), structure("unstructured", at + 1)
    count = seen.sum(axis=-1)
    failures.add(_TOO_FEW, count < columns + at + 5)
    fit = fit_reml(Moments.of(design), shape, failures)
    sigma = np.where(failures.failed[:, None, None], np.eye(at + 1), shape.sigma(fit.theta))
    steps, unit = np.linalg.cholesky(sigma)[:, -1] ** 2, design.scale**2

    # A missed visit is no dropout, so a visit gets at least the share of any later one.
    retention = np.maximum.accumulate(design.seen.mean(axis=-1)[:, ::-1], axis=-1)[:, ::-1]
    if given is not None:
        retention = np.broadcast_to(expected_shares(given, visits)[: at + 1], retention.shape)
    predictions = np.einsum("bq,bqn->bn", fit.beta[:, at], design.z)
    means = plan.arm_means(design.centre[:, at] + design.scale * predictions.mean(axis=-1), (-np.inf, np.inf))
    slopes, residual = plan.slopes(means), np.sum(steps / retention, axis=-1)
    of_predictions = slopes.sum(axis=-1) ** 2 * predictions.var(axis=-1, ddof=1)

    squares = np.where(seen, design.y[:, at] - predictions, 0) ** 2
    noise = np.sum(squares**2, axis=-1) / squares.sum(axis=-1) ** 2 - 1 / count
    return BlindVariance(
        variance=unit * (residual * np.sum(slopes**2 / plan.shares, axis=-1) + of_predictions),
        noise=noise,
        coefficients=(columns + len(trials.arm_columns) - 1 + at) / retention[:, -1],
        means=means,
        information=steps.sum(axis=-1) / residual,
        complete=count / retention[:, -1],
        failures=failures.reasons,
        remarks={_RETENTION: (retention[:, -1] < 1) & (given is None)},
    )
