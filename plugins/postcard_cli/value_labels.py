"""What the value labels of a SAS, Stata or SPSS file say about codes that the plan uses."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

import postcard_core as pc
from postcard_cli.readers.cells import listing, number_text

_CONTROL = re.compile(
    r"\b(placebo|pbo|controls?|kontroll\w*|sham|vehicle|comparator|standard|usual|routine|conventional|tau|soc|"
    r"untreated|wait\w*|no|none)\b",
    re.IGNORECASE,
)
_ABSENT = re.compile(r"(no|not|none|never|absent|negative|false|censored|nein|non)\b", re.IGNORECASE)


def with_labels(codes: pd.Series, labels: Mapping[float, str], wanted: Collection[Any]) -> pd.Series:
    """The column as its labels, in the order of the codes, if the plan names any of them."""
    if not any(isinstance(text, str) and not _is_code(text, labels) for text in wanted):
        return codes
    levels = {code: labels.get(code, number_text(code)) for code in sorted({*labels, *codes.dropna()})}
    if len(set(levels.values())) < len(levels):
        raise pc.PostcardError(f"Column {codes.name!r} has one label for several codes. Use its codes in the plan.")
    return pd.Series(pd.Categorical(codes.map(levels), list(levels.values()), ordered=True), codes.index)


def _is_code(text: str, labels: Mapping[float, str]) -> bool:
    return text in map(number_text, labels) and text not in labels.values()


def _shown(labels: Mapping[float, str]) -> str:
    return listing(f"{number_text(code)} = {label!r}" for code, label in labels.items())


def question_reference(column: str, labels: Mapping[float, str], reference: Any) -> str | None:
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


def question_event(column: str, labels: Mapping[float, str]) -> str | None:
    """A warning if the code that counts as an event is labelled as its absence."""
    if set(labels) != {0, 1} or not _ABSENT.match(labels[1]) or _ABSENT.match(labels[0]):
        return None
    return (
        f"The file labels the outcome {column!r} as {_shown(labels)}, and 1 was counted as the event. To choose, put "
        f'event = "{labels[0]}" or event = "{labels[1]}" in the plan.'
    )
