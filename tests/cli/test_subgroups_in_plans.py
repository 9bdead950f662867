import json
from pathlib import Path

import pytest
from click.testing import CliRunner

import postcard_core as pc
from postcard_cli.main import main
from tests.subgroups.trials import with_subgroups

DATA = with_subgroups().round(4)
PLAN = 'formula = "y ~ arm + x"\nexposure_indicator = "arm"\nexposure_prob = 0.5\n'


def postcard(plan, flags="", code=0):
    Path("plan.toml").write_text(PLAN + plan)
    result = CliRunner().invoke(main, f"analyze plan.toml --data trial.csv {flags}", catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("trial.csv", index=False)


def test_a_plan_prints_reports_and_gives_json():
    plan = 'estimator = "glm"\nby = ["sex", "site"]\nadjust = "holm"\n'
    expected = pc.analyze("y ~ arm + x", "arm", 0.5, DATA, by=["sex", "site"]).to_dict(adjust="holm")
    record = json.loads(postcard(plan, "--json --report report.html").stdout)
    assert (record["subgroups"], record["interaction"]) == (expected["subgroups"], expected["interaction"])
    assert "<h2>Interaction</h2>" in Path("report.html").read_text("utf-8")
    assert "site = west" in postcard(plan).stdout and "By sex:" in postcard(plan, "--dry-run").stdout


def test_by_does_not_change_the_overall_result_of_a_plan_without_an_estimator():
    without, with_by = (json.loads(postcard(plan, "--json").stdout) for plan in ("", 'by = "sex"'))
    assert with_by["contrasts"] == without["contrasts"] and len(with_by["subgroups"]) == 2


def test_a_measurement_is_refused():
    assert "different numbers" in postcard('by = "age"', code=1).output


def test_a_look_says_that_it_leaves_the_subgroups_out():
    looks = "[monitoring]\nfractions = [0.5, 1]\nmax_information = 600\n"
    Path("plan.toml").write_text(f'{PLAN}estimator = "glm"\nby = "sex"\ntarget_effect = 1\n{looks}')
    result = CliRunner().invoke(main, "monitor plan.toml --data trial.csv --interim", catch_exceptions=False)
    assert result.exit_code == 0 and "overall effect alone" in result.output
