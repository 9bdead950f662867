"""Data as users have them, and the errors for data that cannot be analysed."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import postcard_core as pc
from tests.conftest import noted, same
from tests.visits.common import GAPS, NAMES, analyze
from tests.visits.common import MONOTONE as DATA


def relabelled(*labels):
    return DATA.assign(visit=DATA.visit.map(dict(enumerate(labels, start=1))))


def with_baseline(y, label=0):
    return pd.concat([DATA.query("visit == 1").assign(visit=label, y=y), DATA], ignore_index=True)


def blanked(mask):
    return DATA.assign(y=DATA.y.mask(mask))


@pytest.mark.parametrize(
    "labels",
    [
        ("Week 2", "Week 4", "week 12", "Week 100"),
        ("4", "10", "10.5", "24"),
        ("V-1", "V-2", "V-10", "V-11"),
        ("Day -7", "Day -1", "Day 3", "Day 10"),
        ("C1D8", "C1D15", "C2D1", "C10D1"),
    ],
)
@pytest.mark.parametrize("kind", [object, "category"])
def test_visits_are_ordered_by_their_numbers(labels, kind):
    fit = analyze(relabelled(*labels).astype({"visit": kind}))
    same(fit, analyze())
    assert noted(fit, ", ".join(map(repr, labels)))


def test_a_declared_order_is_followed():
    labels = ("Day 7", "Week 2", "Month 1", "End of study")
    order = pd.CategoricalDtype(["Screening", *labels], ordered=True)
    same(analyze(relabelled(*labels).astype({"visit": order}), at="Month 1"), analyze(at=3.0))
    alphabet = pd.CategoricalDtype(["W12", "W2", "W4", "W8"], ordered=True)
    with pytest.warns(pc.PostcardWarning, match="is not that of its numbers"):
        fit = analyze(relabelled("W2", "W4", "W8", "W12").astype({"visit": alphabet}))
    assert fit.estimate == pytest.approx(analyze(at=3).estimate)


@settings(max_examples=9)
@given(st.integers(0, 1000), st.sampled_from(NAMES))
def test_absent_rows_shuffled_rows_and_covariates_on_one_row_change_nothing(seed, name):
    rng = np.random.default_rng(seed)
    rows = DATA[DATA.y.notna() | (rng.random(len(DATA)) < 0.5)].sample(frac=1, random_state=seed)
    is_blank = rows.duplicated("id", keep="last") & (rng.random(len(rows)) < 0.7)
    words = rows.site.map({0: "north", 1: "south"})
    rows = rows.assign(x=rows.x.mask(is_blank), arm=rows.arm.mask(is_blank), site=words.mask(is_blank, " "))
    same(analyze(rows, name, "y ~ arm + x + site"), analyze(DATA, name, "y ~ arm + x + site"), rel=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_blank_baseline_rows_are_no_visit_but_their_participants_count(name):
    rows = with_baseline(np.nan)
    fit = analyze(rows[(rows.id >= 5) | (rows.visit == 0)], name)
    same(fit, analyze(blanked(DATA.id < 5), name))
    assert fit.n == 120 and noted(fit, "'0', so that is no visit") and noted(fit, "5 of the 120 participants have no")


def test_a_subset_that_removes_participants_counts_them_by_arm():
    arms = DATA.query("id < 5 and visit == 1").arm.value_counts()
    assert noted(analyze(blanked(DATA.id < 5), subset="!is.na(y)"), f"{arms[0]} in arm 0, {arms[1]} in arm 1")


def test_carried_values_draw_a_warning_whose_subset_works():
    rows = DATA.assign(y=DATA.groupby("id").y.ffill(), DTYPE=np.where(DATA.y.isna(), "LOCF", ""))
    with pytest.warns(pc.PostcardWarning, match=f"'LOCF' in {DATA.y.isna().sum()} rows") as caught:
        analyze(rows)
    same(analyze(rows, subset=str(caught[0].message).partition("subset: ")[2]), analyze())


def test_subject_numbers_that_restart_at_each_site():
    rows = DATA.assign(centre=DATA.id // 60, id=DATA.id % 60)
    with pytest.raises(pc.PostcardError, match="pass a list as participant"):
        analyze(rows)
    same(analyze(rows, "conditional_mean", participant=["centre", "id"]), analyze(name="conditional_mean"))


UNSCHEDULED = pd.concat([DATA, DATA.query("id < 2 and visit == 1").assign(visit=2.1)], ignore_index=True)
FAULTS = [
    (relabelled("Day 7", "Week 2", "Week 4", "End"), {}, "cannot be put in order.*ordered categorical"),
    (relabelled("Day 7", "Week 2", "Week 4", "Week 8"), {}, "cannot be put in order"),
    (DATA, {"at": 9}, "at is 9, but the visits with outcomes are '1', '2', '3', '4'"),
    (with_baseline(0.0), {}, "'visit' is '0'.*equals 0 for everyone.*baseline.*subset"),
    (with_baseline(lambda rows: rows.x), {}, "'visit' is '0'.*equals 'x'.*baseline.*subset"),
    (with_baseline(lambda rows: rows.w).rename(columns={"w": "BASE"}), {}, "equals 'BASE'.*baseline"),
    (UNSCHEDULED, {}, "Visit '2.1' has too few outcomes.*subset"),
    (DATA.assign(visit=DATA.visit.mask(DATA.index == 6)), {}, r"missing in 1 row \(6\).*subset"),
    (pd.concat([DATA, DATA[30:31]]), {}, "'7', '3' has 2 rows"),
    (DATA.assign(x=DATA.x.mask(DATA.index == 30, 9)), {}, "'x' differs.*those of '7'"),
    (DATA.assign(arm=DATA.arm.mask(DATA.index == 30, 1 - DATA.arm)), {}, "'arm' differs.*those of '7'"),
    (DATA, {"formula": "y ~ arm * visit + x"}, "crossed with visit already"),
    (blanked((DATA.visit == 4) & (DATA.arm == 1)), {}, "Arm 1 has fewer than two outcomes at visit '4'"),
    (
        blanked((DATA.visit == 4) & (DATA.site == 0)),
        {"formula": "y ~ arm + site"},
        "'site' cannot be estimated at visit '4'",
    ),
    (DATA.assign(copy=DATA.arm), {"formula": "y ~ arm + copy"}, "not estimable"),
    (DATA.assign(visit=DATA.index), {}, "different visits, over the limit"),
    (DATA.assign(y=np.nan), {}, "missing in every row"),
    (DATA, {"participant": None}, "participant="),
]


@pytest.mark.parametrize(("data", "options", "message"), FAULTS, ids=[fault[2] for fault in FAULTS])
@pytest.mark.parametrize("name", ["mmrm", "doubly_robust"])  # conditional_mean makes the checks of mmrm
def test_an_analysis_and_a_dry_run_name_the_fault(data, options, message, name):
    for call in (pc.analyze, pc.dry_run):
        with pytest.raises(pc.PostcardError, match=message):
            analyze(data, name, call=call, **options)


@pytest.mark.parametrize("data", [DATA, GAPS])
def test_a_visit_that_repeats_another_is_singular(data):
    last = data.visit.max()
    copied = data.assign(y=data.y.mask(data.visit == last, 2 * data.y.shift() + data.x))
    with pytest.raises(pc.PostcardError, match=f"singular: the outcome at visit '{last}'"):
        analyze(copied)


def test_visits_never_seen_together_need_a_simpler_covariance_by_name():
    apart = blanked(DATA.visit == 2 + DATA.id % 2)
    with pytest.raises(pc.PostcardError, match="both visit '2' and visit '3'.*toeplitz"):
        analyze(apart)
    assert analyze(apart, covariance="toeplitz").details["Model fit"].covariance[0] == "toeplitz"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"visit": None}, "needs the name of the column of visits"),
        ({"covariance": "AR(1)"}, "covariance is 'AR(1)', but must be one of"),
        ({"shared": ["z"]}, "'z', which is no term of the formula"),
        ({"shared": 3}, "must list terms"),
        ({"shared": ["1"]}, "Share every term"),
        ({"shared": ["arm"], "by_arm": True}, "no term for the arm to share"),
        ({"by_arm": "no"}, "must be True or False"),
        ({"family": "binomial"}, "takes no family"),
        ({"name": "conditional_mean", "strategy": "j2r"}, "strategy is 'j2r'"),
        ({"name": "conditional_mean", "delta": {"drug": 1}}, "delta names 'drug'"),
        ({"name": "conditional_mean", "delta": [1, 2]}, "must be a finite number"),
        ({"name": "doubly_robust", "family": "poisson"}, "outside the range of the poisson family"),
    ],
)
def test_options_that_cannot_work(options, message):
    with pytest.raises(pc.PostcardError, match=re.escape(message)):
        analyze(**options)


def test_dropping_many_outcomes_says_what_it_assumes():
    last = DATA.query("visit == 4")
    many = pc.rctglm("y ~ arm", "arm", 0.5, last, missing="drop")
    few = pc.rctglm(
        "y ~ arm", "arm", 0.5, last.fillna(0).assign(y=lambda rows: rows.y.mask(rows.id < 2)), missing="drop"
    )
    assert noted(many, f"{last.y.isna().mean():.0%} of the participants lack the outcome") and not noted(few, "assumes")
    assert all(noted(many, name) for name in NAMES)
