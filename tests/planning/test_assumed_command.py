import json

import pytest
from click.testing import CliRunner

import postcard_core as pc
from postcard_cli.main import main

RISK = 'exposure_prob = "2/3"\ncontrol_risk = 0.3\nestimand_fun = "risk_ratio"\ndropout = 0.1\n'
DESIGN = {"exposure_prob": 2 / 3, "control_risk": 0.3, "estimand_fun": "risk_ratio", "dropout": 0.1}


@pytest.fixture
def plan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(text, flags=""):
        (tmp_path / "plan.toml").write_text(text)
        return CliRunner().invoke(main, f"plan plan.toml {flags}", catch_exceptions=False)

    return run


def test_the_plan_leaves_out_what_it_asks_for(plan, tmp_path):
    for lines, expected in {
        "treated_risk = 0.2\npower = 0.8": pc.samplesize_assumed(treated_risk=0.2, power=0.8, **DESIGN),
        'target_effect = 0.6\nn = 500\nalternative = "two-sided"': pc.power_assumed(0.6, n=500, **DESIGN),
        'n = 500\nalternative = "less"': pc.detectable_effect(500, alternative="less", **DESIGN),
    }.items():
        printed = json.loads(plan(RISK + lines, "--json --report out.html").stdout)
        assert list(printed.pop("sources")) == ["Plan"]
        assert printed == expected.to_dict() | {"reading_notes": []}
        assert str(expected).splitlines()[0] in (tmp_path / "out.html").read_text("utf-8")


def test_a_plan_that_would_be_analysed_otherwise_is_told(plan):
    text = RISK + 'treated_risk = 0.2\nformula = "y ~ arm"\n'
    assert "names no estimator" in plan(text).stderr
    assert plan(text + 'estimator = "glm"').stderr == ""


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (RISK + "treated_risk = 0.2", "--data plan.toml", "Use one or the other"),
        (RISK + 'treated_risk = 0.2\ndata_hist = "history.csv"', "", "Use one or the other"),
        (RISK + "treated_risk = 0.2\nsimulate = true", "", "simulate would have no effect"),
        (RISK + "treated_risk = 0.2\nn = 100\npower = 0.8", "", "nothing to work out"),
        (RISK + 'treated_risk = 0.2\nestimator = "hazard_ratio"', "", "samplesize_logrank"),
        (RISK + 'treated_risk = "0.2"', "", "must be a number"),
        ('exposure_prob = 0.5\nsd = 1\ntarget_effect = 1\nfamily = "gamma"', "", "Add treated_sd"),
        ('exposure_prob = 0.5\nformula = "y ~ x"\ntarget_effect = 1', "", "give control_risk, control_rate or sd"),
    ],
)
def test_refusals(plan, text, flags, message):
    result = plan(text, flags)
    assert result.exit_code == 1 and message in result.stderr
