"""What each look has shown, from plain numbers or from the results of `analyze`."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from scipy import special

from postcard_core import checks
from postcard_core.analysis.pool import PooledAnalysis
from postcard_core.analysis.result import Analysis
from postcard_core.analysis.subgroup_result import SubgroupAnalysis
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.scale import NATURAL, Scale
from postcard_core.monitoring.counting import INFORMATION, count_information, review_count
from postcard_core.monitoring.rule import numbers
from postcard_core.monitoring.sameness import describe_analysis, require_same
from postcard_core.registry.provenance import Provenance

#: Below this statistic, its ratio to the estimate is too unsteady to measure the information by.
_NEAR_ZERO = 0.5


@attrs.frozen(kw_only=True)
class Finding:
    """What one look has shown.

    Attributes:
        statistic: A normal statistic, which is positive on the tested side.
        amount: The information.
        estimate: The look's own estimate, which takes no account of the other looks.
        participants: How many were analysed, if the look is a result.
        data_sha256: The hash of their data.
    """

    statistic: float
    amount: float
    estimate: float
    participants: int | None = None
    data_sha256: str | None = None

    def repeats(self, other: Finding) -> bool:
        """Whether both are results from the same data, perhaps with the rows in another order."""
        if self.participants is None or self.participants != other.participants:
            return False
        figures = [(self.statistic, other.statistic), (self.amount, other.amount)]
        return self.data_sha256 == other.data_sha256 or all(math.isclose(*pair, rel_tol=1e-6) for pair in figures)


@attrs.frozen(kw_only=True)
class Evidence:
    """The looks so far.

    Attributes:
        unit: What the information is counted in.
        precision: The inverse variance of the estimate, on the test's `scale`, for each unit of information.
        margin: The null hypothesis, on that scale.
        sign: 1 if the alternative is `"greater"`, and -1 if it is `"less"`.
        analysis: For results, what must be the same at every look.
        provenance: That of the latest result.
        analysis_notes: Its notes.
    """

    findings: list[Finding]
    unit: str
    precision: float
    margin: float
    sign: int
    scale: Scale = NATURAL
    analysis: Mapping[str, Any] = attrs.field(factory=dict)
    provenance: Provenance = attrs.field(factory=Provenance)
    analysis_notes: tuple[str, ...] = ()

    @property
    def statistics(self) -> list[float]:
        return [finding.statistic for finding in self.findings]

    @property
    def amounts(self) -> list[float]:
        return [finding.amount for finding in self.findings]

    def theta(self, effect: float) -> float:
        """An effect as the drift of the statistic, for each root of a unit of information."""
        self.scale.require("effect", checks.number("effect", effect))
        return self.sign * (float(self.scale.forward(effect)) - self.margin) * math.sqrt(self._known_precision)

    def on_test_scale(self, theta: float) -> float:
        return self.margin + self.sign * theta / math.sqrt(self._known_precision)

    @property
    def _known_precision(self) -> float:
        if not self.precision > 0:
            raise PostcardError(
                "The last look has a test but no finite estimate, as when an arm has no events. Its decision and "
                "p-value stand. For an estimate, monitor a difference."
            )
        return self.precision


def from_numbers(estimates: Any, std_errors: Any, margin: float | None, sign: int) -> Evidence:
    values, errors = numbers("estimates", estimates), numbers("std_errors", std_errors, 0)
    if len(values) != len(errors):
        raise PostcardError(f"There are {len(values)} estimates and {len(errors)} std_errors. Give both for each look.")
    null = 0.0 if margin is None else checks.number("margin", margin)
    findings = [
        Finding(statistic=sign * (value - null) / error, amount=error**-2, estimate=value)
        for value, error in zip(values, errors, strict=True)
    ]
    return Evidence(findings=findings, unit=INFORMATION, precision=1, margin=null, sign=sign)


def from_results(fits: Sequence[Analysis], margin: float | None, sign: int, way: str, notes: Notes) -> Evidence:
    """Each look's own one-sided p-value becomes a normal statistic, and its information is counted in this `way`."""
    findings, analyses = [], []
    for look, fit in enumerate(fits, start=1):
        statistic, (amount, unit) = sign * _normal_statistic(fit, margin), count_information(fit, way)
        hypothesis = {"margin": margin and float(margin), "alternative": "greater" if sign > 0 else "less"}
        analyses.append(describe_analysis(fit) | hypothesis | {"unit of information": unit})
        require_same(analyses[0], analyses[-1], look)
        data = {"participants": fit.n, "data_sha256": fit.provenance["data_sha256"]}
        findings.append(Finding(statistic=statistic, amount=amount, estimate=fit.estimate, **data))
    review_count(fits[-1], way, notes)

    last = fits[-1]._only()
    null = float(last.scale.forward(last.null[0] if margin is None else margin))
    if not math.isfinite(null):
        raise PostcardError("The estimand has no fixed value under no effect. Pass a margin, or monitor a difference.")
    distance, error = abs(float(last.value[0]) - null), float(last.scaled_error[0])
    information = (statistic / distance) ** 2 if distance and abs(statistic) > _NEAR_ZERO else error**-2
    return Evidence(
        findings=findings,
        unit=unit,
        precision=information / amount,
        margin=null,
        sign=sign,
        scale=last.scale,
        analysis=analyses[-1],
        provenance=fits[-1]._provenance,
        analysis_notes=fits[-1].notes,
    )


def _normal_statistic(fit: Analysis, margin: float | None) -> float:
    """From the smaller tail, which keeps its precision."""
    greater, less = (max(fit.test(margin, side).p_value, 1e-300) for side in ("greater", "less"))
    return float(-special.ndtri(greater) if greater < less else special.ndtri(less))


def holds_results(estimates: Any) -> bool:
    if not isinstance(estimates, Collection) or not np.iterable(estimates):
        return False
    if any(isinstance(item, SubgroupAnalysis) for item in estimates):
        raise PostcardError("The bounds are for one effect. Pass each result's overall, or analyse without by.")
    if any(isinstance(item, PooledAnalysis) for item in estimates):
        raise PostcardError(
            "Looks at the results of pool are not calibrated. Use an estimator that keeps missing outcomes, or pass "
            "estimates and std_errors on the scale of the test."
        )
    return any(isinstance(item, Analysis) for item in estimates)
