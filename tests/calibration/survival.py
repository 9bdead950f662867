"""Calibrate the time-to-event estimators and write their page: `python -m tests.calibration.survival`.

`--page-only` writes the page from the results files, and `--strata-only` runs the cells with sparse groups alone.
Each cell's seed is its position.
"""

import itertools
import math
import sys
import warnings
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_survival import samplesize_logrank
from tests.calibration import survival_strata
from tests.calibration.survival_page import page
from tests.calibration.survival_trials import COVARIATES, SCENARIOS, TAU, PlannedPopulation, Population

DOCS = Path(__file__).parents[2] / "docs"
RESULTS, PAGE = DOCS / "calibration-survival.csv", DOCS / "calibration-survival.md"
SPARSE_RESULTS = DOCS / "calibration-survival-strata.csv"
SHARES = {"1:1": 1 / 2, "2:1": 2 / 3, "1:2": 1 / 3}
ESTIMATORS = ("hazard_ratio", "survival", "rmst", "cumulative_incidence")
LEVEL_TRIALS, POWER_TRIALS, HISTORIES = 20_000, 8000, 4

#: How a cell departs from the default analysis: its terms, its estimator's options, and the other options.
CROSSED = f"arm * ({COVARIATES})"
VARIANTS = {
    "default": (CROSSED, {}, {}),
    "no covariates": ("arm", {}, {}),
    "common slopes": (f"arm + {COVARIATES}", {}, {}),
    "influence variance": (CROSSED, {}, {"variance": "influence"}),
    "blocks in 4 strata": (CROSSED, {}, {"strata": "site", "randomization": "permuted_block"}),
    "blocks in 24 strata": (CROSSED, {}, {"strata": "centre", "randomization": "permuted_block"}),
    "minimisation": (CROSSED, {}, {"strata": "site", "randomization": "minimization"}),
    "4 analysis strata": (CROSSED, {"stratify": "site"}, {}),
    "24 analysis strata": (CROSSED, {"stratify": "centre"}, {}),
    "re-randomisation": (CROSSED, {}, {"inference": {"name": "rerandomization", "draws": 399}}),
}


def estimator_of(name, **options):
    tau = {} if name == "hazard_ratio" else {"tau": TAU}
    return {"name": name, **tau, **({"cause": 1} if name == "cumulative_incidence" else {}), **options}


def simulate(terms, share, population, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.PostcardWarning)  # failed trials are counted, and published
        return pc.simulate_trials(
            f"Surv(time, event) ~ {terms}", "arm", share, data_fun=population, verbose=0, **options
        )


@attrs.frozen
class Level:
    """Trials with no effect."""

    estimator: str
    scenario: str
    n: int
    allocation: str
    variant: str = "default"

    def run(self, seed, trials=None):
        trials = trials or (LEVEL_TRIALS if self.n <= 100 and self.variant == "default" else LEVEL_TRIALS // 2)
        (terms, own, options), share = VARIANTS[self.variant], SHARES[self.allocation]
        population, null = Population(self.scenario, share, self.estimator), float(self.estimator == "hazard_ratio")
        options = options | {"estimator": estimator_of(self.estimator, **own), "truth": null}
        simulation = simulate(terms, share, population, n=self.n, n_sim=trials, seed=seed, **options)
        found = simulation.replicates
        return {
            "kind": "level",
            **attrs.asdict(self),
            "trials": trials,
            "lower": (found.rejected & (found.estimate < null)).mean(),
            "upper": (found.rejected & (found.estimate > null)).mean(),
            "coverage": simulation.coverage,
            "warned": found.warned.mean(),
            "failed": simulation.n_failed / trials,
        }


@attrs.frozen
class Power:
    """Trials of the size that was planned for 90% power, from each of several histories of 1,500 controls."""

    estimator: str
    scenario: str
    hazard_ratio: float
    allocation: str
    variant: str
    margin: float | None = None

    def _population(self):
        shape, correlation, visits = {
            "rising hazard": (1.5, 0.6, 0),
            "falling hazard": (0.7, 0.75, 0),
            "heavy ties": (1, 0.6, 4),
            "constant hazard": (1, 0.6, 0),
        }[self.scenario]
        return PlannedPopulation(shape, correlation, visits)

    def _effect(self, controls):
        times = (np.arange(20_000) + 0.5) / 20_000 * TAU if self.estimator == "rmst" else np.array([TAU])
        difference = np.mean(controls.survival(times, self.hazard_ratio) - controls.survival(times, 1))
        return self.hazard_ratio if self.estimator == "hazard_ratio" else float(difference)

    def run(self, seed, trials=POWER_TRIALS, histories=HISTORIES):
        controls, share, rng = self._population(), SHARES[self.allocation], np.random.default_rng([seed, 1])
        design, effect = {"accrual": 1.5, "follow_up": 0.75, "dropout_hazard": 0.05}, self._effect(controls)
        population = attrs.evolve(controls, hazard_ratio=self.hazard_ratio, share=share, **design)
        options = {"estimator": estimator_of(self.estimator), "margin": self.margin}
        null = self.margin or float(self.estimator == "hazard_ratio")
        options["alternative"] = "less" if effect < null else "greater"
        sizes, powers = [], []
        for _ in range(histories):
            if self.variant == "samplesize_logrank":
                n, model = samplesize_logrank(effect, share, control_hazard=math.log(2), **design).total, None
            else:
                formula = f"Surv(time, event) ~ {COVARIATES if self.variant == 'score' else 1}"
                learners = ["glm"] if self.variant == "score" else None
                plan = pc.plan_trial(
                    formula, controls(1500, rng), effect, share, learners=learners, **design, **options
                )
                n, model = int(plan.to_frame().n.iloc[-1]), plan.model
            runs = {"n": n, "n_sim": trials // histories, "seed": int(rng.integers(2**31)), "prog_model": model}
            sizes.append(n)
            powers.append(simulate("arm", share, population, **runs, **options).rejection_rate)
        return {
            "kind": "power",
            **attrs.asdict(self),
            "n": round(np.mean(sizes)),
            "trials": trials,
            "power": np.mean(powers),
        }


def cross(kind, *factors):
    return [kind(*cell) for cell in itertools.product(*factors)]


def grid():
    both, plain, two = ("1:1", "2:1"), ["proportional"], ("hazard_ratio", "rmst")
    schemes, plans = ("blocks in 4 strata", "blocks in 24 strata", "minimisation"), ("unadjusted", "score")
    cells = [
        *cross(Level, ESTIMATORS, SCENARIOS, (60, 100), both),
        *cross(Level, ESTIMATORS, ("non-proportional", "heavy ties", "few events"), [300], ["2:1"]),
        *cross(Level, two, plain, [100], both, ("no covariates", "influence variance", *schemes)),
        *cross(Level, two[:1], plain, [100], both, ("4 analysis strata", "24 analysis strata")),
        *cross(Level, two[1:], ("proportional", "unequal censoring"), [100], ["2:1"], ["common slopes"]),
        *cross(Level, ESTIMATORS[1:3], ("few events", "unequal censoring"), [100], ["2:1"], ["re-randomisation"]),
        *cross(Power, two, ["rising hazard"], (0.5, 0.7, 1.5), both, plans),
        *cross(Power, two, ["falling hazard"], [0.6], SHARES, ["score"]),
        *cross(Power, two[:1], ["heavy ties"], (0.6, 1.5), ["2:1"], plans),
        *cross(Power, ["survival"], ["rising hazard"], [0.6], both, plans),
        *cross(Power, two[:1], ["constant hazard"], [1], ["1:1"], plans, [1.4]),
        *cross(Power, two[:1], ["constant hazard"], (0.5, 0.7, 1.5), SHARES, ["samplesize_logrank"]),
    ]
    # Curves that cross have no hazard ratio of 1 to test.
    return [cell for cell in cells if (cell.estimator, cell.scenario) != ("hazard_ratio", "crossing")]


def run_all(cells, path):
    from tqdm import tqdm

    pd.DataFrame([cell.run(seed) for seed, cell in enumerate(tqdm(cells))]).round(5).to_csv(path, index=False)


if __name__ == "__main__":
    if not {"--page-only", "--strata-only"} & set(sys.argv):
        run_all(grid(), RESULTS)
    if "--page-only" not in sys.argv:
        run_all(survival_strata.cells(), SPARSE_RESULTS)
    PAGE.write_text(page(pd.read_csv(RESULTS), pd.read_csv(SPARSE_RESULTS)), encoding="utf-8")
