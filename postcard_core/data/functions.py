"""The functions that formulas and expressions may call."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.columns import Labels, is_missing, level_numbers
from postcard_core.data.evaluation import nearly_equal
from postcard_core.data.expression import Node
from postcard_core.data.splines import quantile_knots, spline_basis


def _special(name: str) -> Callable[..., Any]:
    def function(x: Array) -> Any:
        from scipy import special

        return getattr(special, name)(x)

    return function


def _unary(ufunc: np.ufunc) -> Callable[..., Any]:
    """A ufunc would take a second argument as the place to write to."""
    return lambda x: ufunc(x)


def _binary(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda x, y: ufunc(x, y)


def _ifelse(test: Array, yes: Array, no: Array) -> Array:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def _to_whole(ufunc: np.ufunc) -> Callable[..., Any]:
    """A number that misses a whole one by rounding error alone is that number."""
    return lambda x: np.where(nearly_equal(x, np.round(x)), np.round(x), ufunc(x))


def _round(x: Array, digits: float = 0) -> Array:
    if np.ndim(digits) or not abs(digits) <= 100:
        raise TypeError("round takes one number of digits, from -100 to 100")
    return np.round(x, int(digits))


_UFUNCS = ("sqrt", "exp", "expm1", "log2", "log10", "log1p", "abs", "sign", "square")
_TRIGONOMETRIC = ("sin", "cos", "tan", "tanh", "asin", "acos", "atan")

#: Functions of one row at a time.
MATHS: Mapping[str, Callable[..., Any]] = {
    **{name: _unary(getattr(np, name)) for name in _UFUNCS + _TRIGONOMETRIC},
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "floor": _to_whole(np.floor),
    **dict.fromkeys(("ceil", "ceiling"), _to_whole(np.ceil)),
    "arcsin": _unary(np.arcsin),
    "round": _round,
    "pmin": _binary(np.minimum),
    "minimum": _binary(np.minimum),
    "pmax": _binary(np.maximum),
    "maximum": _binary(np.maximum),
    "ifelse": _ifelse,
    "where": _ifelse,
    **dict.fromkeys(("logit", "qlogis"), _special("logit")),
    **dict.fromkeys(("expit", "plogis"), _special("expit")),
    "pnorm": _special("ndtr"),
    "qnorm": _special("ndtri"),
    "I": lambda x: x,
}
#: The same, and `is.na`, for columns of data.
ROW_FUNCTIONS: Mapping[str, Callable[..., Any]] = {**MATHS, "is.na": lambda x: is_missing(x).astype(np.float64)}
CONSTANTS: Mapping[str, float] = {"pi": np.pi}


def call_maths(node: Node, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    if node.value in ("I", "ifelse", "where"):
        arguments = list(map(_spelt_numbers, arguments))
    if node.value != "is.na":
        require_numbers(node.value, [*arguments, *keywords.values()])
    return ROW_FUNCTIONS[node.value](*arguments, **keywords)


def require_numbers(function: str, arguments: list[Any]) -> None:
    if any(isinstance(argument, str | Labels) for argument in arguments):
        raise TypeError(f"{function}() needs numbers, not text")


def _spelt_numbers(value: Any) -> Any:
    """Labels that are all numbers, as those numbers."""
    if isinstance(value, Labels) and not np.isnan(numbers := level_numbers(value))[value.counts > 0].any():
        return np.append(numbers, np.nan)[value.codes]
    return value


State = dict[str, Any]


def _known(x: Array) -> Array:
    """The values to learn from, with NaN for the others."""
    finite = np.isfinite(x)
    if (finite.sum(axis=-1) < 2).any():
        raise ValueError("it needs one column with at least two values")
    return x if finite.all() else np.where(finite, x, np.nan)


def _learn(state: State, key: str, x: Array, statistic: Callable[..., Array], **options: int) -> Any:
    """A statistic of each trial's values. For one trial it is a plain number."""
    if key not in state:
        values = statistic(_known(x), axis=-1, keepdims=True, **options)
        state[key] = values.item() if len(x) == 1 else values
    return state[key]


def _mean(state: State, x: Array) -> Any:
    return _learn(state, "mean", x, np.nanmean)


def _sd(state: State, x: Array) -> Any:
    return _learn(state, "sd", x, np.nanstd, ddof=1)


def _count(value: float, most: int = 50) -> int:
    if np.ndim(value) or not (float(value).is_integer() and 1 <= value <= most):
        raise ValueError(f"a degree or df must be a whole number from 1 to {most}")
    return int(value)


def _poly(state: State, x: Array, degree: float = 1, raw: float = 0) -> Array:
    """Centred powers of the standardised `x`, which span what R's orthogonal polynomials span."""
    powers = range(1, _count(degree, 10) + 1)
    if raw:
        return np.stack([x**power for power in powers])
    base = (x - _mean(state, x)) / _sd(state, x)
    columns = np.cumprod([base] * len(powers), axis=0)
    return np.stack(
        [c - _learn(state, f"mean{power}", c, np.nanmean) for power, c in zip(powers, columns, strict=True)]
    )


def _spline(state: State, x: Array, inner: int, degree: int, natural: bool) -> Array:
    if "knots" not in state:
        knots = quantile_knots(_known(x), inner, degree)
        state["knots"] = knots[np.isfinite(knots)].tolist() if len(x) == 1 else knots
    return spline_basis(x, np.array(state["knots"], dtype=np.float64, ndmin=2), degree, natural=natural)


def _bs(state: State, x: Array, df: float | None = None, degree: float = 3) -> Array:
    inner = 0 if df is None else _count(df) - _count(degree, 5)
    if inner < 0:
        raise ValueError("df must be at least the degree")
    return _spline(state, x, inner, _count(degree, 5), natural=False)


def _ns(state: State, x: Array, df: float = 1) -> Array:
    return _spline(state, x, _count(df) - 1, 3, natural=True)


#: Functions that learn from each trial's column, `(B, n)`. They keep what they learned in `state`.
LEARNED: Mapping[str, Callable[..., Any]] = {
    "mean": _mean,
    "sd": _sd,
    "median": lambda state, x: _learn(state, "median", x, np.nanmedian),
    "center": lambda state, x: x - _mean(state, x),
    "scale": lambda state, x: (x - _mean(state, x)) / _sd(state, x),
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
}


def call_learned(name: str, state: State, batch: int, /, x: Array, *arguments: Any, **keywords: Any) -> Array:
    """Apply one of `LEARNED` to a column that holds `batch` trials."""
    if np.ndim(x) != 1:
        raise ValueError(f"{name}() needs one column")
    by_trial = x.reshape(batch, len(x) // batch)
    values = np.asarray(LEARNED[name](state, by_trial, *arguments, **keywords))
    columns = values.shape[:-2]
    return np.broadcast_to(values, (*columns, *by_trial.shape)).reshape(*columns, len(x))


#: Functions that make a category of their argument.
CATEGORICAL = ("factor", "as.factor", "C")
