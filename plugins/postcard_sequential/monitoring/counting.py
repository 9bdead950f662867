"""How much information a look's result has."""

from __future__ import annotations

import math

import numpy as np

from postcard_core.analysis.result import Analysis
from postcard_core.data.trial import Trials
from postcard_core.errors import Notes, PostcardError

COUNT, INVERSE_VARIANCE = "count", "inverse_variance"
#: The unit of `1 / std_error^2`.
INFORMATION = "information"
_BY_VARIANCE = f'information="{INVERSE_VARIANCE}"'


def count_information(fit: Analysis, way: str) -> tuple[float, str]:
    """The amount and its unit: by the estimator's own count, or as the inverse variance on the scale of the test."""
    estimator = fit.estimator
    if way == INVERSE_VARIANCE:
        error = float(fit.effects().scaled_error[0])
        amount, unit = error**-2 if error > 0 else math.nan, INFORMATION
    elif estimator.supplies("count_information"):
        amount, unit = estimator.count_information(fit.workings.trials)
    else:
        amount, unit = complete_outcomes(fit.workings.trials)[0], "participants with a complete outcome"
    if not 0 < amount < math.inf:
        remedy = "Count it in the estimator's own unit" if way == INVERSE_VARIANCE else f"Pass {_BY_VARIANCE}"
        raise PostcardError(
            f"For a result of the estimator {estimator.name!r}, the amount of {unit} is {amount:g}, but must be a "
            f"positive number. {remedy}, or take the look when there are more data."
        )
    return float(amount), unit


def complete_outcomes(trials: Trials) -> list[int]:
    """In each trial, the number of participants who lack no part of their outcome."""
    lacking = np.zeros(trials.arm.shape, dtype=bool)
    for array in trials.outcomes.arrays.values():
        if array.dtype.kind == "f":
            lacking |= np.isnan(array).reshape(len(trials), -1, trials.n).any(axis=1)
    return list((~lacking).sum(axis=-1).tolist())


def review_count(fit: Analysis, way: str, notes: Notes) -> None:
    """Say where the level rests on something that was not checked."""
    estimator = fit.estimator
    estimator.review_look(fit.workings.trials, notes)
    if way == INVERSE_VARIANCE:
        notes.add(
            "Information is 1 / std_error^2. That holds the level if the estimator makes efficient use of those who "
            "are part-way through follow-up, and the trial is large enough for its standard errors to be steady.",
            code="information_by_variance",
        )
    elif not estimator.supplies("count_information"):
        notes.warn(
            f"The estimator {estimator.name!r} supplies no count_information, so participants with a complete outcome "
            "were counted. That holds the level only if their outcomes do not change from look to look. If they do, "
            f"as a censored time does, pass {_BY_VARIANCE}.",
            code="information_by_count",
        )
