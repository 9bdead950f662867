"""A plan means the same however an editor saved it, or else the command says what is amiss."""

import json
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import postcard_core as pc
from postcard_cli.main import main
from postcard_cli.plan_file import Plan
from tests.conftest import make_trial

PLAN = """title = "Étude à deux bras"
formula = "y ~ arm + größe + site"
exposure_indicator = "arm"
exposure_prob = { "Contrôle actif" = 0.5, "Dose élevée" = 0.5 }
reference = "Contrôle actif"
subset = '!(site %in% "Zürich Nord")'
missing = "drop"

[read]
missing_values = ["non précisé"]
"""
TRIAL = make_trial().assign(
    arm=lambda d: np.where(d.arm, "Dose élevée", "Contrôle actif"),
    größe=lambda d: d.x,
    site=lambda d: d.site.replace("north", "Zürich Nord").mask(d.age < 25, "non précisé"),
)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRIAL.to_csv("trial.csv", index=False)


def analyze(plan, code=0):
    Path("plan.toml").write_bytes(plan)
    result = CliRunner().invoke(main, "analyze plan.toml --data trial.csv --json", catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


SAVED = {
    "utf-8": PLAN.encode(),
    "bom": PLAN.encode("utf-8-sig"),
    "utf-16": PLAN.encode("utf-16"),
    "utf-16 without a mark": PLAN.encode("utf-16-be"),
    "windows-1252": PLAN.encode("cp1252"),
    "crlf": PLAN.replace("\n", "\r\n").encode(),
    "cr": PLAN.replace("\n", "\r").encode(),
    "separate accents": unicodedata.normalize("NFD", PLAN).encode(),
    "no-break spaces in text": PLAN.replace(" actif", "\xa0actif").replace(" Nord", "\xa0Nord").encode(),
    "no-break space in a code": PLAN.replace("non ", "non\xa0").encode(),
    "zero-width space": PLAN.replace("Nord", "Nord\u200b").encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_plan_gives_the_same_result(way):
    kept = TRIAL[TRIAL.site.isin(["south", "west"])]
    expected = pc.rctglm("y ~ arm + x + site", "arm", "observed", kept, reference="Contrôle actif")
    printed = json.loads(analyze(SAVED[way]).stdout)
    assert (printed["n"], printed["estimate"]) == (len(kept), pytest.approx(expected.estimate))


def test_a_files_name_stays_as_it_was_typed():
    name = unicodedata.normalize("NFD", "témoins\xa02.csv")
    Path("plan.toml").write_text(f'data_hist = "{name}"', encoding="utf-8")
    assert Plan.load(Path("plan.toml")).file("data_hist").name == name


def test_a_guessed_code_page_is_a_warning():
    """Read as Windows-1252, a Czech code for a missing value would match nothing."""
    stderr = analyze(PLAN.replace('précisé"', 'précisé", "nezjištěno"').replace("à", "a").encode("cp1250")).stderr
    assert "Warning: plan.toml: The text is not UTF-8" in stderr and "Save the file as UTF-8" in stderr
    assert "'nezjištìno'" in stderr
    assert "not UTF-8" not in analyze(PLAN.encode("utf-16")).stderr


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (f"```toml\n{PLAN}```\n".encode(), "Line 1 is a code fence"),
        (PLAN.replace("formula =", "formula\xa0=").encode(), "no non-breaking spaces"),
        (PLAN.encode().replace("à".encode(), b"\xe0"), "Line 1 is not UTF-8"),
        (PLAN.replace('"Dose élevée"', '"Contrôle\xa0actif"').encode(), "differ only in invisible characters"),
        (b"", "lacks formula"),
    ],
)
def test_the_cause_is_named(plan, message):
    assert message in analyze(plan, 1).stderr
