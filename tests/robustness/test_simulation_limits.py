"""A plan calls a trial too small only if it is."""

import pytest

import postcard_core as pc
from postcard_builtin.estimators import Glm
from postcard_planning import verification


def plan(trial, effect=1, simulate=100):
    return pc.plan_trial("y ~ 1", trial.drop(columns="arm"), effect, 0.5, simulate=simulate)


@pytest.mark.parametrize("simulate", [10**8, {"n_sim": 20_000_001}])
def test_too_many_trials(trial, simulate):
    with pytest.raises(pc.PostcardError, match="simulate's n_sim.*20,000,000"):
        plan(trial, simulate=simulate)


def test_too_many_participants(trial):
    with pytest.raises(pc.PostcardError, match="at most 1,000,000. Leave out simulate"):
        plan(trial, effect=0.001)


def test_a_fault_under_the_target_effect_shows_as_itself(trial, monkeypatch):
    def add_effect(self, outcomes, controls, effect, settings, rng):
        if effect:
            raise pc.PostcardError("The effect cannot be added.")
        return outcomes

    monkeypatch.setattr(Glm, "add_effect", add_effect)
    with pytest.raises(pc.PostcardError, match="cannot be added"):
        plan(trial)


def test_the_search_stays_within_the_limit():
    def enough(n):
        assert n <= 1_000_000
        return False

    assert verification._smallest(enough, 500_000, 4_000_000) is None


def test_a_trial_that_is_too_small(trial):
    with pytest.warns(pc.PostcardWarning) as caught:
        simulated = {"n_sim": 100, "variance": "cv"}  # its folds need more than the fewest that a plan gives
        pc.plan_trial("y ~ x + age + site", trial.drop(columns="arm"), 8, 0.5, learners="glm", simulate=simulated)
    assert any("too small to be analysed" in str(item.message) for item in caught)
