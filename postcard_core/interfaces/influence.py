"""Influence values: how an estimator supplies them, and how one trial's contrasts get theirs."""

from __future__ import annotations

import abc
import functools
from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.trial import Trials
from postcard_core.interfaces.contrast import Pair, Slopes
from postcard_core.interfaces.estimates import ArmEstimates, Estimates
from postcard_core.interfaces.estimator import Estimator, Settings

_IF_INFINITE = "An arm without events makes a ratio infinite. Choose another contrast(), or estimate a difference."


class Linearisable(abc.ABC):
    """A second base class for an `Estimator` that works out influence values only when a result is asked for them.

    One with an `effect` then takes Dunnett's adjustment. `ArmEstimates` that hold their `influence` need none of this.
    """

    @abc.abstractmethod
    def influence_values(self, estimates: Estimates, trials: Trials, settings: Settings) -> Array | None:
        """For a batch of one, each participant's influence on the `means`, `(k, n)`, or the `values`, `(k, k, n)`.

        An estimate's error is about their mean. The `estimates` lack the fields that the estimator's subclass adds.
        """

    def null_influence_values(self, estimates: Estimates, trials: Trials, settings: Settings) -> Array | None:
        """The same, up to a positive factor, for the `statistics` of an estimator that has a test of its own."""
        return None


@attrs.frozen(slots=False, eq=False)
class Influence:
    """The influence values of one trial, which are worked out on first use."""

    estimator: Estimator
    estimates: Estimates
    trials: Trials
    settings: Settings

    @functools.cached_property
    def _values(self) -> tuple[Array, Array]:
        """Those on the estimates, and on the tests of no effect."""
        given, k = (self.estimates, self.trials, self.settings), self.trials.n_arms
        held, shape = (self.estimates.influence, (k,)) if isinstance(self.estimates, ArmEstimates) else (None, (k, k))
        values, at_null = None if held is None else held[0], None
        if values is None and isinstance(self.estimator, Linearisable):
            with np.errstate(all="ignore"):
                values, at_null = self.estimator.influence_values(*given), self.estimator.null_influence_values(*given)
        if values is None or np.shape(values) != (*shape, self.trials.n):
            remedy = "Its author can add them with ArmEstimates.from_influence or toolkit.Linearisable."
            raise self.estimator.lacks("influence value for each participant", "say how estimates covary", remedy)
        return values, values if at_null is None else at_null

    def _of_participants(self, pairs: Sequence[Pair], at_no_effect: bool = False) -> Array:
        if not isinstance(self.estimates, ArmEstimates):
            return np.array([self._values[at_no_effect][pair] for pair in pairs])
        varies = np.diag(self.estimates.covariance[0])[:, None] != 0  # an arm on a bound has no error
        gradient = Slopes.at(self.settings.estimand, self.estimates.means[0], pairs).gradient
        with np.errstate(all="ignore"):
            return np.asarray(gradient @ (self._values[0] * varies))

    def _of_units(self, values: Array) -> Array:
        totals = self.trials.units.total(values - values.mean(axis=-1, keepdims=True))
        return np.asarray(totals * totals.shape[-1] / self.trials.n)

    def on(self, pairs: Sequence[Pair]) -> Array:
        """Each unit's influence on each contrast, centred, `(c, units)`."""
        if not np.isfinite(values := self._of_participants(pairs)).all():
            raise self.estimator.lacks("finite estimate", "give influence values", _IF_INFINITE)
        return self._of_units(values)

    def joint_cov(self, pairs: Sequence[Pair], at_no_effect: bool) -> Array:
        """A matrix with the contrasts' correlation. An infinite estimate takes that of its test.

        Blocks fix the arms' shares of each stratum, so what sets the arms apart within one adds nothing.
        """
        values, of_tests = self._of_participants(pairs, at_no_effect), self._of_participants(pairs, True)
        values = np.where(np.isfinite(values).all(axis=-1, keepdims=True), values, of_tests)
        if (trials := self.trials).randomization == "permuted_block" and trials.strata is not None:
            by_cell, by_stratum = (pd.DataFrame(values.T).groupby(by[0]) for by in (trials.cells, trials.strata))
            values = values - (by_cell.transform("mean") - by_stratum.transform("mean")).to_numpy().T
        values = self._of_units(values)
        return np.asarray(values @ values.T)
