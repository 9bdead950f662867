"""Whether a look's data hold the participants of the look before, in the arms that they had then.

The file of looks keeps the hashes of a sample of them, in groups, and how many of each group are in each arm. That
shows arms that were swapped, and gives away nobody's arm unless all of a group have the same one.
"""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import pandas as pd

import postcard_core as pc

#: A group's size is odd, so that swapping two arms always changes its counts.
_GROUPS, _SIZE = 8, 11


@attrs.frozen
class Roster:
    """The arm of each participant, by the hash of what tells them apart. It is `None` where that fits several arms.

    Attributes:
        is_named: Whether they are told apart by the plan's `participant`, and not just by their covariates.
    """

    arms: Mapping[str, str | None]
    is_named: bool

    @classmethod
    def of(cls, frame: pd.DataFrame, arm: str, participant: Sequence[str], covariates: Sequence[str]) -> Roster:
        columns, arms = list(participant or covariates), dict[str, str | None]()
        for *values, own in frame[[*columns, arm]].dropna(subset=arm).itertuples(index=False) if columns else ():
            key = hashlib.sha256(repr(list(map(_spelt, values))).encode()).hexdigest()[:12]
            arms[key] = None if key in arms and not (participant and arms[key] == _spelt(own)) else _spelt(own)
        return cls(arms, bool(participant))

    def sample(self) -> list[dict[str, Any]]:
        """Its record in the file of looks."""
        keys = sorted(key for key, arm in self.arms.items() if arm is not None)[: _GROUPS * _SIZE]
        groups = [keys[start : start + _SIZE] for start in range(0, len(keys) - _SIZE + 1, _SIZE)]
        return [{"who": " ".join(group), "arms": dict(Counter(map(self.arms.get, group)))} for group in groups]

    def question(self, sample: Sequence[Mapping[str, Any]], look: int) -> str | None:
        """An error if these are not later data of the trial that `look` sampled, or a warning if that is in doubt."""
        groups = [(group["who"].split(), Counter(group["arms"])) for group in sample]
        keys = [key for who, _ in groups for key in who]
        gone = sum(key not in self.arms for key in keys)
        moved = sum(bool(Counter(filter(None, map(self.arms.get, who))) - then) for who, then in groups)
        remedy = "Check the export. If the change is right, pass --recoded."
        if 2 * moved > len(groups):
            raise pc.PostcardError(
                f"The participants of look {look} are in other arms in these data, as if the arms were swapped. The "
                f"look was not taken. {remedy}"
            )
        lacking = f"These data lack {gone} of {len(keys)} participants who were sampled at look {look}"
        if self.is_named and 2 * gone > len(keys):
            raise pc.PostcardError(
                f"{lacking}, but must hold all of the trial so far. The look was not taken. {remedy}"
            )
        if 2 * gone > len(keys):
            return f"{lacking}, going by their covariates. Check that they hold all of the trial so far."
        return (
            f"Some participants of look {look} are in another arm in these data. Check the export." if moved else None
        )


def _spelt(value: object) -> str:
    """The same for 7, 7.0 and "007", and for a measurement that another export has rounded to single precision."""
    try:
        number = float(str(value))
    except ValueError:
        return str(value).strip()
    return f"{number:.0f}" if number.is_integer() else f"{number:.4g}"
