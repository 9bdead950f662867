"""Re-randomisation, against complete enumeration and a second implementation on statsmodels."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import postcard_core as pc
from tests.calibration.populations import binary, centres, positive

MANY = {"name": "rerandomization", "draws": 19_999}
SKEWED = positive("gamma", 2, 1.4, 0.5)(80, np.random.default_rng(0))
RATIO = {"family": {"name": "gamma", "link": "log"}, "estimand_fun": "rate_ratio"}
BLOCKS = {"strata": ["site"], "randomization": "permuted_block"}
MINIMISED = {"strata": ["sex", "stage", "site"], "randomization": "minimization"}


def analyse(formula, data, inference="rerandomization", **options):
    return pc.analyze(formula, "arm", 0.5, data, inference=inference, **options)


def share_as_large(residuals, real, allocations):
    """The one-sided p-value over a list of allocations."""
    arms = np.array([real, *allocations], dtype=bool)
    values = np.broadcast_to(np.asarray(residuals), arms.shape)
    treated, control = (values[inside].reshape(len(arms), -1) for inside in (arms, ~arms))
    statistics = stats.ttest_ind(treated, control, axis=1, equal_var=False).statistic
    return np.mean(statistics[1:] >= statistics[0] - 1e-9)


def within_error(p, exact, draws=19_999):
    return abs(p - exact) < 4 * np.sqrt(exact * (1 - exact) / draws)


def test_simple_randomisation_against_every_allocation():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"arm": [0, 1] * 6, "x": rng.normal(size=12)})
    data["y"] = data.x + data.arm + rng.normal(size=12)
    every = [np.isin(range(12), chosen) for chosen in itertools.combinations(range(12), 6)]
    fit = analyse("y ~ arm + x", data, MANY)
    for margin in (0, 0.5):
        residuals = sm.OLS(data.y - margin * data.arm, sm.add_constant(data.x)).fit().resid
        assert within_error(fit.test(margin, "greater").p_value, share_as_large(residuals, data.arm, every))


def test_blocks_against_every_allocation():
    """A trend over time is balanced by the blocks, which only a test that knows them can use."""
    data = pd.DataFrame({"arm": [0, 1, 1, 0] * 4, "site": np.repeat(["a", "b"], 8)})
    data["y"] = np.arange(16) // 4 % 2 * 3 + 0.5 * data.arm + np.random.default_rng(2).normal(size=16)
    patterns = sorted(set(itertools.permutations([0, 0, 1, 1])))
    every = [np.concatenate(blocks) for blocks in itertools.product(patterns, repeat=4)]
    fit = analyse("y ~ arm", data, MANY, block_size=4, **BLOCKS)
    assert within_error(fit.test(None, "greater").p_value, share_as_large(data.y, data.arm, every))
    assert "within blocks of 4" in " ".join(fit.notes) and fit.provenance["settings"]["block_size"] == 4
    by_stratum = analyse("y ~ arm", data, MANY, **BLOCKS)
    assert by_stratum.p_value > fit.p_value and "no block_size" in " ".join(by_stratum.notes)
    sorted_rows = analyse("y ~ arm", data.sort_values("arm"), MANY, block_size=4, **BLOCKS)
    assert "do not fall into blocks" in " ".join(sorted_rows.notes)
    assert within_error(sorted_rows.p_value / 2, by_stratum.p_value / 2, 10_000)


def test_a_ratio_against_a_second_implementation():
    fit, rng = analyse("y ~ arm + x1", SKEWED, MANY, **RATIO), np.random.default_rng(3)
    shuffles = [rng.permutation(SKEWED.arm.to_numpy()) for _ in range(20_000)]
    low, high = fit.conf_int(0.9)
    for margin, expected in ((low, 0.05), (high, 0.95)):
        y, family = SKEWED.y / margin**SKEWED.arm, sm.families.Gamma(sm.families.links.Log())
        residuals = sm.GLM(y, sm.add_constant(SKEWED.x1), family).fit().resid_response
        assert within_error(share_as_large(residuals, SKEWED.arm, shuffles), expected, 10_000)


@pytest.mark.parametrize("options", [{}, RATIO, RATIO | {"estimand_fun": "1 - psi1 / psi0"}], ids=str)
def test_the_interval_is_what_the_test_does_not_reject(options):
    fit = analyse("y ~ arm + x1", SKEWED, **options)
    (low, high), step = fit.conf_int(), 0.002 * fit.std_error
    assert low < fit.estimate < high
    assert fit.test(low - step, "greater").p_value < 0.025 <= fit.test(low + step, "greater").p_value
    assert fit.test(high + step, "less").p_value < 0.025 <= fit.test(high - step, "less").p_value


def test_too_few_allocations_leave_the_interval_open():
    data = pd.DataFrame({"arm": [0, 1] * 3, "y": [1.0, 5, 2, 7, 3, 6]})
    fit = analyse("y ~ arm", data)
    assert fit.conf_int() == (-np.inf, np.inf) and fit.p_value > 0.05
    assert fit.report()


def test_it_is_seeded():
    first, again, other = (analyse("y ~ arm + x1", SKEWED, seed=seed) for seed in (1, 1, 2))
    assert first.conf_int() == again.conf_int() == pickle.loads(pickle.dumps(first)).conf_int() != other.conf_int()


def test_a_binary_outcome_has_the_score_interval_and_no_margin():
    data = binary(0.4, 0.25, 0.5)(100, np.random.default_rng(0))
    fit = analyse("y ~ arm + x1", data, family="binomial")
    assert fit.conf_int() == analyse("y ~ arm + x1", data, "score", family="binomial").conf_int()
    assert any("cannot be inverted" in note for note in fit.notes) and fit.test(0).p_value == fit.p_value
    with pytest.raises(pc.PostcardError, match="not for risks"):
        fit.test(-0.1)
    with pytest.raises(pc.PostcardError, match="not for risks"):
        pc.dry_run("y ~ arm", "arm", 0.5, data, inference="rerandomization", test={"margin": -0.1})


def test_a_contradiction_is_never_silent():
    """With 2 of 20 against 8 of 20, the test is Fisher's, whose p-value is 0.065. The score interval excludes 0."""
    data = pd.DataFrame({"arm": np.repeat([0, 1], 20), "y": [1] * 2 + [0] * 18 + [1] * 8 + [0] * 12})
    with pytest.warns(pc.PostcardWarning, match="95% interval and the p-value disagree"):
        fit = analyse("y ~ arm", data, MANY, family="binomial")
    assert fit.conf_int()[0] > 0 and "disagree" in str(fit)
    assert within_error(fit.p_value / 2, stats.fisher_exact([[8, 12], [2, 18]], alternative="greater").pvalue)
    with pytest.warns(pc.PostcardWarning, match="95.5% interval"):
        assert "95.5% interval and the p-value disagree" in fit.report(level=0.955)


def test_a_third_arms_effect_does_not_matter():
    data = SKEWED.assign(arm=np.arange(80) % 3)
    fits = [
        pc.analyze("y ~ arm", "arm", "observed", one, reference=0, inference="rerandomization")
        for one in (data, data.assign(y=data.y + 5 * (data.arm == 2)))
    ]
    assert fits[0].contrast(1).conf_int() == pytest.approx(fits[1].contrast(1).conf_int(), abs=1e-3)
    holm = fits[1].to_frame(adjust="holm")
    assert (holm.conf_low_adjusted < holm.conf_low).all()
    with pytest.raises(pc.PostcardError, match="holm"):
        fits[0].to_frame(adjust="dunnett")


@pytest.mark.parametrize("design", [{}, BLOCKS, BLOCKS | {"block_size": 4}, MINIMISED], ids=str)
def test_the_simulator_runs_the_same_test(design):
    design = design | {"inference": {"name": "rerandomization", "draws": 199}, "estimator": "glm"}
    simulation = pc.simulate_trials("y ~ arm + x1", "arm", 0.5, n=80, n_sim=4, data_fun=centres(5), **design)
    row, fit = (
        simulation.replicates.iloc[3],
        pc.analyze("y ~ arm + x1", "arm", 0.5, simulation.replicate_data(3), **design),
    )
    assert (*fit.conf_int(), fit.p_value) == pytest.approx((row.conf_low, row.conf_high, row.p_value), abs=1e-4)


def test_minimisation_notices_rows_that_are_out_of_order():
    data = pc.simulate_trials("y ~ arm", "arm", 0.5, n=200, n_sim=1, data_fun=centres(5), **MINIMISED).replicate_data(0)
    few = {"name": "rerandomization", "draws": 399}
    in_order, by_outcome = (analyse("y ~ arm", rows, few, **MINIMISED) for rows in (data, data.sort_values("y")))
    assert "by minimisation in the order of the rows" in " ".join(in_order.notes)
    assert "in random orders" in " ".join(by_outcome.notes)
    assert np.diff(by_outcome.conf_int()) == pytest.approx(np.diff(in_order.conf_int()), rel=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inference": {"name": "rerandomization", "draws": 10}}, "from 99"),
        ({"inference": {"name": "rerandomization", "drawz": 100}}, "Did you mean 'draws'"),
        ({"inference": {"name": "rerandomization", "steered": 0.7}}, "no effect with simple"),
        ({"inference": {"name": "rerandomization", "draws": 1_000_000}}, "at most 100,000,000"),
        ({"inference": "wald", "block_size": 4}, "no effect"),
        ({"estimator": "standardized_rate"}, "cannot be tested by re-randomisation"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pc.PostcardError, match=message):
        analyse("y ~ arm", pd.concat([SKEWED] * 2, ignore_index=True), **options)


def test_two_arms_without_events_do_not_differ():
    data = pd.DataFrame({"arm": np.arange(150) % 3, "x": np.random.default_rng(39).normal(size=150)})
    data["y"] = 1 * ((data.arm == 2) & (data.x + np.arange(150) % 2 > 0))
    fit = pc.analyze(
        "y ~ arm + x", "arm", "observed", data, reference=0, family="binomial", inference="rerandomization"
    )
    assert fit.contrast(1).p_value == 1


@pytest.mark.parametrize("unit", [1e-18, 1e18])
def test_the_unit_does_not_matter(unit):
    fit, scaled = (analyse("y ~ arm + x1", SKEWED.assign(y=SKEWED.y * one)) for one in (1, unit))
    assert np.array(scaled.conf_int()) / unit == pytest.approx(fit.conf_int(), abs=1e-3)
    assert scaled.test(-0.3 * unit).p_value == fit.test(-0.3).p_value


def test_a_pool_does_not_claim_it():
    pooled = pc.pool([analyse("y ~ arm + x1", SKEWED.assign(x1=SKEWED.x1 + SKEWED[other])) for other in ("x2", "x3")])
    assert "allocations" not in str(pooled) and "not by rerandomization" in " ".join(pooled.notes)
