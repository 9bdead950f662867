"""Rows that a CDISC ADaM file marks as derived, in its column `DTYPE`.

The codes are those of CDISC's code list C81224. Sponsors may add their own, so any other text marks a derived row too.
"""

from __future__ import annotations

import json
from collections.abc import Mapping

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.columns import Labels, Table
from postcard_core.data.formula import quote
from postcard_core.errors import Notes, PostcardError, listing

#: Values that stand in for an outcome that was not observed.
_IMPUTED = {
    "LOCF": "last observation carried forward",
    "BLOCF": "baseline observation carried forward",
    "BOCF": "best observation carried forward, or in some files the baseline",
    "WOCF": "worst observation carried forward",
    "POCF": "penultimate observation carried forward",
    "SOCF": "screening observation carried forward",
    "NOCB": "next observation carried backward",
    "LOV": "last observed value",
    "LVPD": "last value before dosing",
    "WOV": "worst observed value in the group",
    "MOV": "mean observed value in the group",
    "MOTH": "mean of the other group",
    "BC": "best case",
    "WC": "worst case",
    "BOC": "best observed case",
    "WOC": "worst observed case",
    "MI": "multiple imputation",
    "ML": "maximum likelihood",
    "INTERP": "interpolation",
    "EXTRAP": "extrapolation",
    "ENDPOINT": "endpoint value",
    "PHANTOM": "phantom record",
}
#: Values made from measurements, which may all be of the row's own visit.
_MEASURED = {
    "AVERAGE": "average",
    "MINIMUM": "minimum",
    "MAXIMUM": "maximum",
    "COPY": "copy",
    "LLOQ": "lower limit of quantification",
    "HALFLLOQ": "half the lower limit of quantification",
    "ULOQ": "upper limit of quantification",
    "LLOD": "lower limit of detection",
    "ULOD": "upper limit of detection",
}
#: What some exports write in place of a blank.
_OBSERVED = ("OBSERVED", "OBS", "OC", "NONE", "NA", "NAN", "NULL", ".")


def _code(level: str) -> str:
    return level.strip().upper()


@attrs.frozen(eq=False)
class Derived:
    """The derived rows that hold an outcome.

    Attributes:
        column: The name of `DTYPE`, as the data spell it.
        kinds: Each row's code, which is missing in all other rows.
        owner: Each row's participant.
    """

    column: str
    kinds: Labels
    owner: Array

    @staticmethod
    def column_in(rows: pd.DataFrame) -> str | None:
        return next((name for name in map(str, rows.columns.tolist()) if name.casefold() == "dtype"), None)

    @classmethod
    def find(cls, rows: pd.DataFrame, has_outcome: Array, owner: Array) -> Derived | None:
        name = cls.column_in(rows)
        try:
            kinds = None if name is None else Table.read(rows, [name])[name]
        except PostcardError:  # the analysis does not use it, so its faults do not matter
            return None
        if name is None or not isinstance(kinds, Labels):
            return None
        is_derived = np.array([*(_code(level) not in _OBSERVED for level in kinds.levels), False])[kinds.codes]
        kinds = attrs.evolve(kinds, codes=np.where(is_derived & has_outcome, kinds.codes, -1))
        return cls(name, kinds, owner) if kinds.used else None

    def counts(self, participants: Array) -> dict[str, int]:
        """For a mask of participants, their rows of each kind."""
        kinds = self.kinds[participants[self.owner]]
        return {kind: int(count) for kind, count in zip(kinds.levels, kinds.counts, strict=True) if count}

    def sentence(self, participants: Array) -> str:
        counts = self.counts(participants)
        return _sentence(self.column, counts) if counts else ""

    def note(self, participants: Array, notes: Notes, *, models_dropout: bool, visits: Labels | None) -> None:
        """An estimator that allows for missing outcomes must not take derived ones for observed.

        `visits` has each row's visit, which is missing where the row has no outcome.
        """
        counts = self.counts(participants)
        own_visits = self._visits_of_their_own(visits) if visits is not None else ()
        doubtful = {kind: count for kind, count in counts.items() if _code(kind) not in _MEASURED or kind in own_visits}
        if models_dropout and doubtful:
            name = quote(self.column)
            unlike = " & ".join(f"{name} != {json.dumps(kind, ensure_ascii=False)}" for kind in doubtful)
            notes.warn(
                f"{_sentence(self.column, doubtful)} Such values are not observations of their visit, and bias the "
                f"estimate and its standard error. Leave them out by adding to subset: (is.na({name}) | {unlike})",
                code="derived_rows",
            )
            counts = {kind: count for kind, count in counts.items() if kind not in doubtful}
        if counts:
            notes.add(
                f"{_sentence(self.column, counts)} Their outcomes were analysed as if they had been observed.",
                code="derived_rows",
            )

    def _visits_of_their_own(self, visits: Labels) -> tuple[str, ...]:
        """The kinds that fill a visit which no other row has, while other visits lack them: a summary over visits."""
        seen = visits.codes >= 0
        cells = np.zeros((len(visits.levels), len(self.kinds.levels) + 1), dtype=np.int64)
        np.add.at(cells, (visits.codes[seen], self.kinds.codes[seen]), 1)
        cells = cells[cells.any(axis=1)]
        fills, lacks = (cells == cells.sum(axis=1, keepdims=True)).any(axis=0), (cells == 0).any(axis=0)
        return tuple(kind for kind, is_own in zip(self.kinds.levels, fills & lacks, strict=False) if is_own)


def _sentence(column: str, counts: Mapping[str, int]) -> str:
    meanings = [meaning for kind in counts if (meaning := (_IMPUTED | _MEASURED).get(_code(kind)))]
    total = sum(counts.values())
    return (
        f"Column {column!r} is {listing(counts, 30)} in {total:,} row{'s' * (total != 1)}, whose outcomes were derived"
        f"{' (' + '; '.join(meanings) + ')' if meanings else ''}."
    )
