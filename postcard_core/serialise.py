"""Turning objects into JSON and pickles without losing anything."""

from __future__ import annotations

import math
import pickle
from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np


def plain_dict(mapping: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(key): plain(item) for key, item in mapping.items()}


def json_rows(table: Any) -> list[dict[str, Any]]:
    """The rows of a data frame, with `None` for what is missing."""
    return list(table.astype(object).where(table.notna(), None).to_dict("records"))


def plain(value: Any) -> Any:
    """`value` as strict JSON data. What JSON has no form for becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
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

    def _replace(self, **fields: Any) -> Self:
        """A copy with some fields set, unchecked."""
        copy: Self = _assemble(type(self), _state(self) | fields)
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
