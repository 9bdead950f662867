"""Each subgroup is analysed as it would be alone, and awkward ones stop no other."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import postcard_core as pc
from tests.conftest import make_trial, noted, same
from tests.subgroups.trials import FIGURES, long, quietly, rows_of, with_subgroups

DATA = with_subgroups()
LONG, SURV = long(DATA), "Surv(days, died) ~ arm + x"
BLOCKS = {"strata": ["sex", "site"], "randomization": "permuted_block"}


def visits(name="mmrm"):
    return {"estimator": {"name": name, "visit": "week"}, "participant": "id"}


def analyze(data=DATA, formula="y ~ arm + x", **options):
    return pc.analyze(formula, "arm", 0.5, data, **options)


CALLS = {
    "linear": (DATA, "y ~ arm * x + site", {}),
    "binary": (DATA, "event ~ arm + x", {"family": "binomial", "estimand_fun": "odds_ratio"}),
    "rate": (DATA, "count ~ arm + x + offset(log(time))", {"family": "poisson", "estimand_fun": "psi1 / psi0"}),
    "blocks": (DATA, "y ~ arm + x", BLOCKS),
    "minimised": (DATA, "y ~ arm + x", {"strata": "site", "randomization": "minimization"}),
    "hazard_ratio": (DATA, SURV, {"estimator": "hazard_ratio"}),
    "stratify": (DATA, SURV, {"estimator": {"name": "hazard_ratio", "stratify": ["sex", "site"]}}),
    "rmst": (DATA, SURV, {"estimator": {"name": "rmst", "tau": 1}}),
    "survival": (DATA, SURV, {"estimator": {"name": "survival", "tau": 1}}),
    **{name: (LONG, "y ~ arm + x", visits(name)) for name in ("mmrm", "doubly_robust", "conditional_mean")},
    "dropped": (DATA.assign(y=DATA.y.mask((DATA.sex == "F") & (DATA.age > 80))), "y ~ arm + x", {"missing": "drop"}),
    "imputed": (DATA.assign(x=DATA.x.mask(DATA.age > 80)), "y ~ arm + x", {"missing": "impute"}),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_rows_are_those_of_a_loop_over_the_subgroups(name):
    data, formula, options = CALLS[name]
    with quietly():
        result = analyze(data, formula, by="sex", **options)
        whole, *parts = (
            analyze(rows, formula, **options) for rows in (data, *dict(iter(data.groupby("sex"))).values())
        )
        expected = pd.concat([fit.to_frame() for fit in (whole, *parts)])
        np.testing.assert_allclose(result.to_frame()[FIGURES], expected[FIGURES], rtol=1e-6)
        assert result.overall.to_dict() == whole.to_dict()
    assert result.to_frame().n.tolist() == [fit.n for fit in (whole, *parts)]
    assert [result.subgroup(sex).excluded for sex in "FM"] == [fit.excluded for fit in parts]


@pytest.mark.parametrize("name", ["linear", "binary", "rate", "minimised", "stratify", "rmst", "mmrm", "doubly_robust"])
def test_no_tiny_subgroup_stops_another(name):
    data, formula, options = CALLS[name]
    person = data.get("id", data.index.to_series())
    data = data.assign(g=np.searchsorted([1, 3, 7, 12, 18, 25, 34], person, side="right"))
    with quietly():
        result = analyze(data, formula, by="g", **options)
        rows, text = rows_of(result, "g"), str(result)
        same(result.subgroup(7), analyze(data[data.g == 7], formula, **options))
    assert (rows.p_value.isna() == (rows.reason != "")).all() and rows.reason[0] and "not analysed" in text


@pytest.mark.parametrize(
    ("formula", "within"),
    [
        ("y ~ arm + sex + x", "y ~ arm + x"),
        ("y ~ arm * sex + sex:x", "y ~ arm + x"),
        ("y ~ arm * x * factor(sex)", "y ~ arm + x + arm:x"),
        ('y ~ arm + I(sex == "F")', "y ~ arm"),
        ("y ~ .", "y ~ arm + x"),
    ],
)
def test_the_column_leaves_the_formula_within_its_subgroups(formula, within):
    data = DATA[["y", "arm", "x", "sex"]]
    result = analyze(data, formula, by="sex")
    same(result.overall, analyze(data, formula))
    same(result.subgroup("M"), analyze(data[data.sex == "M"], within))
    assert result.subgroup("M").formula == within and noted(result, f"the formula there is {within}.")


def test_blocks_count_only_in_subgroups_that_hold_them_whole():
    data = DATA.assign(y=DATA.y + 5 * (DATA.site == "west"), region=DATA.site != "north")
    blocks = {"strata": "site", "randomization": "permuted_block"}
    result = analyze(data, by=["sex", "region"], **blocks)
    same(result.subgroup("F", "sex"), analyze(data[data.sex == "F"]))
    same(result.subgroup(True, "region"), analyze(data[data.region], **blocks))
    assert noted(result, "not formed within 'sex'") and not noted(result, "not formed within 'region'")


@pytest.mark.parametrize("randomization", ["permuted_block", "minimization"])
def test_a_part_of_a_balanced_scheme_is_not_rerandomised(randomization):
    options = {"strata": "site", "randomization": randomization, "inference": "rerandomization"}
    for call in (pc.analyze, pc.dry_run):
        with pytest.raises(pc.PostcardError, match="A subgroup of 'sex' cannot be re-randomised alone"):
            call("y ~ arm", "arm", 0.5, DATA, by="sex", **options)


def test_the_score_is_trained_once():
    history, calls = make_trial(200, seed=5)[["y", "x", "age"]], []
    result = analyze(formula="y ~ arm", by="sex", data_hist=history, learners=["glm"])
    model, women = result.overall.prog.model, result.subgroup("F")
    assert women.prog.model is model and women.prog.scores.index.equals(DATA.index[DATA.sex == "F"])
    same(women, analyze(DATA[DATA.sex == "F"], "y ~ arm", prog_model=model))
    analyze(by=["sex", "site"], prog_model=lambda rows: calls.append(len(rows)) or rows.age)
    assert set(calls) == {len(DATA)}


def test_the_reference_stays_where_a_subgroup_lacks_it():
    data = with_subgroups(450, arms=3)
    data = data[(data.site != "north") | (data.arm != 0)]
    with pytest.warns(pc.PostcardWarning) as caught:
        result = pc.analyze("y ~ arm", "arm", "observed", data, reference=0, by="site")
    assert any("site = north was not analysed. Arm 0 has nobody" in str(warning.message) for warning in caught)
    assert noted(result, "The arms differ far more than randomisation allows in 'site'")
    rows = rows_of(result, "site")
    assert (rows.reference == 0).all() and rows.estimate["north"].isna().all() and rows.estimate["west"].notna().all()
    with pytest.raises(pc.PostcardError, match="Arm 0 has nobody"):
        result.subgroup("north")


def test_the_event_stays_where_a_subgroup_lacks_it():
    data = DATA.assign(fate=np.where((DATA.event == 1) & (DATA.site != "north"), "dead", "well"))
    with pytest.warns(pc.PostcardWarning, match="site = north was not analysed. The outcome is the same for everyone"):
        result = analyze(data, "fate ~ arm", by="site", event="dead", family="binomial")
    same(result.subgroup("west"), analyze(DATA[DATA.site == "west"], "event ~ arm", family="binomial"))


def test_the_visit_stays_where_a_subgroup_lacks_it():
    with pytest.warns(pc.PostcardWarning, match="sex = M was not analysed.*'12'"):
        result = analyze(LONG[(LONG.sex == "F") | (LONG.week < 12)], by="sex", **visits())
    assert rows_of(result, "sex").estimate.isna().tolist() == [False, True]


def test_the_inference_stays_where_a_subgroup_looks_binary():
    result = analyze(DATA.assign(y=np.where(DATA.sex == "F", DATA.event, DATA.y)), by="sex")
    assert result.subgroup("F").provenance["settings"]["inference"] == "wald"
    assert result.interaction().method[0] == "welch"


@pytest.mark.parametrize("blank", [None, "", " "])
def test_a_blank_follows_the_rule_for_missing_values(blank):
    data = DATA.assign(sex=DATA.sex.astype(object).where(DATA.index >= 9, blank))
    for missing, remedy in [("raise", "drop"), ("impute", "impute_and_drop")]:
        with pytest.raises(pc.PostcardError, match=f"'sex' of by is missing in 9 rows.*missing=\"{remedy}\""):
            analyze(data, by="sex", missing=missing)
    result = analyze(data, by=["sex", "site"], missing="drop")
    assert result.to_frame().groupby("by").n.sum().to_dict() == {"": 300, "sex": 291, "site": 300}
    assert rows_of(result, "sex").index.tolist() == ["F", "M"] and noted(result, "'sex' is missing in 9 rows")
    imputed = analyze(data, "y ~ arm + sex", by="sex", missing="impute_and_drop")
    assert imputed.to_frame().groupby("by").n.sum().to_dict() == {"": 300, "sex": 291}


def test_a_flag_with_blanks_draws_a_warning():
    with pytest.warns(pc.PostcardWarning, match="If a blank means no"):
        result = analyze(DATA.assign(flag=np.where(DATA.sex == "F", "Y", "")), by="flag", missing="drop")
    assert "Fewer than two" in result.interaction().note[0]


def test_a_subgroup_that_lost_everyone_is_still_shown():
    data = DATA.assign(y=DATA.y.mask(DATA.site == "west")).set_axis([0] * len(DATA))
    with pytest.warns(pc.PostcardWarning, match="site = west was not analysed. All its participants were dropped"):
        assert rows_of(analyze(data, by="site", missing="drop"), "site").n["west"] == 0


@pytest.mark.parametrize(
    ("column", "shown"),
    [
        (pd.Categorical(DATA.site, ["west", "east", "north", "south"], ordered=True), ["west", "north", "south"]),
        (pd.cut(DATA.age, [0, 9, 50, 100]), ["(9, 50]", "(50, 100]"]),
        (np.where(DATA.age > 50, "10", "9"), ["9", "10"]),
        (np.where(DATA.age > 50, 10, 2.5), [2.5, 10]),
        (DATA.age > 50, [False, True]),
    ],
)
def test_the_order_and_the_labels(column, shown):
    result = analyze(DATA.assign(g=column), by="g")
    assert list(map(repr, result.to_frame().subgroup[1:])) == list(map(repr, shown))
    assert noted(result, "so there is no such subgroup") == isinstance(column.dtype, pd.CategoricalDtype)
    assert sum(result.subgroup(value).n for value in shown) == len(DATA)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(1, 6))
def test_everyone_is_in_one_subgroup(seed, count):
    g = np.random.default_rng(seed).geometric(0.6, 60).clip(max=count)
    with quietly():
        rows = rows_of(analyze(DATA[:60].assign(g=g), by="g"), "g")
    assert rows.n.to_dict() == pd.Series(g).value_counts().to_dict()
    assert rows.n_arm.to_dict() == DATA.arm[:60].groupby(g).sum().to_dict()


def test_in_long_data_the_column_is_a_participants():
    filled_once = LONG.assign(sex=LONG.sex.where(LONG.week == 4))
    same(analyze(filled_once, by="sex", **visits()).subgroup("F"), analyze(LONG, by="sex", **visits()).subgroup("F"))
    with pytest.raises(pc.PostcardError, match="Column 'late' differs between one participant's"):
        analyze(LONG.assign(late=LONG.week > 4), by="late", **visits())
    with pytest.raises(pc.PostcardError, match="by holds 'week', which tells a participant's rows apart"):
        analyze(LONG, by="week", **visits())


AWKWARD = DATA.assign(
    text_age=DATA.age.astype(str),
    name=[f"p{row}" for row in DATA.index],
    untidy=DATA.sex.where(DATA.age > 30, "f "),
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.arm, "D"),
    given=DATA.arm.map({0: "placebo", 1: "drug"}),
    empty=np.nan,
)


@pytest.mark.parametrize("call", [pc.analyze, pc.dry_run])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "Sex"}, "Column 'Sex' is not in data. Did you mean 'sex'"),
        ({"by": []}, "by is an empty list"),
        ({"by": DATA.sex}, "by is a Series"),
        ({"by": ["sex", 1]}, "by must be a list of column names"),
        ({"by": "arm"}, "by holds 'arm', which is the arm"),
        ({"by": ["sex", "y"]}, "by holds 'y', which is part of the outcome"),
        ({"by": "given"}, "Each value of 'given' occurs in one arm only"),
        ({"by": "age"}, "different numbers.*pandas.cut"),
        ({"by": "text_age"}, "different numbers.*pandas.cut"),
        ({"by": "name"}, "over the limit of 50 subgroups"),
        ({"by": "untidy"}, "differ only in spaces or letter case"),
        ({"by": "day"}, "holds dates"),
        ({"by": "empty", "missing": "drop"}, "missing for every participant"),
        ({"by": "sex", "family": "binomial"}, "outside the range of the binomial family"),
        ({"by": "sex", "reference": 2}, "reference is 2"),
        ({"subgroup": "sex"}, "For subgroups, use by"),
        ({"cluster": "site"}, 'use estimator={"name": "cluster", "cluster": ..., "average": ...}'),
    ],
)
def test_a_mistake_in_the_call_is_an_error(call, options, message):
    with pytest.raises(pc.PostcardError, match=message):
        call("y ~ arm + x", "arm", 0.5, AWKWARD, **options)


def test_other_calls_refuse_by_with_a_remedy():
    with pytest.raises(pc.PostcardError, match="no option 'by'. For subgroups, use by in analyze"):
        pc.rctglm("y ~ arm", "arm", 0.5, DATA, by="sex")
    with pytest.raises(pc.PostcardError, match="no option 'by'.*To simulate their tests.*replicate_data"):
        pc.simulate_trials("y ~ arm", "arm", 0.5, n=100, n_sim=10, data_fun=make_trial, by="sex")


def test_a_dry_run_counts_the_subgroups_and_names_those_that_will_fail():
    data = DATA.assign(g=np.searchsorted([3, 7], DATA.index, side="right"), alternate=DATA.index % 2)
    with pytest.warns(pc.PostcardWarning) as caught:
        text = pc.dry_run("y ~ arm + x + age", "arm", 0.5, data.drop(columns="arm"), by=["g", "alternate"])
    assert "0 (3), 1 (4), 2 (293)" in text and "0 (150), 1 (150)" in text
    first, second = (str(warning.message) for warning in caught)
    assert "g = 0 will not be analysed" in first and "4 coefficients for 4 participants" in second
    with pytest.warns(pc.PostcardWarning, match="site = north will not be analysed. Arm 1 has nobody"):
        pc.dry_run("y ~ arm", "arm", 0.5, DATA[(DATA.site != "north") | (DATA.arm == 0)], by="site")
    with pytest.raises(pc.PostcardError, match="not for subgroups"):
        pc.dry_run("y ~ arm", "arm", 0.5, DATA, by="site", test={"adjust": "dunnett"})
