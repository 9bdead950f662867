"""The options of an analysis, and the estimator and components that they choose."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NoReturn, TypedDict

import attrs

from postcard_core import checks
from postcard_core.data.cohort import Cohort, Roles
from postcard_core.data.expression import arguments_of, unknown_function
from postcard_core.data.formula import FUNCTIONS, Formula
from postcard_core.data.outcome import Outcomes
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.interfaces.component import Component
from postcard_core.interfaces.estimand import Estimand, Source
from postcard_core.interfaces.estimator import ESTIMATORS_CHOICE, Estimator, Settings
from postcard_core.interfaces.extensions import InferenceMethod
from postcard_core.interfaces.variance import FEATURES, VarianceMethod
from postcard_core.options import FLAG, LIST, NUMBER, TABLE, TEXT, WHOLE, Option, declared, is_default, with_defaults
from postcard_core.registry.catalogue import every
from postcard_core.registry.inference import SCORE, InferenceSpec, resolve_inference
from postcard_core.registry.resolve import (
    EstimandSpec,
    EstimatorSpec,
    FamilySpec,
    VarianceSpec,
    resolve,
    resolve_estimand,
    resolve_family,
)
from postcard_core.serialise import replaced

Label = str | float | bool
_CROSS_VALIDATED = "cv"


class AnalysisOptions(TypedDict, total=False):
    """The options of an analysis. An estimator may have other defaults, and refuses those that it does not take.

    Attributes:
        family: A name, a mapping with `"name"` and options, a `Family`, or a statsmodels family.
        estimand_fun: A name, a mapping, an `Estimand`, or an expression or function of `psi1` and `psi0`.
        estimand_fun_deriv0: Its derivative in `psi0`. By default it is derived; a given one is checked.
        estimand_fun_deriv1: Its derivative in `psi1`.
        variance: A name, a mapping, or a `VarianceMethod`.
        inference: `"wald"`, `"score"` (for a binary outcome) or `"rerandomization"`, which as a mapping takes `draws`
            and `steered`. A plugin may add others.
            By default `"score"` for a binary outcome if an estimator is named, and otherwise `"wald"`.
        cv_variance: Short for `variance="cv"`.
        cv_variance_folds: The number of folds for that method.
        augment: Add each arm's mean residual to its predictions, which keeps the estimate consistent under
            any link. `False` gives the R package's plain plug-in.
        reference: The control arm, unless the arms are 0 and 1, or it is the first of `arms`.
        arms: Every arm once, in the order in which to show them. The reference always comes first.
        event: The value of the outcome that counts as an event, unless it is coded 0 and 1.
        missing: `"raise"`, `"drop"` (incomplete rows), `"impute"` (baseline covariates only), or
            `"impute_and_drop"` (impute covariates, and drop rows that lack anything else).
        strata: The columns by which randomisation was stratified.
        randomization: `"simple"`, or with strata `"permuted_block"` or `"minimization"`.
        block_size: For re-randomisation, the size of the permuted blocks. The rows must be in order of enrolment.
        seed: The seed of folds and resamples.
        verbose: From 1 up, print the estimand's derivatives to standard error.
        max_iter: The solver's limit on iterations.
        tol: The solver's tolerance, roughly in standard errors of the coefficients.
        participant: The column, or columns, that identify a participant. A repeat is then an error.
        subset: A condition that chooses the rows, such as `'visit == 24 & flag == "Y"'`.
    """

    family: Annotated[FamilySpec, Option("gaussian", TEXT + TABLE)]
    estimand_fun: Annotated[EstimandSpec, Option("ate", TEXT + TABLE)]
    estimand_fun_deriv0: Annotated[Source | None, Option(None, TEXT + NUMBER)]
    estimand_fun_deriv1: Annotated[Source | None, Option(None, TEXT + NUMBER)]
    variance: Annotated[VarianceSpec | None, Option("influence", TEXT + TABLE)]
    inference: Annotated[InferenceSpec | None, Option(None, TEXT + TABLE)]
    cv_variance: Annotated[bool, Option(False, FLAG)]
    cv_variance_folds: Annotated[int, Option(10, WHOLE)]
    augment: Annotated[bool, Option(True, FLAG)]
    reference: Annotated[Label | None, Option(None, TEXT + NUMBER + FLAG)]
    arms: Annotated[Sequence[Label] | None, Option(None, LIST)]
    event: Annotated[Label | None, Option(None, TEXT + NUMBER + FLAG)]
    missing: Annotated[str, Option("raise", TEXT)]
    strata: Annotated[str | Sequence[str] | None, Option(None, LIST + TEXT)]
    randomization: Annotated[str, Option("simple", TEXT)]
    block_size: Annotated[int | None, Option(None, WHOLE)]
    seed: Annotated[int, Option(0, WHOLE)]
    verbose: Annotated[int, Option(0, WHOLE)]
    max_iter: Annotated[int, Option(100, WHOLE)]
    tol: Annotated[float, Option(1e-8, NUMBER)]
    participant: Annotated[str | Sequence[str] | None, Option(None, LIST + TEXT)]
    subset: Annotated[str | None, Option(None, TEXT)]


@attrs.frozen(eq=False)
class Method:
    """An estimator with its settings. If it `is_named`, the defaults are its own, and otherwise R's."""

    estimator: Estimator
    settings: Settings
    is_named: bool
    inference: InferenceMethod

    @classmethod
    def choose(cls, estimator: EstimatorSpec | None, given: Mapping[str, Any], unnamed: str = "glm") -> Method:
        """From the `AnalysisOptions` that were `given`."""
        chosen = resolve(Estimator, unnamed if estimator is None else estimator)  # type: ignore[type-abstract]
        given = {name: value for name, value in given.items() if name != "variance" or value is not None}
        _refuse_untaken(chosen, given)
        defaults = {} if estimator is None else dict(chosen.defaults)
        if chosen.variances is not None:
            defaults.setdefault("variance", next(iter(chosen.variances)))
        options = with_defaults(AnalysisOptions, {**defaults, **given}, "The analysis")
        derivatives = options["estimand_fun_deriv0"], options["estimand_fun_deriv1"]
        settings = Settings(
            family=resolve_family(options["family"]),
            estimand=chosen.effect or resolve_estimand(options["estimand_fun"], *derivatives),
            variance=_variance_method(chosen, options, "variance" in given),
            event=options["event"],
            augment=checks.flag("augment", options["augment"]),
            max_iter=checks.whole("max_iter", options["max_iter"], 1),
            tol=checks.number("tol", options["tol"], 1e-13, 0.1),
            seed=checks.whole("seed", options["seed"]),
        )
        chosen.check_settings(settings)
        inference = resolve_inference(options["inference"])
        inference = inference.for_analysis(chosen, options["randomization"], options["block_size"])
        if inference.name == SCORE and not chosen.averages_outcome:
            raise PostcardError(
                f'The estimator {chosen.name!r} compares no plain risks, so leave out inference="score".'
            )
        return cls(chosen, settings, estimator is not None, inference)

    @property
    def estimand(self) -> Estimand:
        return self.settings.estimand

    @property
    def is_binary(self) -> bool:
        return self.settings.is_binary

    @property
    def components(self) -> dict[str, Component]:
        """The components that have an effect, by role."""
        family = {"family": self.settings.family} if "family" in self.estimator.takes else {}
        estimand = replaced(self.estimand, origin=self.estimator.origin) if self.estimator.effect else self.estimand
        return {"estimator": self.estimator, **family, "estimand": estimand, "variance": self.settings.variance}

    @property
    def own_columns(self) -> tuple[str, ...]:
        """The columns that the estimator's options name."""
        return estimator_columns(self.estimator)

    def roles(self, formula: Formula, required: Sequence[str], score: str | None = None) -> Roles:
        """The part that each column plays, once the estimator has accepted the outcome's form."""
        require_outcome_form(formula, self.estimator)
        if formula.follow_up is not None:
            self.admit(["rates"], of_estimator_only=True)
        return Roles(
            formula=formula,
            required=(*required, *self.estimator.columns),
            score=score,
            occasion=self.estimator.occasion,
            keeps_missing_outcomes=self.estimator.keeps_missing_outcomes,
        )

    def admit(self, features: Sequence[str], *, of_estimator_only: bool = False) -> list[str]:
        """Refuse a trial with a feature that is not supported. Returns notes on what the variance ignores."""
        for feature in features:
            if feature not in self.estimator.supports:
                raise PostcardError(
                    f"The estimator {self.estimator.name!r} does not support {FEATURES[feature]}. Choose another, or "
                    "analyse the trial without."
                )
        return [] if of_estimator_only else self.settings.variance.admit(features)

    def note_logged_ratio(self, formula: Formula, notes: Notes) -> None:
        node = formula.response.node
        while (node.kind, node.value) == ("call", "I") and node.arguments:
            node = node.arguments[0]
        is_logged = node.kind == "call" and node.value in ("log", "log2", "log10", "log1p")
        if is_logged and not self.estimand.ignores_a_shift:
            base = {"log2": "2^", "log10": "10^"}.get(node.value, "exp")
            notes.warn(
                f"The outcome {formula.response.label} is a logarithm, so {self.estimand.text} of its means depends on "
                f'the unit of measurement. For the ratio of geometric means, use estimand_fun="{base}(psi1 - psi0)".',
                code="ratio_of_logarithms",
            )

    def read_outcome(self, cohort: Cohort, notes: Notes) -> Cohort:
        """The cohort with its `outcomes`."""
        outcomes = self.estimator.read_outcome(cohort.outcome_columns(self.settings.event, notes), self.settings)
        arrays = list(outcomes.arrays.values()) if isinstance(outcomes, Outcomes) else []
        if not arrays or any(getattr(array, "shape", ())[-1:] != (len(cohort),) for array in arrays):
            raise PostcardError(
                f"The estimator {self.estimator.name!r} must read the outcome as Outcomes whose arrays have one entry "
                "for each participant. Tell its author."
            )
        return attrs.evolve(cohort, outcomes=self._with_roles(outcomes, notes))

    def _with_roles(self, outcomes: Outcomes, notes: Notes) -> Outcomes:
        """The names `"cluster"` and `"follow_up"` have their meaning only where the estimator declares it."""
        estimator = self.estimator
        has_offset = "rates" in estimator.supports or estimator.variances is not None  # only the GLM makes an offset
        if outcomes.follow_up is not None and not has_offset:
            notes.warn(
                f"The estimator {estimator.name!r} keeps an array named follow_up, which is not taken as an offset, "
                'since it does not support "rates". Its author should declare that, or give the array another name.',
                code="follow_up_is_no_offset",
            )
        has_clusters = estimator.cluster_column is not None and "cluster" in outcomes.arrays
        return attrs.evolve(outcomes, has_clusters=has_clusters, has_offset=has_offset)


def _refuse_untaken(estimator: Estimator, given: Mapping[str, Any]) -> None:
    untaken = [name for name in ESTIMATORS_CHOICE if name not in estimator.takes]
    if estimator.effect is not None:
        untaken += ["estimand_fun", "estimand_fun_deriv0", "estimand_fun_deriv1"]
    if estimator.variances is not None:
        untaken += ["cv_variance", "cv_variance_folds"]
    for name in untaken:
        default = estimator.defaults.get(name, declared(AnalysisOptions)[name].default)
        if given.get(name, default) != default:
            raise PostcardError(
                f"The estimator {estimator.name!r} takes no {name}, so it would have no effect. Leave it out."
            )


def require_outcome_form(formula: Formula, estimator: Estimator | None) -> None:
    """The outcome must be written in the estimator's form, or plainly if it has none."""
    form, expected = formula.form, estimator and estimator.outcome_form
    for node in formula.response.node.arguments if form else ():
        if inner := [
            one.value for one in node.walk() if one.kind == "form" and f"{one.value}(" not in (expected or "")
        ]:
            raise unknown_function(formula.response.label, inner[0], FUNCTIONS)
    if estimator and expected and not (form == estimator.form_name and _has_enough(formula, expected)):
        raise PostcardError(
            f"The estimator {estimator.name!r} needs the outcome as {expected}, but it is {formula.response.label}."
            + (f" {estimator.outcome_advice}".rstrip() if form == estimator.form_name else "")
        )
    if form is None or expected:
        return
    readers = [name for name, other in every(Estimator).items() if other.form_name == form]  # type: ignore[type-abstract]
    if not readers:
        raise unknown_function(formula.response.label, form, FUNCTIONS)
    raise PostcardError(
        f"The outcome {formula.response.label} needs an estimator that reads {form}(). Use analyze, or another call "
        f"that takes one, with estimator= one of {listing(readers, 20)}."
    )


def _has_enough(formula: Formula, form: str) -> bool:
    """Whether the outcome has as many arguments as a form such as `Recurrent([start], stop, status)` allows."""
    declared = arguments_of(form)
    fewest = sum(not name.startswith(("[", "...")) for name in declared)
    count = len(formula.response.node.arguments)
    return fewest <= count and ("..." in declared or count <= len(declared))


def _variance_method(estimator: Estimator, options: AnalysisOptions, is_given: bool) -> VarianceMethod:
    """R's `cv_variance` and `cv_variance_folds` are shorthand for a method and its `folds` option."""
    variance, folds = options["variance"], options["cv_variance_folds"]
    if estimator.variances is not None:
        name = checks.choice(f"The variance of the estimator {estimator.name!r}", variance, estimator.variances)
        return VarianceMethod(
            name=name,
            description=estimator.variances[name],
            origin=estimator.origin,
            covariance=_own,
            supports=FEATURES,
            ignores=estimator.ignores.get(name, ()),
        )
    cross_validate = checks.flag("cv_variance", options["cv_variance"])
    if cross_validate and (not is_given or is_default(AnalysisOptions, "variance", variance)):
        variance = _CROSS_VALIDATED
    method = resolve(VarianceMethod, variance)
    if cross_validate and method.name != _CROSS_VALIDATED:
        raise PostcardError(f"cv_variance=True conflicts with variance={method.name!r}. Pass only one of them.")
    if is_default(AnalysisOptions, "cv_variance_folds", folds):
        return method
    own_folds = method.options.get("folds")
    if own_folds != folds and not is_default(AnalysisOptions, "cv_variance_folds", own_folds):
        raise PostcardError(
            f"cv_variance_folds={folds!r} would have no effect with this variance method. "
            "Pass cv_variance=True, or leave it out."
        )
    return method.configure(folds=folds)


def _own(*_: object) -> NoReturn:
    raise PostcardError("This variance is an estimator's own, and serves no other.")


def estimator_columns(estimator: EstimatorSpec) -> tuple[str, ...]:
    """The columns that an estimator's options name, besides those of the formula."""
    chosen = resolve(Estimator, estimator)  # type: ignore[type-abstract]
    return (*chosen.columns, *filter(None, [chosen.occasion]))
