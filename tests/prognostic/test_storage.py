import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVR

import postcard_core as pc
from postcard_models import skops_storage
from tests.conftest import make_trial

FORMATS = Path(__file__).parents[1] / "formats"
HISTORY = make_trial(200, seed=1)


@pytest.fixture
def path(tmp_path):
    pc.fit_best_learner("y ~ x + site", HISTORY, learners="glm").save(tmp_path / "model.json")
    return tmp_path / "model.json"


def reseal(path, change):
    """Alter a model and give it a matching fingerprint, by the documented rule."""
    whole = json.loads(path.read_text())
    change(whole["model"])
    whole["sha256"] = hashlib.sha256(
        json.dumps(whole["model"], sort_keys=True, separators=(",", ":")).encode()
    ).hexdigest()
    path.write_text(json.dumps(whole))


@pytest.mark.parametrize("name", ["glm", "mars", "lightgbm", "random_forest"])
def test_version_1_files_keep_their_scores(name):
    expected = pd.read_csv(FORMATS / "model-v1-scores.csv")
    model = pc.load_prognostic_model(FORMATS / f"model-v1-{name}.json")
    np.testing.assert_allclose(model.predict(expected), expected[name], rtol=1e-12)
    assert model.fingerprint in str(model) and model.leaderboard.learner[0] == name
    assert len(model.diagnostics(expected).shift) == 3


def test_another_process_gets_the_same_scores_and_fingerprint(tmp_path, trial):
    learners = [
        "elastic_net",
        "mars",
        "lightgbm",
        {"name": "random_forest", "n_estimators": 5},
        "linear_svm",
        RandomForestRegressor(5),
    ]
    models = [
        pc.fit_best_learner("event ~ x + log(age) + site", HISTORY, learners=[one], family="binomial", cv_folds=2)
        for one in learners
    ]
    fingerprints = [model.save(tmp_path / f"{i}.json") for i, model in enumerate(models)]
    (tmp_path / "trial.txt").write_text(json.dumps(trial.to_dict("list")))
    code = (
        "import json, postcard_core as pc; data = json.load(open('trial.txt'));"
        "models = [pc.load_prognostic_model(f'{i}.json') for i in range(6)];"
        "print(json.dumps([[m.fingerprint, m.predict(data).tolist()] for m in models]))"
    )
    output = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True).stdout
    assert json.loads(output) == [
        [mark, m.predict(trial).tolist()] for mark, m in zip(fingerprints, models, strict=True)
    ]


def test_a_loaded_model_saves_and_reports_as_it_was(path, trial):
    model = pc.load_prognostic_model(path)
    model.save(path.with_name("again.json"))
    assert path.read_bytes() == path.with_name("again.json").read_bytes()
    fit = pc.rctglm_with_prognosticscore("y ~ arm", "arm", 0.5, trial, prog_model=path)
    assert fit.to_dict()["provenance"]["prognostic_score"]["fingerprint"] == json.loads(path.read_text())["sha256"]


def test_the_file_holds_no_participants_values(path):
    text = path.read_text()
    assert not any(repr(value)[:12] in text for value in [*HISTORY.x, *HISTORY.y])


@pytest.mark.parametrize("learner", [KNeighborsRegressor(), make_pipeline(StandardScaler(), SVR())])
def test_an_estimator_that_keeps_rows_is_refused(path, learner):
    before = path.read_bytes()
    with pytest.raises(pc.PostcardError, match="keeps participants' rows"):
        pc.fit_best_learner("y ~ x", HISTORY, learners=[learner]).save(path)
    assert path.read_bytes() == before


def double(x):
    return 2 * x


def test_foreign_code_needs_the_readers_trust(path):
    model = pc.fit_best_learner("y ~ x", HISTORY, learners=[make_pipeline(FunctionTransformer(double), Ridge())])
    model.save(path)
    with pytest.raises(pc.PostcardError, match="does not vouch for.*double"):
        pc.load_prognostic_model(path)
    trusted = pc.load_prognostic_model(path, trusted=[f"{__name__}.double"])
    assert np.array_equal(trusted.predict(HISTORY), model.predict(HISTORY))


def test_a_scikit_learn_tree_with_a_bad_index_is_refused():
    model = pc.fit_best_learner("y ~ x", HISTORY, learners=[RandomForestRegressor(2)])
    model.estimator.estimators_[0].tree_.feature[0] = 7
    with pytest.raises(pc.PostcardError, match="does not vouch for"):
        skops_storage.load(skops_storage.dump(model.estimator, len(HISTORY)), [])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-40]), "truncated"),
        (lambda p: p.write_bytes(b""), "truncated"),
        (lambda p: p.write_text(p.read_text().replace('"north"', '"North"')), "altered"),
        (
            lambda p: p.write_text(p.read_text().replace('"format_version":1', '"format_version":2')),
            "newer format version 2",
        ),
        (lambda p: os.truncate(p, 300 * 2**20), "too large"),
        (lambda p: p.write_bytes(b"\x80\x04K\x01."), "not a saved prognostic model"),
        (lambda p: p.write_text("[" * 100_000), "not a saved prognostic model"),
        (lambda p: p.unlink(), "Cannot read"),
        (lambda p: reseal(p, lambda m: m["predictor"]["state"]["coef"].reverse()), "no longer gives the predictions"),
        (lambda p: reseal(p, lambda m: m.pop("limits")), "damaged"),
        (lambda p: reseal(p, lambda m: m["predictor"].update(learner="gone:glm")), "no learner 'gone:glm'"),
        (
            lambda p: reseal(p, lambda m: m["features"].update(terms=[[{"expression": "exec('1')"}]])),
            "not a supported function",
        ),
    ],
)
def test_bad_files(path, spoil, message):
    spoil(path)
    with pytest.raises(pc.PostcardError, match=message):
        pc.load_prognostic_model(path)


def test_a_pinned_fingerprint(path):
    with pytest.raises(pc.PostcardError, match="not the pre-specified model"):
        pc.load_prognostic_model(path, fingerprint="0" * 64)


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(pc.PostcardError, match="No space left"):
        pc.fit_best_learner("y ~ age", HISTORY, learners="glm").save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
