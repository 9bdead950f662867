"""The standardised rate: everyone's predicted rate under each arm, averaged with equal weight.

Without interactions its ratio is the exponentiated coefficient of the arm, as negative binomial regression reports it.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_builtin.estimators import Glm, require_rate_model
from postcard_builtin.variance.common import Array
from postcard_core.toolkit import Estimates, Example, Notes, Settings, Trials

_STRATA = pc.Note(
    "The standardised rate allows for the randomisation's strata only as far as they are in the formula.",
    "strata_only_in_formula",
)


def _unstratified(trials: Trials) -> Trials:
    return attrs.evolve(trials, strata=None, n_strata=1, randomization="simple")


def _sandwich(trial: pc.FittedTrial, corrects_leverage: bool) -> pc.Covariance:
    """The coefficients' sandwich by the observed information, carried to the rates, with the covariates' share."""
    parts = trial.linearise(observed=True)
    room = 1 - parts.leverage[:, None] * corrects_leverage
    through_coefficients = np.where(room > 1e-7, parts.model / np.sqrt(np.maximum(room, 1e-7)), 0)
    shares = through_coefficients + (trial.predictions - trial.means[..., None]) / trial.n
    return pc.Covariance(shares @ shares.mT, trial.n - trial.n_coefficients if corrects_leverage else np.inf)


class StandardizedRate(Glm):
    takes: ClassVar[Collection[str]] = ("family", "max_iter", "tol")
    defaults: ClassVar[Mapping[str, Any]] = {"family": "negative_binomial"}
    variances: ClassVar[Mapping[str, str] | None] = {
        "small_sample": "A leverage-corrected sandwich variance, with t quantiles",
        "influence": "The plain sandwich variance",
    }
    ignores: ClassVar[Mapping[str, Collection[str]]] = dict.fromkeys(
        ("small_sample", "influence"), ("permuted_block", "minimization")
    )
    averages_outcome: ClassVar[bool] = False

    def declines(self) -> Mapping[str, str]:
        """The planner's formulas and the GLM's residuals are for events over follow-up, with its weights."""
        cannot = f"The estimator {self.name!r} weighs participants equally, so it cannot"
        return {
            **super().declines(),
            "plan": f"{cannot} plan a trial by the formula for rates. Try sizes with simulate_trials.",
            "rerandomize": f"{cannot} be tested by re-randomisation. Leave out inference.",
        }

    def example(self, n: int, rng: np.random.Generator) -> Example:
        x, time = rng.normal(size=n), rng.uniform(0.5, 2, n)
        counts = rng.poisson(time * rng.gamma(2, np.exp(0.5 * x) / 2))
        data = pd.DataFrame({"y": counts, "arm": rng.integers(0, 2, n), "x": x, "time": time})
        return Example("y ~ arm + x + offset(log(time))", data)

    def check_settings(self, settings: Settings) -> None:
        require_rate_model(settings)

    def estimate(self, trials: Trials, settings: Settings) -> Any:
        options = {"corrects_leverage": settings.variance.name == "small_sample"}
        variance = pc.VarianceMethod(name=settings.variance.name, covariance=_sandwich, options=options, batched=True)
        estimates = super().estimate(_unstratified(trials), attrs.evolve(settings, augment=False, variance=variance))
        notes = [*estimates.notes]
        if trials.randomization != "simple":
            notes.append(_STRATA)
        # The warnings on skewness are made for a mean of outcomes, which this is not.
        return attrs.evolve(estimates, notes=notes, cautions={})

    def influence_values(self, estimates: Estimates, trials: Trials, settings: Settings) -> Array | None:
        return super().influence_values(estimates, _unstratified(trials), attrs.evolve(settings, augment=False))

    def note_follow_up(self, difference: str, notes: Notes) -> None:
        notes.add(
            f"{difference} The rates allow for that only if it follows from covariates in the model, and if a "
            "participant's rate does not change over time.",
            code="unequal_follow_up",
        )

    def describe(self, trials: Trials, settings: Settings) -> str:
        return (
            f"It is estimated from a log-linear model with the {settings.family.name.replace('_', ' ')} family. Each "
            "arm's standardised rate is the average over all participants of their predicted rates under that arm."
        )


STANDARDIZED_RATE = StandardizedRate(
    name="standardized_rate", description="The average of predicted rates, for counts over unequal follow-up"
)
