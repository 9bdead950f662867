"""A plan's tables and curves, from the history's moments."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.errors import Notes
from postcard_core.interfaces.planning import PlannedTrial
from postcard_core.planning.design import Design, Moments
from postcard_core.planning.hypothesis import require_signal
from postcard_core.planning.power_and_size import whole_arms
from postcard_planning.curves import PowerCurve
from postcard_planning.findings import Row
from postcard_planning.scenarios import PROGNOSTIC, UNADJUSTED, Evidence, design_for, moments_for

BASES = ("bound", "constant")
RETAINED = (1.0, 0.9, 0.75, 0.5, 0.0)
_RESAMPLES = 1000


@attrs.frozen
class Sizer:
    power: float
    dropout: float

    def enrolled(self, design: Design | PlannedTrial, analysed: Any) -> Array:
        """The total of two whole arms that leaves `analysed` participants after dropout."""
        return np.asarray(sum(whole_arms(analysed / (1 - self.dropout), design.exposure_prob)))

    def require(self, design: Design, moments: Array) -> None:
        """Refuse a hopeless design before any model is trained."""
        signal, found = design_for(design, UNADJUSTED, constant=False).describe(moments_for(moments, 0))
        require_signal(signal.strength, design.target_effect, found["margin"], found["alternative"])
        design.size(signal, self.power)

    def _size(self, design: Design, analysis: str, basis: str, moments: Moments) -> int:
        scenario = design_for(design, analysis, constant=basis == "constant")
        return int(self.enrolled(design, design.size(scenario.describe(moments)[0], self.power)))

    def _interval(self, design: Design, analysis: str, basis: str, resampled: Moments) -> list[int | None]:
        """The 5th and 95th percentile of the size, or `None` where no size is enough."""
        signals = design_for(design, analysis, constant=basis == "constant").signal(resampled)
        sizes = np.sort(self.enrolled(design, design.size(signals, self.power)))
        return [int(end) if np.isfinite(end) else None for end in sizes[[_RESAMPLES // 20, -_RESAMPLES // 20]]]

    def table(self, design: Design, evidence: Evidence, seed: int, notes: Notes) -> list[Row]:
        """The intervals come from resampling the controls with their out-of-sample predictions."""
        rng, moments, controls = np.random.default_rng(seed), evidence.moments(), len(evidence.y)
        resampled = np.array([evidence.moments(rng.integers(controls, size=controls)) for _ in range(_RESAMPLES)])
        rows: list[Row] = []
        for position, analysis in enumerate(evidence.analyses):
            sizes = {basis: self._size(design, analysis, basis, moments_for(moments, position)) for basis in BASES}
            row: Row = {"analysis": analysis, "rmse": math.sqrt(moments[1 + position])}
            row |= {f"n_{basis}": size for basis, size in sizes.items()}
            unadjusted = rows[0] if rows else row
            row |= {f"saving_{basis}": 1 - size / unadjusted[f"n_{basis}"] for basis, size in sizes.items()}
            for basis in BASES:
                low, high = self._interval(design, analysis, basis, moments_for(resampled, position))
                row |= {f"n_{basis}_low": low, f"n_{basis}_high": high}
                if high is None:
                    notes.warn(
                        "The history is too small to rule out that the target effect is unreachable.",
                        code="small_history",
                    )
            rows.append(row)
        return rows

    def sensitivity(self, design: Design, moments: Array) -> list[Row]:
        psi0, variance, error = moments[0], moments[1], moments[-1]
        rows = []
        for retained in RETAINED:
            worse = Moments(psi0, variance, error + (1 - retained) * max(variance - error, 0))
            sizes = {f"n_{basis}": self._size(design, PROGNOSTIC, basis, worse) for basis in BASES}
            rows.append({"retained": retained, "r_squared": 1 - worse.kappa0_squared / variance, **sizes})
        return rows

    def curves(self, design: Design, evidence: Evidence, rows: list[Row]) -> dict[str, PowerCurve]:
        """Each curve's `required_n` is its row's size, so that the plot and the table agree."""
        moments, curves = evidence.moments(), {}
        for basis in BASES:
            sizes, powers = [row[f"n_{basis}"] for row in rows], {}
            grid = np.linspace(2, 1.3 * max(row["n_bound"] for row in rows), 200).astype(int)
            ns = np.union1d(grid, sizes)
            for position, analysis in enumerate(evidence.analyses):
                signal = design_for(design, analysis, constant=basis == "constant").signal(
                    moments_for(moments, position)
                )
                powers[analysis] = design.power(signal, ns * (1 - self.dropout))
            curves[basis] = PowerCurve(ns, powers, self.power, required=dict(zip(powers, sizes, strict=True)))
        return curves
