"""What must stay the same from look to look. A model that changes breaks the independence of the increments."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from postcard_core.analysis.result import Analysis
from postcard_core.data.formula import Factor, parse_formula
from postcard_core.errors import PostcardError, excerpt
from postcard_core.prognostic.scores import PrognosticScore
from postcard_core.serialise import plain_dict

#: Settings that choose the rows, or that are described in another way.
_APART = ("subset", "formula", "reference", "arms", "inference")
_PREDICTIONS = "score's predictions"


def describe_analysis(fit: Analysis) -> dict[str, Any]:
    """The analysis as plain data, with its defaults filled in, and without anything that is fitted to the data."""
    record = fit.provenance
    found: dict[str, Any] = {"formula": _formula(fit)}
    for role, part in record["components"].items():
        found[role] = part["name"]
        found |= {f"{role}'s {name}": value for name, value in part["options"].items()}
    found |= {name: value for name, value in record["settings"].items() if name not in _APART}
    # Counts that are all 0 or 1 at an early look get the test for a binary outcome, which is no change of plan.
    found["test of a binary outcome" if fit.workings.spec.method.is_binary else "inference"] = record["settings"][
        "inference"
    ]
    found["estimand's function"] = fit.estimand.text
    found |= _score(fit.prog) if fit.prog else {"score": None}
    found["contrast"] = [[fit.arms[arm] for arm in pair] for pair in fit.planned_test().pairs]
    return plain_dict(found)


def _formula(fit: Analysis) -> str:
    """With any `.` written out, and the same for any spacing and order of the terms."""

    def text(factor: Factor) -> str:
        return factor.source if factor.node.kind == "name" else "".join(factor.source.split())

    layout = fit.workings.trials.layout
    added = [*layout.score_names, *layout.imputation.indicators.values()]
    formula = parse_formula(fit.formula, dict.fromkeys([*layout.formula.columns, *layout.formula.named]), added)
    terms = sorted(":".join(sorted(map(text, term))) for term in formula.terms)
    offset = [f"offset({text(formula.follow_up)})"] if formula.follow_up else []
    return f"{text(formula.response)} ~ {' + '.join(terms + offset)}"


def _score(score: PrognosticScore) -> dict[str, Any]:
    """A model goes by its parameters. Its fingerprint covers its record too, which a refit may change.

    On another processor a refit changes their last digits, so its predictions for made-up rows are kept as well.
    """
    if len(score.parts) > 1:
        return {"score": {name: _score(part)["score"] for name, part in score.parts.items()}}
    if score.fingerprint is None:
        return {"score": score.record().description}
    stored = json.loads(score.model._freeze().text)["model"]
    fitted = json.dumps([stored["features"], stored["predictor"]], sort_keys=True)
    named = f"the model whose parameters have the SHA-256 {hashlib.sha256(fitted.encode()).hexdigest()}"
    return {"score": named, _PREDICTIONS: stored["checks"]["predictions"]}


def _predict_alike(first: Mapping[str, Any], later: Mapping[str, Any]) -> bool:
    """Whether two scores differ by rounding alone, on the scale on which they vary."""
    then, now = (np.array(record.get(_PREDICTIONS, []), dtype=np.float64) for record in (first, later))
    return bool(then.shape == now.shape and len(now) > 1 and np.abs(then - now).max() < 1e-6 * np.ptp(now))


def require_same(first: Mapping[str, Any], later: Mapping[str, Any], look: int) -> None:
    """An entry that only one of them has follows from another entry, or is an option of a newer release."""
    for name, value in later.items():
        if name == _PREDICTIONS or (name == "score" and _predict_alike(first, later)):
            continue
        if name in first and value != first[name]:
            frozen = " Train the score once, save it, and pass it as prog_model." * (name == "score")
            raise PostcardError(
                f"Look {look} differs from look 1 in its {name}, which was {excerpt(first[name])} and is now "
                f"{excerpt(value)}. The bounds hold only for one analysis that is repeated on more data, so keep the "
                f"same design, model and frozen score at every look.{frozen}"
            )
