"""Any plan file gives a result or a message."""

import json

import pytest
from click.testing import CliRunner
from hypothesis import example, given
from hypothesis import strategies as st

from postcard_cli.main import main
from postcard_cli.plan_file import KEYS
from postcard_cli.readers import ReadOptions
from tests.conftest import make_trial
from tests.fuzz import languages
from tests.fuzz.harness import fuzz, survives

SOUND = {"formula": '"y ~ arm + x"', "exposure_indicator": '"arm"', "exposure_prob": "0.5", "target_effect": "1"}
WORDS = ["", "arm", "y", "site", "glm", "gamma", "cv", "drop", "all", "holm", "less", "log", "permuted_block", "2/3"]
WORDS += ["trial.csv", "history.csv", "none.json", ".", "\0", "x > 0", "y ~ x", "psi1 / psi0", "a" * 2000]
OPTIONS = ["name", "self", "grid", "link", "theta", "folds", "type", "model", "0", "1", *ReadOptions.__annotations__]

scalars = st.sampled_from(WORDS).map(json.dumps) | st.sampled_from(
    ["0", "1", "-1", "3", "0.5", "1e308", "nan", "inf", "true", "false", "2020-01-01", "9" * 30, "9" * 400, "9" * 5000]
)
values = st.recursive(
    scalars,
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | st.dictionaries(st.sampled_from(OPTIONS), inner, max_size=2).map(
            lambda table: "{" + ", ".join(f"{key} = {value}" for key, value in table.items()) + "}"
        )
        | st.builds(
            '{{name = "{}", {} = {}}}'.format,
            st.sampled_from(["glm", "gamma", "cv", "ate"]),
            st.sampled_from(OPTIONS),
            inner,
        )
    ),
    max_leaves=4,
)
# Workers are processes, which the harness would take for a side effect.
settings = st.dictionaries(st.sampled_from([key for key in KEYS if key != "n_jobs"]), values, max_size=2)
plans = settings.map(lambda changes: "\n".join(f"{key} = {value}" for key, value in (SOUND | changes).items()))
SMALLEST = "\n".join(f"{key} = {value}" for key, value in SOUND.items())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plans")
    make_trial(60).to_csv(folder / "trial.csv", index=False)
    make_trial(60).assign(arm=0).to_csv(folder / "history.csv", index=False)
    return folder


@fuzz(250)
@given(
    plan=plans | languages.mangled(plans),
    command=st.sampled_from(["analyze", "analyze --json", "analyze --dry-run", "plan"]),
)
@example(plan=SMALLEST + "\nseed = " + "9" * 400, command="analyze")
@example(plan=SMALLEST + '\nfamily = {name = "gamma", self = 1}', command="analyze")
@example(plan=SMALLEST + '\ndata_hist = "history.csv"\nlearners = {name = "glm", grid = 5}', command="analyze")
@example(plan="a" + ".a" * 100_000 + " = 1", command="analyze")
def test_plans(folder, plan, command):
    if command == "plan" and "learners" not in plan:
        plan = f'learners = "glm"\n{plan}'
    (folder / "plan.toml").write_bytes(plan.encode(errors="surrogatepass"))
    data = folder / ("history.csv" if command == "plan" else "trial.csv")
    with survives():
        result = CliRunner().invoke(
            main, [*command.split(), str(folder / "plan.toml"), "--data", str(data)], catch_exceptions=False
        )
        assert result.exit_code in (0, 1)
