"""Derivatives and inverses through sympy. No text is ever handed to sympy, whose parser calls `eval`."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import sympy
from sympy.printing.str import StrPrinter

from postcard_core.data.expression import OPERATORS, Node
from postcard_core.interfaces.calculus import Function

# sympy orders terms by their symbols' names, and `psi1 - psi0` reads better than `-psi0 + psi1`.
PSI1, PSI0, TARGET = sympy.symbols("a b c", real=True)

# Beyond these sizes sympy can take minutes, and derivatives and inverses are found numerically.
_MOST_STEPS, _MOST_NESTED_CALLS, _LARGEST_EXPONENT = 80, 4, 100
_MOST_STEPS_TO_SOLVE, _LARGEST_EXPONENT_TO_SOLVE = 20, 3

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(sympy, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh")},
    **{prefix + name: getattr(sympy, "a" + name) for name in ("sin", "cos", "tan") for prefix in ("a", "arc")},
    **dict.fromkeys(("abs", "absolute", "fabs"), sympy.Abs),
    **dict.fromkeys(("logit", "qlogis"), lambda x: sympy.log(x / (1 - x))),
    **dict.fromkeys(("expit", "plogis"), lambda x: 1 / (1 + sympy.exp(-x))),
    **dict.fromkeys(("power", "float_power"), operator.pow),
    **dict.fromkeys(("I", "positive"), operator.pos),
    "log1p": lambda x: sympy.log(1 + x),
    "expm1": lambda x: sympy.exp(x) - 1,
    "log2": lambda x: sympy.log(x, 2),
    "log10": lambda x: sympy.log(x, 10),
    "square": lambda x: x**2,
    "reciprocal": lambda x: 1 / x,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
}


def _number(value: float) -> Any:
    value = float(value)
    return sympy.Integer(int(value)) if value.is_integer() and abs(value) < 1e6 else sympy.Float(value)


class _Tracer(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for a mean and records the arithmetic and NumPy calls made on it.

    Anything else, such as `math.log` or a comparison, raises, and the caller falls back on numbers.
    """

    def __init__(self, expression: Any) -> None:
        self.expression = expression

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> _Tracer:
        if method != "__call__" or set(options) - {"out"}:
            raise TypeError(method)
        return _Tracer(_FUNCTIONS[ufunc.__name__](*map(_untrace, inputs)))

    def __bool__(self) -> bool:
        raise TypeError("a branch cannot be traced")


def _untrace(value: Any) -> Any:
    return value.expression if isinstance(value, _Tracer) else _number(value)


def to_sympy(function: Function) -> Any:
    """`function` as a sympy expression, or `None` if it has no such form or is too large for one."""
    try:
        if not isinstance(function.body, Node):
            return _untrace(function.body(psi1=_Tracer(PSI1), psi0=_Tracer(PSI0), **function.options))
        if len(function.body.walk()) > _MOST_STEPS:
            return None
        options = {name: _number(value) for name, value in function.options.items()}
        return _convert(function.body, {"pi": sympy.pi, **options, "psi1": PSI1, "psi0": PSI0})
    except Exception:  # a user's function may fail on a tracer in any way
        return None


def _convert(node: Node, variables: dict[str, Any], nested_calls: int = 0) -> Any:
    """Only numbers, the given names, arithmetic and known functions pass."""
    if node.kind == "name":
        return variables[node.value]
    if node.kind == "number":
        return _number(node.value)
    nested_calls += node.kind == "call" or node.value is ast.Pow
    if node.kind not in ("operator", "call") or node.keywords or nested_calls > _MOST_NESTED_CALLS:
        raise TypeError(node.kind)
    arguments = [_convert(child, variables, nested_calls) for child in node.arguments]
    if node.value is ast.Pow or node.value in ("exp", "expm1", "expit", "plogis"):
        _require_small(arguments[-1].atoms(sympy.Number), _LARGEST_EXPONENT)
    result = (OPERATORS if node.kind == "operator" else _FUNCTIONS)[node.value](*arguments)
    # sympy computes with exact numbers of any length, so a tower of powers would never end.
    _require_small([part for exact in result.atoms(sympy.Rational) for part in (exact.p, exact.q)], 1e30)
    _require_small(result.atoms(sympy.Float), 1e100)
    _require_small([n for power in result.atoms(sympy.Pow) for n in power.exp.atoms(sympy.Number)], _LARGEST_EXPONENT)
    if result.has(sympy.I, sympy.zoo, sympy.nan):
        raise ValueError("not a real number")
    return result


def _require_small(numbers: Iterable[Any], limit: float) -> None:
    if not all(abs(number) <= limit for number in numbers):
        raise OverflowError


class _Printer(StrPrinter):  # type: ignore[misc]
    def _print_Abs(self, expression: Any) -> str:
        return f"abs({self._print(expression.args[0])})"

    def _print_Symbol(self, expression: Any) -> str:
        return {PSI1: "psi1", PSI0: "psi0", TARGET: "target_effect"}[expression]

    def _print_Exp1(self, expression: Any) -> str:
        return "exp(1)"

    def _print_Float(self, expression: Any) -> str:
        return repr(float(expression))


def from_sympy(expression: Any, arguments: tuple[str, str] = ("psi1", "psi0")) -> Function | None:
    """The expression as a safe `Function`, or `None` if it needs a function that we lack."""
    try:
        return Function.build("", _Printer().doprint(expression), {}, arguments)
    except ValueError:
        return None


def derivative(expression: Any, wrt: str) -> Function | None:
    return from_sympy(sympy.diff(expression, PSI1 if wrt == "psi1" else PSI0))


def inverse(expression: Any) -> Function | None:
    """`psi1` as a function of `psi0` and `target_effect`, where there is exactly one solution.

    Only expressions that use `psi1` once, or are a ratio of lines in it, are tried: on others `solve` can hang.
    """
    exponents = [number for power in expression.atoms(sympy.Pow) for number in power.exp.atoms(sympy.Number)]
    if sympy.count_ops(expression) > _MOST_STEPS_TO_SOLVE or any(
        abs(e) > _LARGEST_EXPONENT_TO_SOLVE for e in exponents
    ):
        return None
    try:
        if expression.count(PSI1) > 1:
            parts = sympy.fraction(sympy.together(expression))
            if not all(part.is_polynomial(PSI1) and sympy.degree(part, PSI1) <= 1 for part in parts):
                return None
        elif any(p.has(PSI1) and p.exp.is_number and p.exp not in (-1, 0.5) for p in expression.atoms(sympy.Pow)):
            return None
        solutions = sympy.solve(expression - TARGET, PSI1, check=False, simplify=False, rational=False)
    except (NotImplementedError, ValueError, TypeError):
        return None
    return from_sympy(solutions[0], ("psi0", "target_effect")) if len(solutions) == 1 else None
