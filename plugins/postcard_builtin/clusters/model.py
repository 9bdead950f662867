"""The weighted GLM of a cluster-randomised trial, and the arm means that it gives.

With weights `w` that add up to 1, predictions `m_a` under arm `a`, and residuals `e`,

    psi_a = sum w m_a + (sum w e / sum w, both over arm a)

The second term is zero under a canonical link. Under any other it keeps the estimate consistent if the model is wrong.
There is no random effect, since one would weigh the clusters anew, and so change what is estimated.
"""

from __future__ import annotations

import attrs
import numpy as np

from postcard_builtin.clusters.grouping import Array
from postcard_core.toolkit import Outcomes, Settings, Trials, fit_glms

CONSTANT = "The outcome is the same for everyone, so no effect can be estimated."
NOT_ESTIMABLE = (
    "The effect is not estimable: the model needs a combination of arm and covariates that no cluster has. Use fewer "
    "covariates that are constant within clusters, or merge levels that occur in one arm only."
)
NO_FIT = (
    "The GLM did not converge, or its predictions left the outcome's range. Use the log link, or for risks the "
    "logit, use fewer covariates, or raise max_iter."
)


def response(outcomes: Outcomes) -> Array:
    """The outcome, per unit of time if there is follow-up. Weighted by that time, it fits as counts with an offset."""
    follow_up = outcomes.get("follow_up")
    return outcomes["y"] if follow_up is None else outcomes["y"] / follow_up


@attrs.frozen(eq=False, kw_only=True)
class Fit:
    """`B` fits. The last three arrays are those of the least-squares problem that the GLM is at its solution.

    Attributes:
        psi: The arm means, `(B, k)`.
        at_bound: Arms in which every outcome is on one bound, as with no events, `(B, k)`.
        residuals: Each outcome less its prediction, `(B, n)`.
        spread: `w (m_a - psi_a)`, each participant's part in the error that comes from the covariates, `(B, k, n)`.
        design: The design times the root of the working weights, with orthonormal rows, `(B, p, n)`.
        errors: The residuals in units of their standard deviation under the working model, `(B, n)`.
        loadings: How far each of those errors moves each arm mean, `(B, k, n)`.
    """

    psi: Array
    at_bound: Array
    coef: Array
    aliased: Array
    separated: Array
    failures: dict[str, Array]
    residuals: Array
    spread: Array
    design: Array
    errors: Array
    loadings: Array


def fit_means(trials: Trials, weights: Array, settings: Settings) -> Fit:
    """Fit, predict everyone under each arm, and average."""
    y, columns = response(trials.outcomes), list(trials.arm_columns)
    unequal = weights * trials.n if np.ptp(weights) > 0 else None
    glm = fit_glms(trials.x, y, settings.family, unequal, max_iter=settings.max_iter, tol=settings.tol)
    family, basis = settings.family.with_parameter(glm.parameter), glm.basis

    eta = glm.eta[:, None] + (glm.coef[:, None, None, columns] @ trials.arm_shift)[:, :, 0]
    predictions, mu = family.link.inverse(eta), family.link.inverse(glm.eta)
    in_arm = (trials.arm[:, None] == np.arange(trials.n_arms)[:, None]) * weights[:, None]
    in_arm /= in_arm.sum(axis=-1, keepdims=True)
    plain, lift = np.vecdot(predictions, weights[:, None]), np.vecdot(in_arm, (y - mu)[:, None])
    residuals = y - mu - np.take_along_axis(lift, trials.arm, axis=-1)

    # An arm with no events has a mean of exactly 0, which the solver only approaches.
    psi, at_bound = plain + lift, np.zeros(plain.shape, dtype=bool)
    for bound in filter(np.isfinite, family.bounds):
        is_there = np.vecdot(in_arm, (y != bound)[:, None]) == 0
        psi, at_bound = np.where(is_there, bound, psi), at_bound | is_there

    # The gradient of each mean in the coefficients of the basis: that of the predictions, less that of the lift.
    slopes, own_slope = weights[:, None] * family.link.derivative(eta, predictions), family.link.derivative(glm.eta, mu)
    gradient = (slopes - in_arm * own_slope[:, None]) @ basis.z.mT
    gradient += np.vecdot(trials.arm_shift, slopes[:, :, None]) @ basis.transform[..., columns].mT

    root = np.sqrt(weights / family.variance(mu))
    design = basis.z * (root * own_slope)[:, None]
    whitening = _inverse_root(design @ design.mT)
    design = whitening @ design
    is_open = ~at_bound[..., None]
    return Fit(
        psi=psi,
        at_bound=at_bound,
        coef=glm.coef,
        aliased=basis.aliased,
        separated=glm.separated,
        failures=_failures(trials, y, psi, basis.relations, glm.failure > 0),
        residuals=residuals,
        spread=weights[:, None] * (predictions - plain[..., None]) * is_open,
        design=design,
        errors=root * residuals,
        loadings=(in_arm / np.where(root > 0, root, 1)[:, None] + gradient @ whitening.mT @ design) * is_open,
    )


def _inverse_root(information: Array) -> Array:
    """`R` with `R H R' = I`, but for rows of zeros where a column is redundant."""
    values, vectors = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
    values = np.where(values > 1e-14 * values[:, -1:], values, np.inf)
    return np.asarray(vectors.mT / np.sqrt(values)[..., None])


def _failures(trials: Trials, y: Array, psi: Array, relations: Array, has_no_fit: Array) -> dict[str, Array]:
    # A counterfactual row must keep every linear relation that holds among the observed rows.
    not_estimable = np.zeros(len(trials), dtype=bool)
    for trial in np.flatnonzero(relations.any(axis=(1, 2))):
        own = relations[trial][relations[trial].any(axis=-1)][:, list(trials.arm_columns)]
        not_estimable[trial] = (np.abs(own @ trials.arm_shift[trial]) > 1e-10).any()
    low, high = y.min(axis=-1, keepdims=True), y.max(axis=-1, keepdims=True)
    is_plausible = (psi >= 2 * low - high) & (psi <= 2 * high - low)
    return {
        CONSTANT: (low == high)[:, 0],
        NOT_ESTIMABLE: not_estimable,
        NO_FIT: has_no_fit | ~is_plausible.all(axis=-1),
    }
