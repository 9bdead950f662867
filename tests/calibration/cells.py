"""What the calibrations of ordinal outcomes and sparse strata share: kinds of cell, and tables set into a page."""

import re
import sys
import warnings
import zlib

import numpy as np
import pandas as pd
from scipy import special

import postcard_core as pc
from postcard_core.analysis.preparation import assemble, read_trial
from postcard_core.analysis.specification import specify
from postcard_core.errors import Notes
from postcard_core.inference.findings import find_effects
from tests.calibration.visits import figures, table

LOOKS = pc.sequential_design([1 / 3, 2 / 3, 1], spending="pocock")


def generator(name):
    return np.random.default_rng(zlib.crc32(name.encode()))


def rejections(name, formula, population, n, trials, null, **options):
    """The shares of intervals wholly below and wholly above `null`."""
    seed = zlib.crc32(f"{name} {n}".encode())
    simulation = pc.simulate_trials(
        formula, "arm", population.treated, n=n, n_sim=trials, data_fun=population, seed=seed, verbose=0, **options
    )
    return {"scenario": name, "n": n, **figures(simulation, null), "warned": simulation.replicates.warned.mean()}


def three_looks(name, formula, population, n, trials, estimator, variance=None):
    """The shares of trials that cross Pocock's bounds on each side, with information counted in participants."""
    spec, rng, batch = (
        specify(formula, "arm", population.treated, estimator, {"variance": variance}),
        generator(name),
        200,
    )
    statistics = []
    for _ in range(trials // batch):
        trial = read_trial(spec, spec.choose_rows(population(batch * n, rng), Notes()), None, Notes())
        looks = []
        for seen in (n // 3, 2 * n // 3, n):
            cohort = trial.cohort.take(np.flatnonzero(np.arange(batch * n) % n < seen)).as_trials(batch)
            effects = find_effects(
                assemble(spec, cohort, trial.arms, None, Notes(), lost_rows=False), spec.method
            ).effects
            looks.append(special.ndtri(effects.p_value(None, "less")[:, 0]))
        statistics.append(np.transpose(looks))
    statistics, bounds = np.concatenate(statistics), np.asarray(LOOKS.efficacy)
    tails = {side: (sign * statistics > bounds).any(axis=1).mean() for side, sign in (("low", -1), ("high", 1))}
    return {"scenario": name, "n": n, "trials": trials, "failed": np.isnan(statistics).any(axis=1).sum(), **tails}


def tails(cell):
    """Bold where the two together leave 4 to 6%, and with a dagger where most of the analyses warn."""
    text = f"{100 * cell.low:.1f} / {100 * cell.high:.1f}"
    return (text if 0.04 <= round(cell.low + cell.high, 6) <= 0.06 else f"**{text}**") + " †" * (cell.warned > 0.5)


def tails_table(cells, first="Scenario"):
    """A row for each scenario, and a column for each `column` of the cells."""
    columns = list(cells.column.unique())
    rows = []
    for name, own in cells.groupby("scenario", sort=False):
        found = {cell.column: tails(cell) for cell in own.itertuples()}
        rows.append([name, *(found.get(column, "") for column in columns)])
    return table([first, *columns], rows)


def power_table(cells):
    delivered = cells[["low", "high"]].max(axis=1) * (1 - cells.failed / cells.trials)
    rows = [[cell.scenario, cell.n, f"{100 * p:.1f}%"] for cell, p in zip(cells.itertuples(), delivered, strict=True)]
    return table(["Scenario", "Planned n", "Power"], rows)


def with_tables(text, results):
    """The page's text, with each kind of cell as the table under its comment, such as `<!-- level -->`."""
    for kind, cells in results.groupby("kind"):
        made = (power_table if kind == "power" else tails_table)(cells)
        text, count = re.subn(rf"<!-- {kind} -->\n\n(\|.*\n)*", f"<!-- {kind} -->\n\n{made}\n", text)
        assert count == 1, kind
    return text


def main(kinds, results, page):
    """Run the `kinds` of cell that the command line names, by default all, or with `page` none."""
    warnings.simplefilter("ignore", pc.PostcardWarning)
    chosen = [kind for kind in kinds if kind in sys.argv[1:] or not sys.argv[1:]]
    kept = pd.read_csv(results).to_dict("records") if results.exists() else []
    rows = [row for row in kept if row["kind"] not in chosen]
    for kind in chosen:
        for row in kinds[kind]():
            rows.append({"kind": kind, **row})
            print(*(f"{value:.4f}" if isinstance(value, float) else value for value in row.values()), flush=True)
    pd.DataFrame(rows).sort_values("kind", kind="stable").round(5).to_csv(results, index=False)
    page.write_text(with_tables(page.read_text("utf-8"), pd.read_csv(results)), encoding="utf-8")
