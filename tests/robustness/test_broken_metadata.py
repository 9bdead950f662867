"""Broken metadata fail the plugin that they belong to, and nothing else."""

import pytest

import postcard_core as pc
from postcard_core.registry import catalogue

ABOUT = b"Name: acme-stats\nVersion: 1.0\n"


@pytest.fixture
def install(tmp_path, monkeypatch):
    def add(entry_points, about=ABOUT):
        folder = tmp_path / str(len(list(tmp_path.iterdir()))) / "acme_stats-1.0.dist-info"
        folder.mkdir(parents=True)
        (folder / "entry_points.txt").write_bytes(entry_points)
        if about is not None:
            (folder / "METADATA").write_bytes(about)
        monkeypatch.syspath_prepend(folder.parent)

    monkeypatch.setattr(catalogue, "_state", catalogue._State())
    return add


@pytest.mark.parametrize("about", [ABOUT, None, b"\xff"])
@pytest.mark.parametrize("entry_points", [b"[console_scripts]\nno equals sign\n", b"[other]\na = \xe9\n"])
def test_another_package_is_not_our_concern(install, trial, entry_points, about):
    install(entry_points, about)
    pc.configure_plugins(strict=True)
    assert pc.rctglm("y ~ arm", "arm", 0.5, trial).n == len(trial)
    assert "acme-stats" not in set(pc.list_plugins().distribution)


@pytest.mark.parametrize(
    ("entry_points", "about"),
    [
        (b"[postcard]\nno equals sign\n", ABOUT),
        (b"[postcard]\nno equals sign\n", None),
        (b"[postcard]\nplugin = \xe9\n", ABOUT),
        ("[postcard]\nplugin = acme\n".encode("utf-16"), ABOUT),
        (b"[postcard]\nplugin = acme\n", b"\xff"),
        (b"[postcard]\nplugin = not a module!\n", ABOUT),
    ],
)
def test_a_plugin_fails_by_name(install, trial, entry_points, about):
    install(entry_points, about)
    with pytest.warns(pc.PostcardWarning, match="The plugin acme-stats .*did not load"):
        assert pc.rctglm("y ~ arm", "arm", 0.5, trial).n == len(trial)
    assert pc.list_plugins().query("distribution == 'acme-stats'").status.tolist() == ["failed"]


def test_a_shadowed_installation_is_ignored(install):
    install(b"[postcard]\nplugin = no_such_module\n")
    install(b"")
    assert "acme-stats" not in set(pc.list_plugins().distribution)
