"""The tipping point: how far an arm's imputed outcomes must be shifted before its effect is no longer significant."""

from __future__ import annotations

import attrs
import numpy as np
import pandas as pd
from scipy import special

from postcard_core.toolkit import ArmEstimates, Settings, Trials, wald_contrasts
from postcard_visits.algebra import Array
from postcard_visits.tables import SHIFTS, TIPPING, contrasts_of

#: The shifts that are searched, in standard deviations of the outcome.
_SEARCH = np.append(0, np.geomspace(1e-3, 1e6, 600))
_ROWS_FOR_AN_ARM = 9


@attrs.frozen(eq=False)
class Shifts:
    """The arms' means as a function of the arms' deltas, in which they are linear.

    Attributes:
        means: Those of the outcome, and then their slopes in each arm's delta, `(1 + k, k)`.
        covariance: Their joint covariance, `(1 + k, k, 1 + k, k)`.
        given: The deltas of the analysis.
        unit: The outcome's standard deviation.
    """

    means: Array
    covariance: Array
    given: Array
    unit: float

    def at(self, arm: int, deltas: Array) -> ArmEstimates:
        """The estimates for each of the `deltas` in one arm. The other arms keep those of the analysis."""
        weights = np.tile(np.append(1, self.given), (len(deltas), 1))
        weights[:, 1 + arm] = deltas
        covariance = np.einsum("dr,rasb,ds->dab", weights, self.covariance, weights)
        return ArmEstimates(means=weights @ self.means, covariance=covariance)

    def tipping_point(self, arm: int, settings: Settings, alpha: float) -> tuple[float, str]:
        """The delta nearest zero at which the two-sided p-value reaches `alpha`, or NaN, with a remark."""

        def statistics(deltas: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.asarray(
                    wald_contrasts(self.at(arm, deltas), settings.estimand, [(arm, 0)]).statistic(None)[:, 0]
                )

        critical, start = -special.ndtri(alpha / 2), statistics(np.zeros(1))[0]
        if not abs(start) > critical:
            return np.nan, "not significant without a shift"
        points = []
        for deltas in (self.unit * _SEARCH, -self.unit * _SEARCH):
            for _ in range(5):  # each round narrows the first crossing a hundredfold
                lost = np.sign(start) * statistics(deltas) <= critical
                if not lost.any():
                    break
                first = max(int(lost.argmax()), 1)
                deltas = np.linspace(deltas[first - 1], deltas[first], 101)
            if len(deltas) != len(_SEARCH):
                points.append(float(deltas[50]))
        if not points:
            return np.nan, "significant under any shift"
        return min(points, key=abs), "significance is lost here"

    def tables(self, trials: Trials, at: int, settings: Settings, alpha: float) -> dict[str, pd.DataFrame]:
        """A row for each arm but the reference, and its estimate on a grid of deltas around the tipping point."""
        points, grids = [], []
        for arm, label in enumerate(trials.arm_labels[1:], start=1):
            point, remark = self.tipping_point(arm, settings, alpha)
            imputed = int(np.isnan(trials.y[0, at, trials.arm[0] == arm]).sum())
            row = {"arm": label, "imputed": imputed, "delta": point, "delta_in_sds": point / self.unit}
            points.append(row | {"alpha": alpha, "remark": remark})
            deltas = self._grid(point)
            columns = contrasts_of(self.at(arm, deltas), settings, 1 - alpha)
            figures = {name: values[:, arm - 1] for name, values in columns.items() if name != "df"}
            grids.append(pd.DataFrame({"arm": label, "delta": deltas} | figures))
        return {TIPPING: pd.DataFrame(points), SHIFTS: pd.concat(grids, ignore_index=True)}

    def _grid(self, point: float) -> Array:
        """Round numbers from 0 to beyond the tipping point or, if there is none, on both sides of 0."""
        least = (1.3 * abs(point) if np.isfinite(point) else 2 * self.unit) / (_ROWS_FOR_AN_ARM - 1)
        steps = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 2.5, 5, 10])
        places = np.arange(_ROWS_FOR_AN_ARM)
        places = places * int(np.sign(point)) if np.isfinite(point) else places - _ROWS_FOR_AN_ARM // 2
        return np.asarray(steps[steps >= least][0] * places)
