"""Trials as people run them: rare events, margins, unequal arms, many sites and real outcomes.

The methods and their warnings were developed on `DEVELOPMENT`. `FURTHER` was written down before any of it was run.
"""

import warnings
from collections.abc import Callable

import attrs

import postcard_core as pc
from tests.calibration.populations import binary, centres, continuous, positive, rates, real

THREE, EIGHT = ("y ~ arm + " + " + ".join(f"x{i + 1}" for i in range(count)) for count in (3, 8))
RATE_FORMULA = "y ~ arm + x1 + offset(log(time))"
RISK = {"family": "binomial"}
ESTIMANDS = {"difference": "ate", "ratio": "risk_ratio", "odds ratio": "odds_ratio"}
MEAN_RATIO = {"family": "poisson", "estimand_fun": "rate_ratio"}
GAMMA_RATIO = {"family": {"name": "gamma", "link": "log"}, "estimand_fun": "rate_ratio"}
RATE = {"family": "negative_binomial", "estimand_fun": "rate_ratio"}
STANDARDIZED = RATE | {"estimator": "standardized_rate"}
REDRAWN = {"inference": {"name": "rerandomization", "draws": 399}}
BLOCKS = {"strata": ["site"], "randomization": "permuted_block"}
MINIMISED = {"strata": ["sex", "old", "stage", "site"], "randomization": "minimization"}
ALLOCATION = {1 / 2: "1:1", 2 / 3: "2:1", 3 / 4: "3:1"}


@attrs.frozen
class Design:
    """`value` is the truth, unless the design is for power."""

    group: str
    name: str
    draw: Callable
    n: int
    share: float
    value: float
    options: dict = attrs.field(factory=dict)
    formula: str = THREE
    trials: int = 10_000

    def simulate(self, seed, trials=None, **more):
        options = {"estimator": "glm", "seed": seed, "verbose": 0} | self.options | more
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pc.PostcardWarning)  # failures and warnings are tabulated
            return pc.simulate_trials(
                self.formula, "arm", self.share, n=self.n, n_sim=trials or self.trials, data_fun=self.draw, **options
            ).replicates

    def labels(self):
        method = self.options.get("estimator", "rerandomization" if "inference" in self.options else "default")
        return {"group": self.group, "design": self.name, "n": self.n, "allocation": ALLOCATION[self.share]} | {
            "method": method
        }


def risks(risk0, risk1, n, share, measure="difference", slope=1.0, covariates=3, group="Binary", **options):
    odds_ratio = risk1 * (1 - risk0) / (risk0 * (1 - risk1))
    value = {"difference": risk1 - risk0, "ratio": risk1 / risk0, "odds ratio": odds_ratio}[measure]
    name = f"{risk0:.1%} and {risk1:.1%}, {measure}".replace(".0%", "%")
    name += ", strong covariates" * (slope > 1) + ", eight covariates" * (covariates == 8)
    name += ", linear model" * ("family" in options)
    options = RISK | {"estimand_fun": ESTIMANDS[measure]} | options
    draw = binary(risk0, risk1, share, covariates, slope)
    return Design(group, name, draw, n, share, value, options, THREE if covariates == 3 else EIGHT)


def resampled(name, n, share, options=None, times=1.0):
    options = options or {}
    is_ratio, group = "estimand_fun" in options, "Re-randomisation" if "inference" in options else "Real outcomes"
    label = f"{name}, {'ratio' if is_ratio else 'difference'}" + f" of {times:g}" * (times != 1)
    return Design(group, label, real(name, share, times), n, share, times * is_ratio, options)


def sites(count, n, share, scheme, risk=None, trials=10_000):
    name = f"{'blocks in' if scheme['randomization'] == 'permuted_block' else 'minimisation with'} {count} sites"
    name += f", risk {risk:.0%}" if risk else ""
    group = "Re-randomisation" if "inference" in scheme else "Many sites"
    options = scheme | (RISK if risk else {})
    return Design(group, name, centres(count, share, risk), n, share, 0, options, "y ~ arm + x1", trials)


def errors(kind, n, share, spread=1, options=None):
    name = f"{kind} errors" + f", {spread} times as wide in controls" * (spread > 1)
    return Design("Made-up continuous", name, continuous(kind, share, spread), n, share, 0, options or {})


def counts(name, n, share, options, **trouble):
    return Design("Rates", name, rates(1, share, **trouble), n, share, 1, options, RATE_FORMULA)


def rare_levels(risk, n, share):
    draw, formula = binary(risk, risk, share, 1, levels=8), "y ~ arm + x1 + factor(site)"
    return Design("Binary", f"{risk:.0%}, with rare levels", draw, n, share, 0, RISK, formula)


DEVELOPMENT = [
    risks(0.05, 0.05, 300, 2 / 3),
    risks(0.95, 0.85, 200, 1 / 2),
    risks(0.95, 0.855, 200, 1 / 2, "ratio"),
    rare_levels(0.1, 300, 1 / 2),
    risks(0.1, 0.1, 100, 1 / 2, slope=2, covariates=8, group="Near separation"),
    risks(0.1, 0.1, 100, 1 / 2, slope=2, covariates=8, group="Near separation", family="gaussian"),
    sites(30, 300, 1 / 2, BLOCKS),
    sites(20, 300, 1 / 2, MINIMISED),
    resampled("costs", 200, 1 / 2, MEAN_RATIO),
    resampled("positive costs", 200, 1 / 2, GAMMA_RATIO),
    resampled("hospital days", 200, 2 / 3),
    resampled("costs", 200, 1 / 2, MEAN_RATIO | REDRAWN),
    resampled("positive costs", 200, 1 / 2, GAMMA_RATIO | REDRAWN),
    resampled("hospital days", 200, 2 / 3, REDRAWN),
    errors("exponential", 150, 2 / 3, 2),
    counts("sicker controls leave", 400, 1 / 2, RATE, sicker_controls_leave=True),
    counts("sicker controls leave", 400, 1 / 2, STANDARDIZED, sicker_controls_leave=True),
]

FURTHER = [
    *(risks(risk, risk, n, share) for risk, n, share in [(0.01, 1500, 1 / 2), (0.01, 1500, 3 / 4), (0.03, 500, 3 / 4)]),
    *(risks(risk, risk, n, share) for risk, n, share in [(0.15, 120, 3 / 4), (0.3, 60, 2 / 3), (0.5, 60, 1 / 2)]),
    *(risks(risk, risk, n, share, "ratio") for risk, n, share in [(0.5, 80, 3 / 4), (0.8, 100, 2 / 3)]),
    risks(0.97, 0.97, 500, 2 / 3, "ratio"),
    risks(0.99, 0.99, 1200, 2 / 3, "odds ratio"),
    risks(0.99, 0.94, 300, 1 / 2),
    risks(0.99, 0.96, 500, 2 / 3),
    risks(0.9, 0.8, 150, 3 / 4),
    risks(0.8, 0.65, 60, 1 / 2),
    risks(0.02, 0.05, 600, 1 / 2),
    risks(0.6, 0.48, 240, 2 / 3, slope=2),
    risks(0.04, 0.028, 1000, 2 / 3, "ratio"),
    risks(0.05, 0.015, 800, 1 / 2, "ratio"),
    risks(0.1, 0.2, 120, 1 / 2, "ratio"),
    risks(0.85, 0.68, 100, 3 / 4, "ratio"),
    risks(0.2, 0.4, 80, 1 / 2, "odds ratio"),
    risks(0.9, 0.75, 160, 2 / 3, "odds ratio"),
    risks(0.05, 0.15, 240, 3 / 4, "odds ratio"),
    risks(0.08, 0.08, 200, 2 / 3, family="gaussian"),
    risks(0.92, 0.82, 200, 1 / 2, family="gaussian"),
    rare_levels(0.2, 150, 2 / 3),
    risks(0.85, 0.85, 80, 2 / 3, slope=1.5, covariates=8, group="Near separation"),
    risks(0.5, 0.5, 60, 1 / 2, slope=3, covariates=8, group="Near separation"),
    sites(60, 240, 1 / 2, BLOCKS),
    sites(25, 180, 2 / 3, BLOCKS),
    sites(40, 400, 3 / 4, BLOCKS),
    sites(12, 60, 1 / 2, BLOCKS),
    sites(50, 300, 1 / 2, BLOCKS, risk=0.3),
    sites(30, 300, 2 / 3, BLOCKS, risk=0.08),
    sites(8, 90, 2 / 3, MINIMISED),
    sites(30, 200, 3 / 4, MINIMISED),
    sites(15, 240, 1 / 2, MINIMISED, risk=0.35),
    sites(20, 300, 2 / 3, MINIMISED, risk=0.12),
    resampled("pancreatitis", 120, 3 / 4, RISK),
    resampled("relapse", 200, 2 / 3, RISK | {"estimand_fun": "risk_ratio"}),
    resampled("death", 60, 1 / 2, RISK),
    resampled("birth weight", 60, 2 / 3),
    resampled("pocket depth", 100, 3 / 4),
    resampled("bilirubin", 120, 1 / 2),
    resampled("bilirubin", 120, 3 / 4),
    resampled("doctor visits", 300, 3 / 4, MEAN_RATIO),
    resampled("hospital days", 100, 1 / 2, GAMMA_RATIO, 0.8),
    resampled("bilirubin", 120, 3 / 4, REDRAWN),
    resampled("costs", 60, 1 / 2, MEAN_RATIO | REDRAWN),
    resampled("costs", 150, 2 / 3, MEAN_RATIO | REDRAWN, 1.25),
    sites(12, 80, 1 / 2, BLOCKS | REDRAWN | {"block_size": 4}),
    sites(6, 60, 2 / 3, MINIMISED | REDRAWN, trials=4000),
    errors("normal", 60, 3 / 4),
    errors("normal", 80, 3 / 4, 2),
    errors("t", 100, 2 / 3),
    errors("gamma", 300, 1 / 2, 2),
    errors("lognormal", 200, 3 / 4),
    Design("Rates", "Poisson counts", positive("poisson", 0.8, 0.8, 2 / 3), 120, 2 / 3, 1, MEAN_RATIO),
    counts("staggered entry", 100, 2 / 3, STANDARDIZED),
    counts("a rate that wanes", 200, 1 / 2, STANDARDIZED, waning=True),
]


def _for_power(design, value):
    return attrs.evolve(design, value=value)


#: Power of the defaults, beside that of Wald's test on the same trials. `value` is the null.
POWER = [
    _for_power(risks(0.4, 0.2, 200, 1 / 2), 0),
    _for_power(risks(0.5, 0.8, 60, 1 / 2), 0),
    _for_power(risks(0.5, 0.35, 400, 2 / 3), 0),
    _for_power(risks(0.3, 0.45, 300, 1 / 2, "ratio"), 1),
    _for_power(risks(0.3, 0.5, 200, 1 / 2, "odds ratio"), 1),
    _for_power(risks(0.7, 0.7, 400, 1 / 2), -0.12),
    _for_power(risks(0.9, 0.9, 400, 1 / 2), -0.1),
    _for_power(risks(0.15, 0.05, 300, 2 / 3), 0),
    _for_power(risks(0.05, 0.005, 400, 1 / 2, "ratio"), 1),
    _for_power(risks(0.4, 0.32, 1000, 1 / 2), 0),
]
RATE_POWER = Design("Rates", "a rate ratio of 0.7", rates(0.7), 400, 1 / 2, 1, RATE, RATE_FORMULA)
