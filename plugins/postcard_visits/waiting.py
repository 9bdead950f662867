"""Saying beforehand that an analysis will take long. The seconds come from its sizes, and no clock is read."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence

import postcard_core as pc
from postcard_visits.algebra import Array
from postcard_visits.design import Moments, find_patterns
from postcard_visits.structures import Linear, Unstructured

_LONG = 15


def _sizes(moments: Moments) -> tuple[int, int, int]:
    """The numbers of patterns, visits and coefficients."""
    patterns, visits = moments.patterns.seen.shape
    return patterns, visits, visits * moments.q


def announce_fit(moments: Moments, structure: Linear) -> None:
    """Most of the time goes to the information on an unstructured covariance."""
    patterns, visits, coefficients = _sizes(moments)
    seconds = (patterns + visits**2 / 4) * (visits * coefficients) ** 2 / 1e10
    is_slow = len(moments) == 1 and isinstance(structure, Unstructured) and seconds > _LONG
    if is_slow and not moments.has_closed_form(structure).all():
        _warn(
            f"The MMRM has {coefficients:,} coefficients and {patterns:,} patterns of its {visits} visits, so it may "
            "take minutes. Fewer visits or covariates, or a simpler covariance, would be quicker."
        )


def announced_refits(groups: Sequence[slice], moments: Moments, structure: Linear, n: int) -> Iterable[slice]:
    """The `groups` of a jackknife's refits. If they are slow, a warning comes first, and a terminal shows a bar."""
    patterns, visits, coefficients = _sizes(moments)
    seconds = n * patterns * (visits + moments.q) ** 2 / 2e8
    if not moments.has_closed_form(structure).all():
        seconds = 12 * seconds + n * coefficients**3 / 1e9
    if seconds <= _LONG:
        return groups
    _warn(
        f"The jackknife refits the model {n:,} times, with {patterns:,} patterns of {visits} visits, so it may take "
        "minutes. Fewer visits would be quicker."
    )
    from tqdm import tqdm

    shown: Iterable[slice] = tqdm(groups, "Jackknife", leave=False, disable=None)
    return shown


def announce_resamples(seen: Array, analyses: int) -> None:
    """A plan refits the model of a history with gaps some hundreds of times for each analysis. `seen` is `(T, n)`."""
    patterns, visits = find_patterns(seen[None])[0].shape
    if analyses * patterns * (visits + 2) ** 2 / 2e4 > _LONG:
        _warn(
            f"The interval of each size refits the history's {patterns:,} patterns of {visits} visits hundreds of "
            "times, so it may take minutes. Fewer visits would be quicker."
        )


def _warn(text: str) -> None:
    """At once, whereas a note of the result would come when the wait is over."""
    warnings.warn(pc.Note(text, "long_wait"), pc.PostcardWarning, stacklevel=1)
