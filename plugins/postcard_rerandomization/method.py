"""Re-randomisation as a component."""

from __future__ import annotations

from collections.abc import Mapping

import attrs

import postcard_core as pc
from postcard_core.arrays import Array
from postcard_core.registry.method import Method
from postcard_core.toolkit import Comparison, Effects, Redrawable, Settings, Trials
from postcard_rerandomization.effects import check_rerandomization, rerandomization_cautions, rerandomized_effects
from postcard_rerandomization.options import RedrawOptions


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Rerandomization(RedrawOptions):
    """The inference method. Its options are those of `RedrawOptions`."""

    def effects(self, comparison: Comparison) -> Effects:
        method = Method(comparison.estimator, comparison.settings, is_named=True, inference=self)
        return rerandomized_effects(comparison, method, self)

    def cautions(self, trials: Trials, estimator: pc.Estimator) -> Mapping[str, Array]:
        return {} if isinstance(estimator, Redrawable) else rerandomization_cautions(trials)

    def check_design(self, trials: Trials, estimator: pc.Estimator, settings: Settings, margin: float | None) -> None:
        check_rerandomization(trials, Method(estimator, settings, is_named=True, inference=self), self.draws, margin)
