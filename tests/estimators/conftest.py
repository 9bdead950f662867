import json
from pathlib import Path

import pytest
from click.testing import CliRunner

import postcard_core as pc
from postcard_cli.main import main
from tests.estimators.small import ESTIMATORS


@pytest.fixture(autouse=True)
def registered():
    with pc.register(*ESTIMATORS):
        yield


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs the command on a frame, with a plan that holds the `settings`."""
    monkeypatch.chdir(tmp_path)

    def run(line, data, formula, code=0, **settings):
        settings = {"formula": formula, "exposure_indicator": "arm", "exposure_prob": 0.5, **settings}
        Path("plan.toml").write_text("\n".join(f"{key} = {json.dumps(value)}" for key, value in settings.items()))
        data.to_csv("data.csv", index=False)
        result = CliRunner().invoke(main, f"{line} plan.toml --data data.csv", catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run
