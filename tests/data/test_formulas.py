import numpy as np
import pandas as pd
import pytest

import postcard_core as pc
from postcard_core.toolkit import formula_columns
from tests.conftest import make_trial, same
from tests.reference import trials


def fit(formula, data, **options):
    return pc.rctglm(formula, "arm", 0.5, data, **options)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(age^2)", lambda d: d.age**2),
        ("I(age**2)", lambda d: d.age**2),
        ("I((age + x)^2)", lambda d: (d.age + d.x) ** 2),
        ("I(x^2 + age)", lambda d: d.x**2 + d.age),
        ("I(-x^2 + age)", lambda d: d.age - d.x**2),
        ("I(age > 50 & x < 0)", lambda d: (d.age > 50) & (d.x < 0)),
        ("I(!age > 50 | x != 0 & x > 1)", lambda d: (d.age <= 50) | (d.x > 1)),
        ("I(site == 'west')", lambda d: d.site == "west"),
        ("ifelse(x > 0, age, 1)", lambda d: d.age.where(d.x > 0, 1)),
        ("np.log(age)", lambda d: np.log(d.age)),
        ("sqrt(age)", lambda d: d.age**0.5),
        ("I((x - mean(x))^2)", lambda d: (d.x - d.x.mean()) ** 2),
        ("scale(age)", lambda d: (d.age - d.age.mean()) / d.age.std()),
        ("pmax(age, 60)", lambda d: d.age.clip(60)),
    ],
)
def test_an_expression_equals_its_column(trial, term, values):
    expected = fit("y ~ arm + z", trial.assign(z=values(trial)))
    np.testing.assert_allclose(fit(f"y ~ arm + {term}", trial).coef, expected.coef, rtol=1e-9)


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("arm + (x + age)^2", "arm + x + age + x:age"),
        ("arm * site", "arm + site + arm:site"),
        ("arm + site + x %in% site", "arm + site * x"),
        ("arm + I(age > 50):x", "arm + x + I((age > 50) * x)"),
        ("arm + poly(x, 2):age", "arm + center(x):age + I(x^2 - mean(x^2)):age"),
        ("arm + site/x", "arm + site * x"),
        ("arm + site:I(age > 50) + site", "arm + site * factor(age > 50)"),
        ("factor(arm) * x", "arm * x"),
        ("arm + x + I(arm * x)", "arm * x"),
        ("arm + poly(x, 3)", "arm + x + I(x^2) + I(x^3)"),
        ("arm + bs(x)", "arm + poly(x, 3, raw=TRUE)"),
        (". - event - count - cost - time", "arm + x + age + site"),
    ],
)
def test_equivalent_formulas(trial, short, long):
    same(fit(f"y ~ {short}", trial), fit(f"y ~ {long}", trial))


@pytest.mark.parametrize(
    ("term", "r_value"), [("ns(depth, 4)", -0.3892367627738), ("bs(depth, df=6)", -0.3922205280588)]
)
def test_splines_give_the_arm_coefficient_of_r(term, r_value):
    assert fit(f"y ~ arm + {term}", trials.periodontal()).estimate == pytest.approx(r_value, rel=1e-9)


@pytest.mark.parametrize(
    "name", ["base.line", "body mass", "class", "log", "arm2", "prognostic_score", "f0", "_0", "ålder", "a[1]"]
)
def test_awkward_names(trial, name):
    written = name if name.replace(".", "").isidentifier() else f"`{name}`"
    renamed = trial.rename(columns={"age": name})
    same(fit(f"y ~ arm + log({written}) + {written}", renamed), fit("y ~ arm + log(age) + age", trial))
    same(fit("y ~ .", renamed[["y", "arm", name]]), fit("y ~ arm + age", trial))


def test_change_from_baseline(trial):
    same(fit("I(y - x) ~ arm + x", trial), fit("y ~ arm + x", trial))


def test_a_covariate_that_depends_on_the_arm_warns(trial):
    with pytest.warns(pc.PostcardWarning, match="more than randomisation allows in 'dose'"):
        fit("y ~ arm + age + dose", trial.assign(dose=trial.arm * trial.age))


def test_factor_makes_categories(trial):
    coded = trial.assign(site=trial.site.map({"north": 3, "south": 1, "west": 2}))
    same(fit("y ~ arm + factor(site)", coded), fit("y ~ arm + site", trial))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ arm + agee", "'agee' is not in data. Did you mean 'age'"),
        ("y ~ arm + formula", "'formula' is not in data"),
        ("y ~ . - cots", "removes 'cots', which is not a column. Did you mean 'cost'"),
        ("y ~ arm + factor(poly(x, 2))", "several columns"),
        ("y ~ arm + ns(0 * age, 4)", "one column that varies"),
        ("y ~ arm + I(1 / (age - age)) ", "infinite"),
        ("y ~ arm + x - 1", "no intercept"),
        ("y ~ 0 + arm", "no intercept"),
        ("y ~ x + arm:x", "main effect of the arm"),
        ("y ~ arm + y", "both a covariate and the outcome"),
        ("y ~ arm + log(x)", r"'log\(x\)' is infinite or undefined in \d+ rows \(1, 4, "),
        ("y ~ arm + log(site)", "holds labels"),
        ("y ~ arm + I(site == 1)", "never occurs"),
        ("y ~ arm + I(site == age)", "text can only be compared"),
        ("y ~ arm + offset(log(time))", "offset is not supported for the gaussian"),
        ("y ~ arm + x:offset(log(time))", "offset .* is not supported"),
        ("y ~ arm + weights(x)", "not a supported function"),
        ("y ~ arm + (1 | site)", "Random effects"),
        ("arm + x", "must have one outcome"),
        ("y + x ~ arm", "must have one outcome"),
        ("y ~ arm + ", "Cannot read"),
        ("y ~ arm + log(x", "Cannot read"),
        ("y ~ arm + I(9^9^9)", "infinite"),
        ("Surv(time, event) ~ arm", "Use analyze.*hazard_ratio"),
    ],
)
def test_refusals(trial, formula, message):
    with pytest.raises(pc.PostcardError, match=message):
        fit(formula, trial)


@pytest.mark.parametrize(
    "code", ["open('{}', 'w')", "__import__('pathlib').Path('{}').touch()", "x.tofile('{}')", "np.save('{}', x)"]
)
def test_nothing_is_executed(trial, tmp_path, code):
    code = code.format(tmp_path / "made")
    for call in (
        lambda: fit(f"y ~ arm + I({code})", trial),
        lambda: fit("y ~ arm", trial, estimand_fun=code),
        lambda: pc.glm_data(f"y ~ {code}", x=np.ones(3)),
    ):
        with pytest.raises(pc.PostcardError):
            call()
    assert not list(tmp_path.iterdir())


def test_identifiers_and_wide_models_are_refused():
    data = make_trial(20_000).assign(id=lambda d: "p" + d.index.astype(str))
    for formula in ("y ~ arm + id", "y ~ arm + factor(id)", "y ~ arm + factor(x)"):
        with pytest.raises(pc.PostcardError, match="20,000 (different labels|levels)"):
            fit(formula, data)
    wide = (
        pd.DataFrame(np.random.default_rng(0).normal(size=(10, 12))).add_prefix("x").assign(y=range(10), arm=[0, 1] * 5)
    )
    with pytest.raises(pc.PostcardError, match="14 coefficients for 10 participants"):
        fit("y ~ .", wide)


def test_formula_columns():
    assert formula_columns("y ~ a + log(`b c`) + offset(log(t))") == (("y", "a", "b c", "t"), False)
    assert formula_columns("y ~ . - id") == (("y", "id"), True)
