"""The operating characteristics of a simulated adaptive design."""

from __future__ import annotations

import math
from collections import Counter
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.analysis.specification import model_facts
from postcard_core.display.base import Block, Bullets, Displayed, Facts, Grid, Heading, number, percent
from postcard_core.registry.provenance import Provenance
from postcard_core.serialise import json_notes, json_rows, plain_dict
from postcard_sequential.adaptive.course import DECISIONS, AdaptiveDesign, Courses
from postcard_simulation.engine import FIGURES
from postcard_simulation.result import measure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELS = {
    "rejection_rate": "Rejects on the tested side",
    "other_tail": "Rejects on the other side",
    "futility": "Stops for futility",
    "capped": "Needs more than the cap",
    "coverage": "Coverage",
    "bias": "Bias",
    "mean_size": "Mean size",
}
_QUANTILES = (0, 0.05, 0.25, 0.5, 0.75, 0.95, 1)


@attrs.frozen(eq=False, repr=False)
class AdaptiveSimulation(Displayed):
    """What happened in many simulated adaptive trials. Sizes count everyone who was enrolled.

    Attributes:
        notes: What a reader of the figures should know.
    """

    _rules: AdaptiveDesign
    _courses: Courses
    _truth: float | None
    notes: tuple[str, ...]
    _provenance: Provenance

    @property
    def rejection_rate(self) -> float:
        """The share of trials that show efficacy: the power, or under the null the one-sided type I error."""
        return float(np.mean(self._courses.decision == 1))

    @property
    def other_tail(self) -> float:
        """The share in which a look passed its efficacy bound on the side that is not tested."""
        return float(self._courses.other_tail.mean())

    @property
    def mean_size(self) -> float:
        """The mean final size."""
        return float(self._courses.enrolled.mean())

    @property
    def sizes(self) -> pd.Series:
        """The final size's least value, its 5, 25, 50, 75 and 95% points, and its largest value."""
        found = np.quantile(self._courses.enrolled, _QUANTILES, method="inverted_cdf")
        return pd.Series(found, pd.Index(_QUANTILES, name="quantile"), name="n")

    @property
    def n_sim(self) -> int:
        """The number of trials."""
        return len(self._courses.decision)

    @property
    def failures(self) -> dict[str, int]:
        """How many trials had no result at their last analysis, for each reason. They count as not rejecting."""
        return dict(Counter(self._courses.last.failures.values()).most_common())

    @property
    def provenance(self) -> dict[str, Any]:
        """The rules, components, settings, seed and library versions."""
        return self._provenance.to_dict()

    @property
    def stops(self) -> pd.DataFrame:
        """For each look, the shares of all trials that end there with each decision, and their mean size."""
        trials = self.replicates
        shares = pd.crosstab(trials.looks, trials.decision, dropna=False).rename_axis(columns=None) / self.n_sim
        return shares.assign(mean_size=trials.groupby("looks").n.mean()).rename_axis("look").reset_index()

    @property
    def replicates(self) -> pd.DataFrame:
        """One row per trial, with its size `n`, its `decision` and the figures of its last analysis.

        Those figures take no account of earlier looks, and `p_value` is one-sided.
        """
        courses, failures = self._courses, self._courses.last.failures
        return pd.DataFrame(
            {
                "replicate": np.arange(self.n_sim),
                "n": courses.enrolled,
                "looks": courses.looks,
                "decision": pd.Categorical.from_codes(courses.decision, DECISIONS),
                "other_tail": courses.other_tail,
                "capped": courses.capped,
                **dict(zip(FIGURES, courses.last.figures[:, 0].T, strict=True)),
                "failure": pd.Categorical([failures.get(trial, "") for trial in range(self.n_sim)]),
            }
        )

    def replicate_data(self, replicate: int) -> pd.DataFrame:
        """The data of one trial's last analysis, drawn again, in order of enrolment."""
        engine, number = self._rules.engine, checks.whole("replicate", replicate, 0, self.n_sim - 1)
        rows, selection = engine.trial(number), engine.spec.selection
        person = rows.groupby(list(selection.participant), sort=False).ngroup() if selection.occasion else rows.index
        return rows[person < self._courses.analysed[number]]

    def to_frame(self) -> pd.DataFrame:
        """One row per measure, with its Monte Carlo error. Coverage and bias need a truth, and no looks."""
        courses, design = self._courses, self._rules.design
        values = {"rejection_rate": courses.decision == 1, "other_tail": courses.other_tail}
        if design is not None:
            values["futility"] = courses.decision == 2
        if self._rules.rule is not None:
            values["capped"] = courses.capped
        values["mean_size"] = courses.enrolled
        found = {name: (each.mean(), each.std() / math.sqrt(self.n_sim)) for name, each in values.items()}
        if design is None:
            plain = measure(courses.last.figures[:, 0], self._rules.engine.test.level, self._truth)
            found |= {
                name: (plain[name], plain[f"{name}_mcse"]) for name in ("coverage", "bias") if plain[name] is not None
            }
        return pd.DataFrame([(name, *pair) for name, pair in found.items()], columns=["measure", "value", "mcse"])

    def to_dict(self) -> dict[str, Any]:
        """The summary as plain JSON data, without the replicates."""
        tables = {"measures": json_rows(self.to_frame()), "sizes": self.sizes.to_dict(), "stops": json_rows(self.stops)}
        record = {"n_sim": self.n_sim, "failures": self.failures, **json_notes(self.notes)}
        return plain_dict(tables | record | {"provenance": self.provenance})

    def plot(self) -> Figure:
        """The distribution of the final size, by decision."""
        from postcard_simulation.plot import draw_sizes

        return draw_sizes(self.replicates, self._rules.n)

    def _blocks(self) -> list[Block]:
        rules, test, measures = self._rules, self._rules.engine.test, []
        for name, value, error in self.to_frame().itertuples(index=False):
            is_share = name not in ("bias", "mean_size")
            shown = [percent(value, 2), percent(error, 2)] if is_share else [number(value), number(error, 2)]
            measures.append([_LABELS[name], *shown])
        low, median, high = (f"{self.sizes[point]:,}" for point in (0.05, 0.5, 0.95))
        null = "no effect" if test.margin is None else f"{test.margin:g}"
        facts = {
            "Test": f"against {null}, {test.alternative}, at level {test.level:g}",
            "Re-estimation": "none" if rules.rule is None else f"blinded, up to {rules.engine.n:,}",
            "Final size": f"median {median}; 90% of trials have {low} to {high}",
        }
        stops = [
            [str(look), percent(efficacy, 1), percent(futility, 1), percent(neither, 1), f"{size:,.0f}"]
            for look, neither, efficacy, futility, size in self.stops.itertuples(index=False)
        ]
        return [
            Heading(f"{self.n_sim:,} simulated adaptive trials, planned for {rules.n:,} participants"),
            Facts(model_facts(self._provenance) | facts),
            Grid(["Measure", "Value", "Monte Carlo SE"], measures),
            *([Grid(["Ends at look", "Efficacy", "Futility", "Neither", "Mean size"], stops)] if rules.design else []),
            Bullets("Failures", [f"{count:,}: {reason}" for reason, count in list(self.failures.items())[:5]]),
            Bullets("Notes", self.notes),
        ]
