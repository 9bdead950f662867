"""A file that is replaced keeps its permissions, and any text can be written."""

import json
import os
import struct

import pytest

import postcard_core as pc
from postcard_core.toolkit import write_atomic

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
LATIN_1 = "donn\udce9es.csv"


@pytest.fixture
def path(tmp_path):
    before = os.umask(0o022)
    (tmp_path / "file").write_text("old")
    yield tmp_path / "file"
    os.umask(before)


@pytest.fixture
def other_group(path):
    groups = [12345] if os.geteuid() == 0 else [group for group in os.getgroups() if group != path.stat().st_gid]
    if not groups:
        pytest.skip("needs a second group")
    os.chown(path, -1, groups[0])
    return groups[0]


def mode(path):
    return path.stat().st_mode & 0o777


@pytest.mark.parametrize("kept", [0o600, 0o640, 0o666, 0o755])
def test_the_mode_is_kept(path, kept):
    path.chmod(kept)
    write_atomic(path, "new")
    assert (mode(path), path.read_text()) == (kept, "new")


def test_a_new_file_follows_the_umask(path):
    write_atomic(path.with_name("new"), "new")
    assert mode(path.with_name("new")) == 0o644


def test_the_scratch_file_is_private_from_its_start(path, monkeypatch):
    modes, really_open = [], os.open

    def spy(*arguments):
        descriptor = really_open(*arguments)
        modes.append(os.fstat(descriptor).st_mode & 0o777)
        return descriptor

    path.chmod(0o640)
    monkeypatch.setattr(os, "open", spy)
    write_atomic(path, "new")
    assert modes == [0o600]


def test_the_group_is_kept(path, other_group):
    write_atomic(path, "new")
    assert path.stat().st_gid == other_group


def test_a_group_that_cannot_be_kept_passes_on_no_access(path, other_group, monkeypatch):
    def refuse(*_):
        raise PermissionError

    path.chmod(0o660)
    monkeypatch.setattr(os, "fchown", refuse)
    write_atomic(path, "new")
    assert mode(path) == 0o600


def test_an_access_list_is_kept(path):
    nobody = 2**32 - 1
    entries = [(0x01, 6, nobody), (0x02, 4, 12345), (0x04, 0, nobody), (0x10, 4, nobody), (0x20, 0, nobody)]
    one_more_reader = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)
    try:
        os.setxattr(path, "system.posix_acl_access", one_more_reader)
    except (AttributeError, OSError):
        pytest.skip("needs access control lists")
    write_atomic(path, "new")
    assert os.getxattr(path, "system.posix_acl_access") == one_more_reader


def test_a_read_only_file_is_not_replaced(path):
    path.chmod(0o444)
    with pytest.raises(pc.PostcardError, match="read-only"):
        write_atomic(path, "new")
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("name", ["a\0b", "a" * 5000])
def test_an_impossible_name(tmp_path, name):
    with pytest.raises(pc.PostcardError, match="Cannot write"):
        write_atomic(tmp_path / name, "new")


def test_a_latin_1_name_in_json_is_read_back(path):
    write_atomic(path, json.dumps({"data": LATIN_1}, ensure_ascii=False))
    assert json.loads(path.read_bytes()) == {"data": LATIN_1}


def test_a_latin_1_name_in_a_report_and_a_plot(path, trial):
    fit = pc.rctglm("y ~ arm", "arm", 0.5, trial)
    page = fit.report(path, title=LATIN_1)
    assert page == path.read_text(encoding="utf-8") and r"donn\udce9es.csv" in page
    assert pc.plot_forest({LATIN_1: fit})._repr_png_()
