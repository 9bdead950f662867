"""The page `docs/calibration-survival.md`, from the results of `survival.py`."""

import math

from tests.calibration.survival_trials import SCENARIOS

MOST_IN_A_TAIL, LEVEL_AT_60, LEAST_POWER = 0.03, (0.04, 0.06), 0.89
KEYS = ["estimator", "scenario", "n", "allocation"]


def misses(row):
    if row.kind == "power":
        return row.power < LEAST_POWER
    if row.n >= 100:
        return max(row.lower, row.upper) > MOST_IN_A_TAIL
    return not LEVEL_AT_60[0] <= round(row.lower + row.upper, 6) <= LEVEL_AT_60[1]


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def marked(text, row):
    return f"**{text}**" if misses(row) else text


def tails(row):
    return marked(f"{100 * row.lower:.2f}, {100 * row.upper:.2f}", row)


def main_table(level):
    columns = sorted(set(zip(level.n, level.allocation, strict=True)))
    rows = []
    for (estimator, scenario), cells in level.groupby(KEYS[:2], sort=False):
        found = {(row.n, row.allocation): tails(row) for row in cells.itertuples()}
        rows.append([f"`{estimator}`", scenario, *(found.get(column, "") for column in columns)])
    return table(["Estimator", "Scenario", *(f"{n}, {allocation}" for n, allocation in columns)], rows)


def cell_table(level):
    rows = [
        [f"`{row.estimator}`", row.scenario, f"{row.n}, {row.allocation}", row.variant, tails(row)]
        + [f"{100 * share:.1f}" for share in (row.coverage, row.warned, row.failed)]
        for row in level.itertuples()
    ]
    return table(["Estimator", "Scenario", "Trial", "Analysis", "Tails", "Coverage", "Warned", "Failed"], rows)


def power_table(power):
    def ratio(row):
        return f"{row.hazard_ratio:g}" + ("" if math.isnan(row.margin) else f", margin {row.margin:g}")

    rows = [
        [f"`{r.estimator}`", r.scenario, ratio(r), r.allocation, r.variant, r.n, marked(f"{100 * r.power:.1f}", r)]
        for r in power.itertuples()
    ]
    return table(["Estimator", "Controls", "Hazard ratio", "Allocation", "Plan", "Mean n", "Power"], rows)


def page(results):
    results = results.assign(missed=[misses(row) for row in results.itertuples()])
    level, power = (results[results.kind == kind] for kind in ("level", "power"))
    default, planned = level[level.variant == "default"], power[power.variant != "samplesize_logrank"]
    counts = [
        [f"`{name}`", *(f"{(~part.missed).sum()} of {len(part)}" for part in (own[own.n >= 100], own[own.n < 100]))]
        for name, own in default.groupby("estimator", sort=False)
    ]
    return f"""# Calibration for a time to event

`python -m tests.calibration.survival` runs these simulations and writes this page and
[its figures](calibration-survival.csv). All rates are percentages, and a cell that misses its aim is in bold.

## The level

The aim is that each tail of a two-sided 5% test rejects a true null at most 3.0% of the time from n = 100, and both
together 4 to 6% at n = 60. With the defaults and four covariates, these cells meet it:

{table(["Estimator", "From n = 100", "At n = 60"], counts)}

{table(["Scenario", "Trials"], SCENARIOS.items())}

Each cell has the lower tail and then the upper. The larger arm is the treated one. There are 20,000 trials a cell, with
a Monte Carlo error of 0.11 in a tail, and at n = 300 and for other analyses 10,000, with an error of 0.16.

{main_table(default)}

### The cells that miss

"Warned" is the share of trials whose analysis warns that the level may not hold. A failed trial does not reject.

{cell_table(default[default.missed])}

### Other analyses

{cell_table(level[level.variant != "default"])}

## Power

The aim is that a plan for 90% delivers at least 89%. `plan_trial` meets it in {(~planned.missed).sum()} of \
{len(planned)} cells, and delivers {100 * planned.power.min():.1f} to {100 * planned.power.max():.1f}.

Each cell plans from four histories of 1,500 controls, and runs 2,000 trials of each planned size, drawn afresh from the
population. The Monte Carlo error is 0.33, besides the histories' own. A "score" is a linear model's, and is the trial's
only covariate. `samplesize_logrank` is Schoenfeld's formula as it stands, and adds a note where it is optimistic.

{power_table(power)}
"""
