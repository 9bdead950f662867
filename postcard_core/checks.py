"""Checks of scalar arguments, worded the same way everywhere."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from postcard_core.errors import PostcardError, excerpt, listing, suggest

_SUBGROUPS = (
    "For subgroups, use by in analyze, dry_run or a plan file. To simulate their tests, call analyze(..., by=...) on "
    "each trial that replicate_data gives from the result of simulate_trials."
)
_CLUSTERS = (
    'For a cluster-randomised trial, use estimator={"name": "cluster", "cluster": ..., "average": ...}, with the '
    'column of clusters, and "participant" or "cluster" as the average.'
)
#: Options that other tools have, and what to do here. A match by spelling would mislead.
_ELSEWHERE = {
    **dict.fromkeys(("where", "filter", "query", "population"), "To choose rows, use subset."),
    **dict.fromkeys(("id", "subject", "patient", "usubjid"), "To name the identifier's column, use participant."),
    **dict.fromkeys(("by", "subgroup", "subgroups"), _SUBGROUPS),
    **dict.fromkeys(("weight", "weights"), "Weights are not supported: every participant counts once."),
    **dict.fromkeys(("cluster", "clusters"), _CLUSTERS),
}


def _as_float(value: object) -> float:
    """NaN for what is no number, or too large for a float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.nan


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf, *, closed: bool = False) -> float:
    """`value` as a finite float between `low` and `high`, which count only if `closed`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    result = _as_float(value)
    if math.isfinite(result) and (low <= result <= high if closed else low < result < high):
        return result
    if math.isfinite(high):
        need = f"a number {'from' if closed else 'strictly between'} {low:g} {'to' if closed else 'and'} {high:g}"
    elif math.isfinite(low):
        need = f"a finite number {'of at least' if closed else 'above'} {low:g}"
    else:
        need = "a finite number"
    hint = _as_a_share(name, result) if high == 1 else ""
    raise PostcardError(f"{name} is {excerpt(value)}, but must be {need}.{hint}")


def _as_a_share(name: str, value: float) -> str:
    """Advice on a number that is too large for a share. Other tools write an allocation of 3:2 as 1.5."""
    if name == "exposure_prob" and 1 <= value < 10:
        return f" For an allocation of {value:g} treated to 1 control, pass {value / (1 + value):.4g}."
    if name.startswith("exposure_prob") and 1 <= value < 10:
        return " For an allocation ratio, divide each arm's part by the sum of the parts."
    return f" For {value:g}%, pass {value / 100:g}." if 1 < value < 100 else ""


def whole(name: str, value: object, low: int = 0, high: float = math.inf) -> int:
    """`value` as an integer from `low` to `high`."""
    size = _as_float(value)
    if size.is_integer() and low <= size <= high:
        return int(value) if isinstance(value, numbers.Integral) else int(size)
    need = f"from {low:,} to {high:,.0f}" if math.isfinite(high) else f"of at least {low:,}"
    too_long = ", with at most 300 digits" if type(value) is int and math.isnan(size) else ""
    raise PostcardError(f"{name} is {excerpt(value)}, but must be a whole number {need}{too_long}.")


def verbosity(value: object) -> int:
    return int(value) if isinstance(value, bool) else whole("verbose", value)


def flag(name: str, value: object) -> bool:
    """`value` as a bool. Text such as `"false"` is refused, since Python would read it as true."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise PostcardError(f"{name} is {value!r}, but must be True or False.")


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    """`value` if it is one of `allowed`."""
    if isinstance(value, str) and value in allowed:
        return value
    raise PostcardError(
        f"{name} is {value!r}, but must be one of {listing(allowed, 20)}.{suggest(str(value), allowed)}"
    )


def takes(name: str, function: Any, *arguments: str) -> None:
    """Refuse a user's function that cannot be called with these positional arguments."""
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise PostcardError(
            f"{name} must be a function that can be called as {name}({', '.join(arguments)})."
        ) from None


def known_keys(what: str, given: Iterable[str], allowed: Collection[str]) -> None:
    """Refuse an option that `what` does not have, so that none is ever ignored."""
    for key in given:
        if key not in allowed:
            rest = f"It takes {listing(allowed, 30)}." if allowed else "It takes none."
            advice = _ELSEWHERE.get(str(key).lower(), "")
            is_general = advice in (_SUBGROUPS, _CLUSTERS) or "not supported" in advice
            applies = advice and ("subset" in allowed or is_general) and "cluster" not in allowed
            hint = f" {advice}" if applies else suggest(str(key), allowed) or f" {rest}"
            raise PostcardError(f"{what} has no option {key!r}.{hint}")


def column_names(argument: str, value: Any) -> tuple[str, ...]:
    """No name, one name or several, as a tuple."""
    names = [] if value is None else list(value) if isinstance(value, list | tuple | pd.Index) else [value]
    if not all(isinstance(name, str) for name in names):
        raise PostcardError(f"{argument} must be a list of column names.")
    return tuple(dict.fromkeys(names))


def refuse_unused(because: str, **arguments: object) -> None:
    """Refuse those of the `arguments` that are not `None`."""
    if given := [name for name, value in arguments.items() if value is not None]:
        raise PostcardError(f"{' and '.join(given)} would have no effect with {because}. Pass one or the other.")
