"""The plot of a simulation."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from postcard_core.display.base import COLOURS, literal, percent
from postcard_reports.figures import GREY, STYLES, canvas


def draw_simulation(replicates: pd.DataFrame, contrasts: pd.DataFrame, level: float, estimand: str) -> Figure:
    """The estimates beside the truth, and the share of trials that reject at each level."""
    figure, (left, right) = canvas(9.5, 4.2 + 0.3 * len(contrasts), columns=2)
    lines, labels = [], []
    levels = np.linspace(0, min(1, 4 * level), 101)
    for position, row in enumerate(contrasts.to_dict("records")):
        part, colour = replicates[replicates.arm == row["arm"]], COLOURS[position % len(COLOURS)]
        estimates = part.estimate[np.isfinite(part.estimate)]
        left.hist(
            estimates, 50, range=tuple(estimates.quantile([0.001, 0.999])), color=colour, histtype="step", linewidth=1.5
        )
        if row["truth"] is not None:
            left.axvline(row["truth"], color="black", linewidth=1)
        rates = np.searchsorted(np.sort(part.p_value.fillna(2)), levels) / len(part)
        lines += right.plot(levels, rates, color=colour, linestyle=STYLES[position % len(STYLES)], linewidth=2)
        right.plot(level, row["rejection_rate"], "o", color=colour)
        pair = literal(f"{row['arm']} vs {row['reference']}")
        labels.append(f"{pair}: {percent(row['rejection_rate'], 1)} at {100 * level:g}%")
    lines += right.plot(levels, levels, color=GREY, linewidth=1)
    right.legend(
        lines, [*labels, "A true null, ideally"], frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.16)
    )
    left.set(xlabel=literal(f"Estimate of {estimand}", 60), ylabel="Trials")
    left.set_title(
        f"{len(part):,} trials, {part.conf_low.isna().sum():,} failed; a line marks a known truth", fontsize="medium"
    )
    right.set(xlabel="Level of the test", ylabel="Rejection rate")
    for axis in (right.xaxis, right.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(ticker.PercentFormatter(1))
    return figure


def draw_sizes(replicates: pd.DataFrame, planned: int) -> Figure:
    """The final sizes of adaptive trials, stacked by their decisions."""
    figure, (axes,) = canvas(7, 4.2)
    groups = {str(decision): part.n for decision, part in replicates.groupby("decision", observed=True)}
    low, high = replicates.n.min(), replicates.n.max()
    width = -(-(high - low + 1) // 50)  # whole participants, so that no bar holds more sizes than another
    colours = {"efficacy": COLOURS[0], "no efficacy": COLOURS[1], "futility": COLOURS[4]}
    axes.hist(
        list(groups.values()),
        np.arange(low, high + width + 1, width) - 0.5,
        weights=[np.full(len(sizes), 1 / len(replicates)) for sizes in groups.values()],
        stacked=True,
        color=[colours[decision] for decision in groups],
        label=[
            f"{decision.capitalize()}: {percent(len(sizes) / len(replicates), 1)}" for decision, sizes in groups.items()
        ],
    )
    axes.axvline(planned, color="black", linewidth=1, label=f"Planned: {planned:,}")
    axes.legend(frameon=False)
    axes.set(xlabel="Participants enrolled", ylabel="Share of trials")
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    return figure
