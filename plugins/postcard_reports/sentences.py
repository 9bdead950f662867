"""The sentences and tables of an analysis's report."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from postcard_core.analysis.inference import Inference
from postcard_core.analysis.tables import hypothesis
from postcard_core.arrays import Array
from postcard_core.display.base import (
    Block,
    Grid,
    beside,
    in_a_sentence,
    interval_text,
    level_text,
    number,
    p_value,
    percent,
)
from postcard_core.inference.score import ScoreEffects
from postcard_core.interfaces.contrast import RetestedEffects
from postcard_core.interfaces.details import Details
from postcard_reports.flow import not_observed

_IMPUTED = "Missing baseline covariates are replaced by their mean, with an indicator, blind to arm and outcome."
_MISSING = {
    "raise": "The analysis requires complete data.",
    "drop": "Participants with a missing value in any analysed variable are excluded.",
    "impute": _IMPUTED,
    "impute_and_drop": f"{_IMPUTED} Participants who lack any other analysed variable are excluded.",
}


def p_equals(p: float) -> str:
    """What follows "p" in a sentence."""
    return p_value(p).replace("<", "< ") if "<" in p_value(p) else f"= {p_value(p)}"


def _effect_name(fit: Inference, details: Details) -> str:
    """`difference in means`, or just `difference` if the arms' estimates have a name of their own."""
    title = in_a_sentence(fit.estimand.title)
    return title.removesuffix(" in means") if details.quantity else title


def lead(fit: Inference, level: float, test: Mapping[str, Any]) -> list[str]:
    """One sentence for each contrast."""
    spec, trials, details = fit.workings.spec, fit.workings.trials, fit.workings.details

    def arm(label: Any) -> str:
        return label if isinstance(label, str) else f"{spec.arm} = {label}"

    outcome, event, margin = trials.layout.formula.response.label, spec.method.settings.event, test.get("margin")
    if event is not None:
        outcome += f" = {event}"
    if details.quantity:
        outcome = f"the {details.quantity} {details.when}".strip() + f" in {outcome}"
    elif details.when:
        outcome += f" {details.when}"
    against = "" if margin is None else f" against a margin of {margin:g}"
    p_name = "p" if test.get("alternative", "two-sided") == "two-sided" else "one-sided p"
    interval, columns = f"{level_text(level)} interval", ("conf_low", "conf_high", "p_value")
    if test.get("adjust"):
        interval, p_name = f"{level_text(level)} simultaneous interval", f"adjusted {p_name}"
        columns = ("conf_low_adjusted", "conf_high_adjusted", "p_adjusted")

    sentences = []
    for row in fit.to_frame(level, **test).to_dict("records"):
        shown, (low, high, p) = beside(row["std_error"]), (row[column] for column in columns)
        sentences.append(
            f"For {outcome}, the {_effect_name(fit, details)} of {arm(row['arm'])} against "
            f"{arm(row['reference'])} is {shown(row['estimate'])} "
            f"({interval} {interval_text(low, high, row['std_error'])}; {p_name} {p_equals(p)}{against})."
        )
    whom = f", the subgroup {name}" if (name := fit.workings.provenance.more.get("subgroup")) else ""
    return [*sentences[:-1], f"{sentences[-1]} The analysis holds {fit.n:,} participants{whom}."]


def gain(unadjusted: Inference, fit: Inference, pairs: Any) -> list[Block]:
    rows, test = [], fit.planned_test(pairs=pairs)
    before, after = (result.effects(test).scaled_error for result in (unadjusted, fit))
    for (arm, reference), old, new in zip(test.pairs, before, after, strict=True):
        ratio = (new / old) ** 2
        gained = ["none", "none"] if math.isnan(ratio) else [percent(1 - ratio), f"{fit.n / ratio:,.0f}"]
        rows.append([f"{fit.arms[arm]} vs {fit.arms[reference]}", number(old), number(new), *gained])
    scale = fit.effects().scale.name
    error = "SE" if scale == "natural" else f"SE of {scale}"
    header = ["Contrast", f"{error}, unadjusted", f"{error}, adjusted", "Variance removed", "Equivalent n"]
    return [
        Grid(header, rows),
        "The equivalent n is the size at which an unadjusted analysis would be as precise as this one.",
    ]


def _quantiles(df: Array) -> str:
    low, high = (f"{value:.4g}" for value in (df.min(), df.max()))
    if low == high:
        return "the normal distribution" if math.isinf(df.min()) else f"a t distribution on {low} degrees of freedom"
    return f"t distributions on {low} to {high} degrees of freedom, each contrast with its own"


def methods(fit: Inference, level: float, test: Mapping[str, Any]) -> str:
    """The paragraph of a single analysis."""
    spec, flow = fit.workings.spec, fit.workings.flow
    sentences = [*model_sentences(fit), *sentences_on_test(fit, level, test)]
    sentences += not_observed(flow)
    if not (spec.method.estimator.keeps_missing_outcomes or spec.method.estimator.occasion):
        is_filled_in = spec.missing == "raise" and not_observed(flow)
        sentences.append("No other value may be missing." if is_filled_in else _MISSING[spec.missing])
    return " ".join([*sentences, software(fit)])


def software(fit: Inference) -> str:
    return f"The software is postcard-core {fit.workings.provenance.versions['postcard-core']}."


def model_sentences(fit: Inference) -> list[str]:
    """On the effect, the model, the allocation and the standard error."""
    spec, trials, flow, details = fit.workings.spec, fit.workings.trials, fit.workings.flow, fit.workings.details
    estimator, settings, record = spec.method.estimator, spec.method.settings, fit.workings.provenance
    effect = f"The marginal effect is the {_effect_name(fit, details)}"
    estimated = f"{details.quantity or 'mean outcome'} {details.when}".strip()
    if estimator.effect is None:
        effect += f", {fit.estimand.text}" * (fit.estimand.title != fit.estimand.text) + (
            f", where psi1 is the {estimated} had all participants been treated, and psi0 had all been controls"
        )
    sentences = [f"{effect}.", estimator.describe(trials, settings), f"The formula is {spec.formula}."]
    if score := record.score:
        frozen = f", identified by the SHA-256 fingerprint {score.fingerprint}" if score.fingerprint else ""
        sentences.append(
            f"A prognostic score ({score.description}{frozen}) enters as one more covariate, on the link scale."
        )

    shares = ", ".join(f"{p:.3g} for arm {arm}" for arm, p in zip(fit.arms, trials.probabilities[0], strict=True))
    observed = "the observed shares, " if spec.exposure_prob == "observed" or flow.excluded else ""
    if estimator.cluster_column is None:  # its description counts each arm's clusters
        sentences.append(f"The allocation probabilities are {observed}{shares}.")
    variance = settings.variance
    if spec.strata:
        scheme = "permuted blocks within" if spec.randomization == "permuted_block" else "minimisation over"
        counted = "takes no account of" if spec.randomization in variance.ignores else "allows for"
        sentences.append(f"The variance {counted} randomisation by {scheme} {', '.join(spec.strata)}.")
        sentences += filter(None, [trials.layout.strata_rule])

    described = f", {in_a_sentence(variance.description)}" if variance.description else ""
    route = " by the delta method" if estimator.effect is None else ""
    sentences.append(f"The standard error follows{route} from the variance method {variance.label}{described}.")
    return sentences


def sentences_on_test(fit: Inference, level: float, test: Mapping[str, Any]) -> list[str]:
    effects, sentences = fit.effects(test.get("pairs")), list[str]()
    if isinstance(effects, RetestedEffects):
        sentences += effects.describe()
    else:
        if isinstance(effects, ScoreEffects):
            sentences.append(
                "The test is the score test of Miettinen and Nurminen (1985), corrected for skewness and scaled by the "
                "design effect of this analysis. The interval holds the effects that it does not reject."
            )
        sentences.append(f"Tests and {level_text(level)} intervals use {_quantiles(effects.df)}.")
    sentences.append(hypothesis(fit, level, test))
    if test.get("adjust"):
        sentences.append(f"Multiplicity is controlled by {test['adjust'].title()}'s method.")
    return sentences
