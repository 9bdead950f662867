import pytest

import postcard_core as pc
from postcard_core.testing import conformance_tests

test_conformance = conformance_tests("acme-stats")
TRIAL = {"arm": [0] * 100 + [1] * 100, "y": [1] * 40 + [0] * 60 + [1] * 10 + [0] * 90}


@pytest.mark.parametrize(
    ("estimand", "expected"),
    [("vaccine_efficacy", 0.75), ("relative_lift", -0.75), ({"name": "standardised_difference", "sd": 0.5}, -0.6)],
)
def test_risks_of_40_and_10_percent(estimand, expected):
    fit = pc.rctglm("y ~ arm", "arm", 0.5, TRIAL, family="binomial", estimand_fun=estimand)
    assert fit.estimate == pytest.approx(expected)
