"""What a simulation shows of itself."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from postcard_core.display.analysis import record_facts
from postcard_core.display.base import Block, Bullets, Facts, Grid, Heading, number, percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from postcard_core.simulation.result import Simulation

_LABELS = {
    "rejection_rate": "Rejection rate",
    "coverage": "Coverage",
    "bias": "Bias",
    "empirical_se": "Empirical SE",
    "estimated_se": "Estimated SE",
}


def simulation_blocks(simulation: Simulation) -> list[Block]:
    record, rows = simulation.provenance, []
    test = record["test"]
    for row in simulation.to_dict()["contrasts"]:
        for name, label in _LABELS.items():
            if row[name] is not None:
                value, error = row[name], row[f"{name}_mcse"]
                share = name in ("rejection_rate", "coverage")
                shown = [percent(value, 2), percent(error, 2)] if share else [number(value), number(error, 2)]
                rows.append([f"{row['arm']} vs {row['reference']}", label, *shown])
    null = "no effect" if test["margin"] is None else f"{test['margin']:g}"
    facts = {
        "Test": f"against {null}, {test['alternative']}, at level {test['level']:g}",
        "Failed trials": f"{simulation.n_failed:,}",
    }
    return [
        Heading(f"{simulation.n_sim:,} simulated trials of {simulation.n:,} participants"),
        Facts(record_facts(record) | facts),
        Grid(["Contrast", "Measure", "Value", "Monte Carlo SE"], rows, labels=2),
        Bullets("Failures", [f"{count:,}: {reason}" for reason, count in list(simulation.failures.items())[:5]]),
        Bullets("Notes", simulation.notes),
    ]


def plot_simulation(simulation: Simulation) -> Figure:
    from matplotlib import ticker

    from postcard_core.display.figures import COLOURS, GREY, STYLES, canvas, literal

    figure, (left, right) = canvas(9.5, 4.2 + 0.3 * len(simulation.to_frame()), columns=2)
    replicates, record = simulation.replicates, simulation.provenance
    level, lines, labels = record["test"]["level"], [], []
    levels = np.linspace(0, min(1, 4 * level), 101)
    for position, row in enumerate(simulation.to_dict()["contrasts"]):
        part, colour = replicates[replicates.arm == row["arm"]], COLOURS[position % len(COLOURS)]
        estimates = part.estimate.dropna()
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
    left.set(xlabel=literal(f"Estimate of {record['components']['estimand']['function']}", 60), ylabel="Trials")
    left.set_title(
        f"{simulation.n_sim:,} trials, {simulation.n_failed:,} failed; a line marks a known truth",
        fontsize="medium",
    )
    right.set(xlabel="Level of the test", ylabel="Rejection rate")
    for axis in (right.xaxis, right.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(ticker.PercentFormatter(1))
    return figure
