"""The tables of `fit.details`, and the estimates that carry them there."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import special

import postcard_core as pc
from postcard_core.toolkit import ArmEstimates, PlannedTest, Settings, Trials, wald_contrasts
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


def contrasts_of(estimates: ArmEstimates, estimand: pc.Estimand, test: PlannedTest) -> dict[str, Array]:
    """The test's pairs, as columns `(rows, pairs)`."""
    with np.errstate(all="ignore"):
        effects = wald_contrasts(estimates, estimand, test.pairs)
        low, high = effects.interval(test.level)
        columns = {"estimate": effects.estimate, "std_error": effects.std_error, "df": effects.df}
        return columns | {"conf_low": low, "conf_high": high, "p_value": effects.p_value(test.margin, test.alternative)}


def pair_columns(arms: Sequence[Any], test: PlannedTest) -> dict[str, list[Any]]:
    """Each pair's arm and, unless all are against the reference arm, its reference."""
    columns = {"arm": [arms[arm] for arm, _ in test.pairs]}
    references = [reference for _, reference in test.pairs]
    return columns | {"reference": [arms[reference] for reference in references]} if any(references) else columns


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def describe_contrasts(test: PlannedTest) -> dict[Hashable, Any]:
    """The `attrs` of a table of contrasts: its caption, and what the figure needs."""
    caption = (
        f"The intervals are at {percent(test.level)}, and the p-values are for {test.hypothesis}. Each row stands "
        "alone, with no adjustment for the others."
    )
    return {"caption": caption, "level": test.level, "margin": test.margin}


def _by_visit(visits: Sequence[str], who: Mapping[str, Sequence[Any]], columns: Mapping[str, Array]) -> pd.DataFrame:
    keys = {"visit": [visit for visit in visits for _ in who["arm"]]}
    keys |= {name: list(labels) * len(visits) for name, labels in who.items()}
    return pd.DataFrame(keys | {name: np.ravel(values) for name, values in columns.items()})


@attrs.frozen(eq=False)
class TablesByVisit:
    """Makes the means and the contrasts at every visit for a test. It holds nothing that grows with the trial."""

    estimates: ArmEstimates
    estimand: pc.Estimand
    visits: Sequence[str]
    arms: Sequence[Any]
    no_effect: float

    @classmethod
    def of(cls, estimates: VisitEstimates, trials: Trials, settings: Settings) -> TablesByVisit:
        found, estimand = estimates.by_visit, settings.estimand
        assert found is not None
        df = found.df.condensed() if isinstance(found.df, Satterthwaite) else found.df
        kept, no_effect = attrs.evolve(found, df=df, influence=None), float(estimand.no_effect(estimates.means[0, 0]))
        return cls(kept, estimand, trials.outcomes.labels["visit"], trials.arm_labels, no_effect)

    def __call__(self, test: PlannedTest) -> dict[str, pd.DataFrame]:
        found = self.estimates
        with np.errstate(all="ignore"):
            means, errors = found.means, np.sqrt(diagonal(found.covariance))
            df = found.degrees_of_freedom(np.broadcast_to(np.eye(len(self.arms)), found.covariance.shape))
            reach = special.stdtrit(np.minimum(df, 1e12), (1 + test.level) / 2) * errors
        estimated = {"mean": means, "std_error": errors, "conf_low": means - reach, "conf_high": means + reach}
        by_arm = _by_visit(self.visits, {"arm": self.arms}, estimated)
        by_arm.attrs = {"caption": f"The intervals are at {percent(test.level)}, each on its own.", "level": test.level}
        by_pair = _by_visit(self.visits, pair_columns(self.arms, test), contrasts_of(found, self.estimand, test))
        by_pair.attrs = describe_contrasts(test) | {"no_effect": self.no_effect}
        return {MEANS: by_arm, CONTRASTS: by_pair}


def attendance_tables(trials: Trials) -> dict[str, pd.DataFrame]:
    visits, arms, seen = trials.outcomes.labels["visit"], trials.arm_labels, ~np.isnan(trials.y)
    counts, sizes = seen_by_arm(trials, seen)[0].astype(int), np.bincount(trials.arm[0], minlength=len(arms))
    with np.errstate(all="ignore"):
        observed = seen_by_arm(trials, np.nan_to_num(trials.y))[0] / counts
    staying = seen_by_arm(trials, np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1])[0].astype(int)
    attendance = {"seen": counts, "missed": staying - counts, "left": sizes - staying, "share_seen": counts / sizes}
    return {
        SEEN: _by_visit(visits, {"arm": arms}, attendance | {"observed_mean": observed}),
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
