"""Calibration cells for a hazard ratio with sparse groups: many sites as its strata, and rare levels of a covariate."""

import warnings

import attrs
import numpy as np
import pandas as pd
from scipy import special

import postcard_core as pc
from postcard_survival import samplesize_logrank
from postcard_survival.logrank import compare
from postcard_survival.risk_sets import RiskSets

STRATIFIED = {"name": "hazard_ratio", "stratify": "site"}


@attrs.frozen
class Sites:
    """A `data_fun`. Within a site the marginal hazard ratio is exact, and a normal copula ties times to `x`.

    Attributes:
        sizes: `"equal"` chances, fixed `"quotas"`, `"lognormal"` chances, or `"one large"` site with a third of all.
        risks: The standard deviation of the sites' log hazards.
        risk_by_size: Whether the larger sites have the lower hazards, or the higher if `risks` is negative.
        visits: If not 0, times are known to the next of so many visits in a median time.
        block: The size of the blocks within sites, or 0 for simple randomisation.
    """

    count: int
    ratio: float = 0.7
    share: float = 0.5
    sizes: str = "equal"
    risks: float = 0
    risk_by_size: bool = False
    correlation: float = 0
    shape: float = 1
    visits: int = 0
    block: int = 0
    accrual: float = 1.5
    follow_up: float = 1.75

    def __call__(self, n, rng):
        ranks = special.ndtri((np.arange(self.count) + 0.5) / self.count)
        chances = np.exp(ranks) if self.sizes == "lognormal" else np.ones(self.count)
        chances[-1] = self.count / 2 if self.sizes == "one large" else chances[-1]
        site = rng.choice(self.count, n, p=chances / chances.sum())
        site = np.arange(n) % self.count if self.sizes == "quotas" else site
        risks = -ranks if self.risk_by_size else np.random.default_rng(0).permutation(ranks)
        arm, x = self._arms(site, rng), rng.standard_normal(n)
        rank = self.correlation * x + np.sqrt(1 - self.correlation**2) * rng.standard_normal(n)
        hazard = np.log(2) * np.exp(self.risks * risks[site]) * self.ratio**arm
        time = (-special.log_ndtr(-rank) / hazard) ** (1 / self.shape)
        time = np.ceil(time * self.visits) / self.visits if self.visits else time
        end = self.follow_up + self.accrual * rng.random(n)
        return pd.DataFrame(
            {"time": np.minimum(time, end), "event": 1 * (time <= end), "arm": arm, "site": site, "x": x}
        )

    def _arms(self, site, rng):
        if not self.block:
            return (rng.random(len(site)) < self.share).astype(int)
        order, sizes = np.argsort(site, kind="stable"), np.bincount(site)
        room = -(-sizes // self.block) * self.block
        blocks = np.tile(np.arange(self.block) < round(self.share * self.block), (room.sum() // self.block, 1))
        places = np.arange(len(site)) + np.repeat(np.cumsum(room - sizes) - (room - sizes), sizes)
        arm = np.empty(len(site), dtype=int)
        arm[order] = rng.permuted(blocks, axis=1).ravel()[places]
        return arm


#: Each setting's population, and how its plan and analysis depart from the plain ones.
SETTINGS = {
    "equal sites": ({}, {}),
    "unequal sizes and risks": ({"sizes": "lognormal", "risks": 0.6}, {}),
    "blocks of 4": ({"block": 4}, {}),
    "2:1, ratio 0.6": ({"share": 2 / 3, "ratio": 0.6}, {}),
    "a covariate": ({"correlation": 0.6}, {}),
    "history of 300": ({}, {"history": 300}),
    "one large site of low risk": ({"sizes": "one large", "risks": 0.5, "risk_by_size": True}, {}),
}
NOT_TUNED_ON = {
    "larger sites have less risk": ({"sizes": "lognormal", "risks": 0.6, "risk_by_size": True}, {}),
    "larger sites have more risk": ({"sizes": "lognormal", "risks": -0.4, "risk_by_size": True, "follow_up": 0.5}, {}),
    "very unequal risks, few events": ({"risks": 1, "accrual": 0.5, "follow_up": 0.3, "ratio": 0.6}, {}),
    "equal quotas": ({"sizes": "quotas"}, {}),
    "1:2, ratio 0.5": ({"share": 1 / 3, "ratio": 0.5, "risks": 0.3}, {}),
    "ratio 1.4, heavy ties": ({"ratio": 1.4, "visits": 4, "sizes": "lognormal"}, {}),
    "margin 1.4, falling hazard": ({"ratio": 1, "shape": 0.7, "risks": 0.4}, {"margin": 1.4}),
    "2:1 in blocks of 6, a covariate": ({"share": 2 / 3, "block": 6, "correlation": 0.5, "sizes": "lognormal"}, {}),
    "a score, rising hazard": ({"correlation": 0.7, "shape": 1.5, "risks": 0.5, "sizes": "lognormal"}, {"score": True}),
    "ratio 0.8, history of 400": ({"ratio": 0.8, "sizes": "lognormal", "risks": 0.4}, {"history": 400}),
    "history of 8,000": ({"sizes": "lognormal", "risks": 0.4, "ratio": 0.6}, {"history": 8000}),
    "history from 15 other sites": ({"risks": 0.4}, {"sites_before": 15}),
}
ALL_SETTINGS = SETTINGS | NOT_TUNED_ON


@attrs.frozen
class _Cell:
    scenario: str
    sites: int

    @property
    def population(self):
        return Sites(self.sites, **ALL_SETTINGS[self.scenario][0])

    @property
    def own(self):
        return ALL_SETTINGS[self.scenario][1]

    @property
    def terms(self):
        return "x" if self.population.correlation else "1"

    @property
    def options(self):
        """What the plan and the trial share."""
        block, test = self.population.block, {name: self.own[name] for name in ("margin",) if name in self.own}
        blocks = {"strata": "site", "randomization": "permuted_block", "block_size": block} if block else {}
        side = "less" if self.population.ratio < test.get("margin", 1) else "greater"
        return {"estimator": STRATIFIED, "alternative": side, "verbose": 0, **blocks, **test}

    def plan(self, rng):
        """The table of sizes from a new history, and the trained score if the trial uses it."""
        trial, options = self.population, self.options
        controls = attrs.evolve(trial, count=self.own.get("sites_before", trial.count), ratio=1, accrual=0, follow_up=4)
        options |= {"n_strata": trial.count} if "sites_before" in self.own else {}
        options |= {"learners": ["glm"]} if trial.correlation else {}
        options |= {"accrual": trial.accrual, "follow_up": trial.follow_up}
        history = controls(self.own.get("history", 2000), rng).drop(columns="arm")
        plan = pc.plan_trial(f"Surv(time, event) ~ {self.terms}", history, trial.ratio, trial.share, **options)
        return plan.to_frame(), plan.model if "score" in self.own else None

    def formula(self, model):
        return "Surv(time, event) ~ arm" + " + x" * (self.terms == "x" and model is None)


@attrs.frozen
class StratifiedPower(_Cell):
    """Trials of the size that was planned for 90% power, from each of several histories."""

    def run(self, seed, trials=4000, histories=4):
        rng, population, found = np.random.default_rng([seed, 2]), self.population, []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pc.PostcardWarning)
            for _ in range(histories):
                table, model = self.plan(rng)
                n = int(table.n.iloc[(self.terms == "x") + (model is not None)])
                is_inside = table.n.between(table.n_low, table.n_high).all()
                runs = {"n": n, "n_sim": trials // histories, "seed": int(rng.integers(2**31)), "prog_model": model}
                simulation = pc.simulate_trials(
                    self.formula(model), "arm", population.share, data_fun=population, **runs, **self.options
                )
                found.append((n, simulation.replicates.rejected.mean(), is_inside))
        n, power, inside = np.mean(found, axis=0)
        return {"kind": "plan", **attrs.asdict(self), "n": round(n), "trials": trials, "power": power, "inside": inside}


@attrs.frozen
class StratifiedReestimation(_Cell):
    """Trials that start from the size which ignores the strata, and may re-estimate it up to fourfold."""

    null_trials: int = 0

    def run(self, seed, trials=2000):
        population = self.population
        follow_up = {"accrual": population.accrual, "follow_up": population.follow_up}
        test = {name: value for name, value in self.options.items() if name in ("margin", "alternative")}
        n = samplesize_logrank(population.ratio, population.share, control_hazard=np.log(2), **follow_up, **test).total
        options = {"n": n, "n_max": 4 * n, "target_effect": population.ratio, "seed": seed, **self.options}
        options |= {"prog_model": "x"} if "score" in self.own else {}
        formula = self.formula(options.get("prog_model"))

        def simulate(ratio, count):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pc.PostcardWarning)
                trial = attrs.evolve(population, ratio=ratio)
                return pc.simulate_adaptive(formula, "arm", population.share, n_sim=count, data_fun=trial, **options)

        effect = simulate(population.ratio, trials)
        found = {"n": round(effect.mean_size), "trials": trials, "power": effect.rejection_rate}
        if self.null_trials:
            null = simulate(1, self.null_trials)
            found |= {"lower": null.rejection_rate, "upper": null.other_tail}
        return {"kind": "re-estimation", "scenario": self.scenario, "sites": self.sites, **found}


@attrs.frozen
class StratifiedLooks(_Cell):
    """Three evenly spaced looks under staggered entry, with the plan's size and events times the inflation."""

    def run(self, seed, trials=3000, null_trials=6000):
        rng, population = np.random.default_rng([seed, 3]), self.population
        design = pc.sequential_design([1 / 3, 2 / 3, 1])
        row = self.plan(rng)[0].iloc[0]
        n, events = np.ceil(design.inflation * np.array([row.n, row.events])).astype(int)
        due, bounds = np.ceil(events * np.array(design.fractions)).astype(int), np.array(design.efficacy)
        effect, null = (
            np.concatenate(
                [_statistics(attrs.evolve(population, ratio=ratio), n, due, rng) for _ in range(count // 200)]
            )
            for ratio, count in ((population.ratio, trials), (1, null_trials))
        )
        shares = [crossed.any(axis=-1).mean() for crossed in (effect < -bounds, null < -bounds, null > bounds)]
        found = dict(zip(("power", "lower", "upper"), shares, strict=True))
        return {"kind": "looks", **attrs.asdict(self), "n": n, "trials": trials, **found}


@attrs.frozen
class StratifiedEvents(_Cell):
    """Re-estimation from 400 who are part-way through follow-up. The trial then waits for its events."""

    def run(self, seed, trials=3000, samples=30):
        rng, population, found = np.random.default_rng([seed, 4]), self.population, []
        options = {name: value for name, value in self.options.items() if name != "verbose"}
        options |= {"accrual": population.accrual, "follow_up": population.follow_up}
        so_far = attrs.evolve(population, accrual=0.75 * population.accrual, follow_up=0)
        for _ in range(samples):
            blind = so_far(400, rng).drop(columns="arm")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pc.PostcardWarning)
                size = pc.reestimate_sample_size("Surv(time, event) ~ 1", blind, so_far.ratio, so_far.share, **options)
            statistics = _statistics(population, size.n, np.ceil([size.events]).astype(int), rng, trials // samples)
            found.append((size.n, np.mean(statistics < special.ndtri(0.025))))
        n, power = np.mean(found, axis=0)
        return {"kind": "events", **attrs.asdict(self), "n": round(n), "trials": trials, "power": power}


def _statistics(population, n, due, rng, trials=200):
    """The log-rank statistics of some trials on the days when the events that are `due` have come."""
    frames = [attrs.evolve(population, follow_up=np.inf)(n, rng) for _ in range(trials)]
    time, arm, site = (np.array([frame[name] for frame in frames]) for name in ("time", "arm", "site"))
    entry, found = np.sort(population.accrual * rng.random((trials, n))), []
    for day in np.sort(entry + time)[:, due - 1].T[..., None]:
        risk = RiskSets.of(np.minimum(time, day - entry), entry + time <= day, arm, 2, site)
        found.append(compare(risk, 1, 0, None, small_sample=False).statistic)
    return np.transpose(found)


@attrs.frozen
class RareLevel:
    """Trials with no effect, and a level that `expected` participants have. It multiplies their hazard by `risk`."""

    n: int
    share: float
    expected: float
    risk: float
    levels: int = 1

    def __call__(self, n, rng):
        trial = Sites(1, ratio=1, share=self.share, correlation=0.6, follow_up=np.inf)(n, rng)
        chances = np.full(self.levels, self.expected / self.n)  # `n` is that of many trials at once
        level = rng.choice(2 + self.levels, n, p=[*np.array([0.6, 0.4]) * (1 - chances.sum()), *chances])
        time, end = trial.time / np.where(level > 1, self.risk, 1), rng.uniform(1, 3, n)
        return trial.assign(time=np.minimum(time, end), event=1 * (time <= end), level=level)

    def run(self, seed, trials=8000):
        options = {"n": self.n, "n_sim": trials, "data_fun": self, "seed": seed, "estimator": "hazard_ratio"}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pc.PostcardWarning)
            simulation = pc.simulate_trials("Surv(time, event) ~ arm + x + factor(level)", "arm", self.share, **options)
        found = simulation.replicates
        return {
            "kind": "rare",
            "scenario": f"{self.levels} of about {self.expected:g}, hazard times {self.risk:g}",
            "allocation": "1:1" if self.share == 0.5 else "2:1",
            "n": self.n,
            "trials": trials,
            "lower": (found.rejected & (found.estimate < 1)).mean(),
            "upper": (found.rejected & (found.estimate > 1)).mean(),
            "failed": simulation.n_failed / trials,
        }


def cells():
    fixed_history = ("history of 300", "history of 8,000", "history from 15 other sites")
    plans = [("equal sites", sites) for sites in (1, 5, 30, 100, 200)]
    plans += [(name, sites) for name in list(ALL_SETTINGS)[1:] for sites in (30, 200)]
    again = [("equal sites", sites) for sites in (1, 30, 100, 200)]
    again += [(name, 200) for name in list(ALL_SETTINGS)[1:] if name not in fixed_history]
    with_tails = ("equal sites", "2:1, ratio 0.6", "2:1 in blocks of 6, a covariate", "very unequal risks, few events")
    looks = [("equal sites", 1), ("equal sites", 200), ("unequal sizes and risks", 100), ("blocks of 4", 200)]
    return [
        *(StratifiedReestimation(*cell, 4000 * (cell[0] in with_tails and cell[1] == 200)) for cell in again),
        *(StratifiedPower(*cell) for cell in plans),
        *(StratifiedLooks(*cell) for cell in looks),
        *(
            RareLevel(n, share, *rare)
            for n in (100, 250)
            for share in (1 / 2, 2 / 3)
            for rare in ((1.5, 5), (2, 0.3, 3))
        ),
        *(StratifiedEvents(*cell) for cell in looks[1:]),
        StratifiedEvents("unequal sizes and risks", 200),
    ]
