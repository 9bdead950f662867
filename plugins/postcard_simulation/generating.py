"""Data drawn from a GLM."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.data.columns import Table, as_frame
from postcard_core.data.evaluation import evaluate
from postcard_core.data.expression import Node, parse
from postcard_core.data.functions import CONSTANTS, MATHS, call_maths
from postcard_core.errors import PostcardError, suggest
from postcard_core.registry.resolve import FamilySpec, resolve_family


def glm_data(
    formula: str,
    *,
    family: FamilySpec = "gaussian",
    family_args: Mapping[str, Any] | None = None,
    seed: int | np.random.Generator | None = None,
    **variables: Any,
) -> pd.DataFrame:
    """Draw an outcome whose linear predictor is an arithmetic expression.

    Args:
        formula: Such as `"Y ~ b0 + b1*log(X)"`. The right side is arithmetic, not a model formula.
        family: As for `rctglm`.
        family_args: Arguments of the family's sampler, such as `{"sd": 2}`, or options of the family.
        seed: A seed or a generator. `None` gives new data each time.
        **variables: Numbers and arrays. The arrays become columns, after the outcome.
    """
    if not isinstance(formula, str) or "~" not in formula or not formula.split("~")[0].strip():
        raise PostcardError(f'formula is {formula!r}, but must read like "Y ~ 1 + 2*X".')
    left, right = formula.split("~", 1)
    response, node = left.strip().strip("`"), parse(right.strip(), MATHS)
    for name in node.found("name"):
        if name not in variables and name not in CONSTANTS:
            raise PostcardError(
                f"The formula uses {name!r}, which was not passed.{suggest(name, variables)} Pass {name}=..."
            )
    columns = {
        name: value.array if isinstance(value, pd.Series) else value
        for name, value in variables.items()
        if np.ndim(value)
    }
    if not columns or response in variables:
        raise PostcardError(f"Pass at least one array, which sets the number of rows, and none named {response!r}.")
    frame = as_frame(columns, "The set of arrays")
    table = Table.read(frame, [name for name in node.found("name") if name in columns])
    values: dict[str, Any] = dict(table.columns)
    values |= {name: np.float64(checks.number(name, value)) for name, value in variables.items() if name not in columns}
    for name in variables.keys() - columns.keys() - set(node.found("name")):
        raise PostcardError(f"{name}= is not used by the formula. Remove it, or put it in family_args.")

    chosen, arguments = resolve_family(family), dict(family_args or {})
    sampler = list(inspect.signature(chosen.sample).parameters)[2:]
    checks.known_keys(f"family_args of {chosen.name}", arguments, [*sampler, *chosen.settings])
    chosen = chosen.configure(**{name: arguments.pop(name) for name in list(arguments) if name not in sampler})
    with np.errstate(all="ignore"):
        try:
            eta = evaluate(Node("call", "I", (node,)), {**CONSTANTS, **values}, call_maths) + np.zeros(len(frame))
        except (TypeError, ValueError) as error:
            raise PostcardError(f"Cannot compute {right.strip()!r}: {error}.") from None
        mu = chosen.link.inverse(eta)
    if (wrong := ~np.isfinite(eta + mu) | chosen.outside(mu)).any():
        raise PostcardError(
            f"The mean is undefined or outside the range of the {chosen.name} family in {table.rows(wrong)}, "
            f"under the {chosen.link} link. Change the coefficients or the link."
        )
    rng = np.random.default_rng(
        seed if seed is None or isinstance(seed, np.random.Generator) else checks.whole("seed", seed)
    )
    try:
        outcome = chosen.sample(mu, rng, **arguments)
    except PostcardError:
        raise
    except ValueError as error:
        raise PostcardError(f"Cannot draw from means up to {mu.max():g}: {error}. Use smaller coefficients.") from None
    return pd.DataFrame({response: outcome, **columns})
