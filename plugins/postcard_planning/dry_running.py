"""A blinded check of an analysis and its data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import attrs
import numpy as np

from postcard_core.analysis.inference import Inference, Workings
from postcard_core.analysis.parts import ReadTrial
from postcard_core.analysis.preparation import TrialData, assemble, read_trial
from postcard_core.analysis.scoring import ready_score, score_column, settle_score
from postcard_core.analysis.specification import Allocation, Specification, specify
from postcard_core.data.cohort import People
from postcard_core.data.columns import Data, as_frame
from postcard_core.data.selection import Rows
from postcard_core.data.trial import Trials
from postcard_core.display.base import Bullets, Facts, Heading, Summary
from postcard_core.errors import Notes, PostcardError
from postcard_core.glm.failures import Failure
from postcard_core.inference.findings import UNDEFINED_ESTIMAND
from postcard_core.interfaces.contrast import Effects, Pair, Slopes, against_reference
from postcard_core.interfaces.details import Details
from postcard_core.interfaces.estimates import Estimates
from postcard_core.options import takes
from postcard_core.prognostic.scores import ScoreSource
from postcard_core.registry.inference import By, is_own_test, resolve_by
from postcard_core.registry.method import AnalysisOptions
from postcard_core.registry.resolve import EstimatorSpec
from postcard_core.toolkit import Linearisable


@takes(AnalysisOptions)
def dry_run(
    formula: str,
    exposure_indicator: str,
    exposure_prob: Allocation,
    data: Data,
    *,
    prog_model: ScoreSource | None = None,
    test: Mapping[str, Any] | None = None,
    estimator: EstimatorSpec | None = None,
    by: By | None = None,
    **options: Unpack[AnalysisOptions],
) -> Summary:
    """Check that an analysis can run, without fitting it or setting outcomes against arms.

    The arguments are those of `analyze`, or without an `estimator` those of `rctglm`. `test` holds those of
    `to_frame`. The arm's column may be absent, as in blinded data. Faults raise the analysis's own errors, and what is
    returned holds no figure by arm.
    """
    spec, frame, notes = (
        specify(formula, exposure_indicator, exposure_prob, estimator, options),
        as_frame(data),
        Notes(),
    )
    by_method, blinded = resolve_by(by), spec.arm not in frame.columns
    if blinded and spec.arm in spec.selection.columns:
        spec = attrs.evolve(spec, selection=spec.selection.without(spec.arm))
        notes.add("The subset's conditions on the arm were passed over.", code="blinded_subset")
    rows = spec.choose_rows(data, notes)
    if blinded:
        rows = with_made_up_arms(rows, spec)
        notes.add(
            f"The data have no column {spec.arm!r}, so the arms and their strata were not checked.", code="blinded"
        )

    score = ready_score(prog_model, spec)
    trial = read_trial(spec, rows, score_column(prog_model), notes).with_scores(score, notes)
    spec = spec.for_outcomes(trial.cohort.outcomes, notes)
    with rows.explaining_errors():
        trials = assemble(spec, trial.cohort, trial.arms, score, notes, lost_rows=bool(trial.flow.excluded))
    _check_pooled_outcome(spec, trial)
    _check_test(spec, trial, trials, test or {})
    spec.method.inference.check_design(trials, spec.method.estimator, spec.method.settings, (test or {}).get("margin"))
    if not blinded:
        spec.method.estimator.check_design(trials, spec.method.settings, notes)

    facts = {
        "Participants": f"{trials.n:,} of {len(frame):,} rows",
        "Formula": formula,
        "Coefficients": str(trials.x.shape[1]),
        **{role.title(): component.label for role, component in spec.method.components.items()},
        "Inference": str(spec.method.inference.name),
    }
    if by_method:
        divisible = ReadTrial(spec=spec, rows=rows, data=trial, score=score, blinded=blinded)
        facts |= by_method.check(divisible, (test or {}).get("adjust"), notes)
    if score:
        facts |= settle_score(score, spec, trial, notes)[1].facts()
    heading = Heading("Dry run passed. No model was fitted, and no outcome was set against an arm.")
    return Summary([heading, Facts(facts), Bullets("Notes", notes.release())])


def with_made_up_arms(rows: Rows, spec: Specification) -> Rows:
    if isinstance(spec.exposure_prob, Mapping):
        labels = list(spec.exposure_prob)
    elif spec.arms:
        labels = list(spec.arms)
    else:
        labels = [0, 1] if spec.reference in (None, 0, 1) else [str(spec.reference), f"not {spec.reference}"]
    people = People.gather(rows.frame, rows.participant, spec.selection.occasion)
    arms = np.resize(labels, len(people))
    return attrs.evolve(rows, frame=rows.frame.assign(**{spec.arm: people.on_each_row(arms)}))


def _check_pooled_outcome(spec: Specification, trial: TrialData) -> None:
    (low, high), overall = trial.outcome_range.observed, trial.outcome_range.overall
    if low == high:
        raise PostcardError(Failure.CONSTANT_OUTCOME.message)
    if spec.method.estimator.effect is None and np.isfinite(overall):
        nearly_equal = overall * np.array([1, 0.999])
        if not Slopes.at(spec.method.estimand, nearly_equal, [(1, 0)]).defined:
            raise PostcardError(f"{UNDEFINED_ESTIMAND} Here the outcome's overall mean is {overall:.3g}.")


@attrs.frozen(eq=False, repr=False, kw_only=True)
class _Placeholder(Inference):
    """A result with no data behind it, on which the options of a test can be tried."""

    has_covariances: bool

    def _effects(self, pairs: Sequence[Pair]) -> Effects:
        zeros, unit = np.zeros(len(pairs)), np.eye(len(pairs))
        scale = self.workings.outcome_range.likely_scale(self.estimand)
        return Effects(scale, zeros, unit, zeros, zeros, unit, zeros + np.inf, self.has_covariances)

    def arm_effects(self) -> None:
        return None


def _check_test(spec: Specification, trial: TrialData, trials: Trials, test: Mapping[str, Any]) -> None:
    estimator = spec.method.estimator
    has_covariances = estimator.effect is None or isinstance(estimator, Linearisable)
    placeholder = _Placeholder(
        estimand=spec.method.estimand,
        n=0,
        notes=(),
        pairs=tuple(against_reference(len(trial.arms))),
        workings=Workings(
            spec=spec,
            trials=trials,
            flow=trial.flow,
            estimates=Estimates(),
            details=Details({}),
            outcome_range=trial.outcome_range,
            provenance=spec.provenance(None, None),
        ),
        has_covariances=has_covariances and is_own_test(spec.method.inference),
    )
    placeholder.to_frame(**test)
