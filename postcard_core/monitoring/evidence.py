"""What each look has shown, from plain numbers or from the results of `analyze`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from scipy import special

from postcard_core import checks
from postcard_core.analysis.result import Analysis
from postcard_core.errors import PostcardError
from postcard_core.interfaces.scale import NATURAL, Scale
from postcard_core.monitoring.rule import numbers, require_rising

#: Below this statistic, its ratio to the estimate is too unsteady to measure the information by.
_NEAR_ZERO = 0.5


@attrs.frozen(kw_only=True)
class Evidence:
    """The looks so far.

    Attributes:
        statistics: Normal statistics, which are positive on the tested side.
        amounts: The information, counted in `unit`.
        precision: The inverse variance of the estimate, on the test's `scale`, for each unit of information.
        margin: The null hypothesis, on that scale.
        sign: 1 if the alternative is `"greater"`, and -1 if it is `"less"`.
    """

    statistics: list[float]
    amounts: list[float]
    unit: str
    precision: float
    margin: float
    sign: int
    scale: Scale = NATURAL

    def theta(self, effect: float) -> float:
        """An effect as the drift of the statistic, for each root of a unit of information."""
        self.scale.require("effect", checks.number("effect", effect))
        return self.sign * (float(self.scale.forward(effect)) - self.margin) * math.sqrt(self._known_precision)

    def on_test_scale(self, theta: float) -> float:
        return self.margin + self.sign * theta / math.sqrt(self._known_precision)

    @property
    def _known_precision(self) -> float:
        if not self.precision > 0:
            raise PostcardError(
                "The last look has a test but no finite estimate, as when an arm has no events. Its decision and "
                "p-value stand. For an estimate, monitor a difference."
            )
        return self.precision


def from_numbers(estimates: Any, std_errors: Any, margin: float | None, sign: int) -> Evidence:
    values, errors = numbers("estimates", estimates), numbers("std_errors", std_errors, 0)
    if len(values) != len(errors):
        raise PostcardError(f"There are {len(values)} estimates and {len(errors)} std_errors. Give both for each look.")
    null, information = 0.0 if margin is None else checks.number("margin", margin), [error**-2 for error in errors]
    require_rising("The information, 1 / std_error^2,", information)
    statistics = [sign * (value - null) / error for value, error in zip(values, errors, strict=True)]
    return Evidence(statistics=statistics, amounts=information, unit="information", precision=1, margin=null, sign=sign)


def from_results(fits: Sequence[Analysis], margin: float | None, sign: int) -> Evidence:
    """Each look's own one-sided p-value becomes a normal statistic, and its estimator counts its information."""
    _require_one_analysis(fits)
    counts = [fit.estimator.count_information(fit._trials) for fit in fits]
    amounts, unit = [float(amount) for amount, _ in counts], counts[-1][1]
    require_rising(f"The number of {unit}", amounts)
    statistics = [sign * _normal_statistic(fit, margin) for fit in fits]

    last = fits[-1]._only()
    null = float(last.scale.forward(last.null[0] if margin is None else margin))
    if not math.isfinite(null):
        raise PostcardError("The estimand has no fixed value under no effect. Pass a margin, or monitor a difference.")
    distance, error = abs(float(last.value[0]) - null), float(last.scaled_error[0])
    information = (statistics[-1] / distance) ** 2 if distance and abs(statistics[-1]) > _NEAR_ZERO else error**-2
    precision = information / amounts[-1]
    return Evidence(
        statistics=statistics, amounts=amounts, unit=unit, precision=precision, margin=null, sign=sign, scale=last.scale
    )


def _normal_statistic(fit: Analysis, margin: float | None) -> float:
    """From the smaller tail, which keeps its precision."""
    greater, less = (max(fit.test(margin, side).p_value, 1e-300) for side in ("greater", "less"))
    return float(-special.ndtri(greater) if greater < less else special.ndtri(less))


def _require_one_analysis(fits: Sequence[Analysis]) -> None:
    """A model that changes between looks breaks the independence of the increments."""

    def method(fit: Analysis) -> dict[str, Any]:
        record = fit.provenance
        components = {role: (part["name"], part["options"]) for role, part in record["components"].items()}
        score = fit.prog and (fit.prog.fingerprint or fit.prog.record().description)
        settings = {name: value for name, value in record["settings"].items() if name != "subset"}
        contrast = [[fit.arms[arm] for arm in pair] for pair in fit._pairs]
        return components | settings | {"estimand's function": fit.estimand.text, "score": score, "contrast": contrast}

    first = method(fits[0])
    for look, fit in enumerate(fits[1:], start=2):
        for name, value in method(fit).items():
            if value != first.get(name):
                raise PostcardError(
                    f"Look {look} differs from look 1 in its {name}. The bounds hold only for one analysis that is "
                    "repeated on more data, so run the same call, with the same frozen score, at every look."
                )


def holds_results(estimates: Any) -> bool:
    return np.iterable(estimates) and any(isinstance(item, Analysis) for item in estimates)
