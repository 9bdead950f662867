"""The sentences and tables of an analysis's report."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from postcard_core.analysis.preparation import Flow
from postcard_core.analysis.specification import Specification
from postcard_core.data.trial import Trials
from postcard_core.display.base import Block, Grid, beside, level_text, number, p_value, percent
from postcard_core.display.report import in_a_sentence
from postcard_core.errors import listing
from postcard_core.inference.rerandomization import RerandomizedEffects
from postcard_core.inference.result import Inference
from postcard_core.inference.score import ScoreEffects

_IMPUTED = "Missing baseline covariates are replaced by their mean, with an indicator, blind to arm and outcome."
_MISSING = {
    "raise": "The analysis requires complete data.",
    "drop": "Participants with a missing value in any analysed variable are excluded.",
    "impute": _IMPUTED,
    "impute_and_drop": f"{_IMPUTED} Participants who lack any other analysed variable are excluded.",
}


def lead(fit: Inference, spec: Specification, trials: Trials, level: float, test: Mapping[str, Any]) -> list[str]:
    """One sentence for each contrast."""

    def arm(label: Any) -> str:
        return label if isinstance(label, str) else f"{spec.arm} = {label}"

    outcome, event, margin = trials.layout.formula.response.label, spec.method.settings.event, test.get("margin")
    if event is not None:
        outcome += f" = {event}"
    against = "" if margin is None else f" against a margin of {margin:g}"
    p_name = "p" if test.get("alternative", "two-sided") == "two-sided" else "one-sided p"
    interval, columns = f"{level_text(level)} interval", ("conf_low", "conf_high", "p_value")
    if test.get("adjust"):
        interval, p_name = f"{level_text(level)} simultaneous interval", f"adjusted {p_name}"
        columns = ("conf_low_adjusted", "conf_high_adjusted", "p_adjusted")

    sentences = []
    for row in fit.to_frame(level, **test).to_dict("records"):
        shown, (low, high, p) = beside(row["std_error"]), (row[column] for column in columns)
        p_text = p_value(p).replace("<", "< ") if "<" in p_value(p) else f"= {p_value(p)}"
        sentences.append(
            f"For {outcome}, the {in_a_sentence(fit.estimand.title)} of {arm(row['arm'])} against "
            f"{arm(row['reference'])} is {shown(row['estimate'])} ({interval} {shown(low)} to {shown(high)}; "
            f"{p_name} {p_text}{against})."
        )
    return [*sentences[:-1], f"{sentences[-1]} The analysis holds {fit.n:,} participants."]


def gain(unadjusted: Inference, fit: Inference, pairs: Any) -> list[Block]:
    rows, chosen = [], fit._chosen(pairs)
    before, after = (result._effects(chosen).scaled_error for result in (unadjusted, fit))
    for (arm, reference), old, new in zip(chosen, before, after, strict=True):
        ratio = (new / old) ** 2
        gained = ["none", "none"] if math.isnan(ratio) else [percent(1 - ratio), f"{fit.n / ratio:,.0f}"]
        rows.append([f"{fit.arms[arm]} vs {fit.arms[reference]}", number(old), number(new), *gained])
    error = "SE" if fit._scale.name == "natural" else f"SE of {fit._scale.name}"
    header = ["Contrast", f"{error}, unadjusted", f"{error}, adjusted", "Variance removed", "Equivalent n"]
    return [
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


def exclusions(flow: Flow) -> list[Block]:
    def by_arm(counts: Mapping[str, int]) -> str:
        return ", ".join(f"{count:,} {place}" for place, count in counts.items())

    blocks, n = subset_blocks(flow.left_out), len(flow.index)
    if flow.without_rows:
        lost = sum(flow.without_rows.values())
        blocks.append(f"That left {lost:,} participants with no row: {by_arm(flow.without_rows)}.")
    if not flow.excluded:
        return [*blocks, f"{'The other' if blocks else 'Nobody: all'} {n:,} participants were analysed."]
    lost = sum(flow.dropped.values())
    rows = [[name, listing(labels, 200), f"{len(labels):,}"] for name, labels in flow.excluded.items()]
    return [
        *blocks,
        f"{lost:,} of {n + lost:,} rows were excluded for missing values: {by_arm(flow.dropped)}.",
        Grid(["Missing column", "Rows", "Count"], rows, labels=2),
    ]


def methods(
    fit: Inference, spec: Specification, trials: Trials, flow: Flow, level: float, test: Mapping[str, Any]
) -> str:
    estimator, settings, record = spec.method.estimator, spec.method.settings, fit._provenance
    effect = f"The marginal effect is the {in_a_sentence(fit.estimand.title)}"
    if estimator.effect is None:
        effect += f", {fit.estimand.text}" * (fit.estimand.title != fit.estimand.text) + (
            ", where psi1 and psi0 are the mean outcomes had all participants been treated and had all been controls"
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
    df = float(fit._effects(fit._pairs).df.min())
    quantiles = "the normal distribution" if math.isinf(df) else f"a t distribution on {df:.4g} degrees of freedom"
    sentences.append(f"The standard error follows{route} from the variance method {variance.label}{described}.")
    effects = fit._effects(fit._pairs)
    if isinstance(effects, RerandomizedEffects):
        sentences.append("The test re-randomises Welch's t on the residuals of the model without the arm.")
        sentences += effects.test.describe()
    else:
        if isinstance(effects, ScoreEffects):
            sentences.append(
                "The test is the score test of Miettinen and Nurminen (1985), corrected for skewness and scaled by the "
                "design effect of this analysis. The interval holds the effects that it does not reject."
            )
        sentences.append(f"Tests and {level_text(level)} intervals use {quantiles}.")
    sentences.append(fit._hypothesis(level, **test))
    if test.get("adjust"):
        sentences.append(f"Multiplicity is controlled by {test['adjust'].title()}'s method.")
    if not (estimator.keeps_missing_outcomes or estimator.occasion):
        sentences.append(_MISSING[spec.missing])
    sentences.append(f"The software is postcard-core {record.versions['postcard-core']}.")
    return " ".join(sentences)
