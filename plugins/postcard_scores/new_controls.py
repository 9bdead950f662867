"""Reading new controls as a frozen model read its history."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypedDict

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.cohort import People
from postcard_core.data.columns import Data, as_frame, as_labels
from postcard_core.data.formula import Formula, parse_formula
from postcard_core.data.selection import Rows, Selection
from postcard_core.errors import Notes, PostcardError
from postcard_core.options import Option, not_default, with_defaults
from postcard_core.prognostic.history import History, choose_controls, refuse_treated
from postcard_core.prognostic.model import PrognosticModel
from postcard_core.prognostic.scores import PrognosticScore
from postcard_core.registry.method import AnalysisOptions, Label, Method
from postcard_core.registry.resolve import EstimatorSpec, FamilySpec
from postcard_scores.refit import Controls


class ControlOptions(TypedDict, total=False):
    """How controls are read.

    Attributes:
        estimator: As for `analyze`. By default the one that the model was trained for.
        family: As for `analyze`. By default the model's.
        event: The value of the outcome that counts as an event, unless it is coded 0 and 1.
        missing: `"raise"` or `"drop"`, for controls that lack the outcome.
        exposure_indicator: The arm's column, if the formula or the data have one. Treated rows are refused.
        reference: The control arm in that column, unless it is 0.
        participant: The column, or columns, that identify a participant.
        subset: A condition that chooses the rows.
    """

    estimator: Annotated[EstimatorSpec | None, Option(None)]
    family: Annotated[FamilySpec | None, Option(None)]
    event: Annotated[Label | None, Option(None)]
    missing: Annotated[str, Option("raise")]
    exposure_indicator: Annotated[str | None, Option(None)]
    reference: Annotated[Label | None, Option(None)]
    participant: Annotated[str | Sequence[str] | None, Option(None)]
    subset: Annotated[str | None, Option(None)]


@attrs.frozen(eq=False)
class NewControls:
    """Controls whose outcome is known, with a model's score.

    Attributes:
        formula: The outcome on the covariates that the analysis has beside the score.
        names: The label of each of `controls.studies`.
        rows: All the chosen rows, of which a participant may have several.
        analysis: The options with which `analyze` reads them alike.
    """

    history: History
    controls: Controls
    formula: Formula
    score: PrognosticScore
    names: list[str]
    rows: Rows
    groups: str | None
    method: Method
    analysis: dict[str, Any]

    @classmethod
    def read(
        cls,
        model: PrognosticModel,
        data: Data,
        formula: str | None,
        groups: str | None,
        given: Mapping[str, Any],
        notes: Notes,
    ) -> NewControls:
        options = with_defaults(ControlOptions, given, "Judging a score")
        (method, analysis), arm = _method(model, options), options["exposure_indicator"]
        analysis["missing"] = "impute_and_drop" if options["missing"] == "drop" else "impute"
        text = parse_formula(model.formula).text_with(["1"]) if formula is None else formula
        selection = Selection.of(options["participant"], options["subset"], method.estimator.occasion)
        rows = choose_controls(as_frame(data, "controls"), selection, text, notes)
        refuse_treated(rows.frame, arm, options["reference"])
        adjusted = parse_formula(text, rows.frame.columns, [arm, groups, *rows.participant, *method.own_columns])
        adjusted = adjusted.without(arm) if arm else adjusted
        history = History.read(str(adjusted), rows, method, notes, missing=options["missing"], groups=groups)
        everyone, history = len(history), history.with_target(Notes())
        if len(history) < everyone:
            notes.add(
                f"Of {everyone:,} controls, {len(history):,} have the outcome. They alone are counted in n, the "
                "correlation and the calibration.",
                code="controls_without_outcome",
            )
        if (parse_formula(model.formula).follow_up is None) != (adjusted.follow_up is None):
            raise PostcardError(f"formula and the model's, {model.formula}, must both have an offset, or neither.")
        score = PrognosticScore.from_source(model, adjusted, arm)
        score.refuse_varying(People.gather(rows.frame, rows.participant, method.estimator.occasion), notes)
        if parse_formula(model.formula).response != adjusted.response:
            notes.add(
                f"The model predicts {parse_formula(model.formula).response.label!r}, and is judged here on "
                f"{adjusted.response.label!r}.",
                code="score_of_other_outcome",
            )
        names = []
        if groups is not None and history.studies is not None:
            labels = as_labels(history.table[groups])
            names = [labels.levels[code] for code in sorted(set(labels.codes.tolist()))]
            history = attrs.evolve(history, studies=np.unique(labels.codes, return_inverse=True)[1])
        elif groups is not None:
            notes.add(
                f"Column {groups!r} has one value, or under ten controls to a value, so the controls were taken as one "
                "study.",
                code="groups_are_no_studies",
            )
        controls = Controls.of(history, adjusted, method.settings.family)
        return cls(history, controls, adjusted, score, names, rows, groups, method, analysis)

    def scores(self, notes: Notes, frame: pd.DataFrame | None = None) -> tuple[Array, Array]:
        """On the outcome's scale and on the link's, for the controls' own rows or for a changed `frame` of them."""
        plain = self.score.on_response_scale(self.history.rows if frame is None else frame, notes)
        return plain, self.score.on_link_scale(plain, self.controls.family, notes)


def _method(model: PrognosticModel, options: ControlOptions) -> tuple[Method, dict[str, Any]]:
    """With the options that chose it."""

    def as_trained(role: str) -> dict[str, Any] | None:
        part = model.provenance["components"].get(role)
        return part and {"name": part["name"], **{k: v for k, v in part["options"].items() if v is not None}}

    estimator = options["estimator"] or as_trained("estimator")
    given = not_default(AnalysisOptions, event=options["event"])
    if options["family"] is not None or "family" in Method.choose(estimator, {}).estimator.takes:
        given["family"] = options["family"] or as_trained("family")
    return Method.choose(estimator, given), given
