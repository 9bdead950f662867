"""Any formula, subset or estimand gives a result or a `PostcardError`."""

import numpy as np
import pandas as pd
from hypothesis import example, given
from hypothesis import strategies as st

import postcard_core as pc
from tests.conftest import make_trial
from tests.fuzz import languages
from tests.fuzz.harness import fuzz, survives

TRIAL = make_trial(60).assign(
    gappy=lambda d: d.x.mask(d.index % 7 == 0),
    grade=lambda d: pd.cut(d.age, [0, 40, 60, 99], labels=["a", "1", "west"]),
    day=pd.date_range("2019-12-01", periods=60),
    **{"a b": np.float32(np.arange(60) / 10)},
)


@fuzz(300)
@given(languages.formulas | st.text(max_size=20), st.sampled_from(["drop", "impute_and_drop"]))
@example("y ~ arm + round(x, 1e30)", "drop")
@example("y ~ arm + poly(poly(x, 2), 2)", "drop")
def test_formulas(formula, missing):
    with survives():
        result = pc.rctglm(formula, "arm", 0.5, TRIAL, missing=missing)
        assert np.isfinite([result.estimate, result.std_error]).all()
        result.predict(TRIAL.dropna())


@fuzz(60)
@given(languages.formulas)
def test_formulas_of_a_history(formula):
    with survives():
        pc.fit_best_learner(formula, TRIAL, learners="glm", cv_folds=2, missing="drop").predict(TRIAL)


@fuzz(300)
@given(languages.mangled(languages.conditions))
def test_subsets(subset):
    with survives():
        result = pc.rctglm("y ~ arm", "arm", 0.5, TRIAL, subset=subset)
        assert result.n + sum(result.left_out.values()) == len(TRIAL)


@fuzz(200)
@given(languages.estimands)
@example("(((2 * psi1)^99)^99)^99 - psi0")
@example("exp(999999 * 999999 * log(2 * psi1)) - psi0")
@example("psi1 - psi0 + (psi1/psi1 + 8)^(psi1/psi1 + 8)^(psi1/psi1 + 8)")
@example("sin(" * 150 + "psi1" + ")" * 150 + " - psi0")
def test_estimands(estimand):
    with survives():
        pc.rctglm("cost ~ arm", "arm", 0.5, TRIAL, estimand_fun=estimand).to_dict(margin=0.5)
    with survives():
        pc.power_marginaleffect(TRIAL.cost, TRIAL.cost.mean() + 0 * TRIAL.x, 0.5, 0.5, estimand_fun=estimand)


@fuzz(100)
@given(languages.mangled(languages.expressions(["x", "site"], languages.FUNCTIONS)))
def test_linear_predictors(text):
    with survives():
        pc.glm_data(f"y ~ {text}", x=TRIAL.x, site=TRIAL.site, seed=0)
