import numpy as np
import statsmodels.api as sm

import postcard_core as pc
from postcard_core.testing import conformance_tests

test_conformance = conformance_tests("postcard-tweedie")


def test_coefficients_equal_statsmodels():
    rng, family = np.random.default_rng(0), {"name": "tweedie", "power": 1.3}
    trial = pc.glm_data(
        "y ~ 0.5*x - 0.3*arm", family=family, arm=rng.integers(0, 2, 300), x=rng.normal(size=300), seed=rng
    )
    fit = pc.rctglm("y ~ arm + x", "arm", 0.5, trial, family=family)
    peer = sm.GLM(trial.y, sm.add_constant(trial[["arm", "x"]]), sm.families.Tweedie(var_power=1.3)).fit(tol=1e-13)
    assert (trial.y == 0).any()
    np.testing.assert_allclose(fit.coef, peer.params, rtol=1e-6)
