"""The chance that an arm's outcome is higher than its reference's, with half of ties, and its variance.

    theta = sum_j f_1j (F_0(j-1) + f_0j / 2)

A participant's `worth` is their chance of winning against the other arm, turned for the reference. With `m_a` its
prediction under arm `a`, their influence is `phi = sum_a I_a / pi_a (worth - m_a) + m_a - theta`.
"""

from __future__ import annotations

import attrs
import numpy as np

from postcard_builtin.ordinal.distributions import Distributions, mid_ranks
from postcard_builtin.tallies import tally
from postcard_builtin.variance.common import Array
from postcard_core.toolkit import ArmEstimates, Trials

FITTED_EXACTLY = 1 - 1e-7


@attrs.frozen(eq=False)
class Comparison:
    """For each trial: `theta`, and the two parts of the influence on it, `(B, n)`.

    Attributes:
        residuals: `worth - m_a` in the two arms, and 0 in any other.
        predictions: `m_1 + m_0 - 2 theta`.
    """

    theta: Array
    residuals: Array
    predictions: Array

    @classmethod
    def of(cls, trials: Trials, model: Distributions, probabilities: Array, arm: int, reference: int) -> Comparison:
        worths = {arm: mid_ranks(probabilities[:, reference]), reference: 1 - mid_ranks(probabilities[:, arm])}
        theta = np.vecdot(probabilities[:, arm], worths[arm])
        residuals, predictions = np.zeros((2, *trials.arm.shape))
        for code, worth in worths.items():
            expected = model.expected(code, worth)
            residuals += (trials.arm == code) * (np.take_along_axis(worth, model.level, axis=-1) - expected)
            predictions += expected - theta[:, None]
        return cls(theta, residuals, predictions)

    @property
    def is_exact(self) -> Array:
        """Whether the model leaves no residual, and so no measure of chance."""
        return np.asarray(np.abs(self.residuals).max(axis=-1) < 1e-7)

    def influence(self, trials: Trials, shares: Array) -> Array:
        """`phi`, with the arms' `shares` as `pi`, `(B, k) -> (B, n)`."""
        return np.asarray(self.residuals / np.take_along_axis(shares, trials.arm, axis=-1) + self.predictions)

    def influence_variance(self, trials: Trials) -> Array:
        """`var(phi) / n`, less what stratified blocks remove."""
        phi = self.influence(trials, trials.probabilities)
        found = ArmEstimates.from_influence(trials, self.theta[:, None], phi[:, None], self.predictions[:, None])
        return found.covariance[:, 0, 0]

    def small_sample_variance(self, trials: Trials, sizes: Array, leverage: Array) -> tuple[Array, Array]:
        """With residuals over `sqrt(1 - leverage)` and the arms' observed shares, and Satterthwaite's df.

        Without covariates these are DeLong's variance, and the degrees of freedom of Brunner and Munzel (2000).
        """
        weighted = self.residuals * trials.n / np.take_along_axis(sizes, trials.arm, axis=-1)
        weighted /= np.sqrt(np.where(leverage > FITTED_EXACTLY, 1, 1 - leverage))
        phi = weighted + self.predictions
        by_arm = tally(np.zeros_like(trials.arm), trials.arm, (1, trials.n_arms), phi**2)[:, 0] / trials.n**2
        variance = by_arm.sum(axis=-1)
        return variance - _block_gain(trials, weighted), variance**2 / (by_arm**2 / (sizes - 1)).sum(axis=-1)


def _block_gain(trials: Trials, weighted: Array) -> Array | float:
    """What stratified blocks remove: the spread, within strata, of the arms' mean `weighted` residuals.

    Two things would flatter it in a small trial, and are taken out: the noise in those means, and the imbalance that
    incomplete blocks leave.
    """
    if trials.randomization != "permuted_block" or trials.strata is None:
        return 0.0
    shape = trials.n_strata, trials.n_arms
    counts, sums, squares = (tally(trials.strata, trials.arm, shape, part) for part in (None, weighted, weighted**2))
    sizes, shares = counts.sum(axis=2, keepdims=True), counts.sum(axis=1, keepdims=True) / trials.n
    means = sums / np.maximum(counts, 1)
    noise = (squares - sums * means * (counts > 1)) / np.maximum(counts * (counts - 1), 1)
    departures = means - (shares * means).sum(axis=2, keepdims=True)
    spread = (sizes * shares * (departures**2 - (1 - shares) * noise)).sum(axis=2)
    excess = counts - sizes * shares
    imbalance = (excess * means).sum(axis=2) ** 2 - (excess**2 * noise).sum(axis=2)
    gain = ((spread - imbalance) * (counts > 0).all(axis=2)).sum(axis=1)
    return np.asarray(np.maximum(gain, 0) / trials.n**2)
