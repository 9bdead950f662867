"""Labels, flags, missing codes, thresholds, dates and offsets."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import postcard_core as pc
from tests.conftest import make_trial, noted, same

ARM = np.tile([0, 1], 200)


def fit(formula, data, **options):
    return pc.rctglm(formula, "arm", 0.5, data, **options)


@pytest.mark.parametrize("test", ['site == "West"', '"wets" != site', 'site %in% c("north", "West")'])
def test_a_label_that_never_occurs(trial, test):
    for call in (
        lambda: fit(f"I({test}) ~ arm", trial, family="binomial"),
        lambda: fit(f"y ~ arm + ifelse({test}, x, 0)", trial),
        lambda: pc.fit_best_learner(f"y ~ I({test})", trial),
        lambda: pc.variance_ancova(f"y ~ I({test})", trial),
    ):
        with pytest.raises(pc.PostcardError, match="never occurs.* Did you mean 'west'"):
            call()


def test_a_padded_label_is_not_passed_over(trial):
    padded = trial.assign(site=trial.site.mask((trial.site == "west") & (trial.x > 0), "west "))
    with pytest.raises(pc.PostcardError, match="also holds 'west '"):
        fit('y ~ arm + I(site == "west")', padded)


def test_a_label_may_be_absent_from_the_subset_or_only_declared(trial):
    expected = fit('y ~ arm + I(site == "north")', trial[trial.site != "west"])
    same(fit('y ~ arm + I(site == "north" | site == "west")', trial, subset='site != "west"'), expected)
    declared = trial.astype({"site": "category"}).query("site != 'west'")
    same(fit('y ~ arm + I(site == "north" | site == "west")', declared), expected)


@pytest.mark.parametrize(
    "outcome", ["ifelse(is.na(event), 0, event)", "I(event %in% 1)", "I(!is.na(event) & event == 1)"]
)
@pytest.mark.parametrize("missing", ["raise", "drop", "impute"])
def test_a_missing_outcome_can_count_as_a_failure(trial, outcome, missing):
    gaps = trial.assign(event=trial.event.mask(trial.index % 5 == 0))
    result = fit(f"{outcome} ~ arm + x", gaps, family="binomial", missing=missing)
    same(result, fit("event ~ arm + x", gaps.fillna(0), family="binomial"))
    assert result.n == 300


def test_a_gap_that_is_na_does_not_cover_still_counts(trial):
    gaps = trial.assign(y=trial.y.mask(trial.index < 10), cost=trial.cost.mask(trial.index.isin([2, 50])))
    with pytest.raises(pc.PostcardError, match=r"missing in 1 row \(2\)"):
        fit("ifelse(is.na(y), cost, y) ~ arm", gaps)
    assert fit("ifelse(is.na(y), cost, y) ~ arm", gaps, missing="drop").n == 299


def test_is_na_sees_gaps_before_imputation(trial):
    gaps = trial.assign(site=trial.site.mask(trial.y > 1.5))
    by_hand = gaps.assign(gap=gaps.site.isna())
    models = [pc.fit_best_learner(f"y ~ x + {term}", by_hand, learners="glm") for term in ("is.na(site)", "gap")]
    np.testing.assert_allclose(models[0].predict(by_hand), models[1].predict(by_hand))


def test_a_flag_that_is_y_or_blank(trial):
    data = trial.assign(FL=np.where(trial.event, "Y", ""))
    same(fit('I(FL %in% "Y") ~ arm', data, family="binomial"), fit("event ~ arm", data, family="binomial"))
    flagged = fit('y ~ arm + I(FL %in% "Y")', data.assign(FL=np.where(trial.x > 0, "Y", None)))
    same(flagged, fit("y ~ arm + I(x > 0)", data))
    assert len(flagged.predict(data)) == 300
    with pytest.raises(pc.PostcardError, match='If a blank means no, write I\\(FL %in% "Y"\\)'):
        fit('I(FL == "Y") ~ arm', data, family="binomial")
    with pytest.warns(pc.PostcardWarning, match="Only the rows in which 'FL' is not blank"):
        fit("y ~ arm + FL", data, missing="drop")


@pytest.mark.parametrize(
    ("column", "code"), [("y", 999), ("y", -99), ("age", 999), ("age", -9), ("cost", -7), ("count", 99)]
)
def test_a_code_for_missing_warns(trial, column, code):
    data = trial.assign(**{column: trial[column].mask(trial.index < 3, code)})
    with pytest.warns(pc.PostcardWarning, match=f"'{column}' holds '?{code}'? in 3 rows"):
        fit("y ~ arm + age + cost + count", data)


def test_a_real_age_of_99_does_not(trial):
    assert not noted(fit("y ~ arm + age", trial.assign(age=trial.age.mask(trial.index < 3, 99))), "99")


def test_site_codes_as_one_slope_warn(trial):
    data = trial.assign(SITEID=700 + trial.site.factorize()[0])
    with pytest.warns(pc.PostcardWarning, match=r"Write factor\(SITEID\)"):
        fit("y ~ arm + SITEID", data)
    same(fit("y ~ arm + factor(SITEID)", data), fit("y ~ arm + site", data))


def test_adam_columns_from_after_baseline_warn(trial):
    with pytest.warns(pc.PostcardWarning, match="'PCHG', which in ADaM is measured after baseline"):
        pc.fit_best_learner(
            "CHG ~ .", trial.assign(CHG=trial.y, PCHG=trial.y / 5)[["CHG", "x", "PCHG"]], learners="glm"
        )


def test_a_ratio_of_logarithms_warns(trial):
    with pytest.warns(pc.PostcardWarning, match=r"exp\(psi1 - psi0\)"):
        fit("log(age) ~ arm", trial, estimand_fun="rate_ratio")
    geometric = np.exp(np.log(trial.age).groupby(trial.arm).mean())
    assert fit("log(age) ~ arm", trial, estimand_fun="exp(psi1 - psi0)").estimate == pytest.approx(
        geometric[1] / geometric[0]
    )


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("test", "exact"),
    [
        ("base - post >= 0.3", lambda base, post: base - post >= Decimal("0.3")),
        ("post - base + 0.3 > 0", lambda base, post: post - base + Decimal("0.3") > 0),
        ("base - post == 0.3", lambda base, post: base - post == Decimal("0.3")),
        ("(base - post) / base > 0.05", lambda base, post: (base - post) / base > Decimal("0.05")),
        ("post <= 7.9", lambda base, post: post <= Decimal("7.9")),
    ],
)
def test_rounding_error_does_not_decide_who_responds(precision, test, exact):
    rng = np.random.default_rng(2)
    base = rng.normal(8.2, 0.7, 400).round(1)
    post = (base - 0.1 - 0.3 * ARM + rng.normal(0, 0.4, 400)).round(1)
    truth = np.array([exact(Decimal(str(b)), Decimal(str(p))) for b, p in zip(base, post, strict=True)])
    result = fit(f"I({test}) ~ arm", {"arm": ARM, "base": precision(base), "post": precision(post)}, family="binomial")
    np.testing.assert_allclose(result.means_counterfactual, [truth[::2].mean(), truth[1::2].mean()])
    assert noted(result, "rounding error") or "0.3" not in test


def test_a_change_that_was_computed_in_single_precision_warns():
    base = np.random.default_rng(2).normal(80, 7, 400).round(1)
    change = np.float32((base - np.arange(400) % 7 / 10).round(1)) - np.float32(base)
    with pytest.warns(pc.PostcardWarning, match="single precision"):
        fit("I(change <= -0.3) ~ arm", {"arm": ARM, "change": change}, family="binomial")


@given(st.integers(1, 2**52))
def test_whole_numbers_are_compared_exactly(number):
    drawn = pc.glm_data(f"y ~ x == {number}", family_args={"sd": 0}, x=[number - 1, number, number + 1])
    assert drawn.y.tolist() == [0, 1, 0]


def test_ordered_levels_are_compared_by_their_order():
    grades = ["None", "Mild", "Moderate", "Severe"]
    g = pd.Categorical(np.random.default_rng(6).choice(grades, 400), grades, ordered=True)
    data = pd.DataFrame({"arm": ARM, "g": g, "before": g[::-1]})
    for test, values in {
        'g >= "Moderate"': g >= "Moderate",
        '"Mild" > g': g < "Mild",
        "g < before": g < g[::-1],
    }.items():
        same(fit(f"I({test}) ~ arm", data), fit("y ~ arm", data.assign(y=values)))
    with pytest.raises(pc.PostcardError, match="no declared order"):
        fit('I(g >= "Moderate") ~ arm', data.astype({"g": str}))


@pytest.mark.parametrize(
    ("term", "r_value"), [("ns(p, 3)", 0.2478139), ("ns(p, 2)", 0.2504985), ("bs(p, 5)", 0.233717)]
)
def test_a_spline_of_a_covariate_that_is_mostly_zero_gives_r_s_value(term, r_value):
    rng = np.random.default_rng(5)
    packs = rng.gamma(2, 10, 400) * (rng.random(400) < 0.4)
    data = {"arm": ARM, "p": packs, "y": 0.3 * ARM + np.sqrt(packs) / 3 + rng.normal(size=400)}
    assert fit(f"y ~ arm + {term}", data).estimate == pytest.approx(r_value, abs=5e-7)


@pytest.mark.parametrize(("term", "r_value"), [("ns(p, 5)", 1.128843917447), ("bs(p, 7)", 1.128180112295)])
def test_knots_that_are_tied_in_the_middle_give_r_s_value(term, r_value):
    p = np.where(np.arange(400) % 5 < 3, 0, np.cos(np.arange(400)))
    data = {"arm": ARM, "p": p, "y": ARM + np.abs(p) + np.sin(np.arange(400) ** 2)}
    assert fit(f"y ~ arm + {term}", data).estimate == pytest.approx(r_value, rel=1e-8)


def rate(offset, data):
    return fit(f"count ~ arm + x + offset({offset})", data, family="poisson", estimand_fun="rate_ratio")


def test_follow_up_as_its_logarithm(trial, tmp_path):
    data = trial.assign(days=365 * trial.time, logT=np.log(365 * trial.time), years=trial.time)
    same(rate("logT", data), rate("log(days)", data))
    same(rate("log(days) - log(365)", data), rate("log(years)", data))
    with pytest.raises(pc.PostcardError, match=r"write offset\(log\(days\)\)"):
        rate("days", data)
    with pytest.warns(pc.PostcardWarning, match=r"write offset\(log\(years\)\)"):
        rate("years", data)
    with pytest.warns(pc.PostcardWarning, match=r"write offset\(logT\)"):
        rate("log(logT)", data)
    model = pc.fit_best_learner("count ~ x + offset(logT)", data, family="poisson", learners="glm")
    model.save(tmp_path / "m.json")
    np.testing.assert_array_equal(pc.load_prognostic_model(tmp_path / "m.json").predict(data), model.predict(data))


@pytest.mark.parametrize("form", [lambda d: d, lambda d: d.dt.date, lambda d: d.dt.tz_localize("Europe/Paris")])
def test_follow_up_from_two_dates(trial, form):
    days = (365 * trial.time).round()
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(trial.age, "D")
    data = trial.assign(days=days, start=form(start), end=form(start + pd.to_timedelta(days, "D")))
    np.testing.assert_allclose(rate("log(end - start + 1)", data).vcov, rate("log(days + 1)", data).vcov)
    assert fit("y ~ arm + x", data, subset='start >= "2020-02-01"').n == (trial.age >= 31).sum()
    for offset in ("log(end)", "log(end + start)", "log(2 * end - start)"):
        with pytest.raises(pc.PostcardError, match="Subtract another date"):
            rate(offset, data)


def test_what_pandas_makes_of_a_transport_file(trial):
    with pytest.raises(pc.PostcardError, match="with an encoding"):
        fit("y ~ arm + site", trial.assign(site=trial.site.str.encode("ascii")))
    result = fit("I(k > 0) ~ arm", trial.assign(k=np.where(trial.event, 2, 5.397605346934028e-79)))
    same(result, fit("event ~ arm", trial))
    assert noted(result, "pandas.read_sas")


def test_in_nests_as_in_r(trial):
    assert len(fit("y ~ arm + x %in% site", trial).coef) == 5
    same(fit("y ~ arm + x %in% site", trial), fit("y ~ arm + x:site", trial))


def test_a_bracket_in_a_label(trial):
    same(
        fit('y ~ arm + I(site == "(50,65]")', trial.replace({"west": "(50,65]"})),
        fit('y ~ arm + I(site == "west")', trial),
    )


def added(first, last):
    return "(" + " + ".join(f"x{i}" for i in range(first, last)) + ")"


WIDE = (
    pd.DataFrame(np.random.default_rng(0).normal(size=(300, 200)))
    .add_prefix("x")
    .assign(arm=ARM[:300], y=make_trial().y)
)


def test_small_formulas_are_not_taken_for_large_ones():
    assert len(fit(f"y ~ arm + {added(0, 3)}^3 + {added(3, 59)}", WIDE).coef) == 65
    assert len(fit(f"y ~ arm + {added(0, 4)}^20", WIDE).coef) == 17


@pytest.mark.parametrize(
    "terms",
    [
        " * ".join(added(i, i + 2) for i in range(0, 30, 2)),
        ":".join(added(i, i + 4) for i in range(0, 80, 4)),
        f"{added(0, 40)}^(9)",
        f"(({added(0, 40)}^2)^2)^2",
        ". * . * .",
    ],
    ids=range(5),
)
def test_large_formulas_are_refused_before_they_are_expanded(terms):
    with pytest.raises(pc.PostcardError, match="too many terms"):
        fit(f"y ~ arm + {terms}", WIDE)


def test_an_identifier_is_no_covariate_of_a_history():
    with pytest.raises(pc.PostcardError, match="like an identifier"):
        pc.fit_best_learner("y ~ x + factor(number)", make_trial(1900).assign(number=range(1900)))
