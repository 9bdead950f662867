"""Real trials, against R's survival 3.5-3, RobinCar2 and rpact."""

import json
from pathlib import Path

import numpy as np
import pytest

import postcard_core as pc
from postcard_survival import samplesize_logrank
from tests.reference import trials
from tests.survival.trials import fit, quietly

CASES = json.loads((Path(trials.__file__).with_name("survival_values.json")).read_text())


@pytest.mark.parametrize("case", [case for case in CASES if "trial" in case], ids=lambda case: case["trial"])
def test_an_analysis(case):
    result = quietly(pc.analyze, data=getattr(trials, case["trial"])(), **case["call"])
    expected, rel = case["expect"], case.get("tolerance", 1e-8)
    rows = {str(row["arm"]): row for row in quietly(result.to_frame).to_dict("records")}
    for arm, figures in expected["contrasts"].items():
        assert {name: rows[arm][name] for name in figures} == pytest.approx(figures, rel=rel, abs=0)
    if "means" in expected:
        means = result.arm_means().astype({"arm": str}).set_index("arm")
        assert means["mean"].to_dict() == pytest.approx(expected["means"], rel=1e-8)
        assert means.std_error.to_dict() == pytest.approx(expected["mean_std_errors"], rel=rel)


@pytest.mark.parametrize("case", [case for case in CASES if "trial" not in case])
def test_a_sample_size(case):
    size = samplesize_logrank(**case["call"])
    assert {"events": size.events, "n": float(size)} == pytest.approx(case["expect"], rel=1e-8)


@pytest.mark.parametrize(
    ("trial", "reference", "medians"),
    [
        ("veteran", 0, [[103, 59, 132], [52.5, 44, 95]]),
        ("ovarian", 0, [[638, 268, np.nan], [np.nan, 475, np.nan]]),
        ("colon_death", "Obs", [[2083, 1656, 2789], [2152, 1540, np.nan], [np.nan, 2725, np.nan]]),
    ],
)
def test_medians_and_their_limits(trial, reference, medians):
    events = quietly(fit, getattr(trials, trial)(), "arm", reference=reference).details["Events"]
    np.testing.assert_array_equal(events[["median", "median_low", "median_high"]], medians)


def test_the_unadjusted_curve():
    curves = fit(trials.veteran(), "arm", variance="influence").details["Curves"].query("time in (200, 400)")
    assert list(curves.at_risk) == [12, 2, 13, 4] and list(curves.events) == [53, 62, 52, 60]
    np.testing.assert_allclose(curves.estimate, [0.19472455680, 0.03540446487, 0.21622058824, 0.07318235294])
    np.testing.assert_allclose(curves.std_error, [0.05009193544, 0.02440767332, 0.05165195041, 0.03440755841])


def test_the_small_sample_correction_as_it_was_first_worked():
    """These two have no R package behind them."""
    result = quietly(fit, trials.ovarian(), "arm + age")
    assert result.test().statistic == pytest.approx(-1.5007553737) and result.test().df == pytest.approx(22)
    assert result.std_error / result.estimate == pytest.approx(0.4721307618)
