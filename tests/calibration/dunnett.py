"""The family-wise error of Dunnett's adjustment where it rests on influence values.

`python -m tests.calibration.dunnett` prints it for each tail, at a nominal 2.5%, with the correlation of the first two
contrasts as simulated and as estimated, and Holm's error beside it. Each cell's seed is its position.
"""

import collections
import itertools
import sys
import warnings

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_core.inference.findings import find_effects
from postcard_core.toolkit import adjusted_p_values

TRIALS, BATCH, ALPHA = 10_000, 500, 0.025
#: Only a p-value between Bonferroni's bound and this multiple of it is adjusted. Few beyond it could be rejected.
BORDERLINE = 1.4
ARMS = [(1, 1, 1), (2, 1, 1), (1, 2, 2), (1, 1, 1, 1), (3, 1, 1, 1), (1, 2, 2, 2)]
ROW = "{less:.2f}% | {greater:.2f}% | {simulated:.2f} | {estimated:.2f} | {holm_less:.2f}%, {holm_greater:.2f}%"
BLOCKS = {"strata": "site", "randomization": "permuted_block"}


@attrs.frozen
class Cell:
    """Trials of about 300 with arms of fixed sizes, and `sites` that are balanced if the `options` name blocks."""

    name: str
    formula: str
    estimator: dict
    options: dict = attrs.field(factory=dict)
    sites: int = 5
    margin: float | None = None

    def design(self, shares):
        block = np.repeat(np.arange(len(shares)), shares)
        blocks = 300 // len(block)
        return np.tile(block, blocks), np.repeat(np.arange(blocks) % self.sites, len(block))

    def draw(self, arm, site, rng):
        """Each column as `(BATCH, n)`. With a margin, that is every arm's true hazard ratio."""
        shape = BATCH, len(arm)
        if "strata" not in self.options:
            site = rng.permuted(np.broadcast_to(site, shape), axis=1)
        x, censoring = rng.normal(size=shape), rng.uniform(0.5, 3, shape)
        risk = 0.7 * x + 1.5 * (site / self.sites - 0.5)
        time = rng.exponential(np.exp(-risk))
        if self.margin:  # the marginal hazards are in proportion if one curve is a power of the other
            survival = (np.argsort(np.argsort(-time, axis=None)).reshape(shape) + 0.5) / time.size
            time = -np.log(survival) / np.where(arm > 0, self.margin, 1)
        y = np.digitize(risk + rng.logistic(size=shape), [0.5] if "stratify" in self.estimator else [-1.5, 0, 1, 2])
        columns = {"time": np.minimum(time, censoring), "event": time <= censoring, "y": y, "x": x, "site": site}
        return {name: np.broadcast_to(values, shape) for name, values in {**columns, "arm": arm}.items()}

    def analyze(self, columns, trial):
        data = pd.DataFrame({name: values[trial] for name, values in columns.items()})
        return pc.analyze(self.formula, "arm", "observed", data, reference=0, estimator=self.estimator, **self.options)

    def effects(self, columns):
        """Those of the whole batch, by putting its columns into the arrays of its first trial."""
        first = self.analyze(columns, 0).workings
        trials = first.trials.take(np.zeros(BATCH, dtype=np.intp))
        source, x = {**columns, "stratum": columns["site"]}, trials.x.copy()
        if "x" in trials.column_names:
            x[:, trials.column_names.index("x")] = columns["x"]
        arrays = {name: source[name].astype(old.dtype) for name, old in trials.outcomes.arrays.items()}
        found = find_effects(attrs.evolve(trials, x=x, outcomes=trials.outcomes.replace(**arrays)), first.spec.method)
        assert not found.failures
        return found.effects

    def run(self, shares, seed, trials=TRIALS):
        rng, rejected = np.random.default_rng(seed), collections.Counter()
        (arm, site), statistics, estimated = self.design(shares), [], []
        for _ in range(trials // BATCH):
            columns = self.draw(arm, site, rng)
            effects = self.effects(columns)
            statistics.append(effects.statistic(self.margin))
            for trial in range(4):
                cov = self.analyze(columns, trial).effects().joint_cov(at_no_effect=self.margin is None)
                estimated.append(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))
            for side in ("less", "greater"):
                bonferroni = effects.p_value(self.margin, side).min(axis=-1) * (len(shares) - 1) / ALPHA
                rejected.update(dict.fromkeys((side, f"holm_{side}"), np.count_nonzero(bonferroni <= 1)))
                for trial in np.flatnonzero((bonferroni > 1) & (bonferroni < BORDERLINE)):
                    own = self.analyze(columns, trial).effects()
                    rejected[side] += adjusted_p_values(own, "dunnett", self.margin, side).min() <= ALPHA
        simulated = np.corrcoef(np.concatenate(statistics).T)[0, 1]
        rates = {side: 100 * count / trials for side, count in rejected.items()}
        return {**rates, "simulated": simulated, "estimated": np.mean(estimated)}


PLAIN, ADJUSTED, RATIO = "Surv(time, event) ~ arm", "Surv(time, event) ~ arm + x", {"name": "hazard_ratio"}
TABLES = {"name": "mantel_haenszel", "stratify": "site"}
CELLS = [
    *itertools.product([Cell("Log-rank", PLAIN, RATIO)], ARMS),
    *itertools.product([Cell("With a covariate", ADJUSTED, RATIO)], [ARMS[0], ARMS[2], ARMS[4]]),
    (Cell("A margin of 1.3", ADJUSTED, RATIO, margin=1.3), ARMS[0]),
    (Cell("A margin of 1.3", ADJUSTED, RATIO, margin=1.3), ARMS[5]),
    (Cell("Blocks in 5 strata", ADJUSTED, RATIO, BLOCKS), ARMS[3]),
    (Cell("5 analysis strata", ADJUSTED, RATIO | {"stratify": "site"}), ARMS[1]),
    (Cell("50 analysis strata", PLAIN, RATIO | {"stratify": "site"}, sites=50), ARMS[0]),
    (Cell("mann_whitney", "y ~ arm + x", {"name": "mann_whitney"}), ARMS[4]),
    (Cell("mann_whitney with blocks", "y ~ arm", {"name": "mann_whitney"}, BLOCKS), ARMS[0]),
    (Cell("mantel_haenszel", "y ~ arm", TABLES), ARMS[3]),
    (Cell("mantel_haenszel", "y ~ arm", TABLES), ARMS[2]),
    (Cell("mantel_haenszel, 50 strata", "y ~ arm", TABLES, {"variance": "sato"}, sites=50), ARMS[0]),
]


def main(places):
    warnings.simplefilter("ignore", pc.PostcardWarning)
    print("| Analysis | Allocation | Lower tail | Upper tail | Correlation | As estimated | Holm, lower and upper |")
    for place in places:
        cell, shares = CELLS[place]
        row = ROW.format(**cell.run(shares, place))
        print(f"| {cell.name} | {':'.join(map(str, shares))} | {row} |", flush=True)


if __name__ == "__main__":
    main(list(map(int, sys.argv[1:])) or range(len(CELLS)))
