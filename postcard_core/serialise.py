"""Turning objects into JSON and pickles without losing anything."""

from __future__ import annotations

import math
import pickle
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import attrs
import numpy as np

from postcard_core.errors import Note

_Portable = TypeVar("_Portable", bound="Portable")


def encodable(text: str) -> str:
    """`text` with an escape for what UTF-8 cannot hold, such as the stray bytes of a Latin-1 file name."""
    return text.encode(errors="backslashreplace").decode()


def plain_dict(mapping: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(key): plain(item) for key, item in mapping.items()}


def json_notes(notes: Iterable[str]) -> dict[str, Any]:
    """A result's notes as text, and beside them each one's code and whether it is a warning."""
    coded = [Note(note) for note in notes]
    kinds = [{"code": note.code, "is_warning": note.is_warning} for note in coded]
    return {"notes": list(map(str, coded)), "note_codes": kinds}


def json_rows(table: Any) -> list[dict[str, Any]]:
    """The rows of a data frame, with `None` for what is missing."""
    return list(table.astype(object).where(table.notna(), None).to_dict("records"))


def plain(value: Any) -> Any:
    """`value` as strict JSON data. What JSON has no form for becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, Note):
        return str(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return plain_dict(value)
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return getattr(value, "__qualname__", None) or str(value)


class Portable:
    """Lets an attrs class be pickled even when it holds a lambda or a function from a notebook."""

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _unpickle, (cloudpickle.dumps((type(self), _state(self))),)


def replaced(instance: _Portable, **fields: Any) -> _Portable:
    """A copy with some fields set, unchecked."""
    copy: _Portable = _assemble(type(instance), _state(instance) | fields)
    return copy


def _state(instance: Any) -> dict[str, Any]:
    return attrs.asdict(instance, recurse=False)


def _unpickle(blob: bytes) -> Any:
    return _assemble(*pickle.loads(blob))


def _assemble(cls: type, state: Mapping[str, Any]) -> Any:
    instance: Any = object.__new__(cls)
    for name, value in state.items():
        object.__setattr__(instance, name, value)
    return instance
