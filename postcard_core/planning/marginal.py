"""Power and sample size for any marginal effect, from historical controls and predictions of them."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.columns import Table, as_numbers
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.hypothesis import PowerFunction
from postcard_core.options import takes
from postcard_core.planning.design import Design, Moments, PlanningOptions, make_design, refuse_other_scale
from postcard_core.planning.heavy_tails import note_heavy_tails
from postcard_core.planning.power_and_size import Power, SampleSize, checked_dropout


def vector(name: str, values: Any) -> Array:
    """`values` as finite numbers in one dimension."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise PostcardError(f"{name} is ragged, but must hold one number for each control.") from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or len(array) < 2:
        raise PostcardError(
            f"{name} has shape {array.shape}, but must hold one number for each of two or more controls."
        )
    if array.dtype.kind not in "biuf":
        array = as_numbers(name, Table.read(pd.DataFrame({name: array}), [name])[name])
    if (gaps := ~np.isfinite(array)).any():
        rows = Table({}, pd.RangeIndex(len(array))).rows(gaps)
        raise PostcardError(f"{name} is missing or infinite in {rows}. Leave those controls out.")
    return array.astype(np.float64, copy=False)


def _assess(response: Any, predictions: Any, design: Design, notes: Notes) -> tuple[PowerFunction, dict[str, Any]]:
    y, predicted = vector("response", response), vector("predictions", predictions)
    if len(y) != len(predicted):
        raise PostcardError(f"response has {len(y):,} values and predictions {len(predicted):,}. They must pair up.")
    indexed = isinstance(response, pd.Series) and isinstance(predictions, pd.Series)
    if indexed and not response.index.equals(predictions.index) and set(response.index) == set(predictions.index):
        notes.warn(
            "response and predictions have their index in different orders, but were paired by position.",
            code="paired_by_position",
        )
    design, moments = design.settle(y, notes), Moments.of(y, predicted)
    refuse_other_scale(y, predicted, design.bounds)
    if moments.kappa0_squared > 1.1 * moments.var0:
        say = notes.warn if moments.kappa0_squared > 1.5 * moments.var0 else notes.add
        text = "The predictions are worse than the response's mean. Check that they are on the response's scale."
        say(text, code="poor_predictions")
    if (design.tau, design.eta) == (0, 1):
        notes.add(
            "tau=0, eta=1 is a conservative bound on the variance. If the effect is the same for everyone "
            "(tau=1, eta=1), fewer participants are needed.",
            code="variance_bound",
        )
    function, assumptions = design.describe(moments)
    design.note_other_scale(moments, notes)
    note_heavy_tails(y, notes)
    return function, assumptions | {"controls": len(y)}


@takes(PlanningOptions)
def power_marginaleffect(
    response: ArrayLike,
    predictions: ArrayLike,
    target_effect: float,
    exposure_prob: float,
    *,
    n: float | None = None,
    **options: Unpack[PlanningOptions],
) -> Power:
    """The power of a GLM plug-in analysis, `Phi(|target - margin| / sqrt(v / n) - z(1 - alpha/2))`.

    Args:
        response: Outcomes of historical controls.
        predictions: Predictions of them on the same scale, from a model that was not trained on them.
        target_effect: The true value of the estimand.
        exposure_prob: The probability of the treated arm.
        n: The total sample size. By default `len(response)`, as in R.
        **options: Those of `PlanningOptions`. Any other is an error.
    """
    design, notes = make_design(target_effect, exposure_prob, options), Notes()
    function, assumptions = _assess(response, predictions, design, notes)
    size = assumptions["controls"] if n is None else checks.number("n", n, 0)
    power = float(function.power(size, design.target_effect))
    return Power(power, {"n": size, **assumptions}, notes.release(), design.provenance().to_dict())


@takes(PlanningOptions)
def samplesize_marginaleffect(
    response: ArrayLike,
    predictions: ArrayLike,
    target_effect: float,
    exposure_prob: float,
    *,
    power: float = 0.9,
    dropout: float = 0,
    **options: Unpack[PlanningOptions],
) -> SampleSize:
    """The total sample size at which `power_marginaleffect` reaches `power`.

    Args:
        response: As for `power_marginaleffect`.
        predictions: As for `power_marginaleffect`.
        target_effect: As for `power_marginaleffect`.
        exposure_prob: As for `power_marginaleffect`.
        power: The desired power.
        dropout: The share of those enrolled who will give no outcome.
        **options: Those of `PlanningOptions`.
    """
    design, notes, dropout = make_design(target_effect, exposure_prob, options), Notes(), checked_dropout(dropout)
    function, assumptions = _assess(response, predictions, design, notes)
    function.hypothesis.require_beyond(design.target_effect, np.sqrt(function.variance))
    size = float(function.size(power, design.target_effect))
    if size < 100:
        notes.add(
            "The formula is for large samples. Check a trial this small with simulate_trials.", code="small_trial"
        )
    return SampleSize(
        size / (1 - dropout),
        {"power": power, "dropout": dropout, **assumptions},
        notes.release(),
        design.provenance().to_dict(),
    )
