"""`postcard monitor`, and the file that keeps a trial's looks."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import postcard_core as pc
from postcard_cli import looks_file
from postcard_cli.main import main
from tests.conftest import make_trial
from tests.pages import ROOT

FORMATS, LOOKS = ROOT / "tests" / "formats", Path("plan.looks.json")
PLAN = (FORMATS / "looks-v1.toml").read_text()
TRIAL = make_trial(640, seed=4).round(4)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plan.toml").write_text(PLAN)


@pytest.fixture
def two_looks():
    """The file that the first release with looks wrote, from 180 and 400 rows."""
    shutil.copy(FORMATS / "looks-v1.json", LOOKS)
    return json.loads(LOOKS.read_text())


def postcard(line, code=0):
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def look(rows, flags="", code=0):
    (TRIAL[:rows] if isinstance(rows, int) else rows).to_csv("data.csv", index=False)
    return postcard(f"monitor plan.toml --data data.csv {flags}", code)


def refused(rows, flags=""):
    """The message of a run that must show no result and leave the file as it was."""
    before = LOOKS.read_bytes() if LOOKS.exists() else None
    result = look(rows, flags, 1)
    assert result.stdout == "" and (LOOKS.read_bytes() if LOOKS.exists() else None) == before
    return result.stderr


def edit(*changes):
    text = PLAN
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    Path("plan.toml").write_text(text)


def library(*sizes, **options):
    design = pc.sequential_design([1 / 3, 2 / 3, 1], futility={"name": "hwang_shih_decani", "gamma": -4})
    model = {"family": "binomial", "estimand_fun": "risk_ratio", "subset": "age >= 21"}
    fits = [pc.analyze("event ~ arm + x", "arm", 0.5, TRIAL[:n], **model) for n in sizes]
    return design.monitor(fits, max_information=[540, 600, 600], target_effect=1.4, **options)


def test_three_runs_give_what_the_library_gives():
    assert "Recorded look 1" in look(180).stderr
    first = json.loads(LOOKS.read_text())["looks"]
    assert look(400).stdout.strip() == str(library(180, 400))
    printed = json.loads(look(590, "--final --json --report look.html").stdout)
    assert list(printed.pop("sources")) == ["Plan", "Data", "Looks"]
    assert printed.pop("reading_notes") == [] and printed == library(180, 400, 590, final=True).to_dict()
    assert json.loads(LOOKS.read_text())["looks"][:1] == first
    assert "plan.looks.json (SHA-256" in Path("look.html").read_text(encoding="utf-8")
    assert "Look 3 was final" in refused(640)
    assert "No new look" in look(590).stderr


def test_a_file_of_format_1_goes_on(two_looks):
    printed = json.loads(look(590, "--final --json").stdout)
    assert json.loads(LOOKS.read_text())["looks"][:2] == two_looks["looks"]
    assert [row["efficacy"] for row in printed["looks"][:2]] == [row["efficacy"] for row in two_looks["looks"]]
    assert printed["p_value"] == pytest.approx(library(180, 400, 590, final=True).p_value)


def test_the_same_data_spend_no_look(two_looks):
    for rows in (TRIAL[:400], TRIAL[:400].sample(frac=1, random_state=0).assign(unused=1)):
        result = look(rows)
        assert "No new look" in result.stderr and result.stdout.startswith("Look 2")
    assert json.loads(LOOKS.read_text()) == two_looks
    assert "would raise the type I error" in refused(400, "--final")


def test_looks_out_of_order_are_refused(two_looks):
    assert "would have the data of look 1" in refused(180)
    assert "must rise" in refused(300) and "must rise" in refused(390, "--final")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("arm + x", "arm + x + age", "its formula"),
        ('"risk_ratio"', '"odds_ratio"', "its estimand"),
        ('estimator = "glm"', "", "its variance"),
        ("title", "alpha = 0.1\ntitle", "its alpha"),
        ("title", "margin = 0.9\ntitle", "its margin"),
        ("title", 'inference = "wald"\ntitle', "its test of a binary outcome"),
        ("title", "seed = 2\ntitle", "seed was not set, and is now 2"),
        ('"greater"', '"less"', "its alternative"),
        ("age >= 21", "age >= 22", "subset was"),
        ("1.4", "1.5", "target_effect was 1.4"),
        ('"2/3"', "0.7", "its fractions"),
        ("gamma = -4", "gamma = -2", "its futility"),
        ("[monitoring]", '[monitoring]\nspending = "pocock"', "its spending"),
        ("[monitoring]", '[monitoring]\ninformation = "inverse_variance"', "its unit of information"),
        ("[540, 600]", "700", "[540, 600, 700]"),
    ],
)
def test_a_changed_plan_is_refused(two_looks, old, new, message):
    edit(old, new)
    assert message in refused(500, "--interim")


def test_a_plan_that_means_the_same_goes_on(two_looks):
    edit(
        *("Looks format 1", "Another title", "event ~ arm + x", "event~x + arm", "age >= 21", "age>=21"),
        *("0.5", '"1/2"  # a comment\nalpha = 0.05\npower = 0.9\nseed = 0\nvariance = "small_sample"'),
        *('"binomial"', '{ name = "binomial", link = "logit" }', "600]", "600.0, 700]"),
        *('alternative = "greater"', "", "[monitoring]", '[monitoring]\nspending = "obrien_fleming"'),
    )
    assert json.loads(look(500, "--interim --json").stdout)["looks"][-1]["max_information"] == 700


def test_another_model_is_refused():
    def train(seed):
        history = make_trial(seed=seed)
        pc.fit_best_learner("event ~ x + age", history, family="binomial", learners="glm").save("model.json")

    edit("title", 'prog_model = "model.json"\ntitle')
    train(1)
    look(180)
    train(2)
    assert "its score" in refused(400)
    train(1)
    assert "Recorded look 2" in look(400).stderr


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 10**6), st.sampled_from([None, *b'7 x"-\xff']))
def test_damage_is_refused_or_changes_nothing(place, byte):
    whole = (FORMATS / "looks-v1.json").read_bytes()
    place %= len(whole)
    LOOKS.write_bytes(whole[:place] + (b"" if byte is None else bytes([byte]) + whole[place + 1 :]))
    try:
        assert looks_file.read(LOOKS) == json.loads(whole)
    except pc.PostcardError as error:
        assert "plan.looks.json" in str(error)


def test_a_damaged_or_edited_file_is_refused(two_looks):
    text = LOOKS.read_text()
    for content, message in [
        ("", "cut short"),
        (text[:-40], "cut short"),
        ("[]", "not a file of looks"),
        (json.dumps(two_looks | {"looks": two_looks["looks"][:1]}), "fails its checksum"),
        (json.dumps(two_looks | {"format_version": 2}), "Upgrade"),
    ]:
        LOOKS.write_text(content)
        assert message in refused(590, "--final")
    two_looks["looks"][1]["efficacy"] += 0.01
    looks_file.write(LOOKS, two_looks)  # with a checksum that fits
    assert "A past bound cannot change" in refused(590, "--final")
    LOOKS.write_text(text, newline="\r\n")
    look(590, "--final")


def test_a_look_that_cannot_be_recorded_is_not_shown(two_looks, monkeypatch):
    def disk_is_full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", disk_is_full)
        assert "No space" in refused(590, "--final")
    assert not list(Path().glob("*.tmp")) and "Recorded look 3" in look(590, "--final").stderr


@pytest.mark.skipif(sys.platform == "win32", reason="it locks in another way")
def test_one_run_at_a_time_and_a_crash_leaves_no_lock(two_looks):
    holder = "import fcntl; f = open('.plan.looks.json.lock', 'ab'); fcntl.flock(f, fcntl.LOCK_EX); print(); input()"
    with subprocess.Popen([sys.executable, "-uc", holder], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        assert "Another run is using" in refused(590, "--final")
        other.kill()
    with looks_file.locked(LOOKS):
        assert "Another run is using" in refused(590, "--final")
    look(590, "--final")


def test_a_likely_slip_must_be_confirmed():
    assert "late for a first look" in refused(400)
    assert "leave out --interim" in refused(640, "--interim")
    edit("[540, 600]", "40")
    assert "the unit of max_information" in refused(180)
    edit()
    shutil.copy(FORMATS / "looks-v1.json", LOOKS)
    assert "with --final or --interim" in refused(590)
    assert not json.loads(look(590, "--interim --json").stdout)["final"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ((PLAN[PLAN.index("[monitoring]") :], ""), "has no [monitoring] table"),
        (("max_information = [540, 600]", ""), "lacks max_information"),
        (("max_information", "max_info"), "Did you mean 'max_information'"),
        (("[540, 600]", '"540"'), "max_information is '540'"),
        (("futility", "power = 0.8\nfutility"), "power stands under [monitoring]"),
        (('["1/3", "2/3", 1]', "3"), "needs a list of fractions"),
        (('alternative = "greater"', "", "target_effect = 1.4", ""), "which side shows efficacy"),
        (('"greater"', '"less"'), "target_effect is 1.4, but the looks are to show an effect less than 1"),
        (("title", 'adjust = "holm"\ntitle'), "one contrast"),
    ],
)
def test_a_faulty_plan_takes_no_look(changes, message):
    edit(*changes)
    assert message in refused(180)


def test_one_pair_of_several_arms():
    edit("0.5", '"observed"\nreference = 0')
    assert "one contrast" in refused(make_trial(180, arms=3))
    edit("0.5", '"observed"\nreference = 0\npairs = [[2, 0]]')
    assert json.loads(look(make_trial(180, arms=3), "--json").stdout)["analysis"]["contrast"] == [[2, 0]]


def test_no_output_replaces_another_file():
    assert "would replace" in refused(180, "--report plan.looks.json")
    assert "would replace" in refused(180, "--looks data.csv")
    look(180, "--looks elsewhere.json")
    assert Path("elsewhere.json").exists() and not LOOKS.exists()


def test_the_other_commands_say_that_they_ignore_the_looks():
    TRIAL.to_csv("data.csv", index=False)
    TRIAL.query("arm == 0").to_csv("history.csv", index=False)
    edit("title", 'learners = "glm"\ntitle')
    assert "multiply them by 1.0" in postcard("plan plan.toml --data history.csv").stderr
    edit()
    assert "do not allow for" in postcard("analyze plan.toml --data data.csv").stderr
