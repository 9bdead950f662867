"""What the product says today for a fixed set of calls: numbers, warnings, prints, JSON and the text of reports.

`python -m tests.golden.record [FOLDER]` writes the records. They are no evidence that a number is right. They show when
one moves, so rewrite them only for a change that you mean, and read the difference.
"""

import html
import json
import re
import sys
import warnings
from pathlib import Path

import numpy as np

import postcard_core as pc
from postcard_builtin.clusters import samplesize_cluster
from postcard_survival import samplesize_logrank
from tests.conftest import make_trial
from tests.every_estimator.cases import NAMES, case

FOLDER = Path(__file__).with_name("records")
#: What differs between installations, or with the last digit of a number.
_UNSTEADY_KEYS = ("versions", "version", "fingerprint", "score's predictions")
_UNSTEADY_TEXT = re.compile(r"\b[0-9a-f]{64}\b|postcard-core \d[\w.]*")


def steady(value):
    if isinstance(value, dict):
        return {key: steady(item) for key, item in value.items() if key not in _UNSTEADY_KEYS}
    if isinstance(value, list | tuple):
        return [steady(item) for item in value][:60]
    if isinstance(value, float):
        return float(f"{value:.9g}")
    return _UNSTEADY_TEXT.sub("...", value) if isinstance(value, str) else value


def lines(text):
    return [" ".join(line.split()) for line in _UNSTEADY_TEXT.sub("...", text).splitlines() if line.strip()]


def said(call, report=False, **test):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
            found = {"print": lines(result.summary(**test) if test else str(result))}
            if hasattr(result, "to_dict"):
                found["json"] = steady(result.to_dict(**test))
            if report and hasattr(result, "report"):
                page = result.report(**test).partition("<body>")[2].partition("<h2>Provenance")[0]
                found["report"] = lines(html.unescape(re.sub("<[^>]+>", " ", re.sub("</(p|tr|li|h.)>", "\n", page))))
        except pc.PostcardError as error:
            found = {"error": str(error)}
    return found | {"warnings": sorted({str(w.message) for w in caught if w.category is pc.PostcardWarning})}


def of_estimator(name):
    one, design = case(name), pc.sequential_design([0.6, 1])
    with warnings.catch_warnings(action="ignore"):
        target = float(f"{one.target:.3g}")
        margin = float(f"{2 * one.fit.test().margin - target:.3g}")
    blind = {"exposure_indicator": "arm", **one.settings}
    three = one.trial.assign(arm=np.where(one.trial.unit % 3 == 0, 2, one.trial.arm))
    others = one.trial.assign(arm=one.trial.arm.where(one.trial.unit > 9, 1 - one.trial.arm))
    resampled = {"n": 160, "data_hist": one.history, "target_effect": target, **one.settings}
    score = {"data_hist": one.history, "prog_formula": one.prog_formula, "learners": ["glm"]}

    def looks():
        fits = [one.analyze(one.trial[one.trial.unit < 100]), one.analyze()]
        return design.monitor(fits, max_information=200, final=True, margin=margin)

    def plan(effect, share, **more):
        return pc.plan_trial(one.formula, one.history, effect, share, **blind, **one.planning, **more)

    return {
        "analysis": said(one.analyze, report=True),
        "margin": said(one.analyze, level=0.9, margin=margin, alternative="greater"),
        "score and blocks": said(lambda: one.analyze(**score, strata="sex", randomization="permuted_block")),
        "three arms": said(lambda: one.analyze(three, share="observed", reference=0), pairs="all", adjust="holm"),
        "subgroups": said(lambda: one.analyze(by="sex"), report=name == "glm"),
        "re-randomisation": said(lambda: one.analyze(inference={"name": "rerandomization", "draws": 199})),
        "pool": said(lambda: pc.pool([one.analyze(), one.analyze(others)])),
        "dry run": said(lambda: pc.dry_run(one.formula, "arm", 0.5, one.blind, by="sex", **one.settings)),
        "plan": said(lambda: plan(target, 0.5), report=True),
        "plan with a margin": said(lambda: plan(target, 2 / 3, margin=margin, dropout=0.1, power=0.8)),
        "simulation": said(lambda: pc.simulate_trials(one.formula, "arm", 0.5, n_sim=20, **resampled)),
        "re-estimation": said(lambda: pc.reestimate_sample_size(one.formula, one.blind, target, 0.5, **blind), True),
        "adaptive": said(lambda: pc.simulate_adaptive(one.formula, "arm", 0.5, n_max=400, n_sim=10, **resampled)),
        "looks": said(looks, report=name == "glm"),
    }


def of_the_rest():
    trial, three = make_trial(), make_trial(arms=3)
    history, blind = make_trial(400, seed=1).drop(columns="arm"), trial.drop(columns="arm")
    found = {}
    for estimand, target in (("ate", 0.1), ("risk_ratio", 1.3), ("odds_ratio", 0.6)):
        risks, quick = {"family": "binomial", "estimand_fun": estimand}, {"learners": ["glm"], "cv_prog_folds": 2}
        calls = {
            "analyze": (pc.analyze, "event ~ arm + x", "arm", 0.5, trial, {}),
            "rctglm": (pc.rctglm, "event ~ arm + x", "arm", 0.5, trial, {}),
            "plan": (pc.plan_trial, "event ~ x", history, target, 0.5, quick | {"estimator": "glm"}),
            "plan as in R": (pc.plan_trial, "event ~ x", history, target, 0.4, quick),
            "re-estimation": (pc.reestimate_sample_size, "event ~ x", blind, target, 2 / 3, {}),
            "marginal": (pc.samplesize_marginaleffect, history.event, 0.4 + 0.1 * np.tanh(history.x), target, 0.5, {}),
        }
        for label, (function, *leading, more) in calls.items():
            found[f"{label}, {estimand}"] = said(lambda: function(*leading, **more, **risks))  # noqa: B023
    simulated = {"learners": ["glm"], "cv_prog_folds": 2, "estimator": "glm", "simulate": 100}
    return found | {
        "Dunnett": said(lambda: pc.analyze("y ~ arm + x", "arm", "observed", three, reference=0), adjust="dunnett"),
        "simulated plan": said(lambda: pc.plan_trial("y ~ x", history, 0.7, 0.5, **simulated), report=True),
        "power": said(lambda: pc.power_marginaleffect(history.y, history.x, 0.4, 0.5)),
        "Guenther-Schouten": said(lambda: pc.samplesize_gs(2.0, 0.5, r=2)),
        "noncentral": said(lambda: pc.power_nc(2.0, 97, 0.8, 100)),
        "assumed risk": said(lambda: pc.samplesize_assumed(0.7, 0.5, control_risk=0.3, estimand_fun="risk_ratio")),
        "assumed mean": said(lambda: pc.samplesize_assumed(0.4, 2 / 3, sd=1.2, r_squared=0.3, dropout=0.1)),
        "detectable": said(lambda: pc.detectable_effect(300, 0.5, sd=1.2)),
        "log-rank": said(lambda: samplesize_logrank(0.7, 0.6, control_hazard=0.05, accrual=12, follow_up=24)),
        "clusters": said(
            lambda: samplesize_cluster(0.3, 0.5, sd=1, icc=0.05, cluster_size=20, size_cv=0.4, average="participant")
        ),
        "design": said(lambda: pc.sequential_design([0.3, 0.6, 1], futility="pocock")),
    }


def record(name):
    return json.loads(json.dumps(of_estimator(name) if name in NAMES else of_the_rest()))


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else FOLDER
    folder.mkdir(exist_ok=True)
    for name in [*NAMES, "other"]:
        entries = (
            f"{json.dumps(call)}: {{\n"
            + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in parts.items())
            + "\n}"
            for call, parts in record(name).items()
        )
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")
