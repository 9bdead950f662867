import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from click.testing import CliRunner

import postcard_core as pc
from postcard_cli.main import main
from postcard_cli.plan_file import KEYS
from tests.conftest import make_trial

SMALL = 'formula = "y ~ arm + x + site"\nexposure_indicator = "arm"\nexposure_prob = 0.5\nreference = "Placebo"\n'


def labelled(seed):
    data = make_trial(seed=seed).round(4)
    return data.assign(arm=np.where(data.arm, "Drug", "Placebo"), event=np.where(data.event, "yes", "no"))


TRIAL, HISTORY = labelled(0), labelled(1).query("arm == 'Placebo'")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRIAL.to_csv("trial.csv", index=False)
    HISTORY.to_csv("history.csv", index=False)
    Path("small.toml").write_text(SMALL)
    shutil.copy(Path(__file__).parents[1] / "formats" / "plan-v1.toml", "plan.toml")


def postcard(line, code=0):
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def library_part(result):
    printed = json.loads(result.stdout)
    assert isinstance(printed.pop("reading_notes"), list) and "Plan" in printed.pop("sources")
    return printed


def test_a_version_1_plan_gives_the_librarys_results():
    shared = {"family": "binomial", "event": "yes", "seed": 3, "reference": "Placebo"}
    training = {"learners": ["glm", {"name": "mars", "degree": 1}], "exposure_indicator": "arm", **shared}
    model = pc.fit_best_learner("event ~ x + age + site", HISTORY, cv_folds=4, **training)
    assert f'fingerprint = "{model.fingerprint}"' in postcard("train plan.toml --data history.csv").stdout

    test = {"margin": 0.9, "alternative": "greater"}
    plan = pc.plan_trial(
        "event ~ age",
        HISTORY,
        1.4,
        0.5,
        estimand_fun="risk_ratio",
        prog_formula="event ~ x + age + site",
        cv_prog_folds=4,
        alpha=0.1,
        power=0.8,
        dropout=0.1,
        **test,
        **training,
    )
    assert library_part(postcard("plan plan.toml --data history.csv --json --report plan.html")) == plan.to_dict()

    design = {
        "variance": "small_sample",
        "strata": ["site"],
        "randomization": "permuted_block",
        "missing": "impute_and_drop",
    }
    fit = pc.rctglm_with_prognosticscore(
        "event ~ arm + age", "arm", 0.5, TRIAL, prog_model=model, estimand_fun="risk_ratio", **design, **shared
    )
    result = postcard("analyze plan.toml --data trial.csv --json --report out.html")
    assert library_part(result) == fit.to_dict(0.9, **test) and "Read 300 rows" in result.stderr
    assert all("Plan format 1" in Path(name).read_text(encoding="utf-8") for name in ("out.html", "plan.html"))


def test_every_option_of_the_library_is_a_key():
    parameters = {
        *inspect.signature(pc.rctglm).parameters,
        *inspect.signature(pc.rctglm_with_prognosticscore).parameters,
    }
    assert parameters - set(KEYS) == {"data", "options"}


def test_a_pinned_model_cannot_be_swapped():
    line = postcard("train plan.toml --data history.csv").stdout.splitlines()[-1]
    Path("plan.toml").write_text(f"{line}\n{Path('plan.toml').read_text()}")
    postcard("analyze plan.toml --data trial.csv")
    postcard("train plan.toml --data history.csv")
    HISTORY[1:].to_csv("history.csv", index=False)
    assert "--force" in postcard("train plan.toml --data history.csv", 1).stderr
    postcard("train plan.toml --data history.csv --force")
    refused = postcard("analyze plan.toml --data trial.csv --report out.html", 1)
    assert "not the pre-specified model" in refused.stderr and not refused.stdout and not Path("out.html").exists()


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        ('prog_model = "time"', {"prog_model": "time"}),
        (
            'data_hist = "history.csv"\nprog_formula = "y ~ age"\nlearners = "glm"',
            {"data_hist": HISTORY, "prog_formula": "y ~ age", "learners": "glm"},
        ),
    ],
)
def test_other_sources_of_scores(lines, options):
    Path("small.toml").write_text(SMALL + lines)
    fit = pc.rctglm_with_prognosticscore("y ~ arm + x + site", "arm", 0.5, TRIAL, reference="Placebo", **options)
    assert library_part(postcard("analyze small.toml --data trial.csv --json")) == fit.to_dict()


@pytest.mark.parametrize(
    ("name", "write"),
    [
        (
            "a.csv",
            lambda d, p: d.rename(columns=str.upper).to_csv(p, sep=";", decimal=",", encoding="utf-16", index=False),
        ),
        ("a.tsv", lambda d, p: d.assign(arm=d.arm + np.where(d.x > 1, " ", "")).to_csv(p, sep="\t")),
        ("a.xlsx", lambda d, p: d.to_excel(p, startrow=2, index=False)),
        ("a.parquet", pd.DataFrame.to_parquet),
        ("a.dta", pyreadstat.write_dta),
        ("a.sav", pyreadstat.write_sav),
        ("a.xpt", pyreadstat.write_xport),
    ],
)
def test_formats_give_the_same_result(name, write):
    write(TRIAL, name)
    ours, expected = (
        json.loads(postcard(f"analyze small.toml --data {file} --json").stdout) for file in (name, "trial.csv")
    )
    assert (ours["estimate"], ours["std_error"]) == pytest.approx(
        (expected["estimate"], expected["std_error"]), rel=1e-12
    )


def test_a_dry_run_is_blind():
    before = postcard("analyze small.toml --data trial.csv --dry-run").stdout
    TRIAL.assign(y=TRIAL.y + 9 * (TRIAL.arm == "Drug")).to_csv("trial.csv", index=False)
    assert postcard("analyze small.toml --data trial.csv --dry-run").stdout == before
    TRIAL.drop(columns="arm").to_csv("trial.csv", index=False)
    assert "Dry run passed" in postcard("analyze small.toml --data trial.csv --dry-run").stdout


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (SMALL + 'famliy = "poisson"', "Did you mean 'family'"),
        (SMALL.replace("y ~", "age ~") + 'estimand_fun = "odds_ratio"', "between 0 and 1"),
        (SMALL + "version = 2", "reads plan format 1"),
        (SMALL + 'augment = "false"', "must be true or false"),
        (SMALL + 'learners = ["glm"]', "no prog_model or data_hist"),
        (SMALL + 'fingerprint = "abc"', "no prog_model"),
        (SMALL + 'prog_model = "gone.json"', "Cannot read"),
        (SMALL + "[read]\nmargin = 1", "Move it above"),
        (SMALL + '[read]\nshet = "a"', "Did you mean 'sheet'"),
        (SMALL + 'adjust = "none"', "must be one of"),
        (SMALL.replace("0.5", "1/2"), "not valid TOML"),
        (SMALL.replace("exposure_prob = 0.5", ""), "lacks exposure_prob"),
        (SMALL.replace("site", "sight"), "no column 'sight'"),
        (SMALL.replace("site", "open('made', 'w')"), "not a supported function"),
    ],
)
@pytest.mark.parametrize("flag", ["", "--dry-run"])
def test_a_mistake_is_a_message(plan, message, flag):
    Path("small.toml").write_text(plan)
    result = postcard(f"analyze small.toml --data trial.csv {flag}", 1)
    assert message in result.stderr and not result.stdout and not Path("made").exists()


def test_inputs_are_never_overwritten():
    assert "would replace the input" in postcard("analyze small.toml --data trial.csv --report trial.csv", 1).stderr
    assert "does not exist" in postcard("analyze small.toml --data trial.csv --report no/out.html", 1).stderr
    assert "not the demo's own" in postcard("demo .", 1).stderr
    assert len(pd.read_csv("trial.csv")) == 300


@pytest.mark.parametrize("edit", [("x + age + site", "x + age"), ('{ name = "mars", degree = 1 }', '"lightgbm"')])
def test_a_model_that_the_plan_no_longer_describes_is_refused(edit):
    postcard("train plan.toml --data history.csv")
    Path("plan.toml").write_text(Path("plan.toml").read_text().replace(*edit))
    assert "Train it again" in postcard("analyze plan.toml --data trial.csv", 1).stderr


def test_training_on_treated_rows_is_refused():
    assert "not the control arm" in postcard("train plan.toml --data trial.csv", 1).stderr


def test_plugins_lists_the_built_ins():
    assert "negative_binomial" in postcard("plugins").stdout
    assert json.loads(postcard("plugins --json").stdout) == pc.list_plugins().to_dict("records")


def test_a_plan_chooses_its_inference():
    blocks = 'estimator = "glm"\nstrata = ["site"]\nrandomization = "permuted_block"\nblock_size = 4\n'
    design = {"reference": "Placebo", "strata": ["site"], "randomization": "permuted_block"}
    for line, options in [
        ("", {}),
        (
            'inference = { name = "rerandomization", draws = 199 }',
            {"block_size": 4, "inference": {"name": "rerandomization", "draws": 199}},
        ),
    ]:
        Path("small.toml").write_text(SMALL + blocks + line)
        fit = pc.analyze("y ~ arm + x + site", "arm", 0.5, TRIAL, **design, **options)
        printed = json.loads(postcard("analyze small.toml --data trial.csv --json").stdout)
        assert (printed["conf_low"], printed["conf_high"]) == pytest.approx(fit.conf_int())
