"""An analysis's options, checked and resolved to components before any data are read."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

import attrs
import pandas as pd

from postcard_core import checks
from postcard_core.data.formula import Formula
from postcard_core.data.missing import POLICIES
from postcard_core.data.selection import Selection
from postcard_core.data.trial import RANDOMIZATIONS
from postcard_core.errors import PostcardError
from postcard_core.estimation.means import Estimator
from postcard_core.estimation.solver import Controls
from postcard_core.interfaces.estimand import Estimand
from postcard_core.interfaces.family import Family
from postcard_core.interfaces.variance import VarianceMethod
from postcard_core.registry.resolve import resolve, resolve_estimand, resolve_family


@attrs.frozen(eq=False)
class Specification:
    formula: str
    exposure_indicator: str
    exposure_prob: Any
    estimator: Estimator
    estimand: Estimand
    variance: VarianceMethod
    reference: Any
    event: Any
    missing: str
    strata: tuple[str, ...]
    randomization: str
    seed: int
    verbose: int
    selection: Selection

    @property
    def family(self) -> Family:
        return self.estimator.family

    def admit(self, formula: Formula, n_arms: int) -> list[str]:
        """Refuse a model that these options cannot analyse. Returns notes on what the variance method ignores."""
        if formula.follow_up is not None:
            require_rate_family(self.family)
            if not self.estimator.augment:
                raise PostcardError(
                    "augment=False cannot be used with an offset: the plain average of predicted rates is not "
                    "the rate of events per unit of time. Leave augment=True."
                )
        arm = self.exposure_indicator
        with_arm = [term for term in formula.terms if any(arm in factor.columns for factor in term)]
        features = {
            "arm_interactions": any(factor.bare_column != arm for term in with_arm for factor in term),
            "multi_arm": n_arms > 2,
            "rates": formula.follow_up is not None,
            self.randomization: self.randomization != "simple",
        }
        return self.variance.admit([feature for feature, present in features.items() if present])


def require_rate_family(family: Family) -> None:
    if family.link.name != "log" or family.bounds != (0, float("inf")):
        raise PostcardError(
            f"An offset is not supported for the {family.name} family with the {family.link.name} link. "
            "offset(log(time)) models event rates, and needs a family for counts with the log link."
        )


def specify(formula: str, exposure_indicator: str, exposure_prob: Any, **options: Any) -> Specification:
    """Check `rctglm`'s options. Every wrapper passes them here, so all take the same ones and ignore none."""
    if "weights" in options or "offset" in options:
        raise PostcardError(
            "Weights and a separate offset argument are not supported: every participant counts once. "
            "For unequal follow-up, add offset(log(time)) to the formula."
        )
    checks.known_keys("The analysis", options, OPTIONS)
    if not isinstance(exposure_indicator, str):
        raise PostcardError("exposure_indicator must be the name of the arm's column, in quotes.")
    prob = exposure_prob.to_dict() if isinstance(exposure_prob, pd.Series) else exposure_prob
    return _specify(formula, exposure_indicator, prob, **options)


def _specify(
    formula: str,
    exposure_indicator: str,
    exposure_prob: Any,
    *,
    family: Any = "gaussian",
    estimand_fun: Any = "ate",
    estimand_fun_deriv0: Any = None,
    estimand_fun_deriv1: Any = None,
    variance: Any = "influence",
    cv_variance: bool = False,
    cv_variance_folds: int = 10,
    augment: bool = True,
    reference: Any = None,
    event: Any = None,
    missing: str = "raise",
    strata: Sequence[str] | None = None,
    randomization: str = "simple",
    seed: int = 0,
    verbose: int = 0,
    max_iter: int = 100,
    tol: float = 1e-8,
    participant: str | Sequence[str] | None = None,
    subset: str | None = None,
) -> Specification:
    columns = checks.column_names("strata", strata)
    if bool(columns) != (checks.choice("randomization", randomization, RANDOMIZATIONS) != "simple"):
        raise PostcardError(
            'strata and randomization go together: pass the stratifying columns as strata, with "permuted_block" '
            'or "minimization" as randomization. To adjust for a column, put it in the formula.'
        )
    if not checks.flag("augment", augment) and randomization == "minimization":
        raise PostcardError("Minimisation is accounted for by augmenting within strata, so it needs augment=True.")
    controls = Controls(checks.whole("max_iter", max_iter, 1), checks.number("tol", tol, 1e-13, 0.1))
    return Specification(
        formula,
        exposure_indicator,
        exposure_prob,
        Estimator(resolve_family(family), augment, controls),
        resolve_estimand(estimand_fun, estimand_fun_deriv0, estimand_fun_deriv1),
        _variance_method(variance, cv_variance, cv_variance_folds),
        reference,
        event,
        checks.choice("missing", missing, POLICIES),
        columns,
        randomization,
        checks.whole("seed", seed),
        checks.verbosity(verbose),
        Selection.of(participant, subset),
    )


#: The options of an analysis, with their defaults.
OPTIONS = {name: p.default for name, p in inspect.signature(_specify).parameters.items() if p.kind is p.KEYWORD_ONLY}


def _variance_method(variance: Any, cv_variance: bool, folds: int, cross_validated: str = "cv") -> VarianceMethod:
    """R's `cv_variance` and `cv_variance_folds` are shorthand for a method and its `folds` option."""
    if checks.flag("cv_variance", cv_variance) and variance == OPTIONS["variance"]:
        variance = cross_validated
    method = resolve(VarianceMethod, variance)
    if cv_variance and method.name != cross_validated:
        raise PostcardError(f"cv_variance=True conflicts with variance={method.name!r}. Pass only one of them.")
    if folds == OPTIONS["cv_variance_folds"]:
        return method
    if method.options.get("folds") not in (OPTIONS["cv_variance_folds"], folds):
        raise PostcardError(
            f"cv_variance_folds={folds!r} would have no effect with this variance method. "
            "Pass cv_variance=True, or leave it out."
        )
    return method.configure(folds=folds)
