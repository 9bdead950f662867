"""The tipping point: how far an arm's imputed outcomes must be shifted before the planned test no longer rejects."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import special

import postcard_core as pc
from postcard_core.toolkit import ArmEstimates, PlannedTest, adjusted_p_values, wald_contrasts
from postcard_visits.algebra import Array
from postcard_visits.tables import SHIFTS, TIPPING, contrasts_of, describe_contrasts, pair_columns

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


@attrs.frozen(eq=False)
class _Search:
    """For the tipping point of the test's pair at `place`, whose first arm is shifted."""

    shifts: Shifts
    estimand: pc.Estimand
    test: PlannedTest
    place: int

    def _statistics(self, deltas: Array) -> Array:
        pair = self.test.pairs[self.place]
        effects = wald_contrasts(self.shifts.at(pair[0], deltas), self.estimand, [pair])
        return np.asarray(effects.statistic(self.test.margin)[:, 0])

    def _excess(self, delta: float) -> float:
        """By how much the adjusted p-value is above its level. A contrast that is undefined rejects nothing."""
        test, estimates = self.test, self.shifts.at(self.test.pairs[self.place][0], np.array([delta]))
        effects = wald_contrasts(estimates, self.estimand, test.pairs).of_trial(0)
        if effects.lacks_variance():
            return 1.0
        p = adjusted_p_values(effects, str(test.adjust), test.margin, test.alternative)[self.place]
        return float(p - (1 - test.level) / (1 if test.alternative == "two-sided" else 2))

    def _crossing(self, direction: int, side: float, tail: float) -> float:
        """The first delta in a `direction` at which the p-value on one `side` reaches `tail`, or NaN."""
        deltas, critical = direction * self.shifts.unit * _SEARCH, -special.ndtri(tail)
        for _ in range(5):  # each round narrows the first crossing a hundredfold
            lost = side * self._statistics(deltas) <= critical
            if lost[0] or not lost.any():
                break
            first = int(lost.argmax())
            deltas = np.linspace(deltas[first - 1], deltas[first], 101)
        return float(deltas[50]) if len(deltas) != len(_SEARCH) else 0.0 if lost[0] else math.nan

    def _adjusted_crossing(self, direction: int, side: float, tail: float) -> float:
        """It lies between that of Bonferroni's correction and that of none."""
        from scipy.optimize import brentq

        near, far = (self._crossing(direction, side, level) for level in (tail / len(self.test.pairs), tail))
        if math.isnan(near) or self._excess(near) >= 0:
            return near
        if math.isnan(far):
            beyond = (float(delta) for delta in direction * self.shifts.unit * _SEARCH[::20] if abs(delta) > abs(near))
            far = next((delta for delta in beyond if self._excess(delta) > 0), math.nan)
        if math.isnan(far) or self._excess(far) <= 0:
            return far
        return float(brentq(self._excess, near, far, xtol=1e-9 * self.shifts.unit))

    @np.errstate(all="ignore")
    def point(self) -> tuple[float, str]:
        """The delta nearest zero at which the test stops rejecting, or NaN, with a remark."""
        test, start = self.test, self._statistics(np.zeros(1))[0]
        side, tail = {"greater": 1, "less": -1}.get(test.alternative, np.sign(start)), (1 - test.level) / 2
        is_adjusted = test.adjust is not None and len(test.pairs) > 1
        if not side * start > -special.ndtri(tail) or (is_adjusted and self._excess(0) >= 0):
            return math.nan, "not significant without a shift"
        crossing = self._adjusted_crossing if is_adjusted else self._crossing
        if points := [point for direction in (1, -1) if math.isfinite(point := crossing(direction, side, tail))]:
            return min(points, key=abs), "significance is lost here"
        return math.nan, "significant under any shift"


@attrs.frozen(eq=False)
class TippingTables:
    """Makes, for a test, a row for each of its pairs, and each pair's estimate on a grid around its tipping point.

    Attributes:
        imputed: For each arm, how many outcomes were imputed.
        alpha: The estimator's `tipping_alpha`, if one was given. It takes the place of the test's level.
    """

    shifts: Shifts
    estimand: pc.Estimand
    arms: Sequence[Any]
    imputed: Sequence[int]
    alpha: float | None

    def __call__(self, test: PlannedTest) -> dict[str, pd.DataFrame]:
        test = test if self.alpha is None else attrs.evolve(test, level=1 - self.alpha)
        alpha, names = self.alpha or round(1 - test.level, 15), pair_columns(self.arms, test)
        points, grids = [], []
        for place, pair in enumerate(test.pairs):
            point, remark = _Search(self.shifts, self.estimand, test, place).point()
            who = {name: labels[place] for name, labels in names.items()}
            row = {"imputed": self.imputed[pair[0]], "delta": point, "delta_in_sds": point / self.shifts.unit}
            points.append(who | row | {"alpha": alpha, "remark": remark})
            deltas = _grid(point, self.shifts.unit)
            columns = contrasts_of(self.shifts.at(pair[0], deltas), self.estimand, attrs.evolve(test, pairs=(pair,)))
            figures = {name: values[:, 0] for name, values in columns.items() if name != "df"}
            grids.append(pd.DataFrame(who | {"delta": deltas} | figures))
        tipping, by_delta = pd.DataFrame(points), pd.concat(grids, ignore_index=True)
        tipping.attrs["caption"] = self._caption(test, alpha)
        by_delta.attrs = describe_contrasts(test)
        return {TIPPING: tipping, SHIFTS: by_delta}

    def _caption(self, test: PlannedTest, alpha: float) -> str:
        size = alpha if test.alternative == "two-sided" else alpha / 2
        source = "" if self.alpha is None else ", as tipping_alpha sets it"
        is_adjusted = test.adjust is not None and len(test.pairs) > 1
        adjusted = f" The p-value is adjusted by {str(test.adjust).title()}'s method." if is_adjusted else ""
        return (
            f"Delta is added to the arm's imputed outcomes until the p-value for {test.hypothesis} reaches "
            f"{size:g}{source}.{adjusted}"
        )


def _grid(point: float, unit: float) -> Array:
    """Round numbers from 0 to beyond the tipping point or, if there is none, on both sides of 0."""
    has_point = math.isfinite(point) and point != 0
    least = (1.3 * abs(point) if has_point else 2 * unit) / (_ROWS_FOR_AN_ARM - 1)
    steps = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 2.5, 5, 10])
    places = np.arange(_ROWS_FOR_AN_ARM)
    places = places * int(np.sign(point)) if has_point else places - _ROWS_FOR_AN_ARM // 2
    return np.asarray(steps[steps >= least][0] * places)
