"""The level of the tests of interaction, as the tables of `docs/subgroups.md`: `python -m tests.calibration.subgroups`.

Every subgroup has the same true effect, which is not zero, and its own baseline. For the first table each is analysed
for many trials at once, by the calls that `analyze` makes. Names of rows on the command line run those alone.
"""

import sys
import zlib

import numpy as np
import pandas as pd
from scipy import special

import postcard_core as pc
from postcard_core.analysis.preparation import assemble, read_trial
from postcard_core.analysis.specification import specify
from postcard_core.errors import Notes
from postcard_core.inference.findings import find_effects
from postcard_rerandomization.allocation import minimise, rank_within
from postcard_subgroups.interaction import as_risks, can_be_compared, independent_test
from tests.subgroups.trials import CLUSTER_MEANS, clustered, quietly

TRIALS, AT_ONCE, ONE_BY_ONE = 10_000, 500, 1500
#: The subgroups' sizes, and the treated arm's probability.
SPLITS = {
    "30 + 30": ((30, 30), 1 / 2),
    "20 + 180": ((20, 180), 1 / 2),
    "40 + 160, 2:1": ((40, 160), 2 / 3),
    "15 + 30 + 60 + 120": ((15, 30, 60, 120), 1 / 2),
    "8 of 20": ((20,) * 8, 1 / 2),
    "12 of 10": ((10,) * 12, 1 / 2),
    "150 + 450": ((150, 450), 1 / 2),
}


def linear(arm, place, rng):
    """`place` runs from 0 in the first subgroup, which is the smallest and twice as noisy, to 1 in the last."""
    x = rng.normal(size=len(arm))
    y = 0.5 * arm + place + (0.4 + 0.4 * place) * x + 0.2 * x**2 + (2 - place) * rng.normal(size=len(arm))
    return pd.DataFrame({"arm": arm, "x": x, "y": y})


def binary(treated_risk, lowest=0.2):
    def draw(arm, place, rng):
        x, control = rng.uniform(-1, 1, len(arm)), lowest * (2 - place)
        risk = np.where(arm, treated_risk(control), control) * (1 + 0.6 * x)
        return pd.DataFrame({"arm": arm, "x": x, "site": 1 * (x > 0), "y": 1 * (rng.random(len(arm)) < risk)})

    return draw


def times(arm, place, rng):
    """The hazards are proportional over all values of `x` together, with a ratio of 0.7."""
    x, noise = rng.normal(size=(2, len(arm)))
    life = -special.log_ndtr(0.6 * x + 0.8 * noise) / (0.7**arm * (1 - 0.5 * place))
    seen = rng.uniform(0.5, 2.5, len(arm))
    return pd.DataFrame({"arm": arm, "x": x, "time": np.minimum(life, seen), "event": 1 * (life <= seen)})


def alive(arm, place, rng):
    """Treatment adds 0.1 to the share that is alive at time 1."""
    x, noise = rng.normal(size=(2, len(arm)))
    life = special.log_ndtr(0.6 * x + 0.8 * noise) / np.log(0.5 + 0.2 * place + 0.1 * arm)
    seen = rng.uniform(0.5, 3.5, len(arm))
    return pd.DataFrame({"arm": arm, "x": x, "time": np.minimum(life, seen), "event": 1 * (life <= seen)})


def graded(arm, place, rng):
    """Five levels, of which the covariate explains more in the later subgroups."""
    (x, noise), slope = rng.normal(size=(2, len(arm))), 0.3 + 0.4 * place
    latent = 0.5 * arm + slope * x + np.sqrt(1 - slope**2) * noise
    return pd.DataFrame({"arm": arm, "x": x, "y": np.digitize(latent, [-1, -0.2, 0.4, 1.2])})


def counts(arm, place, rng):
    """Overdispersed, with a rate ratio of 0.7."""
    x = rng.normal(size=len(arm))
    rate = (1 + 2 * place) * 0.7**arm * np.exp(0.4 * x) * rng.gamma(2, 0.5, len(arm))
    return pd.DataFrame({"arm": arm, "x": x, "y": rng.poisson(rate)})


def visits(arm, place, rng):
    """Three visits. After each, those who do badly are likelier to leave."""
    n = len(arm)
    x = rng.normal(size=n)
    noise = (1.5 - 0.5 * place) * rng.normal(size=(3, n)).cumsum(axis=0)
    y = place + 0.7 * x + np.array([[0.2], [0.4], [0.6]]) * arm + noise
    y[1:][np.logical_or.accumulate(rng.random((2, n)) < np.where(noise[:2] < 0, 0.15, 0.05))] = np.nan
    who = np.repeat(np.arange(n), 3)
    return pd.DataFrame({"id": who, "week": np.tile([1, 2, 3], n), "arm": arm[who], "x": x[who], "y": y.T.ravel()})


def risks(estimand):
    return {"family": "binomial", "estimand_fun": estimand}


PLAIN, MMRM = "y ~ arm + x", {"name": "mmrm", "visit": "week"}
ENDPOINTS = {
    "Mean difference": (linear, PLAIN, "glm", {}),
    "Risk difference": (binary(lambda p: p - 0.08), PLAIN, "glm", risks("ate")),
    "Risk ratio": (binary(lambda p: 0.7 * p), PLAIN, "glm", risks("psi1 / psi0")),
    "Risk ratio, rare": (binary(lambda p: 0.7 * p, 0.05), PLAIN, "glm", risks("psi1 / psi0")),
    "Odds ratio": (binary(lambda p: 0.6 * p / (1 - 0.4 * p)), PLAIN, "glm", risks("odds_ratio")),
    "Hazard ratio": (times, "Surv(time, event) ~ arm + x", "hazard_ratio", {}),
    "MMRM": (visits, PLAIN, MMRM, {"participant": "id"}),
    "Rate ratio": (counts, PLAIN, "glm", {"family": "poisson", "estimand_fun": "rate_ratio"}),
    "Risk difference, Wald's": (binary(lambda p: p - 0.08), PLAIN, "glm", risks("ate") | {"inference": "wald"}),
    "`mantel_haenszel`": (binary(lambda p: p - 0.08), "y ~ arm", {"name": "mantel_haenszel", "stratify": "site"}, {}),
    "`mann_whitney`": (graded, PLAIN, "mann_whitney", {}),
    "`survival`": (alive, "Surv(time, event) ~ arm + x", {"name": "survival", "tau": 1}, {}),
}


def analysed(endpoint, share, data, count):
    """The effects in `count` trials that stand one after another in `data`, and which of them a test can use."""
    _, formula, estimator, options = ENDPOINTS[endpoint]
    spec, notes = specify(formula, "arm", share, estimator, options), Notes()
    trial = read_trial(spec, spec.choose_rows(data, notes), None, notes)
    spec = spec.for_outcomes(trial.cohort.outcomes, notes)
    trials = assemble(spec, trial.cohort.as_trials(count), trial.arms, None, notes, lost_rows=False)
    findings = find_effects(trials, spec.method)
    with np.errstate(all="ignore"):
        effects = as_risks(findings.estimates, trials, spec.method, (1, 0)) or findings.effects
    return effects, can_be_compared(effects) & ~np.isin(range(count), list(findings.failures))[:, None]


def draw(endpoint, split, count, rng):
    """A frame for each subgroup."""
    sizes, share = SPLITS[split]
    places = np.linspace(0, 1, len(sizes))
    arms = (1 * (rng.random(count * size) < share) for size in sizes)
    return [ENDPOINTS[endpoint][0](arm, place, rng) for arm, place in zip(arms, places, strict=True)]


def p_values(endpoint, split, frames, count):
    """Each trial's p-value, or NaN, and whether the first subgroup's estimate is above the last's."""
    each, counted = zip(*(analysed(endpoint, SPLITS[split][1], data, count) for data in frames), strict=True)
    return independent_test(each, np.array(counted)).p_value[:, 0], (each[0].value > each[-1].value)[:, 0]


def cell(endpoint, split, trials=TRIALS):
    """Rejections at 5% among the trials with a test, the share of those in each tail, and the share with a test."""
    rng = np.random.default_rng(zlib.crc32(f"{endpoint}{split}".encode()))
    batches = [
        p_values(endpoint, split, draw(endpoint, split, AT_ONCE, rng), AT_ONCE) for _ in range(trials // AT_ONCE)
    ]
    p, is_above = np.concatenate(batches, axis=1)
    rejects, is_above = p[~np.isnan(p)] < 0.05, is_above[~np.isnan(p)] == 1
    return rejects.mean(), (rejects & ~is_above).mean(), (rejects & is_above).mean(), len(rejects) / trials


def shown(endpoint, split):
    level, below, above, tested = cell(endpoint, split)
    tails = f" ({100 * below:.1f}, {100 * above:.1f})" if len(SPLITS[split][0]) == 2 else ""
    return f"{100 * level:.1f}{tails}{'†' * (tested < 0.95)}"


def balanced(randomization):
    """120 participants at four sites that differ much. The subgroups cut across them."""

    def analyse(rng):
        site, g = rng.integers(0, 4, 120), 1 * (rng.random(120) < 1 / 3)
        if randomization == "minimization":
            arm = minimise(site[None, None], np.array([0.5, 0.5]), rng)[0]
        else:
            place, blocks = rank_within(site), rng.permuted(np.tile([0, 0, 1, 1], (4, 30, 1)), axis=-1)
            arm = blocks[site, place // 4, place % 4]
        data = pd.DataFrame({"site": site, "g": g, "arm": arm, "y": 0.5 * arm + site + g + rng.normal(size=120)})
        return pc.analyze("y ~ arm", "arm", 0.5, data, by="g", strata="site", randomization=randomization)

    return analyse


def in_clusters(count):
    """The jackknife uses the estimates alone, and these are the unadjusted participant averages."""
    return lambda rng: pc.analyze("y ~ arm", "arm", 0.5, clustered(count, rng), by="g", estimator=CLUSTER_MEANS)


DESIGNS = {
    "Permuted blocks by site": balanced("permuted_block"),
    "Minimisation by site": balanced("minimization"),
    "12 shared clusters": in_clusters(12),
    "24 shared clusters": in_clusters(24),
}


def shown_for_design(name):
    rng, found = np.random.default_rng(zlib.crc32(name.encode())), []
    with quietly():
        for _ in range(ONE_BY_ONE):
            result = DESIGNS[name](rng)
            first, second = (result.subgroup(g).estimate for g in (0, 1))
            found.append((result.interaction().p_value[0] < 0.05) * np.sign(second - first))
    below, above = (100 * np.mean(np.array(found) == side) for side in (-1, 1))
    return f"{below + above:.1f} ({below:.1f}, {above:.1f})"


if __name__ == "__main__":
    print(f"| Effect | {' | '.join(SPLITS)} |\n|{' --- |' * (1 + len(SPLITS))}")
    wanted = sys.argv[1:] or [*ENDPOINTS, *DESIGNS]
    for name in filter(ENDPOINTS.get, wanted):
        print(f"| {name} | {' | '.join(shown(name, split) for split in SPLITS)} |", flush=True)
    print("\n| Design | Level |\n| --- | --- |")
    for name in filter(DESIGNS.get, wanted):
        print(f"| {name} | {shown_for_design(name)} |", flush=True)
