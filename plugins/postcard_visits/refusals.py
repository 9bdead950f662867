"""Why a trial cannot be fitted. Each reason names the visit, and belongs to one trial of a batch."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from postcard_core.toolkit import Trials
from postcard_visits.algebra import Array, diagonal, inverse_root
from postcard_visits.design import Design, Moments
from postcard_visits.structures import Linear, structure

#: From the most general. Those after one count as simpler than it.
_BY_SIMPLICITY = ("unstructured", "toeplitz", "ar1", "compound_symmetry")


class Failures:
    """The first reason for each trial that `failed`."""

    def __init__(self, size: int) -> None:
        self.reasons: dict[str, Array] = {}
        self.failed = np.zeros(size, dtype=bool)

    def add(self, reason: str, mask: Array) -> None:
        if (new := mask & ~self.failed).any():
            self.reasons[reason] = self.reasons.get(reason, False) | new
            self.failed = self.failed | new

    def include(self, reasons: Mapping[str, Array], members: Array | slice = slice(None)) -> None:
        """Add the reasons of a batch that is made of some `members` of this one."""
        for reason, own in reasons.items():
            mask = np.zeros_like(self.failed)
            mask[members] = own
            self.add(reason, mask)


def seen_by_arm(trials: Trials, seen: Array) -> Array:
    """How many were `seen` at each visit in each arm, `(B, T, k)`."""
    return np.asarray(seen @ (trials.arm[..., None] == np.arange(trials.n_arms)).astype(np.float64))


def refuse_thin_visits(moments: Moments, failures: Failures, *, on_earlier_visits: bool) -> None:
    """A visit needs more outcomes than its regression has coefficients, which may include the earlier visits'."""
    layout, seen = moments.layout, moments.counts @ moments.patterns.seen
    rank = (~moments.aliased[:, : layout.crossed]).sum(axis=1, keepdims=True)
    needed = rank + 1 + on_earlier_visits * np.arange(len(layout.visits))
    for t in np.flatnonzero((seen < needed).any(axis=0)).tolist():
        counts = f": {seen[0, t]:.0f}, where it needs {needed[0, t]}" if len(moments) == 1 else ""
        failures.add(
            f"Visit {layout.visits[t]!r} has too few outcomes{layout.whose} for the model{counts}. Leave it out with "
            "subset, as you should an unscheduled visit, or use fewer covariates.",
            seen[:, t] < needed[:, t],
        )


def refuse_absent_arms(trials: Trials, design: Design, seen: Array, failures: Failures) -> None:
    """One outcome in an arm is fitted exactly, and would count as having no error."""
    lacking = seen_by_arm(trials, seen) < 2
    for t, arm in np.argwhere(lacking.any(axis=0)):
        failures.add(
            f"Arm {trials.arm_labels[arm]!r} has fewer than two outcomes at visit {design.layout.visits[t]!r}. Leave "
            "that visit or that arm out with subset.",
            lacking[:, t, arm],
        )
    failures.add(
        "The effect is not estimable: the model needs a combination of arm and covariates that nobody in the trial "
        "has. Remove the interaction or the covariate, or merge levels that occur in one arm only.",
        ~design.estimable,
    )


def refuse_absent_levels(moments: Moments, failures: Failures, remedy: str = "") -> None:
    """Everyone's covariates enter the means, so those who were seen must show the effect of each."""
    layout, q, crossed = moments.layout, moments.q, moments.layout.crossed
    lost: Array = (diagonal(moments.roots)[..., :crossed] == 0) & ~moments.aliased[:, None, :crossed]
    for t, column in np.argwhere(lost.any(axis=0)):
        term = layout.terms[column]
        cause = f"nobody with one of its levels was seen there. Merge rare levels{remedy}, or leave the term out."
        if term in layout.imputed:
            cause = (
                f"nobody who lacks {layout.imputed[term]!r} was seen there. The term marks the imputed values. Fill "
                f'in the covariate beforehand, as with its mean{remedy}, or pass missing="drop".'
            )
        failures.add(
            f"The term {term!r} cannot be estimated at visit {layout.visits[t]!r}{layout.whose}, as when {cause}",
            lost[:, t, column],
        )
    if crossed < q:
        ever_seen = moments.summed(moments.patterns.seen.sum(axis=1)[None] > 0)[:, 0, :q, :q]
        lost = (diagonal(inverse_root(ever_seen)) == 0) & ~moments.aliased
        for column in np.flatnonzero(lost.any(axis=0)).tolist():
            failures.add(
                f"The term {layout.terms[column]!r} cannot be estimated{layout.whose}, as when nobody with one of its "
                "levels has an outcome. Merge rare levels, or leave the term out.",
                lost[:, column],
            )


def _unpaired(moments: Moments, shape: Linear) -> Array:
    """A mask of the parameters for which nobody was seen at two visits that they join, `(B, K)`."""
    together = moments.counts @ moments.patterns.pairs.reshape(len(moments.patterns.seen), -1)
    return np.asarray(together @ shape.marks.reshape(len(shape.marks), -1).T == 0)


def simpler_covariances(moments: Moments, shape: Linear, can_fit: Callable[[Linear], bool] | None = None) -> str:
    """A sentence that advises the simpler covariances that the patterns of visits and `can_fit` allow, if any do."""
    names = _BY_SIMPLICITY[_BY_SIMPLICITY.index(shape.name) + 1 :] if moments.layout.has_choice else ()
    others = [structure(name, len(moments.layout.visits)) for name in names]
    usable = [
        f'"{other.name}"'
        for other in others
        if other.name != shape.name and not _unpaired(moments, other).any() and (can_fit is None or can_fit(other))
    ]
    return f" Or name a simpler covariance: {' or '.join(usable)}." if usable else ""


def refuse_unpaired_visits(moments: Moments, shape: Linear, failures: Failures, advice: Callable[[], str]) -> None:
    layout, unknown = moments.layout, _unpaired(moments, shape)
    for parameter in np.flatnonzero(unknown.any(axis=0)):
        first, second = (layout.visits[t] for t in np.argwhere(shape.marks[parameter])[0])
        if (unknown[:, parameter] & ~failures.failed).any():
            failures.add(
                f"Nobody{layout.whose} was seen at both visit {first!r} and visit {second!r}, so their covariance is "
                f"unknown. Leave one visit out with subset.{advice()}",
                unknown[:, parameter],
            )


def refuse_singular(
    moments: Moments, sigma: Array, singular: Array, failures: Failures, advice: Callable[[], str]
) -> None:
    """Name the visit that the earlier ones leave least variance."""
    for trial in np.flatnonzero(singular & ~failures.failed):
        matrix = np.nan_to_num(sigma[trial])
        ridge = (1e-12 * np.abs(matrix).max() + 1e-100) * np.eye(len(matrix))
        left = [1 / np.linalg.pinv((matrix + ridge)[: t + 1, : t + 1])[t, t] for t in range(len(matrix))]
        failures.add(
            f"The covariance is singular: the outcome at visit {moments.layout.visits[int(np.argmin(left))]!r}"
            f"{moments.layout.whose} is constant, or follows exactly from the covariates and other visits. If it is a "
            f"baseline or a copy of another visit, leave it out with subset. If the participants are too few, use "
            f"fewer visits.{advice()}",
            np.arange(len(singular)) == trial,
        )
