"""The interface of an estimator: what turns participants into estimates."""

from __future__ import annotations

import abc
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.expression import arguments_of
from postcard_core.data.outcome import OutcomeColumns, Outcomes
from postcard_core.data.trial import Trials
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.blinded import BlindedPlan, BlindVariance
from postcard_core.interfaces.component import ComponentWithFields
from postcard_core.interfaces.effect import Effect
from postcard_core.interfaces.estimand import Estimand
from postcard_core.interfaces.estimates import Estimates
from postcard_core.interfaces.family import Family
from postcard_core.interfaces.margins import OutcomeRange
from postcard_core.interfaces.planning import PlannedTrial, PlanningModel
from postcard_core.interfaces.redrawable import Redrawable
from postcard_core.interfaces.variance import FEATURES, VarianceMethod

#: The options of an analysis that have an effect only if the estimator `takes` them.
ESTIMATORS_CHOICE = ("family", "event", "augment", "max_iter", "tol")
#: What an estimator may decline: to take a trained score, be planned, be simulated from a history, have its size
#: re-estimated, be monitored at interim looks, and be tested by re-randomisation.
TASKS = ("score", "plan", "simulate", "reestimate", "monitor", "rerandomize")
#: For each method that a task needs, the purpose and the remedy that its refusal gives.
_NEEDED = {
    "prognostic_target": ("train a prognostic model", "Pass a ready score as prog_model."),
    "planning_target": ("plan a trial", "Try sizes with simulate_trials."),
    "planning_model": ("plan a trial", "Try sizes with simulate_trials."),
    "planning_target or planning_model": ("plan a trial", "Try sizes with simulate_trials."),
    "add_effect": ("simulate from a history", "Pass data_fun in place of data_hist."),
    "blind_variance": ("have its size re-estimated from blinded data", "Plan a fixed size."),
    "blind_residuals": ("be tested by re-randomisation", "Leave out inference."),
}


@attrs.frozen(eq=False, kw_only=True)
class Settings:
    """The options of an analysis that an estimator works with. They are described under `rctglm`.

    Attributes:
        variance: The variance method. For an estimator with `variances` of its own, its `name` is the chosen one.
        seed: The only source of randomness that an estimator may use.
        inference: `"wald"`, `"score"` or `"rerandomization"`, for the wording of warnings.
        compares_risks: Whether the outcome is binary and its interval the score test's.
        is_binary: Whether an arm's estimate is its share of an outcome of 0 and 1.
    """

    family: Family
    estimand: Estimand
    variance: VarianceMethod
    event: Any
    augment: bool
    max_iter: int
    tol: float
    seed: int
    inference: str = "wald"
    compares_risks: bool = False
    is_binary: bool = False


@attrs.frozen(eq=False)
class Target:
    """One number for each historical control, for learners to predict within the range of the family.

    Attributes:
        y: The numbers, `(n,)`. In a prognostic target, NaN marks a control who is scored but not learned from.
        follow_up: If they are counts over unequal times, those times. Learners then predict rates.
    """

    y: Array
    follow_up: Array | None = None


@attrs.frozen(eq=False)
class Example:
    """A trial for the conformance checks to analyse.

    Attributes:
        formula: Its formula.
        data: Independent participants. Their `arm` is 0 or 1 by the toss of a coin, and has no effect.
        options: Options of the analysis, such as `participant`.
        estimator_options: Options of the estimator that have no default.
    """

    formula: str
    data: pd.DataFrame
    options: Mapping[str, Any] = attrs.field(factory=dict)
    estimator_options: Mapping[str, Any] = attrs.field(factory=dict)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Estimator(ComponentWithFields, abc.ABC):
    """A way to analyse an endpoint. Subclass it, and write `read_outcome` and `estimate`.

    Every attrs field of a subclass is an option. The other methods are optional, and a call that needs one which is
    not written is refused by name. `toolkit.GlmEstimator` writes nearly all of them, for an endpoint that comes down
    to one number for each participant.

    Attributes:
        outcome_form: How the outcome is written if it has several parts, as in `"Surv(time, event)"`.
            An argument in square brackets is optional, `...` stands for any number more, and an inner form that is
            named may stand for any argument, as in `"Ranked(Surv(time, event), ...)"`.
        outcome_advice: What to tell a user who writes that form with too many or too few parts.
        takes: Which of the options `family`, `event`, `augment`, `max_iter` and `tol` it honours. Others are refused.
        defaults: Its own defaults for options of the analysis, such as `variance`.
        supports: The features that it handles, out of `arm_interactions`, `multi_arm`, `rates`, `permuted_block` and
            `minimization`. A trial with any other is refused.
        variances: Its own variance methods, each with a description. The first is the default. `None` stands for
            all the registered ones, which need the GLM.
        ignores: For any of its own `variances`, the randomisation schemes that it takes no account of.
        effect: What it estimates, if it has no arm means. It then returns `PairEstimates`, and takes no estimand.
        keeps_missing_outcomes: Whether participants who lack the outcome stay in, with NaN.
        averages_outcome: Whether an arm's estimate is its mean of `outcomes["y"]`. The score test then serves a
            binary outcome, and re-randomisation can test margins and give an interval.
        planning_options: The options of `plan_trial` that its `planning_model` reads, with their defaults.
        reestimation_options: Those of them that its `blind_variance` reads, if they are given.
    """

    kind: ClassVar[str] = "estimator"
    outcome_form: ClassVar[str | None] = None
    outcome_advice: ClassVar[str] = ""
    takes: ClassVar[Collection[str]] = ()
    defaults: ClassVar[Mapping[str, Any]] = {}
    supports: ClassVar[Collection[str]] = ()
    variances: ClassVar[Mapping[str, str] | None] = {"own": "The estimator's own variance"}
    ignores: ClassVar[Mapping[str, Collection[str]]] = {}
    effect: ClassVar[Effect | None] = None
    keeps_missing_outcomes: ClassVar[bool] = False
    averages_outcome: ClassVar[bool] = False
    planning_options: ClassVar[Mapping[str, Any]] = {}
    reestimation_options: ClassVar[Collection[str]] = ()

    @property
    def columns(self) -> Sequence[str]:
        """Further columns that its options name, such as the cluster. They are never imputed, and not in a `.`."""
        return ()

    @property
    def occasion(self) -> str | None:
        """The column that tells a participant's rows apart, if they may have several. Missing outcomes then stay in."""
        return None

    @property
    def cluster_column(self) -> str | None:
        """Which of its `columns` names the clusters, if whole ones are randomised. Not with an `occasion`.

        Its outcomes must then hold their codes as `"cluster"`, a name that is kept for this. Folds, resamples and
        simulated randomisation take whole clusters, and the `n` of a plan, a simulation and `example` counts them.
        In a simulated batch, the code -1 marks a row that only fills a trial up, and must count for nothing.
        """
        return None

    @abc.abstractmethod
    def read_outcome(self, columns: OutcomeColumns, settings: Settings) -> Outcomes:
        """Check the outcome, and turn it into arrays with one entry for each participant."""

    @abc.abstractmethod
    def estimate(self, trials: Trials, settings: Settings) -> Estimates:
        """`ArmEstimates` or `PairEstimates` for a batch of trials. Each must get what it would get alone."""

    def check_settings(self, settings: Settings) -> None:
        """Refuse options that cannot work, before any data are read."""

    def check_design(self, trials: Trials, settings: Settings, notes: Notes) -> None:
        """For a dry run: refuse or note what shows in one trial without setting outcomes against arms."""

    def outcome_range(self, outcomes: Outcomes, settings: Settings) -> OutcomeRange:
        """Where an arm's estimate can lie, so that a margin beyond it is refused."""
        return OutcomeRange()

    def prognostic_target(self, controls: Outcomes, settings: Settings) -> Target:
        """What a prognostic model is trained on."""
        raise self._lacking("prognostic_target")

    def planning_target(self, controls: Outcomes, settings: Settings) -> Target:
        """For planning: numbers whose mean is an arm's estimate, and whose variance is that of one participant."""
        raise self._lacking("planning_target")

    def planning_model(
        self, controls: Outcomes, trial: PlannedTrial, settings: Settings, notes: Notes
    ) -> PlanningModel:
        """For planning by a variance of its own, in place of `planning_target`. It needs `prognostic_target` too."""
        raise self._lacking("planning_model")

    def add_effect(
        self, outcomes: Outcomes, controls: Outcomes, effect: float, settings: Settings, rng: np.random.Generator
    ) -> Outcomes:
        """For simulation: change `outcomes`, which were drawn from `controls`, so that the true effect is `effect`."""
        raise self._lacking("add_effect")

    def count_information(self, trials: Trials) -> tuple[float, str]:
        """For interim looks: a count in one trial that its information is in proportion to, and the count's unit."""
        raise self.lacks("count_information", "be monitored from its results", 'Pass information="inverse_variance".')

    def review_look(self, trials: Trials, notes: Notes) -> None:
        """For the latest interim look: add notes, and warn of options under which the bounds may not hold."""

    def blind_variance(self, trials: Trials, plan: BlindedPlan, settings: Settings) -> BlindVariance:
        """For re-estimating the size: the final analysis's variance, from trials whose arms are made up."""
        raise self._lacking("blind_variance")

    def blind_residuals(self, trials: Trials, settings: Settings) -> Array:
        """For re-randomisation: residuals that are made without the arms, `(B, n)`, and rise with an arm's mean."""
        raise self._lacking("blind_residuals")

    def review(self, estimates: Estimates, trials: Trials, settings: Settings, notes: Notes) -> None:
        """For one analysis: add notes and warnings, or raise an error that is more particular than its `failures`."""

    def details(self, estimates: Estimates, trials: Trials, settings: Settings) -> Mapping[str, pd.DataFrame]:
        """For one analysis: the tables of `fit.details`, by title. The report shows them.

        Return `Details` if any holds an interval or a p-value, so that it can follow the planned test.
        """
        return {}

    def draw(self, details: Mapping[str, pd.DataFrame], axes: Any) -> None:
        """Draw its own figure on matplotlib's `axes`, for `fit.plot()` and the report."""
        raise self.lacks("draw", "draw a figure of its own", "Use plot_forest.")

    def describe(self, trials: Trials, settings: Settings) -> str:
        """Its sentences in the methods of a report."""
        described = f": {self.description.rstrip('.')}" if self.description else ""
        return f"It is estimated by the method {self.name!r}{described}."

    def example(self, n: int, rng: np.random.Generator) -> Example:
        """For the conformance checks: `n` participants. By default each part of the outcome is a normal variable."""
        x, arm = rng.normal(size=n), rng.integers(0, 2, n)
        parts = [name for name in arguments_of(self.outcome_form or "(y)") if name.isidentifier()]
        outcome = f"{self.form_name}({', '.join(parts)})" if self.outcome_form else "y"
        columns = {name: 5 + x + rng.normal(size=n) for name in parts}
        return Example(f"{outcome} ~ arm + x", pd.DataFrame({**columns, "arm": arm, "x": x}))

    def declines(self) -> Mapping[str, str]:
        """The `TASKS` that it cannot do, each with the refusal that a user gets.

        By default they follow from the optional methods that are written. Add to them as `{**super().declines(), ...}`.
        """
        has_means = self.effect is None
        can_plan = self.supplies("planning_model") or (has_means and self.supplies("planning_target"))
        can_redraw = self.supplies("blind_residuals") if has_means else isinstance(self, Redrawable)
        needs = {
            "score": ("prognostic_target", self.supplies("prognostic_target")),
            "plan": ("planning_target or planning_model", can_plan),
            "simulate": ("add_effect", self.supplies("add_effect")),
            "reestimate": ("blind_variance", self.supplies("blind_variance")),
            "rerandomize": ("blind_residuals", can_redraw),
        }
        return {task: str(self._lacking(method)) for task, (method, is_met) in needs.items() if not is_met}

    def _lacking(self, method: str) -> PostcardError:
        return self.lacks(method, *_NEEDED[method])

    def supplies(self, method: str) -> bool:
        """Whether an optional method is written."""
        return getattr(type(self), method) is not getattr(Estimator, method)

    def lacks(self, what: str, purpose: str, remedy: str) -> PostcardError:
        """The error for something that this estimator does not supply."""
        return PostcardError(f"The estimator {self.name!r} cannot {purpose}, since it supplies no {what}. {remedy}")

    @property
    def form_name(self) -> str | None:
        """`"Surv"` for `"Surv(time, event)"`."""
        return self.outcome_form and self.outcome_form.partition("(")[0]

    def validate(self) -> None:
        for feature in self.supports:
            checks.choice(f"A feature of the estimator {self.name!r}", feature, FEATURES)
        for option in self.takes:
            checks.choice(f"An option that the estimator {self.name!r} takes", option, ESTIMATORS_CHOICE)
        checks.known_keys(
            f"The defaults of {self.name!r}", self.defaults, (*ESTIMATORS_CHOICE, "variance", "estimand_fun")
        )
        if self.outcome_form is not None and not (str(self.form_name).isidentifier() and self.outcome_form[-1] == ")"):
            raise PostcardError(f'The outcome_form of the estimator {self.name!r} must read like "Surv(time, event)".')
        checks.known_keys(f"What the estimator {self.name!r} declines", self.declines(), TASKS)
        if self.variances is not None and not self.variances:
            raise PostcardError(f"The estimator {self.name!r} must list at least one variance.")
