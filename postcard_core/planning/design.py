"""The large-sample variance of a planned trial's estimate (Højbjerre-Frandsen and colleagues, 2025).

    v = r0^2 (s0^2 + pi1/pi0 k0^2) + r1^2 (s1^2 + pi0/pi1 k1^2) + 2 r0 r1 (tau s0 s1 - eta k0 k1)

`r` are the estimand's derivatives, `s` the outcomes' SDs and `k` the root mean squared prediction errors. `tau` is
the correlation of the potential outcomes and `eta` that of their residuals. `tau=0, eta=1` is the paper's bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self, TypedDict

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.component import Component
from postcard_core.interfaces.estimand import Estimand, Source
from postcard_core.interfaces.family import Family
from postcard_core.interfaces.hypothesis import Hypothesis, PowerFunction
from postcard_core.interfaces.margins import OutcomeRange
from postcard_core.interfaces.scale import LOG, NATURAL, Scale
from postcard_core.options import NUMBER, TABLE, TEXT, Option, extending, with_defaults
from postcard_core.prognostic.limits import leave_the_range
from postcard_core.registry.provenance import Provenance
from postcard_core.registry.resolve import EstimandSpec, FamilySpec, resolve_estimand, resolve_family
from postcard_core.serialise import Portable

#: A variance under treatment, as a number or as a function of the controls'.
TreatedVariance = float | Callable[[float], float] | None


class SizingOptions(TypedDict, total=False):
    """The options that `plan_trial` shares with the other planning functions.

    Attributes:
        var1: The outcome's variance under treatment, or a function of the controls' variance.
        kappa1_squared: The mean squared prediction error under treatment, or a function of the controls'.
        estimand_fun: As in an analysis.
        estimand_fun_deriv0: As in an analysis.
        estimand_fun_deriv1: As in an analysis.
        inv_estimand_fun: `psi1` as a function or expression of `psi0` and `target_effect`. By default derived.
        margin: The estimand's value under the null hypothesis. By default no effect.
        alpha: The two-sided level. The tested side gets half of it.
        tolerance: How far the inverse may miss the target, as a share of the target's distance from no effect.
        alternative: `"greater"` or `"less"`. By default the side of the margin on which the target lies.
        scale: `"natural"` or `"log"`. By default, for a ratio, whichever gives less power.
        family: Lets the treated arm's variance follow its mean. Without it, it equals the controls'.
    """

    var1: Annotated[TreatedVariance, Option(None, NUMBER)]
    kappa1_squared: Annotated[TreatedVariance, Option(None, NUMBER)]
    estimand_fun: Annotated[EstimandSpec, Option("ate", TEXT + TABLE)]
    estimand_fun_deriv0: Annotated[Source | None, Option(None, TEXT + NUMBER)]
    estimand_fun_deriv1: Annotated[Source | None, Option(None, TEXT + NUMBER)]
    inv_estimand_fun: Annotated[Source | None, Option(None, TEXT)]
    margin: Annotated[float | None, Option(None, NUMBER)]
    alpha: Annotated[float, Option(0.05, NUMBER)]
    tolerance: Annotated[float, Option(1e-3, NUMBER)]
    alternative: Annotated[str | None, Option(None, TEXT)]
    scale: Annotated[str | None, Option(None, TEXT)]
    family: Annotated[FamilySpec | None, Option(None, TEXT + TABLE)]


@extending(SizingOptions)
class PlanningOptions(SizingOptions, total=False):
    """The options that the planning functions share.

    Attributes:
        tau: The correlation of the two potential outcomes.
        eta: The correlation of their residuals. `tau=0, eta=1` is a bound, and `tau=1, eta=1` a constant effect.
    """

    tau: Annotated[float, Option(0)]
    eta: Annotated[float, Option(1)]


@attrs.frozen(eq=False)
class Moments:
    """What the controls tell: their mean, their variance and the mean squared prediction error. Arrays broadcast."""

    psi0: Any
    var0: Any
    kappa0_squared: Any

    @classmethod
    def of(cls, response: Array, predictions: Array) -> Moments:
        return cls(
            response.mean(axis=-1),
            response.var(axis=-1, ddof=1),
            np.mean((response - predictions) ** 2, axis=-1),
        )


@attrs.frozen(slots=False, eq=False)
class Design(Portable):
    """A planned trial, apart from its size and its controls' moments.

    Attributes:
        scale: As in `PlanningOptions`, or `"own"` for the scale of the analysis.
        bounds: The range that the treated mean must lie in.
        kappa_follows: Whether `var1` also sets the default of `kappa1_squared`, in proportion.
        own_scale: The scale on which the estimand is tested at the planned means.
    """

    estimand: Estimand
    family: Family | None
    target_effect: float
    exposure_prob: float
    margin: float | None
    alpha: float
    alternative: str | None
    scale: str | None
    var1: TreatedVariance
    kappa1_squared: TreatedVariance
    tau: float
    eta: float
    tolerance: float
    bounds: tuple[float, float] = (-math.inf, math.inf)
    kappa_follows: bool = False
    own_scale: Scale = NATURAL

    @property
    def _log_scale(self) -> Scale:
        """The estimand's own scale of testing, unless the log is forced on one that has none."""
        return LOG if self.scale == "log" and not self.own_scale.log else self.own_scale

    def hypothesis(self, psi0: Any) -> Hypothesis:
        """What is tested at this control mean, once the design is settled."""
        margin, target = (
            self.estimand.functions.f(psi0, psi0) if self.margin is None else self.margin,
            self.target_effect,
        )
        scales = {"natural": [NATURAL], None: [NATURAL, self._log_scale]}.get(self.scale, [self._log_scale])
        choices = [Hypothesis(margin, str(self.alternative), self.alpha, scale) for scale in scales]
        return min(choices, key=lambda one: np.nansum(one.distance(target) * one.scale.stretch(target)))

    def settle(self, response: Array, notes: Notes) -> Self:
        """Check the design against the controls, and fix the tested side and the range of the mean."""
        if np.ptp(response) == 0:
            raise PostcardError(f"The response is always {response[0]:g}, so it has no variance to plan with.")
        if self.family and self.family.outside(response).any():
            raise PostcardError(f"The response is outside the range of the {self.family.name} family. Choose another.")
        binary = bool(np.isin(response, (0, 1)).all())
        bounds = self.family.bounds if self.family else self.bounds
        bounds = (0, 1) if binary and math.isinf(bounds[0]) else bounds
        seen = response.min(), response.max()
        return attrs.evolve(self, bounds=bounds).settle_at(float(response.mean()), seen, notes, binary=binary)

    def settle_at(self, psi0: float, seen: tuple[float, float], notes: Notes, *, binary: bool) -> Self:
        """The same from the controls' mean, and the range in which their outcomes are `seen`."""
        funs, target, bounds = self.estimand.functions, self.target_effect, self.bounds
        psi1 = self.estimand.reach(target, psi0, bounds, self.tolerance)
        self.estimand.verify_derivatives(psi1, psi0)
        no_effect = float(funs.f(psi0, psi0))
        margin = no_effect if self.margin is None else self.margin
        if not math.isfinite(margin):
            raise PostcardError(f"The estimand {funs.f} is undefined when the arms are equal. Pass a margin.")
        settled = attrs.evolve(self, own_scale=self.estimand.scale_at(np.array([psi0, psi1])))
        settled._log_scale.require("target_effect", target)
        settled._log_scale.require("The margin", margin)
        outcomes = OutcomeRange((0, 1) if binary else bounds, seen)
        outcomes.note_margin(self.margin, self.estimand, settled.own_scale, notes)
        side = Hypothesis.side_of(target, margin, no_effect, self.alternative)
        if self.margin is None and np.isnan(self.estimand.no_effect(np.array(psi0))):
            notes.warn(
                f"The estimand's no-effect value depends on the control mean. This plan is for a test against the "
                f"fixed margin {margin:.6g}, and not for the analysis's default test, which compares the means.",
                code="no_fixed_null",
            )
        if funs.d0(psi1, psi0) * funs.d1(psi1, psi0) > 0:
            notes.warn(
                "The estimand's derivatives have the same sign, so tau=0 and eta=1 give no upper bound on the "
                "variance. tau=1 and eta=-1 do.",
                code="no_variance_bound",
            )
        if "numerical" in funs.how.values():
            notes.add(
                "The estimand has no symbolic derivative, so its derivatives are numerical.",
                code="numerical_derivatives",
            )
        taken = 1 if self.family is None else self.family.variance_ratio(np.array(psi1), np.array(psi0))
        if binary and self.var1 is None and psi1 * (1 - psi1) > (1 + 1e-9) * taken * psi0 * (1 - psi0):
            notes.warn(
                "The response is binary and its variance will be larger under treatment than it was taken to be, "
                'which overstates the power. Pass family="binomial".',
                code="binary_outcome_family",
            )
        return attrs.evolve(settled, alternative=side)

    def quantities(self, moments: Moments) -> dict[str, Array]:
        """Every step to the `variance`, on the estimand's natural scale. An unreachable target gives NaN."""
        psi0, var0, kappa0 = np.broadcast_arrays(*map(np.atleast_1d, attrs.astuple(moments, recurse=False)))
        funs, target = self.estimand.functions, self.target_effect
        odds = self.exposure_prob / (1 - self.exposure_prob)
        psi1 = self.estimand.solve(target, psi0.ravel(), self.bounds, self.tolerance).reshape(psi0.shape)
        with np.errstate(all="ignore"):
            ratio = 1 if self.family is None else self.family.variance_ratio(psi1, psi0)
            var1 = _treated("var1", self.var1, var0, ratio)
            kappa1 = _treated(
                "kappa1_squared", self.kappa1_squared, kappa0, var1 / var0 if self.kappa_follows else ratio
            )
            r0, r1 = funs.d0(psi1, psi0), funs.d1(psi1, psi0)
            joint = self.tau * np.sqrt(var0 * var1) - self.eta * np.sqrt(kappa0 * kappa1)
            apart = r0**2 * (var0 + odds * kappa0) + r1**2 * (var1 + kappa1 / odds)
            variance = apart + 2 * r0 * r1 * joint
            variance = np.where((variance <= 1e-14 * apart) | (var0 <= 0), 0, variance)
        return {
            "psi0": psi0,
            "psi1": psi1,
            "var0": var0,
            "var1": var1,
            "kappa0_squared": kappa0,
            "kappa1_squared": kappa1,
            "variance": variance,
        }

    def power_function(self, quantities: Mapping[str, Any]) -> PowerFunction:
        """That of Wald's test in a large trial. Where there is no variance, the power is NaN."""
        hypothesis, variance = self.hypothesis(quantities["psi0"]), quantities["variance"]
        stretch = hypothesis.scale.stretch(self.target_effect)
        return PowerFunction(hypothesis, np.where(variance > 0, variance, np.nan) / stretch**2)

    def describe(self, moments: Moments) -> tuple[PowerFunction, dict[str, Any]]:
        """The power function at one set of moments, and the assumptions to report with it."""
        found = {name: value.item() for name, value in self.quantities(moments).items()}
        function = self.power_function(found)
        if not np.isfinite(function.variance):
            raise PostcardError(
                f"The variance of the estimate comes out as {found['variance']:.3g}, so the power is undefined. "
                "Check that the predictions are not the response itself, and that the estimand changes with the means."
            )
        return function, {
            "estimand": str(self.estimand.functions.f),
            "target_effect": self.target_effect,
            "alternative": self.alternative,
            "margin": float(function.hypothesis.margin),
            "alpha": self.alpha,
            "scale": function.hypothesis.scale.name,
            "exposure_prob": self.exposure_prob,
            "family": self.family and self.family.name,
            "tau": self.tau,
            "eta": self.eta,
            **found,
        }

    def note_other_scale(self, moments: Moments, notes: Notes) -> None:
        """R's default takes the scale with less power, but the analysis tests a ratio on the log scale."""
        if self.scale is not None or not self.own_scale.log:
            return
        designs, target = (self, attrs.evolve(self, scale="log")), self.target_effect
        planned, on_log = (design.describe(moments)[0].size(0.9, target).item() for design in designs)
        if (excess := planned / on_log) > 1.2:
            notes.add(
                f"This is planned on the estimand's natural scale, as in R, which takes {excess:.1f} times as many "
                'participants as the log scale on which the analysis tests. Pass scale="log", or name an estimator in '
                "plan_trial.",
                code="planned_scale",
            )

    def provenance(self) -> Provenance:
        components: dict[str, Component] = {"estimand": self.estimand}
        return Provenance(components=components | ({"family": self.family} if self.family else {}))


def refuse_other_scale(response: Array, predictions: Array, bounds: tuple[float, float]) -> None:
    """Refuse predictions that are plainly log-odds, logarithms, percentages or in another unit."""
    mean, spread = response.mean(), response.std(ddof=1)
    low, centre, high = np.quantile(predictions, [0.25, 0.5, 0.75])
    average = np.clip(predictions, *np.quantile(predictions, [0.01, 0.99])).mean()
    beyond_chance = abs(average - mean) > 6 * spread / math.sqrt(len(response))
    other_size = response.min() >= 0 and not mean / 4 < average < 4 * mean
    shifted = beyond_chance and (other_size or abs(centre - mean) > 3 * spread)
    if leave_the_range(predictions, bounds) or shifted or high - low > 5 * spread:
        raise PostcardError(
            f"The predictions are not on the response's scale: their middle half runs from {low:.3g} to {high:.3g}, "
            f"and the response has mean {mean:.3g} and SD {spread:.3g}. Pass predicted means, and not log-odds, "
            "logarithms or percentages."
        )


def _treated(name: str, given: TreatedVariance, control: Array, ratio: Any) -> Array:
    if given is None:
        return np.asarray(control * ratio)
    if not callable(given):
        return np.full(control.shape, checks.number(name, given, 0, closed=True))
    values = np.vectorize(given, otypes=[np.float64])(control)
    if (wrong := ~(np.isfinite(values) & (values >= 0))).any():
        raise PostcardError(f"The function {name} returned {values[wrong][0]:g}, but a variance must be 0 or more.")
    return np.asarray(values)


def make_design(target_effect: float, exposure_prob: float, given: Mapping[str, Any]) -> Design:
    """Check the `PlanningOptions` that were `given`."""
    options = with_defaults(PlanningOptions, given, "Planning")
    family, margin, scale = options["family"], options["margin"], options["scale"]
    derivatives = options["estimand_fun_deriv0"], options["estimand_fun_deriv1"]
    return Design(
        estimand=resolve_estimand(options["estimand_fun"], *derivatives, options["inv_estimand_fun"]),
        family=None if family is None else resolve_family(family),
        target_effect=checks.number("target_effect", target_effect),
        exposure_prob=checks.number("exposure_prob", exposure_prob, 0, 1),
        margin=None if margin is None else checks.number("margin", margin),
        alpha=checks.number("alpha", options["alpha"], 0, 1),
        alternative=options["alternative"],
        scale=None if scale is None else checks.choice("scale", scale, ("natural", "log")),
        var1=options["var1"],
        kappa1_squared=options["kappa1_squared"],
        tau=checks.number("tau", options["tau"], -1, 1, closed=True),
        eta=checks.number("eta", options["eta"], -1, 1, closed=True),
        tolerance=checks.number("tolerance", options["tolerance"], 0),
    )
