"""Turning objects into JSON, pickles and files without losing anything."""

from __future__ import annotations

import math
import os
import pickle
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import attrs
import numpy as np

from postcard_core.errors import PostcardError


def plain_dict(mapping: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(key): plain(item) for key, item in mapping.items()}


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


def write_atomic(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write a file whole or not at all. If writing fails, an earlier file of that name is kept."""
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    if target.exists() and not target.is_file():
        raise PostcardError(f"Cannot write {os.fspath(path)!r}: it is not an ordinary file. Give a file name.")
    try:
        try:
            with open(scratch, "xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise PostcardError(
            f"Cannot write {os.fspath(path)!r}: {error.strerror or error}. "
            "Check that the folder exists, is writable and has room."
        ) from error
