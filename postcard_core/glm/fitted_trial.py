"""The read-only view of a fitted trial that a variance method gets."""

from __future__ import annotations

import functools
from typing import Any

import attrs
import numpy as np

from postcard_core.arrays import Array, group_sums, keep_heap, read_only
from postcard_core.errors import PostcardError
from postcard_core.glm.linearisation import Linearisation, linearise
from postcard_core.glm.means import ArmMeans, estimate_means, own_arm
from postcard_core.interfaces.family import Family

_REFIT_CELLS = 300_000


@attrs.frozen(eq=False)
class Refits:
    """The estimator run again under `R` sets of weights.

    Attributes:
        means: The arm means, `(R, k)`, and NaN where the refit failed.
        predictions: Everyone's predictions, also for those with weight 0, `(R, k, n)`, if asked for.
        lost_columns: Whether a design column became redundant, as when a rare level drops out, `(R,)`.
    """

    means: Array
    predictions: Array | None
    lost_columns: Array


@attrs.frozen(slots=False, eq=False, repr=False)
class FittedTrial:
    """A fitted trial of `n` participants, `k` arms and `p` coefficients. Arm 0 is the reference.

    Shapes are for one trial. For a method with `batched=True`, every array has a leading axis of trials.

    Attributes:
        seed: The analysis's seed, the only source of randomness that a method may use.
    """

    _fit: ArmMeans
    seed: int
    _batched: bool

    def _view(self, array: Array) -> Array:
        return read_only(array if self._batched else array[0, ...])

    @property
    def n(self) -> int:
        """The number of participants."""
        return int(self._fit.trials.y.shape[-1])

    @property
    def n_arms(self) -> int:
        """The number of arms."""
        return self._fit.trials.n_arms

    @property
    def n_coefficients(self) -> Array:
        """The number of coefficients, less the redundant ones."""
        return self._view((~self._fit.glm.basis.aliased).sum(axis=-1))

    @property
    def family(self) -> Family:
        """The family, as it was specified."""
        return self._fit.plug_in.family

    @property
    def augment(self) -> bool:
        """Whether the predictions are augmented."""
        return self._fit.plug_in.augment

    @property
    def randomization(self) -> str:
        """`"simple"`, `"permuted_block"` or `"minimization"`."""
        return self._fit.trials.randomization

    @property
    def n_strata(self) -> int:
        """The number of joint strata. Within a batch, a trial may lack some."""
        return self._fit.trials.n_strata

    @property
    def strata(self) -> Array:
        """Each participant's joint stratum as 0, 1, ..., `(n,)`. All are 0 without strata."""
        trials = self._fit.trials
        return self._view(np.zeros_like(trials.arm) if trials.strata is None else trials.strata)

    @property
    def arm(self) -> Array:
        """Each participant's arm as 0, 1, ..., `(n,)`."""
        return self._view(self._fit.trials.arm)

    @functools.cached_property
    def indicators(self) -> Array:
        """Whether each participant is in each arm, `(k, n)`."""
        return read_only(np.asarray(self.arm[..., None, :] == np.arange(self.n_arms)[:, None]))

    @property
    def probabilities(self) -> Array:
        """The arms' probabilities, from `exposure_prob`, `(k,)`."""
        return self._view(self._fit.trials.probabilities)

    @property
    def design(self) -> Array:
        """The design matrix, transposed, `(p, n)`."""
        return self._view(self._fit.trials.x)

    @property
    def basis(self) -> Array:
        """Orthogonal rows of mean square 1 that span the design, `(p, n)`. A redundant column's row is 0."""
        return self._view(self._fit.glm.basis.z)

    @property
    def y(self) -> Array:
        """The outcomes, `(n,)`. For rates, the linearised `psi_a + (Y - psi_a T) / mean_a(T)`."""
        return self._view(self._fit.response)

    @property
    def means(self) -> Array:
        """The estimated arm means, `(k,)`."""
        return self._view(self._fit.psi)

    @property
    def predictions(self) -> Array:
        """Everyone's prediction under each arm, after any augmentation, `(k, n)`."""
        return self._view(self._fit.predictions)

    @functools.cached_property
    def residuals(self) -> Array:
        """`y` less the prediction under the participant's own arm, `(n,)`."""
        return read_only(self.y - own_arm(self.predictions, self.arm))

    def linearise(self, *, observed: bool = False) -> Linearisation:
        """Leverages and shares in the error of the means, by the expected or the `observed` information."""
        with np.errstate(all="ignore"):
            return Linearisation(*map(self._view, attrs.astuple(linearise(self._fit, observed), recurse=False)))

    def cell_sums(self, values: Array | None = None) -> Array:
        """Sums of `values` (counts for `None`) in each stratum and arm, `(n,) -> (strata, k)`."""
        sums = group_sums(values, self._view(self._fit.trials.cells), self.n_strata * self.n_arms)
        return sums.reshape(*sums.shape[:-1], self.n_strata, self.n_arms)

    def refit(self, weights: Any, *, predictions: bool = False) -> Refits:
        """Run the estimator again for each row of `weights`, `(R, n)`, which says how often each participant counts."""
        size, k, n = self._fit.predictions.shape
        weights = np.asarray(weights)
        if weights.ndim < 2 or weights.shape[-1] != n or not (weights >= 0).all():
            raise PostcardError(f"refit needs weights of shape (R, {n}), none negative, but got {weights.shape}.")
        keep_heap()
        repeats = weights.shape[-2]
        weights = np.broadcast_to(weights, (size, repeats, n))
        means, lost = np.empty((size * repeats, k)), np.empty(size * repeats, dtype=bool)
        everyone = np.empty((size * repeats, k, n)) if predictions else None
        chunk = max(1, _REFIT_CELLS // self._fit.trials.x[0].size)
        for start in range(0, size * repeats, chunk):
            rows = np.arange(start, min(start + chunk, size * repeats))
            members, counts = rows // repeats, weights[rows // repeats, rows % repeats].astype(np.float64)
            again = estimate_means(self._fit.trials.take(members), self._fit.plug_in, counts)
            failed = again.failure > 0
            means[rows] = np.where(failed[:, None], np.nan, again.psi)
            lost[rows] = (again.glm.basis.aliased & ~self._fit.glm.basis.aliased[members]).any(axis=-1)
            if everyone is not None:
                everyone[rows] = np.where(failed[:, None, None], np.nan, again.predictions)

        def shaped(array: Array) -> Array:
            return self._view(array.reshape(size, repeats, *array.shape[1:]))

        return Refits(shaped(means), None if everyone is None else shaped(everyone), shaped(lost))
