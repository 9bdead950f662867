"""What the content of a saved model must look like.

A fingerprint shows that a file is as its writer left it, and not that the writer was `save`. So all that is later
read from a model is checked here, once. Further keys are allowed. A fault is a `ValueError` that gives its place.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from postcard_core.data.encoding import MAX_COLUMNS
from postcard_core.prognostic.features import Features

CHECK_ROWS = 16
_MOST_KNOTS = 100
_MOST_NESTING = 100


@attrs.frozen
class _Value:
    meaning: str
    test: Callable[[Any], bool]


@attrs.frozen
class _Each:
    """A list, or an object with any keys, all of whose items have one shape."""

    container: type
    item: Any
    fewest: int = 0
    most: int = sys.maxsize


@attrs.frozen
class _Depends:
    """A shape that is chosen by looking at the value."""

    choose: Callable[[Any], Any]


def _between(low: float, high: float) -> _Value:
    return _Value(f"a number from {low:g} to {high:g}", lambda v: type(v) in (int, float) and low <= v <= high)


def _one_of(*allowed: str) -> _Value:
    return _Value(" or ".join(map(repr, allowed)), lambda value: value in allowed)


def _optional(shape: Any) -> _Depends:
    return _Depends(lambda value: _ANYTHING if value is None else shape)


def _if_it_has(key: str, shape: Any, otherwise: Any) -> _Depends:
    return _Depends(lambda value: shape if isinstance(value, dict) and key in value else otherwise)


_ANYTHING = _Value("anything", lambda value: True)
_TEXT = _Value("text", lambda value: isinstance(value, str))
_COUNT = _Value("a whole number above 0", lambda value: type(value) is int and 0 < value < 2**63)
_NUMBER = _between(-sys.float_info.max, sys.float_info.max)
#: A number whose square is finite too.
_MODERATE = _between(-1e154, 1e154)
_SHARE = _between(0, 1)
#: JSON has no form for a number that is not finite, so it is written as text.
_FIGURE = _Depends(lambda value: _one_of("nan", "inf", "-inf") if isinstance(value, str) else _NUMBER)
_OPTIONS = _Each(dict, _ANYTHING)
_COMPONENT = {"name": _TEXT, "options": _OPTIONS, "distribution": _optional(_TEXT), "version": _optional(_TEXT)}
_FACTOR = _if_it_has("column", {"column": _TEXT}, {"expression": _TEXT})
_LEARNED = _if_it_has("knots", {"knots": _Each(list, _NUMBER, 2, _MOST_KNOTS)}, _Each(dict, _FIGURE))
_MARGIN = _if_it_has(
    "shares",
    {"missing": _SHARE, "shares": _Each(dict, _SHARE, 1)},
    {"missing": _SHARE, "mean": _NUMBER, "sd": _between(0, 1e154), "low": _NUMBER, "high": _NUMBER},
)
_DECIMALS = _Value("a number of decimals", lambda value: type(value) is int and abs(value) <= 120)
_TALLY = {
    "decimals": _Each(dict, _Each(list, _DECIMALS, 2, 2)),
    "chance": _SHARE,
    "counters": _Each(list, _between(-1e15, 1e15), 1),
}
_MODEL = {
    "training": {
        "components": {"family": _COMPONENT, "learner": _COMPONENT},
        "learners": _Each(dict, _COMPONENT, 1),
        "formula": _TEXT,
        "learner": _TEXT,
        "params": _OPTIONS,
        "metric": _one_of("rmse", "deviance"),
        "cv_folds": _COUNT,
        "n": _COUNT,
        "rows_sha256": _TEXT,
        "versions": _OPTIONS,
    },
    "leaderboard": _Each(list, {"formula": _TEXT, "learner": _TEXT, "params": _OPTIONS, "error": _TEXT}, 1),
    "summary": {
        "rmse": _between(0, sys.float_info.max),
        "r_squared": _NUMBER,
        "calibration_slope": _FIGURE,
        "mean_error": _NUMBER,
        "calibration": _Each(
            list, {"n": _COUNT, "predicted": _MODERATE, "observed": _MODERATE, "std_error": _between(0, 1e154)}, 1
        ),
        "covariates": _Each(dict, _MARGIN, 0, MAX_COLUMNS),
    },
    "notes": _Each(list, _TEXT),
    "features": {
        "inputs": _one_of("scaled", "numeric", "frame"),
        "response": _FACTOR,
        "follow_up": _optional(_FACTOR),
        "terms": _Each(list, _Each(list, _FACTOR, 1, MAX_COLUMNS), 0, 2 * MAX_COLUMNS),
        "columns": _Each(list, _TEXT, 0, MAX_COLUMNS),
        "means": _Each(dict, _NUMBER),
        "indicators": _Each(dict, _TEXT),
        "levels": _Each(dict, _Each(list, _TEXT, 1)),
        "shares": _Each(dict, _Each(list, _Value("a share above 0", lambda v: _between(1e-19, 1).test(v)))),
        "states": _Each(dict, _Each(dict, _LEARNED)),
        "widths": _Each(dict, _COUNT),
        "centre": _Each(list, _NUMBER, 0, MAX_COLUMNS),
        "scale": _Each(list, _between(sys.float_info.min, sys.float_info.max)),
    },
    "limits": _Each(list, _optional(_NUMBER), 2, 2),
    "checks": {
        "rows": _Each(list, _Each(dict, _Depends(lambda v: _TEXT if isinstance(v, str) else _NUMBER)), 0, CHECK_ROWS),
        "predictions": _Each(list, _NUMBER),
    },
    "predictor": {"storage": _one_of("learner", "skops"), "state": _ANYTHING},
}


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _check(value: Any, shape: Any, place: str) -> None:
    if isinstance(shape, _Depends):
        _check(value, shape.choose(value), place)
    elif isinstance(shape, _Value):
        _require(shape.test(value), f"{place} is not {shape.meaning}")
    elif isinstance(shape, _Each):
        _require(type(value) is shape.container, f"{place} is no {'list' if shape.container is list else 'object'}")
        _require(shape.fewest <= len(value) <= shape.most, f"{place} cannot have {len(value):,} items")
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _check(item, shape.item, f"{place}[{key!r}]")
    else:
        _require(isinstance(value, dict), f"{place} is no object")
        for key, inner in shape.items():
            _require(key in value, f"{place} lacks {key!r}")
            _check(value[key], inner, f"{place}.{key}")


def _check_nesting(value: Any, depth: int = 0) -> None:
    _require(depth <= _MOST_NESTING, f"it is nested over {_MOST_NESTING} deep")
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_nesting(item, depth + 1)


def check_model(model: Any) -> None:
    """Check all but the predictor's state, which is its learner's to check."""
    _check(model, _MODEL, "model")
    _check(model.get("tally"), _optional(_TALLY), "model.tally")
    _check_nesting([part for key, part in model.items() if key != "predictor"])
    training, checks, (low, high) = model["training"], model["checks"], model["limits"]
    _check(training["components"], _Each(dict, _COMPONENT), "model.training.components")
    # An analysis records these beside the training record, which must not be able to replace them.
    _require(not {"fingerprint", "description"} & set(training), "the training record describes the file itself")
    for position, row in enumerate(model["leaderboard"]):
        losses = dict.fromkeys(("rmse", training["metric"]), _optional(_FIGURE) if row["error"] else _FIGURE)
        _check(row, losses, f"model.leaderboard[{position}]")
    _require(low is None or high is None or low <= high, "the lowest score is above the highest")
    _require(len(checks["rows"]) == len(checks["predictions"]), "the checks' rows and predictions differ in number")


def check_features(features: Features, margins: Mapping[str, Mapping[str, Any]]) -> None:
    """Check that the parts of the preprocessing belong together."""
    encoding, imputation = features.encoding, features.imputation
    columns, indicators = set(imputation.columns), set(imputation.indicators.values())
    factors = encoding.formula.factors
    _require(len(columns) == len(imputation.columns), "a column is listed twice")
    _require(set(margins) == columns, "the summary and the features name different columns")
    numeric = {name for name, margin in margins.items() if "shares" not in margin}
    _require(set(imputation.means) == numeric, "the numeric columns are not those that have a mean")
    _require(set(imputation.indicators) <= numeric, "an indicator of gaps belongs to no numeric column")
    _require(len(indicators - columns) == len(imputation.indicators), "an indicator of gaps has another's name")
    _require(all(set(factor.columns) <= columns | indicators for factor in factors), "a term has an unlisted column")
    _require(all(factor.source in encoding.states for factor in factors), "a term has no state")
    _require(set(encoding.levels) == set(features.shares), "the levels and the shares name different terms")
    for source, levels in encoding.levels.items():
        _require(len(set(levels)) == len(levels), f"{source!r} has a level twice")
        _require(len(levels) == len(features.shares[source]), f"the levels and shares of {source!r} differ in number")
    sizes = {encoding.size - 1, len(features.centre), len(features.scale)}
    _require(len(sizes) == 1, "the terms and the scaling differ in size")
