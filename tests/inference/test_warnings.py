"""Warnings about the level come where it is lost, and not where nothing is wrong."""

import numpy as np
import pandas as pd
import pytest

import postcard_core as pc
from tests.calibration import designs
from tests.calibration.populations import binary, continuous, real_rows

pytestmark = pytest.mark.filterwarnings("ignore:.*no whole number")


@pytest.mark.parametrize(
    "design",
    [
        designs.risks(0.1, 0.1, 100, 1 / 2, slope=2, covariates=8),
        designs.resampled("costs", 200, 1 / 2, designs.MEAN_RATIO),
        designs.errors("exponential", 150, 2 / 3, 2),
    ],
    ids=lambda design: design.name,
)
def test_few_false_rejections_come_without_a_warning(design):
    rows = design.simulate(0, 2000)
    assert rows.rejected.mean() > 0.05 and (rows.rejected & ~rows.warned).mean() < 0.03


@pytest.mark.parametrize(
    "design",
    [
        designs.rare_levels(0.1, 300, 1 / 2),
        designs.risks(0.05, 0.05, 300, 2 / 3),
        designs.errors("normal", 80, 3 / 4, 2),
    ],
    ids=lambda design: design.name,
)
def test_harmless_trials_draw_none(design):
    assert design.simulate(0, 1000).warned.mean() < 0.03


def test_near_separation_names_a_remedy_that_works():
    data = binary(0.1, 0.1, 0.5, 8, 2)(100, np.random.default_rng(0))
    with pytest.warns(pc.PostcardWarning, match='Separation, or nearly.*family="gaussian"'):
        pc.analyze(designs.EIGHT, "arm", 0.5, data, family="binomial")
    assert pc.analyze(designs.EIGHT, "arm", 0.5, data).provenance["settings"]["inference"] == "score"


def test_a_rare_level_without_events_is_only_a_note():
    data = binary(0.3, 0.3, 0.5)(200, np.random.default_rng(0))
    data["site"] = np.where((data.y == 0) & (data.index < 6), "rare", "usual")
    fit = pc.rctglm("y ~ arm + x1 + site", "arm", 0.5, data, family="binomial")
    assert any(note.startswith("Separation: some") for note in fit.notes)


def test_skewness_names_rerandomisation_and_unequal_spread_says_that_it_is_not_enough():
    even, uneven = (continuous("exponential", 3 / 4, spread)(150, np.random.default_rng(0)) for spread in (1, 4))
    with pytest.warns(pc.PostcardWarning, match="so skewed.*rerandomization"):
        pc.analyze("y ~ arm + x1", "arm", 0.75, even)
    assert not any("skewed" in note for note in pc.analyze("y ~ arm + x1", "arm", 0.75, even, **designs.REDRAWN).notes)
    assert any("so skewed" in note for note in pc.rctglm("y ~ arm + x1", "arm", 0.75, even).notes)
    with pytest.warns(pc.PostcardWarning, match="no test here holds its level"):
        pc.analyze("y ~ arm + x1", "arm", 0.75, uneven, **designs.REDRAWN)


def test_a_simulation_counts_them():
    design = {"n": 150, "n_sim": 200, "data_fun": continuous("exponential", 3 / 4), "estimator": "glm"}
    simulation = pc.simulate_trials("y ~ arm + x1", "arm", 0.75, **design)
    assert any("of 200 trials would draw this warning" in note for note in simulation.notes)


def test_a_heavy_tail_in_a_history():
    costs, stays = (real_rows(name).sample(300, random_state=0) for name in ("costs", "hospital days"))
    with pytest.warns(pc.PostcardWarning, match="heavy tail"):
        pc.plan_trial("y ~ x1", costs, -50, 0.5, learners="glm")
    with pytest.warns(pc.PostcardWarning, match="heavy tail"):
        pc.samplesize_marginaleffect(costs.y, pd.Series(costs.y.mean(), costs.index), -50, 0.5)
    assert not any("heavy" in note for note in pc.plan_trial("y ~ x1", stays, -1, 0.5, learners="glm").notes)
