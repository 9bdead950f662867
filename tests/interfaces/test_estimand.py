import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import postcard_core as pc
from tests.conftest import noted, same


def fit(trial, estimand, **options):
    return pc.rctglm("cost ~ arm + x", "arm", 0.5, trial, estimand_fun=estimand, **options)


def branching(psi1, psi0):
    return psi1 / psi0 - 1 if psi1 > psi0 else 1 - psi0 / psi1


def in_place(psi1, psi0):
    psi1 -= psi0
    return psi1


CASES = [
    ("psi1^2 - psi0^2", "symbolic", lambda a, b: (2 * a, -2 * b)),
    ("log10(psi1 / psi0)", "symbolic", lambda a, b: (1 / a / math.log(10), -1 / b / math.log(10))),
    (lambda psi1, psi0: np.sqrt(psi1) - np.sqrt(psi0), "symbolic", lambda a, b: (0.5 / a**0.5, -0.5 / b**0.5)),
    (lambda psi0, psi1: psi1 / psi0, "symbolic", lambda a, b: (1 / b, -a / b**2)),
    (lambda psi1, psi0: abs(psi0 - psi1) * np.float64(0.1), "symbolic", lambda a, b: (0.1, -0.1)),
    (in_place, "symbolic", lambda a, b: (1, -1)),
    (lambda psi1, psi0: math.log(psi1 / psi0), "numerical", lambda a, b: (1 / a, -1 / b)),
    (lambda psi1, psi0: max(psi1 - psi0, 0), "numerical", lambda a, b: (1, -1)),
    (branching, "numerical", lambda a, b: (1 / b, -a / b**2)),
]


@pytest.mark.parametrize(("estimand", "how", "slopes"), CASES)
def test_derivatives(trial, estimand, how, slopes):
    result = pickle.loads(pickle.dumps(fit(trial, estimand)))
    psi0, psi1 = result.means_counterfactual
    assert psi1 > psi0
    funs, gradient = result.estimand_funs, np.array(slopes(psi1, psi0)[::-1])
    assert (funs.d0(psi1, psi0), funs.d1(psi1=psi1, psi0=psi0)) == pytest.approx(gradient, rel=1e-8)
    assert result.std_error**2 == pytest.approx(gradient @ result.vcov.to_numpy() @ gradient)
    assert funs.how["d0"] == how and noted(result, "numerical") == (how == "numerical")


@given(st.floats(1e-6, 1 - 1e-5), st.floats(1e-6, 1 - 1e-5))
def test_numerical_derivatives_hold_near_poles(psi1, psi0):
    funs = pc.Estimand(
        name="x", fun=lambda psi1, psi0: math.log(psi1 / (1 - psi1)) - math.log(psi0 / (1 - psi0))
    ).functions
    assert funs.d1(psi1, psi0) == pytest.approx(1 / (psi1 * (1 - psi1)), rel=1e-6)


def test_derivatives_print_readably():
    funs = pc.Estimand(name="x", fun=lambda psi1, psi0: psi1 / np.sqrt(psi0) * 2 - 1).functions
    assert [str(funs.f), str(funs.d0), str(funs.d1)] == ["2*psi1/sqrt(psi0) - 1", "-psi1/psi0**(3/2)", "2/sqrt(psi0)"]


def test_an_ad_hoc_ratio_is_tested_like_the_named_one(trial):
    assert fit(trial, "psi1 / psi0").conf_int() == pytest.approx(fit(trial, "rate_ratio").conf_int())


def test_given_derivatives_are_checked(trial):
    right = {"estimand_fun_deriv0": lambda psi0, psi1: -psi1 / psi0**2, "estimand_fun_deriv1": "1 / psi0"}
    same(fit(trial, "psi1 / psi0", **right), fit(trial, "rate_ratio"))
    for wrong in (
        {"estimand_fun_deriv0": "psi1 / psi0^2"},
        {"estimand_fun_deriv1": "1 / psi1"},
        {"estimand_fun_deriv1": "log(-1)"},
    ):
        with pytest.raises(pc.PostcardError, match=f"{next(iter(wrong))}. is wrong"):
            fit(trial, "rate_ratio", **wrong)


@pytest.mark.parametrize(
    ("estimand", "message"),
    [
        ("beta * psi1 - psi0", "uses 'beta'"),
        ("N * (psi1 - psi0)", "uses 'N'"),
        ("psi1.real - psi0", "uses 'psi1.real'"),
        ("(psi1).__class__", "Cannot read"),
        ("round(psi1 / psi0, 6)", "not smooth"),
        ("mean_difference", "Did you mean 'ate'"),
        ("import os", "Cannot read"),
        ("psi1 - psi0 # note", "Cannot read"),
        ("rate_ration", "Did you mean 'rate_ratio'"),
        ("odds_ratio", "means between 0 and 1"),
        (lambda a, b: a - b, "arguments named 'psi1', 'psi0'"),
        (lambda psi1, psi0: None, "must return one number"),
        (3, "is no estimand"),
    ],
)
def test_refusals(trial, estimand, message):
    with pytest.raises(pc.PostcardError, match=message):
        fit(trial, estimand)


@pytest.mark.parametrize(
    "fun",
    [
        "psi1 / (1 - psi1) / (psi0 / (1 - psi0))",
        "psi1^3 + psi1 - psi0",
        "qnorm(psi1) - qnorm(psi0)",
        "1 - psi1 / psi0",
        "psi1^2 - psi0^2",
        "asin(sqrt(psi1)) - asin(sqrt(psi0))",
        lambda psi1, psi0: math.exp(math.log(psi1 / (1 - psi1)) - math.log(psi0 / (1 - psi0))),
    ],
)
@pytest.mark.parametrize("psi1", [0.02, 0.6, 0.97])
def test_inverses(fun, psi1):
    estimand = pc.Estimand(name="x", fun=fun)
    assert estimand.reach(estimand.functions.f(psi1, 0.3), 0.3, (-math.inf, math.inf)) == pytest.approx(psi1)
