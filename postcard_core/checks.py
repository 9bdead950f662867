"""Checks of scalar arguments, worded the same way everywhere."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from postcard_core.errors import PostcardError, listing, suggest


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf, *, closed: bool = False) -> float:
    """`value` as a finite float between `low` and `high`, which count only if `closed`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        result = float(value)
        if math.isfinite(result) and (low <= result <= high if closed else low < result < high):
            return result
    if math.isfinite(high):
        need = f"a number {'from' if closed else 'strictly between'} {low:g} {'to' if closed else 'and'} {high:g}"
    elif math.isfinite(low):
        need = f"a finite number {'of at least' if closed else 'above'} {low:g}"
    else:
        need = "a finite number"
    hint = ""
    if high == 1 and isinstance(value, numbers.Real) and 1 < float(value) < 100:
        hint = f" For {float(value):g}%, pass {float(value) / 100:g}."
    raise PostcardError(f"{name} is {value!r}, but must be {need}.{hint}")


def whole(name: str, value: object, low: int = 0, high: float = math.inf) -> int:
    """`value` as an integer from `low` to `high`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        size = float(value)
        if size.is_integer() and low <= size <= high:
            return int(value) if isinstance(value, numbers.Integral) else int(size)
    need = f"from {low:,} to {high:,.0f}" if math.isfinite(high) else f"of at least {low:,}"
    raise PostcardError(f"{name} is {value!r}, but must be a whole number {need}.")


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
            raise PostcardError(f"{what} has no option {key!r}.{suggest(str(key), allowed) or ' ' + rest}")
