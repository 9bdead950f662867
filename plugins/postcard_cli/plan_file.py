"""The plan file: TOML whose keys are the library's argument names. Nothing in it is executed."""

from __future__ import annotations

import os
import re
import tomllib
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import attrs

import postcard_core as pc
from postcard_cli.readers import ReadOptions, read_text
from postcard_cli.readers.cells import tidy
from postcard_core.toolkit import (
    AssumedOptions,
    PlanningOptions,
    ScoredOptions,
    check_keys,
    check_number,
    declared_options,
    estimator_columns,
    planning_options,
)

VERSION = 1
MAX_BYTES = 2**20

_TEXT, _NUMBER, _WHOLE, _FLAG, _LIST, _TABLE = (str,), (int, float), (int,), (bool,), (list,), (dict,)
_WORDS = {
    str: "text in quotes",
    float: "a number",
    int: "a whole number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}
_SHARED = {**declared_options(AssumedOptions), **declared_options(PlanningOptions), **declared_options(ScoredOptions)}

#: Every key, with the TOML types that it may have. The library declares those that its functions share.
KEYS: Mapping[str, tuple[type, ...]] = {
    "version": _WHOLE,
    "title": _TEXT,
    "read": _TABLE,
    "monitoring": _TABLE,
    "formula": _TEXT,
    "exposure_indicator": _TEXT,
    "exposure_prob": _NUMBER + _TEXT + _TABLE,
    "estimator": _TEXT + _TABLE,
    "by": _LIST + _TEXT + _TABLE,
    **{name: option.in_a_plan for name, option in _SHARED.items() if option.in_a_plan},
    "join": _TEXT,
    "subjects": _TEXT,
    "join_hist": _TEXT,
    "subset_hist": _TEXT,
    "pairs": _LIST + _TEXT,
    "adjust": _TEXT,
    "fingerprint": _TEXT + _LIST,
    "metric": _TEXT,
    "groups": _TEXT,
    "target_effect": _NUMBER,
    "power": _NUMBER,
    "dropout": _NUMBER,
    "deflation": _NUMBER,
    "inflation": _NUMBER,
    "n_max": _WHOLE,
    "n": _WHOLE,
    "simulate": _FLAG + _WHOLE,
    "block_size": _WHOLE,
}

#: A file's name must stay as it is, and the readers tidy their own options.
_KEPT_AS_TYPED = ("data_hist", "join", "subjects", "join_hist", "prog_model", "read")
#: A key that is typed below one of these falls into it.
_TABLES = ("read", "exposure_prob", "monitoring")
#: The keys that name a data file, which may have reading options of its own, as under [read.join].
FILES = ("join", "subjects", "data_hist", "join_hist")


@attrs.frozen
class Plan:
    path: Path
    values: Mapping[str, Any]
    read: ReadOptions
    read_by_file: Mapping[str, ReadOptions] = attrs.field(factory=dict)

    @classmethod
    def load(cls, path: Path) -> Plan:
        values = _read(path)
        version = values.get("version", VERSION)
        if type(version) is not int or not 1 <= version <= VERSION:
            raise pc.PostcardError(
                f"{path.name} has version = {version!r}, but this release reads plan format {VERSION}. Upgrade "
                "postcard-core, or, if that is the version of your document, put it in the title."
            )
        check_keys(path.name, values, [*KEYS, *_estimators_keys(values)])
        for key, value in values.items():
            if key in KEYS and type(value) not in KEYS[key]:
                kinds = [_WORDS[kind] for kind in KEYS[key] if kind is not int or float not in KEYS[key]]
                raise pc.PostcardError(f"In {path.name}, {key} is {value!r}, but must be {' or '.join(kinds)}.")
        if "join" in values and "subjects" in values:
            raise pc.PostcardError(
                f"{path.name} has both join and subjects, but takes one second file. Keep subjects, which joins it too."
            )
        for table, content in values.items():
            if table in _TABLES and table != "read" and type(content) is dict:
                _refuse_fallen_keys(path, table, content)
        if values.get("arms") and type(values["arms"][0]) in KEYS["reference"]:
            values.setdefault("reference", values["arms"][0])  # training and planning take a reference, but no order
        shared, by_file = _reading_options(path, values.get("read", {}))
        if isinstance(share := values.get("exposure_prob"), dict):
            values["exposure_prob"] = {arm: as_fraction(value) for arm, value in _undotted(share).items()}
        elif share is not None:
            values["exposure_prob"] = as_fraction(share)
        return cls(path, values, shared, by_file)

    def reading(self, key: str | None) -> ReadOptions:
        """The options for the file that a key names: those of [read], and over them its own."""
        return self.read if key is None else self.read_by_file.get(key, self.read)

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def need(self, key: str) -> Any:
        if key not in self:
            raise pc.PostcardError(f"{self.path.name} lacks {key}. Add a line {key} = ... above the first [table].")
        return self.values[key]

    def pick(self, keys: Iterable[str]) -> dict[str, Any]:
        return {key: self.values[key] for key in keys if key in self}

    def names(self, key: str) -> tuple[str, ...]:
        """A setting that is one column or a list of them."""
        value = self.values.get(key, [])
        value = value.get("columns", []) if isinstance(value, dict) else value  # a subgroup method's
        names = value if isinstance(value, list) else [value]
        if not all(isinstance(name, str) and name.strip() for name in names):
            raise pc.PostcardError(f"In {self.path.name}, {key} is {value!r}, but must name columns, in quotes.")
        return tuple(names)

    @property
    def estimator_columns(self) -> tuple[str, ...]:
        return estimator_columns(self.values["estimator"]) if "estimator" in self else ()

    @property
    def estimators_options(self) -> dict[str, Any]:
        """The settings that the estimator takes for planning, such as the length of follow-up."""
        return self.pick(_estimators_keys(self.values))

    def file(self, key: str) -> Path:
        """A path in a plan is relative to the plan."""
        name = str(self.need(key)).replace("\\", "/")
        if "\0" in name or len(name) > 1000:
            raise pc.PostcardError(f"In {self.path.name}, {key} is no file's name. Correct it.")
        return self.path.parent / name

    def for_each_score(self) -> list[Plan]:
        """A plan for each entry of a list as `prog_model`. Their fingerprints are a list too, with "" for a column."""
        names, pins = self.values.get("prog_model"), self.values.get("fingerprint")
        if not isinstance(names, list) and not isinstance(pins, list):
            return [self]
        is_matched = isinstance(names, list) and (pins is None or (isinstance(pins, list) and len(pins) == len(names)))
        if not (names and is_matched and all(isinstance(text, str) for text in [*names, *(pins or [])])):
            raise pc.PostcardError(
                f"In {self.path.name}, prog_model must list files or columns in quotes, and fingerprint must have an "
                'entry for each of them, which is "" for a column.'
            )
        shared = {
            key: value for key, value in self.values.items() if key not in ("fingerprint", "prog_formula", "learners")
        }
        each = zip(names, pins or [""] * len(names), strict=True)
        own = [{"prog_model": name} | ({"fingerprint": pin} if pin else {}) for name, pin in each]
        return [attrs.evolve(self, values=shared | one) for one in own]

    @property
    def model_files(self) -> list[Path]:
        return [path for one in self.for_each_score() if (path := one.model_file)]

    @property
    def model_file(self) -> Path | None:
        """`prog_model` is a file if it is pinned, ends in .json, has a folder or exists. Otherwise it is a column."""
        if "prog_model" not in self:
            if "fingerprint" in self:
                raise pc.PostcardError(f"{self.path.name} has a fingerprint but no prog_model. Name the model's file.")
            return None
        if self.for_each_score() != [self]:
            raise pc.PostcardError(
                f"{self.path.name} lists several scores as prog_model, but this command takes one. Name only that."
            )
        path = self.file("prog_model")
        named = "fingerprint" in self or path.suffix.lower() == ".json" or path.parent != self.path.parent
        return path if named or os.path.isfile(path) else None

    @property
    def test(self) -> dict[str, Any]:
        """The arguments of `to_frame`."""
        level = {"level": 1 - check_number("alpha", self.values["alpha"], 0, 1)} if "alpha" in self else {}
        return level | self.pick(("margin", "alternative", "pairs", "adjust"))


def _refuse_fallen_keys(path: Path, table: str, content: Mapping[str, Any]) -> None:
    for key in content.keys() & KEYS.keys():
        raise pc.PostcardError(f"In {path.name}, {key} stands under [{table}]. Move it above the first [table].")


def _reading_options(path: Path, read: Mapping[str, Any]) -> tuple[ReadOptions, dict[str, ReadOptions]]:
    """The options of [read], and those of each file that has a table of its own."""

    def checked(table: str, content: Mapping[str, Any]) -> dict[str, Any]:
        _refuse_fallen_keys(path, table, content)
        check_keys(f"[{table}] in {path.name}", content, attrs.fields_dict(ReadOptions))
        return {key: _undotted(value) if type(value) is dict else value for key, value in content.items()}

    own = {key: read[key] for key in FILES if type(read.get(key)) is dict}
    shared = checked("read", {key: value for key, value in read.items() if key not in own})
    return ReadOptions(**shared), {key: ReadOptions(**shared | checked(f"read.{key}", own[key])) for key in own}


def _undotted(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML reads the key 2.5 as a table 2 with a key 5. Where keys are arms or columns, the point is part of them."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_table = type(value) is dict and value
        parts = {f"{key}.{rest}": item for rest, item in _undotted(value).items()} if is_table else {key: value}
        for repeated in parts.keys() & flat.keys():
            raise pc.PostcardError(f"The plan gives the key {repeated!r} twice, with and without quotes. Remove one.")
        flat |= parts
    return flat


def _estimators_keys(values: Mapping[str, Any]) -> list[str]:
    """The planning options of the plan's estimator, which checks their values itself."""
    if values.keys() <= KEYS.keys() or type(values.get("estimator")) not in KEYS["estimator"]:
        return []
    return list(planning_options(values["estimator"]))


def _read(path: Path) -> dict[str, Any]:
    doubts: list[str] = []
    text = _bounded(path, read_text(path, MAX_BYTES, doubts))
    for doubt in doubts:
        warnings.warn(doubt, pc.PostcardWarning, stacklevel=1)
    try:
        return {key: value if key in _KEPT_AS_TYPED else _tidied(value) for key, value in tomllib.loads(text).items()}
    except (ValueError, RecursionError) as error:
        if fence := re.search("^```", text, re.MULTILINE):
            line = text.count("\n", 0, fence.start()) + 1
            raise pc.PostcardError(f"{path.name}: Line {line} is a code fence. Remove the lines with ```.") from None
        raise pc.PostcardError(
            f"{path.name} is not valid TOML: {error}. Save it as UTF-8 with no non-breaking spaces, put text in "
            'straight quotes, write decimals with a point, put a fraction in quotes ("2/3"), and a key with a point '
            'too ("2.5"), and use / in paths.'
        ) from None


def _tidied(value: Any) -> Any:
    """Text gets the accents and spaces that the readers give a data file's, so that what looks the same matches."""
    if isinstance(value, dict):
        tidied = {_tidied(key): _tidied(item) for key, item in value.items()}
        if len(tidied) < len(value):
            raise ValueError("two keys of a table differ only in invisible characters")
        return tidied
    if isinstance(value, list):
        return [_tidied(item) for item in value]
    return tidy(value) if isinstance(value, str) and not value.isascii() else value


def _bounded(path: Path, text: str) -> str:
    """Refuse what no plan needs and Python is slow to read or cannot show: endless numbers and nesting."""
    if re.search(r"(?<![0-9a-fA-F_])[0-9a-fA-F_]{300}", text):
        raise pc.PostcardError(f"{path.name} holds a number of 300 digits or more. Correct it.")
    if re.search(r"^[ \t\[]*(?:[\w\"' \t-]++\.){50}|(?:\[\s*+){50}", text, re.MULTILINE):
        raise pc.PostcardError(f"{path.name} nests its keys or lists 50 deep or more. Correct it.")
    return text


def as_fraction(value: Any) -> Any:
    """TOML cannot write two thirds, so `"2/3"` stands for it."""
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*([1-9]\d{0,8})\s*", value) if isinstance(value, str) else None
    return int(match[1]) / int(match[2]) if match else value
