"""A result's gain over the same analysis without its score, and several scores in one analysis."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

import postcard_core as pc
from postcard_cli.main import main
from tests.every_estimator.cases import SCORED, case
from tests.scores.controls import controls, model, studies, trial

TRIAL = trial(200, 12)


def fit(formula="y ~ arm + x", data=TRIAL, **options):
    return pc.analyze(formula, "arm", 0.5, data, **options)


@pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")
@pytest.mark.parametrize("name", SCORED)
def test_every_estimator_gives_the_analysis_without_its_scores(name):
    given = case(name)
    rows = given.trial.assign(s=1 / (1 + np.exp(-given.trial.z)), t=lambda rows: 0.1 + 0.8 * rows.s**3)
    for source in ("s", ["s", "t"]):
        scored = given.analyze(rows, prog_model=source)
        plain, (gain,) = scored.without_score(), scored.to_dict()["score_gain"]
        assert (plain.estimate, plain.std_error) == pytest.approx((given.fit.estimate, given.fit.std_error))
        before, after = (one.effects(wald=True).scaled_error[0] for one in (given.fit, scored))
        assert gain["conf_low"] < gain["variance_removed"] == pytest.approx(1 - (after / before) ** 2)
        assert plain.prog is None and "Score's gain" in str(scored)


def test_the_interval_of_the_gain_covers_the_truth_at_each_end():
    gains = [fit(data=trial(300, seed), prog_model="z").score_gain(0.8).iloc[0] for seed in range(200)]
    assert 8 <= sum(gain.conf_low > 0.5 for gain in gains) <= 33  # 20 are expected, with a standard deviation of 4.2
    assert 8 <= sum(gain.conf_high < 0.5 for gain in gains) <= 33


def test_the_indicator_of_a_missing_score_leaves_with_it():
    rows = TRIAL.assign(z=TRIAL.z.mask(TRIAL.index < 9), x=TRIAL.x.mask(TRIAL.index > 190))
    plain = fit(data=rows, prog_model="z", missing="impute").without_score()
    assert plain.coef.to_dict() == pytest.approx(fit(data=rows, missing="impute").coef.to_dict())
    assert np.isfinite(plain.predict(rows.drop(columns="z"))).all()


def test_the_report_has_both_gains_and_no_score_is_no_gain():
    page = fit(prog_model=model()).report()
    assert "Gain over the unadjusted analysis" in page and "Gain over the same analysis without the score" in page
    with pytest.raises(pc.PostcardError, match="no prognostic score"):
        fit().score_gain()


def test_several_scores_are_several_covariates():
    several = fit("y ~ arm", prog_model={"frozen": model(), "column": "w", "function": lambda rows: rows.x**2})
    direct = fit("y ~ arm + s + w + I(x^2)", TRIAL.assign(s=model().predict(TRIAL)))
    assert (several.estimate, several.std_error) == pytest.approx((direct.estimate, direct.std_error))
    assert list(several.prog.scores) == ["frozen", "column", "function"] and "prognostic_score_column" in several.coef
    assert list(several.predict(TRIAL.head())) == pytest.approx(list(direct.predict().head()))
    assert model().fingerprint in json.dumps(several.provenance) and model().fingerprint in several.report()


def test_several_scores_serve_subgroups_looks_and_reestimation():
    rows, both = TRIAL.assign(sex=np.arange(200) // 2 % 2), {"prog_model": ["z", "w"]}
    assert fit(data=rows, by="sex", **both).to_frame().estimate.tolist() == pytest.approx(
        fit("y ~ arm + x + z + w", rows, by="sex").to_frame().estimate.tolist()
    )
    blind = rows.drop(columns="arm")
    sized = pc.reestimate_sample_size("y ~ x", blind, 0.3, 0.5, **both)
    assert sized.total == pc.reestimate_sample_size("y ~ x + z + w", blind, 0.3, 0.5).total
    fits = [fit(data=rows.head(100), **both), fit(data=rows, prog_model=["z", lambda rows: rows.w**2])]
    with pytest.raises(pc.PostcardError, match="differs from look 1 in its score"):
        pc.sequential_design([0.25, 0.5, 1]).monitor(fits, max_information=400, alternative="greater")


@pytest.mark.parametrize(
    ("source", "cause"), [([], "1 to 20"), ([0.1] * 10, "Each entry"), (["z", "y"], "outcome"), (["z", "zz"], "zz")]
)
def test_a_bad_list_is_refused(source, cause):
    with pytest.raises(pc.PostcardError, match=cause):
        fit(prog_model=source)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model().save("model.json")
    TRIAL.to_csv("trial.csv", index=False)
    studies(first_seed=20).to_csv("new.csv", index=False)
    controls(400, 10).to_csv("own.csv", index=False)

    def run(arguments, more):
        plan = 'formula = "y ~ arm + x"\nexposure_indicator = "arm"\nexposure_prob = 0.5\nestimator = "glm"\n'
        (tmp_path / "plan.toml").write_text(plan + more)
        name, *rest = arguments.split()
        return CliRunner().invoke(main, [name, "plan.toml", *rest])

    return run


def test_the_command_assesses_as_the_library_does(command, tmp_path):
    done = command("assess --data new.csv --json --report v.html", 'prog_model = "model.json"\ngroups = "study"')
    expected = model().assess(studies(first_seed=20), "y ~ x", groups="study")
    assert json.loads(done.stdout)["added_r_squared"] == pytest.approx(expected.added_r_squared)
    assert model().fingerprint in (tmp_path / "v.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "more", "cause"),
    [
        ("assess --data new.csv", "", "no frozen model"),
        ("assess --data own.csv", 'prog_model = "model.json"', "trained on these"),
        ("assess --data new.csv", f'prog_model = "model.json"\nfingerprint = "{"0" * 64}"', "fingerprint"),
        ("assess --data new.csv --report model.json", 'prog_model = "model.json"', "replace the input"),
        ("assess --data new.csv", 'prog_model = ["model.json", "w"]', "takes one"),
        ("analyze --data trial.csv", 'prog_model = ["model.json", "w"]\nfingerprint = "0"', "an entry for each"),
        ("analyze --data trial.csv", f'prog_model = ["model.json", "w"]\nfingerprint = ["{"0" * 64}", ""]', "fingerp"),
    ],
)
def test_the_command_refuses(command, arguments, more, cause):
    done = command(arguments, more)
    assert done.exit_code == 1 and cause in " ".join(done.output.split())


def test_a_plan_file_takes_several_scores_and_the_factors(command):
    pinned = f'prog_model = ["model.json", "w"]\nfingerprint = ["{model().fingerprint}", ""]'
    found = json.loads(command("analyze --data trial.csv --json", pinned).stdout)
    assert found["coef"] == pytest.approx(fit(prog_model=[model(), "w"]).coef.to_dict())
    factors = 'prog_model = "z"\ntarget_effect = 0.4\ndeflation = 0.5\ninflation = 1.2'
    given = json.loads(command("plan --data own.csv --json", factors).stdout)["assumptions"]
    assert (given["deflation"], given["inflation"]) == (0.5, 1.2)
