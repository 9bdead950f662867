"""What one analysis says about its own fit: errors with their particulars, notes and warnings."""

from __future__ import annotations

import numpy as np
from scipy import special

from postcard_core.arrays import Array, group_sums
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.estimation.contrast import critical_value
from postcard_core.estimation.failures import Failure
from postcard_core.estimation.means import distance_outside
from postcard_core.estimation.pipeline import Outcome
from postcard_core.estimation.prepare import Prepared
from postcard_core.estimation.specification import Specification
from postcard_core.interfaces.family import Family
from postcard_core.interfaces.scale import RECIPROCAL


def refuse_design(code: int, prepared: Prepared, aliased: Array) -> None:
    """Raise for a failure that has nothing to do with outcomes."""
    trials, layout = prepared.trials, prepared.layout
    arms, k = layout.arms.labels, trials.n_arms
    counts = group_sums(None, trials.cells[0], trials.n_strata * k).reshape(-1, k)
    if code == Failure.EMPTY_ARM:
        detail = f"See arm {listing(arms[a] for a in np.flatnonzero(counts.sum(axis=0) < 2))}; merge or remove it."
    elif code == Failure.EMPTY_STRATUM:
        gaps = [
            f"({layout.strata[stratum]}) has nobody in arm {arms[arm]!r}" for stratum, arm in np.argwhere(counts == 0)
        ]
        detail = f"Stratum {'; '.join(gaps[:5])}{'; ...' * (len(gaps) > 5)}."
    elif code == Failure.NOT_ESTIMABLE:
        detail = f"The columns without support are {listing(np.array(layout.encoding.names)[aliased])}."
    else:
        return
    raise PostcardError(f"{Failure(code).message} {detail}")


def refuse_failure(outcome: Outcome, prepared: Prepared, spec: Specification) -> None:
    code = int(outcome.failure[0])
    if not code:
        return
    refuse_design(code, prepared, outcome.means.glm.basis.aliased[0])
    if code == Failure.CONSTANT_OUTCOME:
        detail = f" Column {prepared.formula.response.label!r} is always {prepared.trials.y[0, 0]:g}; check the data."
        if prepared.excluded:
            detail += f" Rows that lack {listing(prepared.excluded)} were dropped. If a blank means no, use %in%."
    elif code == Failure.UNDEFINED_ESTIMAND:
        means = zip(prepared.layout.arms.labels, outcome.means.psi[0], strict=True)
        detail = (
            f" Here {spec.estimand.name} is {spec.estimand.functions.f}, and the means are "
            f"{', '.join(f'{mean:.4g} in arm {arm!r}' for arm, mean in means)}."
        )
    elif code in (Failure.OUTSIDE_LINK, Failure.NOT_CONVERGED, Failure.NO_START):
        detail = f" The family is {spec.family.name}, with the {spec.family.link.name} link."
    else:
        detail = ""
    raise PostcardError(outcome.reason(code) + detail)


def note_redundancy(prepared: Prepared, aliased: Array, notes: Notes) -> None:
    if aliased.any():
        notes.add(
            f"Left out of the model as constant, or a linear combination of other columns: "
            f"{listing(np.array(prepared.layout.encoding.names)[aliased])}."
        )


def note_allocation(prepared: Prepared, notes: Notes, unlikely: float = 1e-3) -> None:
    """Warn of arm sizes that `exposure_prob` would give less often than `unlikely`."""
    if prepared.planned is None:
        return
    arms, sizes = prepared.layout.arms.labels, np.bincount(prepared.trials.arm[0])
    expected = prepared.planned * sizes.sum()
    mismatch = (
        f"The arms {listing(arms, 20)} have {listing(sizes, 20)} participants, but exposure_prob implies about "
        f"{listing(expected.round().astype(int), 20)}."
    )
    is_unlikely = special.chdtrc(len(sizes) - 1, np.sum((sizes - expected) ** 2 / expected)) < unlikely
    if prepared.excluded:
        if is_unlikely:
            notes.warn(
                f"{mismatch} Either that is wrong, or the arms lost rows unequally, which can bias the estimate."
            )
    elif is_unlikely:
        notes.warn(
            f"{mismatch} A wrong probability gives a wrong standard error. One number is the probability of the arm "
            'that is not the reference; "observed" uses the shares.'
        )
    elif prepared.left_out:
        used, right = sizes / expected**2, 1 / sizes  # each arm's part of the variance, at equal spread
        if ((right[1:] + right[0]) / (used[1:] + used[0])).max() > 1.1:
            notes.warn(
                f"{mismatch} If the subset removed more of one arm for a reason, the standard error is too small. "
                'Pass exposure_prob="observed".'
            )


def note_scale(outcome: Outcome, prepared: Prepared, spec: Specification, notes: Notes) -> None:
    """Where the interval of a ratio or a number needed to treat is not what a reader expects."""
    effects, arms, psi = outcome.effects, prepared.layout.arms.labels, outcome.means.psi[0]
    if effects.scale == RECIPROCAL:
        reach = critical_value(0.025, effects.df[0]) * effects.scaled_error[0]
        for arm, value, half in zip(arms[1:], effects.value[0], reach, strict=True):
            if abs(value) < half:
                notes.warn(
                    f"For arm {arm!r}, the 95% interval holds no effect, where the estimand is infinite. It is in two "
                    f"parts, up to {-1 / (value + half):.4g} and from {-1 / (value - half):.4g} up, and is shown as "
                    "unbounded. Report the difference too."
                )
    if spec.estimand.test_scale.log and prepared.trials.y.min() < 0 and not spec.estimand.ignores_a_shift:
        if not effects.scale.log:
            notes.add("The arms' means differ in sign, so their ratio has no logarithm and is tested as it is.")
        if (psi**2 < 9 * np.diag(outcome.covariance.matrix[0]))[: None if effects.scale.log else 1].any():
            notes.warn(
                "An arm's mean is within three standard errors of zero, so the interval of a ratio may mislead. "
                "Use a difference."
            )


def note_imbalance(prepared: Prepared, notes: Notes) -> None:
    """Randomisation all but rules out a covariate that is six standard errors apart between arms."""
    trials = prepared.trials
    inside = (trials.arm[0] == np.arange(trials.n_arms)[:, None]).astype(np.float64)
    sizes, apart = inside.sum(axis=1), []
    for position, column in enumerate(trials.x[0]):
        if position and position not in trials.arm_columns:
            centred = column - column.mean()
            between = (inside @ centred - sizes * centred.mean()) ** 2 / (sizes * (1 - sizes / len(column)))
            apart += [position] * bool(between.max() > 36 * (centred @ centred) / len(column))
    if apart:
        notes.warn(
            "The arms differ far more than randomisation allows in "
            f"{listing(np.array(prepared.layout.encoding.names)[apart])}. "
            "A covariate that depends on the arm biases the estimate: remove any that was measured after baseline, and "
            "write an interaction as arm * x, not as a column."
        )


def _boundary_warning(predictions: Array, family: Family) -> str:
    """A fit ends on a boundary through separation, or because its link lets a mean leave the outcome's range."""
    for bound, link_bound in zip(family.bounds, family.link.bounds, strict=True):
        if bound != link_bound and np.abs(predictions - bound).min() < 1e-5:
            mean, link = ("risk", "logit") if family.bounds == (0, 1) else ("mean", "log")
            return (
                f"A fitted {mean} reached {bound:g}, which the {family.link} link does not prevent, so the fit lies on "
                f"a boundary and its standard error may be too small. Use the {link} link: the estimand, and not the "
                "link, decides what is estimated."
            )
    return (
        "Separation: the covariates predict some outcomes perfectly, so some coefficients are infinite or on a "
        "boundary. The marginal estimate exists, but its standard error may be too small. Merge rare levels, "
        "or use fewer covariates."
    )


def note_fit(outcome: Outcome, prepared: Prepared, spec: Specification, notes: Notes) -> None:
    fit, arms = outcome.means, prepared.layout.arms.labels
    note_redundancy(prepared, fit.glm.basis.aliased[0], notes)
    note_allocation(prepared, notes)
    note_imbalance(prepared, notes)
    note_scale(outcome, prepared, spec, notes)
    for arm in np.flatnonzero(fit.at_bound[0]):
        notes.warn(
            f"Every outcome in arm {arms[arm]!r} is {fit.psi[0, arm]:g} (separation). That arm adds nothing to the "
            "standard error, so the interval and test may be too optimistic."
        )
    if fit.glm.separated[0] and not fit.at_bound.any():
        notes.warn(_boundary_warning(fit.plain[0], spec.family))
    if (distance_outside(fit.plain.reshape(1, -1), prepared.trials) > 20).any():
        notes.warn(
            "Some counterfactual predictions are far outside the range of the outcomes, so a few participants may "
            "drive the result. Check the covariates for outliers, or choose another family or link."
        )
    low, high = spec.family.bounds
    if ((fit.plain < low) | (fit.plain > high)).any():
        notes.add(f"Some counterfactual predictions are outside the outcome's range under the {spec.family.link} link.")
    if fit.glm.parameter is not None:
        notes.extend(spec.family.with_parameter(float(fit.glm.parameter[0, 0])).notes())
    if "numerical" in spec.estimand.functions.how.values():
        notes.add("The estimand has no symbolic derivative, so its derivatives are numerical.")
    if np.isnan(outcome.effects.null).any():
        notes.add(
            "The estimand's no-effect value is undefined or depends on the control mean, so the test of no effect "
            "compares the arm means directly."
        )
    notes.extend(outcome.covariance.notes)
