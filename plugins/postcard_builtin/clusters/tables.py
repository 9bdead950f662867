"""What one analysis shows of its clusters: tables, and a figure of their means."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from postcard_builtin.clusters.grouping import Array, Clusters, intracluster_correlation
from postcard_builtin.clusters.model import Fit, response
from postcard_core.toolkit import PLOT_COLOURS, Trials, plot_text

BY_ARM, EACH, COEFFICIENTS = "Clusters by arm", "Each cluster", "Coefficients of the working model"
_MARKERS = ("o", "^", "s", "D")


def tables(trials: Trials, clusters: Clusters, fit: Fit, average: str) -> dict[str, pd.DataFrame]:
    arm, time = clusters.first(trials.arm), np.ones_like(trials.y) if trials.follow_up is None else trials.follow_up
    each = pd.DataFrame(
        {
            "cluster": np.array(trials.outcomes.labels["cluster"], object)[clusters.first(trials.outcomes["cluster"])],
            "arm": pd.Index(trials.arm_labels)[arm],
            "size": clusters.sizes,
            "mean": clusters.sums(trials.y) / clusters.sums(time),
        }
    )
    each.attrs = {
        "in_short": f"The size and the mean outcome of each of the {len(each):,} clusters are in fit.details.",
        "arm": trials.layout.arms.column,
        "outcome": f"{'Mean' if trials.follow_up is None else 'Rate'} of {trials.layout.formula.response.label}",
        "average": average,
    }
    by_arm = [_arm_row(trials, clusters, fit, code) for code in range(trials.n_arms)]
    terms = pd.DataFrame({"term": trials.column_names, "coefficient": fit.coef[0]})
    return {BY_ARM: pd.DataFrame(by_arm), EACH: each, COEFFICIENTS: terms[~fit.aliased[0]].reset_index(drop=True)}


def _arm_row(trials: Trials, clusters: Clusters, fit: Fit, code: int) -> dict[str, Any]:
    inside, sizes = trials.arm[0] == code, clusters.sizes[clusters.first(trials.arm) == code]
    member = np.cumsum(clusters.first(trials.arm) == code)[clusters.member[0, inside]] - 1
    time = None if trials.follow_up is None else trials.follow_up[0, inside]

    def correlation(values: Array) -> float:
        is_known = len(sizes) > 1 and not fit.at_bound[0, code]
        return intracluster_correlation(values[0, inside], member, time) if is_known else np.nan

    return {
        "arm": trials.arm_labels[code],
        "clusters": len(sizes),
        "participants": int(sizes.sum()),
        "mean_size": float(sizes.mean()),
        "size_cv": float(sizes.std() / sizes.mean()),
        "estimate": float(fit.psi[0, code]),
        "icc": correlation(response(trials.outcomes)),
        "residual_icc": correlation(fit.residuals),
    }


def draw(details: Mapping[str, pd.DataFrame], axes: Any) -> None:
    """Each cluster's mean against its size. A trend shows that the two averages differ."""
    each, handles, labels = details[EACH], [], []
    is_crowded = len(each) > 1000
    for position, row in enumerate(details[BY_ARM].to_dict("records")):
        own, colour = each[each.arm == row["arm"]], PLOT_COLOURS[position % len(PLOT_COLOURS)]
        marker, style = _MARKERS[position % len(_MARKERS)], ("-", "--", "-.", ":")[position % 4]
        look = {"ms": 2, "alpha": 0.3, "rasterized": True} if is_crowded else {"ms": 6, "alpha": 0.75}
        (points,) = axes.plot(own["size"], own["mean"], marker, color=colour, mew=0, **look)
        handles.append((points, axes.axhline(row["estimate"], color=colour, ls=style, lw=1.4)))
        name = row["arm"] if isinstance(row["arm"], str) else f"{each.attrs['arm']} = {row['arm']}"
        labels.append(f"{plot_text(name)} ({row['clusters']:,} clusters)")
    axes.set(xlabel="Participants in the cluster", ylabel=plot_text(each.attrs["outcome"]))
    axes.set_title(f"Clusters, and each arm's estimated {each.attrs['average']} average", fontsize="medium")
    axes.locator_params(axis="x", integer=True)
    placement = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "ncols": min(len(labels), 3)}
    axes.legend(handles, labels, frameon=False, handlelength=3, fontsize="small", **placement)
