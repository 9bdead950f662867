"""The one-sided type I error of three looks at real analyses. It writes `docs/calibration-looks.csv`.

`python -m tests.calibration.looks` takes about ten minutes. Words after it choose the cells whose names hold them.
Participants enter over one unit of time, and each look analyses all that is known by then. Trials are analysed in
batches, and `tests/monitoring` checks that this gives what `analyze` and `monitor` give.
"""

import sys
import time
import zlib
from collections.abc import Callable

import attrs
import numpy as np
import pandas as pd
from scipy import special

import postcard_core as pc
from postcard_core.analysis.preparation import assemble
from postcard_core.analysis.specification import specify
from postcard_core.data.arms import Arms
from postcard_core.data.cohort import People, complete_cases
from postcard_core.errors import Notes
from postcard_core.inference.findings import find_effects
from postcard_sequential.monitoring.bounds import Timing, is_whole
from postcard_sequential.monitoring.counting import complete_outcomes
from postcard_sequential.monitoring.rule import rises
from tests.calibration.populations import binary, continuous
from tests.estimators.small import Welch
from tests.pages import ROOT
from tests.visits.populations import Population

RESULTS = ROOT / "docs" / "calibration-looks.csv"
DESIGNS = {name: pc.sequential_design([1 / 3, 2 / 3, 1], spending=name) for name in ("pocock", "obrien_fleming")}
#: No bound is lower than the fixed design's.
LOWEST_BOUND = 1.959


def lifetimes(share=0.5, causes=1, slope=0.6):
    """Weibull times with a prognostic covariate, and a time of dropout."""

    def draw(n, rng):
        x, arm = rng.normal(size=n), 1 * (rng.random(n) < share)
        life, leaves = 0.6 * rng.weibull(1.3, n) * np.exp(slope * x), rng.exponential(4, n)
        event = (life < leaves) * rng.choice(np.arange(1, causes + 1), n)
        return pd.DataFrame({"arm": arm, "x": x, "time": np.minimum(life, leaves), "event": event})

    return draw


def recurrences(spread):
    """Counts in four quarters of a follow-up, from rates whose squared coefficient of variation is `spread`."""

    def draw(n, rng):
        x, arm = rng.normal(size=n), rng.integers(0, 2, n)
        rate = 0.5 * np.exp(0.4 * x) * (rng.gamma(1 / spread, spread, n) if spread else 1)
        counts = {f"by{quarter}": y for quarter, y in enumerate(rng.poisson(rate, (4, n)).cumsum(axis=0), start=1)}
        return pd.DataFrame({"arm": arm, "x": x, "stays": np.minimum(rng.geometric(0.07, n), 4), **counts})

    return draw


# What is known of some rows when a share `elapsed` of their follow-up has passed.


def at_once(rows, elapsed):
    return rows


def when_due(rows, elapsed):
    return rows.assign(y=rows.y.where(elapsed >= 1))


def visits_so_far(rows, elapsed):
    return rows.assign(y=rows.y.where(elapsed >= rows.visit / 4))


def censored(rows, elapsed):
    return rows.assign(time=np.minimum(rows.time, elapsed), event=rows.event * (rows.time <= elapsed))


def counts_so_far(rows, elapsed):
    quarters = np.minimum(np.ceil(4 * elapsed), rows.stays).astype(int).to_numpy()
    counts = rows[["by1", "by2", "by3", "by4"]].to_numpy()[np.arange(len(rows)), quarters - 1]
    return rows.assign(y=counts, time=quarters / 4)


@attrs.frozen
class Cell:
    """Looks at these `times`, at `n` participants who are each followed for `follow_up`. The last look is final."""

    formula: str
    estimator: object
    population: Callable
    known: Callable
    n: int
    maximum: float
    times: tuple = (1 / 3, 2 / 3, 1)
    follow_up: float = 1
    share: float = 0.5
    options: dict = attrs.field(factory=dict)
    trials: int = 20_000

    def frames(self, size, rng):
        """For each look, the rows of `size` trials, one after another."""
        rows = self.population(size * self.n, rng)
        place = np.arange(size * self.n).repeat(len(rows) // (size * self.n)) % self.n
        entry = (place + 0.5) / self.n
        return [self.known(rows[entry < now], (now - entry[entry < now]) / self.follow_up) for now in self.times]


def at_visits(name, population, n=300, maximum=255, *, trials=10_000, family=None, **options):
    """Four visits. At the first look, half of those enrolled have not reached the last."""
    estimator = {"name": name, "visit": "visit", "at": 4, **options}
    options = {"participant": "id"} | ({"family": family} if family else {})
    design = (0.5, 0.85, 1.3), 0.25, population.treated
    return Cell("y ~ arm + x + w", estimator, population, visits_so_far, n, maximum, *design, options, trials)


def at_tau(name, maximum, causes=1, **options):
    """`tau` is half of the time that enrolment takes, and everyone is enrolled at the second look."""
    estimator, population = {"name": name, "tau": 0.5, **options}, lifetimes(causes=causes)
    return Cell("Surv(time, event) ~ arm + x", estimator, population, censored, 400, maximum, (0.65, 1, 1.5))


def of_rates(name, spread, trials=20_000):
    design = 300, 270, (0.5, 0.9, 1.6), 0.6
    return Cell(
        "y ~ arm + x + offset(log(time))",
        name,
        recurrences(spread),
        counts_so_far,
        *design,
        trials=trials,
        options={"family": "poisson"} if name == "glm" else {},
    )


GLM, HAZARD = "y ~ arm + x1 + x2", "Surv(time, event) ~ arm + x"
RISKS = {"share": 2 / 3, "options": {"family": "binomial"}}
OPPOSITE = Population(slopes=(0.9, -0.9), leaving=0.08)
UNEQUAL = Population(treated=2 / 3, spreads=(1.6, 0.8), bend=0.4, slopes=(0, 0), leaving=0.112)
CELLS = {
    "glm, normal": Cell(GLM, "glm", continuous("normal", 0.5), at_once, 90, 90, trials=40_000),
    "glm, a risk at 2:1": Cell(GLM, "glm", binary(0.3, 0.3, 2 / 3), at_once, 240, 240, **RISKS, trials=40_000),
    "hazard_ratio": Cell(HAZARD, "hazard_ratio", lifetimes(), censored, 250, 175, (0.65, 1, 1.5), trials=40_000),
    "hazard_ratio, 2:1": Cell(
        HAZARD, "hazard_ratio", lifetimes(2 / 3), censored, 400, 280, (0.65, 1, 1.5), share=2 / 3
    ),
    "hazard_ratio, a strong covariate": Cell(
        HAZARD, "hazard_ratio", lifetimes(slope=1.5), censored, 300, 195, (0.55, 1, 1.5)
    ),
    "mmrm": at_visits("mmrm", Population(), trials=40_000),
    "mmrm, small": at_visits("mmrm", Population(), 120, 102, trials=20_000),
    "mmrm, dropout opposite by arm": at_visits("mmrm", OPPOSITE, trials=20_000),
    "mmrm, 2:1 and a wrong model": at_visits("mmrm", UNEQUAL, maximum=240, trials=20_000),
    "mmrm, missed visits": at_visits("mmrm", Population(missed=0.1), 200, 160),
    "doubly_robust": at_visits("doubly_robust", Population()),
    "doubly_robust, binary": at_visits("doubly_robust", Population(outcome="binary"), 300, 240, family="binomial"),
    "conditional_mean": at_visits("conditional_mean", Population(), 120, 102, trials=4000),
    "survival": at_tau("survival", 370),
    "rmst": at_tau("rmst", 385),
    "cumulative_incidence": at_tau("cumulative_incidence", 370, causes=2, cause=1),
    "glm with an offset, Poisson": of_rates("glm", 0),
    "glm with an offset, overdispersed": of_rates("glm", 1),
    "standardized_rate, overdispersed": of_rates("standardized_rate", 1, 10_000),
    "a plugin with pending outcomes": Cell(
        "y ~ arm", Welch(name="welch"), continuous("normal", 0.5), when_due, 200, 200, (0.6, 0.9, 1.3), 0.25
    ),
}


def counts(estimator, trials):
    """Each trial's count, as `count_information` gives it for one."""
    if hasattr(estimator, "effective_participants"):
        return estimator.effective_participants(trials)
    if not estimator.supplies("count_information"):
        return complete_outcomes(trials)
    if "event" in trials.outcomes.arrays:
        return trials.outcomes["event"].sum(axis=-1)
    return np.full(len(trials), trials.n) if trials.follow_up is None else trials.follow_up.sum(axis=-1)


def analyse(cell, frame, size):
    """For the trials in a frame: the normal statistic, the count, `1 / std_error^2` and those enrolled, `(4, size)`."""
    spec, notes = specify(cell.formula, "arm", cell.share, cell.estimator, cell.options), Notes()
    people = People.gather(frame, spec.selection.participant, spec.selection.occasion)
    cohort, _ = complete_cases(people, spec.roles(people.frame), spec.missing, notes)
    cohort = spec.method.read_outcome(cohort.as_trials(size), notes)
    spec = spec.for_outcomes(cohort.outcomes, notes)
    trials = assemble(spec, cohort, Arms.from_names("arm", ["0", "1"], None), None, notes, lost_rows=False)
    found = find_effects(trials, spec.method)
    with np.errstate(all="ignore"):
        statistic = special.ndtri(found.effects.p_value(None, "less")[:, 0])
        amounts = counts(spec.method.estimator, trials), found.effects.scaled_error[:, 0] ** -2
    statistic[list(found.failures)] = np.nan
    return np.array([statistic, *amounts, np.full(size, trials.n)])


def crossings(rule, statistics, amounts, maximum):
    """Whether one trial crosses above and below. A look that is refused, as it adds no information, is left out."""
    taken = []
    for look, (statistic, amount) in enumerate(zip(statistics, amounts, strict=True)):
        ends = look == len(amounts) - 1 or is_whole(amount / maximum)
        if np.isfinite(statistic + amount) and (ends or not taken or rises(amounts[taken[-1]], amount)):
            taken.append(look)
            if ends:
                break
    bounds = Timing(amounts[taken].tolist(), [maximum] * len(taken), ends and look in taken).efficacy(rule)
    return (statistics[taken] >= bounds).any(), (-statistics[taken] >= bounds).any()


def tails(design, statistics, amounts, maximum):
    """The percentage of trials that cross on each side."""
    near = np.flatnonzero((np.abs(statistics) > LOWEST_BOUND).any(axis=1))
    crossed = [crossings(design._rule, statistics[trial], amounts[trial], maximum) for trial in near]
    return 100 * np.sum(crossed, axis=0) / len(statistics)


def run(name):
    cell, rng = CELLS[name], np.random.default_rng(zlib.crc32(name.encode()))
    size = 200
    batches = [[analyse(cell, frame, size) for frame in cell.frames(size, rng)] for _ in range(cell.trials // size)]
    statistics, own, inverse_variance, enrolled = np.concatenate(batches, axis=-1).transpose(1, 2, 0)
    found = {
        "one_look": [100 * np.mean(side * statistics[:, -1] > special.ndtri(0.975)) for side in (1, -1)],
        **{spending: tails(design, statistics, own, cell.maximum) for spending, design in DESIGNS.items()},
        "inverse_variance": tails(DESIGNS["pocock"], statistics, inverse_variance, np.nanmean(inverse_variance[:, -1])),
    }
    complete = np.isfinite(statistics).all(axis=1)

    def implied(amounts):
        return np.sqrt(amounts[complete, 0] / amounts[complete, -1]).mean()

    return {
        "cell": name,
        "n": cell.n,
        "trials": cell.trials,
        "with_a_failed_look": int((~complete).sum()),
        "fractions": " ".join(f"{share:.2f}" for share in np.nanmean(own, axis=0) / cell.maximum),
        **{f"{way}_{side}": rate for way in found for side, rate in zip(("greater", "less"), found[way], strict=True)},
        "first_to_last_correlation": np.corrcoef(statistics[complete].T)[0, -1],
        "implied_by_count": implied(own),
        "implied_by_inverse_variance": implied(inverse_variance),
        "implied_by_enrolled": implied(enrolled),
    }


if __name__ == "__main__":
    rows = {row["cell"]: row for row in pd.read_csv(RESULTS).to_dict("records")} if RESULTS.exists() else {}
    for name in CELLS:
        if not sys.argv[1:] or any(word in name for word in sys.argv[1:]):
            start, rows[name] = time.process_time(), run(name)
            pd.DataFrame([rows[cell] for cell in CELLS if cell in rows]).round(3).to_csv(RESULTS, index=False)
            print(f"{name}: {time.process_time() - start:.0f} s", flush=True)
