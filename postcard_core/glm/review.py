"""What one analysis says about its GLM: errors with their particulars, notes and warnings."""

from __future__ import annotations

import numpy as np

from postcard_core.arrays import Array, all_zero_or_one, group_sums
from postcard_core.data.trial import Trials
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.glm.failures import Failure
from postcard_core.glm.means import ArmMeans, distance_outside


def refuse_design(code: int, trials: Trials, aliased: Array) -> None:
    """Raise for a failure that has nothing to do with outcomes."""
    arms, k = trials.arm_labels, trials.n_arms
    counts = group_sums(None, trials.cells[0], trials.n_strata * k).reshape(-1, k)
    if code == Failure.EMPTY_ARM:
        detail = f"See arm {listing(arms[a] for a in np.flatnonzero(counts.sum(axis=0) < 2))}; merge or remove it."
    elif code == Failure.EMPTY_STRATUM:
        empty = np.argwhere(counts == 0)
        empty = empty[np.argsort(-counts.sum(axis=1)[empty[:, 0]], kind="stable")]  # the largest first
        gaps = [f"({trials.layout.strata[stratum]}) has nobody in arm {arms[arm]!r}" for stratum, arm in empty[:5]]
        detail = f"Stratum {'; '.join(gaps)}{'; ...' if len(empty) > 5 else ''}."
    elif code == Failure.NOT_ESTIMABLE:
        detail = f"The columns without support are {listing(np.array(trials.column_names)[aliased])}."
    else:
        return
    raise PostcardError(f"{Failure(code).message} {detail}")


def refuse_failure(fit: ArmMeans) -> None:
    code, trials, family = int(fit.failure[0]), fit.trials, fit.plug_in.family
    if not code:
        return
    refuse_design(code, trials, fit.glm.basis.aliased[0])
    if code == Failure.CONSTANT_OUTCOME:
        detail = f" Column {trials.layout.formula.response.label!r} is always {trials.y[0, 0]:g}; check the data."
    elif code in (Failure.OUTSIDE_LINK, Failure.NOT_CONVERGED, Failure.NO_START):
        detail = f" The family is {family.name}, with the {family.link.name} link."
    else:
        detail = ""
    raise PostcardError(Failure(code).message + detail)


def note_redundancy(trials: Trials, aliased: Array, notes: Notes) -> None:
    if aliased.any():
        notes.add(
            f"Left out of the model as constant, or a linear combination of other columns: "
            f"{listing(np.array(trials.column_names)[aliased])}.",
            code="redundant_columns",
        )


def note_fit(fit: ArmMeans, notes: Notes) -> None:
    trials, family = fit.trials, fit.plug_in.family
    note_redundancy(trials, fit.glm.basis.aliased[0], notes)
    is_binary = trials.follow_up is None and bool(all_zero_or_one(trials.y).all())
    for arm in np.flatnonzero(fit.at_bound[0]):
        everyone = f"Every outcome in arm {trials.arm_labels[arm]!r} is {fit.psi[0, arm]:g}"
        if fit.plug_in.of_risks:
            notes.add(
                f"{everyone}. The score test allows for that. A standard error, and so Wald's test, does not.",
                code="arm_without_events",
            )
        else:
            notes.warn(
                f"{everyone} (separation). That arm adds nothing to the standard error, so the interval and test may "
                f"be too optimistic.{' The score test of analyze allows for it.' * is_binary}",
                code="separation",
            )
    if fit.plug_in.of_risks and (np.abs(fit.psi[0] - 0.5) > 0.5).any():
        notes.warn(
            "An arm's adjusted risk is outside 0 to 1, and is tested as if on that bound. Use fewer covariates.",
            code="risk_out_of_range",
        )
    _note_lone_participants(trials, notes)
    if fit.glm.separated[0] and not fit.at_bound.any():
        _note_boundary(fit, notes)
    lowest, highest = fit.plain.min(), fit.plain.max()
    if (distance_outside(np.array([[lowest, highest]]), trials) > 20).any():
        notes.warn(
            "Some counterfactual predictions are far outside the range of the outcomes, so a few participants may "
            "drive the result. Check the covariates for outliers, or choose another family or link.",
            code="wild_predictions",
        )
    if lowest < family.bounds[0] or highest > family.bounds[1]:
        notes.add(
            f"Some counterfactual predictions are outside the outcome's range under the {family.link} link.",
            code="predictions_out_of_range",
        )
    if fit.glm.parameter is not None:
        notes.extend(family.with_parameter(float(fit.glm.parameter[0, 0])).notes())


def _note_lone_participants(trials: Trials, notes: Notes) -> None:
    """Augmenting within strata fits a participant exactly who is alone in their cell, which hides their variance."""
    if (
        trials.randomization == "minimization"
        and (alone := np.sum(np.bincount(trials.cells[0]) == 1)) > 0.15 * trials.n
    ):
        notes.warn(
            f"{alone:,} of the {trials.n:,} participants are alone in their stratum and arm, so the standard error "
            "under minimisation is too small. Put the factors in the formula, and leave out strata and randomization.",
            code="lone_in_stratum",
        )


def _note_boundary(fit: ArmMeans, notes: Notes) -> None:
    """A fit ends on a boundary through separation, or because its link lets a mean leave the outcome's range."""
    family = fit.plug_in.family
    for bound, link_bound in zip(family.bounds, family.link.bounds, strict=True):
        if bound != link_bound and np.abs(fit.plain - bound).min() < 1e-5:
            mean, link = ("risk", "logit") if family.bounds == (0, 1) else ("mean", "log")
            notes.warn(
                f"A fitted {mean} reached {bound:g}, which the {family.link} link does not prevent, so the fit lies on "
                f"a boundary and its standard error may be too small. Use the {link} link: the estimand, and not the "
                "link, decides what is estimated.",
                code="boundary_fit",
            )
            return
    notes.add(
        "Separation: some outcomes are fitted exactly, as in a rare level with no events, so some coefficients are "
        "infinite. The marginal estimate exists.",
        code="separation",
    )
