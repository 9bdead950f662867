"""Times that are computed, and so differ from their exact values by rounding error."""

import numpy as np
import pandas as pd
import pytest

import postcard_core as pc

RNG = np.random.default_rng(0)
TRIAL = pd.DataFrame(
    {
        "time": RNG.integers(1, 9, 300) / 10,
        "event": 1 * (RNG.random(300) < 0.7),
        "arm": RNG.integers(0, 2, 300),
        "entry": RNG.uniform(40, 80, 300),
    }
)


@pytest.mark.parametrize("estimator", ["hazard_ratio", {"name": "survival", "tau": 0.3}], ids=str)
def test_they_tie_as_the_exact_ones_do(estimator):
    data = TRIAL.assign(exit=TRIAL.entry + TRIAL.time)
    exact, computed = (
        pc.analyze(f"Surv({time}, event) ~ arm", "arm", 0.5, data, estimator=estimator)
        for time in ("time", "exit - entry")
    )
    assert computed.conf_int() == pytest.approx(exact.conf_int(), rel=1e-9)


def test_a_time_just_past_tau_is_on_it():
    estimator = {"name": "survival", "tau": 0.3}
    exact, late = (
        pc.analyze("Surv(time, event) ~ arm", "arm", 0.5, TRIAL.assign(time=TRIAL.time * factor), estimator=estimator)
        for factor in (1, 1 + 1e-14)
    )
    assert late.estimate == pytest.approx(exact.estimate, rel=1e-9)


def test_a_dry_run_notices_a_tau_before_every_time():
    with pytest.warns(pc.PostcardWarning, match="before every time"):
        pc.dry_run("Surv(time, event) ~ arm", "arm", 0.5, TRIAL, estimator={"name": "rmst", "tau": 0.01})
