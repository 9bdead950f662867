"""Storing scikit-learn estimators through skops, which runs no code from the file."""

from __future__ import annotations

import base64
import functools
import inspect
import io
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from postcard_core.arrays import Array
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
    if inspect.ismethod(value):
        yield from _parts(value.__self__, name, seen)
    elif isinstance(value, functools.partial):
        for item in (value.func, *value.args, *value.keywords.values()):
            yield from _parts(item, name, seen)
    elif isinstance(value, list | tuple | set | frozenset) or (isinstance(value, np.ndarray) and value.dtype == object):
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
    if doubtful not in ([], [_TREE]):
        raise PostcardError(
            "It holds types that skops does not vouch for. If you trust the file's author, load it in Python with "
            f"trusted=[{listing(doubtful, 30)}]. A plan file cannot, so give a plan a built-in learner."
        )
    estimator = skops.loads(blob, trusted=[*trusted, _TREE])
    if not all(_is_sound(part) for _, part in _parts(estimator, "", set())):
        raise PostcardError(
            "One of its trees points outside its own nodes or columns. skops does not vouch for a tree's indices, "
            "and to follow these could give any number. Use the original file."
        )
    return estimator


def _is_sound(part: Any) -> bool:
    """scikit-learn follows a tree's indices unchecked, so they are checked here, whichever types skops trusts."""
    from sklearn.ensemble._hist_gradient_boosting.predictor import TreePredictor
    from sklearn.tree._tree import Tree

    if isinstance(part, Tree):
        if not 0 < part.node_count <= part.capacity:
            return False
        inner = part.children_left != -1
        return _points_inside(inner, part.children_left, part.children_right, part.feature, part.n_features)
    if not hasattr(part, "fit") or not hasattr(part, "__dict__"):
        return True
    # An estimator checks the width of its input, and hands it on to its own trees and to those of its members.
    n_columns = getattr(part, "n_features_in_", 0)
    members = vars(part).get("estimators_")
    members = members.ravel() if isinstance(members, np.ndarray) else members or ()
    trees = [getattr(owner, "tree_", None) for owner in (part, *members)]
    boosted = [item for _, item in _parts(vars(part).get("_predictors"), "", set()) if isinstance(item, TreePredictor)]
    return all(tree.n_features <= n_columns for tree in trees if isinstance(tree, Tree)) and all(
        _histogram_tree_is_sound(tree, n_columns) for tree in boosted
    )


def _histogram_tree_is_sound(tree: Any, n_columns: int) -> bool:
    nodes = tree.nodes
    inner = nodes["is_leaf"] == 0
    category_sets = nodes["bitset_idx"][inner & (nodes["is_categorical"] != 0)]
    return (
        len(nodes) > 0
        and bool((category_sets < len(tree.raw_left_cat_bitsets)).all())
        and _points_inside(inner, nodes["left"], nodes["right"], nodes["feature_idx"], n_columns)
    )


def _points_inside(inner: Array, left: Array, right: Array, feature: Array, n_columns: int) -> bool:
    """Whether each `inner` node splits on a column that exists, and leads on to later nodes that exist."""
    own = np.flatnonzero(inner)
    children, columns = np.array([left[own], right[own]]), feature[own]
    return bool(((children > own) & (children < len(inner)) & (columns >= 0) & (columns < n_columns)).all())
