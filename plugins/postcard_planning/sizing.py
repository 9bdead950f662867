"""The planner: from each analysis's predictions to its sizes, its power curve and the effects that it detects."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.interfaces.hypothesis import required_power
from postcard_core.planning.design import Design
from postcard_core.planning.power_and_size import whole_arms
from postcard_planning.curves import PowerCurve
from postcard_planning.detectable import nearest_effect, require_possible_margin
from postcard_planning.findings import PlanDescription, Row, Sizes
from postcard_planning.planned_test import fewest_to_analyse
from postcard_planning.scenarios import PROGNOSTIC, UNADJUSTED, columns_of
from postcard_planning.variances import Variances, VarianceSource

RETAINED = (1.0, 0.9, 0.75, 0.5, 0.0)


@attrs.frozen(slots=False, eq=False)
class Planner:
    """Sizes any estimator's trial. `predictions` are each analysis's, out of sample, and `None` with no adjustment."""

    source: VarianceSource
    power: float
    dropout: float
    predictions: Mapping[str, Array | None] = attrs.field(factory=lambda: {UNADJUSTED: None})

    def __attrs_post_init__(self) -> None:
        """Refuse a hopeless design, which can be done before any model is trained."""
        source = self.source
        required_power(self.power, source.hypothesis.alpha)
        plain = source.power_function(UNADJUSTED, next(iter(source.bases)), source.variances(None))
        plain.hypothesis.require_beyond(source.design.target_effect, np.sqrt(plain.variance))

    def adjusting(self, predictions: Mapping[str, Array]) -> Planner:
        """With further analyses."""
        return attrs.evolve(self, predictions={**self.predictions, **predictions})

    @functools.cached_property
    def variances(self) -> dict[str, Variances]:
        return {analysis: self.source.variances(predicted) for analysis, predicted in self.predictions.items()}

    def enrolled(self, analysed: Any) -> Array:
        """The total of two whole arms that leaves `analysed` after dropout."""
        return np.asarray(sum(whole_arms(analysed / (1 - self.dropout), self.source.design.exposure_prob)))

    def by_formula(self, analysis: str, basis: str, variances: Variances) -> Array:
        """The unrounded number to analyse, however few that is."""
        return self.source.power_function(analysis, basis, variances).size(self.power, self.source.design.target_effect)

    def fewest(self, analysis: str) -> float:
        return fewest_to_analyse(columns_of(analysis, self.source.covariates), self.source.design.exposure_prob)

    def _size(self, analysis: str, basis: str, variances: Variances) -> Array:
        return self.enrolled(np.maximum(self.by_formula(analysis, basis, variances), self.fewest(analysis)))

    def _sizes(self, analysis: str, variances: Variances) -> Row:
        return {f"n{end}": int(self._size(analysis, basis, variances)) for basis, end in self.source.bases.items()}

    def _interval(self, analysis: str, basis: str, resampled: Variances) -> list[int | None]:
        """The 5th and 95th percentile of the size, or `None` where no size is enough."""
        sizes = np.sort(self._size(analysis, basis, resampled))
        return [int(end) if np.isfinite(end) else None for end in sizes[[len(sizes) // 20, -len(sizes) // 20]]]

    def sizes(self, seed: int) -> Sizes:
        """The intervals come from resampling the controls with their predictions."""
        source, rows = self.source, list[Row]()
        resamples = source.resampled(list(self.predictions.values()), np.random.default_rng(seed))
        for (analysis, variances), resampled in zip(self.variances.items(), resamples, strict=True):
            sizes = self._sizes(analysis, variances)
            row: Row = {"analysis": analysis, **source.figures(variances)[0], **sizes}
            usual = rows[0] if rows else row
            row |= {f"saving{end}": 1 - row[f"n{end}"] / usual[f"n{end}"] for end in source.bases.values()}
            for basis, end in source.bases.items():
                row[f"n{end}_low"], row[f"n{end}_high"] = self._interval(analysis, basis, resampled)
            n = min(sizes.values())
            own = source.columns(n, n * (1 - self.dropout), self.predictions[analysis])
            rows.append(row | own)
        model, (assumptions, settings) = source.model, source.record()
        description = None
        if model is not None:
            description = PlanDescription(columns=tuple(own), facts=dict(model.facts()), method=model.describe())
        return Sizes(
            rows=rows,
            sensitivity=self._sensitivity() if PROGNOSTIC in self.predictions else [],
            curves={basis: self._curve(basis, rows) for basis in source.bases},
            assumptions=assumptions,
            settings=settings,
            description=description,
        )

    def _sensitivity(self) -> list[Row]:
        worse = {share: self.variances[PROGNOSTIC].retaining(share) for share in RETAINED}
        return [
            {"retained": share, **self.source.figures(variances)[1], **self._sizes(PROGNOSTIC, variances)}
            for share, variances in worse.items()
        ]

    def _curve(self, basis: str, rows: list[Row]) -> PowerCurve:
        """Its `required_n` are the rows' sizes, so that the plot and the table agree."""
        source, ends = self.source, list(self.source.bases.values())
        required = {row["analysis"]: row[f"n{source.bases[basis]}"] for row in rows}
        grid = np.linspace(2, 1.3 * max(row[f"n{ends[0]}"] for row in rows), 200).astype(int)
        ns = np.union1d(grid, list(required.values()))
        powers = {analysis: self.power_with(ns, analysis, basis) for analysis in required}
        return PowerCurve(ns, powers, self.power, required=required)

    def power_with(self, enrolled: Any, analysis: str, basis: str) -> Array:
        function = self.source.power_function(analysis, basis, self.variances[analysis])
        return function.power(enrolled * (1 - self.dropout), self.source.design.target_effect)

    def detectable(self, analysis: str, basis: str, enrolled: float, power: float) -> float:
        """The true effect nearest the margin that has the `power`, or NaN."""
        source, analysed = self.source, enrolled * (1 - self.dropout)
        if isinstance(source.design, Design):
            require_possible_margin(source.design, self.variances[analysis].mean, source.hypothesis.margin)
        target, planned = source.design.target_effect, source.power_function(analysis, basis, self.variances[analysis])
        needed = float(planned.size(power, target))
        if analysed <= planned.allowance:
            return math.nan

        def power_at(effect: float) -> float:
            other = source.at(effect)
            function = other.power_function(analysis, basis, other.variances(self.predictions[analysis]))
            return float(function.power(analysed, effect))

        guess = float(source.hypothesis.distance(target)) * min(math.sqrt(needed / analysed), 1)
        return nearest_effect(source.hypothesis, power_at, power, guess / 4)
