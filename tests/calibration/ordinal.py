"""Level and power of `mann_whitney`. It writes the tables of `docs/ordinal.md` and their results file.

`python -m tests.calibration.ordinal` takes about twelve minutes. With `page`, it only writes the tables.
"""

import attrs

import postcard_core as pc
from tests.calibration import cells
from tests.ordinal.populations import Population
from tests.pages import ROOT

RESULTS, PAGE = ROOT / "docs" / "calibration-ordinal.csv", ROOT / "docs" / "ordinal.md"
FORMULA, TRIALS, NAME = "y ~ arm + x + w", 10_000, "mann_whitney"
WRONG = Population(treated=2 / 3, spreads=(1.8, 0.7), bend=0.8)
BLOCKS, MINIMISED = ({"strata": "site", "randomization": name} for name in ("permuted_block", "minimization"))

#: The population, the formula and further options.
SCENARIOS = {
    "Right model": (Population(), FORMULA, {}),
    "No covariates, 2:1, unequal spreads": (WRONG, "y ~ arm", {}),
    "Wrong model, 2:1, unequal spreads": (WRONG, FORMULA, {}),
    "The same, `influence`": (WRONG, FORMULA, {"variance": "influence"}),
    "Slopes of opposite sign, `arm * (x + w)`": (Population(slopes=(1.5, -0.5)), "y ~ arm * (x + w)", {}),
    "Seven covariate columns": (Population(), f"{FORMULA} + u + v + factor(site)", {}),
    "Strong covariate": (Population(slopes=(4, 4), cuts=(-4, -2, 0, 2, 4)), FORMULA, {}),
    "Three levels, 2:1, 62% in the first": (Population(treated=2 / 3, cuts=(0.6, 2.2)), FORMULA, {}),
    "Four levels, 2:1, 85% in the first": (Population(treated=2 / 3, cuts=(2.2, 3, 4)), FORMULA, {}),
    "The same at 1:1": (Population(cuts=(2.2, 3, 4)), FORMULA, {}),
    "Three levels, 3:1, 75% in the last": (Population(treated=3 / 4, cuts=(-2.8, -1.45)), FORMULA, {}),
    "A continuous outcome": (Population(cuts=None), FORMULA, {}),
    "A true chance of 0.7": (Population(effect=1.6), FORMULA, {}),
    "Blocks in 4 sites outside the model": (Population(site_effect=2.5), FORMULA, BLOCKS),
    "Blocks in 12 such sites, 2:1": (Population(site_effect=2.5, sites=12, treated=2 / 3), FORMULA, BLOCKS),
    "Minimisation, site in the model": (Population(site_effect=2.5), f"{FORMULA} + factor(site)", MINIMISED),
}
REDRAWN, REDRAWN_TRIALS = {"inference": {"name": "rerandomization", "draws": 399}}, 4000
#: The scenarios that are re-randomised too, and then some with an effect, where that test is not exact.
REDRAWN_SCENARIOS = {
    name: SCENARIOS[name]
    for name in SCENARIOS
    if not name.startswith(("The same", "Strong", "A continuous", "Blocks in 4", "Three levels, 2:1"))
} | {
    "Continuous, 1:3, unequal spreads": (Population(treated=1 / 4, cuts=None, spreads=(0.6, 2)), FORMULA, {}),
    "A true chance of 0.83": (Population(effect=3.2), FORMULA, {}),
    "2:1, 85% of controls in the first level, and an effect": (
        Population(effect=0.8, treated=2 / 3, cuts=(2.2, 3, 4)),
        FORMULA,
        {},
    ),
    "Blocks, 2:1, unequal spreads and an effect": (attrs.evolve(WRONG, effect=1, site_effect=2.5), FORMULA, BLOCKS),
    "Minimisation, 2:1 and an effect": (Population(effect=1.6, treated=2 / 3, site_effect=2), FORMULA, MINIMISED),
}
#: The population, and whether the analysis has covariates.
PLANS = {
    "Chance 0.60": (Population(effect=0.78), True),
    "Chance 0.60, no covariates": (Population(effect=0.78), False),
    "Chance 0.70": (Population(effect=1.6), True),
    "Chance 0.79, no covariates": (Population(effect=2.5), False),
    "Strong covariate": (Population(effect=1, slopes=(3, 3), cuts=(-4, -2, 0, 2, 4)), True),
    "2:1, 62% in the first of three levels, falling": (Population(effect=-1, treated=2 / 3, cuts=(0.6, 2.2)), True),
    "2:1, 62% in the first of three levels, rising": (Population(effect=1, treated=2 / 3, cuts=(0.6, 2.2)), True),
    "Odds not proportional: the treated vary more": (Population(effect=1.2, spreads=(1, 1.4)), True),
}


def level_rows():
    for name, (population, formula, options) in SCENARIOS.items():
        truth = population.truth()
        for n in (40, 60, 200):
            found = cells.rejections(name, formula, population, n, TRIALS, truth, estimator=NAME, **options)
            yield {"column": f"n = {n}", **found}


def redrawn_rows():
    for name, (population, formula, options) in REDRAWN_SCENARIOS.items():
        truth, options = population.truth(), {"estimator": NAME, **options, **REDRAWN}
        for n in (60, 200):
            found = cells.rejections(name, formula, population, n, REDRAWN_TRIALS, truth, **options)
            yield {"column": f"n = {n}", **found}


def look_rows():
    for name in ("Right model", "Wrong model, 2:1, unequal spreads"):
        for n in (180, 450):
            found = cells.three_looks(name, FORMULA, SCENARIOS[name][0], n, TRIALS, NAME)
            yield {"column": f"Looks at {n // 3}, {2 * n // 3}, {n}", **found}


def power_rows():
    """The history is large, so that a cell shows the formula's error and not the history's."""
    for name, (population, adjusted) in PLANS.items():
        history = attrs.evolve(population, treated=0)(10_000, cells.generator(name)).drop(columns="arm")
        terms = {"formula": "y ~ x + w", "learners": ["glm"]} if adjusted else {"formula": "y ~ 1"}
        design = {"target_effect": population.truth(), "exposure_prob": population.treated, "estimator": NAME}
        n = pc.plan_trial(data_hist=history, **terms, **design).to_dict()["analyses"][int(adjusted)]["n"]
        yield cells.rejections(name, FORMULA if adjusted else "y ~ arm", population, n, TRIALS, 0.5, estimator=NAME)
        if name in ("Chance 0.60", "Chance 0.70"):
            found = cells.rejections(name, FORMULA, population, n, REDRAWN_TRIALS, 0.5, estimator=NAME, **REDRAWN)
            yield found | {"scenario": "The same, re-randomised"}


if __name__ == "__main__":
    cells.main({"level": level_rows, "redrawn": redrawn_rows, "looks": look_rows, "power": power_rows}, RESULTS, PAGE)
