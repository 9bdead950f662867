"""Uses every example plugin by name. `test_installed.py` runs it where they are installed."""

import json

import joblib
import numpy as np

import postcard_core as pc


def draw(n, rng):
    return pc.glm_data(
        "y ~ -1 + 0.5*x - 0.5*arm", family="tweedie", x=rng.normal(size=n), arm=rng.integers(0, 2, n), seed=rng
    )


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
        fit.std_error,
        plan.to_dict()["analyses"],
        simulation.estimated_se,
    ]


print(json.dumps([use(1), use(2), *joblib.Parallel(2)([joblib.delayed(use)(1)])]))
