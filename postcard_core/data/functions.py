"""The functions that formulas and expressions may call."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.expression import Node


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


_UFUNCS = ("sqrt", "exp", "expm1", "log2", "log10", "log1p", "abs", "sign", "floor", "ceil", "square")
_TRIGONOMETRIC = ("sin", "cos", "tan", "tanh", "asin", "acos", "atan")

#: Functions of one row at a time.
MATHS: Mapping[str, Callable[..., Any]] = {
    **{name: _unary(getattr(np, name)) for name in _UFUNCS + _TRIGONOMETRIC},
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "ceiling": _unary(np.ceil),
    "arcsin": _unary(np.arcsin),
    "round": lambda x, digits=0: np.round(x, int(digits)),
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
CONSTANTS: Mapping[str, float] = {"pi": np.pi}


def call_maths(node: Node, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    return MATHS[node.value](*arguments, **keywords)


def _learned(statistic: Callable[[Array], Any], key: str) -> Callable[..., float]:
    def function(state: dict[str, Any], x: Array) -> float:
        if key not in state:
            state[key] = float(statistic(x[np.isfinite(x)]))
        return float(state[key])

    return function


_mean = _learned(np.mean, "mean")
_sd = _learned(lambda x: np.std(x, ddof=1), "sd")


def _count(value: float, most: int = 50) -> int:
    if not (float(value).is_integer() and 1 <= value <= most):
        raise ValueError(f"a degree or df must be a whole number from 1 to {most}")
    return int(value)


def _poly(state: dict[str, Any], x: Array, degree: float = 1, raw: float = 0) -> Array:
    """Centred powers of the standardised `x`, which span what R's orthogonal polynomials span."""
    base = x if raw else (x - _mean(state, x)) / _sd(state, x)
    powers = {power: base**power for power in range(1, _count(degree, 10) + 1)}
    return np.stack(
        [column - (0 if raw else _learned(np.mean, f"mean{power}")(state, column)) for power, column in powers.items()]
    )


def _spline(state: dict[str, Any], x: Array, inner: int, degree: int, natural: bool) -> Array:
    """A spline basis without its constant, with knots at quantiles, as in R's `splines`."""
    from scipy.interpolate import BSpline, CubicSpline

    if "knots" not in state:
        state["knots"] = np.quantile(x[np.isfinite(x)], np.linspace(0, 1, inner + 2)).tolist()
    knots = np.array(state["knots"])
    if (np.diff(knots) <= 0).any():
        raise ValueError("there are so many ties that two knots coincide; use a smaller df")
    if not natural:
        padded = np.pad(knots, degree, mode="edge")
        return np.asarray(BSpline(padded, np.eye(len(knots) + degree - 1), degree)(x).T[1:])
    curve = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return np.asarray((curve(inside) + curve(inside, 1) * (x - inside)[:, None]).T[1:])


def _bs(state: dict[str, Any], x: Array, df: float | None = None, degree: float = 3) -> Array:
    inner = 0 if df is None else _count(df) - _count(degree, 5)
    if inner < 0:
        raise ValueError("df must be at least the degree")
    return _spline(state, x, inner, _count(degree, 5), natural=False)


def _ns(state: dict[str, Any], x: Array, df: float = 1) -> Array:
    return _spline(state, x, _count(df) - 1, 3, natural=True)


#: Functions that learn from a whole column. Each keeps what it learned in `state`, as plain data.
LEARNED: Mapping[str, Callable[..., Any]] = {
    "mean": _mean,
    "sd": _sd,
    "median": _learned(np.median, "median"),
    "center": lambda state, x: x - _mean(state, x),
    "scale": lambda state, x: (x - _mean(state, x)) / _sd(state, x),
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
}

#: Functions that make a category of their argument.
CATEGORICAL = ("factor", "as.factor", "C")
