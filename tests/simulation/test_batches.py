"""Trials with gaps or a spline are analysed in batches, yet each learns its own means, levels and knots."""

import warnings

import numpy as np
import pytest

import postcard_core as pc
from tests.conftest import make_trial

FIGURES = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]


def draw(n, rng):
    """Gaps that are common in `x` and `y`, and that only some trials have in `age` and `site`."""
    data = make_trial(n, rng)
    shares = {"x": 0.1, "y": 0.05, "age": 0.01, "site": 0.01}
    gaps = {f"{name}_gaps": data[name].mask(rng.random(n) < share) for name, share in shares.items()}
    return data.assign(**gaps, tied=data.x.clip(-0.3), rare=np.where(rng.random(n) < 0.01, "a", data.site))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y_gaps ~ arm + x_gaps + site_gaps", {"missing": "drop"}),
        ("y ~ arm + x_gaps + age_gaps + site_gaps", {"missing": "impute"}),
        ("y ~ arm + rare + age_gaps", {"missing": "impute", "variance": "model"}),
        ("y_gaps ~ arm * x_gaps", {"missing": "impute_and_drop", "variance": "cv"}),
        ("y_gaps ~ arm + x", {"missing": "drop", "strata": "site", "randomization": "permuted_block"}),
        ("count ~ arm + x_gaps + offset(log(time))", {"missing": "impute", "family": "poisson"}),
        ("y ~ arm + ns(x, 4) + bs(age, 5)", {}),
        ("y ~ arm * ns(tied, 3)", {}),
        ("y ~ arm + bs(tied, 5) + poly(age, 2) + I(x > median(x))", {}),
        ("y ~ arm + ns(x_gaps, 3)", {"missing": "drop"}),
        ("y ~ arm + ns(x_gaps, 3)", {"missing": "impute"}),
    ],
)
def test_each_trial_equals_its_single_analysis(formula, options):
    options = {"estimator": "glm", **options}
    simulation = pc.simulate_trials(formula, "arm", 0.5, n=100, n_sim=8, data_fun=draw, **options)
    with warnings.catch_warnings(action="ignore", category=pc.PostcardWarning):
        alone = [pc.analyze(formula, "arm", 0.5, simulation.replicate_data(trial), **options) for trial in range(8)]
    expected = np.concatenate([fit.to_frame()[FIGURES] for fit in alone])
    np.testing.assert_allclose(simulation.replicates[FIGURES], expected, rtol=1e-7)
