"""The visit that is reported is the last real one, or the result says why it may not be."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import postcard_core as pc
from postcard_visits.copies import find_copies
from tests.visits.common import GAPS, MONOTONE, NAMES, analyze
from tests.visits.populations import Population

LAST = analyze(GAPS).estimate


def labelled(*labels):
    return GAPS.assign(visit=GAPS.visit.map(dict(enumerate(labels, start=1))))


def with_summary(data, rule, visit=5):
    summary = data.groupby("id", as_index=False).agg({"arm": "first", "x": "first", "y": rule})
    return pd.concat([data, summary.assign(visit=visit)], ignore_index=True)


def quietly(data, *given, **options):
    with warnings.catch_warnings(action="error"):
        return analyze(data, *given, **options)


@pytest.mark.parametrize(
    "labels",
    [
        ("Day 8 of Cycle 1", "Day 15 of Cycle 1", "Day 1 of Cycle 2"),
        ("Cycle 1 Day 8", "Cycle 1 Day 15", "Cycle 2 Day 1"),
        ("D8C1", "D15C1", "D1C2"),
        ("C1D8", "C2D1", "C10D1"),
        ("Week 6, Year 1", "Week 40, Year 1", "Week 2, Year 2"),
        ("5 days 1 weeks", "6 days 1 weeks", "0 days 2 weeks"),
        ("Day 1 08:30", "Day 1 14:00", "Day 2 07:45"),
        ("Day 1, 4 h", "Day 1, 12 h", "Day 2, 0 h"),
        ("Visit 2 (Day 8)", "Visit 3 (Day 15)", "Visit 10 (Day 85)"),
    ],
)
def test_several_numbers_are_ordered_by_their_units_or_where_they_agree(labels):
    assert quietly(labelled(*labels).iloc[::-1]).estimate == pytest.approx(LAST)


@pytest.mark.parametrize(
    "labels",
    [
        ("V1-2", "V1-3", "V2-1"),
        ("Q3 2020", "Q4 2020", "Q1 2021"),
        ("Dose 2 of Block 1", "Dose 3 of Block 1", "Dose 1 of Block 2"),
        ("14 days before surgery", "7 days before surgery", "1 days before surgery"),
    ],
)
def test_a_doubtful_order_is_a_warning_unless_it_is_declared(labels):
    data = labelled(*labels)
    with pytest.warns(pc.PostcardWarning, match="order of the visits .* is in doubt"):
        analyze(data)
    declared = data.assign(visit=pd.Categorical(data.visit, labels, ordered=True))
    assert quietly(declared).estimate == pytest.approx(LAST)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("last", "last"),
        ("first", "first"),
        ("min", "lowest"),
        ("max", "highest"),
        ("mean", "mean"),
        ("median", "median"),
    ],
)
@pytest.mark.parametrize("name", NAMES)
def test_a_summary_of_the_visits_is_not_reported_by_default(name, rule, words):
    options = {} if name == "doubly_robust" else {"covariance": "ar1"}
    with pytest.raises(pc.PostcardError, match=f"'5', the outcome is the {words} of the participant's earlier"):
        analyze(with_summary(MONOTONE.round({"y": 2}), rule).round({"y": 2}), name, **options)


def test_a_summary_that_is_named_or_not_reported_or_marked_is_a_warning():
    data = with_summary(MONOTONE, "last")
    marked = data.assign(DTYPE=np.where(data.visit == 5, "LOV", None))
    for rows, at in ((data, 5), (data, 4), (marked, None)):
        with pytest.warns(pc.PostcardWarning) as caught:
            analyze(rows, at=at, covariance="compound_symmetry")
        assert any("seems to be derived" in str(warning.message) for warning in caught)


def test_two_summaries_one_that_is_mostly_a_copy_and_a_binary_one_are_found():
    both = pd.concat([with_summary(GAPS, "min", 4), with_summary(GAPS, "mean").query("visit == 5")])
    y = both.pivot(index="visit", columns="id", values="y").to_numpy()
    assert [(copy.visit, copy.rule) for copy in find_copies(y)] == [(3, "the lowest"), (4, "the mean")]
    mostly = with_summary(MONOTONE, "last")
    with pytest.warns(pc.PostcardWarning, match="in 108 of 120 cases"):
        analyze(mostly.assign(y=mostly.y + (mostly.visit == 5) * (mostly.id < 12)), covariance="ar1")
    binary = with_summary(Population(outcome="binary")(100, np.random.default_rng(0)), "last")
    with pytest.warns(pc.PostcardWarning, match="seems to be derived"):
        analyze(binary, "doubly_robust", family="binomial", at=4)


@settings(max_examples=100)
@given(
    st.integers(0, 10_000),
    st.sampled_from([12, 40, 600]),
    st.integers(2, 12),
    st.sampled_from([0.5, 0.95]),
    st.sampled_from([0.01, 0.2, 1, 3]),
)
def test_real_visits_are_not_taken_for_copies(seed, n, visits, decay, grain):
    data = Population(visits=visits, missed=0.05, decays=(decay, decay))(n, np.random.default_rng(seed))
    assert not list(find_copies(np.round(data.y.to_numpy().reshape(n, visits).T / grain) * grain))


def test_a_special_code_is_questioned_unless_it_is_named():
    with pytest.warns(pc.PostcardWarning, match="'99', which comes after '8'"):
        analyze(labelled(4, 8, 99))
    assert quietly(labelled(4, 8, 99), at=99).estimate == pytest.approx(LAST)
    assert quietly(labelled(29, 57, 99)).estimate == pytest.approx(LAST)


@pytest.mark.parametrize("blank", [np.nan, " "])
def test_two_blank_visits_are_missing_and_no_repeat(blank):
    data = GAPS if blank is np.nan else labelled("V1", "V2", "V3")
    with pytest.raises(pc.PostcardError, match="'visit' is missing in 2 rows"):
        analyze(data.assign(visit=data.visit.mask(data.index < 2, blank)))
