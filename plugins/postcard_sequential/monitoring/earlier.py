"""Going on from the record of earlier looks, whose results and data are no longer at hand."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
from scipy import special

from postcard_core import checks
from postcard_core.errors import PostcardError
from postcard_sequential.monitoring.evidence import Evidence, Finding
from postcard_sequential.monitoring.rule import MAX_LOOKS, Rule
from postcard_sequential.monitoring.sameness import require_same

#: A stored bound that is further than this from the design's was not made by it.
_AGREEMENT = 1e-6
#: Release 0.2.0 set no bound where under 1e-12 was spent. That moves the chance beyond a later one by less than this.
_UNSPENT = 1e-10


@attrs.frozen(kw_only=True)
class Earlier:
    """What `Look.to_dict` recorded. The lists have one entry for each look."""

    design: Mapping[str, Any]
    analysis: Mapping[str, Any]
    findings: list[Finding]
    maxima: list[float]
    efficacy: list[float]
    futility: list[float]
    final: bool

    @classmethod
    def read(cls, record: Any) -> Earlier:
        try:
            looks = record["looks"]
            if not (1 <= len(looks) <= MAX_LOOKS and record["analysis"] and record["design"]):
                raise ValueError("it holds no looks at results")
            return cls(
                design=dict(record["design"]),
                analysis=dict(record["analysis"]),
                findings=[_finding(look) for look in looks],
                maxima=[checks.number("max_information", look["max_information"], 0) for look in looks],
                efficacy=[float(look["efficacy"]) for look in looks],
                futility=[float(look["futility"]) for look in looks],
                final=checks.flag("final", record["final"]),
            )
        except (LookupError, TypeError, ValueError, OverflowError) as error:
            fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise PostcardError(
                f"The record of the earlier looks cannot be read: {fault}. It must be the to_dict() of the latest "
                "look, unchanged."
            ) from None

    def joined(self, rule: Rule, new: Evidence, *, final: bool) -> tuple[Evidence, bool]:
        """All the looks, and whether the last is final. A result from the latest look's data is that look again."""
        count, is_repeat = len(self.findings), len(new.findings) == 1 and new.findings[0].repeats(self.findings[-1])
        require_same(self.design, rule.record(), count + 1)
        require_same(self.analysis, new.analysis, count + 1)
        if is_repeat:
            if final and not self.final:
                raise PostcardError(
                    f"These are the data of look {count}, which was taken as an interim look. To make it final now "
                    "that its result is known would raise the type I error. Take the final look on later data."
                )
            if not math.isclose(new.statistics[0], self.findings[-1].statistic, abs_tol=1e-4):
                raise PostcardError(
                    f"These are the data of look {count}, but they now give another statistic. Use the seed, the "
                    "scores and the versions of the software with which that look was taken."
                )
            return attrs.evolve(new, findings=self.findings), self.final
        if self.final:
            raise PostcardError(
                f"Look {count} was final, so the trial ended there. Report later data as a supporting analysis."
            )
        return attrs.evolve(new, findings=[*self.findings, *new.findings]), final

    def require_maxima(self, maxima: Sequence[float]) -> None:
        for look, (then, now) in enumerate(zip(self.maxima, maxima, strict=False), start=1):
            if not math.isclose(then, now):
                shown = ", ".join(f"{maximum:.12g}" for maximum in [*self.maxima, maxima[-1]])
                raise PostcardError(
                    f"max_information was {then:.12g} at look {look}, and cannot now be {now:.12g} there. After a "
                    f"blinded re-estimation, give one entry for each look: [{shown}]."
                )

    def keep(self, efficacy: Sequence[float], futility: Sequence[float]) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The bounds with the stored ones in their places, to the last digit."""
        return _kept("efficacy", self.efficacy, efficacy), _kept("futility", self.futility, futility)


def _kept(kind: str, stored: Sequence[float], bounds: Sequence[float]) -> tuple[float, ...]:
    for look, (then, now) in enumerate(zip(stored, bounds, strict=False), start=1):
        is_as_rare = kind == "efficacy" and abs(special.ndtr(-then) - special.ndtr(-now)) < _UNSPENT
        if not (math.isclose(then, now, abs_tol=_AGREEMENT) or is_as_rare):
            raise PostcardError(
                f"The record has {then:.7g} as the {kind} bound of look {look}, where the design gives {now:.7g}. "
                "A past bound cannot change: restore the record from a copy."
            )
    return (*stored, *bounds[len(stored) :])[: len(bounds)]


def _finding(look: Mapping[str, Any]) -> Finding:
    """Release 0.2.0 recorded looks that had no statistic. Such a look spent its error, and did not stop the trial."""
    return Finding(
        statistic=math.nan if look["statistic"] is None else checks.number("statistic", look["statistic"]),
        amount=checks.number("information", look["information"], 0),
        estimate=math.nan if look["estimate"] is None else float(look["estimate"]),
        participants=checks.whole("participants", look["participants"], 1),
        data_sha256=str(look["data_sha256"]),
    )
