import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture
def trial():
    return make_trial()


def make_trial(n=300, seed=0, arms=2):
    """A trial with a continuous outcome `y`, and `event`, `count` and `cost` for the other families."""
    rng = np.random.default_rng(seed)
    x, age, arm = rng.normal(size=n), rng.integers(20, 90, n).astype(float), rng.integers(0, arms, n)
    site, time = rng.choice(["north", "south", "west"], n), rng.uniform(0.5, 2, n)
    eta = 0.6 * x + 0.01 * (age - 55) + 0.3 * arm + 0.4 * (site == "west")
    outcomes = {
        "y": 2 * eta + 0.3 * x**2 + rng.normal(size=n),
        "event": (rng.random(n) < 1 / (1 + np.exp(0.5 - eta))).astype(int),
        "count": rng.poisson(time * rng.gamma(2, np.exp(eta) / 2)),
        "cost": rng.gamma(8, (3 + np.tanh(eta)) / 8),
    }
    return pd.DataFrame({"arm": arm, "x": x, "age": age, "site": site, "time": time, **outcomes})


def same(first, second, rel=1e-8):
    """Two analyses have the same estimates and standard errors."""
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(first.to_frame()[columns], second.to_frame()[columns], rtol=rel)


def noted(result, text):
    return any(text in note for note in result.notes)
