"""`postcard reestimate` gives the library's size, from the plan of the final analysis."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import postcard_core as pc
from postcard_cli.main import main
from tests.conftest import make_trial

PLAN = """formula = "y ~ arm * x"
exposure_indicator = "arm"
exposure_prob = { Placebo = 0.5, Drug = 0.5 }
reference = "Placebo"
missing = "drop"
target_effect = 0.25
power = 0.8
alpha = 0.1
dropout = 0.1
n_max = 900
"""
TRIAL = make_trial(150).round(4).assign(y=lambda d: d.y.where(d.index < 130))
BLINDED = TRIAL.drop(columns="arm")
SIZING = {"exposure_indicator": "arm", "missing": "drop", "power": 0.8, "alpha": 0.1, "dropout": 0.1, "n_max": 900}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BLINDED.to_csv("blinded.csv", index=False)


def reestimate(plan, flags="", code=0):
    Path("plan.toml").write_text(plan)
    result = CliRunner().invoke(main, f"reestimate plan.toml --data blinded.csv {flags}", catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def same(result, **options):
    printed, expected = (
        json.loads(result.stdout),
        pc.reestimate_sample_size("y ~ arm * x", BLINDED, 0.25, 0.5, **options),
    )
    return (printed["needed"], printed["next_look"]) == (pytest.approx(expected.needed), expected.next_look)


def test_the_size_is_the_librarys():
    assert same(reestimate(PLAN, "--json --report size.html"), estimator=None, **SIZING)
    assert "blinded.csv (SHA-256" in Path("size.html").read_text(encoding="utf-8")
    assert "with --earlier-looks 1" in reestimate(PLAN).stdout
    assert "This size is final" in reestimate(PLAN + 'alternative = "two-sided"', "--earlier-looks 1").stdout
    assert "The cap binds" in reestimate(PLAN.replace("900", "200")).stderr


def test_a_plan_with_looks_is_sized_for_them():
    plan = f'estimator = "glm"\n{PLAN}[monitoring]\nfractions = [0.3, 0.7, 1]\nspending = "pocock"\n'
    design = pc.sequential_design([0.3, 0.7, 1], spending="pocock", power=0.8, alpha=0.1)
    assert same(reestimate(plan, "--json --earlier-looks 1"), design=design, earlier_looks=1, **SIZING)
    assert "leave the plan's max_information" in reestimate(plan + 'information = "inverse_variance"').stderr


def test_the_arms_are_refused_in_either_file():
    labelled = TRIAL.assign(arm=np.where(TRIAL.arm, "Drug", "Placebo"), id=range(150))
    labelled.to_csv("blinded.csv", index=False)
    assert "must be blind" in reestimate(PLAN, code=1).stderr
    labelled.drop(columns="arm").to_csv("blinded.csv", index=False)
    labelled[["id", "arm"]].to_csv("subjects.csv", index=False)
    assert "must be blind" in reestimate(PLAN + 'participant = "id"\njoin = "subjects.csv"', code=1).stderr


def test_the_fingerprint_is_honoured():
    model = pc.fit_best_learner("y ~ x + age + site", make_trial(seed=1), learners="glm")
    plan = f'{PLAN}prog_model = "model.json"\nfingerprint = "{model.save("model.json")}"'
    assert same(reestimate(plan, "--json"), estimator=None, prog_model=model, **SIZING)
    pc.fit_best_learner("y ~ x + age + site", make_trial(seed=2), learners="glm").save("model.json")
    assert "fingerprint" in reestimate(plan, code=1).stderr


def test_faults_of_the_plan_are_named():
    assert "lacks target_effect" in reestimate(PLAN.replace("target_effect", "#"), code=1).stderr
    assert "must be a whole number" in reestimate(PLAN.replace("900", "900.5"), code=1).stderr
    assert "would replace" in reestimate(PLAN, "--report plan.looks.json", code=1).stderr
