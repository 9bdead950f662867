"""The tables, sentences and forest plot of an analysis by subgroups, from its two data frames."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from postcard_core.analysis.result import Analysis
from postcard_core.analysis.tables import contrast_cells
from postcard_core.display.base import (
    Block,
    Bullets,
    Grid,
    in_a_sentence,
    level_text,
    number,
    p_value,
)
from postcard_reports.sentences import p_equals
from postcard_subgroups.comparison import JACKKNIFE, MAX_REFITS, SCORE, WELCH

if TYPE_CHECKING:
    from postcard_reports.forest_plot import ForestRow

_NAMES = {WELCH: "Welch's F", SCORE: "score test", JACKKNIFE: "cluster jackknife"}
_METHODS = {
    WELCH: (
        "Welch's F sets the subgroups' estimates against their mean, weighted by one over their variances, and allows "
        "for the degrees of freedom of those variances."
    ),
    SCORE: (
        "The score test adds up the subgroups' squared score statistics at the common effect, each scaled by its "
        "design effect, with Welch's allowance for degrees of freedom."
    ),
    JACKKNIFE: (
        "Where a cluster has participants in several subgroups, their estimates are correlated. The covariance is then "
        f"that of leaving out one cluster at a time (beyond {MAX_REFITS} clusters, one of {MAX_REFITS} groups), and "
        "the test is Hotelling's."
    ),
}
_NOT_ANALYSED = "not analysed"


def _contrast(row: Mapping[str, Any]) -> str:
    return f"{row['arm']} vs {row['reference']}"


def _name(row: Mapping[str, Any]) -> str:
    return f"{row['by']} = {row['subgroup']}" if row["by"] else "Overall"


def _has_several_contrasts(table: pd.DataFrame) -> bool:
    return len(set(map(_contrast, table.to_dict("records")))) > 1


def _tested(row: Mapping[str, Any], tests: pd.DataFrame) -> str:
    return f"{row['by']}, {_contrast(row)}" if _has_several_contrasts(tests) else str(row["by"])


def _p_of(row: Mapping[str, Any]) -> str:
    """A test of interaction in a few words."""
    if math.isnan(row["p_value"]):
        return "not tested"
    return f"adjusted p {p_equals(row['p_adjusted'])}" if "p_adjusted" in row else f"p {p_equals(row['p_value'])}"


def effects_grid(effects: pd.DataFrame, level: float) -> Grid:
    header = ["Subgroup", "Contrast", "n", "Estimate", "SE", f"{level_text(level)} interval", "p-value"]
    header += ["Simultaneous interval", "p (Holm)"] * ("p_adjusted" in effects)
    rows = []
    for row in effects.to_dict("records"):
        names = [_name(row), _contrast(row), f"{row['n_arm']:,} vs {row['n_reference']:,}"]
        blank = ["", "", _NOT_ANALYSED, *[""] * (len(header) - 6)]
        rows.append([*names, *(blank if row["reason"] else contrast_cells(row))])
    return Grid(header, rows, labels=2)


def reasons(effects: pd.DataFrame) -> Bullets:
    rows = [row for row in effects.to_dict("records") if row["reason"]]
    return Bullets("Not analysed", list(dict.fromkeys(f"{_name(row)}: {row['reason']}" for row in rows)))


def _hypothesis(fit: Analysis) -> str:
    scale = "its own" if fit.effects().scale.name == "natural" else f"the {fit.effects().scale.name}"
    return (
        f"A test of interaction is for the same {in_a_sentence(fit.estimand.title)} in all subgroups of a column, on "
        f"{scale} scale."
    )


def interaction_blocks(tests: pd.DataFrame, fit: Analysis) -> list[Block]:
    header = ["Interaction", "Contrast", "Test", "F", "df", "p-value", *["p (Holm)"] * ("p_adjusted" in tests)]
    rows, remarks = [], []
    for row in tests.to_dict("records"):
        cells = [row["by"], _contrast(row)]
        if math.isnan(row["p_value"]):
            cells += ["none", *[""] * (len(header) - 3)]
        else:
            df = f"{row['df']:g}, {row['df_denominator']:,.1f}"
            cells += [_NAMES[row["method"]], number(row["statistic"]), df, p_value(row["p_value"])]
            cells += [p_value(row["p_adjusted"])] if "p_adjusted" in row else []
        rows.append(cells)
        if row["note"]:
            remarks.append(f"{_tested(row, tests)}: {row['note']}")
    return [Grid(header, rows, labels=3), _hypothesis(fit), Bullets("On these tests", remarks)]


def lead(tests: pd.DataFrame) -> str:
    each = [
        f"{_tested(row, tests)} ({_p_of(row)}{', without some subgroups' * bool(row['note'] and row['df'] > 0)})"
        for row in tests.to_dict("records")
    ]
    return f"Whether the effect differs between subgroups: {'; '.join(each)}."


def methods(tests: pd.DataFrame, fit: Analysis) -> str:
    sentences = [
        "Each subgroup is analysed alone by the method above, with a model of its own. The arms, the reference, the "
        "coding of the outcome and any prognostic score are those of the whole trial.",
        _hypothesis(fit),
        *(text for name, text in _METHODS.items() if (tests["method"] == name).any()),
    ]
    if fit.workings.provenance.settings["inference"] == "rerandomization":
        sentences.append("Re-randomisation gives each subgroup's own test, and not the test of interaction.")
    if "p_adjusted" in tests:
        sentences.append(
            "Holm's method is applied to three families, each by itself: the overall contrasts, those of all "
            "subgroups, and the tests of interaction. Simultaneous intervals are Bonferroni's."
        )
    else:
        sentences.append("Nothing is adjusted for the number of subgroups.")
    return " ".join(sentences)


def forest_rows(effects: pd.DataFrame, tests: pd.DataFrame) -> list[ForestRow]:
    """For each contrast, the overall effect, and then each column under a heading with its test of interaction."""
    from postcard_reports.forest_plot import ForestRow

    suffix, several = "_adjusted" * ("p_adjusted" in effects), _has_several_contrasts(effects)
    test_of = {(row["by"], _contrast(row)): row for row in tests.to_dict("records")}
    by_contrast: dict[str, list[dict[str, Any]]] = {}
    for row in effects.to_dict("records"):
        by_contrast.setdefault(_contrast(row), []).append(row)

    rows = []
    for group, (contrast, records) in enumerate(by_contrast.items()):
        for row in records:
            if test := test_of.pop((row["by"], contrast), None):
                rows.append(ForestRow(row["by"], group, text=f"interaction: {_p_of(test)}", is_heading=True))
            name = row["subgroup"] if row["by"] or not several else f"Overall, {contrast}"
            name = f"{name} (n = {row['n_arm'] + row['n_reference']:,})"
            figures = row["estimate"], row["std_error"], row[f"conf_low{suffix}"], row[f"conf_high{suffix}"]
            text = _NOT_ANALYSED if row["reason"] else None
            rows.append(ForestRow(name, group, *figures, text=text, is_heading=not row["by"]))
    return rows
