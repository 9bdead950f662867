"""The number of clusters for a two-arm trial, from their sizes and their intracluster correlation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_builtin.clusters.estimator import CLUSTER
from postcard_builtin.clusters.grouping import AVERAGES, Array
from postcard_builtin.clusters.sizes import FEWEST, Sizes, too_few
from postcard_core.toolkit import (
    Notes,
    OutcomeRange,
    PlannedTrial,
    PlanningModel,
    check_choice,
    check_number,
    check_whole,
    resolve_component,
    size_without_history,
)

_DEFAULT_TRIALS = 2000


class ClusterSize(pc.SampleSize):
    """A number of clusters. `n_control`, `n_treated` and `total` count whole ones."""

    @property
    def participants(self) -> int:
        """The number of participants to expect in `total` clusters."""
        return math.ceil(self.total * float(self.assumptions["cluster_size"]) - 1e-9)


def samplesize_cluster(
    target_effect: float,
    exposure_prob: float,
    *,
    average: str,
    icc: float,
    cluster_size: float | Sequence[int],
    size_cv: float | None = None,
    sd: float | None = None,
    control_mean: float | None = None,
    family: str = "gaussian",
    estimand_fun: Any = "ate",
    power: float = 0.9,
    alpha: float = 0.05,
    margin: float | None = None,
    alternative: str | None = None,
    simulate: bool | int = False,
    seed: int = 0,
) -> ClusterSize:
    """How many clusters an unadjusted analysis by the estimator `cluster` needs.

        clusters = (z(1 - alpha / 2) + z(power))^2 v / distance^2 + allowance

    `v` is the variance per cluster, and `distance` runs from the margin to the target, both on the scale of the test.
    The allowance is for the t quantile. The effect and the outcome are taken to be unrelated to a cluster's size.

    Args:
        target_effect: The true value of the estimand.
        exposure_prob: The share of the clusters that is treated.
        average: `"participant"` or `"cluster"`, as in the analysis.
        icc: The correlation of two outcomes in one cluster, in either arm. For a binary outcome it is that of the
            zeros and ones, and not that of a logistic mixed model.
        cluster_size: The mean number of participants with an outcome, or a list of sizes like those to come.
        size_cv: With a mean size, the sizes' standard deviation over their mean.
        sd: For the gaussian family, the outcome's standard deviation, between and within clusters together.
        control_mean: The control arm's mean or risk. A difference in the gaussian family needs none.
        family: `"gaussian"`, or `"binomial"`, in which each arm's variance follows from its risk.
        estimand_fun: As in an analysis.
        power: The desired power.
        alpha: The two-sided level. The tested side gets half of it.
        margin: The estimand's value under the null hypothesis. By default no effect.
        alternative: `"greater"` or `"less"`. By default the side of the margin on which the target lies.
        simulate: `True` or a number of trials, to check the power and the type I error. Clusters then have
            lognormal sizes unless those are listed, and normal means or beta-distributed risks.
        seed: The seed of that simulation.
    """
    average, alpha = check_choice("average", average, AVERAGES), check_number("alpha", alpha, 0, 1)
    power, sizes = check_number("power", power, alpha / 2, 1), Sizes.checked(cluster_size, size_cv)
    n_sim = _DEFAULT_TRIALS if simulate is True else 0 if simulate is False else check_whole("simulate", simulate, 100)
    if check_whole("seed", seed) and not n_sim:
        raise pc.PostcardError("seed would have no effect without simulate. Pass both or neither.")
    trial = PlannedTrial(
        estimand=_estimand(estimand_fun),
        target_effect=check_number("target_effect", target_effect),
        exposure_prob=check_number("exposure_prob", exposure_prob, 0, 1),
        margin=None if margin is None else check_number("margin", margin),
        alpha=alpha,
        alternative=alternative,
        options={},
    )
    means, sd = _outcome(trial, family, control_mean, sd)
    population = _Population(trial, average, sizes, means, sd, 0.0 if icc == 0 else check_number("icc", icc, 0, 1))
    clusters, test = size_without_history(population, trial, power, _bounds(sd))

    assumptions = {
        "n_counts": "clusters",
        "estimand": trial.estimand.text,
        "target_effect": trial.target_effect,
        **{name: value for name, value in test.items() if control_mean is not None or not name.startswith("psi")},
        "exposure_prob": trial.exposure_prob,
        "average": average,
        "family": family,
        "sd": sd,
        "icc": population.icc,
        "cluster_size": sizes.mean,
        "size_cv": sizes.cv,
        "design_effect": population.design_effect,
        "power": power,
        "alpha": alpha,
    }
    size, notes = ClusterSize(clusters, assumptions), Notes()
    notes.add(f"The {size.total:,} clusters hold about {size.participants:,} participants.", code="cluster_sizes")
    population.outcome_range.note_margin(
        trial.margin, trial.estimand, trial.hypothesis_at(np.array(means)).scale, notes
    )
    if size.total < FEWEST:
        notes.warn(too_few(size.total), code="few_clusters")
    if n_sim:
        assumptions |= _check_by_simulation(size, population, n_sim, seed, notes)
    return ClusterSize(clusters, assumptions, notes.release(), {"versions": {"postcard-core": pc.__version__}})


def _estimand(given: Any) -> pc.Estimand:
    if callable(given) or (isinstance(given, str) and ("psi1" in given or "psi0" in given)):
        return pc.Estimand(name="custom", fun=given)
    return resolve_component(pc.Estimand, given)


def _bounds(sd: float | None) -> tuple[float, float]:
    return (0, 1) if sd is None else (-math.inf, math.inf)


def _outcome(trial: PlannedTrial, family: str, mean: Any, sd: Any) -> tuple[tuple[float, float], float | None]:
    """The two arms' means, and the standard deviation unless the outcome is binary."""
    is_binary = check_choice("family", family, ("gaussian", "binomial")) == "binomial"
    if is_binary != (sd is None):
        raise pc.PostcardError(
            'Pass either sd, or family="binomial", in which the standard deviation follows from control_mean.'
        )
    if mean is None and (is_binary or not trial.estimand.ignores_a_shift):
        raise pc.PostcardError("The size depends on the control arm's mean or risk. Pass control_mean.")
    psi0 = 0.0 if mean is None else check_number("control_mean", mean, *_bounds(sd))
    return (psi0, trial.treated_mean(psi0, _bounds(sd))), None if is_binary else check_number("sd", sd, 0)


@attrs.frozen(eq=False)
class _Population(PlanningModel):
    """Clusters with the planned sizes and correlation. The outcome is binary if there is no `sd`."""

    trial: PlannedTrial
    average: str
    sizes: Sizes
    means: tuple[float, float]
    sd: float | None
    icc: float

    @property
    def design_effect(self) -> float:
        """The variance over that of as many independent participants."""
        return self.sizes.mean * self.sizes.variance(self.icc, 1 - self.icc, self.average)

    @property
    def outcome_range(self) -> OutcomeRange:
        """A margin that no two means within 2.5 SDs of the controls' give is likely in the wrong unit."""
        usual = (0, 1) if self.sd is None else (self.means[0] - 2.5 * self.sd, self.means[0] + 2.5 * self.sd)
        return OutcomeRange(_bounds(self.sd), usual)

    def variance(self, predictions: Array | None, rows: Array) -> float:
        means, treated = np.array(self.means), self.trial.exposure_prob
        variances = means * (1 - means) if self.sd is None else np.full(2, self.sd**2)
        per_cluster = variances * self.design_effect / self.sizes.mean
        return self.trial.on_test_scale(self.means, np.diag(per_cluster / [1 - treated, treated]))

    def control_mean(self) -> float:
        return self.means[0]

    def allowance(self, usual: float) -> float:
        return self.sizes.allowance(usual, self.trial.exposure_prob, self.average)

    def draw(self, count: int, treated: float, rng: np.random.Generator) -> pd.DataFrame:
        member = np.repeat(np.arange(count), self.sizes.draw(count, rng))
        arm = (rng.random(count) < treated).astype(int)
        means, n = np.array(self.means)[arm], len(member)
        if self.sd is not None:
            shared = rng.normal(means, self.sd * math.sqrt(self.icc))
            y = rng.normal(shared[member], self.sd * math.sqrt(1 - self.icc))
        else:
            risks = rng.beta(*np.array([means, 1 - means]) * (1 / self.icc - 1)) if self.icc else means
            y = (rng.random(n) < risks[member]).astype(np.float64)
        return pd.DataFrame({"y": y, "arm": arm[member], "cluster": member})


def _check_by_simulation(
    size: ClusterSize, population: _Population, n_sim: int, seed: int, notes: Notes
) -> dict[str, Any]:
    """The power at the target effect, and the type I error on the tested side."""
    given, trial, treated = size.assumptions, population.trial, size.n_treated / size.total

    def simulation(effect: float) -> pc.Simulation:
        psi0 = population.means[0]
        source = attrs.evolve(population, means=(psi0, trial.estimand.reach(effect, psi0, _bounds(population.sd))))
        return pc.simulate_trials(
            "y ~ arm",
            "arm",
            treated,
            n=size.total,
            n_sim=n_sim,
            data_fun=lambda count, rng: source.draw(count, treated, rng),
            estimator=CLUSTER.configure(cluster="cluster", average=given["average"]),
            family=given["family"],
            estimand_fun=trial.estimand,
            margin=trial.margin,
            alpha=trial.alpha,
            alternative=given["alternative"],
            seed=seed,
        )

    with_effect, without = simulation(trial.target_effect), simulation(given["margin"])
    power, error = with_effect.rejection_rate, with_effect.mc_errors["rejection_rate"]
    if power + 2 * (error or 0) < given["power"]:
        notes.warn(
            f"The simulated power is {power:.1%}, short of the formula's {given['power']:.0%}. Add clusters.",
            code="simulated_power_short",
        )
    return {
        "n_sim": n_sim,
        "seed": seed,
        "simulated_power": power,
        "simulated_power_mcse": error,
        "type_1_error": without.rejection_rate,
        "type_1_error_mcse": without.mc_errors["rejection_rate"],
    }
