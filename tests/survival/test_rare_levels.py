"""Covariates that so few have that an arm has no slope for them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import postcard_core as pc
from tests.survival import naive
from tests.survival.trials import fit, make, quietly

TRIAL = make(160, 3)


def with_levels(data, rare_rows, names="abc"):
    """Two common levels, and the first of the `names` for the `rare_rows`."""
    return data.assign(group=np.array(list(names))[np.where(data.index.isin(rare_rows), 0, 1 + (data.z > 0))])


def figures(result):
    return np.array([result.estimate, result.std_error / result.estimate, result.p_value])


@pytest.mark.parametrize("own", [{}, {"stratify": "site"}])
@pytest.mark.parametrize("variance", ["small_sample", "influence"])
@pytest.mark.parametrize(("arm", "count"), [(0, 1), (1, 4)])
def test_it_is_the_analysis_of_what_the_rare_indicator_leaves_unexplained(arm, count, variance, own):
    data = with_levels(TRIAL, TRIAL.index[TRIAL.arm == arm][:count])
    stratum = data.site.to_numpy() if own else np.zeros(len(data))
    columns, rare = np.column_stack([data.x, data.group == "c"]), (data.group == "a").to_numpy(float)
    slopes = np.linalg.lstsq(np.column_stack([rare, stratum[:, None] == np.unique(stratum)]), columns)[0][0]
    arrays = (data[name].to_numpy() for name in ("time", "event", "arm"))
    expected = naive.logrank(*arrays, columns - np.outer(rare, slopes), stratum, variance == "small_sample")
    result = fit(data, "arm + x + group", own=own, variance=variance)
    np.testing.assert_allclose(figures(result), expected, rtol=1e-7)
    assert any("Too rare" in note and "'group[a]'." in note for note in result.notes)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sets(st.integers(0, 159), min_size=1, max_size=3), st.permutations("abc"), st.integers(0, 159))
def test_names_and_order_do_not_matter(rows, names, gap):
    data = TRIAL.assign(x=TRIAL.x.mask(TRIAL.index == gap))
    first = fit(with_levels(data, rows), "arm + x + group", missing="impute")
    second = fit(with_levels(data, rows, names)[::-1], "arm + group + I(1000 * x)", missing="impute")
    np.testing.assert_allclose(figures(first), figures(second), rtol=1e-7)


def test_subgroups_other_pairs_and_a_dry_run():
    data = with_levels(make(240, 4, arms=3), [5])
    assert quietly(fit, data, "arm + x + group", by="site").to_frame().estimate.notna().all()
    assert fit(data, "arm + x + group").to_frame(pairs="all").p_value.notna().all()
    pc.dry_run("Surv(time, event) ~ arm + x + group", "arm", "observed", data, estimator="hazard_ratio", reference=0)


@pytest.mark.parametrize("names", ["abc", "cab"])
def test_a_common_level_that_follows_the_arm_is_refused_by_its_name(names):
    data = with_levels(TRIAL, TRIAL.index[TRIAL.arm == 1][:40], names)
    with pytest.raises(pc.PostcardError, match=rf"constant within an arm.*See 'group\[{names[0]}\]'\."):
        fit(data, "arm + x + group")
    with pytest.raises(pc.PostcardError, match="a combination that holds 'shifted'"):
        fit(TRIAL.assign(shifted=TRIAL.x + TRIAL.arm), "arm + x + shifted")
