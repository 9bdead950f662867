"""The file format of a saved prognostic model: JSON with a version and a fingerprint.

The format is described in `docs/model-format.md`. Every version that was ever written must stay readable.
"""

from __future__ import annotations

import contextlib
import copy
import hashlib
import json
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core.data.columns import Table
from postcard_core.data.encoding import Encoding
from postcard_core.data.formula import Factor, Formula
from postcard_core.data.missing import Imputation
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.learner import Learner
from postcard_core.prognostic.features import Features
from postcard_core.prognostic.fitted_learner import FittedLearner
from postcard_core.registry.catalogue import LOCAL, find
from postcard_core.serialise import plain
from postcard_files import check_output, write_atomic
from postcard_models import schema, skops_storage

FORMAT = "postcard-prognostic-model"
VERSION = 1
MAX_BYTES = 256 * 2**20


@attrs.frozen
class Stored:
    text: str
    fingerprint: str


def _fingerprint(model: Any) -> str:
    canonical = json.dumps(model, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(canonical.encode()).hexdigest()


def freeze(fitted: FittedLearner, about: Mapping[str, Any]) -> Stored:
    learner = about["training"]["components"]["learner"]
    if fitted.state is None:
        predictor = {"storage": "skops", "state": skops_storage.dump(fitted.predictor, about["training"]["n"])}
    else:
        name = f"{learner['distribution'] or LOCAL}:{learner['name']}"
        predictor = {"storage": "learner", "learner": name, "state": fitted.state}
    model = {
        **plain(about),
        "features": _features_data(fitted.features),
        "limits": [limit if math.isfinite(limit) else None for limit in fitted.limits],
        "checks": _made_up(fitted, about["summary"]["covariates"]),
        "predictor": predictor,
    }
    fingerprint = _fingerprint(model)
    whole = {"format": FORMAT, "format_version": VERSION, "sha256": fingerprint, "model": model}
    return Stored(json.dumps(whole, separators=(",", ":")) + "\n", fingerprint)


def _factor_data(factor: Factor) -> dict[str, str]:
    return {"column" if factor.node.kind == "name" else "expression": factor.label}


def _factor(data: Mapping[str, str], parse: Callable[[str], Factor] = Factor.parse) -> Factor:
    return Factor.column(data["column"]) if "column" in data else parse(data["expression"])


def _features_data(features: Features) -> Any:
    encoding, imputation, formula = features.encoding, features.imputation, features.encoding.formula
    time = formula.follow_up
    return plain(
        {
            "inputs": features.inputs,
            "response": _factor_data(formula.response),
            "follow_up": None if time is None else {"expression": time.label},
            "terms": [[_factor_data(factor) for factor in term] for term in formula.terms],
            "columns": imputation.columns,
            "means": imputation.means,
            "indicators": imputation.indicators,
            "levels": encoding.levels,
            "shares": features.shares,
            "states": encoding.states,
            "widths": encoding.widths,
            "centre": features.centre,
            "scale": features.scale,
        }
    )


def _features(data: Mapping[str, Any]) -> Features:
    terms = tuple(tuple(map(_factor, term)) for term in data["terms"])
    formula = Formula(
        _factor(data["response"], Factor.parse_outcome), terms, data["follow_up"] and _factor(data["follow_up"])
    )
    encoding = Encoding(formula, data["levels"], data["states"], data["widths"], one_hot=True)
    return Features(
        data["inputs"],
        Imputation(tuple(data["columns"]), data["means"], data["indicators"]),
        encoding,
        data["shares"],
        np.array(data["centre"], dtype=np.float64),
        np.array(data["scale"], dtype=np.float64),
    )


def _made_up(fitted: FittedLearner, margins: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Rows that belong to nobody, with their predictions. Each column is spread over its range independently."""
    spots = np.array([[hashlib.sha256(f"{row} {name}".encode()).digest()[0] for name in margins] for row in range(128)])
    columns = {}
    for (name, margin), spot in zip(margins.items(), (spots.T + 0.5) / 256, strict=True):
        if "shares" in margin:
            columns[name] = np.array(list(margin["shares"]))[(spot * len(margin["shares"])).astype(int)].tolist()
        else:
            columns[name] = (margin["low"] + spot * (margin["high"] - margin["low"])).tolist()
    rows: list[dict[str, Any]] = []
    predictions: list[float] = []
    for start in range(0, len(spots), schema.CHECK_ROWS):
        block = [{name: values[start + row] for name, values in columns.items()} for row in range(schema.CHECK_ROWS)]
        try:
            return {"rows": block, "predictions": _predict(fitted, block)}
        except PostcardError:  # a made-up row can fall outside a transformation such as log(a - b)
            for row in block:
                with contextlib.suppress(PostcardError):
                    predictions += _predict(fitted, [row])
                    rows.append(row)
            if rows:
                break
    return {"rows": rows, "predictions": predictions}


def _predict(fitted: FittedLearner, rows: list[dict[str, Any]]) -> list[float]:
    table = Table.read(pd.DataFrame(rows), fitted.columns)
    return list(fitted.raw(table, Notes()).tolist())


def write(path: str | os.PathLike[str], stored: Stored) -> None:
    if len(stored.text) > MAX_BYTES:
        raise PostcardError(
            f"The model takes over {MAX_BYTES >> 20} MiB, the limit of a saved one. Use fewer or smaller trees."
        )
    check_output(path, "model")
    write_atomic(path, stored.text)


def read(
    path: str | os.PathLike[str], expected: str | None, trusted: list[str]
) -> tuple[FittedLearner, Mapping[str, Any], Stored]:
    name = repr(os.fspath(path))
    stored, model = _verified(Path(path), name)
    if expected is not None and str(expected).strip().lower().removeprefix("sha256:") != stored.fingerprint:
        raise PostcardError(
            f"{name} has the fingerprint {stored.fingerprint}, but {expected} was required. It is not the "
            "pre-specified model: find that file."
        )
    try:
        schema.check_model(model)
        fitted = _fitted_learner(model, trusted)
        same = _passes_its_checks(fitted, model)
    except PostcardError as error:
        raise PostcardError(f"Cannot load {name}. {error}") from None
    except Exception as error:  # a plugin's loader may fail in any way
        raise PostcardError(f"{name} is damaged ({type(error).__name__}: {error}). Use the original file.") from error
    about = {key: model[key] for key in ("training", "leaderboard", "summary", "notes")} | {"tally": model.get("tally")}
    if not same:
        raise PostcardError(
            f"The model in {name} no longer gives the predictions that were stored with it. Load it with the "
            f"versions that saved it: {about['training']['components']['learner']['version'] or ''} "
            f"{about['training']['versions']}."
        )
    return fitted, about, stored


def _fitted_learner(model: Mapping[str, Any], trusted: list[str]) -> FittedLearner:
    features, predictor = _features(model["features"]), model["predictor"]
    schema.check_features(features, model["summary"]["covariates"])
    if predictor["storage"] == "skops":
        rebuilt, state = skops_storage.load(predictor["state"], trusted), None
    else:
        load = find(Learner, predictor["learner"]).load
        if load is None:
            raise ValueError(f"the learner {predictor['learner']!r} has no stored form")
        rebuilt, state = load(predictor["state"]), predictor["state"]
    low, high = model["limits"]
    limits = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    return FittedLearner(features, rebuilt, limits, state)


def _passes_its_checks(fitted: FittedLearner, model: Mapping[str, Any]) -> bool:
    """Whether the stored predictions are reproduced."""
    rows, then = model["checks"]["rows"], np.array(model["checks"]["predictions"], dtype=np.float64)
    states = fitted.features.encoding.states
    stored_states = copy.deepcopy(states)
    with np.errstate(all="ignore"):
        now = _predict(fitted, rows) if rows else []
        if not rows:  # there is nothing to compare, but an attempt still shows whether the parts work together
            _made_up(fitted, model["summary"]["covariates"])
        same = np.allclose(now, then, rtol=1e-9, atol=1e-9 * model["summary"]["rmse"])
    if states != stored_states:  # a function such as scale() would learn from whichever rows it met first
        raise ValueError("a term lacks what was learned for it")
    return bool(same)


def _verified(path: Path, name: str) -> tuple[Stored, Any]:
    try:
        size = path.stat().st_size
        if size > MAX_BYTES:
            raise PostcardError(
                f"{name} is too large: a saved model has at most {MAX_BYTES >> 20} MiB. Check the path."
            )
        with path.open("rb") as file:
            content = file.read(size if path.is_file() else MAX_BYTES)  # a pipe has no size
    except OSError as error:
        raise PostcardError(f"Cannot read {name}: {error.strerror}. Check the path.") from None
    try:
        whole = json.loads(content)
    except (ValueError, RecursionError):
        ours = FORMAT.encode() in content[:200] or not content
        whole = None
        if ours:
            raise PostcardError(f"{name} is truncated or damaged. Copy the original file again.") from None
    if not isinstance(whole, dict) or whole.get("format") != FORMAT:
        raise PostcardError(f"{name} is not a saved prognostic model. Pass a file that model.save() wrote.")
    version = whole.get("format_version")
    if type(version) is int and version > VERSION:
        raise PostcardError(
            f"{name} has the newer format version {version}, and this release reads up to {VERSION}. Upgrade "
            "postcard-core."
        )
    try:
        intact = version == VERSION and _fingerprint(whole["model"]) == whole["sha256"]
        text = json.dumps(whole, separators=(",", ":")) + "\n"
    except (KeyError, ValueError, RecursionError):
        intact = False
    if not intact:
        raise PostcardError(
            f"{name} was altered after it was saved: it does not match its fingerprint. Use the original."
        )
    return Stored(text, whole["sha256"]), whole["model"]
