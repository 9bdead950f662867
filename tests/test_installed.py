"""The package and the example plugins, built as wheels and used from a scratch environment.

That environment borrows its third-party libraries from this one, so the tests need no network.
"""

import json
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from tests.conftest import make_trial
from tests.pages import ROOT, blocks, write_files

pytestmark = pytest.mark.xdist_group("installed")
EXAMPLES = sorted((ROOT / "plugins" / "examples").iterdir())
FIRST_EXAMPLE = next(text for language, _, text in blocks(ROOT / "README.md") if language == "python")
OUR_ESTIMATORS = {
    *("glm", "standardized_rate", "hazard_ratio", "survival", "rmst", "cumulative_incidence", "mmrm"),
    *("doubly_robust", "conditional_mean", "mann_whitney", "cluster", "mantel_haenszel", "cross_fit"),
}
EVERY_ESTIMATOR = """
import numpy as np, postcard_core as pc
from postcard_core.toolkit import resolve_component
for name in pc.list_plugins().query("kind == 'estimator'").name:
    example = resolve_component(pc.Estimator, name).example(200, np.random.default_rng(0))
    estimator = {"name": name, **example.estimator_options}
    assert pc.analyze(example.formula, "arm", 0.5, example.data, estimator=estimator, **example.options).std_error > 0
    print(name)
"""


def run(*command, cwd):
    result = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result.stdout


class Scratch:
    def __init__(self, folder):
        self.folder, self.python = folder, folder / "env" / "bin" / "python"
        run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=folder)
        packages = self.run("-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip()
        Path(packages, "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    def run(self, *arguments):
        return run(self.python, *arguments, cwd=self.folder)

    def install(self, *sources):
        self.run(
            "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed", *sources
        )


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    scratch = Scratch(tmp_path_factory.mktemp("scratch"))
    for project in (ROOT, *EXAMPLES):
        run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", scratch.folder, cwd=project)
    scratch.install(*scratch.folder.glob("*.whl"))
    return scratch


def test_the_wheel_holds_its_packages_and_runs_the_first_example(scratch):
    names = zipfile.ZipFile(next(scratch.folder.glob("postcard_core*.whl"))).namelist()
    assert {name.split("/")[0] for name in names if "dist-info" not in name} == {
        "postcard_core",
        *(folder.name for folder in ROOT.glob("plugins/postcard_*")),
    }
    assert "postcard_core/planning/plan.pyi" in names
    printed = scratch.run("-c", FIRST_EXAMPLE + "print(pc.__file__)")
    assert "Marginal effect" in printed and str(scratch.folder) in printed
    assert set(scratch.run("-c", EVERY_ESTIMATOR).split()) == {*OUR_ESTIMATORS, "net_benefit"}
    assert "vaccine_efficacy" in run(scratch.python.with_name("postcard"), "plugins", cwd=scratch.folder)


def test_installing_from_a_git_url(tmp_path):
    shutil.copytree(ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "__pycache__", "site", "docs"))
    for step in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "All"],
    ):
        run("git", *step, cwd=tmp_path / "copy")
    scratch = Scratch(tmp_path)
    scratch.install(f"git+{(tmp_path / 'copy').as_uri()}")
    assert "Marginal effect" in scratch.run("-c", FIRST_EXAMPLE)
    assert set(scratch.run("-c", EVERY_ESTIMATOR).split()) == OUR_ESTIMATORS


def test_the_heavy_libraries_load_on_first_use(scratch):
    code = """
import sys, postcard_core as pc
heavy = {"statsmodels", "sympy", "sklearn", "lightgbm", "matplotlib"}
print(heavy & set(sys.modules))
print(pc.rctglm("y ~ a", "a", 0.5, {"y": [1, 2, 4, 8], "a": [0, 1, 0, 1]}).n, heavy & set(sys.modules))
"""
    assert scratch.run("-c", code) == "set()\n4 set()\n"


def test_the_examples_pass_their_own_tests(scratch):
    for example in EXAMPLES:
        shutil.copytree(example / "tests", scratch.folder / "own", dirs_exist_ok=True)
    assert " passed" in scratch.run("-m", "pytest", "-q", "own")


def test_every_kind_works_by_name_in_a_new_process_and_in_workers(scratch):
    alone, with_workers, in_a_worker = json.loads(scratch.run("-c", (ROOT / "tests" / "use_by_name.py").read_text()))
    assert alone == with_workers == in_a_worker
    sources, defaults, sizes, (net_benefit, by_hand), *_ = alone
    assert sources == {
        "glm": "postcard-core",
        "tweedie": "postcard-tweedie",
        "vaccine_efficacy": "acme-stats",
        "jackknife": "postcard-jackknife",
    }
    assert defaults == ["glm", "elastic_net", "mars", "lightgbm"]
    assert sizes == pytest.approx([sizes[-1]] * 3)  # all three are the same test
    assert net_benefit == pytest.approx(by_hand)
    plain_error, with_score, with_strata = net_benefit[3:6]
    assert with_score < plain_error and with_strata < plain_error


def test_the_example_estimator_goes_from_a_plan_file_to_a_report(scratch):
    trial = make_trial().rename(columns={"y": "qaly"})
    trial.to_csv(scratch.folder / "trial.csv", index=False)
    (scratch.folder / "plan.toml").write_text(
        'formula = "Benefit(qaly, cost) ~ arm"\nexposure_indicator = "arm"\nexposure_prob = 0.5\n'
        'estimator = { name = "net_benefit", threshold = 3 }\n'
    )
    command = ["analyze", "plan.toml", "--data", "trial.csv", "--json", "--report", "report.html"]
    result = json.loads(run(scratch.python.with_name("postcard"), *command, cwd=scratch.folder))
    means = (3 * trial.qaly - trial.cost).groupby(trial.arm).mean()
    assert result["estimate"] == pytest.approx(means[1] - means[0])
    assert result["provenance"]["components"]["estimator"] == {
        "name": "net_benefit",
        "options": {"threshold": 3},
        "distribution": "postcard-netbenefit",
        "version": "1.0.0",
    }
    report = (scratch.folder / "report.html").read_text(encoding="utf-8")
    assert "For Benefit(qaly, cost), the" in report and "net_benefit (threshold=3" in report


def test_the_tutorial(tmp_path):
    page, scratch = ROOT / "docs" / "plugin-tutorial.md", Scratch(tmp_path)
    (tmp_path / "plugin").mkdir()
    write_files(page, tmp_path / "plugin")
    scratch.install(ROOT, tmp_path / "plugin")
    assert " passed" in scratch.run("-m", "pytest", "-q", "plugin")
    code, printed = (
        "".join(text for language, name, text in blocks(page) if language == kind and not name)
        for kind in ("python", "text")
    )
    assert scratch.run("-c", code) == printed
