"""From what a user passes as `learners` to labelled `Learner` objects."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import attrs

from postcard_core import checks
from postcard_core.data.formula import unused_name
from postcard_core.errors import PostcardError
from postcard_core.interfaces.learner import Learner
from postcard_core.registry.catalogue import every, find
from postcard_core.registry.resolve import resolve

MAX_TREES = 100_000


class Fittable(Protocol):
    def fit(self, X: Any, y: Any) -> Any: ...


#: One learner, a list, a mapping from labels, or `"all"`. Each is a name, a mapping with `"name"` and options, a
#: `Learner`, a scikit-learn estimator, or a pair of an estimator and its grid.
LearnersSpec: TypeAlias = str | Learner | Fittable | Sequence[Any] | Mapping[str, Any]


def default_learners() -> dict[str, Learner]:
    """The default library. It is fixed: installing a plugin does not add to it."""
    return _named()


def _named(names: Sequence[str] = ("glm", "elastic_net", "mars", "lightgbm")) -> dict[str, Learner]:
    return {name: find(Learner, name) for name in names}


def resolve_learners(spec: LearnersSpec | None) -> dict[str, Learner]:
    """The learners that the option `learners` asks for, by label. `None` gives the default ones."""
    if spec is None:
        return default_learners()
    if isinstance(spec, str) and spec == "all":
        return every(Learner)
    if isinstance(spec, Mapping) and not _is_one(spec):
        learners = {str(label): _learner(item) for label, item in spec.items()}
    else:
        learners = {}
        for item in spec if isinstance(spec, list | tuple) and not _is_one(spec) else [spec]:
            learner = _learner(item)
            learners[unused_name(item if isinstance(item, str) else learner.name, learners)] = learner
    if not learners:
        raise PostcardError("learners is empty. Name at least one, or leave it out for the default library.")
    for label, learner in learners.items():
        _refuse_endless(label, learner)
    return learners


def _refuse_endless(label: str, learner: Learner) -> None:
    """Refuse a number of trees that would never be reached, unless the estimator has a rule to stop early."""
    template = learner.factory.template if isinstance(learner.factory, _Clones) else None
    fixed = template.get_params() if template is not None and hasattr(template, "get_params") else {}
    for row in learner.grid:
        params = {**fixed, **learner.options, **row}
        for name, count in params.items():
            if not name.endswith("n_estimators") or not isinstance(count, numbers.Real):
                continue
            step = name.removesuffix("n_estimators")
            stops_early = any(params.get(step + rule) for rule in ("n_iter_no_change", "early_stopping_rounds"))
            if not stops_early and not count <= MAX_TREES:
                raise PostcardError(
                    f"{name} of the learner {label!r} is {count}, but must be at most {MAX_TREES:,}. Use fewer trees."
                )


def _is_one(spec: Any) -> bool:
    """Whether a mapping or a pair describes a single learner."""
    if isinstance(spec, Mapping):
        return isinstance(spec.get("name"), str) or (
            hasattr(spec.get("model"), "fit") and set(spec) <= {"model", "grid"}
        )
    pair = isinstance(spec, tuple) and len(spec) == 2 and hasattr(spec[0], "fit")
    return pair and not (isinstance(spec[1], str | Learner) or hasattr(spec[1], "fit") or _is_one(spec[1]))


def _learner(spec: Any) -> Learner:
    if isinstance(spec, Mapping) and "model" in spec and _is_one(spec) and "name" not in spec:
        return _wrap(spec["model"], spec.get("grid"))
    if isinstance(spec, tuple) and _is_one(spec):
        return _wrap(*spec)
    return _wrap(spec, None) if hasattr(spec, "fit") else resolve(Learner, spec)


@attrs.frozen
class _Clones:
    """The factory of a user's estimator, which is itself never fitted."""

    template: Any

    def __call__(self, **params: Any) -> Any:
        from sklearn.base import clone

        estimator = clone(self.template, safe=False)
        return estimator.set_params(**clone(params, safe=False)) if params else estimator


def _wrap(estimator: Any, grid: Any) -> Learner:
    """A pipeline does its own preprocessing, and one that picks columns needs them by name."""
    if isinstance(estimator, type):
        raise PostcardError(f"A learner must be an estimator, not a class: pass {estimator.__name__}().")
    params = estimator.get_params() if hasattr(estimator, "get_params") else {}
    parts = [estimator, *params.values()]
    inputs = "scaled"
    if any(hasattr(part, "steps") for part in parts):
        inputs = "frame" if any(hasattr(part, "transformers") for part in parts) else "numeric"
    learner = Learner(
        name=type(estimator).__name__,
        description=" ".join(repr(estimator).split()) if params else "",
        factory=_Clones(estimator),
        grid=grid,
        inputs=inputs,
    )
    open_ended = any(p.kind is p.VAR_KEYWORD for p in inspect.signature(type(estimator)).parameters.values())
    if not open_ended:
        checks.known_keys(f"The learner {learner.name}", {key for row in learner.grid for key in row}, params)
    return learner
