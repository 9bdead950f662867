"""Dates as visits, gaps in a history, and terms that the framework adds to the formula."""

import numpy as np
import pytest

import postcard_core as pc
from tests.conftest import noted
from tests.visits.common import GAPS, MONOTONE, NAMES, analyze
from tests.visits.populations import Population


def dated(*labels):
    return GAPS.assign(visit=GAPS.visit.map(dict(enumerate(labels, start=1))))


@pytest.mark.parametrize(
    "labels",
    [
        ("11/01/2020", "12/01/2020", "01/01/2021"),
        ("20.1.21", "10.2.21", "3.3.21"),
        ("20-01-2021", "10-02-2021", "03-03-2021"),
        ("11/2020", "12/2020", "01/2021"),
    ],
)
def test_dates_that_do_not_start_with_the_year_are_not_ordered_by_their_numbers(labels):
    with pytest.raises(pc.PostcardError, match="cannot be put in order"):
        analyze(dated(*labels))


def test_dates_that_start_with_the_year_are_ordered():
    assert analyze(dated("2020-11-01", "2020-12-01", "2021-01-01")).estimate == pytest.approx(analyze(GAPS).estimate)


def test_an_early_visit_that_many_missed_is_not_planned_as_dropout():
    history = Population(treated=0, leaving=1e-12, visits=2)(200, np.random.default_rng(0))
    given = {"estimator": {"name": "mmrm", "visit": "visit"}, "participant": "id"}
    gapped = history.assign(y=history.y.mask((history.visit == 1) & (history.id % 2 == 0)))
    plan = pc.plan_trial("y ~ 1", gapped, 0.5, 0.5, **given)
    (row,) = plan.to_dict()["analyses"]
    assert row["dropout_factor"] == pytest.approx(1) and row["seen_at_visit"] == row["n"]
    assert noted(plan, "more were seen at a later visit")


def test_doubly_robust_means_do_not_depend_on_the_origin_of_the_outcome():
    near, far = (analyze(MONOTONE.assign(y=MONOTONE.y + origin), "doubly_robust") for origin in (0, 1e8))
    assert (far.estimate, far.std_error) == pytest.approx((near.estimate, near.std_error), rel=1e-6)


def test_the_unadjusted_analysis_of_a_minimised_trial_with_small_sites_and_a_shared_covariate():
    data, design = MONOTONE.assign(site=MONOTONE.id // 4), {"strata": "site", "randomization": "minimization"}
    alone = analyze(data, formula="y ~ arm", shared=["site"], **design)
    assert analyze(data, shared=["x", "site"], **design).unadjusted().estimate == pytest.approx(alone.estimate)
    with pytest.warns(pc.PostcardWarning, match="beside the arm and the minimisation's factors"):
        analyze(data, formula="y ~ arm", shared=["x", "site"], **design)


@pytest.mark.parametrize("name", NAMES)
def test_an_indicator_of_imputed_values_that_cannot_be_estimated_names_its_covariate(name):
    left = MONOTONE.id[MONOTONE.y.isna()].iloc[0]
    with pytest.raises(pc.PostcardError, match=r"'x_missing'.*lacks 'x'.*Fill in"):
        analyze(MONOTONE.assign(x=MONOTONE.x.mask(MONOTONE.id == left)), name, missing="impute")
