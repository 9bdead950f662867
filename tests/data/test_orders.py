"""Orders that polars and Arrow declare, and the bits of R's missing value."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import mannwhitneyu

import postcard_core as pc
from postcard_core.data.orders import common_order
from tests.conftest import make_trial, same

LEVELS = ["none", "mild", "severe"]
TRIAL = make_trial(150).assign(rank=lambda d: np.digitize(d.y, [0, 2]), id=range(150))


def as_enum(frame, name, levels):
    return pl.from_pandas(frame).with_columns(pl.col(name).cast(pl.Enum(levels)))


def as_arrow_column(frame, name, levels):
    ordered = frame.assign(**{name: pd.Categorical(frame[name], levels, ordered=True)})
    return pa.Table.from_pandas(ordered).to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("declared", [as_enum, as_arrow_column])
def test_ranks_subgroups_and_visits_follow_the_declared_order(declared):
    graded = declared(TRIAL.assign(grade=np.array(LEVELS)[TRIAL["rank"]]), "grade", LEVELS)
    treated, controls = (TRIAL["rank"][TRIAL.arm == arm] for arm in (1, 0))
    chance = mannwhitneyu(treated, controls).statistic / len(treated) / len(controls)
    assert pc.analyze("grade ~ arm", "arm", 0.5, graded, estimator="mann_whitney").estimate == pytest.approx(chance)

    sites = ["west", "north", "south"]
    by_site = pc.analyze("y ~ arm", "arm", 0.5, declared(TRIAL, "site", sites), by="site").to_frame()
    assert [level for level in by_site.subgroup if level in sites] == sites

    long = pd.concat([TRIAL.assign(visit="start"), TRIAL.assign(visit="end", y=TRIAL.cost)], ignore_index=True)
    over_visits = {"participant": "id", "estimator": {"name": "mmrm", "visit": "visit"}}
    fit = pc.analyze("y ~ arm", "arm", 0.5, declared(long, "visit", ["start", "end"]), **over_visits)
    assert fit.estimate == pytest.approx(TRIAL.groupby("arm").cost.mean().diff()[1])


@pytest.mark.parametrize(("second", "is_settled"), [(["none", "mild"], True), (["none", "severe"], False)])
def test_chunks_with_their_own_levels(second, is_settled):
    parts = [["mild", "severe"], second]
    grade = pa.chunked_array([pa.array(pd.Categorical(np.repeat(part, 20), part, ordered=True)) for part in parts])
    table = pa.table({"grade": grade, "arm": np.arange(80) % 3 % 2})
    if is_settled:
        fit = pc.analyze("grade ~ arm", "arm", "observed", table, estimator="mann_whitney")
        assert "they are 'none', 'mild', 'severe'" in " ".join(fit.notes)
    else:
        with pytest.raises(pc.PostcardError, match="order is not declared"):
            pc.analyze("grade ~ arm", "arm", "observed", table, estimator="mann_whitney")


@given(st.lists(st.lists(st.integers(0, 3), unique=True), max_size=4))
def test_the_common_order_is_the_only_one_that_fits(orders):
    every = itertools.permutations({level for order in orders for level in order})
    fitting = [list(one) for one in every if all(sorted(order, key=one.index) == order for order in orders)]
    assert common_order(orders) == (fitting[0] if len(fitting) == 1 else None)


@pytest.mark.parametrize(
    "na", [np.array([0x7FF00000000007A2], "uint64").view("float64"), np.array([0x7F8007A2], "uint32").view("float32")]
)
def test_the_missing_value_of_r_is_an_ordinary_one(na):
    def fit(gap):
        x = TRIAL.x.to_numpy(na.dtype, copy=True)
        x[:5] = gap
        data = TRIAL.assign(x=x, z=x[::-1])
        return pc.analyze("y ~ arm + floor(x) + I(x > 0.3)", "arm", 0.5, data, subset="z > -2.1", missing="impute")

    same(fit(na), fit(np.nan))
