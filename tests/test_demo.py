"""The script behind `make demo`. `docs/examples.md` checks its analysis with the default learners, which are slow."""

import re

import postcard_core as pc
from examples import cholangitis


def test_the_demo_runs(tmp_path, capsys, monkeypatch):
    quick = {"glm": pc.default_learners()["glm"]}
    monkeypatch.setattr("postcard_core.prognostic.library.default_learners", lambda: quick)
    cholangitis.main(tmp_path)
    printed = capsys.readouterr().out
    assert "312 patients, 104 historical controls" in printed and re.search(r"no score .* 0\.905\n", printed)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["forest.png", "power.png"]
