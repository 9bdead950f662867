"""Every estimator from the frame to `to_frame()`, beside its peer: `python -m tests.benchmarks.estimators [NAME ...]`.

It needs R with survival, mmrm and estimatr. Where a peer estimates the same thing, the two must agree.
"""

import sys
import warnings

import numpy as np
import statsmodels.api as sm

import postcard_core as pc
from postcard_core.registry.catalogue import every
from tests.benchmarks import survival
from tests.benchmarks.r_session import r_session
from tests.benchmarks.timing import beside, formula, in_turns, logistic_trial, milliseconds, print_table, recipe, timer
from tests.clusters.trials import Population

TAU = 1.5
R_RECIPE = f"""fit <- glm({formula()}, binomial, data);
under <- function(a) {{ data$arm <- a; mean(predict(fit, data, type = "response")) }}; under(1) - under(0)"""


def table(text, data, arm="arm", **options):
    return lambda: pc.analyze(text, arm, 0.5, data, **options).to_frame()


def agree(ours, theirs, tolerance=1e-6):
    np.testing.assert_allclose(ours().estimate[0], theirs, rtol=tolerance)


def glm(r, rng):
    data = logistic_trial(200, rng)
    ours = table(formula(), data, family="binomial")
    r.put(data)
    agree(ours, [recipe(data), *r.numbers(R_RECIPE)])
    yield "Binary, 200 x 4", ours, "statsmodels recipe", timer(lambda: recipe(data))
    yield "The same", ours, "The recipe with R's `glm`", r.timer(R_RECIPE)

    def least_squares():
        return sm.OLS.from_formula(formula(), data).fit(cov_type="HC2").conf_int().loc["arm"].mean()

    data = data.assign(y=data.y + rng.normal(size=len(data)))
    agree(table(formula(), data), least_squares())
    yield "Continuous, 200 x 4", table(formula(), data), "statsmodels `OLS`", timer(least_squares)


def standardized_rate(r, rng):
    data = logistic_trial(200, rng).assign(time=rng.uniform(0.5, 2, 200))
    data["y"] = rng.poisson(data.time * np.exp(0.3 * data.x0 - 0.3 * data.arm))

    def poisson_recipe():
        fit = sm.GLM.from_formula(formula(), data, family=sm.families.Poisson(), exposure=data.time).fit()
        return fit.predict(data.assign(arm=1)).mean() / fit.predict(data.assign(arm=0)).mean()

    ours = table(f"{formula()} + offset(log(time))", data, estimator="standardized_rate")
    yield "200 x 4", ours, "statsmodels recipe", timer(poisson_recipe)


def cluster(r, rng):
    """Equal sizes are estimatr's best case, since its time grows with the cube of a cluster's size."""
    for size in (20, 400):
        data, text = Population(size=size, size_cv=0).trial(50), "y ~ arm + x + w"
        ours = table(text, data, estimator={"name": "cluster", "cluster": "cluster", "average": "participant"})
        theirs = f'lm_robust({text}, data, clusters = cluster, se_type = "CR2")'
        r.put(data)
        np.testing.assert_allclose(ours().std_error[0], r.numbers(f'{theirs}$std.error["arm"]'), rtol=1e-8)
        yield f"50 clusters of {size}", ours, "`lm_robust`", r.timer(theirs)


def hazard_ratio(r, rng):
    """With covariates our ratio is marginal and Cox's conditional. Without, they are the same."""
    plain = "Surv(time, event) ~ arm"
    for n, text, covariates in [(500, plain, 0), (500, survival.FORMULA, 4), (5000, survival.FORMULA, 4)]:
        data, theirs = survival.trial(n, rng), f"summary(coxph({text}, data))"
        ours = table(text, data, estimator="hazard_ratio")
        r.put(data)
        if not covariates:
            agree(ours, r.numbers(f"{theirs}$conf.int[1]"))
        yield f"{n:,} x {covariates}", ours, "`coxph`, `summary`", r.timer(theirs)


def at_tau(name, summary, difference, competing=False):
    """The peer gives each arm's estimate and standard error, and adjusts for nothing."""

    def cases(r, rng):
        data = survival.trial(500, rng)
        data["event"] *= rng.integers(1, 3, len(data)) if competing else 1
        options = {"name": name, "tau": TAU} | ({"cause": 1} if competing else {})
        ours = table("Surv(time, event) ~ arm", data, estimator=options)
        theirs = f"summary(survfit(Surv(time, event) ~ arm, data), {summary} = {TAU})"
        r.put(data)
        if competing:
            r.run("data$event <- factor(data$event)")
        agree(ours, r.numbers(f"diff({theirs}${difference})"))
        yield "500 x 0", ours, "`survfit`, `summary`", r.timer(theirs)
        yield "500 x 4", table(survival.FORMULA, data, estimator=options), "", None

    return cases


def mmrm(r, rng):
    """R's side is the fit and one contrast at the last visit, with Satterthwaite's degrees of freedom."""
    cases = {
        "`fev_data`": ("fev_data", "FEV1", "RACE + SEX", [], None),
        "`fev_data`, covariates `shared`": ("fev_data", "FEV1", "RACE + SEX", ["RACE", "SEX"], None),
        "The same, `kenward_roger`": ("fev_data", "FEV1", "RACE + SEX", ["RACE", "SEX"], "kenward_roger"),
        "`bcva_data`, covariates `shared`": ("bcva_data", "BCVA_CHG", "RACE + BCVA_BL", ["RACE", "BCVA_BL"], None),
    }
    for name, (source, y, covariates, shared, variance) in cases.items():
        data, estimator = r.get(source), {"name": "mmrm", "visit": "AVISIT", "shared": shared}
        options = {"participant": "USUBJID", "reference": min(data.ARMCD), "variance": variance}
        ours = table(f"{y} ~ ARMCD + {covariates}", data, "ARMCD", estimator=estimator, **options)
        terms = f"ARMCD * AVISIT + {covariates}" if shared else f"(ARMCD + {covariates}) * AVISIT"
        method = ', method = "Kenward-Roger", vcov = "Kenward-Roger-Linear"' if variance else ""
        theirs = f"""fit <- mmrm({y} ~ {terms} + us(AVISIT | USUBJID), {source}{method});
        df_1d(fit, 1 * names(coef(fit)) %in% c("ARMCDTRT", "ARMCDTRT:AVISIT{max(data.AVISIT)}"))"""
        agree(ours, r.numbers(f"{theirs}$est"), 1e-3)
        yield name, ours, "`mmrm`, `df_1d`", r.timer(theirs)


def own_example(name):
    example = every(pc.Estimator)[name].example(200, np.random.default_rng(0))
    ours = table(
        example.formula, example.data, estimator={"name": name, **example.estimator_options}, **example.options
    )
    yield "Its example, n = 200", ours, "", None


WITH_PEERS = {
    "glm": glm,
    "standardized_rate": standardized_rate,
    "cluster": cluster,
    "hazard_ratio": hazard_ratio,
    "survival": at_tau("survival", "times", "surv"),
    "rmst": at_tau("rmst", "rmean", 'table[, "rmean"]'),
    "cumulative_incidence": at_tau("cumulative_incidence", "times", "pstate[, 2]", competing=True),
    "mmrm": mmrm,
}


def rows(r, name):
    cases = WITH_PEERS[name](r, np.random.default_rng(0)) if name in WITH_PEERS else own_example(name)
    for trial, ours, peer, theirs in cases:
        cells = beside(timer(ours), theirs) if theirs else [milliseconds(in_turns(timer(ours))), "", ""]
        yield [f"`{name}`", trial, peer, *cells]


if __name__ == "__main__":
    warnings.simplefilter("ignore", pc.PostcardWarning)
    with r_session("survival", "mmrm", "estimatr") as r:
        found = [row for name in sys.argv[1:] or every(pc.Estimator) for row in rows(r, name)]
    print_table(["Estimator", "Trial", "Peer", "Our time", "The peer's", "Times as fast"], found)
