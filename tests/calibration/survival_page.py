"""The page `docs/calibration-survival.md`, from the results of `survival.py`."""

import math

from tests.calibration.survival_strata import NOT_TUNED_ON, SETTINGS
from tests.calibration.survival_trials import SCENARIOS

MOST_IN_A_TAIL, LEVEL_AT_60, LEAST_POWER = 0.03, (0.04, 0.06), 0.89
POWER_IN_STRATA = (0.88, 0.93)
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


def percent(share, low=0.0, high=1.0, digits=1):
    text = "" if math.isnan(share) else f"{100 * share:.{digits}f}"
    return text if not text or low <= share <= high else f"**{text}**"


def size_and_power(row):
    return f"{row.n}, {percent(row.power, *POWER_IN_STRATA)}"


def both_tails(row):
    return [percent(share, high=MOST_IN_A_TAIL, digits=2) for share in (row.lower, row.upper)]


def strata_table(results, settings):
    found = {(row.scenario, row.kind, row.sites): size_and_power(row) for row in results.itertuples()}
    columns = [("plan", 30), ("plan", 200), ("re-estimation", 200)]
    rows = [[name, *(found.get((name, *column), "") for column in columns)] for name in settings]
    return table(["Setting", "Plan, 30 sites", "Plan, 200 sites", "Re-estimation, 200 sites"], rows)


def sparse_sections(results):
    plans, again, events, looks, rare = (
        results[results.kind == kind] for kind in ("plan", "re-estimation", "events", "looks", "rare")
    )
    equal = [part[part.scenario == "equal sites"].itertuples() for part in (plans, again)]
    planned, reestimated = ({row.sites: size_and_power(row) for row in part} for part in equal)
    by_sites = [[f"{sites:g}", planned[sites], reestimated.get(sites, "")] for sites in planned]
    levels = [[row.scenario, *both_tails(row)] for row in again.dropna(subset="lower").itertuples()]
    waiting = [[row.scenario, f"{row.sites:g}", size_and_power(row)] for row in events.itertuples()]
    monitored = [[r.scenario, f"{r.sites:g}", size_and_power(r), *both_tails(r)] for r in looks.itertuples()]
    rarely = [[r.scenario, f"{r.n}, {r.allocation}", *both_tails(r), percent(r.failed)] for r in rare.itertuples()]
    return f"""## A hazard ratio in many small strata

The [allowance for small strata](survival.md#what-do-many-sites-cost) is our own derivation. The aim is that a promise
of 90% delivers 88 to 93%. Plans deliver {100 * plans.power.min():.1f} to {100 * plans.power.max():.1f}, and \
re-estimation {100 * again.power.min():.1f} to {100 * again.power.max():.1f}. The size lay within its own interval in
{100 * plans.inside.mean():.0f}% of the plans. `--strata-only` runs just the cells from here on, whose figures are in
[a file of their own](calibration-survival-strata.csv).

Each cell has the mean size and then the power. A plan's cell runs 1,000 trials for each of four histories, so its Monte
Carlo error is 0.5, besides the histories' own. Re-estimation runs 2,000 whole trials by `simulate_adaptive`, with an
error of 0.7. They start from the size that ignores the strata. Unless the setting says otherwise, the ratio is 0.7,
randomisation is simple and 1:1, about three in four have an event, and the history has 2,000 controls.

{table(["Equal sites", "Plan", "Re-estimation"], by_sites)}

The method was developed on these settings:

{strata_table(results, SETTINGS)}

It was not tuned on these:

{strata_table(results, NOT_TUNED_ON)}

With no effect, re-estimated trials in 200 sites reject as follows. There are 4,000 a cell, with an error of 0.25.

{table(["Setting", "Lower tail", "Upper tail"], levels)}

Re-estimation during recruitment sees 400 participants who are part-way through follow-up, and is given `accrual` and
`follow_up`. The trial then enrols that size and waits for `size.events`. There are 100 trials for each of 30 samples.

{table(["Setting", "Sites", "Size, power"], waiting)}

Interim looks count events, also in small strata. These trials have staggered entry and three evenly spaced looks with
O'Brien-Fleming spending. Their size and their maximum are the plan's size and events times the design's inflation.
There are 3,000 trials for the power, and 6,000 for the tails.

{table(["Setting", "Sites", "Size, power", "Lower tail", "Upper tail"], monitored)}

## A hazard ratio with rare levels

The covariates are a number and a factor with one or three rare levels, which are often all in one arm. There are 8,000
trials a cell with no effect, and the error in a tail is 0.17.

{table(["Rare levels, and those in each", "Trial", "Lower tail", "Upper tail", "Failed"], rarely)}
"""


def page(results, sparse):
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

{sparse_sections(sparse)}"""
