"""Whether a trial of the planner's safe size reaches its power, when the effect varies between participants."""

import warnings

import numpy as np

import postcard_core as pc
from tests.calibration.scenarios import ALLOCATIONS, OUTCOMES, participants

TARGETS = [
    ("gaussian", "ate", 0.8),
    ("gaussian", "ate", -1.5),
    ("binomial", "ate", 0.2),
    ("binomial", "ate", -0.2),
    ("binomial", "risk_ratio", 0.5),
    ("binomial", "odds_ratio", 0.4),
    ("binomial", "odds_ratio", 2.5),
    *((outcome, "rate_ratio", ratio) for outcome in list(OUTCOMES)[2:] for ratio in (0.6, 1.6)),
]
COVARIATES = "x1 + x2 + x3 + x4"


def treated_mean(outcome, estimand, target, psi0):
    """A map of each participant's mean that makes the marginal effect equal `target`, in closed form."""
    odds = target * psi0 / (1 - psi0)
    psi1 = {"ate": psi0 + target, "odds_ratio": odds / (1 + odds)}.get(estimand, target * psi0)
    if outcome == "gaussian":
        return lambda mu: mu + target
    if outcome == "binomial" and psi1 > psi0:
        return lambda mu: 1 - (1 - mu) * (1 - psi1) / (1 - psi0)
    return lambda mu: mu * psi1 / psi0


def check_bound(outcome, estimand, target, allocation, n_sim, seed):
    """Plan from 2,000 controls, then simulate fresh trials, not resampled ones, with the frozen score."""
    rng, share = np.random.default_rng(seed), ALLOCATIONS[allocation]
    offset = " + offset(log(time))" * (outcome == "rates")
    design = {"family": OUTCOMES[outcome][0], "estimand_fun": estimand, "seed": seed, "verbose": 0}
    history = participants(outcome, 2000, rng, share=0, curved=True).drop(columns="A")
    psi0 = participants(outcome, 1_000_000, rng, share=0, curved=True).y.mean()
    effect = treated_mean(outcome, estimand, target, psi0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plan = pc.plan_trial(
            f"y ~ {COVARIATES}{offset}",
            history,
            target,
            share,
            prog_formula=f"y ~ .{offset}",
            learners=["glm", {"name": "mars", "degree": 2, "grid": {}}],
            **design,
        )
        warned = any(issubclass(item.category, pc.PostcardWarning) for item in caught)
        for row, terms in zip(plan.to_frame().itertuples(), ("A", f"A + {COVARIATES}", "A"), strict=True):
            simulation = pc.simulate_trials(
                f"y ~ {terms}{offset}",
                "A",
                share,
                n=row.n_bound,
                n_sim=n_sim,
                data_fun=lambda n, rng: participants(outcome, n, rng, share, True, effect),
                prog_model=plan.model if row.analysis == "Prognostic score" else None,
                variance="small_sample",
                alternative=plan.assumptions["alternative"],
                **design,
            )
            cell = {"outcome": outcome, "estimand": estimand, "target": target, "allocation": allocation}
            yield cell | {
                "analysis": row.analysis,
                "n": row.n_bound,
                "power": simulation.rejection_rate,
                "warned": warned,
            }
