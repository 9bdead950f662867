"""Any file gives a `PostcardError`, or a model whose every use gives a result or a `PostcardError`."""

import contextlib
import copy
import functools
import hashlib
import json
import operator
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import postcard_core as pc
from tests.conftest import make_trial
from tests.fuzz.harness import fuzz, survives

FILES = {
    path.stem.removeprefix("model-v1-"): path.read_bytes()
    for path in sorted((Path(__file__).parents[1] / "formats").glob("model-v1-*.json"))
}
TRIAL = make_trial(60)
TRIAL.loc[0, "x"], TRIAL.loc[1, "site"], TRIAL.loc[2, "site"] = np.nan, None, "east"
HISTORY = make_trial(60, seed=1).drop(columns="arm")
BY_COLUMN = make_pipeline(make_column_transformer((StandardScaler(), ["age"])), Ridge())
MOST_BYTES = 100 * 2**20
ODD_VALUES = [
    *(None, True, False, 0, 1, -1, 2, 7, 0.5, 10**6, 2**63, 10**400, 1e100, 1e308, -1e308, 5e-324),
    *("", "x", "y", "site", "nan", "1", "log", "inverse", "frame", "skops", "deviance", "$^{", "\udce9", "ns(x, 50)"),
    *([], [[]], [0], [None], ["x"], [0.5] * 3000, {}, {"a": {}}, {"column": "arm"}, {"expression": "scale(x)"}),
    functools.reduce(lambda inner, _: [inner], range(400), []),
]
KEYS = ["fingerprint", "description", "shares", "knots", "column", "terms", "x", "site", "0", "deviance"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """Each file is used once beforehand, since a first import may write a cache."""
    path = tmp_path_factory.mktemp("models") / "model.json"
    for content in FILES.values():
        path.write_bytes(content)
        for use in USES:
            use(pc.load_prognostic_model(path))
    return path


def predict(model):
    scores = model.predict(TRIAL)
    assert scores.shape == (len(TRIAL),) and np.isfinite(scores).all()
    assert np.array_equal(model.predict(TRIAL[5:9]), scores[5:9])


def describe(model):
    return str(model), model._repr_html_(), model.leaderboard, model.provenance, model.params


def diagnose(model):
    diagnostics = model.diagnostics(TRIAL)
    return str(diagnostics), diagnostics.to_dict(), diagnostics.calibration, diagnostics.shift


def analyse(model):
    fit = pc.rctglm_with_prognosticscore("y ~ arm", "arm", 0.5, TRIAL, prog_model=model)
    assert np.isfinite([fit.estimate, fit.std_error]).all() and str(fit.summary())
    assert fit.to_dict()["provenance"]["prognostic_score"]["fingerprint"] == model.fingerprint


def recognise(model):
    return model._trained_on(HISTORY)


def forgiving(use):
    def attempt(model):
        with survives():
            use(model)

    return attempt


USES = [forgiving(use) for use in (predict, describe, diagnose, analyse, recognise)]


@contextlib.contextmanager
def bounded_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()


def try_out(path, content):
    path.write_bytes(content)
    model = None
    with bounded_memory():
        with survives():
            model = pc.load_prognostic_model(path)
        for use in USES if model else ():
            use(model)
    assert path.read_bytes() == content


def sealed(whole):
    canonical = json.dumps(whole["model"], sort_keys=True, separators=(",", ":"))
    return json.dumps(whole | {"sha256": hashlib.sha256(canonical.encode()).hexdigest()}).encode()


def without_checks(name):
    """A model with no stored predictions, which would catch most changes before any other check did."""
    whole = json.loads(FILES[name])
    whole["model"]["checks"] = {"rows": [], "predictions": []}
    return whole


def places(value, place=()):
    """The keys that lead to each part of `value`. A long list is represented by its ends."""
    if isinstance(value, dict | list) and len(place) < 10:
        ends = [i for i in range(len(value)) if i < 2 or i == len(value) - 1]
        for key in value if isinstance(value, dict) else ends:
            yield (*place, key)
            yield from places(value[key], (*place, key))


def at(value, place):
    return functools.reduce(operator.getitem, place, value)


def mutate(model, rng):
    everywhere = list(places(model))
    *outer, key = rng.choice(everywhere)
    holder, odd = at(model, outer), json.loads(json.dumps(rng.choice(ODD_VALUES)))
    action = rng.choice(["replace", "replace", "remove", "add", "borrow", "stretch"])
    if action == "remove":
        del holder[key]
    elif action == "add" and isinstance(holder, dict):
        holder[rng.choice(KEYS)] = odd
    elif action == "add":
        holder.append(json.loads(json.dumps(holder[key])))
    elif action == "borrow":
        holder[key] = json.loads(json.dumps(at(model, rng.choice(everywhere))))
    elif action == "stretch" and type(holder[key]) in (int, str, list):
        holder[key] = holder[key] * rng.choice([-1, 2, 30])
    else:
        holder[key] = odd


@fuzz(30)
@given(st.binary(max_size=200), st.sampled_from(list(FILES)), st.integers(0, 7000), st.integers(0, 20))
def test_random_bytes(path, noise, name, start, length):
    try_out(path, noise)
    try_out(path, FILES[name][:start] + noise + FILES[name][start + length :])


@fuzz(100)
@given(st.sampled_from(list(FILES)), st.booleans(), st.sampled_from([1, 1, 2, 3]), st.randoms(use_true_random=True))
def test_mutations_with_a_matching_fingerprint(path, name, checked, changes, rng):
    whole = json.loads(FILES[name]) if checked else without_checks(name)
    for _ in range(changes):
        mutate(whole["model"], rng)
    try_out(path, sealed(whole))


def changed(name, place, value):
    whole = without_checks(name)
    at(whole["model"], place[:-1])[place[-1]] = copy.deepcopy(value)
    return sealed(whole)


TREE = ("predictor", "state", "trees", 0)


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("lightgbm", (*TREE, "feature", 0), 7),  # the next participant's first column
        ("lightgbm", (*TREE, "left", 0), 10),  # a node of the next tree
        ("lightgbm", (*TREE, "value"), [0.5]),
        ("glm", ("features", "states", "scale(age)"), {}),  # it would be learned from the trial
        ("glm", ("features", "states", "ns(age, 3)", "0", "knots"), list(range(20_000))),
        ("glm", ("features", "scale"), [1.0]),
        ("glm", ("features", "shares", "site"), [1.0]),
        ("glm", ("limits",), [0.9, 0.1]),
        ("glm", ("training", "fingerprint"), "0" * 64),
        ("mars", ("predictor", "state", "coef", 0), "1"),
    ],
)
def test_a_change_that_could_pass_unseen_is_refused(path, name, place, value):
    path.write_bytes(changed(name, place, value))
    with pytest.raises(pc.PostcardError, match="is damaged|Use the columns"):
        pc.load_prognostic_model(path).predict(make_trial(60))


def test_a_leaderboard_with_text_that_is_no_unicode(path):
    path.write_bytes(changed("glm", ("leaderboard", 0, "formula"), "\udce9"))
    assert pc.load_prognostic_model(path).leaderboard.formula[0] == r"\udce9"


def unusual_history():
    history = make_trial(120, seed=2)
    history = history.assign(dose=history.age % 3, old=history.age > 60, same=1.0, country="dk", tiny=history.x * 1e-30)
    history.loc[:5, ["x", "dose", "site"]] = None
    return history.assign(x_missing=history.time, huge=history.y * 1e30)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 1", {}),
        ("y ~ factor(dose) + old + same + country + x + x_missing", {}),
        ("y ~ dose + factor(dose):age + I(site == 'west') + country:time", {"learners": "mars"}),
        ("huge ~ tiny + poly(age, 2, raw = TRUE) + I(age - median(age)) + bs(time, 50)", {"learners": "lightgbm"}),
        ("count ~ x + offset(log(time))", {"family": "poisson", "metric": "deviance"}),
        ("log(cost) ~ x + site", {"learners": ["glm", {"name": "elastic_net", "l1_ratio": 7}]}),
        ("y ~ age + site + dose", {"learners": BY_COLUMN}),
    ],
)
@pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")
def test_what_save_writes_is_never_taken_for_damage(path, formula, options):
    history = unusual_history()
    model = pc.fit_best_learner(formula, history, **{"learners": "glm", "cv_folds": 2} | options)
    model.save(path)
    assert np.array_equal(pc.load_prognostic_model(path).predict(history), model.predict(history))
