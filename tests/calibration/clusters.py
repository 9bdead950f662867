"""Level and power of the estimator `cluster`. It writes its results file, and the tables of `docs/clusters.md`.

`python -m tests.calibration.clusters` takes about nine minutes. Name `level`, `warning` or `power` to run those
alone, or `page` to write the tables only.
"""

import re
import sys
import warnings
import zlib
from unittest import mock

import attrs
import pandas as pd

import postcard_core as pc
from postcard_builtin.clusters import review, samplesize_cluster
from tests.calibration.visits import figures, table
from tests.clusters.trials import Population, by
from tests.pages import ROOT

RESULTS, PAGE = ROOT / "docs" / "calibration-clusters.csv", ROOT / "docs" / "clusters.md"
FORMULA, TRIALS, POWER_TRIALS, AVERAGES = "y ~ arm + x + w", 10_000, 4000, ("participant", "cluster")
RATIO = {"estimand_fun": "psi1 / psi0"}

SCENARIOS = {
    "Normal": (Population(), {}),
    "Normal, simple randomisation": (Population(), {"exposure_prob": "observed"}),
    "Normal, ICC 0.01": (Population(between=(0.1, 0.1)), {}),
    "Normal, ICC 0.33, size CV 1": (Population(between=(0.7, 0.7), size_cv=1), {}),
    "Normal, 2:1, small arm's ICC 0.2, wrong model": (Population(treated=2 / 3, between=(0.5, 0.35), bend=0.4), {}),
    "Normal, effect grows with size": (Population(effect=0.5, by_size=0.5), {}),
    "Risk of 50%, difference": (Population("binary"), {"family": "binomial"}),
    "Risk of 14%, ratio": (Population("binary", intercept=-2), {"family": "binomial", **RATIO}),
    "Rates, ratio": (Population("rate"), {"family": "poisson", "formula": f"{FORMULA} + offset(log(time))", **RATIO}),
    "Gamma with the log link, wrong model": (
        Population("cost", bend=0.1),
        {"family": {"name": "gamma", "link": "log"}},
    ),
}
WITH_AN_EFFECT = {
    "Normal, effect falls steeply with size, CV 0.9": (Population(effect=0.3, by_size=-1, size_cv=0.9), {}),
    "Risk of 50%, effect grows with size": (Population("binary", effect=0.5, by_size=1), {"family": "binomial"}),
    "Normal, the same effect at every size": (Population(effect=0.5), {}),
    "Normal, size CV 0.1": (Population(size_cv=0.1), {}),
}
WARNED = set(SCENARIOS | WITH_AN_EFFECT) - {"Normal", "Normal, simple randomisation", "Risk of 50%, difference"}
WARNING_TRIALS = 5000
NORMAL = {"target_effect": 0.45, "exposure_prob": 0.5, "sd": 1, "icc": 0.05, "cluster_size": 20, "size_cv": 0.6}
RISKS = NORMAL | {"sd": None, "family": "binomial", "control_mean": 0.3}
FROM_NUMBERS = {
    "Normal, equal sizes": NORMAL | {"size_cv": 0, "target_effect": 0.66},
    "Normal": NORMAL,
    "Normal, ICC 0.2, size CV 1, 2:1": NORMAL | {"icc": 0.2, "size_cv": 1, "exposure_prob": 2 / 3, "target_effect": 1},
    "Risks of 30% and 15%, ratio": RISKS | {"target_effect": 0.5, **RATIO},
}
FROM_HISTORY = {
    "Normal, adjusted": (Population(effect=0.6), {}),
    "Normal, adjusted, large effect": (Population(effect=1), {}),
    "Risk of 50%, adjusted": (Population("binary", effect=0.8), {"family": "binomial"}),
}


def seed_of(*parts):
    return zlib.crc32(" ".join(map(str, parts)).encode())


def simulate(population, average, n, n_sim, seed, **options):
    options = {"formula": FORMULA, "exposure_indicator": "arm", "exposure_prob": population.treated} | options
    return pc.simulate_trials(n=n, n_sim=n_sim, data_fun=population, estimator=by(average), seed=seed, **options)


def true_difference(population, average):
    """From both arms of the same 100,000 clusters."""
    if not population.effect:
        return 0
    treated, control = (attrs.evolve(population, treated=share).trial(100_000) for share in (1, 0))
    gains = treated.y - control.y
    return gains.mean() if average == "participant" else gains.groupby(control.cluster).mean().mean()


def level_rows():
    for name, (population, options) in SCENARIOS.items():
        for average in AVERAGES:
            truth = 1 if "estimand_fun" in options else true_difference(population, average)
            for n in (12, 30):
                found = figures(simulate(population, average, n, TRIALS, seed_of(name, n), **options), truth)
                yield {"kind": "level", "scenario": name, "average": average, "n": n, **found}


def warning_rows():
    """The participant average's share of trials with the warning on sizes: of all, and of those that miss the truth."""
    for name, (population, options) in (SCENARIOS | WITH_AN_EFFECT).items():
        if name not in WARNED:
            continue
        truth = 1 if "estimand_fun" in options else true_difference(population, "participant")
        for n in (12, 30, 100) if population.by_size else (12, 30):
            with mock.patch.object(review, "doubts", without_cautions):
                simulation = simulate(population, "participant", n, WARNING_TRIALS, seed_of(name, n), **options)
            done = simulation.replicates.query("failure == ''")
            missed = (done.conf_high < truth) | (done.conf_low > truth)
            shares = {"warned": done.warned.mean(), "covered": done.warned[missed].mean()}
            cell = {"kind": "warning", "scenario": name, "average": "participant", "n": n}
            yield cell | figures(simulation, truth) | shares


def without_cautions(*arguments, doubts=review.doubts):
    """So that a trial counts as warned only for its sizes."""
    return doubts(*arguments)[0], {}


def power_rows():
    """The history is large, so that a cell shows the formula's error and not the history's."""
    for average in AVERAGES:
        cell = {"kind": "power", "average": average, "trials": POWER_TRIALS}
        for name, numbers in FROM_NUMBERS.items():
            size = samplesize_cluster(**numbers, average=average, simulate=POWER_TRIALS, seed=seed_of(name))
            yield cell | {"scenario": f"Numbers: {name}", "n": size.total, "power": size.assumptions["simulated_power"]}
        for name, (population, options) in FROM_HISTORY.items():
            history, target = population.history(2000, seed_of(name)), true_difference(population, average)
            plan = pc.plan_trial("y ~ x + w", history, target, 0.5, estimator=by(average), learners=["glm"], **options)
            n = int(plan.to_frame().n[1])
            found = simulate(population, average, n, POWER_TRIALS, seed_of(name, n), alternative="greater", **options)
            yield cell | {"scenario": f"History: {name}", "n": n, "power": found.rejection_rate}


def tails(cell):
    text = f"{100 * cell.low:.1f} + {100 * cell.high:.1f}"
    return text if 0.04 <= round(cell.low + cell.high, 6) <= 0.06 else f"**{text}**"


def tables(results):
    level, power = (results[results.kind == kind].groupby("scenario", sort=False) for kind in ("level", "power"))
    columns = [f"{average.title()}, {n}" for average in AVERAGES for n in (12, 30)]
    warned = results[results.kind == "warning"].assign(varies=lambda cells: cells.scenario.str.contains("with size"))
    varying, steady = warned[warned.varies], warned[~warned.varies].groupby("scenario", sort=False)
    return {
        "The effect varies": table(
            ["The effect varies", "Clusters", "Tails", "Trials that warn", "Misses that warn"],
            [[c.scenario, c.n, tails(c), f"{c.warned:.0%}", f"{c.covered:.0%}"] for c in varying.itertuples()],
        ),
        "It does not": table(
            ["It does not", "Of 12 clusters, warn", "Of 30, warn"],
            [[name, *(f"{share:.1%}" for share in cells.warned)] for name, cells in steady],
        ),
        "Outcome": table(["Outcome", *columns], [[name, *map(tails, cells.itertuples())] for name, cells in level]),
        "Planned from": table(
            ["Planned from", *(f"{average.title()} average" for average in AVERAGES)],
            [[name, *(f"{c.power:.1%} with {c.n}" for c in cells.itertuples())] for name, cells in power],
        ),
    }


if __name__ == "__main__":
    kinds = {"level": level_rows, "warning": warning_rows, "power": power_rows}
    if chosen := [kind for kind in kinds if kind in sys.argv[1:] or not sys.argv[1:]]:
        warnings.simplefilter("ignore", pc.PostcardWarning)
        found = [row for row in pd.read_csv(RESULTS).to_dict("records") if row["kind"] not in chosen]
        for kind in chosen:
            for row in kinds[kind]():
                print(*row.values(), flush=True)
                found.append(row)
        pd.DataFrame(found).astype({"failed": "Int64"}).round(5).to_csv(RESULTS, index=False)
    page = PAGE.read_text(encoding="utf-8")
    for corner, text in tables(pd.read_csv(RESULTS)).items():
        page = re.sub(rf"^\| {corner} \|.*\n(\|.*\n)*", f"{text}\n", page, flags=re.MULTILINE)
    PAGE.write_text(page, encoding="utf-8")
