"""A score that has seen the trial's own rows."""

import json

import numpy as np
import pandas as pd
import pytest

import postcard_core as pc
from tests.calibration.populations import continuous

DRAW = continuous("normal", 0.5)
HISTORY, TRIAL = (DRAW(n, np.random.default_rng(n)) for n in (900, 200))
LEAKED = "trained on participants of this trial"


def trained(history, folder=None):
    model = pc.fit_best_learner("y ~ x1 + x2", history.drop(columns="arm"), learners="glm")
    if folder is None:
        return model
    model.save(folder / "model.json")
    return pc.load_prognostic_model(folder / "model.json")


@pytest.mark.parametrize("is_saved", [False, True])
@pytest.mark.parametrize(("in_history", "in_trial"), [(12, 12), (3, 12), (1, 12), (12, 3)])
def test_rows_are_recognised_after_saving_and_rounding(tmp_path, is_saved, in_history, in_trial):
    model = trained(pd.concat([HISTORY, TRIAL]).round(in_history), tmp_path if is_saved else None)
    with pytest.warns(pc.PostcardWarning, match=LEAKED):
        pc.analyze("y ~ arm", "arm", 0.5, TRIAL.round(in_trial), prog_model=model)


@pytest.mark.parametrize("decimals", [12, 1, 0])
def test_other_rows_are_not(tmp_path, decimals):
    model, rng = trained(HISTORY.round(decimals), tmp_path), np.random.default_rng(0)
    assert not any(model._trained_on(DRAW(n, rng).round(decimals)) for n in [30, 200, 2000] * 30)


def test_the_file_has_one_counter_for_three_rows(tmp_path):
    trained(HISTORY, tmp_path)
    assert len(json.loads((tmp_path / "model.json").read_text())["model"]["tally"]["counters"]) == 300


def test_a_saved_model_is_not_judged_on_part_of_its_own_history(tmp_path):
    with pytest.raises(pc.PostcardError, match="trained on rows of data_hist"):
        pc.plan_trial("y ~ x1", HISTORY[:300].drop(columns="arm"), 0.5, 0.5, prog_model=trained(HISTORY, tmp_path))


def test_an_outside_score_that_absorbed_the_effect_predicts_the_arm():
    trial = TRIAL.assign(y=TRIAL.y + 0.8 * TRIAL.arm)
    trial["score"] = 0.7 * trial.x1 + 0.3 * trial.y + 0.1 * trial.x2
    with pytest.warns(pc.PostcardWarning, match="trained on this trial's outcomes"):
        pc.analyze("y ~ arm + x1", "arm", 0.5, trial, prog_model="score")
