"""Level and power of `mantel_haenszel`. It writes the tables of `docs/sparse-strata.md` and their results file.

`python -m tests.calibration.sparse_strata` takes about four minutes. With `page`, it only writes the tables.
"""

import attrs

import postcard_core as pc
from tests.calibration import cells
from tests.pages import ROOT
from tests.sparse_strata.populations import Population

RESULTS, PAGE = ROOT / "docs" / "calibration-sparse-strata.csv", ROOT / "docs" / "sparse-strata.md"
FORMULA, TRIALS, ESTIMATOR = "y ~ arm", 20_000, {"name": "mantel_haenszel", "stratify": "site"}
BLOCKS = {"strata": "site", "randomization": "permuted_block"}

#: The population, n and further options.
SCENARIOS = {
    "3 a stratum": (Population(100), 300, {}),
    "5 a stratum": (Population(60), 300, {}),
    "10 a stratum": (Population(), 300, {}),
    "60 a stratum": (Population(5), 300, {}),
    "10, n = 100": (Population(10), 100, {}),
    "10, 2:1": (Population(treated=2 / 3), 300, {}),
    "10, 3:1": (Population(treated=3 / 4), 300, {}),
    "10 on average, very unequal": (Population(unequal=True), 300, {}),
    "10, permuted blocks": (Population(), 300, BLOCKS),
    "10, a true difference of 0.2": (Population(effect=0.2), 300, {}),
    "10, effects of ±0.2 that cancel": (Population(swing=0.2), 300, {}),
    "60, effects of ±0.2 that cancel": (Population(6, swing=0.2), 360, {}),
    "10, 2:1, a risk of 15%": (Population(risks=(0.05, 0.25), treated=2 / 3), 300, {}),
    "10, 2:1, a risk of 6%": (Population(risks=(0.02, 0.1), treated=2 / 3), 300, {}),
}
PLANS = {
    "40 strata, a common difference": Population(40, effect=0.15),
    "40 strata that differ much, a common odds ratio": Population(40, risks=(0.05, 0.85), odds_ratio=2),
    "The same, 2:1, falling": Population(40, risks=(0.05, 0.85), odds_ratio=0.5, treated=2 / 3),
    "6 strata, a large effect": Population(6, odds_ratio=3.5),
    "60 unequal strata, a risk of 15%, 2:1": Population(60, (0.05, 0.25), odds_ratio=0.5, treated=2 / 3, unequal=True),
}


def level_rows():
    for name, (population, n, options) in SCENARIOS.items():
        for variance in ("ate", "sato", "mgr", "gr"):
            chosen = {"estimator": ESTIMATOR, "variance": variance, **options}
            found = cells.rejections(name, FORMULA, population, n, TRIALS, population.truth(), **chosen)
            yield {"column": f"`{variance}`", **found}


def look_rows():
    for strata, treated, ratio in ((10, 1 / 2, "1:1"), (10, 2 / 3, "2:1"), (30, 1 / 2, "1:1"), (30, 2 / 3, "2:1")):
        name, population = f"{100 // strata} a stratum at the first look, {ratio}", Population(strata, treated=treated)
        for variance in ("ate", "sato"):
            found = cells.three_looks(name, FORMULA, population, 300, TRIALS, ESTIMATOR, variance)
            yield {"column": f"`{variance}`", **found}


def power_rows():
    for name, population in PLANS.items():
        history = attrs.evolve(population, treated=0)(20_000, cells.generator(name)).drop(columns="arm")
        plan = pc.plan_trial("y ~ 1", history, population.truth(), population.treated, estimator=ESTIMATOR)
        yield cells.rejections(
            name, FORMULA, population, plan.to_dict()["analyses"][0]["n"], TRIALS, 0, estimator=ESTIMATOR
        )


if __name__ == "__main__":
    cells.main({"level": level_rows, "looks": look_rows, "power": power_rows}, RESULTS, PAGE)
