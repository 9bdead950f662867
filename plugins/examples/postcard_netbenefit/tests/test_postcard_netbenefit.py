import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import postcard_core as pc
from postcard_core.testing import conformance_tests

test_conformance = conformance_tests("postcard-netbenefit")


def test_it_is_the_regression_of_each_participants_net_benefit():
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=200), rng.integers(0, 2, 200)
    qaly, cost = rng.normal(0.6 + 0.1 * x + 0.05 * arm, 0.1), rng.gamma(4, 500 + 200 * arm)
    trial = pd.DataFrame({"x": x, "arm": arm, "qaly": qaly, "cost": cost})
    estimator = {"name": "net_benefit", "threshold": 30_000}
    fit = pc.analyze("Benefit(qaly, cost) ~ arm + x", "arm", 0.5, trial, estimator=estimator, variance="model")
    peer = smf.ols("I(30000 * qaly - cost) ~ arm + x", trial).fit()
    assert (fit.estimate, fit.std_error) == pytest.approx((peer.params["arm"], peer.bse["arm"]))
