"""Net monetary benefit, `threshold * effect - cost`, for a trial that measures both health and cost."""

from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import NDArray

import postcard_core as pc
from postcard_core.toolkit import GlmEstimator, OutcomeColumns, Outcomes, Settings, check_number

POSTCARD_API_VERSION = 1


def _threshold(value: float) -> float:
    return check_number("threshold", value, 0)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class NetBenefit(GlmEstimator):
    """`threshold` is what one unit of effect, such as a quality-adjusted life year, is worth in the cost's currency."""

    outcome_form: ClassVar[str] = "Benefit(effect, cost)"
    threshold: float = attrs.field(default=20_000, converter=_threshold)

    def read_outcome(self, columns: OutcomeColumns, settings: Settings) -> Outcomes:
        return Outcomes({"effect": columns.numbers(0), "cost": columns.numbers(1)})

    def derive(self, outcomes: Outcomes, arm: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(self.threshold * outcomes["effect"] - outcomes["cost"])


@pc.hookimpl
def postcard_estimators() -> list[pc.Estimator]:
    return [NetBenefit(name="net_benefit", description="Net monetary benefit at a threshold")]
