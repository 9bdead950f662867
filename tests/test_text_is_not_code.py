"""No text of a user's reaches a library that would evaluate it, or split it into options."""

import pytest
from click.testing import CliRunner

import postcard_core as pc
from postcard_builtin.learners.trees import Boosting
from postcard_cli.main import main

CODE = "\"open('ran', 'w').close() or 0\""


@pytest.mark.parametrize("key", ["estimand_fun", "estimand_fun_deriv0", "estimand_fun_deriv1"])
@pytest.mark.parametrize(
    "form", ["psi1 - psi0 + exp({})", "psi1 - abs({})", "log(psi1, {})", "log(psi1, base={})", "{}", "I({})"]
)
def test_quoted_text_in_a_plan_is_not_run(trial, tmp_path, monkeypatch, key, form):
    monkeypatch.chdir(tmp_path)
    trial.to_csv("trial.csv", index=False)
    plan = f"formula = 'y ~ arm'\nexposure_indicator = 'arm'\nexposure_prob = 0.5\n{key} = '''{form.format(CODE)} '''"
    (tmp_path / "plan.toml").write_text(plan)
    result = CliRunner().invoke(main, ["analyze", "plan.toml", "--data", "trial.csv", "--dry-run"])
    assert not (tmp_path / "ran").exists()
    assert result.exit_code == 1 and "quoted text" in result.stderr


@pytest.mark.parametrize(
    ("name", "option"),
    [
        *(("lightgbm", option) for option in ("learning_rate", "min_child_samples", "max_depth", "n_estimators")),
        *(("random_forest", option) for option in ("n_estimators", "min_samples_leaf", "max_features")),
        ("linear_svm", "cost"),
        ("linear_svm", "margin"),
        ("elastic_net", "penalty"),
        ("mars", "degree"),
    ],
)
@pytest.mark.parametrize("value", ["1 lambda_l2=1e6", {"a": 1}])
def test_a_learner_takes_numbers_only(trial, name, option, value):
    for learner in ({"name": name, option: value}, {"name": name, "grid": {option: [1, value]}}):
        with pytest.raises(pc.PostcardError, match=f"{option} of the learner '{name}' is .* must be a finite number"):
            pc.fit_best_learner("y ~ x", trial, learners=["glm", learner])


def test_boosting_checks_its_options_when_used_directly(trial):
    family = pc.rctglm("y ~ arm", "arm", 0.5, trial).family
    for option in ("learning_rate", "min_child_samples", "random_state"):
        with pytest.raises(pc.PostcardError, match=option):
            Boosting(family, **{option: "1 lambda_l2=1e6"}).fit(trial[["x"]], trial.y)


def test_the_forest_keeps_its_named_shares(trial):
    learner = {"name": "random_forest", "max_features": "sqrt", "n_estimators": 5}
    assert pc.fit_best_learner("y ~ x + age", trial, learners=learner).learner == "random_forest"
