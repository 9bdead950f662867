"""What `cross_fit` says and refuses, in Python and from a plan file."""

import json
import pickle

import numpy as np
import pytest
from click.testing import CliRunner

import postcard_core as pc
from postcard_cli.main import main
from tests.conftest import noted, same
from tests.cross_fit.problems import FORMULA, LINEAR, RIDGE, Population, Ridge, cross_fit

TRIAL = Population()(120, np.random.default_rng(0))


def analyse(learners=RIDGE, data=TRIAL, formula=FORMULA, **options):
    return pc.analyze(formula, "arm", "observed", data, estimator=cross_fit(learners), **options)


def predicting(function):
    model = type("Model", (), {"fit": lambda self, x, y: self, "predict": lambda self, x: function(x)})
    return pc.Learner(name="fixed", factory=model, inputs="numeric")


@pytest.mark.parametrize(
    ("learner", "reason"),
    [
        (LINEAR, "coefficient is not positive"),
        (predicting(lambda x: -(x[:, 2] ** 2)), "coefficient is not positive"),
        (predicting(lambda x: 2 * x[:, 1] + 1), "a combination of the formula's terms"),
    ],
)
def test_a_learner_that_adds_nothing_gives_the_glm(learner, reason):
    fit = analyse(learner)
    same(fit, pc.analyze(FORMULA, "arm", "observed", TRIAL), rel=1e-12)
    (note,) = fit.notes
    assert note.startswith("The learner added nothing") and reason in note
    assert fit.details["What the learner added"]["Variance ratio"][0] == 1


def test_the_report_says_what_the_learner_added():
    fit, plain = analyse({"<b>mine": RIDGE}), pc.analyze(FORMULA, "arm", "observed", TRIAL)
    page = fit.report()
    assert f"variance is {(fit.std_error / plain.std_error) ** 2:.3f} times that without it" in page
    assert "in 5 folds drawn with seed 0" in page and "&lt;b&gt;mine" in page and "<b>mine" not in page
    assert "The learner added nothing" in analyse(LINEAR).report()
    assert fit.provenance["components"]["estimator"]["learners"]["<b>mine"]["name"] == "ridge"
    assert (
        json.loads(json.dumps(pickle.loads(pickle.dumps(fit)).to_dict()))["details"]["Folds"][0]["Participants"] == 24
    )


def test_without_covariates_it_warns():
    for call in (pc.analyze, pc.dry_run):
        with pytest.warns(pc.PostcardWarning, match="no covariate to learn from"):
            call("y ~ arm", "arm", 0.5, TRIAL, estimator="cross_fit")
    same(analyse().unadjusted(), pc.analyze("y ~ arm", "arm", "observed", TRIAL))


def test_a_single_event_leaves_nothing_to_learn():
    data = TRIAL.assign(y=(np.arange(120) == 7).astype(int))
    fit = analyse(data=data, formula="y ~ arm + x1", family="binomial")
    assert noted(fit, "does not vary outside one fold")
    assert fit.p_value == pc.analyze("y ~ arm + x1", "arm", "observed", data, family="binomial").p_value


def test_gaps_labels_and_three_arms():
    data = Population(shares=(0.3, 0.3, 0.4))(200, np.random.default_rng(1))
    data = data.assign(arm=np.array(["placebo", "low", "high"])[data.arm], x1=data.x1.mask(data.index < 9))
    fit = analyse(data=data, formula=f"{FORMULA} + factor(site)", reference="placebo", missing="impute")
    gain = fit.details["What the learner added"]
    assert set(gain.Contrast) == {"low vs placebo", "high vs placebo"} and (gain["Variance ratio"] < 0.8).all()


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        ({}, {"variance": "cv"}, "cannot use the variance 'cv'"),
        ({}, {"cv_variance": True}, "cannot use the variance 'cv'"),
        ({}, {"variance": "bootstrap"}, "would not train the learner again"),
        ({}, {"variance": "model"}, "Only 'small_sample' and 'influence'"),
        ({}, {"inference": "rerandomization"}, "would have to train the learner again"),
        ({"folds": 1}, {}, "folds is 1, but must be a whole number from 2 to 20"),
        ({"folds": 10**9}, {}, "from 2 to 20"),
        ({"folds": "5"}, {}, "from 2 to 20"),
        ({"learners": []}, {}, "learners is empty"),
        ({"learners": "random_forrest"}, {}, "random_forest"),
        ({"learners": {"name": "lightgbm", "n_estimators": 10**9}}, {}, "Use fewer trees"),
        ({"learner": "glm"}, {}, "Did you mean 'learners'"),
    ],
)
def test_bad_options_are_refused_before_unblinding(estimator, options, message):
    with pytest.raises(pc.PostcardError, match=message):
        pc.dry_run(
            FORMULA, "arm", 0.5, TRIAL.drop(columns="arm"), estimator={"name": "cross_fit", **estimator}, **options
        )


@pytest.mark.parametrize("data", [TRIAL[:29], TRIAL.assign(arm=(np.arange(120) < 4).astype(int))])
@pytest.mark.parametrize("call", [pc.analyze, pc.dry_run])
def test_a_trial_that_is_too_small_is_refused(data, call):
    with pytest.raises(pc.PostcardError, match="needs 30 participants, and 5 in each arm"):
        call(FORMULA, "arm", "observed", data, estimator="cross_fit")


def test_what_would_not_train_the_learner_is_refused():
    fit = analyse()
    with pytest.raises(pc.PostcardError, match="would change between looks"):
        pc.sequential_design([0.5, 1]).monitor([fit], max_information=240)
    with pytest.raises(pc.PostcardError, match='Plan with estimator="glm"'):
        pc.plan_trial("y ~ x1", TRIAL[["y", "x1"]], 0.5, 0.5, estimator="cross_fit")
    with pytest.raises(pc.PostcardError, match="cannot have its size re-estimated"):
        pc.reestimate_sample_size("y ~ x1", TRIAL[["y", "x1"]], 0.5, 0.5, estimator="cross_fit")
    with pytest.raises(pc.PostcardError, match="own participants alone"):
        fit.predict(TRIAL)


@pytest.mark.parametrize("function", [lambda x: 1 / 0, lambda x: np.full(len(x), np.nan), lambda x: x])
def test_a_learner_that_fails_is_an_error(function):
    with pytest.raises(pc.PostcardError, match="The learner 'fixed' failed"):
        analyse(predicting(function))


def test_a_learner_that_fails_among_others_is_passed_over():
    with pytest.warns(pc.PostcardWarning, match="The learner 'fixed' failed"):
        fit = analyse([predicting(lambda x: 1 / 0), RIDGE])
    same(fit, analyse())
    assert noted(fit, "The learner 'fixed' failed")


def test_a_learner_that_fails_in_one_trial_stops_no_other():
    class Fussy(Ridge):
        def fit(self, x, y):
            if y.max() > 8:
                raise ValueError("too large")
            return super().fit(x, y)

    estimator = cross_fit(pc.Learner(name="fussy", factory=Fussy))
    with pytest.warns(pc.PostcardWarning, match="gave no result"):
        table = pc.simulate_trials(
            FORMULA, "arm", 0.5, n=100, n_sim=40, data_fun=Population(effect=1), estimator=estimator
        ).replicates
    assert (table.estimate.isna() == table.failure.str.contains("too large")).all()


PLAN = f"""formula = "{FORMULA}"
exposure_indicator = "arm"
exposure_prob = "observed"
seed = 4

[estimator]
name = "cross_fit"
folds = 3
learners = [{{ name = "lightgbm", n_estimators = 30 }}]
"""


def test_a_plan_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRIAL.to_csv("trial.csv", index=False)
    (tmp_path / "plan.toml").write_text(PLAN)
    result = CliRunner().invoke(main, "analyze plan.toml --data trial.csv --json --report out.html")
    assert result.exit_code == 0, result.output
    estimator = cross_fit({"name": "lightgbm", "n_estimators": 30}, folds=3)
    expected = pc.analyze(FORMULA, "arm", "observed", TRIAL, estimator=estimator, seed=4)
    assert json.loads(result.stdout)["estimate"] == pytest.approx(expected.estimate)
    assert "The learned score is in the model" in (tmp_path / "out.html").read_text("utf-8")
