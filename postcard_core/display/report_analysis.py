"""The report of an analysis."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from postcard_core.display.analysis import arm_grid, contrast_grid, estimand_name, hypothesis, record_facts
from postcard_core.display.base import (
    Block,
    Facts,
    Grid,
    beside,
    component,
    level_text,
    number,
    p_value,
    percent,
)
from postcard_core.display.forest import plot_forest
from postcard_core.display.report import Report, in_a_sentence
from postcard_core.errors import PostcardError, listing

if TYPE_CHECKING:
    from postcard_core.estimation.analysis import Analysis
    from postcard_core.prognostic.diagnostics import Diagnostics

_MISSING = {
    "raise": "The analysis requires complete data.",
    "drop": "Participants with a missing value in any analysed variable are excluded.",
    "impute": "Missing baseline covariates are replaced by their mean, with an indicator, blind to arm and outcome.",
    "impute_and_drop": "Missing baseline covariates are replaced by their mean, with an indicator, blind to arm and "
    "outcome. Participants who lack any other analysed variable are excluded.",
}


def analysis_report(
    fit: Analysis, title: str, sources: Mapping[str, str], notes: Sequence[str], level: float = 0.95, **test: Any
) -> Report:
    report = Report(title, _sentences(fit, level, test))
    plain, gain = _gain(fit, test.get("pairs"))
    compared = {"Unadjusted": plain, "This analysis": fit} if plain else {"": fit}
    forest = plot_forest(compared, level, **test)
    report.section(
        "Result",
        contrast_grid(fit, level, **test),
        hypothesis(fit, **test),
        arm_grid(fit),
        "A counterfactual mean is the outcome to expect had all participants been in that arm.",
        figure=(forest, "Forest plot of the estimates and intervals in the tables"),
    )
    report.notes([*notes, *fit.notes])
    report.section("Gain over the unadjusted analysis", *gain)
    if fit.prog:
        facts = Facts({"Score": fit.provenance["prognostic_score"]["description"]})
        add_score(report, fit.prog.diagnostics, fit.prog.formula, facts)
    report.section("Who was excluded", *_exclusions(fit))
    report.section("Methods", _methods(fit, level, test), Facts(record_facts(fit.provenance)))
    report.provenance(fit.provenance, sources)
    return report


def add_score(report: Report, diagnostics: Diagnostics | None, formula: str | None, facts: Facts) -> None:
    if diagnostics is None:
        report.section("Prognostic score", facts, "It was trained elsewhere, so there are no out-of-fold diagnostics.")
        return
    _, measures, *tables, _ = diagnostics._blocks()
    assert isinstance(measures, Facts)
    report.section(
        "Prognostic score",
        Facts({**facts.items, "Formula": str(formula), **measures.items}),
        "The same folds chose the model, so these figures are a little optimistic.",
        *tables,
        figure=(diagnostics.plot(), "Calibration of the score in the history, and any shift in the covariates"),
    )


def _sentences(fit: Analysis, level: float, test: Mapping[str, Any]) -> list[str]:
    sentences, margin = [], test.get("margin")
    against = "" if margin is None else f" against a margin of {margin:g}"
    outcome, event = fit._prepared.formula.response.label, fit.provenance["settings"]["event"]
    for row in fit.to_frame(level, **test).to_dict("records"):
        shown, adjusted = beside(row["std_error"]), "_adjusted" * ("p_adjusted" in row)
        p = p_value(row["p_adjusted" if adjusted else "p_value"])
        side = "one-sided " * (test.get("alternative", "two-sided") != "two-sided")
        sentences.append(
            f"For {outcome}{'' if event is None else f' = {event}'}, the {in_a_sentence(estimand_name(fit))} of "
            f"{_arm(fit, row['arm'])} against {_arm(fit, row['reference'])} is {shown(row['estimate'])} "
            f"({level_text(level)} {'simultaneous ' * bool(adjusted)}interval {shown(row['conf_low' + adjusted])} to "
            f"{shown(row['conf_high' + adjusted])}; {'adjusted ' * bool(adjusted)}{side}p "
            f"{p.replace('<', '< ') if '<' in p else '= ' + p}{against})."
        )
    return [*sentences[:-1], f"{sentences[-1]} The analysis holds {fit.n:,} participants."]


def _arm(fit: Analysis, arm: Any) -> str:
    return arm if isinstance(arm, str) else f"{fit._arms.column} = {arm}"


def _gain(fit: Analysis, pairs: Any) -> tuple[Analysis | None, list[Block]]:
    if len(fit._prepared.layout.encoding.formula.terms) == 1:
        return None, ["This is the unadjusted analysis."]
    try:
        plain = fit.unadjusted()
        before = plain.to_frame(pairs=pairs)
    except PostcardError as error:
        return None, [f"The unadjusted analysis gives no result: {error}"]
    rows = []
    for old, new in zip(before.to_dict("records"), fit.to_frame(pairs=pairs).to_dict("records"), strict=True):
        errors = [float(row["std_error"] / fit._scale.stretch(row["estimate"])) for row in (old, new)]
        ratio = (errors[1] / errors[0]) ** 2
        rows.append(
            [f"{new['arm']} vs {new['reference']}", *map(number, errors), percent(1 - ratio), f"{fit.n / ratio:,.0f}"]
        )
    scale = "" if fit._scale.name == "natural" else f" of {fit._scale.name}"
    header = ["Contrast", f"SE{scale}, unadjusted", f"SE{scale}, adjusted", "Variance removed", "Equivalent n"]
    return plain, [
        Grid(header, rows),
        "The equivalent n is the size at which an unadjusted analysis would be as precise as this one.",
    ]


def subset_blocks(left_out: Mapping[str, int]) -> list[Block]:
    if not left_out:
        return []
    return [
        f"The subset left out {sum(left_out.values()):,} rows. Each counts under the first condition that it fails.",
        Grid(["Rows that", "Count"], [[reason, f"{count:,}"] for reason, count in left_out.items()]),
    ]


def _exclusions(fit: Analysis) -> list[Block]:
    by_subset = subset_blocks(fit.left_out)
    if not fit.excluded:
        return [*by_subset, f"{'The other' if by_subset else 'Nobody: all'} {fit.n:,} rows of the data were analysed."]
    rows = [[name, listing(labels, 200), f"{len(labels):,}"] for name, labels in fit.excluded.items()]
    lost = fit._prepared.lost_by_arm
    by_arm = ", ".join(f"{count:,} {where}" for where, count in lost.items() if count)
    return [
        *by_subset,
        f"{sum(lost.values()):,} of {fit.n + sum(lost.values()):,} rows were excluded for missing values: {by_arm}.",
        Grid(["Missing column", "Rows", "Count"], rows, labels=2),
    ]


def _methods(fit: Analysis, level: float, test: Mapping[str, Any]) -> str:
    record, spec = fit.provenance, fit._spec
    score, df = record.get("prognostic_score"), fit._df
    shares = ", ".join(
        f"{p:.3g} for arm {arm}" for arm, p in zip(fit.arms, fit._prepared.trials.probabilities[0], strict=True)
    )
    sentences = [
        f"The marginal effect is the {in_a_sentence(estimand_name(fit))}, {fit.estimand_funs.f}, where psi1 and "
        "psi0 are "
        "the mean outcomes had all participants been treated and had all been controls.",
        "It is estimated by the plug-in method (Rosenblum and van der Laan, 2010) from a generalised linear model "
        "with the "
        f"{fit.family.name.replace('_', ' ')} family, the {fit.family.link} link and the formula {fit.formula}.",
    ]
    if score:
        frozen = f", identified by the SHA-256 fingerprint {score['fingerprint']}" if score["fingerprint"] else ""
        sentences.append(
            f"A prognostic score ({score['description']}{frozen}) enters as one more covariate, on the link scale."
        )
    if fit._prepared.formula.follow_up is not None:
        sentences.append(
            "Each arm's rate is its events over its follow-up, corrected by the difference between its participants' "
            "predicted rates and everyone's."
        )
    else:
        within = " within each stratum" * (spec.randomization == "minimization")
        augmented = f", after adding the arm's mean residual{within}" * spec.estimator.augment
        sentences.append(f"The model's predictions under each arm are averaged over all participants{augmented}.")
    observed = spec.exposure_prob == "observed" or bool(fit.excluded)
    sentences.append(f"The allocation probabilities are {'the observed shares, ' * observed}{shares}.")
    if spec.strata:
        scheme = "permuted blocks within" if spec.randomization == "permuted_block" else "minimisation over"
        counted = "takes no account of" if spec.randomization in spec.variance.ignores else "allows for"
        sentences.append(f"The variance {counted} randomisation by {scheme} {', '.join(spec.strata)}.")
    described = f", {in_a_sentence(spec.variance.description)}" if spec.variance.description else ""
    quantiles = "the normal distribution" if math.isinf(df) else f"a t distribution on {df:.4g} degrees of freedom"
    sentences += [
        "The standard error follows by the delta method from the variance method "
        f"{component(record['components']['variance'])}{described}.",
        f"Wald tests and {level_text(level)} intervals use {quantiles}.",
        hypothesis(fit, **test),
        *([f"Multiplicity is controlled by {test['adjust'].title()}'s method."] if test.get("adjust") else []),
        _MISSING[spec.missing],
        f"The software is postcard-core {record['versions']['postcard-core']}.",
    ]
    return " ".join(sentences)
