import numpy as np
import pytest

import postcard_core as pc
from postcard_core.testing import conformance_tests

test_conformance = conformance_tests("postcard-jackknife")


def test_a_difference_in_means_has_its_closed_form():
    y, arm = np.random.default_rng(0).normal(size=40), np.arange(40) % 2
    fit = pc.rctglm("y ~ arm", "arm", 0.5, {"y": y, "arm": arm}, variance="jackknife")
    assert fit.std_error**2 == pytest.approx(39 / 40 * sum(y[arm == a].var(ddof=1) / 19 for a in (0, 1)))
