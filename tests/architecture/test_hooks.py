"""An organisation adds its own test, adjustment, subgroup method and command, on the public API alone."""

import json
import pickle
import types
from pathlib import Path

import attrs
import click
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import postcard_core as pc
from postcard_cli.main import main
from postcard_core.toolkit import Adjustment, Command, InferenceMethod, SubgroupMethod
from tests.conftest import make_trial

TRIAL, THREE = make_trial(), make_trial(arms=3)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class FewDegrees(InferenceMethod):
    df: float = 5

    def p_values(self, comparison, margin):
        statistic = comparison.usual.statistic(margin)
        return stats.t.sf(statistic, self.df), stats.t.cdf(statistic, self.df)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Above(SubgroupMethod):
    cut: float = 0

    def analyse(self, overall, trial, notes):
        (column,) = self.columns
        return trial.analyse((trial.participants[column] > self.cut).to_numpy(), f"{column} > {self.cut}")


SIDAK = Adjustment(
    name="sidak",
    p_values=lambda effects, margin, side: 1 - (1 - effects.p_value(margin, side)) ** len(effects.value),
    critical_value=lambda effects, level: stats.t.isf((1 - level ** (1 / len(effects.value))) / 2, effects.df),
)


@click.command()
@click.argument("who")
def greet(who):
    """Say hello."""
    click.echo(f"Hello, {who}.")


@pytest.fixture(autouse=True)
def plugin():
    module = types.ModuleType("acme")
    commands = {"say_hello": lambda: greet, "analyze": lambda: greet, "broken": lambda: 1 / 0}
    hooks = {
        "postcard_inference_methods": [FewDegrees(name="few_degrees")],
        "postcard_adjustments": [SIDAK],
        "postcard_subgroup_methods": [Above(name="above")],
        "postcard_commands": [Command(name=name, load=load) for name, load in commands.items()],
    }
    for name, components in hooks.items():
        setattr(module, name, pc.hookimpl(lambda components=components: components))
    with pc.register(module):
        yield


def test_an_inference_method():
    usual = pc.analyze("y ~ arm + x", "arm", 0.5, TRIAL)
    fit = pc.analyze("y ~ arm + x", "arm", 0.5, TRIAL, inference={"name": "few_degrees", "df": 9})
    assert fit.p_value == pytest.approx(2 * stats.t.sf(usual.estimate / usual.std_error, 9))
    assert fit.test(0.5, "less").p_value == pytest.approx(stats.t.cdf((usual.estimate - 0.5) / usual.std_error, 9))
    assert fit.conf_int() == usual.conf_int() and fit.provenance["settings"]["df"] == 9
    assert (
        "by the inference method few_degrees" in fit.report() and pickle.loads(pickle.dumps(fit)).p_value == fit.p_value
    )
    with pytest.raises(pc.PostcardError, match="few_degrees"):
        pc.analyze("y ~ arm", "arm", 0.5, TRIAL, inference="few_degree")


@pytest.mark.filterwarnings("ignore:.*interval and the p-value disagree")
def test_it_serves_simulation_subgroups_and_the_dry_run():
    call, options = ("y ~ arm + x", "arm", 0.5), {"estimator": "glm", "inference": "few_degrees"}
    trials = pc.simulate_trials(*call, n=60, n_sim=20, data_fun=lambda n, rng: make_trial(n, rng), **options).replicates
    assert trials.p_value.tolist() == pytest.approx(2 * stats.t.sf(abs(trials.estimate / trials.std_error), 5))
    assert "few_degrees" in pc.dry_run(*call, TRIAL, **options)
    assert pc.analyze(*call, TRIAL, **options, by="site").interaction().p_value.notna().all()


def test_an_adjustment():
    fit = pc.analyze("y ~ arm + x", "arm", "observed", THREE, reference=0)
    table, wide = fit.to_frame(adjust="sidak"), fit.to_frame(0.95**0.5)
    assert table.p_adjusted.tolist() == pytest.approx(1 - (1 - table.p_value) ** 2)
    assert table.conf_low_adjusted.tolist() == pytest.approx(wide.conf_low) and "Sidak" in fit.report(adjust="sidak")


def test_a_subgroup_method():
    part = pc.analyze("y ~ arm + x", "arm", 0.5, TRIAL, by={"name": "above", "columns": "age", "cut": 50})
    alone = pc.analyze("y ~ arm + x", "arm", 0.5, TRIAL.query("age > 50"))
    assert (part.n, part.estimate, part.std_error) == pytest.approx((alone.n, alone.estimate, alone.std_error))
    assert "age > 50" in str(part) and np.array_equal(
        part.fitted_values_counterfactual.index, TRIAL.index[TRIAL.age > 50]
    )


def test_all_three_in_a_plan_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    THREE.to_csv("trial.csv", index=False)
    Path("plan.toml").write_text(
        'formula = "y ~ arm"\nexposure_indicator = "arm"\nexposure_prob = "observed"\nreference = 0\n'
        'estimator = "glm"\ninference = "few_degrees"\nadjust = "sidak"\nby = { name = "above", columns = ["x"] }'
    )
    found = json.loads(
        CliRunner().invoke(main, "analyze plan.toml --data trial.csv --json", catch_exceptions=False).stdout
    )
    assert found["n"] == (THREE.x > 0).sum() and found["contrasts"][0]["p_adjusted"] > found["contrasts"][0]["p_value"]


def test_a_command():
    run = CliRunner().invoke
    assert run(main, "say-hello you").stdout == "Hello, you.\n" and "Say hello." in run(main, "--help").stdout
    assert "Hello" not in run(main, "analyze you").output and run(main, "nothing").exit_code == 2
    assert "ZeroDivisionError" in run(main, "broken --flag").stderr
