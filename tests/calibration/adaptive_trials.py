"""The trials on which blinded re-estimation is calibrated."""

import functools

import attrs
import numpy as np
import pandas as pd
from scipy import optimize, special

import postcard_core as pc
from tests.reference import trials as real
from tests.visits.trials import blues

_GRID = (np.arange(20_000) + 0.5) / 20_000
_LOGS = np.log(1 + 49 * _GRID)
#: For each family: the estimand, target and margin, and the intercept and slope of the controls' linear predictor.
_FAMILIES = {
    "gaussian": ("ate", 0.8, -0.2, 1 + 3 * _LOGS.mean(), 3 * _LOGS.std()),
    "binomial": ("ate", -0.15, 0, -0.5, 1.8),
    "poisson": ("rate_ratio", 0.7, 1, 0.5, 0.7),
    "gamma": ("rate_ratio", 0.8, 1, 1, 0.5),
}
_MEAN = {"gaussian": lambda eta: eta, "binomial": special.expit, "poisson": np.exp, "gamma": np.exp}
_CONTRAST = {"ate": np.subtract, "rate_ratio": np.divide, "odds_ratio": lambda a, b: a * (1 - b) / (b * (1 - a))}


@attrs.frozen
class Scenario:
    """`source(effect)` gives the arguments that say where trials with that true effect come from.

    Without a known `need`, simulation finds the fixed size that has 90% power, starting from `planned`.
    """

    formula: str
    source: object
    target: float
    margin: float
    planned: int
    need: int | None = None
    share: float = 0.5
    options: dict = attrs.field(factory=dict)
    adaptation: dict = attrs.field(factory=dict)

    def fixed(self, n, trials, seed):
        source, side = self.source(self.target), "greater" if self.target > self.margin else "less"
        if "data_hist" in source:
            source["target_effect"] = source.pop("truth")
        options = {"estimator": "glm", "margin": self.margin, "alternative": side, **self.options, **source}
        return pc.simulate_trials(self.formula, "arm", self.share, n=n, n_sim=trials, seed=seed, **options)

    def adaptive(self, effect, n_max, trials, seed, **more):
        options = {"n": self.planned, "margin": self.margin, **self.options, **self.adaptation, **self.source(effect)}
        return pc.simulate_adaptive(
            self.formula,
            "arm",
            self.share,
            n_sim=trials,
            target_effect=self.target,
            n_max=n_max,
            seed=seed,
            **options | more,
        )


@attrs.frozen
class Scored:
    """Outcomes that follow one prognosis, of which the score knows the share `kept` of the variance.

    Under treatment the prognosis has `tilt` times its slope, and each participant a personal effect of SD `noise`.
    """

    family: str
    estimand: str
    share: float
    kept: float
    tilt: float = 1
    noise: float = 0
    intercept: float | None = None

    @property
    def line(self):
        intercept, slope = _FAMILIES[self.family][3:]
        return intercept if self.intercept is None else self.intercept, slope

    def __call__(self, effect):
        (intercept, slope), mean, normal = self.line, _MEAN[self.family], special.ndtri(_GRID)
        control, spread = mean(intercept + slope * normal).mean(), np.hypot(self.tilt * slope, self.noise)

        def miss(shift):
            return _CONTRAST[self.estimand](mean(intercept + shift + spread * normal).mean(), control) - effect

        return {"data_fun": functools.partial(self.draw, optimize.brentq(miss, -4, 4)), "truth": effect}

    def draw(self, shift, n, rng):
        (intercept, slope), arm = self.line, 1 * (rng.random(n) < self.share)
        if self.family == "gaussian":  # as in the article on the R package
            true, other = (np.log(rng.uniform(1, 50, (2, n))) - _LOGS.mean()) / _LOGS.std()
        else:
            true, other = rng.standard_normal((2, n))
        effect = shift + (self.tilt - 1) * slope * true + (self.noise and rng.normal(0, self.noise, n))
        mean = _MEAN[self.family](intercept + slope * true + arm * effect)
        y = {
            "gaussian": lambda: rng.normal(mean),
            "binomial": lambda: 1.0 * (rng.random(n) < mean),
            "poisson": lambda: rng.negative_binomial(3, 3 / (3 + mean)),
            "gamma": lambda: rng.gamma(3, mean / 3),
        }[self.family]()
        return {
            "y": y,
            "arm": arm,
            "score": intercept + slope * (self.kept**0.5 * true + (1 - self.kept) ** 0.5 * other),
        }


def scored(family, kept, planned, need=None, share=0.5, contrast=None, **effect):
    estimand, target, margin = contrast or _FAMILIES[family][:3]
    options = {"family": {"name": family, "link": "log"} if family == "gamma" else family, "estimand_fun": estimand}
    source = Scored(family, estimand, share, kept, **effect)
    return Scenario("y ~ arm + score", source, target, margin, planned, need, share, options)


def made(function):
    return lambda effect: {"data_fun": functools.partial(function, effect), "truth": effect}


def resampled(controls):
    return lambda effect: {"data_hist": controls().drop(columns="arm"), "truth": effect}


def sites(effect, n, rng):
    """Twelve sites of unequal size, which explain half the variance that the covariate leaves."""
    site, arm, x = rng.choice(12, n, p=np.arange(1, 13) / 78), rng.integers(0, 2, n), rng.normal(size=n)
    y = effect * arm + x + np.sin(3 * site) * 1.4 + rng.normal(size=n)
    return pd.DataFrame({"y": y, "arm": arm, "x": x, "site": site, "older": 1 * (x > 0)})


def heavy_tails(effect, n, rng):
    arm, x = rng.integers(0, 2, n), rng.normal(size=n)
    return pd.DataFrame({"y": effect * arm + x + rng.standard_t(4, n), "arm": arm, "x": x})


def many_covariates(effect, n, rng):
    arm, x = rng.integers(0, 2, n), rng.normal(size=(10, n))
    return pd.DataFrame(
        {"y": effect * arm + x[0] + x[1] + rng.normal(size=n), "arm": arm} | dict(zip("abcdefghij", x, strict=True))
    )


def dropout(effect, n, rng):
    data = heavy_tails(effect, n, rng)
    return data.assign(y=(effect * data.arm + data.x + rng.normal(size=n)).mask(rng.random(n) < 0.2))


def follow_up(effect, n, rng):
    arm, x, time = rng.integers(0, 2, n), rng.normal(size=n), rng.uniform(0.3, 2, n)
    y = rng.poisson(time * effect**arm * rng.gamma(2, np.exp(0.5 * x) / 2))
    return pd.DataFrame({"y": y, "arm": arm, "x": x, "time": time})


#: The rule was developed on these. The names give the outcome, and how good the score is.
DEVELOPMENT = {
    "linear, good": scored("gaussian", 1, 47, 47),
    "linear, decayed": scored("gaussian", 0.5, 47, 175),
    "linear, useless": scored("gaussian", 0, 47, 304),
    "linear, varying effect": scored("gaussian", 1, 47, 87, tilt=0.5, noise=1),
    "binary, good": scored("binomial", 1, 279, 279),
    "binary, decayed": scored("binomial", 0.5, 279, 353),
    "binary, useless": scored("binomial", 0, 279, 422),
    "binary, varying effect": scored("binomial", 1, 279, 330, tilt=0.5),
    "odds ratio at 2:1, decayed": scored("binomial", 0.5, 297, 374, 2 / 3, ("odds_ratio", 0.5, 1)),
    "count, good": scored("poisson", 1, 371, 371),
    "count, decayed": scored("poisson", 0.5, 371, 486),
    "count, useless": scored("poisson", 0, 371, 578),
    "count, varying effect": scored("poisson", 1, 371, 438, tilt=0.5, noise=0.5),
}
#: Blinded data cannot tell which arm holds the extra variance.
LIMITS = {
    "linear at 2:1, noisier treated arm": scored("gaussian", 1, 53, 88, 2 / 3, noise=1.5),
    "linear at 1:2, noisier treated arm": scored("gaussian", 1, 53, 123, 1 / 3, noise=1.5),
    "count, noisier treated arm": scored("poisson", 1, 371, 532, noise=0.6),
}


def _by_site(scheme, strata):
    return Scenario("y ~ arm + x", made(sites), 0.5, 0, 130, options={"strata": strata, "randomization": scheme})


def _colon(estimator, target, margin, planned, share=0.5, outcome="event", trial=real.colon_death):
    controls = resampled(lambda: trial().query("arm == 'Obs'"))
    formula = f"Surv(time, {outcome}) ~ arm + node4 + extent + obstruct"
    return Scenario(formula, controls, target, margin, planned, share=share, options={"estimator": estimator})


def _controls(trial):
    return resampled(lambda: trial().query("arm == 0"))


FURTHER = {
    "gamma ratio": scored("gamma", 0.5, 300),
    "risk of 8% doubled, at 2:1": scored("binomial", 0.5, 500, None, 2 / 3, ("ate", 0.08, 0), intercept=-3.5),
    "risk ratio at a risk of 16%": scored("binomial", 0.5, 550, None, 0.5, ("rate_ratio", 0.5, 1), intercept=-2.5),
    "rates over unequal follow-up": Scenario(
        "y ~ arm + x + offset(log(time))",
        made(follow_up),
        0.6,
        1,
        200,
        options={"family": "negative_binomial", "estimand_fun": "rate_ratio"},
    ),
    "blocks in 12 sites": _by_site("permuted_block", ["site"]),
    "minimisation by site and age": _by_site("minimization", ["site", "older"]),
    "heavy tails (t on 4 df)": Scenario("y ~ arm + x", made(heavy_tails), 0.6, 0, 150),
    "ten covariates": Scenario("y ~ arm + " + " + ".join("abcdefghij"), made(many_covariates), 0.55, 0, 100),
    "20% dropout, 30 pending": Scenario(
        "y ~ arm + x",
        made(dropout),
        0.5,
        0,
        150,
        options={"missing": "drop"},
        adaptation={"dropout": 0.2, "pending": 30},
    ),
    "periodontal, pocket depth": Scenario(
        "y ~ arm + depth",
        _controls(real.periodontal),
        -0.15,
        0,
        150,
        options={"strata": "clinic", "randomization": "permuted_block"},
    ),
    "indomethacin, risk ratio": Scenario(
        "y ~ arm + risk + pep",
        _controls(real.indomethacin),
        0.5,
        1,
        450,
        options={"family": "binomial", "estimand_fun": "risk_ratio"},
    ),
    "epilepsy, rate ratio": Scenario(
        "y ~ arm + log(base)",
        _controls(real.epilepsy),
        0.75,
        1,
        120,
        options={"family": "poisson", "estimand_fun": "rate_ratio"},
    ),
    "colon, hazard ratio": _colon("hazard_ratio", 0.6, 1, 250),
    "colon, hazard ratio at 1:2": _colon("hazard_ratio", 0.6, 1, 300, 1 / 3),
    "colon, survival at 5 years": _colon({"name": "survival", "tau": 1825}, 0.17, 0, 230),
    "colon, restricted mean": _colon({"name": "rmst", "tau": 1825}, 200, 0, 230),
    "colon, incidence of recurrence": _colon(
        {"name": "cumulative_incidence", "tau": 1825, "cause": 1},
        -0.18,
        0,
        230,
        outcome="cause",
        trial=real.colon_recurrence,
    ),
    "depression, MMRM": Scenario(
        "y ~ arm + before",
        _controls(blues),
        -6,
        0,
        130,
        options={"estimator": {"name": "mmrm", "visit": "visit"}, "participant": "id"},
    ),
}
