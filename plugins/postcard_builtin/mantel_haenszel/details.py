"""What one Mantel-Haenszel analysis shows of its pairs of arms and its strata."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from postcard_builtin.mantel_haenszel.tables import Tables
from postcard_builtin.planned import NOT_ADJUSTED, shown_pairs
from postcard_builtin.variance.common import Array
from postcard_core.toolkit import PlannedTest


def tables_of_pairs(
    sizes: Array, events: Array, arms: Sequence[Any], names: Array, test: PlannedTest
) -> dict[str, pd.DataFrame]:
    """From the participants and the events, each `(k, 1, strata)`, and the `names` of the strata."""
    comparisons, strata = [], []
    for arm, reference in shown_pairs(test, len(arms)):
        tables = Tables(sizes[[reference, arm]], events[[reference, arm]])
        (n0, n1), (e0, e1) = tables.sizes[:, 0].astype(int), tables.events[:, 0].astype(int)
        weights, (p0, p1) = tables.weights[0], tables.risks[:, 0]
        pair = {"arm": arms[arm], "reference": arms[reference]}
        with np.errstate(all="ignore"):  # two arms other than the reference may share no stratum
            (risk0, risk1), statistic = tables.weighted_risks[:, 0], tables.cmh_statistic()[0]
            shares = {"difference": np.where(weights > 0, p1 - p0, np.nan), "weight": weights / weights.sum()}
        comparisons.append(
            pair
            | {"strata": np.count_nonzero(weights), "left_out": int(tables.left_out()[0])}
            | {"risk": risk1, "reference_risk": risk0, "cmh_p_value": _p_value(statistic, test)}
        )
        counts = {"n": n1, "events": e1, "reference_n": n0, "reference_events": e0}
        strata.append(pd.DataFrame({**pair, "stratum": names, **counts, **shares})[n0 + n1 > 0])
    table = pd.DataFrame(comparisons)
    table.attrs["caption"] = _caption(test)
    return {"Comparisons": table, "Strata": pd.concat(strata, ignore_index=True)}


def _p_value(statistic: float, test: PlannedTest) -> float:
    if test.margin:
        return np.nan
    one_sided = {"greater": special.ndtr(-statistic), "less": special.ndtr(statistic)}
    return float(one_sided.get(test.alternative, 2 * special.ndtr(-abs(statistic))))


def _caption(test: PlannedTest) -> str:
    if test.margin:
        return f"The Cochran-Mantel-Haenszel test cannot test the margin of {test.margin:g}, so it has no p-value here."
    adjusted = f", and is {NOT_ADJUSTED}" * bool(test.adjust)
    return f"The Cochran-Mantel-Haenszel p-value is for {test.hypothesis}{adjusted}. The result's own test is Wald's."
