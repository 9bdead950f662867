import numpy as np
import pandas as pd
import polars as pl
import pytest

import postcard_core as pc
from tests.conftest import make_trial, noted, same

FORMULA = "y ~ arm + x + I(age**2) + site"


def fit(data, formula=FORMULA, share=0.5, **options):
    return pc.rctglm(formula, "arm", share, data, **options)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.astype({"age": "int8"}),
        lambda d: d.astype({"age": "float32"}),
        lambda d: d.astype({"age": object, "site": object}),
        lambda d: d.astype({"arm": bool}),
        lambda d: d.astype({"arm": float}),
        lambda d: d.astype({"arm": "category"}),
        lambda d: d.assign(arm=pd.Categorical(d.arm, [2, 1, 0])),
        lambda d: d.assign(site=pd.Categorical(d.site, ["unused", "west", "south", "north"])),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.set_axis([7] * len(d)),
        lambda d: d.sample(frac=1, random_state=0),
        lambda d: d.assign(unused=np.nan, when=pd.Timestamp(0)),
        lambda d: pl.from_pandas(d),
        lambda d: pl.from_pandas(d).with_columns(pl.col("site").cast(pl.Categorical)),
        lambda d: d.to_dict("list"),
    ],
)
def test_storage_does_not_matter(trial, change):
    changed = fit(change(trial))
    same(changed, fit(trial))
    assert list(changed.means_counterfactual.index) == [0, 1]


def test_input_and_result_do_not_share_memory(trial):
    original, result = trial.copy(), fit(trial)
    pd.testing.assert_frame_equal(trial, original)
    trial.iloc[:, 1:3] = 0.0
    trial.loc[:, "y"] = 0.0
    same(result.unadjusted(), fit(original, "y ~ arm"))


@pytest.mark.parametrize("order", [["Drug", "Placebo"], ["Placebo", "Drug"]])
def test_labelled_arms_need_a_reference(trial, order):
    labelled = trial.assign(arm=pd.Categorical(np.where(trial.arm, "Drug", "Placebo"), order))
    for data, reference in ((labelled, "Placebo"), (trial.assign(arm=trial.arm + 1), 1)):
        with pytest.raises(pc.PostcardError, match="reference="):
            fit(data)
        same(fit(data, share=0.45, reference=reference), fit(trial, share=0.45))
    with pytest.raises(pc.PostcardError, match="Did you mean 'Placebo'"):
        fit(labelled, reference="placebo")


def test_arm_faults(trial):
    three = make_trial(arms=3)
    spaced = trial.assign(arm=np.where(trial.arm, "Drug", np.where(trial.x > 2, "Placebo ", "Placebo")))
    for call, message in [
        (lambda: fit(three), "3|arms '0', '1', '2'"),
        (lambda: fit(three, reference=0), "one number, but column 'arm' holds 3 arms"),
        (lambda: fit(three, share={0: 0.5, 1: 0.5}, reference=0), "lacks '2'"),
        (lambda: fit(trial, share={0: 0.5, 1: 0.6}), "add up to 1.1"),
        (lambda: fit(trial, share=50), "For 50%, pass 0.5"),
        (lambda: fit(trial.assign(arm=1)), "holds 1 arm"),
        (lambda: fit(trial.assign(arm=trial.index == 0)), "fewer than two"),
        (lambda: fit(spaced, share="observed", reference="Placebo"), "differ only in spaces"),
        (lambda: fit(trial, weights=trial.x), "Weights"),
        (lambda: fit(trial, varaince="ye"), "Did you mean 'variance'"),
    ]:
        with pytest.raises(pc.PostcardError, match=message):
            call()


def test_an_unlikely_allocation_warns():
    data = make_trial(900, arms=3).assign(arm=lambda d: d.arm > 0)
    with pytest.warns(pc.PostcardWarning, match="exposure_prob implies"):
        fit(data, share=1 / 3)
    assert not fit(data, share=2 / 3).notes


def test_outcome_labels(trial):
    labelled = trial.assign(y=np.where(trial.event, "yes", "no"))
    with pytest.raises(pc.PostcardError, match="event="):
        fit(labelled, family="binomial")
    expected = fit(trial.assign(y=trial.event), family="binomial")
    same(fit(labelled, family="binomial", event="yes"), expected)
    same(fit(trial.assign(y=trial.event + 1), family="binomial", event=2), expected)
    assert fit(labelled, family="binomial", event="no").estimate == pytest.approx(-expected.estimate)


@pytest.mark.parametrize(("family", "value"), [("binomial", 2), ("poisson", -1), ("gamma", 0), ("inverse_gaussian", 0)])
def test_outcome_outside_the_range(trial, family, value):
    with pytest.raises(pc.PostcardError, match=rf"outside the range of the {family} family.* 1 row \(3\)"):
        fit(trial.assign(y=np.where(trial.index == 3, value, 1)), family=family)


def test_fractional_counts_warn(trial):
    with pytest.warns(pc.PostcardWarning, match="no whole number"):
        fit(trial.assign(y=trial.cost), family="poisson")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda d: d.age.astype(object).where(d.index != 4, "<5"), r"mixes text \('<5'\)"),
        (lambda d: d.age.astype(str).where(d.index != 4, "<5"), "looks like numbers, apart from '<5'"),
        (lambda d: pd.date_range("2020", periods=len(d)), "Subtract another date"),
        (lambda d: d.age.where(d.index != 4, np.inf), r"infinite or undefined in 1 row \(4\)"),
    ],
)
def test_spoilt_covariates(trial, values, message):
    with pytest.raises(pc.PostcardError, match=message):
        fit(trial.assign(z=values(trial)), "y ~ arm + z", missing="drop")


@pytest.mark.parametrize("column", ["y", "x", "site", "arm"])
def test_missing_values_raise_or_drop(column):
    data = make_trial(1000)
    gaps = data.assign(**{column: data[column].mask(data.index % 100 == 3)})
    formula = "y ~ arm + center(x) + site"
    with pytest.raises(pc.PostcardError, match=rf"'{column}' is missing in 10 rows \(3, 103, .*missing="):
        fit(gaps, formula)
    dropped = fit(gaps, formula, missing="drop")
    same(dropped, pc.rctglm(formula, "arm", "observed", gaps.dropna()))
    assert dropped.n == 990 and noted(dropped, "Dropped 10 rows")
    assert dropped.excluded == {column: tuple(range(3, 1000, 100))}


def test_imputation_is_mean_and_indicator(trial):
    gaps = trial.assign(age=trial.age.mask(trial.index % 7 == 0), site=trial.site.mask(trial.index % 11 == 0))
    by_hand = gaps.assign(gap=gaps.age.isna(), age=gaps.age.fillna(gaps.age.mean()), site=gaps.site.fillna("?"))
    imputed, expected = fit(gaps, missing="impute"), fit(by_hand, FORMULA + " + gap")
    same(imputed, expected)
    assert noted(imputed, "'age' is missing in 43 rows")
    np.testing.assert_allclose(imputed.predict(gaps.head(20)), expected.predict().head(20))


def test_outcomes_are_never_imputed(trial):
    gaps = trial.assign(y=trial.y.mask(trial.index < 5), x=trial.x.mask(trial.index > 290))
    with pytest.raises(pc.PostcardError, match="Only baseline covariates are imputed"):
        fit(gaps, missing="impute")
    same(fit(gaps, missing="impute_and_drop"), pc.rctglm(FORMULA, "arm", "observed", gaps[5:], missing="impute"))
