"""Discovery through real entry points, from made-up distributions on `sys.path`."""

import importlib
import sys

import numpy as np
import pytest

import postcard_core as pc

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
