"""The calibration page and its figure. Every figure and verdict on it is computed from the results."""

import numpy as np
from matplotlib.figure import Figure

METHODS = ("small_sample", "influence", "ye", "sandwich", "cv", "bootstrap")
COLOURS = {"simple": "#0072B2", "permuted_block": "#D55E00", "minimization": "#009E73"}


def markdown(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def span(shares):
    return f"{100 * shares.min():.1f}-{100 * shares.max():.1f}%" if len(shares) else "not run"


def by_size(label, groups, sizes):
    rows = [[name, *(span(part.type_1_error[part.n == n]) for n in sizes)] for name, part in groups]
    return markdown([label, *(f"n = {n:,}" for n in sizes)], rows)


def verdict(part):
    worst = part.groupby("n").type_1_error.max()
    liberal = worst.index[worst > 0.06]
    safe = [n for n in worst.index if not len(liberal) or n > liberal.max()]
    over = ", ".join(
        f"{(part.type_1_error[part.n == n] > 0.06).sum()} of {(part.n == n).sum()} at {n:,}" for n in liberal
    )
    return [f"n = {safe[0]:,}" if safe else f"no size that was run (up to {worst.index.max():,})", over or "none"]


def figure(level, path):
    picture, rng = Figure((10, 5.5), layout="constrained"), np.random.default_rng(0)
    sizes = sorted(level.n.unique())
    for panel, method in zip(picture.subplots(2, 3, sharex=True, sharey=True).flat, METHODS, strict=True):
        panel.axhspan(4, 6, color="#EEEEEE")
        panel.axhline(5, color="#555555", linewidth=0.8)
        for shift, marker, (scheme, colour) in zip((-0.25, 0, 0.25), "os^", COLOURS.items(), strict=True):
            part = level[(level.variance == method) & (level.randomization == scheme)]
            x = np.searchsorted(sizes, part.n) + shift + rng.uniform(-0.08, 0.08, len(part))
            panel.plot(x, 100 * part.type_1_error, marker, color=colour, markersize=3, alpha=0.7, label=scheme)
        panel.set_title(method, fontsize="medium")
        panel.set_xticks(range(len(sizes)), [f"{n:,}" for n in sizes])
        panel.spines[["top", "right"]].set_visible(False)
    picture.axes[0].legend(frameon=False, markerscale=2)
    picture.supxlabel("Participants", fontsize="medium")
    picture.supylabel("Type I error (%)", fontsize="medium")
    picture.savefig(path, dpi=100)


def write_page(level, power, trials, docs):
    (docs / "img").mkdir(exist_ok=True)
    figure(level, docs / "img" / "calibration.png")
    sizes, methods = sorted(level.n.unique()), [(f"`{m}`", level[level.variance == m]) for m in METHODS]
    verdicts = [[name, len(part), *verdict(part)] for name, part in methods]
    small = level[level.variance == "small_sample"]
    missed = small[(small.type_1_error > 0.06) | ((small.type_1_error < 0.04) & (small.n >= 100))]
    keys = ["outcome", "n", "allocation", "model", "randomization"]
    misses = markdown(
        [*keys, "type I error"], [[*row[keys], f"{row.type_1_error:.2%}"] for _, row in missed.iterrows()]
    )
    rates = small[small.outcome == "rates"]
    rate_rows = [
        [f"{n:,}", span(part.coverage), f"{part.bias.min():+.3f} to {part.bias.max():+.3f}"]
        for n, part in rates.groupby("n")
    ]
    failed = level.groupby("n").failed.max() / trials
    power_rows = [
        [*cell, f"{part.n.min():,}-{part.n.max():,}", span(part.power), "yes" if part.warned.any() else "no"]
        for cell, part in power.groupby(["outcome", "estimand", "target"], sort=False)
    ]
    short = power[power.power < 0.9]
    unwarned = f", {(~short.warned).sum()} of them without a warning" if len(short) else ""
    text = f"""# Calibration

Where each variance method keeps its level, and whether the planner's safe size keeps its promise. `make calibration`
writes this page from {len(level):,} null cells and {len(power):,} power cells of {trials:,} trials each. A type I error
near 5% has a Monte Carlo error of {100 * np.sqrt(0.05 * 0.95 / trials):.2f} points. Every cell is in
[calibration-level.csv](calibration-level.csv) and [calibration-power.csv](calibration-power.csv).

![Type I error by variance method, size and randomisation](img/calibration.png)

## Where each method can be trusted

A method counts as trusted from the size at which no cell, there or above, rejects a true null more than 6% of the
time at a nominal two-sided 5%. A verdict from few cells is weak.

{markdown(["Method", "Cells", "Trusted from", "Cells over 6%"], verdicts)}

The range of type I error over the cells:

{by_size("Method", methods, sizes)}

## `small_sample` in detail

The aim is at most 6% in every cell, and at least 4% from 100 participants up.
{len(missed)} of {len(small)} cells miss it:

{misses}

{by_size("Outcome", small.groupby("outcome", sort=False), sizes)}

{by_size("Model", small.groupby("model", sort=False), sizes)}

{by_size("Randomisation", small.groupby("randomization", sort=False), sizes)}

## Rates

The [estimator for unequal follow-up](methods.md#rates) is our own derivation. In these cells, follow-up depends on
arm and prognosis, the true rate ratio is 1, and the variance is `small_sample`. A ratio averages above 1
even when its logarithm is unbiased.

{markdown(["n", "Coverage of the 95% interval", "Bias of the ratio"], rate_rows)}

## Power at the safe bound

`plan_trial` sized each trial for 90% power from 2,000 controls. Fresh trials of that size, with an effect that
varies between participants, were analysed with `small_sample`. Each row spans both allocations and all three
analyses. {len(short)} of {len(power)} cells fell short of 90%{unwarned}.

{markdown(["Outcome", "Estimand", "Target", "n", "Power", "Planner warned"], power_rows)}

## The scenarios

- **Covariates** are four normal ones and two binary ones. The binary ones define four strata.
- The **right** model has every true term. The **wrong** one misses a curve, an interaction and the strata, holds a
  useless covariate, and ignores an effect that varies between participants but averages to none. **Interactions**
  crosses the wrong model with the arm.
- A **good** score is the true control mean, a **useless** one is noise, and a **shifted** one comes from a population
  with another level and other effects.
- Continuous and binary outcomes use the difference, and the rest the ratio. The risk is about 40% and the mean count
  about 3. Rare events are not covered: simulate your own design.
- `sandwich` is HC3, `cv` has 10 folds, and `bootstrap` has 200 resamples. `small_sample` ran in the full cross of
  outcome, size, allocation, right or wrong model, and randomisation. The others ran in parts of it.
- Type I error is among the trials that gave a result. The largest share of failed trials in a cell, mostly from a
  stratum that lacks an arm, was {", ".join(f"{share:.1%} at n = {n:,}" for n, share in failed.items())}.
"""
    (docs / "calibration.md").write_text(text)
