"""The validation of a frozen prognostic model on new controls."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import pandas as pd

from postcard_core import checks
from postcard_core.display.base import (
    Block,
    Bullets,
    Displayed,
    Facts,
    Grid,
    Heading,
    level_text,
    number,
    percent,
)
from postcard_core.errors import Note
from postcard_core.registry.provenance import Provenance
from postcard_core.serialise import json_notes, json_rows, plain_dict
from postcard_reports import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OVERALL = "Overall"
_USUAL_SIZES = (100, 300, 1000)


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Assessment(Displayed):
    """What a frozen score earns in controls whom it has not seen, from `model.assess`.

    Attributes:
        formula: The outcome on the covariates that the analysis has beside the score.
        level: The level of the intervals.
        notes: What a reader should know.
    """

    formula: str
    level: float
    notes: tuple[Note, ...]
    _rows: list[dict[str, Any]]
    _bins: list[dict[str, Any]]
    _provenance: Provenance
    _planned_n: int | None
    #: The estimator whose own variance was compared, if a regression's was not.
    _estimator: str | None

    @property
    def added_r_squared(self) -> float:
        """The share of the variance left by the formula that the score removes, within studies."""
        return float(self._rows[0]["added_r_squared"])

    def conf_int(self) -> tuple[float, float]:
        """Its interval, for the studies at hand. Another study may lie outside it."""
        return float(self._rows[0]["conf_low"]), float(self._rows[0]["conf_high"])

    @property
    def correlation(self) -> float:
        """That of the score with the outcome, within studies."""
        return float(self._rows[0]["correlation"])

    @property
    def fingerprint(self) -> str | None:
        """The model's SHA-256."""
        return self._provenance.score.fingerprint if self._provenance.score else None

    @property
    def provenance(self) -> dict[str, Any]:
        """The model's record, the settings, and a hash of the controls."""
        return self._provenance.to_dict()

    @property
    def calibration(self) -> pd.DataFrame:
        """The mean score and outcome in up to ten groups of controls, overall and in each study."""
        return pd.DataFrame(self._bins)

    def to_frame(self) -> pd.DataFrame:
        """A row for all the controls, and one for each study. A study that is too small, or has no events, has NaN.

        `r_squared` is that of the covariates and the score together, and `saved_per_100` counts participants.
        """
        return pd.DataFrame(self._rows)

    def participants_saved(self, n: int) -> tuple[int, int, int]:
        """How many fewer than `n` a trial needs with the score, and the two ends of that interval.

        `n` is the size of the trial that adjusts for the formula's covariates alone. The score's coefficient costs one.
        """
        n = checks.whole("n", n, 1)
        saved, low, high = (math.floor(n * share - 1) for share in (self.added_r_squared, *self.conf_int()))
        return saved, low, high

    @property
    def _sizes(self) -> Sequence[int]:
        return _USUAL_SIZES if self._planned_n is None else [self._planned_n]

    def to_dict(self) -> dict[str, Any]:
        """The assessment as plain JSON data."""
        overall, *studies = json_rows(self.to_frame())
        saved = [
            dict(zip(("n", "saved", "low", "high"), (n, *self.participants_saved(n)), strict=True)) for n in self._sizes
        ]
        tables = {"studies": studies, "participants_saved": saved, "calibration": self._bins}
        about = {"formula": self.formula, "level": self.level, "fingerprint": self.fingerprint}
        del overall["study"]
        return plain_dict(overall | about | tables | json_notes(self.notes) | {"provenance": self.provenance})

    def plot(self) -> Figure:
        """The mean outcome against the mean score, overall and in each of up to 11 studies."""
        from postcard_reports.calibration_plot import draw_calibrations

        return draw_calibrations(self.calibration)

    def _table(self) -> Grid:
        rows = []
        for row in self._rows:
            cells = [row["study"], f"{row['n']:,}"]
            if math.isnan(row["added_r_squared"]):
                rows.append([*cells, "none", "", "", "", ""])
                continue
            cells += [
                percent(row["added_r_squared"], 1),
                f"{percent(row['conf_low'], 1)} to {percent(row['conf_high'], 1)}",
            ]
            rows.append(
                [*cells, *(number(row[name], 2) for name in ("correlation", "calibration_slope", "mean_error"))]
            )
        interval = f"{level_text(self.level)} interval"
        return Grid(["Study", "n", "Added R-squared", interval, "Correlation", "Slope", "Outcome less score"], rows)

    def _savings(self) -> Grid:
        rows = [[f"{n:,}", "{:,} ({:,} to {:,})".format(*self.participants_saved(n))] for n in self._sizes]
        return Grid(["Size without the score", "Participants saved"], rows, labels=0)

    def _facts(self) -> Facts:
        assert self._provenance.score is not None
        estimator = {"Estimator": self._estimator} if self._estimator else {}
        return Facts({"Analysis without the score": self.formula, **estimator, **self._provenance.score.facts()})

    def _blocks(self) -> list[Block]:
        heading = Heading(f"A prognostic score in {self._rows[0]['n']:,} new controls")
        return [heading, self._facts(), self._table(), self._savings(), Bullets("Notes", self.notes)]

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        title: str = "Validation of a prognostic score",
        sources: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
    ) -> str:
        """A self-contained HTML report for a protocol, also written to `path` if one is given.

        `sources` are labelled lines on where the data came from, and `notes` join the result's own.
        """
        (low, high), has_studies = self.conf_int(), len(self._rows) > 1
        lead = (
            f"In {self._rows[0]['n']:,} controls whom it had not seen, the score removes "
            f"{percent(self.added_r_squared, 1)} of the variance that {self.formula} leaves ({level_text(self.level)} "
            f"interval {percent(low, 1)} to {percent(high, 1)}). Its correlation with the outcome is "
            f"{number(self.correlation, 2)}."
        )
        page = Report(title, [lead])
        page.section("The score", self._facts())
        page.section("What it earns", self._table(), self._savings(), _SAVINGS)
        page.section("Calibration", _CALIBRATION, figure=(self.plot(), "Mean outcome against mean score"))
        page.notes([*notes, *self.notes])
        page.section(
            "Methods", (_BY_ESTIMATOR if self._estimator else _BY_REGRESSION) + _INTERVAL + _STUDIES * has_studies
        )
        page.provenance({**(sources or {}), **self._provenance.facts()}, self.provenance)
        return page.publish(path)


_SAVINGS = (
    "The saving is for an effect that is the same for everyone, in a population like these controls. The score's "
    "coefficient costs one participant."
)
_CALIBRATION = (
    "A trial fits its own intercept and slope to the score, so a shift or a wrong slope costs it nothing. A curve does."
)
_BY_REGRESSION = (
    "The outcome is regressed on the formula's covariates by the analysis's own model, with the score on the link "
    "scale and without it. The added R-squared is one less the ratio of the two residual mean squares."
)
_BY_ESTIMATOR = (
    "The estimator analyses a trial that has each control in both arms, with the score and without it. The added "
    "R-squared is one less the ratio of the mean squares of its influence values, so it is for follow-up and clusters "
    "like these controls'. The correlation and the calibration are for the quantity that the score was trained on."
)
_INTERVAL = (
    " The interval comes from Fisher's transformation of the partial correlation, with a standard error that does not "
    "assume normal outcomes."
)
_STUDIES = (
    " Each study has an intercept of its own. The overall interval is for these studies, and their own rows show how "
    "far another may differ."
)
