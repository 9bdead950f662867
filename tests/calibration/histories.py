"""Whether the warning on a history's heavy tail comes when the planned size is too small."""

import numpy as np

from postcard_core.planning.heavy_tails import has_heavy_tails
from tests.calibration.populations import real_rows

NAMES = ("costs", "positive costs", "hospital days", "doctor visits", "bilirubin", "pocket depth", "birth weight")
CELLS = [(name, size) for name in NAMES for size in (100, 300, 1000)]


def check_histories(name, size, count, seed):
    """A size is in proportion to the variance. It is short if that is under 70% of the population's."""
    population = real_rows(name).y.to_numpy()
    histories = np.random.default_rng(seed).choice(population, (count, size))
    short, warned = histories.var(axis=1, ddof=1) < 0.7 * population.var(), has_heavy_tails(histories)
    shares = {"short": short.mean(), "warned": warned.mean(), "short_unwarned": (short & ~warned).mean()}
    return {"outcome": name, "controls": size} | shares
