"""Changes of the input that must move no result, for every registered estimator."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest

import postcard_core as pc
from tests.every_estimator.cases import NAMES, case

pytestmark = pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")


def covariates(change):
    return lambda data: data.assign(**{name: change(data[name]) for name in ("x", "z") if name in data})


CHANGES = {
    "units": covariates(lambda column: column * 1e6),
    "small units and sign": covariates(lambda column: column * -1e-6),
    "shift": covariates(lambda column: column + 1e4),
    "repeated index": lambda data: data.set_axis(np.arange(len(data)) // 7),
    "text index": lambda data: data.set_axis([f"row {-row}" for row in range(len(data))]),
    "order of the columns": lambda data: data[data.columns[::-1]],
    "unused column": lambda data: data.assign(remark=np.resize([None, "a"], len(data))),
    "nullable types": lambda data: data.convert_dtypes(),
    "Arrow types": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda data: pl.DataFrame({name: column.tolist() for name, column in data.items()}),
    "categories": lambda data: data.astype({"sex": pd.CategoricalDtype(["X", "M", "F"])}),
}


def analysis(one, change):
    return one.analyze(change(one.trial)).to_frame().select_dtypes(float).to_numpy()


def subgroups(one, change):
    table = one.analyze(change(one.trial), by="sex").to_frame().sort_values("subgroup")
    return table[["estimate", "std_error", "p_interaction"]].to_numpy()


def score(one, change):
    fit = one.analyze(change(one.trial), data_hist=change(one.history), prog_formula=one.prog_formula, learners=["glm"])
    return fit.estimate, fit.std_error


def reestimation(one, change):
    options = {"exposure_indicator": "arm", **one.settings}
    return pc.reestimate_sample_size(one.formula, change(one.blind), one.target, 0.5, **options).n


def planning(one, change):
    options = {"exposure_indicator": "arm", **one.settings, **one.planning}
    plan = pc.plan_trial(one.formula, change(one.history), one.target, 0.5, **options)
    return plan.to_frame().select_dtypes("number").to_numpy(float)


def all_at_once(data):
    """For the slower calls."""
    for change in ("units", "shift", "categories", "order of the columns", "repeated index", "nullable types"):
        data = CHANGES[change](data)
    return data


@functools.cache
def unchanged(name, call):
    try:
        return call(case(name), lambda data: data)
    except pc.PostcardError:
        return None


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", NAMES)
def test_an_analysis_does_not_move(name, change):
    np.testing.assert_allclose(analysis(case(name), CHANGES[change]), unchanged(name, analysis), rtol=1e-5)


@pytest.mark.parametrize("call", [subgroups, score, reestimation, planning])
@pytest.mark.parametrize("name", NAMES)
def test_nor_does_any_other_call(name, call):
    if unchanged(name, call) is None:
        with pytest.raises(pc.PostcardError, match=name):
            call(case(name), all_at_once)
    else:
        np.testing.assert_allclose(call(case(name), all_at_once), unchanged(name, call), rtol=1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_labels_a_repeated_covariate_and_the_order_of_the_rows_move_nothing(name):
    one = case(name)
    fits = [
        one.analyze(one.trial.assign(arm=np.where(one.trial.arm, "Active", "Placebo")), reference="Placebo"),
        one.analyze(one.trial.assign(arm=2 - one.trial.arm), reference=2),
        one.analyze(one.trial.sample(frac=1, random_state=0)),
    ]
    if " + x" in one.formula:
        fits.append(one.analyze(one.trial.assign(twice=2 * one.trial.x), one.formula.replace(" + x", " + x + twice")))
    for fit in fits:
        assert (fit.estimate, fit.std_error) == pytest.approx((one.fit.estimate, one.fit.std_error), rel=1e-5)
