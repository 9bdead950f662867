"""A blinded check of an analysis and its data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from postcard_core.data.columns import as_frame
from postcard_core.display.base import Bullets, Facts, Heading, Summary, component
from postcard_core.errors import Notes, PostcardError
from postcard_core.estimation.basis import orthonormalise
from postcard_core.estimation.contrast import Effects, Pair, Slopes, against_reference
from postcard_core.estimation.diagnosis import note_redundancy, refuse_design
from postcard_core.estimation.failures import Failure
from postcard_core.estimation.inference import Inference
from postcard_core.estimation.means import design_failures
from postcard_core.estimation.prepare import choose_rows, prepare_chosen
from postcard_core.estimation.specification import specify
from postcard_core.interfaces.scale import Scale
from postcard_core.prognostic.scores import PrognosticScore


@attrs.frozen(eq=False, repr=False, kw_only=True)
class _Placeholder(Inference):
    """A result with no data behind it, on which the options of a test can be tried."""

    scale: Scale

    def _effects(self, pairs: Sequence[Pair]) -> Effects:
        zeros, unit = np.zeros(len(pairs)), np.eye(len(pairs))
        return Effects(self.scale, zeros, unit, zeros, zeros, unit, zeros + np.inf)

    @property
    def means_counterfactual(self) -> Any:
        raise PostcardError("A dry run estimates nothing.")


def dry_run(
    formula: str,
    exposure_indicator: str,
    exposure_prob: float | Mapping[Any, float] | str,
    data: Any,
    *,
    prog_model: Any = None,
    test: Mapping[str, Any] | None = None,
    **options: Any,
) -> Summary:
    """Check that an analysis can run, without fitting it or setting outcomes against arms.

    The arguments are those of the analysis, and `test` holds those of `to_frame`. The arm's column may be absent,
    as in blinded data. Faults raise the analysis's own errors, and what is returned holds no figure by arm.
    """
    spec, frame, notes = (
        specify(formula, exposure_indicator, exposure_prob, **options),
        as_frame(data),
        Notes(),
    )
    blinded = exposure_indicator not in frame.columns
    if blinded and exposure_indicator in spec.selection.columns:
        spec = attrs.evolve(spec, selection=spec.selection.without(exposure_indicator))
        notes.add("The subset's conditions on the arm were passed over.")
    rows = choose_rows(spec, frame, notes)
    frame = rows.frame
    if blinded:
        pair = [0, 1] if spec.reference in (None, 0, 1) else [str(spec.reference), f"not {spec.reference}"]
        labels = list(spec.exposure_prob) if isinstance(spec.exposure_prob, Mapping) else pair
        frame = frame.assign(**{exposure_indicator: np.resize(labels, len(frame))})
        rows = attrs.evolve(rows, frame=frame)
        notes.add(f"The data have no column {exposure_indicator!r}, so the arms and their strata were not checked.")
    score = None if prog_model is None else PrognosticScore.for_trial(prog_model, spec, frame)
    prepared = prepare_chosen(spec, rows, score, notes)
    trials, arms = prepared.trials, prepared.layout.arms
    pairs = tuple(against_reference(len(arms)))
    if np.ptp(trials.y) == 0:
        raise PostcardError(Failure.CONSTANT_OUTCOME.message)
    overall = np.full(2, trials.y.mean() / (1 if trials.follow_up is None else trials.follow_up.mean()))
    if not Slopes.at(spec.estimand, overall * [1, 0.999], [(1, 0)]).defined:
        raise PostcardError(
            f"{Failure.UNDEFINED_ESTIMAND.message} Here the outcome's overall mean is {overall[0]:.3g}."
        )
    placeholder = _Placeholder(
        estimand=spec.estimand,
        n=0,
        notes=(),
        arms=arms,
        pairs=pairs,
        provenance={},
        outcome_range=prepared.outcome_range(spec.family),
        scale=spec.estimand.scale_at(overall),
    )
    placeholder.to_frame(**test or {})
    if not blinded:
        basis = orthonormalise(trials.x, None)
        refuse_design(int(design_failures(trials, basis)[0]), prepared, basis.aliased[0])
        note_redundancy(prepared, basis.aliased[0], notes)
    facts = {
        "Participants": f"{len(prepared.table):,} of {len(rows.source):,} rows",
        "Formula": formula,
        "Coefficients": str(trials.x.shape[1]),
        **{
            part.kind.split()[0].title(): component(part.record())
            for part in (spec.family, spec.estimand, spec.variance)
        },
    }
    if score:
        facts["Prognostic score"] = score.record()["description"]
        if score.fingerprint:
            facts["Fingerprint"] = score.fingerprint
            notes.extend(score.model.diagnostics(frame.iloc[prepared.kept]).notes)
    heading = Heading("Dry run passed. No model was fitted, and no outcome was set against an arm.")
    return Summary([heading, Facts(facts), Bullets("Notes", notes.release())])
