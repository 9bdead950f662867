"""Functions of two means, from an expression or from Python, and their numerical derivatives."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.evaluation import evaluate
from postcard_core.data.expression import Node, parse
from postcard_core.data.functions import CONSTANTS, MATHS, call_maths
from postcard_core.errors import PostcardError, excerpt, listing, suggest
from postcard_core.serialise import Portable

MEANS = ("psi1", "psi0")


@attrs.frozen(slots=False, eq=False, repr=False)
class Function(Portable):
    """A vectorised function of two numbers that prints as its formula. It gives NaN where it is undefined."""

    text: str
    body: Node | Callable[..., Any]
    arguments: tuple[str, str] = MEANS
    options: Mapping[str, Any] = attrs.field(factory=dict)

    @classmethod
    def build(
        cls, what: str, source: object, options: Mapping[str, Any], arguments: tuple[str, str] = MEANS
    ) -> Function:
        """From an expression, a number, or a Python function whose arguments are matched by name."""
        if isinstance(source, int | float):
            source = excerpt(source)
        if isinstance(source, str):
            node = parse(source, MATHS)
            if node.found("text"):  # sympy would run it as Python
                raise PostcardError(
                    f"{what} {source!r} holds quoted text, but may hold only numbers, names and functions. Remove it."
                )
            known = [*arguments, *options, *CONSTANTS]
            for name in node.found("name"):
                if name not in known:
                    raise PostcardError(
                        f"{what} {source!r} uses {name!r}, but may use only {listing(known, 20)}."
                        f"{suggest(name, known)} Write any other quantity as a number."
                    )
            used = {name: checks.number(name, options[name]) for name in node.found("name") if name in options}
            function = cls(source, node, arguments, used)
            function._refuse_overflow(what)
            return function
        if not callable(source):
            raise PostcardError(f"{what} is {source!r}, but must be an expression or a function.")
        try:
            signature = inspect.signature(source)
            takes_all = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
            used = {key: value for key, value in options.items() if takes_all or key in signature.parameters}
            signature.bind(**dict.fromkeys(arguments), **used)
        except (TypeError, ValueError):
            raise PostcardError(
                f"{what} must be a function of arguments named {listing(arguments)}, so that they cannot be "
                "swapped. Rename them, and give any others a default."
            ) from None
        return cls(f"{getattr(source, '__name__', 'function')}({', '.join(arguments)})", source, arguments, used)

    def _refuse_overflow(self, what: str) -> None:
        assert isinstance(self.body, Node)
        waiting = [self.body]
        while waiting:
            node = waiting.pop()
            if not set(node.found("name")).isdisjoint(self.arguments):
                waiting += [*node.arguments, *(child for _, child in node.keywords)]
            elif np.isinf(attrs.evolve(self, body=node)(0, 0)):
                raise PostcardError(
                    f"{what} {excerpt(self.text)} holds a constant that is infinite, or too large to compute. "
                    "Check its powers and divisions."
                )

    def __repr__(self) -> str:
        return self.text

    def __call__(self, *positional: Any, **named: Any) -> Any:
        named |= dict(zip(self.arguments, positional, strict=False))
        pair = [np.asarray(named[name], dtype=np.float64) for name in self.arguments]
        if pair[0].shape != pair[-1].shape:
            pair = list(np.broadcast_arrays(*pair))
        with np.errstate(all="ignore"):
            if isinstance(self.body, Node):
                variables = {**CONSTANTS, **self.options, **dict(zip(self.arguments, pair, strict=True))}
                try:
                    values = evaluate(self.body, variables, call_maths)
                except (TypeError, ValueError) as error:
                    raise PostcardError(f"Cannot compute {self.text!r}: {error}.") from None
            else:
                values = np.vectorize(self._one, otypes=[np.float64])(*pair)
        return (values + np.zeros(pair[0].shape))[()]

    def _one(self, *pair: float) -> float:
        assert callable(self.body)
        try:
            value = self.body(**dict(zip(self.arguments, map(float, pair), strict=True)), **self.options)
            return np.nan if isinstance(value, complex) else float(value)
        except (ArithmeticError, ValueError):
            return np.nan
        except Exception as error:
            raise PostcardError(f"{self.text} must return one number, but raised {error!r}.") from error


def slope(function: Callable[..., Any], psi1: Any, psi0: Any, wrt: str) -> tuple[Array, Array]:
    """A numerical partial derivative and its error.

    Central differences over shrinking steps are improved by Richardson extrapolation. The estimate that agrees
    best with its neighbour wins, which steps around a nearby pole or kink.
    """
    psi1, psi0 = np.broadcast_arrays(np.asarray(psi1, dtype=np.float64), np.asarray(psi0, dtype=np.float64))
    point, other = (psi1, psi0) if wrt == "psi1" else (psi0, psi1)
    size = np.where(point != 0, np.abs(point), np.where(other != 0, np.abs(other), 1))
    steps = np.multiply.outer(8.0 ** -np.arange(-5, 9), size)
    steps[:6] = np.minimum(
        steps[:6], np.maximum(size, np.abs(other)) * 0.7 ** np.arange(1, 7).reshape(-1, *[1] * size.ndim)
    )

    def central(step: Array) -> tuple[Array, Array]:
        up, down = (function(**{"psi1": psi1, "psi0": psi0, wrt: point + side}) for side in (step, -step))
        return (up - down) / (2 * step), (np.abs(up) + np.abs(down)) * 1e-15 / step

    with np.errstate(all="ignore"):
        (coarse, _), (fine, rounding) = central(steps), central(steps / 2)
        estimates = (4 * fine - coarse) / 3
        # A wide step can jump a kink or a flat stretch, so it must agree with the finest step too.
        drift = np.maximum(np.abs(estimates - estimates[-1]) - 10 * rounding[-1], 0)
        errors = np.abs(np.diff(estimates, axis=0)) + (rounding + np.nan_to_num(drift))[:-1]
    errors = np.where(np.isfinite(errors), errors, np.inf)
    best = errors.argmin(axis=0)[None]
    return np.take_along_axis(estimates, best, 0)[0], np.take_along_axis(errors, best, 0)[0]


@attrs.frozen
class NumericalDerivative:
    function: Function
    wrt: str

    def __call__(self, psi1: float, psi0: float) -> Any:
        return slope(self.function, psi1, psi0, self.wrt)[0]


def search_root(function: Function, target: float, psi0: float, bounds: Sequence[float]) -> float:
    """The `psi1` within `bounds` and nearest `psi0` at which `function` equals `target`, or NaN."""
    from scipy.optimize import brentq

    def miss(psi1: Any) -> Any:
        return function(psi1, psi0) - target

    if miss(psi0) == 0:
        return psi0
    roots = []
    for side, bound in zip((-1, 1), bounds, strict=True):
        if np.isfinite(bound):
            shares = np.concatenate([np.linspace(0, 0.95, 20), 1 - 0.05 * 0.5 ** np.arange(1, 45)])
            grid = psi0 + (bound - psi0) * shares
        else:
            # Poles at 0 and 1 are the common ones, so the grid closes in on both from either side.
            near = np.add.outer([0, 1], np.multiply.outer([-1, 1], 0.25 ** np.arange(1, 20))).ravel()
            far = psi0 + side * (abs(psi0) or 1) * 1.5 ** np.arange(-15, 80)
            grid = side * np.sort(side * np.concatenate([[psi0], far, near[side * (near - psi0) > 0]]))
        misses = miss(grid)
        for index in np.flatnonzero(np.sign(misses[:-1]) * np.sign(misses[1:]) <= 0):
            try:
                root = float(brentq(miss, grid[index], grid[index + 1], xtol=1e-300, rtol=1e-14, disp=False))
            except ValueError:
                continue
            if abs(miss(root)) <= 1e-6 * abs(misses[0]) + 1e-12 * abs(target):  # a pole changes sign too
                roots.append(root)
                break
    return min(roots, key=lambda root: abs(root - psi0), default=np.nan)
