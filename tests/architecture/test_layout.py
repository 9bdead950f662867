"""The core stays small, and what the packages share is declared."""

import ast
import inspect
import pydoc
import re
import subprocess
import sys

import pytest

import postcard_core as pc
from postcard_core import testing, toolkit
from tests.architecture.private_names import LIST, private_names
from tests.pages import ROOT

#: Stated in docs/architecture.md. A capability that would pass it belongs in a package of its own.
CORE_BUDGET = 16_000


def test_the_core_keeps_to_its_budget():
    lines = sum(len(path.read_text("utf-8").splitlines()) for path in ROOT.glob("postcard_core/**/*.py"))
    assert lines <= CORE_BUDGET and f"{CORE_BUDGET:,} lines" in (ROOT / "docs" / "architecture.md").read_text("utf-8")


def test_the_private_names_that_packages_import_are_listed():
    assert private_names() == [line for line in LIST.read_text().splitlines() if not line.startswith("#")]


def test_the_architecture_page_names_every_package():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    assert [folder.name for folder in ROOT.glob("plugins/postcard_*") if f"`{folder.name}`" not in page] == []


def test_importing_the_core_loads_no_other_package():
    code = "import sys, postcard_core; print({name.split('.')[0] for name in sys.modules if 'postcard' in name})"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "{'postcard_core'}\n"


def test_every_note_that_we_write_has_a_code():
    uncoded = []
    for path in (*ROOT.glob("postcard_core/**/*.py"), *ROOT.glob("plugins/postcard_*/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            is_note = isinstance(node, ast.Call) and re.search(r"\bnotes\.(add|warn)\)?$", ast.unparse(node.func))
            if (
                is_note
                and len(node.args + node.keywords) == 1
                and isinstance(node.args[0], ast.Constant | ast.JoinedStr)
            ):
                uncoded.append(f"{path.name}:{node.lineno}")
    assert uncoded == []


PUBLIC = {name: getattr(module, name) for module in (pc, toolkit, testing) for name in module.__all__}


@pytest.mark.parametrize(
    "name", [name for name, one in PUBLIC.items() if inspect.isfunction(one) or inspect.isclass(one)]
)
def test_help_has_something_to_say(name):
    assert pydoc.getdoc(PUBLIC[name])


@pytest.mark.parametrize("function", [pc.analyze, pc.rctglm, pc.rctglm_with_prognosticscore, pc.simulate_trials])
def test_help_describes_every_option(function):
    text, parameters = inspect.getdoc(function), inspect.signature(function).parameters
    assert "family" in parameters and [name for name in parameters if f"{name}:" not in text] == []


def test_passing_the_defaults_that_help_shows_changes_nothing(trial):
    def shown(function):
        parameters = inspect.signature(function).parameters.values()
        return {one.name: one.default for one in parameters if one.default is not one.empty}

    call = "y ~ arm + x", "arm", 0.5
    for function in (pc.analyze, pc.rctglm):
        assert function(*call, trial, **shown(function)).to_dict() == function(*call, trial).to_dict()
    for estimator in (None, "glm"):
        given = {
            "n": 50,
            "n_sim": 3,
            "data_hist": trial.drop(columns="arm"),
            "target_effect": 1,
            "estimator": estimator,
        }
        spelt_out = pc.simulate_trials(*call, **shown(pc.simulate_trials) | given)
        assert spelt_out.to_dict() == pc.simulate_trials(*call, **given).to_dict()
