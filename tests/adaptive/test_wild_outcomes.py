"""Outcomes that would set a re-estimated size alone."""

import numpy as np
import pandas as pd
import pytest

import postcard_core as pc


def reestimate(*wild, **options):
    y = np.random.default_rng(0).normal(size=100)
    y[: len(wild)] = wild
    return pc.reestimate_sample_size("y ~ 1", pd.DataFrame({"y": y}), 0.4, 0.5, **options)


@pytest.mark.parametrize(
    ("wild", "message"), [([70], "One outcome, 70,"), ([-620, -430, 500], "3 outcomes, such as -620")]
)
def test_they_are_named_in_a_warning(wild, message):
    with pytest.warns(pc.PostcardWarning, match=message):
        reestimate(*wild)


@pytest.mark.parametrize("value", [1e7, 1e12, -1e60])
def test_an_absurd_size_is_refused_unless_it_is_capped(value):
    with pytest.raises(pc.PostcardError, match="no trial can enrol. One outcome"):
        reestimate(value)
    with pytest.warns(pc.PostcardWarning) as caught:
        assert reestimate(value, n_max=500).n == 500
    assert {warning.category for warning in caught} == {pc.PostcardWarning}


def test_a_tail_that_is_merely_long_draws_none():
    rng = np.random.default_rng(1)
    for y in (rng.lognormal(size=200), rng.poisson(0.3, 200), rng.standard_t(4, 200), np.arange(200) < 3):
        assert not any(
            "far from" in note for note in pc.reestimate_sample_size("y ~ 1", {"y": 1.0 * y}, 0.01, 0.5).notes
        )
