"""Values that can be computed with, but that the analyst is unlikely to have meant.

These checks run once on the user's data, and not on folds or simulated trials, where a label may be absent by chance.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.columns import Labels, Table, as_labels
from postcard_core.data.encoding import compute, learned_calls
from postcard_core.data.evaluation import in_single_precision, matching_levels, nearly_equal, sides
from postcard_core.data.expression import COMPARISONS, Node
from postcard_core.data.formula import Factor, Formula, formula_columns
from postcard_core.data.participants import SITE, plain_name
from postcard_core.errors import Notes, PostcardError, listing, suggest

_MISSING_CODES = frozenset(
    sign * code for sign in (1, -1) for code in (77, 88, 98, 99, 777, 888, 997, 998, 999, 8888, 9998, 9999, 99999)
) | {-7, -8, -9}
#: ADaM's names for the outcome at a visit and for what is derived from it.
_AFTER_BASELINE = re.compile(r"avalc?|p?chg|(aval|p?chg)cat?\d+n?|r2base|shift\d+n?|crit\d+f[ln]|cnsr")
_ARM = re.compile(r"arm|armcd|trt|trtn|trt(01)?[pa]n?|treat|treated|treatment|rx|allocation|intervention")
_NAMED_AS_LOG = re.compile(r"(^|[^a-z])(log|ln)|(log|ln)$|^l[_.]?(t|time|days?|years?|fu|expo.*)$|offset")


def compared_constants(node: Node) -> Iterator[tuple[str, str | float]]:
    """Each column that is compared with a constant, and that constant."""
    for test in node.walk():
        if test.kind == "test" and (test.value in COMPARISONS or test.value is ast.In):
            names = [side.value for side in test.arguments if side.kind == "name"]
            yield from ((n, side.value) for n in names for side in test.arguments if side.kind in ("text", "number"))


def refuse_unknown_labels(factors: Iterable[Factor], frame: pd.DataFrame, argument: str = "data") -> None:
    """A comparison with a label that never occurs is false for everyone, and most likely a slip."""
    present = set(map(str, frame.columns.tolist()))
    for factor in factors:
        compared = [(name, constant) for name, constant in compared_constants(factor.node) if name in present]
        table = Table.read(frame, [name for name, _ in compared], argument) if compared else Table({}, frame.index)
        for name, constant in compared:
            column = table[name]
            if not isinstance(column, Labels) or not column.levels:
                continue
            matches = matching_levels(column, constant)
            if not matches.any():
                wanted = constant if isinstance(constant, str) else f"{constant:g}"
                raise PostcardError(
                    f"{factor.label} compares {name!r} with {wanted!r}, which never occurs in {argument}."
                    f"{_close_labels(wanted, column)} Its labels are {listing(column.levels, 12)}. Correct the label "
                    "or, if nobody has it, remove it from the comparison."
                )
            if isinstance(constant, str) and not column.declared:
                _refuse_other_spellings(factor, name, column, constant, {c for n, c in compared if n == name})


def _close_labels(wanted: str, column: Labels) -> str:
    padded = [level for level in column.levels if level.strip() == wanted.strip()]
    return f" Did you mean {listing(padded)}, with its spaces?" if padded else suggest(wanted, column.levels)


def _refuse_other_spellings(factor: Factor, name: str, column: Labels, label: str, named: set[str | float]) -> None:
    """With both "PR" and "PR " in the data, a comparison with one would miss the other."""
    if alike := [level for level in column.used if level.strip() == label.strip() and level not in named]:
        raise PostcardError(
            f"{factor.label} compares {name!r} with {label!r}, but the column also holds {listing(alike)}, which "
            "differs only in spaces. Spell the label in one way."
        )


def note_rounding(factor: Factor, table: Table, notes: Notes) -> None:
    """Say where rounding error would have decided a comparison, and where it still may."""
    for test in factor.node.walk():
        if test.kind != "test" or test.value not in COMPARISONS:
            continue
        part = Factor(factor.label, test)
        if part.uses_labels(table) or test.found("text") or not part.columns:
            continue
        changed = np.abs(compute(part, table) - compute(part, table, binary=True)) > 0
        if changed.ndim == 1 and changed.any():
            notes.add(
                f"In {factor.label}, the two sides differ only by rounding error in {table.rows(changed)}. They were "
                "taken as equal, where R and NumPy would let that error decide.",
                code="rounding",
            )
        single = np.logical_or.reduce([in_single_precision(np.asarray(table[name])) for name in part.columns])
        if single.any():
            left, right = sides(test, table.columns, learned_calls(test, {}))
            close = single & (np.abs(left - right) < 5e-5 * np.abs(right)) & ~nearly_equal(left, right)
            if close.ndim == 1 and close.sum() > len(table) / 500:
                notes.warn(
                    f"In {factor.label}, {table.rows(close)} miss the threshold by the rounding error of single "
                    "precision, which then decides them. Round to the recorded digits, as in round(x, 1).",
                    code="rounding",
                )


def note_doubts(formula: Formula, table: Table, notes: Notes) -> None:
    """All the notes and warnings on a formula's columns."""
    for factor in formula.all_factors:
        note_rounding(factor, table, notes)
    quantities = [name for name in formula.columns if name not in formula.forced_categories | table.dates]
    compared = {constant for factor in formula.all_factors for _, constant in compared_constants(factor.node)}
    for name in quantities:
        column = table[name]
        if not isinstance(column, Labels) and (codes := [c for c in _missing_codes(column) if c not in compared]):
            notes.warn(
                f"Column {name!r} holds {listing(f'{code:g}' for code in codes)} in "
                f"{table.rows(np.isin(column, codes))}, far from its other values. It was taken as a number. If it "
                "stands for a missing value, set it to missing (missing_values, in a plan).",
                code="missing_value_code",
            )
    for factor in formula.factors:
        if factor.node.kind == "name" and SITE.fullmatch(plain_name(factor.label)):
            _note_site_as_quantity(factor, table, notes)
    if late := [name for name in formula.covariates if _AFTER_BASELINE.fullmatch(name.lower())]:
        notes.warn(
            f"The covariates include {listing(late)}, which in ADaM is measured after baseline. That removes part of "
            "the effect. Name the baseline covariates in the formula (prog_formula, for a score), in place of '.'.",
            code="covariate_after_baseline",
        )
    if in_days := [name for name in formula.columns if name in table.durations]:
        notes.add(f"The durations in {listing(in_days)} are counted in days.", code="time_in_days")
    if formula.form and table.dates.intersection(formula.outcome_parts[0].columns):
        notes.add(f"In {formula.response.label}, time is counted in days.", code="time_in_days")
    if table.sas_zeros:
        notes.add(
            f"In {listing(table.sas_zeros)}, 5.4e-79 was taken as 0. pandas.read_sas reads a zero so.", code="sas_zero"
        )
    if formula.follow_up is not None:
        _note_follow_up(formula.follow_up, table, notes)


def note_dot(text: str, formula: Formula, notes: Notes) -> None:
    """Say which columns a `.` took in."""
    written, has_dot = formula_columns(text)
    if has_dot and (taken := [name for name in formula.covariates if name not in written]):
        notes.add(
            f"The '.' in {text} stands for {listing(taken, 30)}. All must be known before randomisation.",
            code="dot_in_formula",
        )


def note_arm_in_history(formula: Formula, table: Table, notes: Notes) -> None:
    """A history holds controls only, so a covariate that looks like the arm shows that it holds the treated too."""
    for name in formula.covariates:
        is_named_so, column = _ARM.fullmatch(plain_name(name)), table[name]
        levels = as_labels(column).used if is_named_so or isinstance(column, Labels) else ()
        if 2 <= len(levels) <= 6 and (is_named_so or any("placebo" in level.lower() for level in levels)):
            notes.warn(
                f"Column {name!r} of the history holds {listing(levels)} and looks like the arm, but every row was "
                "taken for a control. If it is the arm, name it as exposure_indicator, and keep the controls by "
                "subset.",
                code="arm_in_history",
            )


def _missing_codes(values: Array) -> list[float]:
    """Values such as 999 that lie further from the rest than the rest are spread."""
    ends = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    if _MISSING_CODES.isdisjoint(ends):
        return []
    distinct = np.unique(values[~np.isnan(values)])
    is_code = np.isin(distinct, list(_MISSING_CODES))
    if (~is_code).sum() < 2:
        return []
    low, high = distinct[~is_code][[0, -1]]
    far = (distinct < 2 * low - high) | (distinct > 2 * high - low) | ((distinct < 0) & (low >= 0))
    return list(distinct[is_code & far].tolist())


def _note_site_as_quantity(factor: Factor, table: Table, notes: Notes) -> None:
    column = table[factor.label]
    if isinstance(column, Labels):
        return
    values = np.unique(column[np.isfinite(column)])
    if 2 < len(values) <= len(table) / 2 and (values == np.floor(values)).all():
        notes.warn(
            f"Column {factor.label!r} holds {len(values)} whole numbers and is named like a site, but was given one "
            f"slope, as a quantity. Write factor({factor.source}) if they are codes.",
            code="site_as_quantity",
        )


def _note_follow_up(follow_up: Factor, table: Table, notes: Notes) -> None:
    if table.dates.intersection(follow_up.columns):
        notes.add(f"In offset({follow_up.label}), follow-up is counted in days.", code="time_in_days")
    node = follow_up.node
    if node.kind == "name" and re.match(r"(log|ln)([^a-z]|t|$|days?|years?)", node.value, re.IGNORECASE):
        notes.warn(
            f"offset({follow_up.label}) takes the logarithm of {node.value!r}, which is named like a logarithm "
            f"already. If it is one, write offset({Factor.column(node.value).source}).",
            code="offset_logged",
        )
    if not follow_up.is_logged_time:
        return
    time = compute(follow_up, table)
    text = (
        f"offset({follow_up.label}) was taken as the logarithm of follow-up, which then runs from {time.min():.3g} to "
        f"{time.max():.3g}."
    )
    named_as_log = "log" in node.found("call") or any(_NAMED_AS_LOG.search(n.lower()) for n in follow_up.columns)
    if time.min() > 1 and not named_as_log:
        notes.warn(f"{text} If it is the time itself, write offset(log({follow_up.label})).", code="offset_logged")
    else:
        notes.add(text, code="offset_logged")
