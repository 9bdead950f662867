"""Discovery through real entry points, from made-up distributions on `sys.path`."""

import importlib
import sys

import numpy as np
import pytest

import postcard_core as pc
from tests.conftest import make_trial
from tests.pages import ROOT

GOOD = """
import postcard_core as pc
@pc.hookimpl
def postcard_estimands():
    return [pc.Estimand(name={name!r}, fun={fun!r})]
"""
HALF = GOOD.format(name="half", fun="psi1 - psi0")
BROKEN = {
    "import no_such_library": "No module named 'no_such_library'",
    "raise SystemExit(3)": "SystemExit",
    "x = 1": "it has no hook",
    HALF + "@pc.hookimpl\ndef postcard_lerners(): return []": "Did you mean 'postcard_learners'",
    HALF + "def postcard_learners(): return []": "lacks the @hookimpl",
    HALF + "@pc.hookimpl\ndef postcard_learners(extra): return []": "PluginValidationError",
    HALF + "@pc.hookimpl\ndef postcard_learners(): 1 / 0": "ZeroDivisionError",
    HALF + "@pc.hookimpl\ndef postcard_learners(): pass": "must return a list",
    HALF + "@pc.hookimpl\ndef postcard_learners(): return postcard_estimands()": "which is no Learner",
    HALF + "POSTCARD_API_VERSION = 2": "declares plugin API version 2",
    HALF.replace("return [", "return 2 * ["): "given twice",
    GOOD.format(name="half", fun="psi1 - beta"): "uses 'beta'",
    GOOD.format(name="a:b", fun="psi1 - psi0"): "letters, digits and underscores",
}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Every plugin gets the same entry-point name, which pluggy's own loader would skip in silence."""
    from postcard_core.registry import catalogue

    def add(distribution, source):
        module = distribution.replace("-", "_")
        folder = tmp_path / module / f"{module}-1.2.dist-info"
        folder.mkdir(parents=True)
        (folder / "METADATA").write_text(f"Name: {distribution}\nVersion: 1.2\n")
        (folder / "entry_points.txt").write_text(f"[postcard]\nplugin = {module}\n")
        (folder.parent / f"{module}.py").write_text(source)
        monkeypatch.syspath_prepend(folder.parent)
        pc.configure_plugins()

    monkeypatch.setattr(catalogue, "_state", catalogue._State())
    yield add
    for folder in tmp_path.iterdir():
        sys.modules.pop(folder.name, None)


def estimate(estimand):
    data = {"arm": np.arange(200) % 2, "y": np.tile([1, 3, 3, 9], 50)}  # arm means 2 and 6
    return pc.rctglm("y ~ arm", "arm", 0.5, data, estimand_fun=estimand)


def test_a_plugin_is_found_and_recorded(install):
    install("Acme_Stats", GOOD.format(name="lift", fun="psi1 / psi0 - 1"))
    for name in ("lift", "acme-stats:lift", "Acme_Stats:lift"):
        fit = estimate(name)
        assert fit.estimate == pytest.approx(2)
        assert (
            fit.provenance["components"]["estimand"].items() >= {"distribution": "acme-stats", "version": "1.2"}.items()
        )


@pytest.mark.parametrize(("source", "problem"), BROKEN.items())
def test_a_broken_plugin_warns_once_and_harms_no_other(install, source, problem):
    install("aaa-broken", source)
    install("zzz-good", GOOD.format(name="lift", fun="psi1 / psi0 - 1"))
    with pytest.warns(pc.PostcardWarning, match=problem) as caught:
        assert [estimate(name).estimate for name in ("lift", "ate")] == pytest.approx([2, 4])
    assert len(caught) == 1
    with pytest.raises(pc.PostcardError, match="no estimand 'half'.*aaa-broken did not load"):
        estimate("half")
    assert pc.list_plugins().query("distribution == 'aaa-broken'").status.tolist() == ["failed"]


@pytest.mark.parametrize("order", [1, -1])
def test_a_shared_name_is_an_error_in_any_order(install, order):
    for distribution, factor in [("one", 1), ("two", 2)][::order]:
        install(distribution, GOOD.format(name="lift", fun=f"{factor} * (psi1 - psi0)"))
    with pytest.raises(pc.PostcardError, match="'one:lift', 'two:lift'"):
        estimate("lift")
    assert [estimate(name).estimate for name in ("one:lift", "two:lift")] == pytest.approx([4, 8])
    assert pc.list_plugins().query("name == 'lift'").status.tolist() == ["name clash"] * 2


def test_built_in_names_are_reserved(install):
    install("aaa", GOOD.format(name="ate", fun="psi0 - psi1"))
    with pytest.warns(pc.PostcardWarning, match="reserved"):
        assert [estimate(name).estimate for name in ("ate", "aaa:ate", "postcard-core:ate")] == pytest.approx(
            [4, -4, 4]
        )


@pytest.mark.parametrize("by_environment", [True, False])
def test_the_allow_list_applies_before_import(install, monkeypatch, by_environment):
    install("allowed", GOOD.format(name="lift", fun="psi1 / psi0 - 1"))
    install("unlisted", HALF)
    monkeypatch.setenv("POSTCARD_PLUGINS", "Allowed" if by_environment else "unlisted")
    pc.configure_plugins(allow=None if by_environment else ["allowed"])
    assert estimate("lift").estimate == pytest.approx(2) and "unlisted" not in sys.modules
    with pytest.raises(pc.PostcardError, match="not on the allow-list"):
        estimate("half")


def test_strict_mode(install, monkeypatch):
    install("broken", "1 / 0")
    monkeypatch.setenv("POSTCARD_STRICT", "1")
    for _ in range(2):
        with pytest.raises(pc.PostcardError, match="Strict mode: The plugin broken"):
            estimate("ate")
    assert "failed" in pc.list_plugins().status.tolist()
    pc.configure_plugins(allow=["absent"], strict=True)
    with pytest.raises(pc.PostcardError, match="absent is not installed"):
        estimate("ate")


@pytest.mark.parametrize("imported_first", [True, False])
def test_a_plugin_may_look_things_up_as_it_loads(install, imported_first):
    install("eager", "import postcard_core\npostcard_core.default_learners()\n" + HALF)
    if imported_first:
        importlib.import_module("eager")
    assert estimate("half").estimate == pytest.approx(4)


def test_register_lasts_for_its_block():
    lift = pc.Estimand(name="lift", fun="k * (psi1 - psi0)", options={"k": 1})
    with pc.register(lift, pc.Learner(name="mine", factory=dict)):
        assert estimate({"name": "local:lift", "k": 3}).estimate == pytest.approx(12)
        assert list(pc.default_learners()) == ["glm", "elastic_net", "mars", "lightgbm"]
        for taken in (lift, pc.Estimand(name="ate", fun="psi1")):
            with pytest.raises(pc.PostcardError, match="already registered|reserved"), pc.register(taken):
                pass
    with pytest.raises(pc.PostcardError, match="no estimand 'lift'"):
        estimate("lift")


ESTIMATOR = """
import attrs
import postcard_core as pc
from postcard_core.toolkit import GlmEstimator

@attrs.frozen(slots=False, eq=False, kw_only=True)
class Scaled(GlmEstimator):
    factor: float = 1
    {more}
    def derive(self, outcomes, arm):
        return self.factor * outcomes["y"]

@pc.hookimpl
def postcard_estimators():
    return [Scaled(name={name!r}, description="A multiple of the outcome")]
"""


def analyze(estimator):
    return pc.analyze("y ~ arm", "arm", 0.5, {"arm": np.arange(200) % 2, "y": [1, 3, 3, 9] * 50}, estimator=estimator)


def test_an_estimator_is_found_listed_and_recorded(install):
    install("acme", ESTIMATOR.format(name="scaled", more=""))
    fit = analyze({"name": "acme:scaled", "factor": 3})
    assert (fit.estimate, analyze("scaled").estimate) == pytest.approx((12, 4))
    record = {"name": "scaled", "options": {"factor": 3}, "distribution": "acme", "version": "1.2"}
    assert fit.provenance["components"]["estimator"] == record and "family" not in fit.provenance["components"]
    assert pc.list_plugins().query("distribution == 'acme'").to_numpy().tolist() == [
        ["estimator", "scaled", "acme", "1.2", "loaded", "A multiple of the outcome"]
    ]


@pytest.mark.parametrize(
    ("more", "problem"),
    [
        ("supports = ['clusters']", "A feature of the estimator 'faulty'"),
        ("takes = ['seed']", "An option that the estimator 'faulty' takes"),
        ("defaults = {'missing': 'drop'}", "The defaults of 'faulty'"),
        ("outcome_form = 'time, event'", "must read like"),
        ("variances = {}", "at least one variance"),
        ("estimate = pc.Estimator.estimate", "abstract"),
    ],
)
def test_a_broken_estimator_harms_no_other(install, more, problem):
    install("aaa-broken", ESTIMATOR.format(name="faulty", more=more))
    install("zzz-good", ESTIMATOR.format(name="scaled", more=""))
    with pytest.warns(pc.PostcardWarning, match=problem):
        assert [analyze(name).estimate for name in ("scaled", "glm")] == pytest.approx([4, 4])
    with pytest.raises(pc.PostcardError, match="no estimator 'faulty'.*aaa-broken did not load"):
        analyze("faulty")


def test_no_plugin_stands_in_for_the_glm(install):
    install("acme", ESTIMATOR.format(name="glm", more="").replace("= 1", "= 2"))
    with pytest.warns(pc.PostcardWarning, match="reserved"):
        found = estimate("ate").estimate, analyze("glm").estimate, analyze("acme:glm").estimate
    assert found == pytest.approx((4, 4, 8))


def test_a_plugin_written_for_the_first_release_loads(install):
    install("first", (ROOT / "tests" / "formats" / "plugin-0.1.0.py").read_text(encoding="utf-8"))
    listed = pc.list_plugins().query("distribution == 'first'")
    assert set(listed.status) == {"loaded"} and set(listed.kind) == {"estimand", "family", "learner", "variance method"}
    trial, history = make_trial(), make_trial(seed=1).drop(columns="arm")

    def fit(**options):
        return pc.rctglm_with_prognosticscore("y ~ arm + x", "arm", 0.5, trial, data_hist=history, **options)

    score = {"prog_formula": "y ~ x + age"}
    own = fit(family="laplace", estimand_fun="doubled", variance="inflated", learners=["least_squares"], **score)
    built_in = fit(learners=["glm"], **score)
    assert (own.estimate, own.std_error) == pytest.approx((2 * built_in.estimate, 2 * 3 * built_in.std_error))
