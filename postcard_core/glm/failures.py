"""Why a GLM gives no arm means. A batch keeps one code per trial, and a single analysis raises its message."""

from __future__ import annotations

import enum

import numpy as np

from postcard_core.arrays import Array


class Failure(enum.IntEnum):
    NONE = 0
    EMPTY_ARM = enum.auto()
    EMPTY_STRATUM = enum.auto()
    CONSTANT_OUTCOME = enum.auto()
    NO_START = enum.auto()
    NOT_ESTIMABLE = enum.auto()
    NOT_CONVERGED = enum.auto()
    OUTSIDE_LINK = enum.auto()
    RUNAWAY = enum.auto()

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Failure.NONE: "",
    Failure.EMPTY_ARM: "An arm has fewer than two participants, so its variance cannot be estimated.",
    Failure.EMPTY_STRATUM: (
        "A stratum lacks an arm, and is too large for randomisation to explain that. Check that strata names the "
        "columns that randomisation used, merge strata, or leave that one out with subset."
    ),
    Failure.CONSTANT_OUTCOME: "The outcome is the same for everyone, so no effect can be estimated.",
    Failure.NO_START: "The outcome's mean is outside the range of the link. Choose another link.",
    Failure.NOT_ESTIMABLE: (
        "The effect is not estimable: the model needs a combination of arm and covariates that nobody in the "
        "trial has. Remove the interaction or the covariate, or merge levels that occur in one arm only."
    ),
    Failure.NOT_CONVERGED: (
        "The GLM did not converge. Use the family's default link or the log link, use fewer covariates, "
        "or raise max_iter."
    ),
    Failure.OUTSIDE_LINK: (
        "A counterfactual prediction is outside the domain of the link, so it has no mean. Use the log link, "
        'as in family={"name": ..., "link": "log"}.'
    ),
    Failure.RUNAWAY: (
        "The GLM's predictions ran away: an arm's mean is far outside the range of the outcomes. Use fewer "
        "covariates, transform one that has outliers, or choose another family or link."
    ),
}


def first_failure(failure: Array, *later: tuple[Array | np.bool, Failure | Array]) -> Array:
    """`failure`, with each `(mask, code)` filled in where there is no failure yet."""
    for mask, code in later:
        failure = np.where((failure == 0) & mask, int(code) if isinstance(code, Failure) else code, failure)
    return failure
