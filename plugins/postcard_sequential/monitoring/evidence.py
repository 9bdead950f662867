"""What each look has shown, from plain numbers or from the results of `analyze`."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from scipy import special

from postcard_core import checks
from postcard_core.analysis.inference import DISAGREE
from postcard_core.analysis.result import Analysis
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.contrast import Effects, OwnTestEffects, tail
from postcard_core.interfaces.hypothesis import Hypothesis
from postcard_core.registry.capabilities import require
from postcard_core.registry.provenance import Provenance
from postcard_imputation.pooling import PooledAnalysis
from postcard_sequential.monitoring.counting import INFORMATION, count_information, review_count
from postcard_sequential.monitoring.rule import numbers
from postcard_sequential.monitoring.sameness import describe_analysis, require_same
from postcard_sequential.monitoring.stopping import LastTest
from postcard_subgroups.result import SubgroupAnalysis

#: Below this statistic, its ratio to the estimate is too unsteady to measure the information by.
_NEAR_ZERO = 0.5


@attrs.frozen(kw_only=True)
class Finding:
    """What one look has shown.

    Attributes:
        statistic: A normal statistic, which is positive on the tested side. A record of 0.2.0 may have NaN.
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
        precision: The inverse variance of the estimate, on the test's scale, for each unit of information.
        hypothesis: What the looks are to show.
        last: The last look's own tests, which give the estimate and interval of a trial that stops.
        analysis: For results, what must be the same at every look.
        provenance: That of the latest result.
        analysis_notes: Its notes.
    """

    findings: list[Finding]
    unit: str
    precision: float
    hypothesis: Hypothesis
    last: LastTest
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
        self.hypothesis.scale.require("effect", checks.number("effect", effect))
        return float(self.hypothesis.distance(effect)) * math.sqrt(self._known_precision)

    @property
    def has_interval(self) -> bool:
        """With no events in an arm, a score test still gives one, and Wald's test does not."""
        return math.isfinite(self.last.at_margin)

    @property
    def _known_precision(self) -> float:
        if not self.precision > 0:
            raise no_finite_estimate()
        return self.precision


def no_finite_estimate() -> PostcardError:
    return PostcardError(
        "The last look has a test but no finite estimate, as when an arm has no events. Its decision and p-value "
        "stand. For an estimate, monitor a difference."
    )


def from_numbers(estimates: Any, std_errors: Any, asked: Hypothesis) -> Evidence:
    values, errors = numbers("estimates", estimates), numbers("std_errors", std_errors, 0)
    if len(values) != len(errors):
        raise PostcardError(f"There are {len(values)} estimates and {len(errors)} std_errors. Give both for each look.")
    null, sign = 0.0 if asked.margin is None else checks.number("margin", asked.margin), asked.sign
    findings = [
        Finding(statistic=sign * (value - null) / error, amount=error**-2, estimate=value)
        for value, error in zip(values, errors, strict=True)
    ]
    last = LastTest.of_numbers(values[-1], errors[-1], null, sign)
    return Evidence(
        findings=findings, unit=INFORMATION, precision=1, hypothesis=attrs.evolve(asked, margin=null), last=last
    )


def from_results(fits: Sequence[Analysis], asked: Hypothesis, way: str, notes: Notes) -> Evidence:
    """Each look's own one-sided p-value becomes a normal statistic, and its information is counted in this `way`."""
    findings, analyses, margin, sign = [], [], asked.margin, asked.sign
    for look, fit in enumerate(fits, start=1):
        require(fit.estimator, "monitor")
        statistic, (amount, unit) = sign * _normal_statistic(fit, margin), count_information(fit, way)
        test: dict[str, Any] = {"margin": margin and float(margin), "alternative": asked.alternative}
        analyses.append(describe_analysis(fit) | test | {"unit of information": unit})
        require_same(analyses[0], analyses[-1], look)
        data = {"participants": fit.n, "data_sha256": fit.provenance["data_sha256"]}
        findings.append(Finding(statistic=statistic, amount=amount, estimate=fit.estimate, **data))
    review_count(fits[-1], way, notes)
    for doubt in fits[-1].warnings_for(fits[-1].planned_test(**test)):
        if doubt.code != DISAGREE:  # the look has an interval of its own
            notes.warn(doubt)

    last = fits[-1].effects()
    hypothesis = attrs.evolve(asked, margin=float(last.null[0] if margin is None else margin), scale=last.scale)
    null = float(last.scale.forward(hypothesis.margin))
    if not math.isfinite(null):
        raise PostcardError("The estimand has no fixed value under no effect. Pass a margin, or monitor a difference.")
    distance, error = abs(float(last.value[0]) - null), float(last.scaled_error[0])
    information = (statistic / distance) ** 2 if distance and abs(statistic) > _NEAR_ZERO else error**-2
    return Evidence(
        findings=findings,
        unit=unit,
        precision=information / amount,
        hypothesis=hypothesis,
        last=_last_test(last, statistic, margin, sign),
        analysis=analyses[-1],
        provenance=fits[-1].workings.provenance,
        analysis_notes=fits[-1].notes,
    )


def _last_test(effects: Effects, statistic: float, margin: float | None, sign: int) -> LastTest:
    if margin is not None or not isinstance(effects, OwnTestEffects):
        return LastTest(effects=effects, sign=sign, at_margin=statistic)
    wald = effects.statistic(float(effects.null[0]))
    at_margin = sign * _as_normal(float(tail(wald, effects.df)[0]), float(tail(-wald, effects.df)[0]))
    stretch = statistic / at_margin if min(statistic, at_margin, key=abs) ** 2 > _NEAR_ZERO**2 else 1.0
    return LastTest(effects=effects, sign=sign, at_margin=at_margin, stretch=stretch if stretch > 0 else 1.0)


def _normal_statistic(fit: Analysis, margin: float | None) -> float:
    fit.test()  # refuses several contrasts
    effects, margin = fit.effects(), fit.planned_test(margin=margin).margin
    if reason := effects.lacks_test(margin):
        raise PostcardError(
            f"This look has no statistic, so it cannot be taken, and nothing is spent. {reason} Take the look when "
            "each arm has an event."
        )
    return _as_normal(*(float(effects.p_value(margin, side)[0]) for side in ("greater", "less")))


def _as_normal(greater: float, less: float) -> float:
    """From the smaller of the two one-sided p-values, which keeps its precision."""
    if math.isnan(greater):
        return math.nan
    return float(-special.ndtri(max(greater, 1e-300)) if greater < less else special.ndtri(max(less, 1e-300)))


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
