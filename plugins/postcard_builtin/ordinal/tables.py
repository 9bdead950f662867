"""The tables and the figure of an ordinal analysis."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from postcard_builtin.ordinal.distributions import bands_of
from postcard_builtin.planned import NOT_ADJUSTED, shown_pairs
from postcard_builtin.variance.common import Array
from postcard_core.toolkit import PLOT_COLOURS, PlannedTest, Trials, plot_text

WIN_ODDS, DISTRIBUTIONS = "Win odds", "Distributions"
#: More levels than this are drawn as cumulative curves, and not as bars.
_MOST_BARS = 12
#: From pairs of arms to their contrasts, as `wald_contrasts` gives them.
Tests = Callable[[Sequence[tuple[int, int]]], Any]


def win_odds(tests: Tests, probabilities: Array, labels: Sequence[Any], test: PlannedTest) -> dict[str, pd.DataFrame]:
    """Each pair of arms: the chances of a win, a tie and a loss, and the odds with limits that are named by level.

    Programs read `low_95` and `high_95`, so under another level those stay at the end, and are not for showing.
    """
    pairs = shown_pairs(test, len(labels))
    effects, (arms, others) = tests(pairs).of_trial(0), np.transpose(pairs)
    ties = np.vecdot(probabilities[arms], probabilities[others])
    chances = {"win": effects.estimate - ties / 2, "tie": ties, "loss": special.expit(-effects.value) - ties / 2}
    table = pd.DataFrame(
        {
            "arm": [labels[arm] for arm in arms],
            "reference": [labels[other] for other in others],
            **{name: np.maximum(chance, 0) for name, chance in chances.items()},
            "win_odds": np.exp(effects.value),
        }
    )
    for level in dict.fromkeys((test.level, 0.95)):
        table[f"low_{100 * level:g}"], table[f"high_{100 * level:g}"] = np.exp(effects.limits(level))
    if test.level != 0.95:
        table.attrs["unshown"] = ["low_95", "high_95"]
    caption = []
    if test.margin is not None:
        caption.append(f"The margin of {test.margin:g} is win odds of {test.margin / (1 - test.margin):.4g}.")
    if test.adjust:
        caption.append(f"These limits are {NOT_ADJUSTED}.")
    if caption:
        table.attrs["caption"] = " ".join(caption)
    return {WIN_ODDS: table}


def distributions(counts: Array, probabilities: Array, trials: Trials, better: str) -> pd.DataFrame:
    """A row for each arm and level, from the lowest. A band of levels goes by its highest."""
    values, labels = np.unique(trials.y), trials.outcomes.labels.get("y")
    band = bands_of(counts.sum(axis=0)[None])[0]
    is_banded, starts = band[-1] < len(band) - 1, np.flatnonzero(np.diff(band, prepend=-1))
    values = values[np.append(starts[1:], len(band)) - 1]
    counts, probabilities = (np.add.reduceat(part, starts, axis=-1) for part in (counts, probabilities))
    parts = []
    for arm, own, adjusted in zip(trials.arm_labels, counts, probabilities, strict=True):
        part = pd.DataFrame({"n": own.astype(int), "unadjusted": own / own.sum(), "probability": adjusted}, values)
        if labels is not None:
            shown = values.astype(int) if is_banded else np.arange(len(labels))
            part = part.reindex(shown, fill_value=0).set_axis([labels[int(code)] for code in shown])
        elif (values == np.floor(values)).all() and np.abs(values).max() < 1e15:
            part = part.set_axis(values.astype(int))
        part = part.assign(cumulative=part.probability.cumsum().clip(upper=1))
        parts.append(part.reset_index(names="up_to" if is_banded else "level").assign(arm=arm))
    table = pd.concat(parts, ignore_index=True)
    table.insert(0, "arm", table.pop("arm"))
    table.attrs = {
        "outcome": trials.layout.formula.response.label,
        "arm": trials.layout.arms.column,
        "better": better,
        "is_adjusted": trials.x.shape[1] > trials.n_arms,
    }
    return table


def draw(details: Mapping[str, pd.DataFrame], axes: Any) -> None:
    table, arms = details[DISTRIBUTIONS], []
    for arm, own in table.groupby("arm", sort=False):
        name = arm if isinstance(arm, str) else f"{table.attrs['arm']} = {arm}"
        arms.append(own.assign(label=f"{plot_text(name, 20)}\n(n = {own.n.sum():,})"))
    has_few_levels = "level" in table and len(table) <= _MOST_BARS * len(arms)
    (_draw_bars if has_few_levels else _draw_curves)(arms, table.attrs, axes)


def _level_text(level: object) -> str:
    return plot_text(f"{level:.4g}" if isinstance(level, float) else level, 30)


def _draw_bars(arms: Sequence[pd.DataFrame], about: Mapping[Any, Any], axes: Any) -> None:
    """A stacked bar for each arm, with the best level on the left, and lines that join the same cut."""
    from matplotlib import colormaps

    turn = -1 if about["better"] == "higher" else 1
    levels = arms[0].level.tolist()[::turn]
    shares = 100 * np.array([own.probability.to_numpy()[::turn] for own in arms])
    ends, places, depths = shares.cumsum(axis=1), np.arange(len(arms)), np.linspace(0.08, 0.95, len(levels))
    bars = []
    for share, end, depth in zip(shares.T, ends.T, depths, strict=True):
        bars.append(axes.barh(places, share, 0.6, end - share, color=colormaps["Blues"](depth), ec="#555555", lw=0.5))
        texts = [f"{part:.0f}" if part >= 3.5 else "" for part in share]
        axes.bar_label(bars[-1], texts, label_type="center", color="white" if depth > 0.6 else "black", size="small")
    for place in places[:-1]:
        axes.plot(ends[place : place + 2, :-1], [place + 0.3, place + 0.7], color="#555555", lw=0.6, ls=":")
    axes.set(xlim=(0, 100), ylim=(len(arms) - 0.5, -0.5))
    axes.set_yticks(places, [own.label.iloc[0] for own in arms])
    axes.set_xlabel("Adjusted share of participants, %" if about["is_adjusted"] else "Share of participants, %")
    axes.grid(False)
    title = f"{plot_text(about['outcome'], 22)},\nfrom best to worst"
    style = {"frameon": False, "alignment": "left", "fontsize": "small", "title_fontsize": "small"}
    axes.legend(bars, map(_level_text, levels), title=title, loc="center left", bbox_to_anchor=(1.01, 0.5), **style)


def _draw_curves(arms: Sequence[pd.DataFrame], about: Mapping[Any, Any], axes: Any) -> None:
    """Each arm's distribution function. The levels are evenly spaced, since only their order counts."""
    lines = []
    for position, own in enumerate(arms):
        style = {"color": PLOT_COLOURS[position % len(PLOT_COLOURS)], "marker": "os^"[position % 3], "ms": 3}
        lines += axes.plot(own.cumulative.to_numpy(), **style)
    ticks = np.unique(np.linspace(0, len(arms[0]) - 1, 7).round().astype(int))
    axes.set_xticks(ticks, [_level_text(level) for level in arms[0].iloc[ticks, 1].tolist()])
    axes.set_xlabel(f"{plot_text(about['outcome'])} ({about['better']} is better)")
    axes.set_ylabel(f"{'Adjusted share' if about['is_adjusted'] else 'Share'} at or below the level")
    axes.set_ylim(0, 1.02)
    axes.legend(lines, [own.label.iloc[0] for own in arms], frameon=False, loc="lower right", fontsize="small")
