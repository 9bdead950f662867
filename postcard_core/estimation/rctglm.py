"""The GLM plug-in analysis of a randomised trial."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from postcard_core.data.columns import as_frame
from postcard_core.errors import Notes
from postcard_core.estimation.analysis import Analysis
from postcard_core.estimation.contrast import against_reference
from postcard_core.estimation.diagnosis import note_fit, refuse_failure
from postcard_core.estimation.pipeline import Outcome, run
from postcard_core.estimation.prepare import Prepared, Score, choose_rows, prepare_chosen
from postcard_core.estimation.specification import Specification, specify
from postcard_core.registry.provenance import provenance


def rctglm(
    formula: str,
    exposure_indicator: str,
    exposure_prob: float | Mapping[Any, float] | str,
    data: Any,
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
    **unsupported: Any,
) -> Analysis:
    """Estimate a marginal treatment effect by the GLM plug-in method (Rosenblum and van der Laan, 2010).

    The GLM predicts everyone's outcome under each arm. The averages `psi1` and `psi0` go into the estimand, and
    the delta method gives its standard error. The estimate is consistent even when the GLM is wrong.

    Args:
        formula: An R-style formula with an intercept and the arm's main effect. Rates take `offset(log(time))`.
        exposure_indicator: The arm's column.
        exposure_prob: The probability of the arm that is not the reference, a mapping from each arm to its
            probability, or `"observed"`.
        data: A pandas or polars frame with one row per participant.
        family: A name, a mapping with `"name"` and options, a `Family`, or a statsmodels family.
        estimand_fun: A name, a mapping, an `Estimand`, or an expression or function of `psi1` and `psi0`.
        estimand_fun_deriv0: Its derivative in `psi0`. By default it is derived; a given one is checked.
        estimand_fun_deriv1: Its derivative in `psi1`.
        variance: A name, a mapping, or a `VarianceMethod`.
        cv_variance: Short for `variance="cv"`.
        cv_variance_folds: The number of folds for that method.
        augment: Add each arm's mean residual to its predictions, which keeps the estimate consistent under
            any link. `False` gives the R package's plain plug-in.
        reference: The control arm, unless the arms are 0 and 1.
        event: The value of the outcome that counts as an event, unless it is coded 0 and 1.
        missing: `"raise"`, `"drop"` (incomplete rows), `"impute"` (baseline covariates only), or
            `"impute_and_drop"` (impute covariates, and drop rows that lack anything else).
        strata: The columns by which randomisation was stratified.
        randomization: `"simple"`, or with strata `"permuted_block"` or `"minimization"`.
        seed: The seed of folds and resamples.
        verbose: From 1 up, print the estimand's derivatives to standard error.
        max_iter: The solver's limit on iterations.
        tol: The solver's tolerance, roughly in standard errors of the coefficients.
        participant: The column, or columns, that identify a participant. A repeat is then an error.
        subset: A condition that chooses the rows, such as `'visit == 24 & flag == "Y"'`.
        **unsupported: Any other option is an error.
    """
    spec = specify(
        formula,
        exposure_indicator,
        exposure_prob,
        family=family,
        estimand_fun=estimand_fun,
        estimand_fun_deriv0=estimand_fun_deriv0,
        estimand_fun_deriv1=estimand_fun_deriv1,
        variance=variance,
        cv_variance=cv_variance,
        cv_variance_folds=cv_variance_folds,
        augment=augment,
        reference=reference,
        event=event,
        missing=missing,
        strata=strata,
        randomization=randomization,
        seed=seed,
        verbose=verbose,
        max_iter=max_iter,
        tol=tol,
        participant=participant,
        subset=subset,
        **unsupported,
    )
    notes = Notes()
    prepared = prepare_chosen(spec, choose_rows(spec, as_frame(data), notes), None, notes)
    return conclude(run(prepared.trials, spec), prepared, spec, None, notes)


def conclude(
    outcome: Outcome,
    prepared: Prepared,
    spec: Specification,
    score: Score | None,
    notes: Notes,
    *,
    quiet: bool = False,
    **facts: Any,
) -> Analysis:
    """The result of a batch of one, or the error that stopped it. `facts` join the provenance."""
    fit, arms = outcome.means, prepared.layout.arms
    if not fit.failure[0]:
        for psi1 in fit.psi[0, 1:]:
            spec.estimand.verify_derivatives(psi1, fit.psi[0, 0])
    refuse_failure(outcome, prepared, spec)
    note_fit(outcome, prepared, spec, notes)
    if spec.verbose and not quiet:
        print(f"Estimand and derivatives\n{spec.estimand.functions!r}", file=sys.stderr)
    parameter = None if fit.glm.parameter is None else float(fit.glm.parameter[0, 0])
    return Analysis(
        estimand=spec.estimand,
        n=len(prepared.table),
        notes=notes.release(quiet=quiet),
        arms=arms,
        pairs=tuple(against_reference(len(arms))),
        provenance=record(spec, data_sha256=prepared.table.digest(), **facts),
        outcome_range=prepared.outcome_range(spec.family),
        family=spec.family.with_parameter(parameter),
        spec=spec,
        prepared=prepared.detached(),
        score=score,
        psi=fit.psi[0],
        vcov=outcome.covariance.matrix[0],
        df=float(np.asarray(outcome.covariance.df)[0]),
        predictions=fit.predictions[0],
        eta=fit.eta[0],
        coef=fit.glm.coef[0],
        aliased=fit.glm.basis.aliased[0],
    )


def record(spec: Specification, **facts: Any) -> dict[str, Any]:
    """The provenance of an analysis, or of a simulation of it."""
    settings = ("formula", "exposure_indicator", "exposure_prob", "reference", "event", "missing", "strata")
    return provenance(
        {"family": spec.family, "estimand": spec.estimand, "variance": spec.variance},
        settings={name: getattr(spec, name) for name in (*settings, "randomization")}
        | spec.selection.record()
        | {"augment": spec.estimator.augment}
        | {"max_iter": spec.estimator.controls.max_iter, "tol": spec.estimator.controls.tol},
        seed=spec.seed,
        **facts,
    )
