"""All that a release offered is still there. `surface.py` wrote the records, which are never rewritten."""

import ast
import importlib
import json

import pytest

import postcard_core as pc
from tests.compatibility.surface import describe, surface
from tests.pages import ROOT

RELEASES = {
    path.stem: json.loads(path.read_text("utf-8")) for path in sorted(ROOT.glob("tests/formats/release-*.json"))
}
#: Some signatures showed R's variance where the estimator's own is the default. What they do has not changed.
_SHOWN_WRONGLY = "variance", "'influence'", "None"
#: Released functions of our own plugins, which the record of 0.2.0 omits.
OF_PLUGINS = json.loads((ROOT / "tests" / "formats" / "plugin-names-0.2.0.json").read_text("utf-8"))


@pytest.fixture(params=RELEASES)
def released(request):
    return RELEASES[request.param]


@pytest.fixture(scope="module")
def today():
    return surface()


def breaks(old, new):
    """The reasons why a call that suited the `old` parameters may not suit the `new` ones."""
    before, now = ([(*text.split(" ", 2), None)[:3] for text in texts] for texts in (old, new))
    defaults = {name: default for name, kind, default in now if not kind.startswith("var_")}
    kinds, faults = {kind for _, kind, _ in now}, []
    for position, (name, kind, default) in enumerate(before):
        if kind.startswith("var_"):
            faults += [] if kind in kinds else [f"*{name} is gone"]
        elif name not in defaults:
            faults.append(f"{name} is gone")
        elif kind != "keyword_only" and [one[:2] for one in now[position : position + 1]] != [(name, kind)]:
            faults.append(f"{name} has moved")
        elif default is not None and defaults[name] != default and (name, default, defaults[name]) != _SHOWN_WRONGLY:
            faults.append(f"{name} has another default")
    known = {name for name, _, _ in before}
    return faults + [f"{name} is required" for name in defaults if name not in known and defaults[name] is None]


@pytest.mark.parametrize(
    ("new", "faults"),
    [
        (["a positional_or_keyword", "c keyword_only 2", "b keyword_only 1"], []),
        (["a positional_or_keyword"], ["b is gone"]),
        (["a keyword_only", "b keyword_only 2"], ["a has moved", "b has another default"]),
        (["a positional_or_keyword", "b keyword_only 1", "c keyword_only"], ["c is required"]),
    ],
)
def test_a_changed_signature_is_seen(new, faults):
    assert breaks(["a positional_or_keyword", "b keyword_only 1"], new) == faults


@pytest.mark.parametrize(("release", "name"), [(key, name) for key in RELEASES for name in RELEASES[key]["names"]])
def test_a_name_keeps_its_signature_and_members(release, name, today):
    old, new = RELEASES[release]["names"][name], today["names"][name]
    if old["call"] is not None:
        assert breaks(old["call"], new["call"] or []) == []
    assert [member for member in old["members"] if member not in new["members"]] == []
    for member, parameters in old["members"].items():
        assert (parameters is None) == (new["members"][member] is None), member
        assert breaks(parameters or [], new["members"][member] or []) == [], member


def test_every_former_path_leads_to_todays_objects(released):
    public = {}
    for name in released["names"]:
        module, _, bare = name.rpartition(".")
        value = getattr(importlib.import_module(module), bare)
        public[id(value)] = value
    for path, names in released["paths"].items():
        module = importlib.import_module(path)
        assert [name for name in names if id(getattr(module, name, None)) not in public] == [], path


@pytest.mark.parametrize("name", OF_PLUGINS)
def test_a_plugins_function_keeps_its_signature(name):
    module, _, bare = name.rpartition(".")
    assert breaks(OF_PLUGINS[name], describe(getattr(importlib.import_module(module), bare))["call"]) == []


def test_a_type_checker_finds_every_public_name_by_every_former_path():
    names = {(path, name) for release in RELEASES.values() for path, own in release["paths"].items() for name in own}
    names |= {tuple(name.rsplit(".", 1)) for release in RELEASES.values() for name in release["names"]}
    for path, name in sorted(names):
        place = ROOT.joinpath(*path.split("."))
        files = [place / "__init__.pyi", place.with_suffix(".pyi"), place / "__init__.py", place.with_suffix(".py")]
        tree = ast.parse(next(file for file in files if file.exists()).read_text("utf-8"))
        bound = {getattr(node, field, None) for node in ast.walk(tree) for field in ("name", "asname", "id")}
        assert name in bound, f"{path}.{name}"


def test_a_former_path_leads_to_the_same_object_and_no_other_path_appears():
    from postcard_core.planning.plan import plan_trial
    from postcard_core.simulation import glm_data

    assert plan_trial is pc.plan_trial and pc.glm_data in (glm_data, getattr(glm_data, "glm_data", None))
    assert {"plan_trial", "analyze"} <= set(dir(pc))
    for path in ("postcard_core.simulation.nothing", "postcard_core.nothing"):
        with pytest.raises(ModuleNotFoundError):
            importlib.import_module(path)


def test_hooks_and_components(released, today):
    assert released["hooks"].items() <= today["hooks"].items()
    assert set(released["components"]) <= set(today["components"])


def test_commands_and_plan_keys(released, today):
    for command, flags in released["commands"].items():
        now = today["commands"][command]
        assert flags.items() <= now.items(), command
        assert [flag for flag, (required, _) in now.items() if required and flag not in flags] == []
    for key, kinds in released["plan_keys"].items():
        assert set(kinds) <= set(today["plan_keys"][key]), key
    assert set(released["read_keys"]) <= set(today["read_keys"])
