"""The tables of one analysis: events and medians by arm, and the adjusted curves with pointwise intervals.

The adjusted curve at a time is the analysis of that time's pseudo-outcomes. So at `tau` it is the estimate of
`survival` or `cumulative_incidence`, and the area under it is the adjusted restricted mean.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping

import attrs
import numpy as np
import pandas as pd
from scipy import special

import postcard_core as pc
from postcard_core.toolkit import Details, GlmEstimator, Outcomes, PlannedTest, Settings, Trials, resolve_component
from postcard_survival import pseudo
from postcard_survival.arrays import Array, ratio
from postcard_survival.risk_sets import RiskSets

EVENTS, AT_RISK, CURVES = "Events", "Numbers at risk", "Curves"
#: The curves are worked out at every event time, unless that makes more pseudo-outcomes than this.
_MOST_PSEUDO_OUTCOMES = 1_000_000
_FEWEST_TIMES = 25
_AT_ONCE = 50_000


@attrs.frozen(slots=False, eq=False)
class Tables(Mapping[str, pd.DataFrame]):
    """The tables by title. They cost far more than the estimate, so they are made on first use.

    Attributes:
        trials: One trial.
        tau: A time that the curves must hold.
        cause: The cause whose cumulative incidence is shown in place of survival.
        by_arm: Whether each arm gets slopes of its own, whatever the formula says.
        level: That of the intervals.
    """

    trials: Trials
    settings: Settings
    tau: float | None = None
    cause: int | None = None
    by_arm: bool = False
    level: float = 0.95

    def as_details(self, quantity: str = "", when: str = "") -> Details:
        return Details(self, quantity=quantity, when=when, for_test=self._for_test)

    def _for_test(self, test: PlannedTest) -> Tables:
        return self if test.level == self.level else attrs.evolve(self, level=test.level)

    def __getitem__(self, title: str) -> pd.DataFrame:
        return self._tables[title]

    def __iter__(self) -> Iterator[str]:
        return iter((EVENTS, AT_RISK, CURVES))

    def __len__(self) -> int:
        return 3

    @functools.cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        trials = self.trials
        time, event = trials.outcomes["time"], trials.outcomes["event"]
        risk, ticks = RiskSets.of(time, event, trials.arm, trials.n_arms), _round_times(float(time.max()))
        counted = event > 0 if self.cause is None else event == self.cause
        with np.errstate(all="ignore"):
            curves = self._curves(risk, counted, self._grid(time[counted], ticks))
        at_ticks = curves[curves.time.isin(ticks)].drop(columns="std_error").reset_index(drop=True)
        if (ticks == np.floor(ticks)).all() and ticks[-1] < 1e15:
            at_ticks = at_ticks.astype({"time": int})
        curves.attrs = {
            "in_short": f"The curves at {curves.time.nunique():,} times are in fit.details[{CURVES!r}] and the JSON.",
            "time": trials.layout.formula.outcome_parts[0].label,
            "arm": trials.layout.arms.column,
            "level": self.level,
            "is_adjusted": trials.covariates.shape[1] > 0 or trials.randomization == "minimization",
        }
        return {EVENTS: self._events(risk, counted), AT_RISK: at_ticks, CURVES: curves}

    def _last_times(self) -> Array:
        time, arm = self.trials.outcomes["time"], self.trials.arm
        return np.array([time[arm == code].max() for code in range(self.trials.n_arms)])

    def _grid(self, event_times: Array, ticks: Array) -> Array:
        steps, most = np.unique(event_times), max(_MOST_PSEUDO_OUTCOMES // self.trials.n, _FEWEST_TIMES)
        if len(steps) > most:  # half by rank and half by time, so that neither a steep part nor a long one is lost
            by_rank = steps[np.linspace(0, len(steps) - 1, most // 2).astype(int)]
            steps = np.append(by_rank, steps[np.searchsorted(steps, np.linspace(0, steps[-1], most // 2))])
        return np.unique(np.concatenate([steps, ticks, self._last_times(), [self.tau or 0]]))

    def _curves(self, risk: RiskSets, counted: Array, grid: Array) -> pd.DataFrame:
        trials, settings = _with_slopes_by_arm(self.trials) if self.by_arm else self.trials, self._settings()
        parts = []
        for times in np.array_split(grid, min(math.ceil(len(grid) * trials.n / _AT_ONCE), len(grid))):
            found = pseudo.survival(risk, times) if self.cause is None else pseudo.incidence(risk, times, counted)
            parts.append(
                [found.estimate, *_analyse(found.pseudo_outcomes(risk, trials.arm), trials, settings, self.level)]
            )
        unadjusted, estimate, error, critical = (np.concatenate(part) for part in zip(*parts, strict=True))

        # Before an arm's first event, and once nobody is left, its curve is known as it is and has no interval.
        is_flat = (unadjusted < 1e-12) | (unadjusted > 1 - 1e-12)
        estimate, error = np.where(is_flat, unadjusted, estimate), np.where(is_flat, np.nan, error)
        is_open = (grid[:, None] > self._last_times()) & (risk.survival[0, :, -1] > 0)
        columns = {
            "estimate": estimate,
            "std_error": error,
            "conf_low": np.clip(estimate - critical * error, 0, 1),
            "conf_high": np.clip(estimate + critical * error, 0, 1),
            "unadjusted": unadjusted,
        }
        times, none = risk.timeline.times[0], np.zeros((trials.n_arms, 1))
        at_risk = np.hstack([risk.at_risk[0], none])[:, np.searchsorted(times, grid)]
        events = np.hstack([none, np.cumsum(risk.count(counted)[0], axis=-1)])[:, np.searchsorted(times, grid, "right")]
        return pd.DataFrame(
            {
                "arm": [label for label in trials.arm_labels for _ in grid],
                "time": np.tile(grid, trials.n_arms),
                "at_risk": at_risk.ravel().astype(int),
                "events": events.ravel().astype(int),
                **{name: np.where(is_open, np.nan, values).T.ravel() for name, values in columns.items()},
            }
        )

    def _settings(self) -> Settings:
        """One of the two variances that serve every estimator here, and that need no refitting."""
        name = "influence" if self.settings.variance.name == "influence" else "small_sample"
        return attrs.evolve(self.settings, variance=resolve_component(pc.VarianceMethod, name), inference="wald")

    def _events(self, risk: RiskSets, counted: Array) -> pd.DataFrame:
        sizes, any_cause, events = (
            risk.at_risk[0, :, 0],
            risk.events[0].sum(axis=-1),
            risk.count(counted)[0].sum(axis=-1),
        )
        counts = {"n": sizes, "events": events, "competing": any_cause - events, "censored": sizes - any_cause}
        table = pd.DataFrame({"arm": self.trials.arm_labels, **{name: n.astype(int) for name, n in counts.items()}})
        return table.drop(columns="competing").assign(**_medians(risk, self.level)) if self.cause is None else table


def with_observed_shares(trials: Trials) -> Trials:
    """Only with these as the arms' probabilities is an unadjusted variance Greenwood's."""
    shares = np.stack([(trials.arm == arm).mean(axis=-1) for arm in range(trials.n_arms)], axis=-1)
    return attrs.evolve(trials, probabilities=shares)


def greenwood_factor(trials: Trials, settings: Settings) -> float:
    """The variance of influence values has the divisor `n - 1` in the GLM, and `n` in Greenwood's formula."""
    return 1 - 1 / trials.n if settings.variance.name == "influence" else 1


def _analyse(outcomes: Array, trials: Trials, settings: Settings, level: float) -> tuple[Array, Array, Array]:
    """Each arm's mean, its error and its critical value, for each row of one trial's pseudo-outcomes."""
    copies = with_observed_shares(trials).take(np.zeros(len(outcomes), dtype=np.intp))
    found = GlmEstimator(name="curve").estimate(attrs.evolve(copies, outcomes=Outcomes({"y": outcomes})), settings)
    variances = np.diagonal(found.covariance, axis1=1, axis2=2) * greenwood_factor(trials, settings)
    df = found.degrees_of_freedom(np.broadcast_to(np.eye(trials.n_arms), found.covariance.shape))
    return found.means, np.sqrt(variances), special.stdtrit(np.minimum(df, 1e15), (1 + level) / 2)


def _with_slopes_by_arm(trials: Trials) -> Trials:
    """The trial under the formula `arm * (covariates)`."""
    shared, others = np.concatenate([trials.x[:, :1], trials.covariates], axis=1), range(1, trials.n_arms)

    def by_arm(arm: Array | int) -> Array:
        return np.concatenate([shared * np.reshape(arm == code, (1, 1, -1)) for code in others], axis=1)

    own = by_arm(trials.arm)
    shift = np.stack([by_arm(code) - own for code in range(trials.n_arms)], axis=1)
    x = np.concatenate([shared, own], axis=1)
    return attrs.evolve(trials, x=x, arm_columns=tuple(range(shared.shape[1], x.shape[1])), arm_shift=shift)


def _medians(risk: RiskSets, level: float) -> dict[str, list[float]]:
    """Each arm's Kaplan-Meier median, and where the limits of the curve, made on the log scale, cross a half."""
    survival, steps = risk.survival[0], ratio(risk.hazard, risk.at_risk - risk.events)[0]
    reach = np.where(survival > 0, np.exp(special.ndtri((1 + level) / 2) * np.sqrt(np.cumsum(steps, axis=-1))), np.nan)
    curves = {"median": survival, "median_low": survival / reach, "median_high": survival * reach}
    return {name: [_half_way(risk.timeline.times[0], curve) for curve in by_arm] for name, by_arm in curves.items()}


def _half_way(times: Array, curve: Array) -> float:
    """When a curve reaches a half, or NaN. If it rests there before it falls on, the middle of that stretch."""
    reached, passed = times[curve <= 0.5 + 1e-9], times[curve < 0.5 - 1e-9]
    if not len(reached):
        return math.nan
    return float((reached[0] + passed[0]) / 2 if len(passed) else reached[0])


def _round_times(last: float) -> Array:
    """Up to eight round times from 0."""
    if not last:
        return np.zeros(1)
    power = math.floor(math.log10(last / 8))
    step = next(step for step in (1, 2, 2.5, 5, 10, 20) if last < 8 * step * 10.0**power)
    times = np.round(np.arange(8) * step * 10.0**power, 1 - power)
    return np.asarray(times[times <= last])
