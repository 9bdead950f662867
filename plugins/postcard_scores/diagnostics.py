"""How well a prognostic model predicts, and whether a trial looks like its history."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.columns import Table, as_labels, as_numbers, is_missing
from postcard_core.display.base import Block, Bullets, Displayed, Facts, Grid, Heading, number, percent
from postcard_core.errors import Note, Notes, listing
from postcard_core.prognostic.summary import margin
from postcard_core.serialise import json_rows, plain_dict
from postcard_reports import calibration_figure
from postcard_scores.drift import forecast, note_covariates, note_narrow_scores, note_wild_score

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A standardised difference beyond this is flagged.
LARGE_SHIFT = 0.5


def compare(margins: Mapping[str, Mapping[str, Any]], table: Table) -> list[dict[str, Any]]:
    """Each covariate in the trial against the history. A categorical one is shown by its most shifted level."""
    rows = []
    for name, before in margins.items():
        if is_missing(table[name]).all():
            empty = {"history": before.get("mean", np.nan), "trial": np.nan, "std_difference": np.nan}
            rows.append({"covariate": name, **empty, "outside": np.nan, "missing": 1.0})
            continue
        if "shares" in before:
            now = margin(as_labels(table[name]))
            pairs = {
                f"{name} = {level}": (before["shares"].get(level, 0.0), now["shares"].get(level, 0.0))
                for level in {**before["shares"], **now["shares"]}
            }
            moments = {key: (a, b, a * (1 - a) + b * (1 - b)) for key, (a, b) in pairs.items()}
            outside = sum(share for level, share in now["shares"].items() if level not in before["shares"])
        else:
            values = as_numbers(name, table[name])
            now = margin(values)
            moments = {name: (before["mean"], now["mean"], before["sd"] ** 2 + now["sd"] ** 2)}
            outside = np.mean((values < before["low"]) | (values > before["high"]))
        # Two different constants have no spread to standardise by, so the difference is capped.
        shifts = {
            key: float(np.clip((b - a) / math.sqrt(max(variance / 2, 1e-200)), -10, 10))
            for key, (a, b, variance) in moments.items()
        }
        worst = max(shifts, key=lambda key: round(abs(shifts[key]), 9))
        history, trial, _ = moments[worst]
        rows.append(
            {"covariate": worst, "history": history, "trial": trial, "std_difference": shifts[worst]}
            | {"outside": float(outside), "missing": float(now["missing"])}
        )
    return rows


def diagnose(summary: Mapping[str, Any], table: Table, scores: Array, limits: tuple[float, float]) -> Diagnostics:
    """For a trial with these covariates and `scores`, which the model keeps within the `limits`."""
    margins, notes = summary["covariates"], Notes()
    rescaled, expected = note_covariates(margins, table, notes), forecast(summary, scores)
    with np.errstate(all="ignore"):  # the log of a rate, or the logit of a risk
        linked = np.log(scores / (1 - scores * (limits[1] < 1))) if limits[0] > 0 else scores
    note_wild_score(linked, table, margins, notes)
    expected = np.nan if rescaled else expected
    note_narrow_scores(summary["r_squared"], expected, notes)
    return Diagnostics(summary, compare(margins, table), expected, notes.release(quiet=True))


@attrs.frozen(eq=False, repr=False)
class Diagnostics(Displayed):
    """A prognostic model's out-of-fold performance, and a check of a trial's covariates that uses no outcomes.

    The same folds chose the model, so the figures are a little optimistic. `plan_trial` nests them. A model with
    `groups` is judged within studies, and with a fitted slope.
    """

    _summary: Mapping[str, Any]
    _shift: list[dict[str, Any]] | None
    _forecast: float = math.nan
    _drift: tuple[Note, ...] = ()

    @property
    def forecast_r_squared(self) -> float | None:
        """The R-squared to expect in the trial, from the spread of its scores. It needs 30 participants."""
        return None if math.isnan(self._forecast) else self._forecast

    @property
    def r_squared(self) -> float:
        """The share of the outcome's variance that out-of-fold scores explain."""
        return float(self._summary["r_squared"])

    @property
    def rmse(self) -> float:
        """The out-of-fold root mean squared error."""
        return float(self._summary["rmse"])

    @property
    def calibration_slope(self) -> float:
        """The slope of the outcome on the score, ideally 1."""
        return float(self._summary["calibration_slope"])

    @property
    def calibration(self) -> pd.DataFrame:
        """Mean prediction and outcome in up to ten groups of at least ten participants."""
        return pd.DataFrame(self._summary["calibration"])

    @property
    def shift(self) -> pd.DataFrame | None:
        """Each covariate's mean or share in the history and the trial, if a trial was given.

        `outside` is the share of the trial beyond the history's central 95%, or in levels that it lacks.
        """
        columns = ["covariate", "history", "trial", "std_difference", "outside", "missing"]
        return None if self._shift is None else pd.DataFrame(self._shift, columns=columns)

    @property
    def notes(self) -> tuple[Note, ...]:
        """Signs that the score may help less than hoped."""
        notes = Notes()
        if self.r_squared <= 0:
            notes.add(
                "The prognostic model predicts no better than the mean in its own history, so expect no gain.",
                code="useless_score",
            )
        if self.r_squared > 0.95:
            notes.add(
                f"The prognostic model explains {self.r_squared:.1%} of the outcome's variance. Check that none of its "
                "columns was measured after baseline.",
                code="score_too_good",
            )
        if far := [row["covariate"] for row in self._shift or () if abs(row["std_difference"]) > LARGE_SHIFT]:
            notes.add(
                f"The trial differs from the history by over {LARGE_SHIFT} SD in {listing(far)}. If that is known at "
                "baseline the analysis stays valid, but the score may predict less well here.",
                code="covariate_shift",
            )
        notes.extend(self._drift)
        return notes.release(quiet=True)

    def to_dict(self) -> dict[str, Any]:
        """The diagnostics as plain JSON data."""
        trial = {
            "shift": None if self.shift is None else json_rows(self.shift),
            "forecast_r_squared": self.forecast_r_squared,
        }
        return plain_dict({k: v for k, v in self._summary.items() if k != "covariates"} | trial)

    def plot(self) -> Figure:
        """The calibration and, if a trial was given, the standardised differences."""
        return calibration_figure(self.calibration, self.r_squared, self.shift, LARGE_SHIFT)

    def _blocks(self) -> list[Block]:
        facts = {
            "Out-of-fold R-squared": f"{self.r_squared:.3f}",
            "Out-of-fold RMSE": number(self.rmse),
            "Calibration slope": f"{self.calibration_slope:.2f}",
            "Mean outcome less mean score": number(self._summary["mean_error"], 2),
        }
        if "studies" in self._summary:
            del facts["Mean outcome less mean score"]
            facts["Judged within"] = f"{self._summary['studies']:,} studies, each at its own level"
        if self.forecast_r_squared is not None:
            facts["Forecast for the trial"] = f"{self.forecast_r_squared:.3f}"
        rows = [
            [row["covariate"], "", "empty", "", "", percent(1)]
            if math.isnan(row["trial"])
            else [
                row["covariate"],
                number(row["history"], 3),
                number(row["trial"], 3),
                f"{row['std_difference']:+.2f}",
                percent(row["outside"]),
                percent(row["missing"]),
            ]
            for row in self._shift or ()
        ]
        header = ["Covariate", "History", "Trial", "Std. difference", "Outside range", "Missing"]
        shift = [Grid(header, rows)] if rows else []
        return [Heading("Prognostic diagnostics"), Facts(facts), *shift, Bullets("Notes", self.notes)]
