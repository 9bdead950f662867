"""A power, a sample size and a detectable effect: numbers that carry their assumptions."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from postcard_core import checks, companions
from postcard_core.arrays import Array
from postcard_core.display.base import Block, Bullets, Displayed, Facts, Heading, number, percent
from postcard_core.errors import Note
from postcard_core.serialise import json_notes, plain, plain_dict


def whole_arms(total: Any, exposure_prob: float) -> tuple[Array, Array]:
    """The control and the treated arm of `total` participants, each rounded up."""
    return np.ceil(total * (1 - exposure_prob) - 1e-9), np.ceil(total * exposure_prob - 1e-9)


def checked_dropout(dropout: float) -> float:
    return 0.0 if dropout == 0 else checks.number("dropout", dropout, 0, 1)


class _Figure(Displayed, float):
    """A float with a frozen record of how it came about."""

    _record: dict[str, Any]

    def __new__(
        cls, value: float, assumptions: Mapping[str, Any], notes: Iterable[str] = (), provenance: Any = None
    ) -> Self:
        figure = float.__new__(cls, value)
        record = {"assumptions": plain(assumptions), "notes": tuple(map(Note, notes))}
        object.__setattr__(figure, "_record", record | {"provenance": plain(provenance or {})})
        return figure

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (float(self), *self._record.values())

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A result cannot be changed.")

    @property
    def assumptions(self) -> dict[str, Any]:
        """Every input and intermediate quantity."""
        return dict(self._record["assumptions"])

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the figure should know."""
        return tuple(self._record["notes"])

    @property
    def provenance(self) -> dict[str, Any]:
        """The components and library versions."""
        return plain_dict(self._record["provenance"])

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        title: str = "Planning a randomised trial",
        sources: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
    ) -> str:
        """A self-contained HTML report, also written to `path` if one is given. See `Analysis.report`."""
        page = companions.reports.Report(
            title, [f"{block.text}." for block in self._blocks() if isinstance(block, Heading)]
        )
        page.section("Assumptions", self._facts())
        page.notes([*notes, *self.notes])
        software = ", ".join(f"{name} {version}" for name, version in self.provenance.get("versions", {}).items())
        page.provenance({**(sources or {}), "Software": software}, self.provenance)
        return page.publish(path)

    def _details(self) -> list[Block]:
        return [self._facts(), Bullets("Notes", self.notes)]

    def _facts(self) -> Facts:
        shown = {
            name: f"{value:.4g}" if isinstance(value, float) else str(value)
            for name, value in self.assumptions.items()
            if value is not None
        }
        shown["alpha"] += f" (two-sided, so the test is one-sided at {self.assumptions['alpha'] / 2:g})"
        return Facts(shown)


class Power(_Figure):
    """The probability of rejecting the null hypothesis on the tested side."""

    def to_dict(self) -> dict[str, Any]:
        """The power and its record as plain JSON data."""
        return {"power": float(self), **plain(self._record), **json_notes(self.notes)}

    def _blocks(self) -> list[Block]:
        return [
            Heading(f"Power {float(self):.4f} with {self.assumptions['n']:,g} participants"),
            *self._details(),
        ]


class SampleSize(_Figure):
    """A total sample size. As a float it is unrounded, and it includes any allowance for dropout."""

    @property
    def n(self) -> int:
        """The smallest whole total that reaches the power."""
        return math.ceil(float(self) - 1e-9)

    @property
    def n_control(self) -> int:
        """The control arm, rounded up."""
        return int(whole_arms(float(self), self.assumptions["exposure_prob"])[0])

    @property
    def n_treated(self) -> int:
        """The treated arm, rounded up."""
        return int(whole_arms(float(self), self.assumptions["exposure_prob"])[1])

    @property
    def total(self) -> int:
        """The number to enrol: both arms together."""
        return self.n_control + self.n_treated

    def __int__(self) -> int:
        return self.n  # truncating would fall short of the power

    def to_dict(self) -> dict[str, Any]:
        """The sizes and their record as plain JSON data."""
        sizes = {name: getattr(self, name) for name in ("n", "n_control", "n_treated", "total")}
        return {"unrounded": float(self), **sizes, **plain(self._record), **json_notes(self.notes)}

    def _blocks(self) -> list[Block]:
        total = f"{self.total:,} {self.assumptions.get('n_counts', '')}".rstrip()
        heading = (
            f"Sample size {total}: {self.n_control:,} control and {self.n_treated:,} treated, for "
            f"{percent(self.assumptions['power'], 1)} power (unrounded {number(float(self), 5)})"
        )
        return [Heading(heading), *self._details()]


class DetectableEffect(_Figure):
    """The true value of the estimand, nearest to the margin, at which a trial reaches its power."""

    def to_dict(self) -> dict[str, Any]:
        """The effect and its record as plain JSON data."""
        return {"effect": float(self), **plain(self._record), **json_notes(self.notes)}

    def _blocks(self) -> list[Block]:
        given = self.assumptions
        heading = (
            f"Detectable effect {number(float(self))} with {given['n']:,g} participants, for "
            f"{percent(given['power'], 1)} power"
        )
        return [Heading(heading), *self._details()]
