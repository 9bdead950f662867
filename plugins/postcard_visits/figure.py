"""The figure of an analysis: means and contrasts by visit, with who was seen, and any tipping point."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from postcard_core.toolkit import plot_text
from postcard_visits.tables import CONTRASTS, MEANS, SEEN, SHIFTS, TIPPING, percent

#: Okabe and Ito's colours, with grey for the reference. The markers differ too, for print.
_COLOURS = ("#555555", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dv"


def draw_visits(details: Mapping[str, pd.DataFrame], axes: Any, visit_name: str) -> None:
    """Divide `axes` into panels. Those are its `child_axes`."""
    arms, has_shifts = list(dict.fromkeys(details[MEANS].arm)), SHIFTS in details
    axes.set_axis_off()
    table_height = min(0.045 * (len(arms) + 1), 0.4)
    level = percent(details[MEANS].attrs.get("level", 0.95))
    means = _panel(axes, (0, table_height + 0.14, 0.45, 0.86 - table_height), f"Mean, with {level} interval")
    _by_visit(means, details[MEANS], "mean", arms, visit_name)
    _legend(means, [plot_text(arm, 36) for arm in arms], 0.08)
    _numbers_seen(axes.inset_axes((0, 0, 0.45, table_height)), details[SEEN], arms, means.get_xlim())

    bottom = 0.62 if has_shifts else table_height + 0.14
    table = details[CONTRASTS]
    title = "Arm against reference" if "reference" in table else f"Against arm {plot_text(arms[0], 22)}"
    panels = [_panel(axes, (0.56, bottom, 0.44, 1 - bottom), title)]
    _by_visit(panels[0], table, "estimate", arms, visit_name)
    if has_shifts:
        panels.append(_panel(axes, (0.56, 0.03, 0.44, 0.36), "Tipping point"))
        _by_delta(panels[-1], details[SHIFTS], details[TIPPING], arms)
    for panel in panels:
        _mark_hypothesis(panel, table.attrs.get("no_effect", np.nan), table.attrs.get("margin"))
    if "reference" in table:
        pairs = dict.fromkeys(zip(table.arm, table.reference, strict=True))
        names = [f"{plot_text(arm, 16)} vs {plot_text(reference, 16)}" for arm, reference in pairs]
        _legend(panels[0], names, 0.3 if has_shifts else 0.1)


def _legend(panel: Any, names: list[str], room_for_each: float) -> None:
    low, high = panel.get_ylim()
    panel.set_ylim(low, high + (high - low) * min(room_for_each * len(names), 1))
    panel.legend(panel.containers, names, loc="upper left", frameon=False, fontsize=8)


def _mark_hypothesis(panel: Any, no_effect: float, margin: float | None) -> None:
    if np.isfinite(no_effect):
        panel.axhline(no_effect, color=_COLOURS[0], linewidth=0.8)
    if margin is not None:
        panel.axhline(margin, color=_COLOURS[0], linewidth=0.8, linestyle=":")
        place = panel.get_yaxis_transform()
        panel.text(1, margin, f"Margin {margin:g}", transform=place, fontsize=7, ha="right", va="bottom")


def _series(table: pd.DataFrame, arms: list[Any]) -> list[tuple[int, pd.DataFrame]]:
    """The rows of each arm or pair, with the place of its colour. A pair with a reference of its own has no arm's."""
    if "reference" not in table:
        return [(arms.index(arm), table[table.arm == arm]) for arm in dict.fromkeys(table.arm)]
    pairs = dict.fromkeys(zip(table.arm, table.reference, strict=True))
    return [
        (len(arms) + place, table[(table.arm == arm) & (table.reference == reference)])
        for place, (arm, reference) in enumerate(pairs)
    ]


def _panel(axes: Any, bounds: tuple[float, ...], title: str) -> Any:
    panel = axes.inset_axes(bounds)
    panel.spines[["top", "right"]].set_visible(False)
    panel.set_title(title, fontsize=10, loc="left")
    panel.tick_params(labelsize=8)
    return panel


def _colour(place: int) -> str:
    return _COLOURS[place % len(_COLOURS)]


def _by_visit(panel: Any, table: pd.DataFrame, column: str, arms: list[Any], visit_name: str) -> None:
    visits, shown = list(dict.fromkeys(table.visit)), _series(table, arms)
    for position, (place, rows) in enumerate(shown):
        x = np.arange(len(visits)) + 0.24 / len(shown) * (position - (len(shown) - 1) / 2)
        reach = np.abs([rows[column] - rows.conf_low, rows.conf_high - rows[column]])
        style = {"color": _colour(place), "marker": _MARKERS[place % len(_MARKERS)], "markersize": 4, "linewidth": 1.2}
        panel.errorbar(x, rows[column], np.where(np.isfinite(reach), reach, np.nan), **style)
    is_crowded = len(visits) * (max(map(len, visits)) + 1) > 40
    labels = [plot_text(visit, 14) for visit in visits]
    panel.set_xticks(range(len(visits)), labels, **{"rotation": 35, "ha": "right"} if is_crowded else {})
    panel.set_xlim(-0.5, len(visits) - 0.5)
    panel.set_xlabel("" if is_crowded else plot_text(visit_name), fontsize=9)


def _numbers_seen(panel: Any, seen: pd.DataFrame, arms: list[Any], limits: tuple[float, float]) -> None:
    """A row of counts for each arm, in its colour, under the visits."""
    panel.set_axis_off()
    panel.set(xlim=limits, ylim=(len(arms) - 0.5, -1.5))
    panel.text(limits[0], -1, "Participants seen", fontsize=8, va="center")
    for place, arm in enumerate(arms):
        counts = seen.seen[seen.arm == arm]
        style = {"color": _colour(place), "fontsize": 8 if len(counts) < 9 else 5, "ha": "center", "va": "center"}
        panel.plot(limits[0], place, _MARKERS[place % len(_MARKERS)], color=_colour(place), markersize=4, clip_on=False)
        for position, count in enumerate(counts):
            panel.text(position, place, f"{count:,}", **style)


def _by_delta(panel: Any, shifts: pd.DataFrame, tipping: pd.DataFrame, arms: list[Any]) -> None:
    for (place, rows), point in zip(_series(shifts, arms), tipping.delta, strict=True):
        colour = _colour(place)
        panel.plot(rows.delta, rows.estimate, color=colour, linewidth=1.2)
        panel.fill_between(rows.delta, rows.conf_low, rows.conf_high, color=colour, alpha=0.18, linewidth=0)
        if np.isfinite(point):
            panel.axvline(point, color=colour, linestyle="--", linewidth=1)
    points = ", ".join(f"{point:.3g}" if np.isfinite(point) else "none" for point in tipping.delta)
    panel.set_title(f"Tipping point: {points}", fontsize=10, loc="left")
    level = percent(shifts.attrs.get("level", 0.95))
    panel.set_xlabel(f"Delta on the arm's imputed outcomes ({level} band)", fontsize=8)
