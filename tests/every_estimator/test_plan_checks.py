"""Every estimator's plan gets the same checks, and every note on a size keeps its code."""

import functools
import html
import pickle
import warnings

import numpy as np
import pytest

import postcard_core as pc
from postcard_core.toolkit import planning_options, resolve_component
from tests.every_estimator.cases import NAMES, PLANNED, case

pytestmark = pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")


def able_to(task):
    return [name for name in NAMES if task not in resolve_component(pc.Estimator, name).declines()]


def with_means(names):
    """Those that compare means of an outcome with no bounds."""
    estimators = {name: resolve_component(pc.Estimator, name) for name in names}
    return [name for name, one in estimators.items() if one.effect is None and one.outcome_form is None]


def plan(name, target=None, history=None, **options):
    one = case(name)
    needed = {key: value for key, value in PLANNED.items() if key in planning_options(name)}
    history, target = one.history if history is None else history, one.target if target is None else target
    return pc.plan_trial(
        f"{one.formula.partition('~')[0]}~ 1", history, target, 0.5, **one.settings, **needed | options
    )


ordinary = functools.cache(plan)


def warned(result):
    return {note.code for note in result.notes if note.is_warning}


def shown_everywhere(call, code):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    (note,) = (note for note in result.notes if note.code == code)
    assert [str(item.message) for item in caught if getattr(item.message, "code", None) == code] == [note]
    assert note in " ".join(str(result).split())
    assert not hasattr(result, "report") or note in html.unescape(result.report())
    record = result.to_dict()
    assert record["note_codes"][record["notes"].index(note)] == {"code": code, "is_warning": True}
    assert "other" not in [note.code for note in result.notes]


@pytest.mark.parametrize("name", able_to("plan"))
def test_an_ordinary_plan_draws_no_warning(name):
    made = pickle.loads(pickle.dumps(ordinary(name)))
    assert warned(made) == set() and "other" not in [note.code for note in made.notes]


@pytest.mark.parametrize("name", with_means(able_to("plan")))
def test_a_margin_in_another_unit_gives_a_trial_that_is_tiny_but_can_be_analysed(name):
    made = plan(name, 0, margin=-900)
    assert "margin_unit" in warned(made) and {"tiny_trial", "few_clusters"} & warned(made)
    assert made.recommendation.n >= 4


@pytest.mark.parametrize("name", able_to("plan"))
def test_a_wild_outcome_is_a_heavy_tail_only_where_outcomes_are_averaged(name):
    history = case(name).history
    column = "time" if "time" in history else "y"
    if history[column].nunique() <= 2:
        pytest.skip("a binary outcome has no tail")
    complete = history[column].notna().groupby(history.unit).transform("all")
    wild = history.unit == history.unit[complete].iloc[0]
    history = history.assign(**{column: history[column].mask(wild, 300)})
    assert ("heavy_tail" in warned(plan(name, history=history))) == (name in with_means([name]))


@pytest.mark.parametrize("name", able_to("plan"))
def test_dropout_is_questioned_only_where_the_estimator_allows_for_it(name):
    options, one = planning_options(name), case(name)
    none, some = {}, None
    if "retention" in options:
        none, some = (
            {"retention": np.linspace(1, last, one.history[one.estimator["visit"]].nunique())} for last in (1, 0.7)
        )
    elif "dropout_hazard" in options:
        some = {"dropout_hazard": 0.1}
    assert "dropout_counted_twice" not in warned(plan(name, dropout=0.2, **none))
    assert some is None or "dropout_counted_twice" in warned(plan(name, dropout=0.2, **some))


@pytest.mark.parametrize("name", able_to("plan"))
def test_a_cap_that_is_too_low_is_told_with_its_power(name):
    free = ordinary(name)
    curve = list(free.curves.values())[-1].to_frame()
    cap, power = curve[curve.n < free.recommendation.n / 2].iloc[-1][["n", "power"]]
    (note,) = (note for note in plan(name, n_max=int(cap)).notes if note.code == "cap_too_low")
    assert note.is_warning and f"n_max = {cap:,}" in note and f"about {power:.0%} power" in note


@pytest.mark.parametrize("name", with_means(able_to("reestimate")))
def test_a_doubt_on_the_margin_stays_with_a_reestimation(name):
    one = case(name)
    options = {"exposure_indicator": "arm", "margin": -900, "alternative": "greater", **one.settings}
    shown_everywhere(lambda: pc.reestimate_sample_size(one.formula, one.blind, 0, 0.5, **options), "margin_unit")


def test_a_doubt_on_the_margin_stays_with_a_plan_a_look_and_an_adaptive_simulation():
    one, design = case("glm"), pc.sequential_design([0.5, 1])
    trials = {"n": 60, "n_max": 80, "n_sim": 5, "target_effect": 0, "data_hist": one.history}
    shown_everywhere(lambda: plan("glm", 0, margin=-900), "margin_unit")
    shown_everywhere(lambda: design.monitor([one.fit], max_information=320, margin=-900), "margin_unit")
    shown_everywhere(lambda: pc.simulate_adaptive(one.formula, "arm", 0.5, margin=-900, **trials), "margin_unit")
