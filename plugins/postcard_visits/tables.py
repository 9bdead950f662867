"""The tables of `fit.details`, and the estimates that carry them there."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import special

from postcard_core.toolkit import ArmEstimates, Settings, Trials, wald_contrasts
from postcard_visits.algebra import Array, diagonal
from postcard_visits.design import take
from postcard_visits.jackknife import FailedRefit
from postcard_visits.refusals import seen_by_arm
from postcard_visits.variance import Satterthwaite

MEANS, CONTRASTS, SEEN = "Means by visit", "Contrasts by visit", "Who was seen when"
PATTERNS, COVARIANCE, MODEL = "Patterns of visits", "Covariance of the visits", "Model fit"
DROPOUT, TIPPING, SHIFTS = "Dropout models", "Tipping point", "Estimates by delta"


@attrs.frozen(slots=False, eq=False, kw_only=True)
class VisitEstimates(ArmEstimates):
    """The estimates at the reported visit.

    Attributes:
        by_visit: In a single analysis, the estimates at every visit, which take the place of the trials.
        working: What the estimator needs for its own tables.
    """

    by_visit: ArmEstimates | None = None
    working: Any = None
    failed_refit: FailedRefit | None = None

    @classmethod
    def reporting(cls, trials: Trials, found: ArmEstimates, at: int, **more: Any) -> VisitEstimates:
        """From the estimates at the `wanted_visits`."""
        rows = slice(at, at + 1) if len(trials) == 1 else slice(None)
        reported = take(found, rows)
        return cls(
            means=reported.means,
            covariance=reported.covariance,
            df=take(found.df, rows) if isinstance(found.df, Satterthwaite) else reported.df,
            influence=reported.influence,
            by_visit=found if len(trials) == 1 else None,
            **more,
        )

    def without_models(self) -> VisitEstimates:
        return attrs.evolve(self, by_visit=None, working=None)

    @classmethod
    def joined(cls, parts: Sequence[VisitEstimates]) -> VisitEstimates:
        """One batch of the trials of several."""

        def stacked(objects: Sequence[Any], name: str) -> Array:
            return np.concatenate([getattr(one, name) for one in objects])

        def masks(name: str) -> dict[str, Array]:
            reasons = dict.fromkeys(reason for part in parts for reason in getattr(part, name))
            return {
                reason: np.concatenate(
                    [getattr(part, name).get(reason, np.zeros(len(part.means), bool)) for part in parts]
                )
                for reason in reasons
            }

        df, each_df = parts[0].df, [part.df for part in parts]
        if isinstance(df, Satterthwaite):
            df = Satterthwaite(stacked(each_df, "covariance"), stacked(each_df, "errors"))
        elif isinstance(df, np.ndarray):
            df = stacked(parts, "df")
        return cls(
            means=stacked(parts, "means"),
            covariance=stacked(parts, "covariance"),
            df=df,
            influence=None if parts[0].influence is None else stacked(parts, "influence"),
            failures=masks("failures"),
            cautions=masks("cautions"),
        )


def wanted_visits(trials: Trials, at: int) -> list[int]:
    """One analysis shows every visit. A batch of simulated trials needs only the reported one."""
    return list(range(trials.y.shape[1])) if len(trials) == 1 else [at]


def from_influence(trials: Trials, means: Array, through_outcomes: Array, predictions: Array, df: Any) -> ArmEstimates:
    """Estimates from arrays `(B, V, k, ...)`, of which `B` or `V` is 1. `predictions` are each participant's `m_a`."""
    if trials.randomization == "permuted_block" and means.shape[1] > 1:
        trials = trials.take(np.zeros(means.shape[1], dtype=np.intp))
    predictions = predictions - predictions.mean(axis=-1, keepdims=True)
    means, influence, predictions = map(as_rows, (means, through_outcomes + predictions, predictions))
    return ArmEstimates.from_influence(trials, means, influence, predictions, df=df if np.isscalar(df) else as_rows(df))


def as_rows(array: Array) -> Array:
    """`(B, V, ...) -> (B V, ...)`."""
    return array.reshape(-1, *array.shape[2:])


def contrasts_of(estimates: ArmEstimates, settings: Settings, level: float = 0.95) -> dict[str, Array]:
    """Each arm against the reference, as columns `(rows, k - 1)`."""
    with np.errstate(all="ignore"):
        effects = wald_contrasts(estimates, settings.estimand, [(a, 0) for a in range(1, estimates.means.shape[-1])])
        low, high = effects.interval(level)
        columns = {"estimate": effects.estimate, "std_error": effects.std_error, "df": effects.df}
        return columns | {"conf_low": low, "conf_high": high, "p_value": effects.p_value()}


def _by_visit_and_arm(visits: Sequence[str], arms: Sequence[Any], columns: Mapping[str, Array]) -> pd.DataFrame:
    keys = {"visit": [visit for visit in visits for _ in arms], "arm": list(arms) * len(visits)}
    return pd.DataFrame(keys | {name: np.ravel(values) for name, values in columns.items()})


def visit_tables(by_visit: ArmEstimates, trials: Trials, settings: Settings) -> dict[str, pd.DataFrame]:
    """The intervals are at 95%, each on its own."""
    visits, arms, seen = trials.outcomes.labels["visit"], trials.arm_labels, ~np.isnan(trials.y)
    with np.errstate(all="ignore"):
        means, errors = by_visit.means, np.sqrt(diagonal(by_visit.covariance))
        df = by_visit.degrees_of_freedom(np.broadcast_to(np.eye(len(arms)), by_visit.covariance.shape))
        reach = special.stdtrit(np.minimum(df, 1e12), 0.975) * errors
        counts, sizes = seen_by_arm(trials, seen)[0].astype(int), np.bincount(trials.arm[0], minlength=len(arms))
        observed = seen_by_arm(trials, np.nan_to_num(trials.y))[0] / counts
    staying = seen_by_arm(trials, np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1])[0].astype(int)
    estimated = {"mean": means, "std_error": errors, "conf_low": means - reach, "conf_high": means + reach}
    attendance = {"seen": counts, "missed": staying - counts, "left": sizes - staying, "share_seen": counts / sizes}
    return {
        MEANS: _by_visit_and_arm(visits, arms, estimated),
        CONTRASTS: _by_visit_and_arm(visits, arms[1:], contrasts_of(by_visit, settings)),
        SEEN: _by_visit_and_arm(visits, arms, attendance | {"observed_mean": observed}),
        PATTERNS: _patterns(seen[0], trials),
    }


def _patterns(seen: Array, trials: Trials) -> pd.DataFrame:
    """How many had each pattern, which has an `x` for a visit that was seen. The fullest come first."""
    bits = 1 << np.arange(len(seen))[::-1]
    codes, pattern = np.unique(-(bits @ seen), return_inverse=True)
    counts = np.bincount(pattern * trials.n_arms + trials.arm[0], minlength=len(codes) * trials.n_arms)
    by_arm = zip(trials.arm_labels, counts.reshape(len(codes), -1).T, strict=True)
    names = ["".join("x" if -code & bit else "." for bit in bits.tolist()) for code in codes.tolist()]
    return pd.DataFrame({"pattern": names} | {f"arm {arm}": column for arm, column in by_arm})
