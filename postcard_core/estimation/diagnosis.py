"""What one analysis says about its own fit: errors with their particulars, notes and warnings."""

from __future__ import annotations

import numpy as np
from scipy import special

from postcard_core.arrays import Array, group_sums
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.estimation.failures import Failure
from postcard_core.estimation.means import distance_outside
from postcard_core.estimation.pipeline import Outcome
from postcard_core.estimation.prepare import Prepared
from postcard_core.estimation.specification import Specification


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
    trials, arms = prepared.trials, prepared.layout.arms.labels
    sizes = np.bincount(trials.arm[0])
    expected = trials.probabilities[0] * sizes.sum()
    if special.chdtrc(len(sizes) - 1, np.sum((sizes - expected) ** 2 / expected)) < unlikely:
        notes.warn(
            f"The arms {listing(arms, 20)} have {listing(sizes, 20)} participants, but exposure_prob implies about "
            f"{listing(expected.round().astype(int), 20)}. A wrong probability gives a wrong standard error. One "
            'number is the probability of the arm that is not the reference; "observed" uses the shares.'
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


def note_fit(outcome: Outcome, prepared: Prepared, spec: Specification, notes: Notes) -> None:
    fit, arms = outcome.means, prepared.layout.arms.labels
    note_redundancy(prepared, fit.glm.basis.aliased[0], notes)
    note_allocation(prepared, notes)
    note_imbalance(prepared, notes)
    for arm in np.flatnonzero(fit.at_bound[0]):
        notes.warn(
            f"Every outcome in arm {arms[arm]!r} is {fit.psi[0, arm]:g} (separation). That arm adds nothing to the "
            "standard error, so the interval and test may be too optimistic."
        )
    if fit.glm.separated[0] and not fit.at_bound.any():
        notes.warn(
            "Separation: the covariates predict some outcomes perfectly, so some coefficients are infinite or on a "
            "boundary. The marginal estimate exists, but its standard error may be too small. Merge rare levels, "
            "or use fewer covariates."
        )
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
