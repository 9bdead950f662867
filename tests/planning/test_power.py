import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.power import TTestIndPower

import postcard_core as pc
from tests.conftest import make_trial

CONTROLS = make_trial(400)
Y, FITTED = CONTROLS.y, 1.2 * CONTROLS.x + 0.5
EVENTS, RISKS = np.arange(400) % 10 < 3, np.full(400, 0.3)
Z = stats.norm.ppf(0.975)


@pytest.mark.parametrize("share", [0.5, 0.7])
def test_the_bound_and_the_constant_effect_in_closed_form(share):
    variance, error = Y.var(), np.mean((Y - FITTED) ** 2)
    bound = 2 * variance + error * share * (1 - share) * (1 / share + 1 / (1 - share)) ** 2
    for tau, expected in ((0, bound), (1, error / share / (1 - share))):
        for effect in (0.4, -0.4):
            power = pc.power_marginaleffect(Y, FITTED, effect, share, n=250, tau=tau)
            assert power == pytest.approx(stats.norm.cdf(0.4 / np.sqrt(expected / 250) - Z))


@pytest.mark.parametrize(("estimand", "target", "psi1"), [("risk_ratio", 0.5, 0.15), ("odds_ratio", 7 / 27, 0.1)])
def test_a_ratio_below_one_has_the_textbook_log_scale_size(estimand, target, psi1):
    per_arm = sum((1 - p) / p if estimand == "risk_ratio" else 1 / (p * (1 - p)) for p in (0.3, psi1))
    expected = 2 * per_arm * ((Z + stats.norm.ppf(0.9)) / np.log(target)) ** 2
    options = {"estimand_fun": estimand, "family": "binomial", "tau": 1}
    size = pc.samplesize_marginaleffect(EVENTS, RISKS, target, 0.5, **options)
    assert size == pytest.approx(expected, rel=2e-3)  # the sample variance divides by n - 1
    assert size.assumptions["scale"] == "log"
    assert pc.samplesize_marginaleffect(EVENTS, RISKS, target, 0.5, scale="natural", **options) < size


@pytest.mark.parametrize(
    ("family", "ratio", "factor"),
    [
        ("poisson", 0.5, 0.5),
        ("negative_binomial", 2, 4),
        ("gamma", 0.5, 0.25),
        ("inverse_gaussian", 2, 8),
        (None, 2, 1),
    ],
)
def test_the_treated_variance_follows_the_family(family, ratio, factor):
    found = pc.power_marginaleffect(
        CONTROLS.cost,
        np.full(400, 3),
        ratio,
        0.5,
        estimand_fun="rate_ratio",
        family=family,
        kappa1_squared=lambda k: 3 * k,
    ).assumptions
    assert (found["var1"] / found["var0"], found["kappa1_squared"] / found["kappa0_squared"]) == pytest.approx(
        (factor, 3)
    )


@given(
    st.sampled_from(["ate", "log_rate_ratio", "psi1^3 + psi1 - psi0^3 - psi0"]),
    st.floats(0.05, 1) | st.floats(-1, -0.05),
    st.floats(0.1, 0.9),
    st.floats(0.5, 0.99),
)
def test_the_sample_size_is_the_smallest_that_reaches_the_power(estimand, target, share, power):
    arguments = CONTROLS.cost, 3 + 0.4 * CONTROLS.x, target, share
    size = pc.samplesize_marginaleffect(*arguments, power=power, estimand_fun=estimand)
    below, at, above = (
        pc.power_marginaleffect(*arguments, n=n, estimand_fun=estimand) for n in (size.n - 1, size.n, size.n + 1)
    )
    assert below < power <= at < above
    assert size.n <= size.total <= size.n + 1 and size.n_treated >= share * size - 1e-9


@given(st.floats(0.2, 3) | st.floats(-3, -0.2), st.floats(0.3, 3), st.floats(0.5, 0.99))
def test_linear_sizes_invert_their_powers(ate, r, power):
    gs, nc = pc.samplesize_gs(9, ate, r=r, power=power), pc.samplesize_nc(9, ate, r=r, power=power, n_coefficients=4)
    assert pc.power_gs(9, ate, gs, r=r) == pytest.approx(power)
    assert pc.power_nc(9, nc - 4, ate, nc, r=r) == pytest.approx(power)


def test_samplesize_nc_equals_statsmodels():
    controls = TTestIndPower().solve_power(0.5, alpha=0.025, power=0.9, ratio=2, alternative="larger")
    assert pc.samplesize_nc(4, 1, r=2) == pytest.approx(3 * controls, rel=1e-6)


@pytest.mark.parametrize("n", [1e3, 1e5, 1e7, 1e12])
def test_power_nc_in_the_tails(n):
    assert pc.power_nc(1, n - 2, 1, n) == pytest.approx(1)
    assert 0 <= pc.power_nc(1, n - 2, 1, n, alternative="less") < 1e-12


def test_dropout_and_the_result_object():
    plain, size = (pc.samplesize_marginaleffect(Y, FITTED, 0.4, 2 / 3, dropout=share) for share in (0, 0.2))
    assert size == pytest.approx(plain / 0.8) and int(size) == math.ceil(size)
    assert (size.n_control, size.n_treated) == (math.ceil(size / 3), math.ceil(2 * size / 3))
    assert pickle.loads(pickle.dumps(size)).to_dict() == size.to_dict() and f"{size.total:,}" in str(size)
    with pytest.raises(AttributeError):
        size.total = 3


def test_a_target_between_no_effect_and_the_margin_needs_a_side():
    for power in (
        lambda **o: pc.power_marginaleffect(Y, FITTED, -0.2, 0.5, margin=-1, **o),
        lambda **o: pc.power_gs(1, -0.2, 100, margin=-1, **o),
    ):
        with pytest.raises(pc.PostcardError, match='alternative="greater"'):
            power()
        assert power(alternative="less") < 0.001 < 0.9 < power(alternative="greater")
    assert pc.power_marginaleffect(Y, FITTED, 0, 0.5, margin=-1) == pytest.approx(
        pc.power_marginaleffect(Y, FITTED, 1, 0.5)
    )
    assert pc.power_marginaleffect(Y, FITTED, 0, 0.5) == pytest.approx(0.025)


def test_a_given_inverse_is_used_and_checked():
    def power(inverse):
        return pc.power_marginaleffect(
            CONTROLS.cost, np.full(400, 3), 1.1, 0.5, estimand_fun="psi1 / psi0", inv_estimand_fun=inverse
        )

    assert power(lambda psi0, target_effect: psi0 * target_effect) == pytest.approx(power(None))
    with pytest.raises(pc.PostcardError, match="inv_estimand_fun is wrong"):
        power("psi0 + target_effect")


def test_warnings():
    with pytest.warns(pc.PostcardWarning, match="same sign"):
        pc.power_marginaleffect(Y, FITTED, 3, 0.5, estimand_fun="psi1 + psi0", margin=0.1)
    with pytest.warns(pc.PostcardWarning, match='family="binomial"'):
        pc.power_marginaleffect(EVENTS, RISKS, 0.1, 0.5)
    with pytest.warns(pc.PostcardWarning, match="worse than the response's mean"):
        pc.power_marginaleffect(Y, FITTED + 5, 1, 0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pc.samplesize_marginaleffect(EVENTS, RISKS, 4, 0.5, estimand_fun="risk_ratio"), "unreachable"),
        (lambda: pc.samplesize_marginaleffect(EVENTS, RISKS, 4, 0.5, estimand_fun="rate_ratio"), "unreachable"),
        (lambda: pc.samplesize_marginaleffect(EVENTS, RISKS, -0.4, 0.5), "unreachable"),
        (
            lambda: pc.samplesize_marginaleffect(
                Y, FITTED, 3, 0.5, estimand_fun=lambda psi1, psi0: math.tanh(psi1 - psi0)
            ),
            "unreachable",
        ),
        (lambda: pc.samplesize_marginaleffect(EVENTS, RISKS, 1, 0.5, estimand_fun="odds_ratio"), "equals the margin"),
        (lambda: pc.samplesize_marginaleffect(Y, FITTED, 1, 0.5, alternative="less"), "not less than"),
        (lambda: pc.samplesize_marginaleffect(Y, FITTED, 1, 0.5, power=90), "pass 0.9"),
        (lambda: pc.samplesize_marginaleffect(Y, FITTED, 1, 0.5, n=100), "no option 'n'"),
        (lambda: pc.samplesize_gs(1, 0.5, margin=0.5), "equals the margin"),
        (lambda: pc.samplesize_nc(1, 0), "equals the margin"),
        (lambda: pc.samplesize_gs(1, 1, dropout=1), "dropout"),
        (lambda: pc.power_gs(-1, 1, 100), "variance is -1"),
        (lambda: pc.power_nc(1, 0, 1, 100), "df is 0"),
        (lambda: pc.power_marginaleffect(Y, FITTED, 1, 0.5, alpha=5), "pass 0.05"),
        (lambda: pc.power_marginaleffect(Y, FITTED, np.nan, 0.5), "target_effect is nan"),
        (lambda: pc.power_marginaleffect(Y.mask(Y.index == 3), FITTED, 1, 0.5), r"missing or infinite in 1 row \(3\)"),
        (lambda: pc.power_marginaleffect(Y, FITTED[1:], 1, 0.5), "pair up"),
        (lambda: pc.power_marginaleffect(Y, FITTED, 1, 0.5, var1=lambda v: -v), "0 or more"),
        (lambda: pc.power_marginaleffect(Y, FITTED, 1, 0.5, scale="log"), "must be above 0"),
        (lambda: pc.power_marginaleffect(Y, Y, 1, 0.5, tau=1), "power is undefined"),
        (lambda: pc.variance_ancova("y ~ x", CONTROLS, deflation=9), "must be positive"),
        (lambda: pc.variance_ancova("y ~ x", CONTROLS.assign(x=np.nan)), "missing in 400 rows"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(pc.PostcardError, match=message):
        call()
