"""Notes with codes, capabilities, units of randomisation, and the forms of outcomes."""

import copy
import pickle
import re
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import postcard_core as pc
from postcard_core.toolkit import GlmEstimator, Notes, Outcomes, Units
from tests.conftest import make_trial, same
from tests.pages import ROOT

TRIAL = make_trial()


def test_a_note_is_text_with_a_code():
    notes = Notes()
    notes.add("Plain."), notes.warn("Doubtful.", code="doubt"), notes.add("Doubtful.")
    with pytest.warns(pc.PostcardWarning, match="Doubtful") as caught:
        plain, doubt = notes.release()
    assert (plain, plain.code, plain.is_warning) == ("Plain.", "other", False)
    assert [warning.message.code for warning in caught] == ["doubt"]
    for copied in (pickle.loads(pickle.dumps(doubt)), copy.deepcopy(doubt)):
        assert (copied, copied.code, copied.is_warning) == ("Doubtful.", "doubt", True)


def test_a_warning_takes_one_route_to_everything_that_is_shown():
    with pytest.warns(pc.PostcardWarning) as caught:
        fit = pc.analyze("y ~ arm", "arm", 0.2, TRIAL)
    (note,) = fit.notes
    assert caught[0].message.code == note.code == "allocation" and caught[0].filename == __file__
    assert fit.to_dict()["note_codes"] == [{"code": "allocation", "is_warning": True}]
    assert note in " ".join(str(fit).split()) and note[:40] in fit.report() and fit.to_dict()["notes"] == [note]


def test_subgroups_and_pools_keep_codes_and_warn_only_once():
    data = TRIAL.assign(rare=np.where(np.arange(300) < 7, "few", "many"))
    with warnings.catch_warnings(action="ignore"):
        assert "small_subgroup" in [note.code for note in pc.analyze("y ~ arm", "arm", 0.5, data, by="rare").notes]
        fits = [pc.analyze("y ~ arm", "arm", 0.2, TRIAL.assign(y=TRIAL.y + k * TRIAL.x)) for k in range(2)]
    assert [(note.code, note.is_warning) for note in pc.pool(fits).notes] == [("allocation", True)]


def test_a_doubt_on_the_margin_is_a_note_of_a_simulation():
    with pytest.warns(pc.PostcardWarning, match="Check its unit"):
        found = pc.simulate_trials(
            "y ~ arm", "arm", 0.5, n=50, n_sim=5, data_hist=TRIAL[["y"]], target_effect=0, margin=-500
        )
    assert {"code": "margin_unit", "is_warning": True} in found.to_dict()["note_codes"]


def test_the_readmes_table_is_what_the_estimators_declare():
    rows = [line.split("|")[1:-1] for line in (ROOT / "README.md").read_text("utf-8").splitlines() if line[:1] == "|"]
    header, tasks = [cell.strip() for cell in rows[0]], {}
    columns = {
        "Prognostic score": "score",
        "Sample size": "plan",
        "Re-estimation": "reestimate",
        "Interim looks": "monitor",
    }
    for row in (row for row in rows[2:] if len(row) == len(header)):
        for name in re.findall(r"`(\w+)`", row[1]):
            tasks[name] = {
                task: row[header.index(column)].strip().startswith("yes") for column, task in columns.items()
            }
    assert tasks == pc.capability_table()[list(columns.values())].to_dict("index")


def test_what_is_declined_is_refused_before_any_data_are_read():
    class Picky(GlmEstimator):
        def declines(self):
            return {
                task: f"No {task}." for task in ("score", "plan", "simulate", "reestimate", "monitor", "rerandomize")
            }

    picky = {"estimator": Picky(name="picky")}
    calls = {
        "score": lambda: pc.fit_best_learner("y ~ x", {}, **picky),
        "plan": lambda: pc.plan_trial("y ~ x", {}, 1, 0.5, **picky),
        "simulate": lambda: pc.simulate_trials(
            "y ~ arm", "arm", 0.5, n=9, n_sim=9, data_hist={}, target_effect=1, **picky
        ),
        "reestimate": lambda: pc.reestimate_sample_size("y ~ x", {}, 1, 0.5, **picky),
        "rerandomize": lambda: pc.analyze("y ~ arm", "arm", 0.5, {}, inference="rerandomization", **picky),
        "monitor": lambda: pc.sequential_design([1]).monitor(
            [pc.analyze("y ~ arm", "arm", 0.5, TRIAL, **picky)], max_information=300
        ),
    }
    for task, call in calls.items():
        with pytest.raises(pc.PostcardError, match=f"No {task}") as caught:
            call()
        assert caught.value.code == pickle.loads(pickle.dumps(caught.value)).code == "declined"


@given(st.lists(st.integers(0, 6), min_size=1, max_size=30), st.integers(0, 99))
def test_units_add_up_and_resample_whole_clusters(codes, seed):
    codes, rng = np.array(codes), np.random.default_rng(seed)
    units, values = Units(codes, are_clusters=True), rng.normal(size=len(codes))
    assert units.total(values) == pytest.approx([values[codes == code].sum() for code in np.unique(codes)])
    picks, place = units.resample(5, rng)
    for drawn in range(5):
        own = picks[place == drawn]
        assert own.tolist() == np.flatnonzero(codes == codes[own[0]]).tolist()


def adding(form, key="total"):
    """An estimator of the sum of the outcome's parts, which it keeps under the name `key`."""

    class Sum(GlmEstimator):
        outcome_form = form

        def read_outcome(self, columns, settings):
            columns.notes.add(str(columns.inner_forms))
            return Outcomes({key: sum(map(columns.numbers, range(len(columns.names))))})

        def derive(self, outcomes, arm):
            return outcomes[key]

    return Sum(name="sum")


def analyze(outcome, estimator="glm"):
    return pc.analyze(f"{outcome} ~ arm + x", "arm", 0.5, TRIAL, estimator=estimator)


def test_the_names_cluster_and_follow_up_mean_nothing_unless_declared():
    same(analyze("Sum(cost)", adding("Sum(a)", "cluster")), analyze("cost"))
    with pytest.warns(pc.PostcardWarning, match="not taken as an offset"):
        same(analyze("Sum(cost)", adding("Sum(a)", "follow_up")), analyze("cost"))


@pytest.mark.parametrize(
    ("form", "allowed"), [("Sum([a], b, c)", {2, 3}), ("Sum(a, b, ...)", {2, 3, 4}), ("Sum(a)", {1})]
)
def test_a_form_may_have_optional_and_further_parts(form, allowed):
    for count in range(1, 5):
        parts = ["y", "cost", "time", "count"][:count]
        if count in allowed:
            same(analyze(f"Sum({', '.join(parts)})", adding(form)), analyze(f"I({' + '.join(parts)})"))
        else:
            with pytest.raises(pc.PostcardError, match="needs the outcome as"):
                analyze(f"Sum({', '.join(parts)})", adding(form))


def test_a_form_may_hold_the_forms_that_it_names():
    estimator = adding("Sum(Pair(a, b), ...)")
    fit = analyze("Sum(Pair(y, log(cost)), time, Pair(count, event == 1))", estimator)
    same(fit, analyze("I(y + log(cost) + time + count + event)"))
    assert "(('Pair', 2), (None, 1), ('Pair', 2))" in fit.notes
    for outcome, other in (("Sum(Pear(y, cost))", estimator), ("Surv(lg(time), event)", "hazard_ratio")):
        with pytest.raises(pc.PostcardError, match="Pear|lg"):
            analyze(outcome, other)
