"""Level and power of the estimators for repeated visits. It writes `docs/calibration-visits.md` and its results file.

`python -m tests.calibration.visits` takes about a quarter of an hour. With `page`, it only writes the page from the
results, and with `intervals` it repeats only the intervals of a planned size.
"""

import contextlib
import sys
import warnings
import zlib

import attrs
import numpy as np
import pandas as pd
from scipy import special

import postcard_core as pc
from tests.pages import ROOT
from tests.visits.populations import Population

RESULTS, PAGE = ROOT / "docs" / "calibration-visits.csv", ROOT / "docs" / "calibration-visits.md"
FORMULA, TRIALS, TAIL_LIMIT, POWER_LIMIT = "y ~ arm + x + w", 10_000, 0.03, 0.89
LAST = {"estimator": "glm", "missing": "drop"}


def over_visits(name, variance=None, **options):
    return {"estimator": {"name": name, "visit": "visit", **options}, "participant": "id", "variance": variance}


CASES, MMRM, ROBUST = "complete cases", "`mmrm`", "`doubly_robust`"
BY_ARM, IMPUTED, JUMP = "`mmrm`, `by_arm`", "`conditional_mean`", "`conditional_mean`, jump to reference"
DEFAULTS = {
    MMRM: over_visits("mmrm"),
    BY_ARM: over_visits("mmrm", by_arm=True),
    ROBUST: over_visits("doubly_robust"),
    IMPUTED: over_visits("conditional_mean"),
    JUMP: over_visits("conditional_mean", strategy="jump_to_reference"),
}
OTHERS = {f"`mmrm`, `{name}`": over_visits("mmrm", name) for name in ("model", "kenward_roger", "influence")}
ROBUST_INFLUENCE = "`doubly_robust`, `influence`"
METHODS = {CASES: LAST, **DEFAULTS, **OTHERS, ROBUST_INFLUENCE: over_visits("doubly_robust", "influence")}
ALL = (CASES, MMRM, *OTHERS, ROBUST)
OPPOSITE, AT_RANDOM = {"slopes": (0.9, -0.9), "leaving": 0.08}, {"slopes": (0, 0), "leaving": 0.112}


@attrs.frozen
class Scenario:
    """`unmet` are the methods whose assumptions do not hold in it."""

    population: Population
    methods: tuple
    unmet: tuple = ()
    options: dict = attrs.field(factory=dict)
    sizes: tuple = (60, 200)


SCENARIOS = {
    "Right model, dropout alike in both arms": Scenario(Population(), ALL),
    "Right model, dropout opposite by arm": Scenario(Population(**OPPOSITE), (*ALL, ROBUST_INFLUENCE, IMPUTED, JUMP)),
    "2:1, small arm noisier, wrong model, dropout completely at random": Scenario(
        Population(treated=2 / 3, spreads=(1.6, 0.8), bend=0.4, **AT_RANDOM), (*ALL, BY_ARM)
    ),
    "Covariance differs by arm, wrong model, dropout alike": Scenario(
        Population(spreads=(0.8, 1.5), decays=(0.2, 0.9), bend=0.4), (*ALL, BY_ARM), unmet=(MMRM, BY_ARM)
    ),
    "Binary, dropout opposite by arm": Scenario(
        Population(outcome="binary", **OPPOSITE), (CASES, ROBUST), options={"family": "binomial"}
    ),
    "10% of visits missed, dropout alike": Scenario(Population(missed=0.1), (MMRM, "`mmrm`, `kenward_roger`")),
    "25% of visits missed, 2:1, small arm noisier, dropout completely at random": Scenario(
        Population(missed=0.25, treated=2 / 3, spreads=(1.6, 0.8), **AT_RANDOM), (MMRM,), sizes=(100, 200)
    ),
    "Skewed outcome, dropout alike": Scenario(Population(outcome="skewed"), (MMRM, ROBUST), sizes=(200,)),
    "Six visits, half gone, dropout alike": Scenario(Population(visits=6, leaving=0.11), (MMRM,), sizes=(200,)),
    "Permuted blocks in a site that the model leaves out": Scenario(
        Population(site_effect=2, **AT_RANDOM),
        (MMRM, ROBUST),
        options={"strata": "site", "randomization": "permuted_block"},
        sizes=(200,),
    ),
    "Counts, two visits, rate ratio": Scenario(
        Population(outcome="count", visits=2, leaving=0.25, slopes=(0, 0)),
        (ROBUST,),
        options={"family": "poisson", "estimand_fun": "rate_ratio"},
        sizes=(200,),
    ),
}
#: The population, the method, and whether the analysis has covariates.
PLANS = {
    "30% gone": (Population(effect=0.5, **AT_RANDOM), MMRM, True),
    "30% gone, no covariates": (Population(effect=0.5, **AT_RANDOM), MMRM, False),
    "30% gone, doubly robust": (Population(effect=0.5, **AT_RANDOM), ROBUST, True),
    "30% gone, large effect": (Population(effect=1, **AT_RANDOM), MMRM, True),
    "49% gone, 2:1": (Population(effect=0.6, treated=2 / 3, leaving=0.2, slopes=(0, 0)), MMRM, True),
    "Skewed outcome": (Population(effect=0.5, outcome="skewed", **AT_RANDOM), MMRM, True),
    "Binary outcome": (Population(effect=0.7, outcome="binary", **AT_RANDOM), ROBUST, True),
    "Dropout follows the last outcome": (Population(effect=0.5), MMRM, True),
}


def simulate(population, options, n, seed_text, formula=FORMULA):
    def last_visit(n, rng):
        return population(n, rng)[population.visits - 1 :: population.visits]

    source = population if "participant" in options else last_visit
    seed = zlib.crc32(seed_text.encode())
    return pc.simulate_trials(
        formula, "arm", population.treated, n=n, n_sim=TRIALS, data_fun=source, seed=seed, **options
    )


def figures(simulation, null):
    table = simulation.replicates
    done = table[table.failure == ""]
    tails = {"low": (done.conf_high < null).mean(), "high": (done.conf_low > null).mean()}
    return {"trials": len(table), "failed": len(table) - len(done), **tails, "mean": done.estimate.mean()}


def level_rows():
    for name, scenario in SCENARIOS.items():
        null = 1 if "estimand_fun" in scenario.options else 0
        for method in scenario.methods:
            for n in scenario.sizes:
                options = METHODS[method] | scenario.options
                simulation = simulate(scenario.population, options, n, f"{name} {n}")
                yield {"kind": "level", "scenario": name, "method": method, "n": n, **figures(simulation, null)}


def power_rows():
    """The history is large and complete, so that a cell shows the formula's error and not the history's."""
    for name, (population, method, adjusted) in PLANS.items():
        rng = np.random.default_rng(zlib.crc32(name.encode()))
        history = attrs.evolve(population, treated=0, leaving=1e-12)(20_000, rng).drop(columns="arm")
        retention = population(100_000, rng).groupby("visit").y.apply(lambda y: y.notna().mean()).round(2).tolist()
        options = {key: value for key, value in METHODS[method].items() if key != "variance"}
        terms = {"formula": "y ~ x + w", "learners": ["glm"]} if adjusted else {"formula": "y ~ 1"}
        design = {"target_effect": population.effect, "exposure_prob": population.treated, "retention": retention}
        if population.outcome == "binary":
            risks = special.ndtr((np.array([0, population.effect]) - 0.3) / np.sqrt(1 + 0.7**2 + 0.45**2))
            options["family"], design["target_effect"] = "binomial", risks[1] - risks[0]
        n = pc.plan_trial(data_hist=history, **terms, **design, **options).to_dict()["analyses"][int(adjusted)]["n"]
        simulation = simulate(population, options, n, name, FORMULA if adjusted else "y ~ arm")
        yield {"kind": "power", "scenario": name, "method": method, "n": n, **figures(simulation, 0)}


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def tails(cell):
    return " / ".join(f"**{100 * t:.2f}**" if t > TAIL_LIMIT else f"{100 * t:.2f}" for t in (cell.low, cell.high))


def interval_rows(histories=200):
    """How often the 90% interval of the unadjusted size lies wholly below or above the size from 100,000 controls."""
    population = Population(visits=8, treated=0, leaving=0.035, slopes=(0, 0), missed=0.05)
    options = {"estimator": over_visits("mmrm")["estimator"], "participant": "id"}
    options["retention"] = list(0.95 * 0.965 ** np.arange(8))

    def planned(n, rng):
        return pc.plan_trial("y ~ 1", population(n, rng), 0.4, 0.5, **options).to_frame().iloc[0]

    truth = planned(100_000, np.random.default_rng(0)).n
    for n in (30, 100):
        rng, ends = np.random.default_rng(n), []
        for _ in range(histories):
            with contextlib.suppress(pc.PostcardError):
                ends.append(planned(n, rng)[["n_low", "n_high"]].astype(float))
        low, high = np.array(ends).T
        cell = {"kind": "interval", "scenario": "8 visits with gaps", "method": MMRM, "n": n, "trials": histories}
        misses = {"low": np.mean(high < truth), "high": np.mean(low > truth)}
        yield cell | {"failed": histories - len(ends)} | misses | {"mean": np.isnan(high).mean()}


def level_table(cells):
    rows = []
    for method, own in cells.groupby("method", sort=False):
        is_unmet = method in SCENARIOS[own.scenario.iloc[0]].unmet
        last = list(own.itertuples())[-1]
        failed = ", ".join(f"{cell.failed} at {cell.n}" for cell in own.itertuples() if cell.failed)
        rows.append([method + " †" * is_unmet, *map(tails, own.itertuples()), f"{last.mean:.3f}", failed])
    return table(["Method", *(f"n = {n}" for n in cells.n.unique()), "Mean estimate at 200", "No result"], rows)


def page(results):
    level, power = (results[results.kind == kind] for kind in ("level", "power"))
    holds = [
        cell.method in DEFAULTS and cell.method not in SCENARIOS[cell.scenario].unmet for cell in level.itertuples()
    ]
    judged = level[np.array(holds) & (level.n == 200)]
    misses = judged[judged[["low", "high"]].max(axis=1) > TAIL_LIMIT]
    missed = table(["Scenario", "Method", "Tails, %"], [[c.scenario, c.method, tails(c)] for c in misses.itertuples()])
    delivered = power.high * (1 - power.failed / power.trials)
    powers = [
        [c.scenario, c.method, c.n, f"{100 * p:.1f}%"] for c, p in zip(power.itertuples(), delivered, strict=True)
    ]
    intervals = [
        [c.n, c.failed, *(f"{100 * share:.1f}%" for share in (1 - c.low - c.high, c.low, c.high, c.mean))]
        for c in results[results.kind == "interval"].itertuples()
    ]
    scenarios = "\n\n".join(
        f"### {name}\n\n{level_table(cells)}" for name, cells in level.groupby("scenario", sort=False)
    )
    return f"""# Calibration for repeated visits

How often the [estimators for visits](visits.md) reject a true null on each side, and whether a planned size gives its
power. `python -m tests.calibration.visits` writes this page and [its results](calibration-visits.csv).

A cell has {TRIALS:,} trials. Each tail should be 2.5%, and has a Monte Carlo error of 0.16 points. The methods of one
scenario see the same trials. No constant of any method was tuned to these rejection rates.

## The defaults

The aim is that no tail passes 3.0% with 200 participants, where the method's assumptions hold.
{len(misses)} of {len(judged)} such cells miss it{":" if len(misses) else "."}

{missed if len(misses) else ""}

## Every cell

A cell shows the percentage of 95% intervals that lie wholly below / wholly above the truth, among the trials that gave
a result. A tail over 3.0% is bold. A method has its default variance unless another is named, and † marks a default
whose assumptions do not hold. Unless the heading says otherwise there are four visits, two covariates and 1:1
allocation, about 30% are gone by the last visit, and leaving depends on the last outcome. A wrong model lacks the
square of a covariate. Complete cases are analysed by `glm` with `missing="drop"`.

{scenarios}

## Power

Each trial was sized for 90% by `plan_trial`, from 20,000 controls and the true share at each visit. The aim is at least
89%, and {(delivered < POWER_LIMIT).sum()} of {len(power)} cells miss it. The Monte Carlo error is 0.3 points. The
formula assumes dropout completely at random, which the last row does not have.

{table(["Scenario", "Method", "Planned n", "Power"], powers)}

## The interval of a planned size

Each row has 200 histories of eight visits, with a fifth gone by the last and 5% of visits missed. The 90% interval of
the unadjusted size should hold the size that 100,000 controls give, and miss it on each side in 5%. The Monte Carlo
error of the coverage is about 2 points. Where over 5% of the resamples have no fit, the interval has no upper limit.

{table(["Controls", "No plan", "Covers", "Wholly below", "Wholly above", "No upper limit"], intervals)}
"""


if __name__ == "__main__":
    if sys.argv[1:] != ["page"]:
        warnings.simplefilter("ignore", pc.PostcardWarning)
        found, parts = [], (power_rows(), level_rows(), interval_rows())
        if sys.argv[1:] == ["intervals"]:
            found, parts = pd.read_csv(RESULTS).query("kind != 'interval'").to_dict("records"), parts[2:]
        for rows in parts:
            for row in rows:
                print(*row.values(), flush=True)
                found.append(row)
        pd.DataFrame(found).round(5).to_csv(RESULTS, index=False)
    PAGE.write_text(page(pd.read_csv(RESULTS)), encoding="utf-8")
