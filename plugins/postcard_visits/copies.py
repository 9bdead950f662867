"""A visit that is no measurement, but is made of each participant's earlier outcomes, such as the last or lowest."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import attrs
import numpy as np
from scipy import special

from postcard_visits.algebra import Array

#: So many participants are enough to tell.
_SAMPLE = 500
#: An outcome is finely measured if two participants have the same value less often than this.
_TIES = 0.1
#: A fine outcome may follow a rule for only this share, as when some last values came from unscheduled visits.
_MOST = 0.8
#: A visit is a copy if so many matches are less likely than this at the rate of the other visits.
_CHANCE = 1e-6
_FEWEST = 5


def _nth(outcomes: Array, places: Array) -> Array:
    return np.asarray(outcomes[places, np.arange(outcomes.shape[1])])


def _median(outcomes: Array) -> Array:
    ordered, count = np.sort(outcomes, axis=0), (~np.isnan(outcomes)).sum(axis=0)
    return np.asarray((_nth(ordered, (count - 1) // 2) + _nth(ordered, count // 2)) / 2)


#: From the earlier outcomes of those who have some, `(visits, n)`, the value that a rule gives, or several.
_RULES: dict[str, Callable[[Array], Array]] = {
    "the last": lambda y: _nth(y[::-1], np.isnan(y[::-1]).argmin(axis=0)),
    "the first": lambda y: _nth(y, np.isnan(y).argmin(axis=0)),
    "the lowest": np.fmin.reduce,
    "the highest": np.fmax.reduce,
    "the mean": lambda y: np.nansum(y, axis=0) / (~np.isnan(y)).sum(axis=0),
    "the median": _median,
    "the sum": lambda y: np.nansum(y, axis=0),
    "one": lambda y: y,
}
_OFTEN_ROUNDED = ("the mean", "the median")


@attrs.frozen
class Copy:
    """The position of a `visit` whose outcome is `rule` of the earlier ones for `matches` of those `compared`.

    Attributes:
        is_certain: Whether all match, in an outcome too finely measured for that to be a plateau.
    """

    visit: int
    rule: str
    matches: int
    compared: int
    is_certain: bool


def find_copies(y: Array) -> Iterator[Copy]:
    """Among the outcomes `(T, n)`, with the visits in their order. A copy is no source for a later one."""
    y, measured = y[:, :: -(-y.shape[1] // _SAMPLE)], [0]
    slack = 1e-6 * float(np.nanstd(y)) if not np.isnan(y).all() else 0
    for t in range(1, len(y)):
        if copy := _as_copy(y, t, measured, slack):
            yield copy
        else:
            measured.append(t)


def _matches(outcome: Array, earlier: Array, rule: str, slack: float) -> int:
    gaps = np.abs(np.atleast_2d(_RULES[rule](earlier)) - outcome)
    return int((gaps <= slack).any(axis=0).sum())


def _comparable(y: Array, t: int, sources: list[int]) -> tuple[Array, Array]:
    """The outcome at visit `t` and those at the `sources`, of the participants who have it and one of those."""
    chosen = ~np.isnan(y[t]) & ~np.isnan(y[sources]).all(axis=0)
    return y[t, chosen], y[sources][:, chosen]


def _rounding(outcome: Array) -> float:
    """Half a unit of the last decimal, if the numbers have a few."""
    decimals = next((places for places in range(7) if (outcome.round(places) == outcome).all()), 0)
    return 0.5 / 10**decimals if decimals else 0.0


def _as_copy(y: Array, t: int, measured: list[int], slack: float) -> Copy | None:
    outcome, earlier = _comparable(y, t, measured)
    count, ties = len(outcome), np.unique(outcome, return_counts=True)[1]
    if count < _FEWEST or len(ties) == 1:
        return None
    is_fine, rounding = ties @ (ties - 1) < _TIES * count * (count - 1), _rounding(outcome)
    slacks = {rule: slack + rounding * (rule in _OFTEN_ROUNDED and len(measured) > 1) for rule in _RULES}
    found = {rule: _matches(outcome, earlier, rule, slacks[rule]) for rule in _RULES}
    rule = max(found, key=lambda rule: found[rule] - 0.1 * count * (rule == "one"))
    matches = found[rule]
    if matches < (_MOST * count if is_fine and len(measured) > 1 else count):
        return None

    # How often the same holds at real visits, where a stable or coarse outcome also repeats itself.
    real = [_comparable(y, visit, measured[:place]) for place, visit in enumerate(measured) if place]
    rates = [(_matches(*pair, rule, slacks[rule]) + 1) / (len(pair[0]) + 2) for pair in real[-1:]]
    is_beyond_chance = special.bdtrc(matches - 1, count, max(rates, default=0.5 if is_fine else 0.9)) < _CHANCE
    # A real visit does not bring back all who had left.
    has_everyone = count == (~np.isnan(y[measured]).all(axis=0)).sum() and np.isnan(earlier[-1]).sum() >= _FEWEST
    if is_beyond_chance or (has_everyone and matches == count):
        return Copy(t, rule, matches, count, bool(is_fine and matches == count))
    return None
