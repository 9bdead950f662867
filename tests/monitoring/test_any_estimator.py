"""Looks at the results of every kind of estimator: what is counted, and what is warned of."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import postcard_core as pc
from tests.calibration import looks
from tests.conftest import make_trial, noted
from tests.estimators.small import Plain
from tests.visits.populations import Population

DESIGN = looks.DESIGNS["pocock"]
pytestmark = pytest.mark.filterwarnings("ignore:An arm has|So few have|The estimator 'welch'|This look has")


def amount(fit, **options):
    return DESIGN.monitor([fit], max_information=1e6, **options).to_frame().information[0]


def over_visits(rows, name="mmrm", formula="y ~ arm + x", **options):
    return pc.analyze(
        formula, "arm", 0.5, rows, estimator={"name": name, "visit": "visit", **options}, participant="id"
    )


@pytest.mark.parametrize("name", [name for name in looks.CELLS if "," not in name or "overdispersed" in name])
def test_the_calibration_runs_what_a_user_runs(name):
    cell = looks.CELLS[name]
    frames = cell.frames(2, np.random.default_rng(1))
    second = [frame[len(frame) // 2 :] for frame in frames]
    fits = [pc.analyze(cell.formula, "arm", cell.share, f, estimator=cell.estimator, **cell.options) for f in second]
    statistics, amounts, *_ = np.array([looks.analyse(cell, frame, 2)[:, 1] for frame in frames]).T
    look = looks.DESIGNS["obrien_fleming"].monitor(fits, max_information=cell.maximum, final=True)
    assert look.statistics == pytest.approx(statistics, abs=1e-4)
    assert look.to_frame().information.tolist() == pytest.approx(amounts, rel=1e-4)


def test_a_slice_of_the_calibration(monkeypatch):
    """The count gives the correlation of the looks, which the number enrolled does not."""
    monkeypatch.setitem(looks.CELLS, "survival", attrs.evolve(looks.CELLS["survival"], trials=1000))
    row = looks.run("survival")
    assert abs(row["first_to_last_correlation"] - row["implied_by_count"]) < 0.07
    assert row["implied_by_enrolled"] - row["first_to_last_correlation"] > 0.2
    assert all(1 < row[f"pocock_{side}"] < 4 for side in ("greater", "less"))


@pytest.mark.parametrize("name", ["mmrm", "doubly_robust", "conditional_mean"])
def test_visits_that_are_all_seen_count_as_participants(name):
    assert amount(over_visits(Population(leaving=1e-12)(60, np.random.default_rng(0)), name)) == 60


@pytest.mark.parametrize("name", ["mmrm", "doubly_robust"])
def test_two_visits_have_a_closed_form(name):
    """`1 / n_eff = rho^2 / n_1 + (1 - rho^2) / n_2`, and `rho` is 0.79 in this population."""
    rows = Population(visits=2, leaving=1e-12)(6000, np.random.default_rng(0))
    rows = rows.assign(y=rows.y.mask((rows.id >= 5000) | ((rows.id >= 2000) & (rows.visit == 2))))
    expected = 1 / (0.79**2 / 5000 + (1 - 0.79**2) / 2000)
    assert amount(over_visits(rows, name, "y ~ arm + x + w")) == pytest.approx(expected, rel=0.03)


@settings(max_examples=5)
@given(st.integers(0, 1000), st.floats(0, 0.2), st.booleans(), st.sampled_from([1e-6, 1e6]))
def test_the_effective_number_lies_between_those_seen_and_those_enrolled(seed, missed, by_arm, unit):
    rows = Population(missed=missed)(120, np.random.default_rng(seed))
    found = amount(over_visits(rows, by_arm=by_arm))
    assert rows.query("visit == 4").y.count() <= found <= 120
    assert amount(over_visits(rows.assign(y=unit * rows.y), by_arm=by_arm)) == pytest.approx(found, rel=1e-4)


def test_one_visit_counts_those_with_an_outcome():
    rows = make_trial().assign(y=lambda d: d.y.where(d.index < 210))
    assert amount(pc.analyze("y ~ arm + x", "arm", 0.5, rows, estimator="doubly_robust")) == 210


def test_survival_counts_by_greenwoods_variance():
    from statsmodels.duration.survfunc import SurvfuncRight

    rows = looks.CELLS["survival"].frames(1, np.random.default_rng(0))[0]
    curve = SurvfuncRight(rows.time, rows.event)
    at = np.searchsorted(curve.surv_times, 0.5) - 1
    expected = curve.surv_prob[at] * (1 - curve.surv_prob[at]) / curve.surv_prob_se[at] ** 2
    fit = pc.analyze("Surv(time, event) ~ arm", "arm", 0.5, rows, estimator={"name": "survival", "tau": 0.5})
    assert amount(fit) == pytest.approx(expected, rel=1e-6) and expected < len(rows) / 2


@pytest.mark.parametrize("name", ["survival", "rmst", "cumulative_incidence"])
def test_times_without_censoring_count_as_participants(name):
    rows = make_trial().assign(event=1)
    assert (
        amount(pc.analyze("Surv(time, event) ~ arm + x", "arm", 0.5, rows, estimator={"name": name, "tau": 1})) == 300
    )


@pytest.mark.parametrize("name", ["glm", "standardized_rate"])
def test_rates_count_their_follow_up(name, trial):
    fit = pc.analyze("count ~ arm + offset(log(time))", "arm", 0.5, trial, estimator=name, family="poisson")
    assert amount(fit) == pytest.approx(trial.time.sum())


def test_a_plugin_without_a_count_is_warned_of_by_name(trial):
    fit = pc.analyze("y ~ arm", "arm", 0.5, trial, estimator=Plain(name="plain"))
    with pytest.warns(pc.PostcardWarning, match="'plain' supplies no count_information"):
        assert amount(fit) == 300
    assert amount(fit, information="inverse_variance") == pytest.approx(fit.std_error**-2)


def test_a_hazard_ratio_among_three_arms_needs_the_inverse_variance():
    rows = make_trial(arms=3)
    fit = pc.analyze("Surv(time, event) ~ arm", "arm", "observed", rows, estimator="hazard_ratio", reference=0)
    with pytest.raises(pc.PostcardError, match="monitored by the events of two"):
        amount(fit.contrast(2))
    pair = fit.contrast(2)
    assert amount(pair, information="inverse_variance") == pytest.approx((pair.estimate / pair.std_error) ** 2)


def test_a_strongly_adjusted_hazard_ratio_is_warned_of():
    def fit(slope):
        rows = looks.lifetimes(slope=slope)(1000, np.random.default_rng(0))
        return pc.analyze(looks.HAZARD, "arm", 0.5, looks.censored(rows, 1), estimator="hazard_ratio")

    assert not noted(DESIGN.monitor([fit(0.6)], max_information=2000), "over a third")
    with pytest.warns(pc.PostcardWarning, match="over a third of the variance of 'hazard_ratio'"):
        amount(fit(1.5))


def test_pooled_analyses_are_refused_by_name(trial):
    pooled = pc.pool([pc.analyze("y ~ arm", "arm", 0.5, trial.assign(y=trial.y + k * trial.x)) for k in (0, 0.1)])
    with pytest.raises(pc.PostcardError, match="results of pool are not calibrated"):
        amount(pooled)


def test_looks_at_different_visits_are_refused():
    rows = Population()(200, np.random.default_rng(0))
    early = rows.query("visit < 4 & id < 100")
    first = DESIGN.monitor([over_visits(early)], max_information=200)
    assert noted(first, "at is not set") and "at visit 3" in str(first)
    with pytest.raises(pc.PostcardError, match="at visit 3.*at visit 4"):
        DESIGN.monitor([over_visits(early), over_visits(rows)], max_information=200)
    assert DESIGN.monitor([over_visits(part, at=3) for part in (early, rows)], max_information=200).notes == ()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("conditional_mean", {"strategy": "jump_to_reference"}, "still in follow-up"),
        ("conditional_mean", {"delta": 1}, "still in follow-up"),
        ("mmrm", {"covariance": "ar1"}, "calibrated for an unstructured"),
        ("mmrm", {"shared": "x"}, "calibrated for an unstructured"),
    ],
)
def test_what_is_not_calibrated_is_warned_of(name, options, message):
    fit = over_visits(Population()(60, np.random.default_rng(0)), name, **options)
    with pytest.warns(pc.PostcardWarning, match=f"'{name}'.*{message}"):
        amount(fit)
