"""The calibration page and its figure. Every figure and verdict on it is computed from the results."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tests.calibration.overview import overview_rows

METHODS = ("small_sample", "influence", "ye", "sandwich", "cv", "bootstrap")
LOWEST, HIGHEST = 0.015, 0.03


def markdown(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def span(shares):
    return f"{100 * shares.min():.1f}-{100 * shares.max():.1f}%" if len(shares) else "not run"


def both_tails(part):
    return pd.concat([part.above, part.below])


def pair(row, suffix=""):
    return f"{100 * row['above' + suffix]:.1f} / {100 * row['below' + suffix]:.1f}"


def misses(cells):
    tails = cells[["above", "below"]]
    return (tails.max(axis=1) > HIGHEST) | (tails.min(axis=1) < LOWEST)


def design_table(cells):
    rows = [
        [row.design, f"{row.n:,}", row.allocation, row.method, pair(row), f"{row.warned:.0%}", pair(row, "_unwarned")]
        for _, row in cells.iterrows()
    ]
    return markdown(["Design", "n", "Allocation", "Method", "Tails", "Warned", "Tails with no warning"], rows)


def by_size(label, groups, sizes):
    rows = [[name, len(part), *(span(both_tails(part[part.n == n])) for n in sizes)] for name, part in groups]
    return markdown([label, "Cells", *(f"n = {n:,}" for n in sizes)], rows)


def figure(level, path):
    picture = Figure((10, 6.2), layout="constrained")
    colours = dict(zip(sorted(level.n.unique()), ("#D55E00", "#E69F00", "#56B4E9", "#0072B2"), strict=True))
    for panel, method in zip(picture.subplots(2, 3, sharex=True, sharey=True).flat, METHODS, strict=True):
        panel.fill_between([100 * LOWEST, 100 * HIGHEST], 100 * LOWEST, 100 * HIGHEST, color="#E4E4E4", linewidth=0)
        for marker, (n, colour) in zip("os^D", colours.items(), strict=True):
            part = level[(level.variance == method) & (level.n == n)]
            style = {"color": colour, "markersize": 3, "alpha": 0.8, "label": f"n = {n:,}"}
            panel.plot(100 * part.above, 100 * part.below, marker, **style)
        panel.set_title(method, fontsize="medium")
        panel.spines[["top", "right"]].set_visible(False)
    picture.axes[0].legend(frameon=False, markerscale=2)
    picture.supxlabel("Intervals wholly above the truth (%)", fontsize="medium")
    picture.supylabel("Intervals wholly below the truth (%)", fontsize="medium")
    picture.savefig(path, dpi=100)


def overview_section(docs):
    header = ["Estimator", "Cells", "n", "Median tail", f"Cells with a tail over {HIGHEST:.1%}", "Highest tail"]
    return f"""## Every estimator

These are the cells with each estimator's default variance and test. They include tiny trials and designs that were
built to break it, so follow the link to see which miss, and whether the analysis warns there. Trials per cell vary,
and for `cluster`, n counts clusters. [Subgroups](subgroups.md#does-it-hold-its-level),
[interim looks](interim-looks.md#does-it-hold-the-level) and
[re-estimation](reestimation.md#does-it-keep-the-power-and-the-level) have their own cells. The rest of this page is
about `glm` and `standardized_rate`.

{markdown(header, overview_rows(docs, HIGHEST))}
"""


def designs_section(tails):
    further = tails[tails.stage == "further"]
    groups = [
        [name, len(part), f"{part.n.min():,}-{part.n.max():,}", span(both_tails(part)), misses(part).sum()]
        for name, part in further.groupby("group", sort=False)
    ]
    fine, lost = tails[~misses(tails)], tails[misses(tails) & (tails.warned > 0.5)]
    caught = 1 - (lost.above_unwarned + lost.below_unwarned) / (lost.above + lost.below)
    noisy = fine[fine.warned > 0.1]
    alarms = "; ".join(f"{row.design} at n = {row.n} ({row.warned:.0%})" for row in noisy.itertuples())
    return f"""## Trials as people run them

These use the defaults of `analyze` unless a method is named, and three covariates. Two risks are the controls' and the
treated, so where they differ the truth lies on a margin. Re-randomisation has 399 draws, at which its exact level is
2.25%. The methods were developed on these designs. The warnings' thresholds were chosen on these and on other sizes,
allocations and outcomes, a few of which resemble designs further down.

{design_table(tails[tails.stage == "development"])}

Another {len(further)} designs were written down before any was run. They have risks from 1% to 99%, allocation up to
3:1, margins, up to 60 sites, and real outcomes that are resampled. At most {further.failed.max():.1%} of a design's
trials gave no result.

{markdown(["Group", "Designs", "n", "Range of the tails", "Missed"], groups)}

These miss:

{design_table(further[misses(further)])}

### The warnings

In the {len(lost)} designs that miss and mostly warn, {span(caught)} of the false rejections come with a warning.
Of the {len(fine)} designs that hold their level, {(fine.warned <= 0.05).sum()} warn in at most 5% of trials, and these
in over 10%: {alarms}. Follow-up that differs between the arms draws a note, which is not counted here.
"""


def gain_section(gain):
    rows = [
        [row.design, f"{row.null:g}", f"{row.n:,}", row.allocation, f"{row.power:.1%}", f"{row.before:.1%}"]
        for row in gain.itertuples()
    ]
    return f"""### Power

The score test is set beside Wald's with `small_sample`, on the same trials. In the last row, `standardized_rate` is set
beside the rate of `glm`.

{markdown(["Design", "Null", "n", "Allocation", "Power", "Wald's, or `glm`'s"], rows)}
"""


def variance_section(level, trials):
    sizes, methods = sorted(level.n.unique()), [(f"`{m}`", level[level.variance == m]) for m in METHODS]
    small = level[level.variance == "small_sample"]
    counts = ", ".join(f"{misses(part).sum()} of {len(part)} at n = {n:,}" for n, part in small.groupby("n"))
    failed = ", ".join(f"{share:.1%} at n = {n:,}" for n, share in (level.groupby("n").failed.max() / trials).items())
    bias = small[small.outcome == "rates"].groupby("n").bias.max()
    return f"""## Variance methods

![Both tails, by variance method and size](img/calibration.png)

The range of the tails. `small_sample` has the other defaults of `analyze`, and the rest have Wald's test.

{by_size("Variance", methods, sizes)}

With `small_sample`, the cells with a tail outside the aim are {counts}.

{by_size("Outcome", small.groupby("outcome", sort=False), sizes)}

{by_size("Model", small.groupby("model", sort=False), sizes)}

{by_size("Randomisation", small.groupby("randomization", sort=False), sizes)}

- **Covariates** are four normal ones and two binary ones. The binary ones define four strata.
- The **right** model has every true term. The **wrong** one misses a curve, an interaction and the strata, holds a
  useless covariate, and ignores an effect that varies between participants but averages to none. **Interactions**
  crosses the wrong model with the arm.
- A **good** score is the true control mean, a **useless** one is noise, and a **shifted** one comes from a population
  with another level and other effects.
- Continuous and binary outcomes use the difference, and the rest the ratio. The risk is about 40% and the mean count
  about 3. For **rates**, follow-up depends on arm and prognosis. Their ratio averages above the true 1, by at most
  {", ".join(f"{value:.3f} at n = {n:,}" for n, value in bias.items())}.
- `small_sample` ran at 1:1 and 2:1, and the others at 2:1 under the wrong model. `ye`, `sandwich` and `cv` ran only on
  Gaussian, binomial and Poisson outcomes, which are the easy ones, and `bootstrap` on the first. `sandwich` is HC3,
  `cv` has 10 folds, and `bootstrap` has 200 resamples.
- The largest share of failed trials in a cell was {failed}.
"""


def planning_section(sizes, power, histories):
    size_rows = [
        [outcome, estimand, ", ".join(f"{ratio:g}" for ratio in sorted(part.target.unique())), span(part.power)]
        for (outcome, estimand), part in sizes.groupby(["outcome", "estimand"], sort=False)
    ]
    off = sizes[~sizes.power.between(0.88, 0.96)]
    outside = "; ".join(f"{r.outcome}, ratio {r.target:g}, n = {r.n} ({r.power:.1%})" for r in off.itertuples())
    bound_rows = [
        [outcome, f"{part.n.min():,}-{part.n.max():,}", span(part.power)]
        for outcome, part in power.groupby("outcome", sort=False)
    ]
    history_rows = [
        [outcome, *(f"{r.short:.0%}, {r.warned:.0%}, {r.short_unwarned:.0%}" for r in part.itertuples())]
        for outcome, part in histories.groupby("outcome", sort=False)
    ]
    return f"""## Planning

### Sizes for ratios

`plan_trial(estimator="glm")` sized each trial for 90% power from 20,000 controls, at 1:1 and 2:1. Fresh trials of the
adjusted analysis's `n_constant` were then analysed. {len(off)} of {len(sizes)} fall outside 88 to 96%:
{outside or "none"}.

{markdown(["Outcome", "Estimand", "Ratios", "Power"], size_rows)}

### The safe bound

Without an estimator, `plan_trial` sized trials for 90% power from 2,000 controls, for each of its three analyses. Fresh
trials of `n_bound`, with an effect that varies between participants, had Wald's test with `small_sample`.
{(power.power < 0.9).sum()} of {len(power)} cells fell short.

{markdown(["Outcome", "n", "Power"], bound_rows)}

### Heavy tails in a history

Histories were resampled from real outcomes. Each cell gives the share whose variance, and so whose planned size, is
under 70% of the population's, the share that draws the warning, and the share that is short with no warning. The
warning's thresholds were chosen on these outcomes. It finds extreme tails, and not a short history of a moderate one.

{markdown(["Outcome", *(f"{n:,} controls" for n in histories.controls.unique())], history_rows)}
"""


def write_page(tables, trials, docs):
    (docs / "img").mkdir(exist_ok=True)
    figure(tables["level"], docs / "img" / "calibration.png")
    files = ", ".join(f"[{name}](calibration-{name}.csv)" for name in tables)
    introduction = f"""# Calibration

A trial wins or loses on one tail, and two wrong tails can add up to 5%, so each is counted alone. A pair such as
4.1 / 1.4 is the percentage of 95% intervals wholly above and wholly below the truth, among the trials that gave a
result. Each should be 2.5, and the aim is {100 * LOWEST:.1f} to {100 * HIGHEST:.1f}.
At {trials:,} trials a cell, its Monte Carlo error is {100 * np.sqrt(0.025 * 0.975 / trials):.2f}.
`make calibration` writes this page and its tables: {files}.
"""
    sections = [
        introduction,
        overview_section(docs),
        designs_section(tables["tails"]),
        gain_section(tables["gain"]),
        variance_section(tables["level"], trials),
        planning_section(tables["sizes"], tables["power"], tables["histories"]),
    ]
    (docs / "calibration.md").write_text("\n".join(sections))
