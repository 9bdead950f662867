"""`mann_whitney` with scores, simulation, plans, monitoring, plan files and reports."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import postcard_core as pc
from postcard_builtin.ordinal.history import Shift
from postcard_cli.main import main
from postcard_core.toolkit import Outcomes
from tests.calibration import cells, ordinal
from tests.conftest import same
from tests.ordinal.common import WORDS, analyze, draw, in_words, quietly
from tests.ordinal.populations import Population

NAME, FIGURES = "mann_whitney", ["estimate", "std_error", "p_value"]
HISTORY = draw(800, 1, treated=0).drop(columns="arm")


def test_a_score_is_trained_on_mid_ranks_and_enters_as_a_covariate():
    data, ranks = draw(), (stats.rankdata(HISTORY.y) - 0.5) / len(HISTORY)
    fit = analyze(in_words(data), "y ~ arm", data_hist=in_words(HISTORY), prog_formula="y ~ x", learners=["glm"])
    np.testing.assert_allclose(fit.prog.scores, np.polyval(np.polyfit(HISTORY.x, ranks, 1), data.x), atol=1e-8)
    same(fit, analyze(data, "y ~ arm + x"))
    same(fit.unadjusted(), analyze(data, "y ~ arm"))


@pytest.mark.parametrize(
    ("population", "n"), [(Population(cuts=(-5, -4, 0, 4, 5), sites=9), 30), (Population(cuts=None), 110)]
)
def test_trials_with_different_levels_get_in_a_batch_what_they_get_alone(population, n):
    formula = "y ~ arm + x + factor(site)"
    simulation = pc.simulate_trials(formula, "arm", 0.5, n=n, n_sim=12, data_fun=population, estimator=NAME)
    alone = [quietly(simulation.replicate_data(trial), formula).to_frame() for trial in range(12)]
    np.testing.assert_allclose(simulation.replicates[FIGURES], pd.concat(alone)[FIGURES], rtol=1e-6)


@pytest.mark.parametrize("better", ["higher", "lower"])
def test_an_added_effect_has_proportional_odds_and_the_asked_chance(better):
    y = HISTORY.y.to_numpy(float)
    shift = Shift.to(0.64, y, better)
    treated = shift.apply(Outcomes({"y": np.tile(y, 200)}), np.random.default_rng(0))["y"]
    higher = stats.mannwhitneyu(treated, y).statistic / len(treated) / len(y)
    assert (higher if better == "higher" else 1 - higher) == pytest.approx(0.64, abs=0.002)
    ratios = [(treated > j).mean() / (treated <= j).mean() * (y <= j).mean() / (y > j).mean() for j in range(5)]
    assert ratios == pytest.approx([shift.odds_ratio] * 5, rel=0.03)


def test_simulation_from_a_history_of_words():
    options = {"n": 120, "n_sim": 400, "data_hist": in_words(HISTORY), "estimator": {"name": NAME, "better": "lower"}}
    simulation = pc.simulate_trials("y ~ arm + x", "arm", 0.5, target_effect=0.62, **options)
    assert abs(simulation.bias) < 3 * simulation.empirical_se / 20
    alone = analyze(simulation.replicate_data(5), "y ~ arm + x", better="lower")
    assert alone.p_value == pytest.approx(simulation.replicates.p_value[5])
    with pytest.raises(pc.PostcardError, match="must lie between.*win odds"):
        pc.simulate_trials("y ~ arm + x", "arm", 0.5, target_effect=0.99, **options)


def test_the_planned_variance_of_a_small_effect_is_that_of_the_rank_sum_test():
    plan = pc.plan_trial("y ~ 1", HISTORY, 0.5001, 2 / 3, estimator=NAME).to_frame()
    ties = (HISTORY.y.value_counts(normalize=True) ** 3).sum()
    assert plan.variance[0] / 16 == pytest.approx((1 - ties) / 12 / (2 / 9), rel=1e-3)


def test_a_plan_delivers_its_power_and_a_score_that_repeats_a_covariate_earns_nothing():
    design = {"target_effect": 0.66, "exposure_prob": 0.5, "estimator": {"name": NAME, "better": "lower"}}
    with pytest.warns(pc.PostcardWarning, match="opposite of the outcome"):
        sizes = pc.plan_trial("y ~ x", HISTORY.assign(score=-HISTORY.x), prog_model="score", **design).to_frame()
    assert sizes.variance[1] < 0.85 * sizes.variance[0] and sizes.variance[2] == pytest.approx(sizes.variance[1])
    found = pc.simulate_trials("y ~ arm + x", "arm", n=sizes.n[1], n_sim=1000, data_hist=HISTORY, **design)
    assert 0.875 < found.rejection_rate < 0.94


def test_a_plan_is_checked_by_simulation():
    row = pc.plan_trial("y ~ 1", HISTORY[:200], 0.7, 0.5, estimator=NAME, simulate=200).to_frame().iloc[0]
    assert row.n_simulated == pytest.approx(row.n, rel=0.25)


def test_monitoring_counts_participants():
    data = draw(300)
    fits = [analyze(data[:n]) for n in (100, 200)]
    assert "Participants" in str(look := cells.LOOKS.monitor(fits[:1], max_information=300))
    assert look.efficacy[0] == pytest.approx(cells.LOOKS.efficacy[0])
    assert look.p_value == pytest.approx(fits[0].test(alternative="greater").p_value)


def test_multiple_imputations_pool_on_the_logit_scale():
    fits = [analyze(draw().assign(x=lambda d, k=k: d.x + k * d.u)) for k in (0, 0.3, 0.6)]
    odds = [fit.details["Win odds"].win_odds[0] for fit in fits]
    assert pc.pool(fits).estimate == pytest.approx(1 / (1 + 1 / stats.gmean(odds)))


def test_a_plan_file_with_words_in_a_csv_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    in_words(draw()).to_csv("trial.csv", index=False)
    in_words(HISTORY).to_csv("history.csv", index=False)
    (tmp_path / "plan.toml").write_text(
        'formula = "y ~ arm + w"\nexposure_indicator = "arm"\nexposure_prob = 0.5\ntarget_effect = 0.7\n'
        'prog_model = "model.json"\nprog_formula = "y ~ x"\nlearners = ["glm"]\n'
        f'estimator = {{name = "mann_whitney", better = "lower", levels = {json.dumps(WORDS)}}}\n'
    )

    def run(command, *more):
        result = CliRunner().invoke(main, [command, "plan.toml", "--data", *more], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    run("train", "history.csv")
    assert "Win odds" in run("plan", "history.csv")
    found = json.loads(run("analyze", "trial.csv", "--json", "--report", "report.html"))
    assert found["estimate"] == pytest.approx(analyze(draw(), better="lower").estimate)
    assert [row["level"] for row in found["details"]["Distributions"]] == WORDS * 2
    assert "Lower levels of" in (tmp_path / "report.html").read_text("utf-8")


def test_the_bars_are_the_adjusted_shares_from_the_best_and_labels_stay_text():
    words = ["_a", "$x^$", "<b>c</b>", "d", "e", "f"]
    data = draw().assign(y=lambda d: np.take(words, d.y))
    fit = analyze(data, levels=words)
    (axes,), shares = fit.plot().axes, fit.details["Distributions"].query("arm == 1").probability
    assert [bars[1].get_width() for bars in axes.containers] == pytest.approx(100 * shares[::-1])
    assert [text.get_text() for text in axes.get_legend().get_texts()][-2:] == [r"\$x^\$", "_a"]
    assert "<b>c</b>" not in fit.report()


def test_many_levels_are_drawn_as_curves():
    fit = analyze(draw(300, cuts=None))
    drawn = np.concatenate([line.get_ydata() for line in fit.plot().axes[0].lines])
    np.testing.assert_allclose(drawn, fit.details["Distributions"].cumulative)


@pytest.mark.parametrize("name", ["Wrong model, 2:1, unequal spreads", "Blocks in 4 sites outside the model"])
def test_each_tail_holds_at_sixty(name):
    """The limits are 2 to 3%, widened by three Monte Carlo errors."""
    population, formula, options = ordinal.SCENARIOS[name]
    found = cells.rejections(name, formula, population, 60, 3000, 0.5, estimator=NAME, **options)
    assert all(0.0115 < found[tail] < 0.0385 for tail in ("low", "high"))


def test_the_page_shows_the_results():
    text = ordinal.PAGE.read_text("utf-8")
    assert cells.with_tables(text, pd.read_csv(ordinal.RESULTS)) == text
