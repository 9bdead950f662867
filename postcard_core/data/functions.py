"""The functions that formulas and expressions may call."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.columns import Labels, is_missing, level_numbers
from postcard_core.data.evaluation import nearly_equal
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


def _learned(statistic: Callable[[Array], Any], key: str) -> Callable[..., float]:
    def function(state: dict[str, Any], x: Array) -> float:
        if key not in state:
            state[key] = float(statistic(_known(x)))
        return float(state[key])

    return function


def _known(x: Array) -> Array:
    """The values to learn from."""
    if np.ndim(x) != 1 or np.isfinite(x).sum() < 2:
        raise ValueError("it needs one column with at least two values")
    return np.asarray(x[np.isfinite(x)])


_mean = _learned(np.mean, "mean")
_sd = _learned(lambda x: np.std(x, ddof=1), "sd")


def _count(value: float, most: int = 50) -> int:
    if not (float(value).is_integer() and 1 <= value <= most):
        raise ValueError(f"a degree or df must be a whole number from 1 to {most}")
    return int(value)


def _poly(state: dict[str, Any], x: Array, degree: float = 1, raw: float = 0) -> Array:
    """Centred powers of the standardised `x`, which span what R's orthogonal polynomials span."""
    if np.ndim(x) != 1:
        raise ValueError("poly() needs one column")
    base = x if raw else (x - _mean(state, x)) / _sd(state, x)
    powers = {power: base**power for power in range(1, _count(degree, 10) + 1)}
    return np.stack(
        [column - (0 if raw else _learned(np.mean, f"mean{power}")(state, column)) for power, column in powers.items()]
    )


def _spline(state: dict[str, Any], x: Array, inner: int, degree: int, natural: bool) -> Array:
    """A spline basis without its constant, with knots at quantiles, as in R's `splines`."""
    from scipy.interpolate import BSpline, CubicSpline

    if "knots" not in state:
        state["knots"] = _knots(_known(x), inner, degree)
    knots = np.array(state["knots"])
    if np.ndim(x) != 1 or knots[0] == knots[-1]:
        raise ValueError("a spline needs one column that varies")
    if natural and (np.diff(knots) > 0).all():
        curve = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    else:
        curve = BSpline(np.pad(knots, degree, mode="edge"), np.eye(len(knots) + degree - 1), degree)
        if not natural:
            return np.asarray(curve(x).T[1:])
        curve = BSpline(curve.t, _straight_at_the_ends(curve, knots[[0, -1]]), degree)
    inside = np.clip(x, knots[0], knots[-1])
    return np.asarray((curve(inside) + curve(inside, 1) * (x - inside)[:, None]).T[1:])


def _knots(values: Array, inner: int, degree: int) -> list[float]:
    """The ends and the quantiles between them, less those tied knots that would add nothing to the fit."""
    low, *quantiles, high = np.quantile(values, np.linspace(0, 1, inner + 2)).tolist()
    useful = [knot for i, knot in enumerate(quantiles) if low < knot < high and quantiles[:i].count(knot) <= degree]
    return [low, *useful, high]


def _straight_at_the_ends(curve: Any, ends: Array) -> Array:
    """Coefficients of the B-splines with no curvature at `ends`. Only the first has a share of the constant."""
    from scipy.linalg import null_space

    others = null_space(np.vstack([curve(ends, 2) * np.ptp(ends) ** 2, curve(ends[0])]))
    return np.column_stack([np.ones(len(others)), others])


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
