"""The result of an analysis by subgroups."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.analysis.inference import DISAGREE
from postcard_core.analysis.parts import ReadTrial
from postcard_core.analysis.result import Analysis
from postcard_core.analysis.specification import model_facts
from postcard_core.analysis.tables import arm_grid, hypothesis
from postcard_core.arrays import Array
from postcard_core.data.arms import find_label
from postcard_core.data.columns import Table, label
from postcard_core.display.base import Block, Bullets, Displayed, Facts, Heading, Summary, level_text
from postcard_core.errors import Note, Notes, PostcardError, listing, warn
from postcard_core.interfaces.contrast import Pair
from postcard_core.interfaces.scale import LOG
from postcard_core.registry.provenance import Provenance
from postcard_core.serialise import json_notes, json_rows, plain_dict
from postcard_multiplicity.adjustments import holm_steps
from postcard_reports import sentences
from postcard_reports.analysis import add_sections
from postcard_reports.page import Report
from postcard_subgroups import report as subgroup_report
from postcard_subgroups.comparison import Comparison, Part, compare_subgroups
from postcard_subgroups.grouping import Grouping

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = ("estimate", "std_error", "conf_low", "conf_high", "p_value")
_ADJUSTED = ("p_adjusted", "conf_low_adjusted", "conf_high_adjusted")


@attrs.frozen(eq=False, repr=False, kw_only=True)
class SubgroupAnalysis(Displayed):
    """The analysis of one trial as a whole and in subgroups, from `analyze` with `by`.

    Attributes:
        overall: The analysis of the whole trial, exactly as it is without `by`.
        notes: All that a reader of the result should know, warnings included.
    """

    overall: Analysis
    notes: tuple[Note, ...]
    _comparisons: tuple[Comparison, ...]
    _provenance: Provenance

    @classmethod
    def of(
        cls, overall: Analysis, groupings: Sequence[Grouping], notes: Notes, trial: ReadTrial | None = None
    ) -> SubgroupAnalysis:
        """Analyse each subgroup as the whole trial was. Users call `analyze`."""
        assert trial is not None
        comparisons, whole = compare_subgroups(groupings, overall, trial, notes), overall.workings.provenance
        levels = Table({grouping.column: grouping.labels for grouping in groupings}, overall.workings.flow.index)
        record = attrs.evolve(
            whole,
            settings={**whole.settings, "by": list(levels.columns)},
            data_sha256=hashlib.sha256(f"{whole.data_sha256}{levels.digest()}".encode()).hexdigest(),
        )
        return cls(overall=overall, notes=notes.release(quiet=True), comparisons=tuple(comparisons), provenance=record)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            hint = f" Use .overall.{name}, or that of one .subgroup(...)."
            is_elsewhere = not name.startswith("_") and hasattr(Analysis, name)
            raise AttributeError(f"An analysis by subgroups has no {name!r}.{hint * is_elsewhere}")

    @property
    def by(self) -> tuple[str, ...]:
        """The columns that give the subgroups."""
        return tuple(comparison.column for comparison in self._comparisons)

    @property
    def provenance(self) -> dict[str, Any]:
        """The components with their options and versions, the settings, and a hash of the data."""
        return self._provenance.to_dict()

    @property
    def details(self) -> Mapping[str, pd.DataFrame]:
        """The tables of subgroups and of interaction. The estimator's own are in `overall` and each `subgroup`."""
        return MappingProxyType({"Subgroups": self.to_frame(), "Interaction": self.interaction()})

    def subgroup(self, value: Any, by: str | None = None) -> Analysis:
        """The analysis of those who have `value`. If there are several columns, name one as `by`."""
        if by is None and len(self.by) > 1:
            raise PostcardError(f"There are subgroups by {listing(self.by, 20)}. Say which with by=...")
        column = self.by[0] if by is None else checks.choice("by", by, self.by)
        parts = {label(part.subgroup.value): part for part in self._comparisons[self.by.index(column)].parts}
        part = parts[find_label(f"The subgroup of {column!r}", value, list(parts))]
        if part.fit is None:
            raise PostcardError(part.refusal)
        return part.fit

    def interaction(
        self, *, pairs: Sequence[Sequence[Any]] | str | None = None, adjust: str | None = None
    ) -> pd.DataFrame:
        """For each column and contrast, the test that the effect is the same in all its subgroups.

        `statistic` is an F on `df` and `df_denominator` degrees of freedom, and `subgroups` counts those that take
        part. `scale` is that of the overall test. Where there is no test, the figures are NaN and `note` says why.

        Args:
            pairs: As for `to_frame`.
            adjust: `"holm"` adds `p_adjusted`, over all the rows.
        """
        check_adjust(adjust)
        rows = [
            {"by": comparison.column, **self._arms_of(pair), "scale": self.overall.effects().scale.name}
            | attrs.asdict(comparison.interaction(pair, self.overall))
            for comparison in self._comparisons
            for pair in self.overall.planned_test(pairs=pairs).pairs
        ]
        table = pd.DataFrame(rows)
        if adjust:
            table.insert(table.columns.get_loc("p_value") + 1, "p_adjusted", holm_steps(table["p_value"].to_numpy()))
        return table

    def to_frame(
        self,
        level: float = 0.95,
        *,
        pairs: Sequence[Sequence[Any]] | str | None = None,
        margin: float | None = None,
        alternative: str = "two-sided",
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """One row per subgroup and contrast, after the overall ones, whose `by` is empty.

        A row without an estimate has NaN and a `reason`. `p_interaction` is the `p_value` of `interaction`.

        Args:
            level: The level of the two-sided intervals.
            pairs: `"all"`, or a list of `(arm, reference)`. By default, each arm against the reference.
            margin: The value that `p_value` tests. By default, no effect.
            alternative: `"two-sided"`, `"greater"` or `"less"`.
            adjust: `"holm"` adds `p_adjusted` and simultaneous intervals. All the subgroups' rows are one family, and
                the overall rows another.
        """
        check_adjust(adjust)
        chosen, sizes = self.overall.planned_test(pairs=pairs).pairs, self.overall.arm_sizes.to_numpy()
        whole = self.overall.to_frame(level, pairs=pairs, margin=margin, alternative=alternative, adjust=adjust)
        overall = [
            {"by": "", "subgroup": "Overall", **self._counts(sizes, pair), **row, "reason": ""}
            for pair, row in zip(chosen, whole.to_dict("records"), strict=True)
        ]
        rows, places = [], []
        for comparison in self._comparisons:
            tests = {pair: comparison.interaction(pair, self.overall).p_value for pair in chosen}
            for part in comparison.parts:
                for pair in chosen:
                    names = {"by": comparison.column, "subgroup": part.subgroup.value}
                    figures = _figures(part, pair, level, margin, alternative)
                    rows.append(names | self._counts(part.subgroup.arm_sizes, pair) | figures)
                    rows[-1]["p_interaction"] = tests[pair]
                    places.append((part, pair))
        if adjust:
            _add_adjusted(rows, places, level)
        leading = ["by", "subgroup", "arm", "reference", "n", "n_arm", "n_reference"]
        columns = [*leading, *_FIGURES, *(_ADJUSTED if adjust else ()), "p_interaction", "reason"]
        return pd.DataFrame([*overall, *rows], columns=columns)

    def _arms_of(self, pair: Pair) -> dict[str, Any]:
        return {"arm": self.overall.arms[pair[0]], "reference": self.overall.arms[pair[1]]}

    def _counts(self, sizes: Array, pair: Pair) -> dict[str, Any]:
        return self._arms_of(pair) | {"n": sizes.sum(), "n_arm": sizes[pair[0]], "n_reference": sizes[pair[1]]}

    def _tables(self, level: float, test: Mapping[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.to_frame(level, **test), self.interaction(pairs=test.get("pairs"), adjust=test.get("adjust"))

    def to_dict(self, level: float = 0.95, **test: Any) -> dict[str, Any]:
        """As plain JSON data: the keys of the overall analysis, and `by`, `subgroups` and `interaction`."""
        effects, tests = self._tables(level, test)
        own = {
            "by": self.by,
            "subgroups": json_rows(effects[effects["by"] != ""]),
            "interaction": json_rows(tests.replace({"df_denominator": {math.inf: math.nan}})),
            **json_notes(self.notes_for(level, **test)),
            "provenance": self.provenance,
        }
        return self.overall.to_dict(level, **test) | plain_dict(own)

    def plot(self, level: float = 0.95, *, ax: Any = None, **test: Any) -> Figure:
        """A forest plot of the overall effect and each subgroup's. `test` holds arguments of `to_frame`."""
        from postcard_reports.forest_plot import draw_forest

        (effects, tests), fit = self._tables(level, test), self.overall
        kind, overall = "simultaneous intervals" if test.get("adjust") else "interval", effects[effects["by"] == ""]
        scales = {part.fit.effects().scale for one in self._comparisons for part in one.parts if part.fit}
        return draw_forest(
            subgroup_report.forest_rows(effects, tests),
            f"{fit.estimand.title}, with {level_text(level)} {kind}",
            null=float(fit.effects().null[0]),
            margin=test.get("margin"),
            log_axis=scales | {fit.effects().scale} == {LOG},
            ax=ax,
            overall=float(overall["estimate"].iloc[0]) if len(overall) == 1 else math.nan,
        )

    def notes_for(self, level: float = 0.95, **test: Any) -> tuple[Note, ...]:
        """The `notes` that hold for a test, with its own warnings. The arguments are those of `to_frame`."""
        own = [note for note in self.notes if note not in self.overall.notes]
        return (*self.overall.notes_for(level, **test), *own)

    def _notes_beside_reasons(self, level: float, test: Mapping[str, Any]) -> list[Note]:
        """Why a subgroup was not analysed stands under the table, and need not be said twice."""
        return [note for note in self.notes_for(level, **test) if note.code != "subgroup_not_analysed"]

    def _result_blocks(self, level: float, test: Mapping[str, Any]) -> tuple[list[Block], list[Block]]:
        """The effects, and the tests of interaction."""
        (effects, tests), fit = self._tables(level, test), self.overall
        return (
            [
                subgroup_report.effects_grid(effects, level),
                hypothesis(fit, level, test),
                subgroup_report.reasons(effects),
            ],
            subgroup_report.interaction_blocks(tests, fit),
        )

    def _blocks(self, level: float = 0.95, test: Mapping[str, Any] | None = None) -> list[Block]:
        """With a `test`, the longer summary."""
        effects, tests = self._result_blocks(level, test or {})
        heading = Heading(f"Marginal effect in {self.overall.n:,} participants, by {', '.join(self.by)}")
        arms = [] if test is None else [arm_grid(self.overall, level)]
        facts, notes = (
            Facts(model_facts(self._provenance)),
            Bullets("Notes", self._notes_beside_reasons(level, test or {})),
        )
        return [heading, facts, *arms, *effects, *tests, notes]

    def summary(self, level: float = 0.95, **test: Any) -> Summary:
        """All that `print` shows, with the whole trial's arms. The arguments are those of `to_frame`."""
        return Summary(self._blocks(level, test))

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        title: str = "Subgroup analysis of a randomised trial",
        sources: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
        **test: Any,
    ) -> str:
        """The overall analysis's HTML report with the subgroups added. The arguments are those of that report."""
        level, fit = test.pop("level", 0.95), self.overall
        (effects, tests), table = self._result_blocks(level, test), self._tables(level, test)[1]
        page = Report(title, [*sentences.lead(fit, level, test), subgroup_report.lead(table)])
        figure = self.plot(level, **test), "Forest plot of the overall effect and each subgroup's, as in the table"
        page.section("Subgroups", *effects, figure=figure)
        page.section("Interaction", *tests)
        add_sections(page, fit, level, test, [*notes, *self._notes_beside_reasons(level, test)], "Overall result")
        page.section("Methods for the subgroups", subgroup_report.methods(table, fit))
        page.provenance({**(sources or {}), **self._provenance.facts()}, self.provenance)
        return page.publish(path)


def check_adjust(adjust: str | None) -> None:
    if adjust == "dunnett":
        raise PostcardError(
            'Dunnett\'s method is for several arms against one control, and not for subgroups. Use adjust="holm", or '
            "analyse the whole trial without by."
        )
    if adjust is not None:
        checks.choice("adjust", adjust, ["holm"])


def _figures(part: Part, pair: Pair, level: float, margin: float | None, alternative: str) -> dict[str, Any]:
    """The arguments have passed the overall analysis, so an error is this subgroup's own."""
    try:
        effects = part.effects(pair)
        values = effects.estimate, effects.std_error, *effects.interval(level), effects.p_value(margin, alternative)
    except PostcardError as error:
        return dict.fromkeys(_FIGURES, math.nan) | {"reason": str(error)}
    if (sentence := effects.contradiction(level, margin)) and part.fit and sentence not in part.fit.notes:
        warn(Note(f"In {part.subgroup.name}: {sentence}", DISAGREE))
    return {name: float(value[0]) for name, value in zip(_FIGURES, values, strict=True)} | {"reason": ""}


def _add_adjusted(rows: Sequence[dict[str, Any]], places: Sequence[tuple[Part, Pair]], level: float) -> None:
    """Holm's p-values and Bonferroni's intervals, over the rows that have a test."""
    adjusted = holm_steps(np.array([row["p_value"] for row in rows]))
    each = 1 - (1 - level) / max(int(np.sum(~np.isnan(adjusted))), 1)
    for row, (part, pair), p in zip(rows, places, adjusted, strict=True):
        limits = [math.nan] * 2 if math.isnan(p) else [float(end[0]) for end in part.effects(pair).interval(each)]
        row |= zip(_ADJUSTED, (p, *limits), strict=True)
