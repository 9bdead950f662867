"""Who each row belongs to, and whether anyone has several."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.columns import Table, as_labels, is_missing, label, locate
from postcard_core.errors import PostcardError, listing

_PERSON = r"(u?subj(ect|ekt)?|sub(?=id)|pat(ient)?|pt|participant|person|individual|respondent|volunteer|proband)"
_NUMBER = r"(id|ids|no|nr|num|number|code|key|identifier)"
_IDENTIFIER = re.compile(
    rf"(unique|study|trial)?{_PERSON}{_NUMBER}?|{_NUMBER}{_PERSON}|(record|case|child|rand|randomi[sz]ation|screening)"
    rf"{_NUMBER}|id(no|nr|num|number|code)?|pid|ppid|rid|mrn"
)
#: Names that may also be a count or a kind, unless they have very many values.
_WEAK_IDENTIFIER = re.compile(r"studyid|child|infant|baby|case|record|subno|sid|(new|old|enrol|enroll|unique)id")
SITE = re.compile(
    r"(study|pooled)?(site|cent(er|re)|clinic|hospital|inst|institution|inv|investigator|country|region)"
    r"(id|no|nr|num|number|code|cd|n|gr\d+n?)?"
)
_STUDY = re.compile(r"(study|trial|cohort|protocol)(id|no|name)?")
_OCCASION = re.compile(r"visit|param|event|week|month|day|time|period|occasion|wave|test|dtype|anl\d+fl|eye|side")
#: The remedy for repeats, in a trial and in a history.
ONE_ROW_EACH = (
    "Choose it with subset, add up recurrent events and their follow-up",
    "Choose it with subset (in a plan, subset_hist takes the place of subset if it is given)",
)
#: With fewer values than this, a column is a flag or a group whatever its name.
_FEWEST_PEOPLE = 6


def plain_name(name: object) -> str:
    """A name without letter case and punctuation."""
    return re.sub(r"[^a-z0-9]", "", str(name).lower())


@attrs.frozen(eq=False)
class Repeats:
    """Rows that share an identifier. `people` numbers each row's participant from 0."""

    columns: tuple[str, ...]
    people: Array
    description: str


def codes_of(series: pd.Series) -> Array:
    """Equal values get equal codes, and a missing or blank one gets -1. A column of any type will do."""
    try:
        codes, values = pd.factorize(series.array)
    except TypeError:
        codes, values = pd.factorize(series.map(repr))
    if values.dtype.kind in "biufmM":
        return np.asarray(codes)
    stripped = [label(value).strip() for value in values.tolist()]
    if all(stripped) and len(set(stripped)) == len(stripped):
        return np.asarray(codes)
    merged, texts = pd.factorize(np.array(stripped, dtype=object))
    return np.asarray(np.append(np.where(texts[merged] == "", -1, merged), -1)[codes])


def joint_codes(columns: Sequence[Array]) -> Array:
    """One code, from 0, for each combination of the columns' codes."""
    joint = np.zeros(len(columns[0]), dtype=np.int64)
    for codes in columns:
        joint = pd.factorize(joint * (codes.max(initial=0) + 2) + codes + 1)[0]
    return joint


def _distinct(codes: Array) -> int:
    return int(codes.max(initial=-1)) + 1


def refuse_repeats(
    frame: pd.DataFrame, participant: Sequence[str], outcomes: Collection[str], argument: str, occasion: str | None
) -> None:
    """Every row must have an identifier of its own, or else an `occasion` of its own within the participant."""
    columns = [codes_of(series) for series in locate(frame, participant, argument).values()]
    for name, codes in zip(participant, columns, strict=True):
        if (codes < 0).any():
            raise PostcardError(
                f"The participant's identifier {name!r} is missing in {Table({}, frame.index).rows(codes < 0)} of "
                f"{argument}. Fill it in, or leave those rows out with subset."
            )
    people = joint_codes(columns)
    if occasion is not None:
        visits = codes_of(locate(frame, [occasion], argument)[occasion])
        # Blanks are no repeats of each other. They are refused as missing when the column is read.
        rows = joint_codes([people, np.where(visits < 0, len(visits) + np.arange(len(visits)), visits)])
        if _distinct(rows) < len(frame):
            raise PostcardError(
                f"In {argument}, {_describe(frame, (*participant, occasion), rows, outcomes, 'occasions')} Each "
                f"participant must have one row for each {occasion!r}. Choose it with subset or, if each site numbers "
                "its own participants, pass a list as participant."
            )
    elif _distinct(people) < len(frame):
        remedy = f"{ONE_ROW_EACH[argument == 'the history']}, or correct the data."
        if places := _numbered_within(frame, people, participant):
            remedy = f"If each site numbers its own participants, pass participant={[*places, *participant]}."
        raise PostcardError(
            f"In {argument}, {_describe(frame, participant, people, outcomes)} Each participant must have one row. "
            f"{remedy}"
        )


def suspect_repeats(frame: pd.DataFrame, outcomes: Collection[str]) -> Repeats | None:
    """A column that is named like a participant's identifier, and repeats."""
    names = [plain_name(name) for name in frame.columns.tolist()]
    candidates = [
        position
        for position, name in enumerate(names)
        if _IDENTIFIER.fullmatch(name) or _WEAK_IDENTIFIER.fullmatch(name)
    ]
    if "usubjid" in names:  # by CDISC's rules it alone tells participants apart
        candidates = [names.index("usubjid")]
    for position in candidates:
        codes = codes_of(frame.iloc[:, position])
        people = joint_codes([np.where(codes < 0, len(codes) + np.arange(len(codes)), codes)])
        fewest = max(20, len(frame) / 20) if _WEAK_IDENTIFIER.fullmatch(names[position]) else _FEWEST_PEOPLE
        if _distinct(codes) < fewest or _distinct(people) == len(frame):
            continue
        columns = (str(frame.columns[position]),)
        if not _numbered_within(frame, people, columns):
            return Repeats(columns, people, _describe(frame, columns, people, outcomes))
    return None


def _numbered_within(frame: pd.DataFrame, people: Array, identifier: Sequence[str]) -> list[str]:
    """The site or study columns within which the identifier is unique, as when each numbers its own from 1."""
    places = {
        str(name): codes_of(frame.iloc[:, position])
        for position, name in enumerate(frame.columns)
        if str(name) not in identifier and (SITE.fullmatch(plain_name(name)) or _STUDY.fullmatch(plain_name(name)))
    }
    return list(places) if _distinct(joint_codes([people, *places.values()])) == len(frame) else []


def with_named_index(frame: pd.DataFrame) -> pd.DataFrame:
    """An identifier may stand in the index."""
    names = [name for name in frame.index.names if isinstance(name, str) and name not in frame.columns]
    return frame.assign(**{name: frame.index.get_level_values(name) for name in names}) if names else frame


def people_of(frame: pd.DataFrame, participant: Sequence[str], argument: str = "data") -> Array:
    """Each row's participant, numbered from 0 in their order."""
    return joint_codes([codes_of(column) for column in locate(with_named_index(frame), participant, argument).values()])


def _describe(
    frame: pd.DataFrame, columns: Sequence[str], people: Array, outcomes: Collection[str], units: str = "participants"
) -> str:
    """How many repeat, an example, and what tells the rows apart."""
    repeated = np.flatnonzero(np.bincount(people) > 1)
    example = people == repeated[0]
    first = frame.iloc[example.argmax()]
    who = ", ".join(repr(label(value)) for name, value in first.items() if str(name) in columns)
    text = (
        f"{' with '.join(map(repr, columns))} repeats: {len(frame):,} rows hold {_distinct(people):,} {units}. "
        f"For example, {who} has {Table({}, frame.index).rows(example)}."
    )
    sample = np.isin(people, repeated[:300])
    apart = _telling_apart(frame[sample], joint_codes([people[sample]]), outcomes)
    return f"{text} Such rows differ in {' and '.join(apart)}." if apart else f"{text} Such rows are copies."


def _telling_apart(frame: pd.DataFrame, people: Array, outcomes: Collection[str]) -> list[str]:
    """A few columns, with their values, that together separate the rows of one participant."""
    columns = {position: codes_of(frame.iloc[:, position]) for position in range(min(frame.shape[1], 500))}

    def promise(position: int, gain: int) -> tuple[bool, int, bool, int, int]:
        """A visit or a parameter has a telling name and few values. A measurement has many."""
        name, values = frame.columns[position], _distinct(columns[position])
        few = values <= max(2, len(frame) / 5)
        telling = bool(_OCCASION.search(plain_name(name))) + (plain_name(name) in ("paramcd", "avisitn"))
        return str(name) not in outcomes, telling, few, gain, -values

    found: list[str] = []
    while len(found) < 4 and _distinct(people) < len(frame):
        gains = {p: _distinct(joint_codes([people, codes])) - _distinct(people) for p, codes in columns.items()}
        ranked = [(promise(position, gain), -position) for position, gain in gains.items() if gain]
        if not ranked:
            break
        best = -max(ranked)[1]
        values = frame.iloc[np.unique(columns[best], return_index=True)[1], best].dropna()
        shown = listing((value if isinstance(value, float | int) else str(value) for value in values), 4)
        found.append(f"{str(frame.columns[best])!r} ({re.sub(r'[.]0(?=,|$)', '', shown)})")
        people = joint_codes([people, columns[best]])
    return found


def copied_covariates(table: Table, names: Sequence[str]) -> Array | None:
    """Rows that agree in every covariate, as codes, if that is far beyond chance. They are one participant's visits.

    It takes two finely measured covariates that are not functions of each other, as age and its square would be.
    """
    fine: list[Array] = []
    for name in names:
        column = table[name]
        if isinstance(column, np.ndarray) and len(np.unique(column)) >= 20 and not is_missing(column).all():
            fine.append(pd.Series(column).rank().fillna(0).to_numpy())
    if len(fine) < 2 or np.abs(np.corrcoef(fine)[0]).min() > 0.8:
        return None
    people = joint_codes([as_labels(table[name]).codes for name in names])
    other = fine[int(np.abs(np.corrcoef(fine)[0]).argmin())]

    def chance(codes: Array) -> float:
        """That two different rows have the same code."""
        counts = np.unique(codes, return_counts=True)[1].astype(np.float64)
        return float(counts @ (counts - 1) / len(codes) / (len(codes) - 1))

    many = len(table) / 30 <= _distinct(people) <= 0.8 * len(table)
    return people if many and chance(people) > 20 * chance(fine[0]) * chance(other) else None
