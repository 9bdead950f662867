"""Several prognostic scores in one analysis, such as one for each visit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.cohort import People
from postcard_core.data.formula import Formula
from postcard_core.display.base import Block, Heading, blocks_of
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.family import Family
from postcard_core.prognostic.scores import PrognosticScore
from postcard_core.registry.provenance import ScoreRecord

MAX_SCORES = 20


@attrs.frozen(slots=False, eq=False, repr=False)
class SeveralScores(PrognosticScore):
    """`fit.prog` for a list or a mapping as `prog_model`. Its `scores` are a frame, with a column for each score.

    Attributes:
        members: Each score by its name, which in a list is its place from 1.
    """

    members: Mapping[str, PrognosticScore] = attrs.field(factory=dict)

    @classmethod
    def of(cls, sources: Sequence[Any] | Mapping[str, Any], formula: Formula, arm: str | None) -> SeveralScores:
        named = dict(sources if isinstance(sources, Mapping) else enumerate(sources, start=1))
        if not 1 <= len(named) <= MAX_SCORES:
            raise PostcardError(f"prog_model holds {len(named):,} scores, but must hold 1 to {MAX_SCORES}.")
        if any(isinstance(one, list | tuple | Mapping | float | int) for one in named.values()):
            raise PostcardError(
                "Each entry of prog_model must be a model, a function or a column's name. Put ready-made scores in a "
                "column of the data, and pass its name."
            )
        members = {str(name): PrognosticScore.from_source(one, formula, arm) for name, one in named.items()}
        return cls(tuple(member.model for member in members.values()), (), members=members)

    @property
    def parts(self) -> Mapping[str, PrognosticScore]:
        return {f"prognostic_score_{name}": member for name, member in self.members.items()}

    def refuse_varying(self, people: People, notes: Notes) -> None:
        for member in self.members.values():
            member.refuse_varying(people, notes)
            people.refuse_varying((member.column,) if member.column else ())

    def on_response_scale(self, frame: pd.DataFrame, notes: Notes) -> Array:
        """`(participants, scores)`."""
        scores = np.column_stack([member.on_response_scale(frame, notes) for member in self.members.values()])
        for name, gaps in zip(self.members, np.isnan(scores).sum(axis=0), strict=True):
            if gaps:
                raise PostcardError(
                    f"The score {name!r} of prog_model is missing in {gaps:,} rows. Fill it in, or put its column in "
                    "the formula, where missing applies."
                )
        return scores

    def on_link_scale(self, scores: Array, family: Family, notes: Notes, batch: int = 1) -> Array:
        each = zip(self.members.values(), scores.T, strict=True)
        return np.column_stack([member.on_link_scale(own, family, notes, batch) for member, own in each])

    def as_used(self, given: Array, frame: pd.DataFrame, family: Family) -> SeveralScores:
        each = zip(self.members.items(), given.T, strict=True)
        members = {name: member.as_used(own, frame, family) for (name, member), own in each}
        scores = pd.DataFrame({name: np.asarray(member.scores) for name, member in members.items()}, frame.index)
        return attrs.evolve(self, members=members, scores=scores)

    def refuse_own_history(self, frame: pd.DataFrame, instead: str, notes: Notes) -> None:
        for member in self.members.values():
            member.refuse_own_history(frame, instead, notes)

    def record(self) -> ScoreRecord:
        records = {name: member.record() for name, member in self.members.items()}
        described = "; ".join(f"{name}: {record.description}" for name, record in records.items())
        return ScoreRecord(described, training={"scores": {name: one.to_dict() for name, one in records.items()}})

    def _blocks(self) -> list[Block]:
        return [block for name, one in self.members.items() for block in (Heading(f"Score {name}"), *blocks_of(one))]
