"""Planning for a stratified hazard ratio, whose information depends on how large the trial's own strata are."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import Notes
from postcard_survival.arrays import Array, look_up, ratio
from postcard_survival.frailty import CLASSES, by_risk, frailty_variance
from postcard_survival.history import Curve, Curves
from postcard_survival.planning import HazardRatioModel, explained
from postcard_survival.risk_sets import RiskSets
from postcard_survival.small_strata import COSTLY, TOO_SPARSE, SmallStrata, StrataDesign, exposure, is_too_sparse
from postcard_survival.strata_sizes import LARGE


@attrs.frozen(slots=False, eq=False)
class StratifiedModel(HazardRatioModel):
    """The `variance` is that of large strata, and the `efficiency` allows for the trial's.

    A stratum that is large in the history has its own curve. The others share one, spread over classes of risk.
    """

    strata: StrataDesign

    def check(self) -> None:
        super().check()
        if is_too_sparse(self._counts):
            raise pc.PostcardError(TOO_SPARSE)

    @functools.cached_property
    def _counts(self) -> Array:
        return np.bincount(self.controls["stratum"])

    @functools.cached_property
    def _is_small(self) -> Array:
        """For each control, whether their stratum is."""
        return np.asarray(self._counts[self.controls["stratum"]] < LARGE)

    @functools.cached_property
    def _frailty(self) -> float:
        small = self.controls.of_participants(self._is_small)
        return frailty_variance(RiskSets.of_controls(small["time"], small["event"]), small["stratum"])

    def _curves(self, rows: Array, weights: Array) -> tuple[Curves, Array]:
        """The curves of these controls, and for each of their times the sum of the `weights` behind its curve."""
        is_small, parts = self._is_small[rows], []
        if not is_small.all():
            large = self.controls.of_participants(rows[~is_small])
            risk = RiskSets.of_controls(large["time"], large["event"], large["stratum"])
            totals = np.bincount(large["stratum"], weights[~is_small])
            parts.append((Curves.of_hazard(risk, risk.hazard), totals[risk.timeline.of_slots(large["stratum"])]))
        if is_small.any():
            small = self.controls.of_participants(rows[is_small])
            classes = by_risk(
                Curve.of_events(RiskSets.of_controls(small["time"], small["event"])).steps(), self._frailty
            )
            parts.append((classes, np.full(len(classes.times), weights[is_small].sum() / CLASSES)))
        return Curves.joined([curves for curves, _ in parts]), np.concatenate([totals for _, totals in parts])

    def _shares(self, rows: Array) -> tuple[Curves, Array]:
        return self._curves(rows, np.full(len(rows), 1 / len(rows)))

    @functools.cached_property
    def _everyone(self) -> Array:
        return np.arange(len(self.controls["time"]))

    @functools.cached_property
    def _small_strata(self) -> SmallStrata:
        curves, strata = self._curves(self._everyone, 1 / self._counts[self.controls["stratum"]])
        followed, trial = self.design.still_followed(curves.times), self.trial
        at_risk, events = exposure(curves, followed, trial.target_effect, trial.exposure_prob)
        chance = self._event_chance(*self._shares(self._everyone))
        return SmallStrata.of(self.controls, self.strata, at_risk, strata * events, chance)

    @functools.cached_property
    def _residuals(self) -> tuple[Array, Array]:
        """Each control's martingale residual within their stratum under the planned follow-up, and its variance."""
        time, event = self.controls["time"], self.controls["event"]
        risk = RiskSets.of_controls(time, event, self.controls["stratum"])
        times = risk.timeline.times
        censoring = Curve.of_censoring(RiskSets.of_controls(time, event)).at(times, before=True)
        seen = np.minimum(ratio(self.design.still_followed(times), censoring), 1)
        return risk.residuals(seen[None])[0], event * look_up(seen * (1 - risk.hazard[0]), risk.timeline.slot)[0]

    def _r_squared_within(self, predictions: Array | None, rows: Array) -> float:
        """A resample's copies would thin out the strata, so each control keeps their part in the whole history."""
        if predictions is None:
            return 0.0
        stratum, (residuals, variances) = self.controls["stratum"], self._residuals
        centred = (predictions - ratio(np.bincount(stratum, predictions), self._counts)[stratum])[rows]
        return explained(centred @ residuals[rows], centred @ centred, variances[rows].sum())

    def variance(self, predictions: Array | None, rows: Array) -> float:
        gain = self.deflation * self._r_squared_within(predictions, rows)
        return self._unadjusted(*self._shares(rows)) * (1 - gain)

    def efficiency(self, n: Array, gain: Array) -> Array:
        return self._small_strata.efficiency(n, gain)

    def columns(self, n: float, predictions: Array | None) -> Mapping[str, float]:
        r_squared = self._small_strata.r_squared(n, self._r_squared_within(predictions, self._everyone))
        events = math.ceil(n * self._event_chance(*self._shares(self._everyone)))
        return {"events": events, "r_squared": float(r_squared)}

    def review(self, n: float, notes: Notes) -> None:
        kept = float(self._small_strata.kept(n))
        super().review(n * kept, notes)
        if kept > 1 - COSTLY:
            return
        notes.add(
            f"{self._small_strata.describe(n, self.strata)} The sizes and events allow for that. Fewer strata, or "
            "small blocks within them, need fewer. Fewer participants who are followed longer need more events.",
            code="small_strata",
        )
        if self.strata.n_strata is None:
            notes.add(
                "The trial is taken to recruit from the history's strata. If it has more or fewer, pass n_strata.",
                code="strata_as_in_history",
            )
        notes.add(
            "A simulation resamples the history's own strata, in which copies of one control tie. With small strata "
            "it is only a rough check, and simulate_trials with a data_fun is a better one.",
            code="simulated_strata",
        )

    def facts(self) -> Mapping[str, str]:
        planned = "" if self.strata.n_strata is None else f" and {self.strata.n_strata:,} in the trial"
        return {
            **super().facts(),
            "Strata": f"{np.count_nonzero(self._counts):,} in the history{planned}; {self.strata}",
        }

    def describe(self) -> str:
        return (
            f"{super().describe()} An event among Y at risk in its stratum counts for 1 - 1/Y, at the sizes that the "
            "trial's strata can expect. That allowance is postcard-core's own, and the intervals take it as known."
        )
