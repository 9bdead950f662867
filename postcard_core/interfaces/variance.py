"""The interface of a variance method."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar

import attrs

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.errors import Note, PostcardError
from postcard_core.interfaces.component import Component

#: What a trial can have that a method must declare, and how messages word it.
FEATURES = {
    "arm_interactions": "interactions with the arm",
    "multi_arm": "more than two arms",
    "rates": "rates with unequal follow-up",
    "permuted_block": "stratified permuted blocks",
    "minimization": "minimisation",
}


@attrs.frozen(eq=False)
class Covariance:
    """The covariance of the arm means, with what a result should say about it.

    Attributes:
        matrix: `(k, k)`, or `(B, k, k)` from a batched method, with NaN for a trial that it cannot handle.
        df: Degrees of freedom of the t distribution for tests and intervals. Infinity gives the normal.
        notes: Sentences for the result's notes.
        failure: The cause and remedy to report where `matrix` is NaN.
    """

    matrix: Array
    df: float | Array = math.inf
    notes: Sequence[str] = ()
    failure: str = ""


@attrs.frozen(slots=False, eq=False, kw_only=True)
class VarianceMethod(Component):
    """A way to estimate the covariance of the arm means. The delta method then serves any estimand.

    Attributes:
        covariance: `covariance(trial, **options)` gets a `FittedTrial` and returns a matrix or a `Covariance`.
        options: Its further arguments, with their defaults.
        batched: Whether it takes a leading axis of trials. If not, it is called once per trial.
        supports: The features that it handles, out of `arm_interactions`, `multi_arm`, `rates`,
            `permuted_block` and `minimization`. A trial with any other is refused.
        ignores: Randomisation schemes that it runs under but takes no account of. The result says so.
        reasons: For a refused feature, the reason to give.
    """

    kind: ClassVar[str] = "variance method"
    covariance: Callable[..., Array | Covariance]
    options: Mapping[str, Any] = attrs.field(factory=dict)
    batched: bool = False
    supports: Collection[str] = ("arm_interactions",)
    ignores: Collection[str] = ()
    reasons: Mapping[str, str] = attrs.field(factory=dict)

    def validate(self) -> None:
        if not callable(self.covariance):
            raise PostcardError(f"The covariance of the variance method {self.name!r} must be a function.")
        for feature in (*self.supports, *self.ignores, *self.reasons):
            checks.choice(f"A feature of the variance method {self.name!r}", feature, FEATURES)

    def admit(self, features: Collection[str]) -> list[str]:
        """Refuse a trial with an unsupported feature. Return a note for each one that is ignored."""
        for feature in features:
            if feature not in self.supports and feature not in self.ignores:
                reason = f": {self.reasons[feature]}" if feature in self.reasons else ""
                raise PostcardError(
                    f"The variance method {self.name!r} does not support {FEATURES[feature]}{reason}. "
                    "Choose another with variance=..."
                )
        text = "The variance method {!r} takes no account of {}, so the standard error may be too large."
        ignored = [FEATURES[feature] for feature in features if feature in self.ignores]
        return [Note(text.format(self.name, scheme), "randomization_ignored") for scheme in ignored]
