"""Storing scikit-learn estimators through skops, which runs no code from the file."""

from __future__ import annotations

import base64
import io
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from postcard_core.errors import PostcardError, listing

_MAX_UNPACKED = 2**30
_TREE = "sklearn.tree._tree.Tree"
#: Where scikit-learn keeps training rows, or some of them.
_ROW_STORES = (
    "_fit_X",
    "X_fit_",
    "X_train_",
    "support_vectors_",
    "X_thresholds_",
    "component_indices_",
    "_X",
)


def _skops() -> Any:
    try:
        import skops.io
    except ImportError:
        raise PostcardError(
            'This estimator is stored through skops. Install that extra (pip install ".[skops]" in the checkout), '
            "or use a built-in learner."
        ) from None
    return skops.io


def _parts(value: Any, name: str, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """Every attribute and item below `value`, with the name of the attribute that holds it."""
    if id(value) in seen or isinstance(value, type | str):
        return
    seen.add(id(value))
    yield name, value
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        for item in value.flat if isinstance(value, np.ndarray) else value:
            yield from _parts(item, name, seen)
    else:
        for key, item in (value if isinstance(value, dict) else getattr(value, "__dict__", {})).items():
            yield from _parts(item, str(key), seen)


def dump(estimator: Any, n_rows: int) -> str:
    for name, part in _parts(estimator, "", set()):
        shape = getattr(part, "shape", ()) if hasattr(part, "dtype") else (len(part),) if hasattr(part, "iloc") else ()
        per_row = (
            isinstance(shape, tuple)
            and shape[:1] == (n_rows,)
            and not name.startswith(("coef", "intercept", "estimator", "train_score"))
        )
        if (per_row and getattr(part, "dtype", None) != np.bool_) or (name in _ROW_STORES and part is not None):
            raise PostcardError(
                f"{type(estimator).__name__} keeps participants' rows (in {name}), and a saved model may hold none. "
                "Use a learner that does not, or store the trial's scores as a column."
            )
    try:
        return base64.b64encode(_skops().dumps(estimator, compression=zipfile.ZIP_DEFLATED)).decode()
    except PostcardError:
        raise
    except Exception as error:
        raise PostcardError(
            f"skops cannot store {type(estimator).__name__} ({error}). Give its Learner a dump and a load."
        ) from error


def load(state: str, trusted: list[str]) -> Any:
    blob, skops = base64.b64decode(state), _skops()
    if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(blob)).infolist()) > _MAX_UNPACKED:
        raise PostcardError(f"Its estimator unpacks to over {_MAX_UNPACKED >> 30} GiB, which is the limit.")
    doubtful = [name for name in skops.get_untrusted_types(data=blob) if name not in trusted]
    if not doubtful:
        return skops.loads(blob, trusted=trusted)
    if doubtful == [_TREE] and _trees_are_sound(estimator := skops.loads(blob, trusted=[*trusted, _TREE])):
        return estimator
    raise PostcardError(
        "It holds types that skops does not vouch for. If you trust the file's author, load it in Python with "
        f"trusted=[{listing(doubtful, 30)}]. A plan file cannot, so give a plan a built-in learner."
    )


def _trees_are_sound(estimator: Any) -> bool:
    """skops distrusts trees because scikit-learn follows their indices unchecked, so check them here."""
    from sklearn.tree._tree import Tree

    def trees(value: Any) -> list[Any]:
        return [part for _, part in _parts(value, "", set()) if isinstance(part, Tree)]

    for tree in trees(estimator):
        if not 0 < tree.node_count <= tree.capacity:
            return False
        inner = np.flatnonzero(tree.children_left != -1)
        children, features = (
            np.array([tree.children_left, tree.children_right])[:, inner],
            tree.feature[inner],
        )
        if not (
            (children > inner) & (children < tree.node_count) & (features >= 0) & (features < tree.n_features)
        ).all():
            return False
    return all(
        tree.n_features <= getattr(part, "n_features_in_", 0)
        for _, part in _parts(estimator, "", set())
        for tree in trees([vars(part).get(name) for name in ("tree_", "estimators_")] if hasattr(part, "fit") else [])
    )
