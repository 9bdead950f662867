"""Uses every example plugin by name. `test_installed.py` runs it where they are installed."""

import json

import joblib
import numpy as np
import pandas as pd

import postcard_core as pc


def draw(n, rng):
    return pc.glm_data(
        "y ~ -1 + 0.5*x - 0.5*arm", family="tweedie", x=rng.normal(size=n), arm=rng.integers(0, 2, n), seed=rng
    )


def draw_costs(n, rng):
    x, arm, site = rng.normal(size=n), rng.integers(0, 2, n), rng.choice(["north", "south"], n)
    qaly = rng.normal(0.6 + 0.1 * x + 0.05 * arm + 0.2 * (site == "north"), 0.1)
    return pd.DataFrame({"x": x, "arm": arm, "site": site, "qaly": qaly, "cost": rng.gamma(4, 500 + 200 * arm)})


def net_benefit(n_jobs):
    """The figures of the example estimator, and those of the GLM on a column that holds the net benefit."""
    trial, history = draw_costs(120, np.random.default_rng(0)), draw_costs(600, np.random.default_rng(1))
    history = history.query("arm == 0").drop(columns="arm")

    def figures(outcome, estimator):
        formula, options = f"{outcome} ~ arm", {"estimator": estimator, "n_jobs": n_jobs}
        score = {"data_hist": history, "prog_formula": f"{outcome} ~ x", "learners": ["glm"]}
        fits = [
            pc.analyze(formula, "arm", 0.5, trial, estimator=estimator),
            pc.analyze(formula, "arm", 0.5, trial, **options, **score),
            pc.analyze(formula, "arm", 0.5, trial, estimator=estimator, strata="site", randomization="permuted_block"),
        ]
        # Enough participants in all for more than one worker to get a share.
        simulation = pc.simulate_trials(formula, "arm", 0.5, n=1000, n_sim=600, data_fun=draw_costs, **options)
        return [*(fit.estimate for fit in fits), *(fit.std_error for fit in fits), simulation.estimated_se]

    return [
        figures("Benefit(qaly, cost)", {"name": "net_benefit", "threshold": 30_000}),
        figures("I(30000 * qaly - cost)", "glm"),
    ]


def use(n_jobs):
    trial, history = (
        draw(120, np.random.default_rng(0)),
        draw(600, np.random.default_rng(1)).query("arm == 0").drop(columns="arm"),
    )
    design = {"family": "tweedie", "estimand_fun": "vaccine_efficacy", "n_jobs": n_jobs}
    fit = pc.rctglm_with_prognosticscore(
        "y ~ arm", "arm", 0.5, trial, data_hist=history, learners=["xgboost", "knn"], variance="jackknife", **design
    )
    plan = pc.plan_trial("y ~ x", history, 0.4, 0.5, learners=["knn", "xgboost"], cv_prog_folds=2, **design)
    simulation = pc.simulate_trials(
        "y ~ arm + x", "arm", 0.5, n=120, n_sim=20, data_fun=draw, variance="jackknife", **design
    )
    sizes = [
        pc.samplesize_marginaleffect(history.y, fit.prog.model.predict(history), target, 0.5, estimand_fun=name)
        for name, target in (("vaccine_efficacy", 0.4), ("relative_lift", -0.4), ("rate_ratio", 0.6))
    ]
    sources = {part["name"]: part["distribution"] for part in fit.provenance["components"].values()}
    return [
        sources,
        list(pc.default_learners()),
        sizes,
        net_benefit(n_jobs),
        fit.std_error,
        plan.to_dict()["analyses"],
        simulation.estimated_se,
    ]


print(json.dumps([use(1), use(2), *joblib.Parallel(2)([joblib.delayed(use)(1)])]))
