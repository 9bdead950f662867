"""The planner: from each analysis's predictions to its sizes, its power curve and the effects that it detects."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.interfaces.hypothesis import required_power
from postcard_core.planning.design import Design
from postcard_core.planning.power_and_size import whole_arms
from postcard_planning.curves import PowerCurve
from postcard_planning.detectable import nearest_effect, require_possible_margin
from postcard_planning.evidence import Caution, Evidence
from postcard_planning.findings import PlanDescription, Row, Sizes
from postcard_planning.planned_test import fewest_to_analyse
from postcard_planning.scenarios import PROGNOSTIC, UNADJUSTED, columns_of
from postcard_planning.variances import Variances, VarianceSource

RETAINED = (1.0, 0.9, 0.75, 0.5, 0.0)
DEFLATIONS, INFLATIONS = (1.0, 0.75, 0.5, 0.0), (1.0, 1.1, 1.25, 1.5)


@attrs.frozen(slots=False, eq=False)
class Planner:
    """Sizes any estimator's trial."""

    source: VarianceSource
    power: float
    dropout: float
    caution: Caution
    evidence: Evidence = attrs.field(factory=Evidence)

    def __attrs_post_init__(self) -> None:
        """Refuse a hopeless design, which can be done before any model is trained."""
        source = self.source
        required_power(self.power, source.hypothesis.alpha)
        plain = source.power_function(UNADJUSTED, next(iter(source.bases)), source.variances(None))
        plain.hypothesis.require_beyond(source.design.target_effect, np.sqrt(plain.variance))

    @functools.cached_property
    def _found(self) -> dict[str, Variances]:
        """Each analysis's variances, before any caution."""
        return self.evidence.variances(self.source)

    @functools.cached_property
    def variances(self) -> dict[str, Variances]:
        return self.caution.applied(self._found)

    @functools.cached_property
    def _undeflated(self) -> dict[str, Variances]:
        return self._under(1, 1)

    def _under(self, deflation: float, inflation: float) -> dict[str, Variances]:
        """The variances of a plan that was given these factors."""
        source, others = self.source.with_own({"deflation": deflation, "inflation": inflation})
        return Caution(**others).applied(self._found if source is self.source else self.evidence.variances(source))

    @property
    def added_r_squared(self) -> float | None:
        """The share of the variance left by the covariates that the score removes, before any deflation."""
        left = {analysis: float(variances.left) for analysis, variances in self._undeflated.items()}
        return 1 - left.pop(PROGNOSTIC) / min(left.values()) if PROGNOSTIC in left else None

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
        predictions = self.evidence.predictions
        found = source.resampled(list(predictions.values()), np.random.default_rng(seed))
        resamples = self.caution.applied(self.evidence.combine(dict(zip(predictions, found, strict=True))))
        for analysis, variances in self.variances.items():
            sizes = self._sizes(analysis, variances)
            row: Row = {"analysis": analysis, **source.figures(variances)[0], **sizes}
            usual = rows[0] if rows else row
            row |= {f"saving{end}": 1 - row[f"n{end}"] / usual[f"n{end}"] for end in source.bases.values()}
            for basis, end in source.bases.items():
                row[f"n{end}_low"], row[f"n{end}_high"] = self._interval(analysis, basis, resamples[analysis])
            n = min(sizes.values())
            own = source.columns(n, n * (1 - self.dropout), self.evidence.shown(analysis))
            if "r_squared" in own and self.evidence.has_studies:  # the estimator's own is of the pooled history
                whole = self._undeflated[analysis]
                own = {**own, "r_squared": float(1 - whole.left / whole.unadjusted)}
            rows.append(row | own)
        model, (assumptions, settings) = source.model, source.record(self.variances[UNADJUSTED])
        description = None
        if model is not None:
            description = PlanDescription(columns=tuple(own), facts=dict(model.facts()), method=model.describe())
        return Sizes(
            rows=rows,
            sensitivity=self._sensitivity() if PROGNOSTIC in self.variances else [],
            scenarios=self.scenarios(DEFLATIONS, INFLATIONS) if PROGNOSTIC in self.variances else [],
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

    def scenarios(self, deflations: Sequence[float], inflations: Sequence[float]) -> list[Row]:
        """The sizes of the fullest analysis under each pair of factors, in place of the plan's own."""
        *_, analysis = self._found
        return [
            {"deflation": deflation, "inflation": inflation}
            | self._sizes(analysis, self._under(deflation, inflation)[analysis])
            for deflation in deflations
            for inflation in inflations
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
            function = other.power_function(
                analysis, basis, self.caution.applied(self.evidence.variances(other))[analysis]
            )
            return float(function.power(analysed, effect))

        guess = float(source.hypothesis.distance(target)) * min(math.sqrt(needed / analysed), 1)
        return nearest_effect(source.hypothesis, power_at, power, guess / 4)
