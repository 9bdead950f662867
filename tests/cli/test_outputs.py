"""No output replaces a file of another kind, and the file of looks is neither lost nor locked."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import postcard_core as pc
from postcard_cli import looks_file
from postcard_cli.main import main
from tests.conftest import make_trial
from tests.pages import ROOT

TRIAL = make_trial(300, seed=2).assign(id=[f"S{i}" for i in range(300)], y=lambda frame: frame.y - 0.6 * frame.arm)
PLAN = """formula = "y ~ arm + x"
exposure_indicator = "arm"
exposure_prob = 0.5
estimator = "glm"
target_effect = 0.5
{}
[monitoring]
fractions = [0.3, 0.6, 1]
max_information = 300
"""
LOOKS, SCORE = Path("plan.looks.json"), 'data_hist = "history.csv"\nprog_formula = "y ~ age + site"\nlearners = ["glm"]'


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plan.toml").write_text(PLAN.format(""))
    TRIAL[:90].to_csv("one.csv", index=False)
    TRIAL[:180].to_csv("two.csv", index=False)
    make_trial(200, seed=9).drop(columns="arm").to_csv("history.csv", index=False)


def postcard(line, code=0):
    done = CliRunner().invoke(main, line, catch_exceptions=False)
    assert done.exit_code == code, done.output
    return done


@pytest.mark.parametrize(
    "command",
    [
        "analyze plan.toml --data two.csv --report",
        "plan plan.toml --report",
        "reestimate plan.toml --data history.csv --report",
        "monitor plan.toml --data two.csv --report",
        "train plan.toml --force --out",
    ],
)
def test_no_command_replaces_a_file_of_another_kind(command):
    Path("plan.toml").write_text(PLAN.format(SCORE))
    postcard("monitor plan.toml --data one.csv")
    shutil.copy(LOOKS, "backup.html"), shutil.copy(LOOKS, "backup.json"), shutil.copy("one.csv", "export")
    os.symlink(LOOKS, "link.html")
    postcard(
        "train plan.toml --out other" if "--report" in command else "analyze plan.toml --data one.csv --report other"
    )
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for name in (LOOKS, "backup.html", "backup.json", "link.html", "one.csv", "export", "other", "new.looks.json"):
        assert postcard(f"{command} {name}", 1).stdout == ""
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_nor_does_the_library():
    fit, model = pc.analyze("y ~ arm", "arm", 0.5, TRIAL), pc.fit_best_learner("y ~ x", TRIAL, learners=["glm"])
    for _ in range(2):
        fit.report("page"), model.save("saved")
    for write, name in ((fit.report, "one.csv"), (fit.report, "saved"), (model.save, "one.csv"), (model.save, "page")):
        with pytest.raises(pc.PostcardError, match="would be lost"):
            write(name)


@pytest.mark.parametrize("name", ["out.docx", "out.PDF", "out.csv", "out.json"])
def test_a_report_is_not_written_under_another_formats_name(name):
    assert "HTML" in postcard(f"analyze plan.toml --data one.csv --report {name}", 1).stderr and not Path(name).exists()


def test_a_report_that_cannot_be_written_spends_no_look_in_silence(monkeypatch):
    Path("look.html").write_text("<html>")
    Path("look.html").chmod(0o444)
    assert "read-only" in postcard("monitor plan.toml --data one.csv --report look.html", 1).stderr
    assert not LOOKS.exists()

    def no_room(*_):
        raise pc.PostcardError("There is no room.")

    monkeypatch.setattr("postcard_reports.page.write_atomic", no_room)
    assert "Look 1" in postcard("monitor plan.toml --data one.csv --report new.html", 1).stdout


def test_a_record_that_cannot_be_read_back_is_not_written(monkeypatch):
    whole = pc.Look.to_dict

    def spoilt(look):
        record = whole(look)
        record["looks"][-1]["information"] = -1.0
        return record

    monkeypatch.setattr(pc.Look, "to_dict", spoilt)
    assert "read back" in postcard("monitor plan.toml --data one.csv", 1).stderr and not LOOKS.exists()


def test_another_users_lock_file_serves(monkeypatch):
    postcard("monitor plan.toml --data one.csv")
    really_open = Path.open

    def as_another_user(path, mode="r", *more, **options):
        if path.suffix == ".lock" and mode != "rb":
            raise PermissionError(13, "Permission denied")
        return really_open(path, mode, *more, **options)

    monkeypatch.setattr(Path, "open", as_another_user)
    with looks_file.locked(LOOKS):
        assert "Another run" in postcard("monitor plan.toml --data two.csv", 1).stderr
    assert "Recorded look 2" in postcard("monitor plan.toml --data two.csv").stderr


def test_a_read_only_folder_shows_its_last_look(monkeypatch):
    postcard("monitor plan.toml --data one.csv")
    Path(f".{LOOKS}.lock").unlink()
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)
    assert "shown again" in postcard("monitor plan.toml --data one.csv").stderr and not Path(f".{LOOKS}.lock").exists()
    assert postcard("monitor plan.toml --data two.csv", 1).stdout == ""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_request_to_end_waits_for_the_write():
    code = (
        "import os, signal; from postcard_core.toolkit import write_atomic; "
        "os.fsync = lambda _: os.kill(os.getpid(), signal.SIGTERM); write_atomic('out.txt', 'whole')"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGTERM
    assert Path("out.txt").read_text() == "whole" and not list(Path().glob(".*.tmp"))


@pytest.mark.parametrize("more", ['participant = "id"', ""])
def test_swapped_arms_are_refused(more):
    Path("plan.toml").write_text(PLAN.format(more))
    postcard("monitor plan.toml --data one.csv")
    TRIAL[:180].assign(arm=lambda frame: 1 - frame.arm).to_csv("swapped.csv", index=False)
    before = LOOKS.read_bytes()
    done = postcard("monitor plan.toml --data swapped.csv", 1)
    assert "swapped" in done.stderr and done.stdout == "" and LOOKS.read_bytes() == before
    later = TRIAL[3:180].sample(frac=1, random_state=0).astype({"x": "float32"})
    later.to_csv("two.csv", index=False)
    assert "Warning" not in postcard("monitor plan.toml --data two.csv").stderr


def test_another_trials_participants_are_refused_or_questioned():
    TRIAL[120:].to_csv("others.csv", index=False)
    postcard("monitor plan.toml --data one.csv")
    assert "going by their covariates" in postcard("monitor plan.toml --data others.csv").stderr
    LOOKS.unlink()
    Path("plan.toml").write_text(PLAN.format('participant = "id"'))
    postcard("monitor plan.toml --data one.csv")
    assert "lack 88 of 88" in postcard("monitor plan.toml --data others.csv", 1).stderr
    assert "Recorded look 2" in postcard("monitor plan.toml --data others.csv --recoded").stderr
    assert not any(f'"{who}"' in LOOKS.read_text() for who in TRIAL.id)


def test_a_trained_score_of_an_older_file_is_vouched_for_by_the_plan_and_the_history():
    Path("plan.toml").write_text(PLAN.format(SCORE))
    assert "To freeze it" in postcard("monitor plan.toml --data one.csv").stderr
    record = json.loads(LOOKS.read_text())
    del record["analysis"]["score's predictions"], record["looks"][0]["sample"]
    record["analysis"]["score"] += " on another processor"
    looks_file.write(LOOKS, record)
    history = Path("history.csv").read_text()
    Path("history.csv").write_text(history.rsplit("\n", 2)[0])
    assert "its score" in postcard("monitor plan.toml --data two.csv", 1).stderr
    Path("history.csv").write_text(history)
    assert "Recorded look 2" in postcard("monitor plan.toml --data two.csv").stderr


def test_the_score_can_be_frozen_after_the_first_look():
    Path("plan.toml").write_text(PLAN.format(SCORE))
    postcard("monitor plan.toml --data one.csv")
    Path("plan.toml").write_text(PLAN.format(f'{SCORE}\nprog_model = "model.json"'))
    postcard("train plan.toml")
    assert "Recorded look 2" in postcard("monitor plan.toml --data two.csv").stderr


def test_a_file_that_release_0_2_0_locked_goes_on():
    """Its first look had no events in an arm, and so no statistic against the margin."""
    for ending in ("toml", "json"):
        shutil.copy(ROOT / "tests" / "formats" / f"looks-v1-no-statistic.{ending}", f"old.{ending}")
    rank = np.arange(400) // 2
    TRIAL.reindex(range(400)).assign(arm=np.arange(400) % 2, y=1 * (rank < 10), t=1 + rank).to_csv(
        "two.csv", index=False
    )
    found = json.loads(postcard("monitor old.toml --data two.csv --looks old.json --json").stdout)
    assert [look["statistic"] is None for look in found["looks"]] == [True, False] and found["final"]
