"""Whether sizes from assumptions deliver 90% power under `analyze`: `python -m tests.calibration.assumed`."""

import warnings

import numpy as np
import pandas as pd
from scipy import optimize, special

import postcard_core as pc

TRIALS = 4000
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def risks(p0, p1, **more):
    return {"control_risk": p0, "treated_risk": p1, **more}


def rates(r0, r1, overdispersion, **more):
    given = {"control_rate": r0, "treated_rate": r1, "overdispersion": overdispersion}
    return {**given, "estimand_fun": "rate_ratio", **more}


CASES = [
    {"target_effect": 5, "sd": 12},
    {"target_effect": 1, "sd": 1},
    {"target_effect": 5, "sd": 12, "r_squared": 0.5},
    {"target_effect": 0, "sd": 10, "margin": -5, "r_squared": 0.3},
    {"target_effect": 5, "sd": 10, "treated_sd": 15, "r_squared": 0.4},
    {"control_mean": 20, "treated_mean": 16, "sd": 8, "r_squared": 0.4, "estimand_fun": "rate_ratio"},
    risks(0.3, 0.2),
    risks(0.6, 0.3),
    risks(0.1, 0.03, estimand_fun="risk_ratio"),
    risks(0.05, 0.15, estimand_fun="risk_ratio"),
    risks(0.8, 0.8, margin=-0.1),
    risks(0.95, 0.95, margin=-0.07),
    risks(0.1, 0.1, margin=2, estimand_fun="risk_ratio"),
    risks(0.4, 0.25, r_squared=0.3),
    risks(0.3, 0.12, r_squared=0.25, estimand_fun="odds_ratio"),
    risks(0.15, 0.3, r_squared=0.2, estimand_fun="risk_ratio"),
    rates(1.2, 0.84, 0.6, follow_up_time=2),
    rates(1, 0.6, 0),
    rates(0.2, 0.08, 0.5),
    rates(2, 3, 1, follow_up_sd=0.4),
    rates(2, 1.4, 0.8, r_squared=0.25),
    rates(1.5, 1.5, 0.5, margin=1.4),
    rates(3, 2, 0.5, estimand_fun="ate"),
]


def logistic_risks(given, x, arm):
    """A logistic model with these risks and this R-squared. The formula assumes a probit one."""

    def intercept(risk, slope):
        return optimize.brentq(lambda a: WEIGHTS @ special.expit(a + slope * NODES) - risk, -30, 30)

    def r_squared(slope):
        p0 = given["control_risk"]
        return WEIGHTS @ (special.expit(intercept(p0, slope) + slope * NODES) - p0) ** 2 / (p0 * (1 - p0))

    slope = optimize.brentq(lambda slope: r_squared(slope) - given["r_squared"], 0, 6) if given["r_squared"] else 0
    levels = np.array([intercept(given[name], slope) for name in ("control_risk", "treated_risk")])
    return special.expit(levels[arm] + slope * x)


def population(given):
    """A `data_fun` for a size's `assumptions`, with the one covariate `x`."""

    def draw(n, rng):
        x, arm, time = rng.normal(size=n), (rng.random(n) < given["exposure_prob"]).astype(int), np.ones(n)
        if "sd" in given:
            explained = given["r_squared"] * given["sd"] ** 2
            means = np.array([given.get("control_mean", 0), given.get("treated_mean", given["target_effect"])])
            noise = np.sqrt(np.array([given["sd"], given["treated_sd"]]) ** 2 - explained)
            y = rng.normal(means[arm] + np.sqrt(explained) * x, noise[arm])
        elif "control_risk" in given:
            y = (rng.random(n) < logistic_risks(given, x, arm)).astype(int)
        else:
            length, spread, k = given["follow_up_time"], given["follow_up_sd"], given["overdispersion"]
            time = length + spread * np.sqrt(12) * (rng.random(n) - 0.5)
            seen = given["r_squared"] * (1 / (given["control_rate"] * length) + k)
            slope, rest = np.sqrt(np.log1p(seen)), (1 + k) / (1 + seen) - 1
            frailty = np.exp(slope * x - slope**2 / 2) * (rng.gamma(1 / rest, rest, n) if rest else 1)
            y = rng.poisson(np.array([given["control_rate"], given["treated_rate"]])[arm] * time * frailty)
        return pd.DataFrame({"y": y, "arm": arm, "x": x, "time": time})

    return draw


def simulated_power(case, share, n_sim, seed=0):
    """The planned size, and the power of that many participants, randomised by the toss of a coin."""
    size = pc.samplesize_assumed(exposure_prob=share, **case)
    given = size.assumptions
    family = "gaussian" if "sd" in given else "binomial" if "control_risk" in given else "poisson"
    formula = "y ~ arm" + " + x" * given["covariates"] + " + offset(log(time))" * (family == "poisson")
    test = {name: case[name] for name in ("estimand_fun", "margin") if name in case}
    test |= {"alternative": given["alternative"], "estimator": "glm", "family": family}
    trials = pc.simulate_trials(
        formula, "arm", share, n=size.total, n_sim=n_sim, data_fun=population(given), seed=seed, verbose=0, **test
    )
    return size.total, trials.rejection_rate


if __name__ == "__main__":
    warnings.simplefilter("ignore", pc.PostcardWarning)
    for case in CASES:
        found = [simulated_power(case, share, TRIALS) for share in (1 / 2, 2 / 3, 1 / 3)]
        print(*(f"{n:5d} {power:.1%}" for n, power in found), case, flush=True)
