"""The options `inference`, `adjust` and `by`: from what a user passes to a component."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.errors import PostcardError
from postcard_core.interfaces.contrast import Effects
from postcard_core.interfaces.extensions import Adjustment, InferenceMethod, SubgroupMethod
from postcard_core.registry.catalogue import every, find
from postcard_core.registry.resolve import resolve

InferenceSpec: TypeAlias = str | Mapping[str, Any] | InferenceMethod
#: One column or several, or a subgroup method with its `columns`.
By: TypeAlias = str | Sequence[str] | Mapping[str, Any] | SubgroupMethod
#: The core's own tests. The name stays `UNSETTLED` until the outcome is known, which decides the default.
WALD, SCORE, UNSETTLED = "wald", "score", "default"


def is_own_test(inference: InferenceMethod) -> bool:
    """Whether it is one of the core's, and no plugin."""
    return type(inference) is InferenceMethod


def resolve_inference(spec: InferenceSpec | None) -> InferenceMethod:
    if spec is None:
        return InferenceMethod(name=UNSETTLED)
    if isinstance(spec, InferenceMethod):
        return resolve(InferenceMethod, spec)
    given = dict(spec) if isinstance(spec, Mapping) else {"name": spec}
    name = given.pop("name", None)
    if name not in (WALD, SCORE):
        _require_known("inference", name, [WALD, SCORE, *every(InferenceMethod)])
        return resolve(InferenceMethod, spec)
    checks.refuse_unused('an inference other than "rerandomization"', **given)
    return InferenceMethod(name=name)


def resolve_adjustment(name: str) -> Adjustment:
    _require_known("adjust", name, list(every(Adjustment)))
    return find(Adjustment, name)


def adjusted_p_values(effects: Effects, method: str, margin: float | None, alternative: str) -> Array:
    """The p-values of one trial's contrasts, adjusted by a `method` such as `"holm"` or `"dunnett"`."""
    return resolve_adjustment(method).p_values(effects, margin, alternative)


def _require_known(option: str, name: Any, known: Sequence[str]) -> None:
    if not (isinstance(name, str) and ":" in name):  # with its distribution, the catalogue checks it
        checks.choice(option, name, known)


def resolve_by(by: By | None) -> SubgroupMethod | None:
    """Columns alone ask for the built-in method."""
    if by is None:
        return None
    if isinstance(by, str | list | tuple | pd.Index):
        by = {"name": "subgroups", "columns": by}
    elif not (isinstance(by, SubgroupMethod) or (isinstance(by, Mapping) and "name" in by)):
        raise PostcardError(f"by is a {type(by).__name__}, but must be a column's name in quotes, or a list of names.")
    method = resolve(SubgroupMethod, by)  # type: ignore[type-abstract]
    if not (columns := checks.column_names("by", method.columns)):
        raise PostcardError("by is an empty list. Name the column of subgroups, or leave it out.")
    return method.configure(columns=columns)
