"""Does a plan with a prognostic score keep its promise? It writes two CSV files and their tables in `score-gains.md`.

`python -m tests.calibration.score_plans` takes about five minutes. `promises` runs only the part on real outcomes,
`power` only the simulations, and `page` only writes the tables from the results.

The aims are a mean absolute error of at most 6.5 points in the promised R-squared, and 88 to 93% power in every cell.
Cells, seeds and aims were fixed before the planner was run on them. Add cells, but change none to get a pass.
"""

import functools
import itertools
import math
import sys
import warnings
import zlib

import attrs
import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import postcard_core as pc
from tests.calibration import score_panel as panel
from tests.calibration.score_panel import PAGE, options_for, points, response_for
from tests.pages import ROOT

PROMISES, POWER = ROOT / "docs" / "score-promises.csv", ROOT / "docs" / "score-power.csv"
SCORE_ROW = "Prognostic score"
SEEDS = (11, 12, 13)
LOWEST, HIGHEST = 0.88, 0.93
#: A cell gets histories until its Monte Carlo error is small enough, whatever its power.
TRIALS, FEWEST_HISTORIES, LARGEST_ERROR = 150, 20, 0.0065
CONTROLS, TRAINING_CONTROLS = 1000, 500


def promised_r_squared(plan):
    rows = plan.to_frame().set_index("analysis")
    variances = rows.rmse**2 if "rmse" in rows else rows.variance
    return 1 - variances[SCORE_ROW] / variances["Unadjusted"]


def promise(outcome, seed, learners=None):
    """The R-squared that a plan from some sites promises, and that of the planned analysis in the other sites.

    `realised` is the one that is judged: the held-out sites are one trial, whose analysis has no term for the site.
    The baseline covariate's own R-squared shows how much the two sets of sites differ, with no plan and no score.
    """
    (history, people), kind = outcome.by_site(seed), outcome.kind
    if kind == "survival":
        target, design = 0.7, {"accrual": 0, "follow_up": history.time.max(), "deflation": 1}
    else:
        target, design = -0.2 * history.y.std(), {}
        target = target if kind == "continuous" else max(target, -history.y.mean() / 2)
    score = {"prog_formula": outcome.prog_formula, "learners": learners, "groups": "site", "seed": seed, "verbose": 0}
    plan = pc.plan_trial(outcome.formula, history, target, 0.5, **score, **design, **options_for(kind))
    covariates = people.baseline, panel.on_link_scale(kind, plan.model.predict(people))

    def r_squared(rows, columns, within_sites=False):
        given = [panel.as_columns(rows.site.astype(str))] if within_sites else []
        return 1 - panel.unexplained(kind, rows, *given, *columns)[0] / panel.unexplained(kind, rows, *given)[0]

    return {
        "promised": promised_r_squared(plan),
        "realised": r_squared(people, covariates),
        "realised_within_sites": r_squared(people, covariates, within_sites=True),
        "baseline_in_history": r_squared(history, [history.baseline], within_sites=True),
        "baseline_held_out": r_squared(people, [people.baseline]),
    }


def promises():
    for name, seed in itertools.product(panel.LOADERS, SEEDS):
        if panel.load(name).has_sites:
            row = {"outcome": name, "seed": seed}
            try:
                row |= promise(panel.load(name), seed)
            except pc.PostcardError as error:
                row["refusal"] = str(error)
            print(row, flush=True)
            yield row


@attrs.frozen
class Endpoint:
    """On the link scale, the controls' mean or hazard is `intercept + strength * prognosis`, plus the study's level.

    The studies of a pooled history have the levels -1, -1/3, 1/3 and 1 times `spread`. A shifted trial has `shift`.
    """

    intercept: float
    strength: float
    target: float
    spread: float
    shift: float
    design: dict = attrs.field(factory=dict, eq=False)


ACCRUAL, FOLLOW_UP, HISTORY_FOLLOWED, COUNT_SHAPE = 1, 2, (2, 6), 4
ENDPOINTS = {
    "continuous": Endpoint(10, 1, 0.4, spread=2, shift=-2),
    "binary": Endpoint(-0.4, 1.3, -0.14, spread=0.6, shift=-0.3),
    "count": Endpoint(0.6, 0.5, 0.72, spread=0.45, shift=-0.3, design={"estimand_fun": "rate_ratio"}),
    "survival": Endpoint(-1, 0.9, 0.65, spread=0.45, shift=-0.3, design={"accrual": ACCRUAL, "follow_up": FOLLOW_UP}),
}


def covariates(n, rng, moved=0):
    """Standard normal, and `u` is correlated with the baseline covariate `x`. `w` is noise."""
    x, u, v, w = rng.normal(size=(4, n))
    return pd.DataFrame({"x": x + moved, "u": 0.3 * x + math.sqrt(0.91) * u - moved, "v": v + moved, "w": w + moved})


def prognosis(people):
    """Its variance is about 1. No linear learner gets the last term, so every score is a little wrong."""
    return (0.5 * people.x + 0.55 * people.u + 0.45 * people.v + 0.15 * people.x * people.v).to_numpy()


@attrs.frozen(slots=False)
class Study:
    """A population whose true marginal effect is the endpoint's target, whatever its level and covariates.

    `moved` shifts every covariate by that many SDs. The intercept makes up for it, so that the mean prognosis stays.
    """

    kind: str
    level: float = 0
    moved: float = 0
    prognosis: object = prognosis

    @functools.cached_property
    def _quantiles(self):
        """Evenly spaced ones of the prognosis, for integrating over the population."""
        drawn = np.sort(self.prognosis(covariates(400_000, np.random.default_rng(0), self.moved)))
        return drawn.reshape(1000, -1).mean(axis=1)

    def _linear(self, prognoses):
        endpoint = ENDPOINTS[self.kind]
        return endpoint.intercept + self.level + endpoint.strength * (prognoses - self._quantiles.mean())

    @functools.cached_property
    def _effect(self):
        """What treatment adds on the link scale."""
        target, linear = ENDPOINTS[self.kind].target, self._linear(self._quantiles)
        if self.kind == "binary":
            return optimize.brentq(
                lambda by: np.mean(special.expit(linear + by) - special.expit(linear)) - target, -5, 5
            )
        return target if self.kind == "continuous" else math.log(target)

    @functools.cached_property
    def _hazard(self):
        """Times, and the controls' marginal cumulative hazard at each."""
        times = np.linspace(0, max(HISTORY_FOLLOWED) + 1, 1401)
        return times, -np.log(np.exp(-np.outer(times, np.exp(self._linear(self._quantiles)))).mean(axis=1))

    def _outcomes(self, people, arm, followed, rng):
        linear = self._linear(self.prognosis(people))
        if self.kind == "survival":
            # Each treated time is stretched so that the marginal hazards, and not each person's, are proportional.
            (times, hazard), time = self._hazard, rng.exponential(np.exp(-linear))
            stretched = np.interp(np.interp(time, times, hazard) / ENDPOINTS[self.kind].target, hazard, times)
            time = np.where(arm, stretched, time)
            return {"time": np.minimum(time, followed), "event": 1 * (time <= followed)}
        linear = linear + arm * self._effect
        if self.kind == "count":
            return {"y": rng.poisson(rng.gamma(COUNT_SHAPE, np.exp(linear) / COUNT_SHAPE))}
        return {"y": rng.binomial(1, special.expit(linear)) if self.kind == "binary" else rng.normal(linear)}

    def controls(self, n, rng):
        people = covariates(n, rng, self.moved)
        return people.assign(**self._outcomes(people, np.zeros(n), rng.uniform(*HISTORY_FOLLOWED, n), rng))

    def trial(self, n, rng):
        people, arm = covariates(n, rng, self.moved), rng.integers(0, 2, n)
        return people.assign(arm=arm, **self._outcomes(people, arm, FOLLOW_UP + ACCRUAL * rng.random(n), rng))

    @functools.cached_property
    def _large_trial(self):
        return self.trial(400_000, np.random.default_rng(0))

    @property
    def event_chance(self):
        return self._large_trial.event.mean()

    @property
    def unadjusted_variance(self):
        """Of the effect on its test's scale, up to a constant factor."""
        if self.kind == "survival":
            return 1 / self.event_chance
        arms = self._large_trial.groupby("arm").y
        return (arms.var() / (arms.mean() ** 2 if self.kind == "count" else 1)).sum()


study = functools.cache(Study)
#: The populations on which a frozen score is trained: its level in units of `spread`, and its prognosis.
FROZEN = {
    "useful": (0, prognosis),
    "useless": (0, lambda people: people.w.to_numpy()),
    "miscalibrated": (1, lambda people: 0.4 * prognosis(people)),
}


@attrs.frozen
class Setting:
    """`by_events` enrols as many as it takes to expect the plan's events, in place of the plan's participants."""

    pooled: bool = False
    shifted: bool = False
    moved: float = 0
    frozen: str | None = None
    learned_from: str = "x + u + v + w"
    by_events: bool = False


SETTINGS = {
    "One study": Setting(),
    "Score from other covariates": Setting(learned_from="u + v + w"),
    "Four studies": Setting(pooled=True),
    "Four studies, trial's covariates shifted": Setting(pooled=True, moved=0.5),
    "Four studies, trial's level shifted": Setting(pooled=True, shifted=True),
    "The same, with the plan's events": Setting(pooled=True, shifted=True, by_events=True),
    "Frozen score, useful": Setting(frozen="useful"),
    "Frozen score, useless": Setting(frozen="useless"),
    "Frozen score, miscalibrated": Setting(frozen="miscalibrated"),
    "The same, judged in four studies": Setting(frozen="miscalibrated", pooled=True),
}
CELLS = [(name, kind) for name in SETTINGS for kind in ENDPOINTS if kind == "survival" or not SETTINGS[name].by_events]


def population(setting, kind):
    return study(kind, ENDPOINTS[kind].shift if setting.shifted else 0, setting.moved)


def plan_from_fresh_history(setting, kind, rng):
    endpoint, response = ENDPOINTS[kind], response_for(kind)
    levels = endpoint.spread * np.linspace(-1, 1, 4) if setting.pooled else [0]
    parts = [study(kind, level).controls(CONTROLS // len(levels), rng).assign(study=level) for level in levels]
    formula = f"{response} ~ {setting.learned_from}"
    score = {"prog_formula": formula, "learners": ["glm"]}
    if setting.frozen:
        level, truth = FROZEN[setting.frozen]
        elsewhere = study(kind, level * endpoint.spread, 0, truth).controls(TRAINING_CONTROLS, rng)
        score = {"prog_model": pc.fit_best_learner(formula, elsewhere, learners=["glm"], **options_for(kind))}
    options = {"groups": "study" if setting.pooled else None, "verbose": 0, **endpoint.design, **options_for(kind)}
    return pc.plan_trial(
        f"{response} ~ x", pd.concat(parts, ignore_index=True), endpoint.target, 0.5, **score, **options
    )


def size_and_power(setting, kind, rng, trials):
    """Of one plan: its size for the analysis with the score, and the share of such trials that find the effect."""
    plan, new = plan_from_fresh_history(setting, kind, rng), population(setting, kind)
    row = plan.to_frame().set_index("analysis").loc[SCORE_ROW]
    n = math.ceil(row.events / new.event_chance if setting.by_events else row.get("n_constant", row.get("n")))
    analysis = options_for(kind) | (ENDPOINTS[kind].design if kind == "count" else {})
    test = {
        "alternative": "greater" if kind == "continuous" else "less",
        "seed": int(rng.integers(2**31)),
        "verbose": 0,
    }
    trial = {"n": n, "n_sim": trials, "data_fun": new.trial, "prog_model": plan.model}
    return n, pc.simulate_trials(
        f"{response_for(kind)} ~ arm + x", "arm", 0.5, **trial, **test, **analysis
    ).rejection_rate


def power_left_by_the_shift(setting, kind):
    """What an exact plan without covariates would deliver in this trial, since its outcomes hold other information."""
    if setting.by_events:
        return 0.9
    information = study(kind).unadjusted_variance / population(setting, kind).unadjusted_variance
    return stats.norm.cdf(stats.norm.ppf([0.975, 0.9]).sum() * math.sqrt(information) - stats.norm.ppf(0.975))


def power(name, kind, largest_error=LARGEST_ERROR, fewest=FEWEST_HISTORIES, trials=TRIALS):
    """The mean over histories. Its error comes from their spread, so it counts the history's chance and the trials'."""
    rng, plans, error = np.random.default_rng(zlib.crc32(f"{name} {kind}".encode())), [], math.inf
    while error > largest_error:
        plans.append(size_and_power(SETTINGS[name], kind, rng, trials))
        error = stats.sem(plans)[1] if len(plans) >= fewest else math.inf
    n, share = np.mean(plans, axis=0)
    return {"histories": len(plans), "n": n, "power": share, "mc_error": error}


def powers():
    for name, kind in CELLS:
        row = {"setting": name, "kind": kind} | power(name, kind)
        row["exact_unadjusted_plan"] = power_left_by_the_shift(SETTINGS[name], kind)
        print(row, flush=True)
        yield row


def promise_table(results):
    figures = results.assign(error=(results.promised - results.realised).abs())
    columns = ["promised", "realised", "error"]
    rows = [[name, *map(points, part[columns].mean())] for name, part in figures.groupby("outcome", sort=False)]
    mean = ["**Mean**", *(f"**{points(share)}**" for share in figures[columns].mean())]
    return ["Outcome", "Promised", "Realised", "Mean absolute error"], [*rows, mean]


def power_table(results):
    cells = {
        (cell.setting, cell.kind): ("{}" if LOWEST <= cell.power <= HIGHEST else "**{}**").format(points(cell.power))
        + f" ({cell.n:.0f})"
        for cell in results.itertuples()
    }
    rows = [[name, *(cells.get((name, kind), "") for kind in ENDPOINTS)] for name in SETTINGS]
    return ["History and trial", "Continuous", "Binary", "Count", "Time to event"], rows


def tables():
    return [promise_table(pd.read_csv(PROMISES)), power_table(pd.read_csv(POWER))]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = sys.argv[1:] or ["promises", "power", "page"]
    for part, rows, path in (("promises", promises, PROMISES), ("power", powers, POWER)):
        if part in parts:
            pd.DataFrame(rows()).round(4).to_csv(path, index=False)
    if "page" in parts:
        PAGE.write_text(panel.with_tables(PAGE.read_text("utf-8"), tables()), "utf-8")
