"""Sizes for an estimator whose arm estimate is a mean, from the history's moments."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.formula import Formula
from postcard_core.errors import Notes
from postcard_core.inference.findings import for_outcomes
from postcard_core.inference.measure import Measure
from postcard_core.planning.design import Design, make_design, refuse_other_scale
from postcard_core.planning.heavy_tails import note_heavy_tails
from postcard_core.prognostic.history import History
from postcard_core.registry.inference import SCORE
from postcard_core.registry.method import Method
from postcard_core.registry.resolve import resolve_family
from postcard_planning.controls import count_columns
from postcard_planning.findings import Row, Sizes
from postcard_planning.scenarios import PROGNOSTIC, Evidence, moments_for
from postcard_planning.sizing import Sizer


@attrs.frozen(eq=False)
class MeansPlanner:
    """Gives each analysis two sizes: the safe bound, and that for a constant effect."""

    design: Design
    sizer: Sizer
    history: History
    seed: int
    #: Simulated trials get their effect from the estimator's `add_effect`.
    model = None

    @classmethod
    def settle(
        cls, design: Design, method: Method, sizer: Sizer, history: History, adjusted: Formula, notes: Notes
    ) -> MeansPlanner:
        """Check the design against the controls, before any model is trained."""
        evidence = Evidence(history.y, history.time, {})
        method = for_outcomes(method, history.outcomes, notes)
        if method.is_binary and (method.is_named or method.inference.name == SCORE):
            design = attrs.evolve(design, family=resolve_family("binomial"))  # whatever the working model's is
        design = _for_the_test(design.settle(evidence.on_the_outcomes_scale(), notes), method, history, adjusted)
        sizer.require(design, evidence.moments())
        design.note_other_scale(moments_for(evidence.moments(), 0), notes)
        note_heavy_tails(evidence.response(), notes)
        return cls(design, sizer, history, method.settings.seed)

    def check_score(self, predictions: Array) -> None:
        """A ready score's errors are taken as they are, so it must be on the outcome's scale."""
        refuse_other_scale(Evidence(self.history.y, self.history.time, {}).response(), predictions, self.design.bounds)

    def sizes(self, predictions: Mapping[str, Array], notes: Notes) -> Sizes:
        design, sizer = self.design, self.sizer
        evidence = Evidence(self.history.y, self.history.time, predictions)
        rows, assumptions = sizer.table(design, evidence, self.seed, notes), _assumptions(design, evidence)
        _note_limits(rows, assumptions, self.history, sizer, notes)
        return Sizes(
            rows=rows,
            sensitivity=sizer.sensitivity(design, evidence.moments()) if PROGNOSTIC in predictions else [],
            curves=sizer.curves(design, evidence, rows),
            assumptions=assumptions,
            settings={"var1": design.var1, "kappa1_squared": design.kappa1_squared},
        )


def means_design(method: Method, target_effect: float, exposure_prob: float, options: Mapping[str, Any]) -> Design:
    """`options` are those of `PlanningOptions`, without the estimand's."""
    settings = method.settings
    checks.refuse_unused("plan_trial, which shows both ends", tau=options.get("tau"), eta=options.get("eta"))
    return make_design(
        target_effect, exposure_prob, {**options, "estimand_fun": settings.estimand, "family": settings.family}
    )


def _for_the_test(design: Design, method: Method, history: History, adjusted: Formula) -> Design:
    """With an estimator named, size the test that its analysis will run, unless another `scale` was asked for."""
    inference = method.inference.name
    if not (method.is_named or inference == SCORE):
        return design
    design = attrs.evolve(design, covariates=count_columns(history, adjusted))
    if design.scale is not None:
        return design
    if inference == SCORE:
        design = attrs.evolve(design, score_test=Measure.of(design.estimand, of_risks=True))
    return attrs.evolve(design, scale="own")


def _assumptions(design: Design, evidence: Evidence) -> dict[str, Any]:
    """What all the plan's rows share."""
    _, assumptions = design.describe(moments_for(evidence.moments(), 0))
    of_one_row = ("tau", "eta", "variance", "kappa0_squared", "kappa1_squared")
    return {name: value for name, value in assumptions.items() if name not in of_one_row}


def _note_limits(rows: list[Row], assumptions: Mapping[str, Any], history: History, sizer: Sizer, notes: Notes) -> None:
    best, plain = rows[-1], rows[0]["n_constant"]
    if len(rows) > 1 and best["n_bound"] > plain:
        notes.add(
            f"The bound for the {best['analysis'].lower()} analysis ({best['n_bound']:,}) exceeds the usual unadjusted "
            f"formula ({plain:,}), which holds for an unadjusted analysis however the effect varies. That is the "
            "bound's slack, and no sign that adjustment does harm.",
            code="bound_exceeds_unadjusted",
        )
    for row in rows[1:]:
        if row["rmse"] >= rows[0]["rmse"]:
            notes.add(
                f"{row['analysis']}: out of sample it predicts no better than the mean, so expect no saving.",
                code="no_saving",
            )
    analysed = min(row["n_bound"] for row in rows) * (1 - sizer.dropout)
    smaller_arm = analysed * min(assumptions["exposure_prob"], 1 - assumptions["exposure_prob"])
    if smaller_arm < 20 or smaller_arm * _events_each(assumptions, history) < 10:
        notes.warn(
            "Even at the bound an arm has under 20 participants or under 10 expected events, so the large-sample "
            "formulas may promise too much. Go by the simulated size (simulate=True).",
            code="tiny_trial",
        )
    elif min(row["n_constant"] for row in rows) < 100:
        notes.add("The formulas are for large samples. Check sizes under 100 with simulate=True.", code="small_trial")


def _events_each(assumptions: Mapping[str, Any], history: History) -> float:
    """The fewest events, or non-events, that one participant is expected to bring. Infinite unless they are counted."""
    if (history.y % 1).any() or history.y.min() != 0:
        return math.inf
    means = [abs(assumptions["psi0"]), abs(assumptions["psi1"])]
    if history.time is not None:
        return float(min(means) * history.time.mean())
    return float(min(means + [abs(1 - mean) for mean in means if history.y.max() == 1]))
