"""The one-sided type I error of three looks at real analyses: `python -m tests.calibration.looks`."""

import warnings

import numpy as np

import postcard_core as pc
from tests.calibration.populations import binary

TRIALS = 4000
UNEQUAL, EQUAL = binary(0.3, 0.3, 2 / 3), binary(0.5, 0.5, 1 / 2)
DESIGN = pc.sequential_design([1 / 3, 2 / 3, 1], spending="pocock")


def risks(rng):
    """A risk of 30% at 2:1, with looks at 80, 160 and 240 participants."""
    data = UNEQUAL(240, rng)
    return [pc.analyze("y ~ arm + x1 + x2", "arm", 2 / 3, data[:n], family="binomial") for n in (80, 160, 240)], 240


def hazards(rng):
    """250 participants who enter over time, with looks at 50, 100 and 150 events."""
    data = EQUAL(250, rng)
    entry, life = rng.uniform(0, 1, 250), rng.exponential(np.exp(0.7 * data.x1))
    fits = []
    for now in np.sort(entry + life)[[49, 99, 149]]:
        seen = data.assign(time=np.minimum(life, now - entry), event=1 * (entry + life <= now))[entry < now]
        fits.append(pc.analyze("Surv(time, event) ~ arm + x1", "arm", 0.5, seen, estimator="hazard_ratio"))
    return fits, 150


def rejects(fits, maximum, side):
    looks = (DESIGN.monitor(fits[:count], max_information=maximum, alternative=side) for count in (1, 2, 3))
    return any(look.decision == "efficacy" for look in looks)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pc.PostcardWarning)
    for trial in (risks, hazards):
        rng = np.random.default_rng(0)
        found = [
            [rejects(*drawn, side) for side in ("greater", "less")] for drawn in (trial(rng) for _ in range(TRIALS))
        ]
        print(trial.__name__, np.mean(found, axis=0), flush=True)
