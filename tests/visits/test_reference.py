"""Real trials against R. A case whose source is "formulas" was worked out apart from this package, but not by R."""

import json
from pathlib import Path

import numpy as np
import pytest

import postcard_core as pc
from tests.visits import trials
from tests.visits.common import analyze

CASES, NLME = (
    json.loads(Path(__file__).with_name(f"{name}_values.json").read_text()) for name in ("reference", "nlme")
)


@pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['trial']}-{case['call']['estimator']['name']}")
def test_reference_values(case):
    fit = pc.analyze(
        exposure_indicator="arm", exposure_prob="observed", data=getattr(trials, case["trial"])(), **case["call"]
    )
    details = fit.details
    found = {
        "means": lambda: fit.means_counterfactual,
        "mean_std_errors": lambda: np.sqrt(np.diag(fit.vcov)),
        "estimate": lambda: fit.estimate,
        "std_error": lambda: fit.std_error,
        "df": lambda: fit.test().df,
        "deviance": lambda: details["Model fit"].deviance,
        "covariance": lambda: details["Covariance of the visits"].iloc[:, 2:],
        "tipping_point": lambda: details["Tipping point"].delta,
    }
    for name, expected in case["expect"].items():
        np.testing.assert_allclose(found[name](), expected, rtol=case["tolerance"], err_msg=name)


@pytest.mark.parametrize("case", NLME, ids=lambda case: f"{case['covariance']}{case['shared']}")
def test_each_covariance_agrees_with_nlme(case):
    options = {"covariance": case["covariance"], "shared": case["shared"], "variance": "model"}
    fit = analyze(trials.blues_with_gaps(), formula="y ~ arm + before + drug", **options)
    assert (fit.estimate, fit.std_error) == pytest.approx((case["estimate"], case["std_error"]), abs=1e-4)
    assert fit.details["Model fit"].deviance[0] == pytest.approx(case["deviance"], abs=1e-6)
