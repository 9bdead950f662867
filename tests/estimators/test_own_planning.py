"""An estimator that plans by a variance of its own."""

import json
import math
from typing import ClassVar

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import postcard_core as pc
from postcard_core.toolkit import PlanningModel, Target
from tests.estimators.small import Welch

RNG = np.random.default_rng(0)
HISTORY = pd.DataFrame({"x": RNG.normal(size=400)}).assign(y=lambda d: 5 + d.x + RNG.normal(size=400))
QUANTILES = stats.norm.ppf(0.975) + stats.norm.ppf(0.9)


@attrs.frozen
class Completers(PlanningModel):
    y: np.ndarray
    trial: object

    def control_mean(self):
        return self.y.mean()

    def variance(self, predictions, rows):
        y, share = self.y[rows], self.trial.exposure_prob
        left = y.var() if predictions is None else np.var(y - predictions[rows])
        covariance = np.diag([left / (1 - share), left / share]) / self.trial.options["seen"]
        return self.trial.on_test_scale((y.mean(), self.trial.treated_mean(y.mean())), covariance)

    def columns(self, n, predictions):
        return {"completers": round(n * self.trial.options["seen"])}

    def facts(self):
        return {"Seen": f"<{self.trial.options['seen']}>"}

    def enrol(self, outcomes, effect, rng):
        y = outcomes["y"] + (effect or 0)
        return outcomes.replace(y=np.where(rng.random(len(y)) < self.trial.options["seen"], y, np.nan))


class Planned(Welch):
    planning_options: ClassVar = {"seen": 1.0}

    def prognostic_target(self, controls, settings):
        return Target(controls["y"])

    def planning_model(self, controls, trial, settings, notes):
        return Completers(controls["y"], trial)


def plan(formula="y ~ 1", target=0.5, **options):
    return pc.plan_trial(formula, HISTORY, target, 0.5, estimator=Planned(name="planned"), **options)


def whole_arms(variance, distance):
    return 2 * math.ceil((QUANTILES**2 * variance / distance**2 + stats.norm.ppf(0.975) ** 2 / 2) / 2)


def test_the_size_follows_from_the_variance():
    made = plan("y ~ x", seen=0.5, learners=["glm"])
    table = made.to_frame()
    assert table.n[0] == whole_arms(8 * HISTORY.y.var(ddof=0), 0.5)
    assert table.saving[2] == pytest.approx(HISTORY.corr().x.y ** 2, abs=0.03)
    assert (table.n_low < table.n).all() and (table.n < table.n_high).all()
    assert list(table.completers) == list(table.n // 2)
    assert made.sensitivity.n[0] == table.n[2] == made.curves["formula"].required_n["Prognostic score"]
    assert "Completers" in str(made) and "&lt;0.5&gt;" in made.report()


def test_a_ratio_is_sized_on_the_log_scale():
    mean, variance = HISTORY.y.mean(), HISTORY.y.var(ddof=0)
    on_log = 2 * variance * (1 / mean**2 + 1 / (1.1 * mean) ** 2)
    size = plan(target=1.1, estimand_fun="psi1 / psi0", margin=0.98).to_frame().n[0]
    assert size == whole_arms(on_log, math.log(1.1 / 0.98))


def test_a_simulation_follows_the_planned_trial():
    row = plan(seen=0.5, simulate=1000).simulation.iloc[0]
    assert row.power == pytest.approx(0.9, abs=3 * row.power_mcse)


def test_options_that_do_not_apply_are_refused():
    with pytest.raises(pc.PostcardError, match="'planned' has no option 'var1'"):
        plan(var1=2)
    with pytest.raises(pc.PostcardError, match="equals the margin"):
        plan(target=0)


def test_a_plan_file_takes_the_estimators_options(command):
    with pc.register(Planned(name="planned")):
        done = command("plan --json", HISTORY, "y ~ arm", estimator="planned", target_effect=0.5, seen=0.5)
    assert json.loads(done.stdout)["analyses"][0]["n"] == plan(seen=0.5).to_frame().n[0]
