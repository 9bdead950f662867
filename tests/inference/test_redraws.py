"""Drawn allocations are made and kept a few at a time, and are the same as if all were made at once."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import postcard_core as pc
from postcard_rerandomization import redraws
from postcard_rerandomization.allocation import minimise
from postcard_rerandomization.reminimisation import Reminimisation

pytestmark = pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 30), st.integers(2, 4), st.integers(1, 45), st.booleans(), st.integers(0, 99))
def test_minimising_in_parts_is_minimising_at_once(n, k, at_once, is_in_order, seed):
    source = np.random.default_rng(seed)
    factors, shares, draws = source.integers(0, 3, (2, n)), source.dirichlet(np.full(k, 5)), 37
    rng, order = np.random.default_rng(seed), np.tile(np.arange(n), (draws, 1))
    order = order if is_in_order else rng.permuted(order, axis=1)
    expected = np.empty_like(order)
    np.put_along_axis(expected, order, minimise(factors[:, order].transpose(1, 0, 2), shares, rng, 0.7), 1)
    parts = Reminimisation(factors, shares, 0.7, draws, is_in_order).arms(np.random.default_rng(seed), at_once)
    np.testing.assert_array_equal(np.hstack(list(parts)).T, expected)


def minimised_trial(n, k):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"site": rng.integers(0, 8, n), "sex": rng.integers(0, 2, n), "x": rng.normal(size=n)})
    data["arm"] = minimise(data[["site", "sex"]].to_numpy().T[None], np.ones(k) / k, rng)[0]
    return data.assign(y=np.exp(0.3 * data.x + 0.5 * rng.normal(size=n) + 0.03 * data.arm))


def analyze(data, scheme, **options):
    design = {"strata": ["site", "sex"], "randomization": scheme, "inference": "rerandomization", "reference": 0}
    return pc.analyze("y ~ arm + x", "arm", "observed", data, seed=4, **design | options)


@pytest.mark.parametrize("is_small", [False, True])
def test_p_values_are_those_of_release_0_2_0_whatever_the_blocks(is_small, monkeypatch):
    for name, cells in {"_BLOCK": 20_000, "_KEPT": 0, "_MINIMISED": 100_000}.items() if is_small else ():
        monkeypatch.setattr(redraws, name, cells)
    assert analyze(minimised_trial(120, 2), "minimization").p_value == 0.606
    assert analyze(minimised_trial(150, 3).sort_values("y"), "minimization").to_frame().p_value.tolist() == [
        0.76,
        0.154,
    ]
    in_blocks = analyze(minimised_trial(200, 2), "permuted_block")
    assert (in_blocks.p_value, *in_blocks.conf_int()) == pytest.approx((0.192, -0.0654065, 0.3776281), abs=1e-6)


@pytest.mark.parametrize("scheme", ["minimization", "permuted_block"])
def test_a_further_draw_takes_under_a_byte_for_each_participant(scheme, monkeypatch):
    for name, cells in {"_BLOCK": 100_000, "_KEPT": 0, "_MINIMISED": 200_000}.items():
        monkeypatch.setattr(redraws, name, cells)
    data, peaks = minimised_trial(200, 2), []
    for draws in (99, 2000, 6000):  # the first run loads libraries
        tracemalloc.start()
        analyze(data, scheme, inference={"name": "rerandomization", "draws": draws})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 4000 * 200


def test_minimising_unequal_arms_among_three_is_a_warning():
    data = minimised_trial(60, 3)
    assert not any("unequal shares" in note for note in analyze(data, "minimization").notes)
    data = data.assign(arm=np.array([0, 1, 2, 1] * 15))
    with pytest.warns(pc.PostcardWarning, match="over two arms of unequal shares"):
        analyze(data, "minimization")
