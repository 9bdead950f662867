"""Where the value labels of a SAS, Stata or SPSS file speak against the plan's use of their codes."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_cli.plan_file import Plan
from postcard_cli.readers.cells import cell_text, listing, number_text
from postcard_cli.readers.missing import says_no_value
from postcard_cli.readers.options import setting
from postcard_cli.value_labels import Codebook, Naming
from postcard_core.toolkit import ColumnUses

_CONTROL = re.compile(
    r"\b(placebo|pbo|controls?|kontroll\w*|sham|vehicle|comparator|standard|usual|routine|conventional|tau|soc|"
    r"untreated|wait\w*|no|none)\b",
    re.IGNORECASE,
)
_ABSENT = re.compile(r"(no|not|none|never|absent|negative|false|censored|nein|non)\b", re.IGNORECASE)
_CENSORED = re.compile(r"(?<!not )(?<!non-)(?<!non )\b(censor|censur|zensiert|cnsr)", re.IGNORECASE)
_EVENT_FREE = re.compile(
    r"(still )?(alive|living|survived|surviving)( at .*| and well|,? (no|without) .*)?|lebt|vivant"
    r"|no (event|death|relapse|progression|recurrence)s?|(event|disease|relapse|progression)[- ]free|ongoing"
    r"|end of (study|follow[- ]?up)",
    re.IGNORECASE,
)


def doubts(
    frame: pd.DataFrame, codebooks: Mapping[str, Codebook], plan: Plan, uses: ColumnUses, naming: Naming
) -> list[str]:
    """Warnings on the rows and columns that the plan uses. What cannot have been meant is an error."""
    found: list[str | None] = []
    arm, event = plan.values.get("exposure_indicator"), plan.values.get("event")
    status = uses.outcome[1] if len(uses.outcome) == 2 else None
    for name, column in frame.items():
        labels = {code: label for code, label in codebooks.get(name, {}).items() if isinstance(code, float)}
        holds_codes = column.dtype.kind == "f"
        if name == arm:
            found += [_question_reference(name, labels, plan.values.get("reference"))] if holds_codes else []
        elif status is not None and name in status.columns:
            found += [_question_censoring(frame, name, labels, status, event)] if labels else []
        elif name in uses.quantities and (holds_codes or _is_ranked(column, plan, uses)):
            found.append(_question_gaps(column, labels, naming.values.get(name, ())))
        if holds_codes and event is None and len(uses.outcome) == 1 and uses.outcome[0].columns == (name,):
            found.append(_question_event(column, labels, uses.outcome[0]))
    return [text for text in found if text]


def _shown(labels: Mapping[float, str]) -> str:
    return listing((f"{number_text(code)} = {label!r}" for code, label in labels.items()), 12)


def _question_reference(column: str, labels: Mapping[float, str], reference: Any) -> str | None:
    """A warning if the labels cast doubt on the control arm, or an error if they contradict the default."""
    control = 0.0 if reference is None else float(reference)
    if control not in labels:
        return None
    like_control = [code for code, label in labels.items() if _CONTROL.search(label)]
    if control in like_control or (reference is not None and not like_control):
        return None
    text = f"The file labels the arms in {column!r} as {_shown(labels)}"
    if reference is not None:
        return f"{text}, but the plan's reference is {number_text(control)}. Check that it is the control arm."
    if like_control:
        raise pc.PostcardError(
            f"{text}, so 0 does not seem to be the control arm. Name it in the plan, as in "
            f'reference = "{labels[like_control[0]]}".'
        )
    return f'{text}, and 0 was taken as the control arm. To confirm it, put reference = "{labels[0]}" in the plan.'


def _question_event(column: pd.Series, labels: Mapping[float, str], outcome: Any) -> str | None:
    """A warning if the code that counts as an event is labelled as its absence."""
    if not {0, 1} <= labels.keys() or not _ABSENT.match(labels[1]) or _ABSENT.match(labels[0]):
        return None
    if not all(code in (0, 1) or says_no_value(labels.get(code, "")) for code in column.dropna().unique()):
        return None
    with contextlib.suppress(pc.PostcardError):
        if outcome.values(pd.DataFrame({column.name: [0.0, 1.0]})).tolist() == [1, 0]:
            return None
    return (
        f"The file labels the outcome {column.name!r} as {_shown(labels)}, and 1 was counted as the event. To choose, "
        f'put event = "{labels[0]}" or event = "{labels[1]}" in the plan.'
    )


def _question_censoring(
    frame: pd.DataFrame, name: str, labels: Mapping[float, str], status: Any, event: object
) -> str | None:
    """A warning or an error if the second argument of `Surv()` counts as an event what is labelled as none."""
    column, is_bare = frame[name], status.text == name
    if event is not None:
        if not is_bare or not isinstance(event, str | int | float) or event in labels.values():
            return None
        wanted = event if isinstance(event, str) else number_text(float(event))
        is_event = (column.map(cell_text, na_action="ignore") == wanted).to_numpy()
    else:
        try:
            is_event = np.nan_to_num(status.values(frame)) != 0
        except pc.PostcardError:  # the library will say what is wrong
            return None
    spelt = {number_text(code): label for code, label in labels.items()} | {label: label for label in labels.values()}
    counted, others = (
        [spelt.get(cell_text(value), "") for value in column[rows].dropna().unique().tolist()]
        for rows in (is_event, ~is_event)
    )
    by_default = is_bare and event is None
    wrong = [label for label in counted if _CENSORED.search(label) or _EVENT_FREE.fullmatch(label)]
    if by_default and not wrong:
        is_reversed = not any(_ABSENT.match(label) or _EVENT_FREE.fullmatch(label) for label in others)
        wrong = [label for label in counted if is_reversed and _ABSENT.fullmatch(label)]
        wrong += [label for label in counted if says_no_value(label) and len(counted) > 1]
    if not wrong:
        return None
    text = (
        f"The file labels {name!r} as {_shown(labels)}, and {status.text} in Surv() counts {listing(map(repr, wrong))} "
        "as an event."
    )
    code = next((code for code, label in labels.items() if label in (*others, *counted) and label not in wrong), 0.0)
    remedy = (
        f"Write the events as a comparison, as in {name} == {number_text(code)}, and give competing causes the "
        "numbers 1, 2, ..., with 0 for a censored time."
    )
    if by_default and _CENSORED.search(wrong[0]):
        raise pc.PostcardError(f"{text} {remedy}")
    return f"{text} Check that you mean so. {remedy}"


def _is_ranked(column: pd.Series, plan: Plan, uses: ColumnUses) -> bool:
    """Whether the order of an ordered column counts. As a covariate, it is plain categories."""
    estimator = plan.values.get("estimator")
    has_levels = "event" in plan or (isinstance(estimator, Mapping) and "levels" in estimator)
    is_outcome = any(part.text == column.name for part in uses.outcome) and not has_levels
    return bool(getattr(column.dtype, "ordered", False)) and (is_outcome or column.name in uses.computed)


def _question_gaps(column: pd.Series, labels: Mapping[float, str], named: Collection[object]) -> str | None:
    """A warning if a value that is labelled as no value is ranked or computed with."""
    if column.dtype.kind == "f":
        gaps = {code: label for code, label in labels.items() if says_no_value(label) and (column == code).any()}
        if not gaps or column.dropna().isin([0, 1]).all():
            return None
    else:
        gaps = {level: level for level in column.dropna().unique() if says_no_value(level)}
    if not (gaps := {value: label for value, label in gaps.items() if value not in named and label not in named}):
        return None
    shown = _shown(gaps) if column.dtype.kind == "f" else listing(map(repr, gaps))
    remedy = setting("missing_values", {column.name: list(gaps.values())})
    return (
        f"Column {column.name!r} has {shown} in {column.isin(list(gaps)).sum():,} rows, which was used as a value on "
        f"its scale. If it stands for a missing value, set {remedy}."
    )
