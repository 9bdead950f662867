"""Whether a size that is planned for a ratio delivers its power, under the analysis that `analyze` runs."""

import itertools
import warnings

import numpy as np

import postcard_core as pc
from tests.calibration.populations import binary, positive

FORMULA = "x1 + x2 + x3"
FAMILIES = {
    "binary": "binomial",
    "poisson": "poisson",
    "negative binomial": "negative_binomial",
    "gamma": {"name": "gamma", "link": "log"},
}
#: Outcome, control mean, estimand and ratio.
TARGETS = [
    *(("binary", risk, "risk_ratio", ratio) for risk, ratio in [(0.1, 3), (0.3, 1.5), (0.3, 0.5), (0.1, 0.25)]),
    *(("binary", risk, "odds_ratio", ratio) for risk, ratio in [(0.2, 2.7), (0.4, 0.4)]),
    *((outcome, 1.5, "rate_ratio", ratio) for outcome in list(FAMILIES)[1:] for ratio in (0.5, 0.7, 1.5, 2)),
]
CELLS = [(*target, share) for target, share in itertools.product(TARGETS, (1 / 2, 2 / 3))]


def check_size(outcome, mean, estimand, ratio, share, n_sim, seed):
    """Plan from 20,000 controls, and then simulate fresh trials of the adjusted analysis's `n_constant`."""
    odds = ratio * mean / (1 - mean) if estimand == "odds_ratio" else 0
    treated = odds / (1 + odds) if odds else ratio * mean
    draw = binary(mean, treated, share) if outcome == "binary" else positive(outcome, mean, treated, share)
    history = draw(60_000, np.random.default_rng(seed)).query("arm == 0").head(20_000).drop(columns="arm")
    design = {"estimator": "glm", "family": FAMILIES[outcome], "estimand_fun": estimand, "seed": seed, "verbose": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.PostcardWarning)
        plan = pc.plan_trial(f"y ~ {FORMULA}", history, ratio, share, prog_formula="y ~ 1", **design)
        n, side = int(plan.to_frame().n_constant[1]), plan.assumptions["alternative"]
        trials = pc.simulate_trials(
            f"y ~ arm + {FORMULA}", "arm", share, n=n, n_sim=n_sim, data_fun=draw, alternative=side, **design
        )
    cell = {"outcome": outcome, "mean": mean, "estimand": estimand, "target": ratio, "share": share}
    return cell | {"n": n, "power": trials.rejection_rate}
