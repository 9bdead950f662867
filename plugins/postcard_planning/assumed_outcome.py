"""An outcome that is known only by assumption: a risk, a rate or a standard deviation.

Each kind says how much one participant's outcome varies in each arm, and how much of that the covariates explain.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
from scipy import special

from postcard_core import checks
from postcard_core.errors import PostcardError


@attrs.frozen(kw_only=True)
class AssumedOutcome(abc.ABC):
    """`control` is the control arm's mean, and `r_squared` the share of its variance that covariates explain."""

    #: The option that chooses this kind, and those for the control and the treated arm's mean.
    chosen_by: ClassVar[str]
    control_name: ClassVar[str]
    treated_name: ClassVar[str]
    #: Its other options.
    takes: ClassVar[tuple[str, ...]] = ()
    bounds: ClassVar[tuple[float, float]]

    control: float
    r_squared: float

    @classmethod
    @abc.abstractmethod
    def checked(cls, given: Mapping[str, Any], r_squared: float) -> AssumedOutcome:
        """From the options that were `given`, none of them `None`."""

    @abc.abstractmethod
    def variances(self, treated: float) -> tuple[float, float]:
        """In the control and the treated arm, when that has the mean `treated`."""

    @abc.abstractmethod
    def explained_in_treated(self, treated: float) -> float:
        """The variance that the covariates explain in the treated arm."""

    @abc.abstractmethod
    def record(self, treated: float) -> dict[str, Any]:
        """The assumptions, by the names of their options."""

    def events_each(self, treated: float) -> tuple[float, float]:
        """The events, or non-events if they are fewer, that a participant of each arm is expected to bring."""
        return math.inf, math.inf

    @property
    def usual_range(self) -> tuple[float, float]:
        """A margin that no two means in this range give is likely in the wrong unit."""
        return self.bounds


@attrs.frozen(kw_only=True)
class Risk(AssumedOutcome):
    """A binary outcome."""

    chosen_by = control_name = "control_risk"
    treated_name = "treated_risk"
    bounds = (0, 1)

    #: The event is taken to happen when a normal variable passes a threshold. The covariates explain this share of it.
    latent_share: float

    @classmethod
    def checked(cls, given: Mapping[str, Any], r_squared: float) -> Risk:
        from scipy.optimize import brentq

        risk = checks.number("control_risk", given["control_risk"], 0, 1)
        wanted = r_squared * risk * (1 - risk)
        is_found = cls._explained(risk, 0) < wanted < cls._explained(risk, 1)
        share = brentq(lambda share: cls._explained(risk, share) - wanted, 0, 1) if is_found else r_squared
        return cls(control=risk, r_squared=r_squared, latent_share=share)

    @staticmethod
    def _explained(risk: float, share: float) -> float:
        """The variance of the predicted risks: a bivariate normal probability, by Owen's T function."""
        return float(risk * (1 - risk) - 2 * special.owens_t(special.ndtri(risk), math.sqrt((1 - share) / (1 + share))))

    def variances(self, treated: float) -> tuple[float, float]:
        return self.control * (1 - self.control), treated * (1 - treated)

    def explained_in_treated(self, treated: float) -> float:
        """Treatment moves the threshold, so the covariates explain less of a risk that is nearer to 0 or 1."""
        return max(self._explained(treated, self.latent_share), 0) if self.r_squared else 0

    def events_each(self, treated: float) -> tuple[float, float]:
        return min(self.control, 1 - self.control), min(treated, 1 - treated)

    def record(self, treated: float) -> dict[str, Any]:
        return {"control_risk": self.control, "treated_risk": treated}


@attrs.frozen(kw_only=True)
class Rate(AssumedOutcome):
    """Counts with variance `mean + overdispersion * mean^2`. An arm's estimate is its events over its time."""

    chosen_by = control_name = "control_rate"
    treated_name = "treated_rate"
    takes = ("follow_up_time", "follow_up_sd", "overdispersion")
    bounds = (0, math.inf)

    follow_up_time: float
    follow_up_sd: float
    overdispersion: float

    @classmethod
    def checked(cls, given: Mapping[str, Any], r_squared: float) -> Rate:
        if "overdispersion" not in given:
            raise PostcardError(
                "A rate needs overdispersion: the k in a count's variance, mean + k * mean^2, which is 1 / theta. "
                "Pass 0 only for Poisson counts. Real counts mostly vary more, and need a far larger trial."
            )
        rate = cls(
            control=checks.number("control_rate", given["control_rate"], 0),
            r_squared=r_squared,
            follow_up_time=checks.number("follow_up_time", given.get("follow_up_time", 1), 0),
            follow_up_sd=checks.number("follow_up_sd", given.get("follow_up_sd", 0), 0, closed=True),
            overdispersion=checks.number("overdispersion", given["overdispersion"], 0, closed=True),
        )
        between = rate._between(rate.control)
        if r_squared > (most := between / (between + rate.control / rate.follow_up_time)) + 1e-12:
            raise PostcardError(
                f"r_squared is {r_squared:g}, but can be at most {most:.3g} for these counts: the rest is Poisson "
                "noise, which nothing predicts. Lower it, or give the overdispersion before adjustment."
            )
        return rate

    def _between(self, rate: float) -> float:
        """The variance that comes from participants' having rates of their own. Uneven follow-up adds to it."""
        unevenness = self.follow_up_sd / self.follow_up_time
        return self.overdispersion * rate * rate * (1 + unevenness * unevenness)

    def variances(self, treated: float) -> tuple[float, float]:
        var0, var1 = (rate / self.follow_up_time + self._between(rate) for rate in (self.control, treated))
        return var0, var1

    def explained_in_treated(self, treated: float) -> float:
        """Treatment multiplies everyone's rate alike."""
        ratio = treated / self.control
        return self.r_squared * self.variances(treated)[0] * ratio * ratio

    def events_each(self, treated: float) -> tuple[float, float]:
        return self.control * self.follow_up_time, treated * self.follow_up_time

    @property
    def usual_range(self) -> tuple[float, float]:
        return 0, 5 * self.control

    def record(self, treated: float) -> dict[str, Any]:
        return {"control_rate": self.control, "treated_rate": treated} | {key: getattr(self, key) for key in self.takes}


@attrs.frozen(kw_only=True)
class Mean(AssumedOutcome):
    """A continuous outcome. If the control arm's mean is not known, 0 stands for it."""

    chosen_by, control_name, treated_name = "sd", "control_mean", "treated_mean"
    takes = ("treated_sd",)
    bounds = (-math.inf, math.inf)

    sd: float
    treated_sd: float
    has_mean: bool

    @classmethod
    def checked(cls, given: Mapping[str, Any], r_squared: float) -> Mean:
        if "treated_mean" in given and "control_mean" not in given:
            raise PostcardError("treated_mean needs control_mean. Pass both, or their difference as target_effect.")
        return cls(
            control=checks.number("control_mean", given.get("control_mean", 0)),
            r_squared=r_squared,
            sd=checks.number("sd", given["sd"], 0),
            treated_sd=checks.number("treated_sd", given.get("treated_sd", given["sd"]), 0),
            has_mean="control_mean" in given,
        )

    def variances(self, treated: float) -> tuple[float, float]:
        return self.sd * self.sd, self.treated_sd * self.treated_sd

    def explained_in_treated(self, treated: float) -> float:
        """Any variance that treatment adds is taken to be unpredictable."""
        return self.r_squared * min(self.variances(treated))

    @property
    def usual_range(self) -> tuple[float, float]:
        return self.control - 2.5 * self.sd, self.control + 2.5 * self.sd

    def record(self, treated: float) -> dict[str, Any]:
        means = {"control_mean": self.control, "treated_mean": treated} if self.has_mean else {}
        return means | {"sd": self.sd, "treated_sd": self.treated_sd}


_KINDS: tuple[type[AssumedOutcome], ...] = (Risk, Rate, Mean)


def assumed_outcome(given: Mapping[str, Any]) -> AssumedOutcome:
    """The one outcome that the `given` options describe. An option of another kind is an error."""
    kinds = [kind for kind in _KINDS if kind.chosen_by in given]
    if len(kinds) != 1:
        found = f"You gave {' and '.join(kind.chosen_by for kind in kinds)}. " if kinds else ""
        raise PostcardError(
            f"{found}Describe the outcome by one of control_risk (binary), control_rate (counts) or sd (continuous)."
        )
    (kind,) = kinds
    for other in _KINDS:
        if other is not kind:
            names = (other.control_name, other.treated_name, *other.takes)
            checks.refuse_unused(kind.chosen_by, **{name: given.get(name) for name in names})
    r_squared = checks.number("r_squared", given.get("r_squared", 0), 0, 1, closed=True)
    if r_squared == 1:
        raise PostcardError("r_squared is 1, but must be less: some of the outcome's variance has to be left.")
    outcome = kind.checked(given, r_squared)
    if not 1e-100 < (variance := outcome.variances(outcome.control)[0]) < 1e100:
        raise PostcardError(
            f"With {kind.chosen_by} = {given[kind.chosen_by]:g} the outcome's variance is {variance:.3g}, which is "
            "too extreme to plan with. Check its unit."
        )
    return outcome
