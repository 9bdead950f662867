"""An analysis's options, checked and resolved to components before any data are read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import attrs
import pandas as pd

from postcard_core import checks
from postcard_core.data.arms import checked_order
from postcard_core.data.cohort import Roles
from postcard_core.data.columns import Data, Table
from postcard_core.data.formula import Formula, parse_formula, quote
from postcard_core.data.missing import POLICIES
from postcard_core.data.outcome import Outcomes
from postcard_core.data.selection import Rows, Selection
from postcard_core.data.trial import RANDOMIZATIONS, require_arm_term
from postcard_core.errors import Notes, PostcardError
from postcard_core.inference.findings import for_outcomes
from postcard_core.options import with_defaults
from postcard_core.registry.inference import UNSETTLED
from postcard_core.registry.method import AnalysisOptions, Label, Method
from postcard_core.registry.provenance import Provenance, ScoreRecord
from postcard_core.registry.resolve import EstimatorSpec

#: The probability of the arm that is not the reference, each arm's probability, or `"observed"`.
Allocation: TypeAlias = float | Mapping[Any, float] | str


@attrs.frozen(eq=False, kw_only=True)
class Specification:
    formula: str
    arm: str
    exposure_prob: Allocation
    method: Method
    reference: Label | None
    arms: tuple[Label, ...]
    missing: str
    strata: tuple[str, ...]
    randomization: str
    selection: Selection
    verbose: int

    @property
    def counted(self) -> str:
        """What is randomised."""
        return "participants" if self.method.estimator.cluster_column is None else "clusters"

    def choose_rows(self, data: Data, notes: Notes) -> Rows:
        return self.selection.choose_trial(data, parse_formula(self.formula), notes)

    def roles(self, frame: pd.DataFrame, score_column: str | None = None) -> Roles:
        """The formula with its `.` written out, and the part that each other column plays."""
        not_in_dot = [score_column, *self.selection.participant, *self.method.own_columns]
        formula = parse_formula(self.formula, frame.columns.tolist(), not_in_dot)
        roles = self.method.roles(formula, [self.arm, *self.strata], score_column)
        if self.arm not in formula.columns:
            Table.read(frame, [self.arm, *formula.columns])  # a misspelt name is the likelier fault
        require_arm_term(formula, self.arm)
        for name in self.strata:
            if name in (self.arm, *formula.outcome_columns):
                raise PostcardError(f"strata holds {name!r}, but strata must be known before randomisation. Remove it.")
        return roles

    def admit(self, formula: Formula, n_arms: int) -> list[str]:
        """Refuse a model that these options cannot analyse. Returns notes on what the variance method ignores."""
        with_arm = [term for term in formula.terms if any(self.arm in factor.columns for factor in term)]
        features = {
            "arm_interactions": any(factor.bare_column != self.arm for term in with_arm for factor in term),
            "multi_arm": n_arms > 2,
            "rates": formula.follow_up is not None,
            self.randomization: self.randomization != "simple",
        }
        return self.method.admit([feature for feature, present in features.items() if present])

    def for_outcomes(self, outcomes: Outcomes, notes: Notes) -> Specification:
        """With the defaults that depend on the kind of outcome settled."""
        return attrs.evolve(self, method=for_outcomes(self.method, outcomes, notes))

    def unadjusted(self) -> Specification:
        """The same analysis with the arm as the formula's only term."""
        return attrs.evolve(self, formula=parse_formula(self.formula).text_with([quote(self.arm)]))

    def provenance(self, data_sha256: str | None, score: ScoreRecord | None, **more: Any) -> Provenance:
        """The record of this analysis, or of a simulation of it."""
        chosen, inference = self.method.settings, self.method.inference
        settings = {
            "formula": self.formula,
            "exposure_indicator": self.arm,
            "exposure_prob": self.exposure_prob,
            "reference": self.reference,
            **({"arms": self.arms} if self.arms else {}),
            "event": chosen.event,
            "missing": self.missing,
            "strata": self.strata,
            "randomization": self.randomization,
            "inference": None if inference.name == UNSETTLED else inference.name,
            **inference.recorded_options(self.randomization),
            **self.selection.record(),
            **{
                name: getattr(chosen, name)
                for name in ("augment", "max_iter", "tol")
                if name in self.method.estimator.takes
            },
        }
        return Provenance(
            components=self.method.components,
            settings=settings,
            seed=chosen.seed,
            data_sha256=data_sha256,
            score=score,
            more=more,
        )


def specify(
    formula: str, arm: str, exposure_prob: Allocation, estimator: EstimatorSpec | None, given: Mapping[str, Any]
) -> Specification:
    """Check the `AnalysisOptions` that were `given`. Every call passes them here, so none is ever ignored."""
    if "weights" in given or "offset" in given:
        raise PostcardError(
            "Weights and a separate offset argument are not supported: every participant counts once. "
            "For unequal follow-up, add offset(log(time)) to the formula."
        )
    options = with_defaults(AnalysisOptions, given, "The analysis")
    if not isinstance(arm, str):
        raise PostcardError("exposure_indicator must be the name of the arm's column, in quotes.")
    strata = checks.column_names("strata", options["strata"])
    randomization = checks.choice("randomization", options["randomization"], RANDOMIZATIONS)
    if bool(strata) != (randomization != "simple"):
        raise PostcardError(
            'strata and randomization go together: pass the stratifying columns as strata, with "permuted_block" '
            'or "minimization" as randomization. To adjust for a column, put it in the formula.'
        )
    arms = () if options["arms"] is None else checked_order(options["arms"])
    method = Method.choose(estimator, given)
    if not method.settings.augment and randomization == "minimization":
        raise PostcardError("Minimisation is accounted for by augmenting within strata, so it needs augment=True.")
    return Specification(
        formula=formula,
        arm=arm,
        exposure_prob=exposure_prob.to_dict() if isinstance(exposure_prob, pd.Series) else exposure_prob,
        method=method,
        reference=arms[0] if arms and options["reference"] is None else options["reference"],
        arms=arms,
        missing=checks.choice("missing", options["missing"], POLICIES),
        strata=strata,
        randomization=randomization,
        selection=Selection.of(options["participant"], options["subset"], method.estimator.occasion),
        verbose=checks.verbosity(options["verbose"]),
    )


def model_facts(record: Provenance) -> dict[str, str]:
    """The model of an analysis or a simulation, as labelled lines."""
    settings, components = record.settings, record.components
    facts = {"Formula": settings["formula"]}
    if "family" not in components or components["estimator"].name != "glm":
        facts["Estimator"] = components["estimator"].label
    facts |= {role.title(): component.label for role, component in components.items() if role != "estimator"}
    if (function := components["estimand"].record()["function"]) != facts["Estimand"]:
        facts["Estimand"] += f" = {function}"
    if settings["inference"] != "wald":
        facts["Inference"] = settings["inference"] + (f" ({settings['draws']:,} draws)" if "draws" in settings else "")
    if "subset" in settings:
        facts["Subset"] = settings["subset"]
    if settings["event"] is not None:
        facts["Event"] = str(settings["event"])
    if settings["strata"]:
        facts["Randomisation"] = f"{settings['randomization']} by {', '.join(settings['strata'])}"
    return facts | (record.score.facts() if record.score else {})
