"""A forest plot of analyses."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from postcard_core.analysis.inference import Inference
from postcard_core.display.base import level_text
from postcard_core.errors import PostcardError
from postcard_core.interfaces.scale import LOG

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_forest(fits: Mapping[str, Inference], level: float = 0.95, *, ax: Any = None, **test: Any) -> Figure:
    """Set labelled analyses of one estimand side by side.

    `test` holds arguments of `to_frame`: a `margin` is marked, and `adjust` gives simultaneous intervals.
    """
    from postcard_reports.forest_plot import ForestRow, draw_forest

    if isinstance(fits, Mapping) and not all(isinstance(fit, Inference) for fit in fits.values()):
        raise PostcardError("plot_forest takes single analyses. Of a result with by, pass .overall or .subgroup(...).")
    if not isinstance(fits, Mapping) or len({fit.estimand.text for fit in fits.values()}) != 1:
        raise PostcardError("plot_forest needs a mapping from labels to analyses that all have the same estimand.")
    suffix, kind = ("_adjusted", "simultaneous intervals") if test.get("adjust") else ("", "interval")
    tables = {str(name): fit.to_frame(level, **test) for name, fit in fits.items()}
    several_pairs = any(len(table) > 1 for table in tables.values())
    rows = []
    for group, (name, table) in enumerate(tables.items()):
        for row in table.to_dict("records"):
            pair = f"{row['arm']} vs {row['reference']}"
            label = f"{name}: {pair}" if name and several_pairs else name or pair
            figures = row["estimate"], row["std_error"], row[f"conf_low{suffix}"], row[f"conf_high{suffix}"]
            rows.append(ForestRow(label, group, *figures))
    first = next(iter(fits.values()))
    return draw_forest(
        rows,
        f"{first.estimand.title}, with {level_text(level)} {kind}",
        null=float(first.effects().null[0]),
        margin=test.get("margin"),
        log_axis=all(fit.effects().scale == LOG for fit in fits.values()),
        ax=ax,
    )
