"""What one analysis says about itself, whatever its estimator: errors, notes and warnings."""

from __future__ import annotations

import numpy as np
from scipy import special

from postcard_core.analysis.flow import Flow, by_arm_text
from postcard_core.analysis.specification import Specification
from postcard_core.arrays import Array
from postcard_core.data.clusters import as_randomised
from postcard_core.data.trial import Trials
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.inference.findings import UNDEFINED_ESTIMAND, Findings
from postcard_core.inference.measure import Measure
from postcard_core.interfaces.contrast import Effects, RetestedEffects
from postcard_core.interfaces.estimand import Estimand
from postcard_core.interfaces.estimates import ArmEstimates, Estimates
from postcard_core.interfaces.margins import OutcomeRange
from postcard_core.interfaces.scale import RECIPROCAL
from postcard_core.registry.inference import WALD
from postcard_core.registry.method import Method

#: Below this many expected events in the smallest arm, Wald's tails are visibly unequal.
_FEW_EVENTS = 20
#: Standard errors between the arms in a score, given the other covariates. Chance reaches it once in 2,000 trials.
_SCORE_APART = 3.5


def review(
    findings: Findings, trials: Trials, spec: Specification, flow: Flow, outcome_range: OutcomeRange, notes: Notes
) -> None:
    """Raise the error of a batch of one that failed, or else add its notes."""
    estimates, settings = findings.estimates, spec.method.settings
    try:
        spec.method.estimator.review(estimates, trials, settings, notes)
    except PostcardError as error:
        if not flow.excluded:
            raise
        raise PostcardError(f"{error} Note that the rows which lack {listing(flow.excluded)} were dropped.") from None
    _refuse_failure(findings, trials, settings.estimand)
    randomised = as_randomised(trials)
    note_allocation(randomised, spec, flow, notes)
    _note_imbalance(randomised, notes)
    for name in trials.layout.score_names:
        _note_score_imbalance(name, randomised, notes)
    _note_unbounded_interval(findings.effects, trials, notes)
    if isinstance(estimates, ArmEstimates):
        _note_estimand(estimates, findings.effects, settings.estimand, outcome_range, notes)
    if flow.without_rows:
        notes.add(
            f"Of the participants whom the subset left with no row, there are {by_arm_text(flow.without_rows)}.",
            code="lost_participants",
        )
    notes.extend(estimates.notes)
    _note_cautions(estimates, spec.method, notes)
    _note_inference(findings, trials, spec.method, notes)


def _refuse_failure(findings: Findings, trials: Trials, estimand: Estimand) -> None:
    estimates, reason = findings.estimates, findings.failures.get(0)
    if isinstance(estimates, ArmEstimates) and np.isfinite(means := estimates.means[0]).all():
        for psi1 in means[1:]:
            estimand.verify_derivatives(psi1, means[0])
        if reason == UNDEFINED_ESTIMAND:
            by_arm = ", ".join(f"{mean:.4g} in arm {arm!r}" for arm, mean in zip(trials.arm_labels, means, strict=True))
            reason += f" Here {estimand.name} is {estimand.text}, and the means are {by_arm}."
    if reason:
        raise PostcardError(reason)


def _note_cautions(estimates: Estimates, method: Method, notes: Notes) -> None:
    """With R's defaults only separation is a warning, as it is in R."""
    is_urgent = method.is_named or (estimates.separated is not None and estimates.separated[0])
    for caution, applies in estimates.cautions.items():
        if applies[0]:
            (notes.warn if is_urgent else notes.add)(caution)


def _note_inference(findings: Findings, trials: Trials, method: Method, notes: Notes) -> None:
    if method.is_binary and method.inference.name == WALD:
        rarer = min(trials.y.mean(), 1 - trials.y.mean()) * np.bincount(trials.arm[0]).min()
        if rarer < _FEW_EVENTS and Measure.of(method.estimand, of_risks=True):
            notes.add(
                "With so few events, or so few without, one tail of Wald's test rejects too often if the arms are "
                "unequal or there is a margin. The score test holds both, and is the default of analyze.",
                code="few_events",
            )
    if isinstance(findings.effects, RetestedEffects):
        notes.extend(findings.effects.describe())
    if contradiction := findings.first.contradiction(0.95, None):
        notes.warn(contradiction, "interval_and_test_disagree")


def note_allocation(trials: Trials, spec: Specification, flow: Flow, notes: Notes, unlikely: float = 1e-3) -> None:
    """Warn of arm sizes that `exposure_prob` would give less often than `unlikely`."""
    planned = trials.layout.arms.probabilities(spec.exposure_prob)
    if planned is None:
        return
    sizes = np.bincount(trials.arm[0])
    expected = planned * trials.n
    is_unlikely = special.chdtrc(len(sizes) - 1, np.sum((sizes - expected) ** 2 / expected)) < unlikely
    if is_unlikely and flow.excluded:
        advice = "Either that is wrong, or the arms lost rows unequally, which can bias the estimate."
    elif is_unlikely:
        advice = (
            "A wrong probability gives a wrong standard error. One number is the probability of the arm that is not "
            'the reference; "observed" uses the shares.'
        )
    elif flow.left_out and not flow.excluded and _understates_variance(sizes, expected):
        advice = (
            "If the subset removed more of one arm for a reason, the standard error is too small. Pass "
            'exposure_prob="observed".'
        )
    else:
        return
    notes.warn(
        f"The arms {listing(trials.arm_labels, 20)} have {listing(sizes, 20)} {spec.counted}, but exposure_prob "
        f"implies about {listing(expected.round().astype(int), 20)}. {advice}",
        code="allocation",
    )


def _understates_variance(sizes: Array, expected: Array) -> bool:
    """Whether the design's probabilities give a contrast a tenth too little variance, at equal spread."""
    used, right = sizes / expected**2, 1 / sizes
    return bool(((right[1:] + right[0]) / (used[1:] + used[0])).max() > 1.1)


def _note_imbalance(trials: Trials, notes: Notes) -> None:
    """Randomisation all but rules out a covariate that is six standard errors apart between arms."""
    x, n = trials.x[0], trials.n
    inside = (trials.arm[0] == np.arange(trials.n_arms)[:, None]).astype(np.float64)
    sizes = inside.sum(axis=1)
    sums = x @ inside.T
    means = sums.sum(axis=1) / n
    variances = np.vecdot(x, x) / n - means**2
    for column in np.flatnonzero(variances < 1e-6 * means**2):  # too far from zero for that formula
        variances[column] = x[column].var()
    between = ((sums - np.outer(means, sizes)) ** 2 / (sizes * (1 - sizes / n))).max(axis=1)
    suspect = (between > 36 * variances) & (variances > 1e-20 * means**2)
    suspect[[0, *trials.arm_columns]] = False
    if suspect.any():
        notes.warn(
            f"The arms differ far more than randomisation allows in {listing(np.array(trials.column_names)[suspect])}. "
            "A covariate that depends on the arm biases the estimate: remove any that was measured after baseline, "
            "from a score too, and write an interaction as arm * x, not as a column.",
            code="imbalance",
        )


def _note_score_imbalance(name: str, trials: Trials, notes: Notes) -> None:
    """A score that has seen the trial's outcomes has absorbed some of the effect, and so predicts the arm."""
    if name not in trials.column_names:
        return
    x, place = trials.x[0], trials.column_names.index(name)
    others = np.delete(x, [place, *trials.arm_columns], axis=0).T
    targets = np.column_stack([x[place], trials.arm[0][:, None] == np.arange(trials.n_arms)])
    left = targets - others @ np.linalg.lstsq(others, targets)[0]
    sizes = np.linalg.norm(left, axis=0)
    if (sizes < 1e-8 * np.linalg.norm(targets, axis=0)).any():
        return
    correlations = left[:, 0] @ left[:, 1:] / (sizes[0] * sizes[1:])
    if np.abs(correlations).max() * np.sqrt(trials.n - others.shape[1]) > _SCORE_APART:
        notes.warn(
            f"The arms differ far more than randomisation allows in {name!r}. A score that was "
            "trained on this trial's outcomes, even blinded, or that uses anything measured after baseline, absorbs "
            "the effect and biases the estimate. Check how it was made.",
            code="score_imbalance",
        )


def _note_unbounded_interval(effects: Effects, trials: Trials, notes: Notes) -> None:
    if effects.scale != RECIPROCAL:
        return
    lows, highs = effects.limits(0.95)
    for arm, low, high in zip(trials.arm_labels[1:], lows[0], highs[0], strict=True):
        if low < 0 < high:
            notes.warn(
                f"For arm {arm!r}, the 95% interval holds no effect, where the estimand is infinite. It is in two "
                f"parts, up to {-1 / high:.4g} and from {-1 / low:.4g} up, and is shown as "
                "unbounded. Report the difference too.",
                code="unbounded_interval",
            )


def _note_estimand(
    estimates: ArmEstimates, effects: Effects, estimand: Estimand, outcome_range: OutcomeRange, notes: Notes
) -> None:
    if estimand.test_scale.log and outcome_range.observed[0] < 0 and not estimand.ignores_a_shift:
        near_zero = estimates.means[0] ** 2 < 9 * np.diag(estimates.covariance[0])
        if not effects.scale.log:
            notes.add(
                "The arms' means differ in sign, so their ratio has no logarithm and is tested as it is.",
                code="means_differ_in_sign",
            )
        if near_zero.any() if effects.scale.log else near_zero[0]:
            notes.warn(
                "An arm's mean is within three standard errors of zero, so the interval of a ratio may mislead. "
                "Use a difference.",
                code="mean_near_zero",
            )
    if "numerical" in estimand.functions.how.values():
        notes.add(
            "The estimand has no symbolic derivative, so its derivatives are numerical.", code="numerical_derivatives"
        )
    if np.isnan(effects.null).any():
        notes.add(
            "The estimand's no-effect value is undefined or depends on the control mean, so the test of no effect "
            "compares the arm means directly.",
            code="no_fixed_null",
        )
