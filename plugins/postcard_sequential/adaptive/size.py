"""The result of a blinded re-estimation."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

from postcard_core.display.base import Block, Bullets, Facts, Heading, level_text, number, percent
from postcard_core.planning.power_and_size import SampleSize
from postcard_reports.page import Report

_METHOD = (
    "The final analysis's model is fitted to all participants together, without their arms (Kieser and Friede, 2003). "
    "Its residual variance is corrected for leverage, and split between the arms as the target effect implies. The "
    "effect's own share stays in it. The size allows for the noise in that variance, for t quantiles and for the "
    "model's coefficients. These steps are postcard-core's own. The size is never below those enrolled, nor above the "
    "cap."
)


class ReestimatedSize(SampleSize):
    """The total to enrol, by blinded data. As a float it is unrounded, and lies between those enrolled and the cap."""

    @property
    def n_treated(self) -> int:
        """The treated arm's share of `n`."""
        return round(self.n * float(self.assumptions["exposure_prob"]))

    @property
    def n_control(self) -> int:
        """The rest. The arms are not rounded up, so that `total` keeps to the cap."""
        return self.n - self.n_treated

    @property
    def needed(self) -> float:
        """The unrounded size that gives the power, whatever the cap and however many are enrolled."""
        return float(self.assumptions["needed"])

    @property
    def cap_binds(self) -> bool:
        """Whether `n_max` keeps the trial below what it needs."""
        return bool(self.assumptions["cap_binds"])

    @property
    def next_look(self) -> int | None:
        """The participants with outcomes, or the `events`, at which to look next. `None` if this size is final."""
        look: int | None = self.assumptions["next_look"]
        return look

    @property
    def events(self) -> float | None:
        """For a hazard ratio, the unrounded number of events that gives the power."""
        events: float | None = self.assumptions["events"]
        return events

    @property
    def max_information(self) -> float | None:
        """With a design, the maximum for the next look, in the unit that `monitor` counts for this estimator."""
        maximum: float | None = self.assumptions["max_information"]
        return maximum

    def to_dict(self) -> dict[str, Any]:
        """The sizes, the next look and their record as plain JSON data."""
        names = ("needed", "cap_binds", "next_look", "events", "max_information")
        return {name: getattr(self, name) for name in names} | super().to_dict()

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        title: str = "Blinded re-estimation of the sample size",
        sources: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
    ) -> str:
        """A self-contained HTML report, with no figure by arm but those assumed. See `Analysis.report`."""
        page, record = Report(title, [f"{self._headline()}. {self._next_step()}"]), self.provenance
        page.section("The size", Facts(self._figures()))
        page.section("The final analysis", Facts(self.assumptions["model"]))
        page.notes([*notes, *self.notes])
        page.section("Methods", _METHOD)
        software = ", ".join(f"{name} {version}" for name, version in record["versions"].items())
        page.provenance(
            {**(sources or {}), "SHA-256 of the data used": record["data_sha256"], "Software": software}, record
        )
        return page.publish(path)

    def _headline(self) -> str:
        given = self.assumptions
        power = f"about {percent(given['power_at_size'])}" if self.cap_binds else level_text(given["power"])
        if given["follow_up_is_open"]:
            return (
                f"Follow participants to {math.ceil(given['events']):,} events, for {level_text(given['power'])} power"
            )
        enrol = f"Enrol {self.total:,} participants{', the cap,' * self.cap_binds} for {power} power"
        if self.events is None:
            return enrol
        return f"{enrol}. {level_text(given['power'])} power needs {math.ceil(self.events):,} events"

    def _next_step(self) -> str:
        given = self.assumptions
        if self.next_look is None:
            return "This size is final. Analyse the trial as planned."
        when = f"at {self.next_look:,} events" if self.events else f"when {self.next_look:,} participants have outcomes"
        if self.max_information is None:
            return f"Re-estimate once more, with earlier_looks=1, {when}."
        maximum = f"{self.max_information:g} {given['unit']}"
        return f"Take look {given['earlier_looks'] + 1} {when}. Its max_information is {maximum}."

    def _figures(self) -> dict[str, str]:
        given = self.assumptions
        null = "no effect" if given["margin"] is None else f"{given['margin']:g}"
        assuming = f", with {level_text(given['dropout'])} dropout" if given["dropout"] else ""
        if given["follow_up_is_open"]:
            assuming += ", if nobody is followed longer than so far"
        figures = {
            "So far": f"{given['enrolled']:,} enrolled, {given['with_outcomes']:,} with outcomes",
            "Needed": f"{number(self.needed, 5)} participants{assuming}",
            "Cap": "none" if given["n_max"] is None else f"{given['n_max']:,}",
            "Target effect": f"{given['target_effect']:g}, to be shown {given['alternative']} than {null}",
            "Level": f"{given['alpha'] / 2:g}, one-sided",
            "Treated share": f"{given['exposure_prob']:.4g}",
            "Blinded variance": f"{number(given['variance'])} for each participant, on the {given['scale']} scale",
            "Allowance for noise": percent(given["allowance"], 1),
        }
        if given["psi0"] is not None:
            figures["Means assumed"] = f"{number(given['psi0'])} for controls, {number(given['psi1'])} under treatment"
        if given["inflation"] is not None:
            figures["Inflation for looks"] = f"{given['inflation']:.3f}"
        return figures

    def _blocks(self) -> list[Block]:
        return [Heading(self._headline()), self._next_step(), Facts(self._figures()), Bullets("Notes", self.notes)]
