"""The interface of an estimand: a function `r(psi1, psi0)` of two arm means."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.errors import PostcardError
from postcard_core.interfaces.calculus import Function, NumericalDerivative, search_root, slope
from postcard_core.interfaces.component import Component
from postcard_core.interfaces.scale import LOG, NATURAL, Scale, ScaleByTrial

Source = str | float | Callable[..., Any]


def _spread_over(low: float, high: float) -> Array:
    """Means from end to end of a range, of every order of magnitude."""
    sizes = 10.0 ** np.array([-100, -12, -6, -3, -2, -1, -0.3, 0, 0.5, 1, 2, 3, 6, 12, 100])
    means = np.concatenate([-sizes, sizes, low + sizes, high - sizes])
    if math.isfinite(high - low):
        means = np.concatenate([means, np.linspace(low, high, 21)])
    return np.unique(means[(means > low) & (means < high)])


@attrs.frozen(repr=False)
class EstimandFunctions:
    """An estimand `f` and its derivatives `d0` and `d1`, each a function of `(psi1, psi0)`.

    `how` says for `"d0"` and `"d1"` whether it was `"given"`, or is `"symbolic"` or `"numerical"`.
    """

    f: Function
    d0: Function
    d1: Function
    how: Mapping[str, str]

    def __getitem__(self, name: str) -> Function:
        return {"f": self.f, "d0": self.d0, "d1": self.d1}[name]

    def __repr__(self) -> str:
        return "\n".join([f"f:  {self.f}", *(f"{name}: {self[name]}  ({how})" for name, how in self.how.items())])


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Estimand(Component):
    """A contrast of the treated mean `psi1` and the control mean `psi0`.

    Attributes:
        fun: An expression in `psi1` and `psi0`, or a function with arguments of those names.
        deriv0: The derivative in `psi0`, in the same form. By default it is derived.
        deriv1: The derivative in `psi1`.
        inverse: `psi1` as a function of `psi0` and `target_effect`. By default it is derived.
        scale: `"log"` or `"natural"`, the scale of tests and intervals. By default a ratio, and a
            shifted one such as `1 - psi1 / psi0`, gets `"log"`.
        domain: The range that both means must lie in.
        options: Further arguments of the functions, with their defaults.
    """

    kind: ClassVar[str] = "estimand"
    fun: Source
    deriv0: Source | None = None
    deriv1: Source | None = None
    inverse: Source | None = None
    scale: str | None = None
    domain: tuple[float, float] = (-math.inf, math.inf)
    options: Mapping[str, Any] = attrs.field(factory=dict)

    def validate(self) -> None:
        if self.scale is not None:
            checks.choice("scale", self.scale, ("natural", "log"))
        for source in (self.fun, self.deriv0, self.deriv1):
            if source is not None:
                Function.build("The estimand", source, self.options)

    @functools.cached_property
    def _given(self) -> Function:
        self.validate()
        return Function.build("The estimand", self.fun, self.options)

    @functools.cached_property
    def _symbolic(self) -> Any:
        from postcard_core.interfaces import symbolic

        return symbolic.to_sympy(self._given)

    @functools.cached_property
    def functions(self) -> EstimandFunctions:
        f = self._given
        if callable(f.body) and self._symbolic is not None:
            from postcard_core.interfaces import symbolic

            f = attrs.evolve(f, text=str(symbolic.from_sympy(self._symbolic) or f))
        (d0, how0), (d1, how1) = self._derivative("psi0", self.deriv0), self._derivative("psi1", self.deriv1)
        return EstimandFunctions(f, d0, d1, {"d0": how0, "d1": how1})

    def _derivative(self, wrt: str, given: Source | None) -> tuple[Function, str]:
        if given is not None:
            return Function.build(f"The derivative in {wrt}", given, self.options), "given"
        from postcard_core.interfaces import symbolic

        if self._symbolic is not None and (derived := symbolic.derivative(self._symbolic, wrt)):
            return derived, "symbolic"
        return Function(f"d {self._given} / d {wrt}", NumericalDerivative(self._given, wrt)), "numerical"

    @property
    def text(self) -> str:
        """The function, as results show it."""
        return str(self.functions.f)

    @property
    def title(self) -> str:
        """What a sentence calls it."""
        return self.description or (self.text if self.name == "custom" else self.name)

    @functools.cached_property
    def probes(self) -> Array:
        """A few means within the domain, at which to learn how the function behaves."""
        low, high = self.domain
        shares = np.array([0.13, 0.37, 0.71])
        if math.isfinite(low) and math.isfinite(high):
            return np.asarray(low + (high - low) * shares)
        wide = np.concatenate([shares, [1.9, 7.3, 53, 410]])
        return np.asarray(low + wide if math.isfinite(low) else high - wide if math.isfinite(high) else wide)

    @functools.cached_property
    def test_scale(self) -> Scale:
        """The scale of tests and intervals where the means are positive."""
        return self._scale_near(self.probes[:3])

    def _scale_near(self, means: Array) -> Scale:
        found = NATURAL if self.scale == "natural" else Scale.detect(self._given, means)
        return LOG if self.scale == "log" and not found.log else found

    @functools.cached_property
    def _scales_by_sign(self) -> tuple[Scale, Scale, Scale]:
        """For means that are positive, negative, and of both signs."""
        if not self.domain[0] < 0 < self.domain[1]:
            return (self.test_scale,) * 3
        sizes = np.array([0.13, 0.37, 0.71]) * min(1, -self.domain[0], self.domain[1])
        return self.test_scale, self._scale_near(-sizes), self._scale_near(sizes * [1, -1, 1])

    def scale_at(self, psi: Array) -> Scale:
        """The scale of tests and intervals at the arm means `(..., k)`.

        `(psi1 - psi0) / abs(psi0)` is one shifted ratio at positive means and another at negative ones. Across zero a
        ratio has no logarithm.
        """
        scales = self._scales_by_sign
        which = np.asarray((psi < 0).any(axis=-1) * (1 + (psi > 0).any(axis=-1)))
        needed = {scales[case] for case in np.unique(which)}
        return needed.pop() if len(needed) == 1 else ScaleByTrial("by trial", scales=scales, which=which)

    def require_reachable(self, name: str, value: float, bounds: tuple[float, float], scale: Scale) -> None:
        """Refuse a value that no two means within `bounds` give, such as -10 for a difference in risks."""
        scale.require(name, value)
        low, high = max(bounds[0], self.domain[0]), min(bounds[1], self.domain[1])
        if self.can_be(value, (low, high), scale):
            return
        percentage = abs(value) >= 1 and self.can_be(value / 100, (low, high), scale)
        raise PostcardError(
            f"{name} is {value:g}, but {self.functions.f} cannot reach that with means between {low:g} and {high:g}. "
            + (f"For {value:g} percentage points, pass {value / 100:g}." if percentage else "Check its unit.")
        )

    def can_be(self, value: float, bounds: tuple[float, float], scale: Scale) -> bool:
        """Whether means within `bounds` give values on both sides of `value`."""
        try:
            means = _spread_over(*bounds)
            values = scale.forward(self._given(means[:, None], means))
        except PostcardError:  # a user's function that takes only some means
            return True
        target = scale.forward(value)
        return bool(np.isnan(values).all() or ((values < target).any() and (values > target).any()))

    def no_effect(self, psi0: Array) -> Array:
        """`r(psi0, psi0)` where that is a constant, and NaN where it is undefined or changes with `psi0`."""
        inside = float(self.probes[1])
        here, near = (self._given(at, at) for at in (psi0, 0.9 * psi0 + 0.1 * inside * (psi0 != inside)))
        with np.errstate(invalid="ignore"):
            return np.where(np.abs(here - near) <= 1e-12 * (1 + np.abs(here)), here, np.nan)

    @property
    def ignores_a_shift(self) -> bool:
        """Whether adding a constant to both means leaves it as it is, as it does a difference."""
        psi1, psi0, shift = self.probes[0], self.probes[1], (self.probes[2] - self.probes[1]) / 2
        return bool(np.isclose(self._given(psi1, psi0), self._given(psi1 + shift, psi0 + shift), rtol=1e-9, atol=0))

    def verify_derivatives(self, psi1: float, psi0: float) -> None:
        """Raise if a derivative disagrees with finite differences at or near these means."""
        funs = self.functions
        # Some wrong formulas are right where the means are equal, so a second point is tried.
        at1, at0 = np.array([psi1, psi1 * 0.93]), np.array([psi0, psi0 * 0.79])
        if "numerical" not in funs.how.values() and self._plainly_right(at1, at0):
            return
        for name, wrt in (("d0", "psi0"), ("d1", "psi1")):
            if funs.how[name] == "numerical":
                self._verify_smooth(funs[name](psi1, psi0), {"psi1": psi1, "psi0": psi0}, wrt)
                continue
            claimed, (found, error) = funs[name](at1, at0), slope(funs.f, at1, at0, wrt)
            with np.errstate(invalid="ignore"):
                wrong = ~(np.abs(claimed - found) <= 1e-5 * np.abs(found) + 100 * error) & np.isfinite(error)
            for index in np.flatnonzero(wrong & np.isfinite(funs.f(at1, at0))):
                raise PostcardError(
                    f"The derivative of {funs.f} in {wrt} (estimand_fun_deriv{wrt[-1]}) is wrong: at "
                    f"psi1={at1[index]:.6g}, psi0={at0[index]:.6g}, {funs[name]} gives {claimed[index]:.6g} but the "
                    f"slope is {found[index]:.6g}. Correct it, or leave it out to have it derived."
                )

    def _plainly_right(self, psi1: Array, psi0: Array) -> bool:
        """Whether one central difference already agrees with both derivatives, which spares the careful search."""
        funs, step1, step0 = self.functions, 1e-5 * psi1, 1e-5 * psi0
        f = funs.f([psi1 + step1, psi1 - step1, psi1, psi1], [psi0, psi0, psi0 + step0, psi0 - step0])
        with np.errstate(all="ignore"):
            found = np.array([(f[0] - f[1]) / (2 * step1), (f[2] - f[3]) / (2 * step0)])
            claimed = np.array([funs.d1(psi1, psi0), funs.d0(psi1, psi0)])
            return bool((np.abs(claimed - found) < 1e-7 * np.abs(found)).all())

    def _verify_smooth(self, claimed: float, point: Mapping[str, float], wrt: str) -> None:
        """A function that rounds or jumps has a slope at tiny steps that says nothing about larger ones."""
        steps = np.array([1e-3, 1e-5]) * (abs(point[wrt]) or 1)
        up, down = (self._given(**{**point, wrt: point[wrt] + side}) for side in (steps, -steps))
        if np.isfinite(claimed) and not np.isclose((up - down) / (2 * steps), claimed, rtol=0.05, atol=0).any():
            raise PostcardError(
                f"The estimand {self._given} is not smooth in {wrt} at these means, so it has no standard error. "
                "Remove any rounding or jump from it."
            )

    @functools.cached_property
    def _inverse(self) -> Function | None:
        if self.inverse is not None:
            return Function.build("inv_estimand_fun", self.inverse, self.options, ("psi0", "target_effect"))
        from postcard_core.interfaces import symbolic

        return None if self._symbolic is None else symbolic.inverse(self._symbolic)

    def solve(self, target: float, psi0: Any, bounds: tuple[float, float], tolerance: float = 1e-3) -> Array:
        """The `psi1` strictly within `bounds` and the domain that gives `target`, and NaN where there is none."""
        low, high = max(bounds[0], self.domain[0]), min(bounds[1], self.domain[1])
        psi0 = np.atleast_1d(np.asarray(psi0, dtype=np.float64))
        f = self._given
        if self._inverse is not None:
            psi1 = self._inverse(psi0, target)
        else:
            distinct, back = np.unique(psi0, return_inverse=True)
            psi1 = np.array([search_root(f, target, value, (low, high)) for value in distinct])[back]
        with np.errstate(invalid="ignore"):
            reach = np.nan_to_num(np.abs(target - f(psi0, psi0)), posinf=0)
            miss = np.abs(f(psi1, psi0) - target)
            close = miss <= tolerance * reach + 1e-9 * max(abs(target), 1e-3)
        inside = (psi1 > low) & (psi1 < high) & (psi0 > low) & (psi0 < high)
        if self.inverse is not None:
            for index in np.flatnonzero((inside & ~close & np.isfinite(miss)).ravel()):
                raise PostcardError(
                    f"inv_estimand_fun is wrong: for psi0={psi0.flat[index]:.6g} it gives "
                    f"psi1={psi1.flat[index]:.6g}, where the estimand is not {target:g}. Correct it or leave it out."
                )
        return np.where(inside & close, psi1, np.nan)

    def reach(self, target: float, psi0: float, bounds: tuple[float, float], tolerance: float = 1e-3) -> float:
        """As `solve` for one control mean, with an error where there is no solution."""
        psi1 = float(self.solve(target, psi0, bounds, tolerance)[0])
        if math.isnan(psi1):
            raise PostcardError(
                f"The target effect {target:g} is unreachable: with a control mean of {psi0:.4g}, no treated mean "
                f"between {max(bounds[0], self.domain[0]):g} and {min(bounds[1], self.domain[1]):g} makes "
                f"{self.functions.f} equal to it. Change the target or the estimand."
            )
        return psi1

    def record(self) -> dict[str, Any]:
        return super().record() | {"function": self.text, "derivatives": dict(self.functions.how)}
