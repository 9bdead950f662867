"""The words in which designs and looks are shown."""

from __future__ import annotations

import math

from postcard_sequential.monitoring.counting import INFORMATION
from postcard_sequential.monitoring.evidence import Evidence

DECISIONS = {
    "efficacy": "stop, efficacy is shown",
    "futility": "the futility bound is crossed, and the trial may stop",
    "continue": "continue",
    "no efficacy": "the trial ends, and efficacy is not shown",
}


def bound_text(bound: float) -> str:
    return f"{bound:.3f}" if math.isfinite(bound) else "none"


def amount_text(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 1000 else f"{amount:.4g}"


def hypothesis(evidence: Evidence) -> str:
    return f"an effect {evidence.hypothesis.alternative} than {evidence.hypothesis.margin:g}"


def methods(evidence: Evidence, *, stops: bool) -> str:
    """The paragraph of a report. The trial `stops` at this look, or may."""
    counted = "the inverse of the squared standard error" if evidence.unit == INFORMATION else evidence.unit
    sentences = [
        "The type I error is spent by the method of Lan and DeMets (1983), with bounds at the information that each "
        f"look had (Jennison and Turnbull, 2000). Information is measured by {counted}."
    ]
    if evidence.analysis:
        sentences.append(
            "The same analysis is run on all the data at each look, and its one-sided p-value is turned into a normal "
            "statistic."
        )
    if stops:
        sentences.append(
            "Inference on stopping orders the outcomes stage-wise (Tsiatis, Rosner and Mehta, 1984), and ignores any "
            "futility bounds."
        )
    sentences.append(f"The software is postcard-core {evidence.provenance.versions['postcard-core']}.")
    return " ".join(sentences)
