"""What a plan's recommendation delivers when the history misleads: `python -m tests.calibration.recommendation`."""

import math
import warnings

import attrs
import numpy as np
import pandas as pd
from scipy import optimize, special

import postcard_core as pc
from tests.calibration.assumed import NODES, WEIGHTS

TRIALS = 5000
INVERSE_LINKS = {"gaussian": np.positive, "binomial": special.expit, "poisson": np.exp}
#: The score's squared correlation with the prognosis, and the prognosis's slope under treatment over the controls'.
CONDITIONS = {"good": (1, 1), "faded": (0.5, 1), "useless": (0, 1), "varying": (1, 0.5)}


@attrs.frozen
class Population:
    """The controls' linear predictor is `intercept + slope * prognosis`. Counts are negative binomial."""

    family: str
    estimand: str
    target: float
    intercept: float
    slope: float

    def shift(self, treated_slope):
        def mean(intercept, slope):
            return WEIGHTS @ INVERSE_LINKS[self.family](intercept + slope * NODES)

        control = mean(self.intercept, self.slope)
        treated = control + self.target if self.estimand == "ate" else control * self.target
        return optimize.brentq(lambda by: mean(self.intercept + by, treated_slope * self.slope) - treated, -9, 9)

    def data_fun(self, kept, treated_slope, share=0.5):
        shift, inverse = self.shift(treated_slope), INVERSE_LINKS[self.family]

        def draw(n, rng):
            (prognosis, noise), arm = rng.normal(size=(2, n)), 1 * (rng.random(n) < share)
            mean = inverse(self.intercept + arm * shift + np.where(arm, treated_slope, 1) * self.slope * prognosis)
            if self.family == "gaussian":
                y = rng.normal(mean)
            else:
                y = rng.binomial(1, mean) if self.family == "binomial" else rng.poisson(rng.gamma(3, mean / 3))
            seen = math.sqrt(kept) * prognosis + math.sqrt(1 - kept) * noise
            return pd.DataFrame({"y": y, "arm": arm, "score": self.intercept + self.slope * seen})

        return draw

    @property
    def analysis(self):
        return {"estimator": "glm", "family": self.family, "estimand_fun": self.estimand, "verbose": 0}

    def recommendation(self, controls=20_000):
        history = self.data_fun(1, 1, share=0)(controls, np.random.default_rng(0)).drop(columns="arm")
        return pc.plan_trial(
            "y ~ score", history, self.target, 0.5, prog_formula="y ~ 1", **self.analysis
        ).recommendation

    def adaptive(self, condition, n, n_max, n_sim=TRIALS):
        sizes, draw = {"n": n, "n_max": n_max, "n_sim": n_sim}, self.data_fun(*CONDITIONS[condition])
        return pc.simulate_adaptive(
            "y ~ arm + score", "arm", 0.5, data_fun=draw, target_effect=self.target, **sizes, **self.analysis
        )

    def fixed(self, condition, n):
        side = "greater" if self.shift(1) > 0 else "less"
        sizes, draw = {"n": n, "n_sim": TRIALS}, self.data_fun(*CONDITIONS[condition])
        return pc.simulate_trials(
            "y ~ arm + score", "arm", 0.5, data_fun=draw, alternative=side, **sizes, **self.analysis
        )


POPULATIONS = {
    "small": Population("gaussian", "ate", 1.1, 0, 1),
    "continuous": Population("gaussian", "ate", 1, 10, 2.5),
    "binary": Population("binomial", "ate", -0.15, -0.5, 1.8),
    "counts": Population("poisson", "rate_ratio", 0.7, 0.5, 0.7),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", pc.PostcardWarning)
    for name, population in POPULATIONS.items():
        advice = population.recommendation()
        print(name, advice.to_dict())
        for condition in CONDITIONS:
            adapted = population.adaptive(condition, advice.n, advice.n_max)
            fixed = population.fixed(condition, advice.n_fixed).rejection_rate
            print(f"  {condition}: {adapted.rejection_rate:.1%} with {adapted.mean_size:.0f}, and fixed {fixed:.1%}")
        for cap in (advice.n_unadjusted, 2 * advice.n_unadjusted):
            adapted = population.adaptive("useless", advice.n, cap)
            print(f"  useless, capped at {cap}: {adapted.rejection_rate:.1%} with {adapted.mean_size:.0f}", flush=True)
