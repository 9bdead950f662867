"""The search for the score interval's limits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import postcard_core as pc
from postcard_core.inference import score
from postcard_core.inference.measure import halley

pytestmark = pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")


def analysis(events=(30, 45), sizes=(100, 120), estimand="ate"):
    y = np.concatenate([np.arange(n) < k for k, n in zip(events, sizes, strict=True)]).astype(float)
    data = pd.DataFrame({"y": y, "arm": np.repeat([0, 1], sizes)})
    return pc.analyze("y ~ arm", "arm", "observed", data, family="binomial", estimand_fun=estimand)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    events=st.tuples(st.integers(0, 30), st.integers(1, 30)),
    others=st.tuples(st.integers(2, 3000), st.integers(2, 40)),
    estimand=st.sampled_from(["ate", "risk_ratio", "odds_ratio"]),
    level=st.sampled_from([0.05, 0.8, 0.95, 0.9999]),
)
def test_the_limits_are_those_that_bisection_alone_finds(events, others, estimand, level):
    case = events, np.add(events, others), estimand
    quick = analysis(*case).conf_int(level)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(score, "halley", lambda falling, x, scale: np.nan * x)
        np.testing.assert_allclose(quick, analysis(*case).conf_int(level), rtol=1e-9, atol=1e-11)


def test_a_root_counts_only_where_the_function_falls_through_zero():
    def cases(x):
        return np.stack([2 - np.exp(x[:, 0]), x[:, 1] - 1, 1 + x[:, 2] ** 2, (x[:, 3] - 1) ** 2], axis=1)

    with np.errstate(all="ignore"):
        roots = halley(cases, np.full(4, 0.5), np.ones(4))
    np.testing.assert_allclose(roots, [np.log(2), np.nan, np.nan, np.nan], rtol=1e-13)


def test_an_ordinary_interval_is_found_once_and_without_bisection(monkeypatch):
    searches = []
    monkeypatch.setattr(score, "halley", lambda *arguments: searches.append(1) or halley(*arguments))
    monkeypatch.setattr(score, "bisect", None)
    fit = analysis()
    fit.to_frame(), fit.conf_int(), str(fit)
    assert len(searches) == 1


def test_changing_what_was_returned_changes_no_later_table():
    fit = analysis()
    first, narrow = fit.to_frame(), fit.to_frame(0.8)
    fit.effects().limits(0.95)[0][:] = 9
    fit.effects().statistic(None)[:] = 9
    pd.testing.assert_frame_equal(fit.to_frame(), first)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).to_frame(0.8), narrow)
    assert narrow.conf_low[0] > first.conf_low[0]
