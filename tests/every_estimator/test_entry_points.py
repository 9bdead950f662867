"""Every registered estimator through every entry point. Each cell works, or is refused by the estimator's name.

A new estimator joins by itself, on the data of its `example`.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import postcard_core as pc
from postcard_cli.main import main
from tests.every_estimator.cases import NAMES, case

pytestmark = pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")


def shown(result):
    """A result prints and is strict JSON."""
    assert str(result) and "nan" not in str(result).split()
    return json.loads(json.dumps(result.to_dict(), allow_nan=False))


def estimated(fit):
    rows = shown(fit)["contrasts"]
    assert all(row["conf_low"] < row["estimate"] < row["conf_high"] and 0 < row["p_value"] <= 1 for row in rows)


def analysis(one):
    estimated(one.fit)
    assert pickle.loads(pickle.dumps(one.fit)).to_dict() == one.fit.to_dict()
    assert one.fit.unadjusted().n == one.fit.n


def planned_test(one):
    """No table keeps an interval or a p-value of the default test."""
    test = {"level": 0.8, "margin": one.target, "alternative": "greater"}
    assert one.fit.summary(**test) and "95%" not in one.fit.report(**test).partition("<h2>Notes")[0]
    for title, table in one.fit.details_for(**test).items():
        for column in {"conf_low", "conf_high", "p_value"} & set(table.columns):
            assert not table[column].equals(one.fit.details[title][column]), f"{column} of {title}"


def subgroups(one):
    assert len(shown(one.analyze(by="sex"))["subgroups"]) == 2


def three_arms(one):
    arms = np.where(one.trial.unit % 3 == 0, 2, one.trial.arm)
    estimated(one.analyze(one.trial.assign(arm=arms), share="observed", reference=0))


def influence(one):
    values, vcov = pickle.loads(pickle.dumps(one.fit)).influence, one.fit.vcov_contrasts
    assert values.shape == (one.trial.unit.nunique(), 1) and values.index.is_unique and list(values) == ["1 vs 0"]
    assert vcov.iloc[0, 0] == pytest.approx(one.fit.effects().scaled_error[0] ** 2)
    assert values.var().item() / len(values) == pytest.approx(vcov.iloc[0, 0], rel=0.15)


def ordered_arms_and_dunnett(one):
    order = ["Placebo", "Low", "High"]
    data = one.trial.assign(arm=np.array(order)[np.where(one.trial.unit % 3 == 0, 2, one.trial.arm)])
    fit = one.analyze(data, share="observed", arms=order)
    for title, table in {"contrasts": fit.to_frame(), **fit.details}.items():
        listed = [arm for arm in dict.fromkeys(table.get("arm", table.columns)) if arm in order]
        assert listed == sorted(listed, key=order.index) or title == "Each cluster", title
    assert 0.25 < fit.vcov_contrasts.iloc[0, 1] / np.sqrt(np.diag(fit.vcov_contrasts).prod()) < 0.75
    p = fit.to_frame(adjust="dunnett")
    assert ((p.p_value <= p.p_adjusted) & (p.p_adjusted < 2 * p.p_value)).all()


def strata(one):
    estimated(one.analyze(strata="sex", randomization="permuted_block"))


def minimisation(one):
    estimated(one.analyze(strata="sex", randomization="minimization"))


def rerandomisation(one):
    estimated(one.analyze(inference={"name": "rerandomization", "draws": 199}))


def trained_score(one):
    estimated(one.analyze(data_hist=one.history, prog_formula=one.prog_formula, learners=["glm"]))


def saved_score(one):
    pc.fit_best_learner(one.prog_formula, one.history, learners=["glm"], **one.settings).save("model.json")
    estimated(one.analyze(prog_model=pc.load_prognostic_model("model.json")))


def pooling(one):
    others = one.trial.assign(arm=one.trial.arm.where(one.trial.unit > 9, 1 - one.trial.arm))
    estimated(pc.pool([one.fit, one.analyze(others)]))


def dry_run(one):
    assert "passed" in pc.dry_run(one.formula, "arm", 0.5, one.blind, **one.settings)


def planning(one):
    options = {"exposure_indicator": "arm", **one.settings, **one.planning}
    plan = pc.plan_trial(one.formula, one.history, one.target, 0.5, **options)
    assert shown(plan) and 80 < plan.recommendation.n < 1500


def simulation(one):
    found = pc.simulate_trials(one.formula, "arm", 0.5, n=160, n_sim=4, data_fun=one.draw, **one.settings)
    assert shown(found) and (found.replicates.failure == "").all()


def simulation_from_a_history(one):
    source = {"data_hist": one.history, "target_effect": one.target}
    found = pc.simulate_trials(one.formula, "arm", 0.5, n=160, n_sim=4, **source, **one.settings)
    assert shown(found) and (found.replicates.failure == "").all()


def reestimation(one):
    size = pc.reestimate_sample_size(one.formula, one.blind, one.target, 0.5, exposure_indicator="arm", **one.settings)
    assert shown(size) and 160 <= size.n < 1500


def adaptive_simulation(one):
    design = {"n": 160, "n_max": 400, "n_sim": 3, "target_effect": one.target, "data_hist": one.history}
    assert shown(pc.simulate_adaptive(one.formula, "arm", 0.5, **design, **one.settings))


def monitoring(one):
    fits = [one.analyze(one.trial[one.trial.unit < 100]), one.fit]
    look = pc.sequential_design([0.6, 1]).monitor(fits, max_information=200, final=True)
    found = shown(look)
    assert found["conf_low"] < found["estimate"] < found["conf_high"]


def command(verb, data, more=lambda one: {}):
    def run(one):
        one.trial.to_csv("trial.csv", index=False), one.history.to_csv("history.csv", index=False)
        one.blind.to_csv("blind.csv", index=False)
        Path("plan.toml").write_text(one.plan_file(target_effect=one.target, **more(one)))
        done = CliRunner().invoke(main, f"{verb} plan.toml --data {data}.csv", catch_exceptions=False)
        if done.exit_code:
            raise pc.PostcardError(done.stderr.partition("Error:")[2])
        assert done.stdout
        if verb == "analyze --json":
            assert json.loads(done.stdout)["estimate"] == pytest.approx(one.fit.estimate)

    run.__name__ = f"postcard {verb}"
    return run


ENTRY_POINTS = [
    *(analysis, planned_test, subgroups, three_arms, strata, minimisation, rerandomisation, trained_score, saved_score),
    *(pooling, dry_run, planning, simulation, simulation_from_a_history, reestimation, adaptive_simulation, monitoring),
    *(influence, ordered_arms_and_dunnett),
    command("analyze --json", "trial"),
    command("analyze --dry-run", "blind"),
    command("train --out model.json", "history", lambda one: {"prog_formula": one.prog_formula, "learners": ["glm"]}),
    command("plan", "history", lambda one: one.planning),
    command("reestimate", "blind"),
    command("monitor --interim", "trial", lambda one: {"monitoring": {"fractions": [0.5, 1], "max_information": 300}}),
]


@pytest.mark.parametrize("entry_point", ENTRY_POINTS, ids=lambda function: function.__name__)
@pytest.mark.parametrize("name", NAMES)
def test_it_works_or_is_refused_by_name(name, entry_point, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        entry_point(case(name))
    except pc.PostcardError as error:
        assert name in str(error)
        assert name != "glm" and entry_point not in (analysis, planned_test, subgroups, dry_run, simulation, influence)
