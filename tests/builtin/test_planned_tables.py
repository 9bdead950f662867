"""The built-in estimators' tables and sentences follow the options of the analysis and its test."""

import numpy as np
import pytest
from scipy import special, stats
from statsmodels.stats.contingency_tables import StratifiedTable

import postcard_core as pc
from tests.ordinal.common import analyze, draw

pytestmark = pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")
DATA = draw(240).assign(arm=np.arange(240) % 3).eval("good = y + (arm == 2) > 2").astype({"good": int})
STRATIFIED = {"estimator": {"name": "mantel_haenszel", "stratify": "site"}, "reference": 0}


def test_win_odds_follow_the_level_and_the_pairs():
    fit, test = analyze(DATA, reference=0), {"pairs": [(1, 2)], "margin": 0.4, "adjust": "holm"}
    table, expected = fit.details_for(0.8, **test)["Win odds"], fit.to_frame(0.8, **test)
    assert table[["arm", "reference"]].to_numpy().tolist() == [[1, 2]]
    odds = np.exp(special.logit(expected[["estimate", "conf_low", "conf_high"]]))
    np.testing.assert_allclose(table[["win_odds", "low_80", "high_80"]], odds)
    assert "win odds of 0.6667" in table.attrs["caption"]
    assert table.low_95[0] == pytest.approx(1 / fit.details["Win odds"].high_95[2])


def test_a_test_for_a_lower_chance_is_questioned():
    with pytest.warns(pc.PostcardWarning, match="favours an arm when it is higher"):
        analyze(draw(), better="lower").test(0.55, "less")


def test_the_cmh_test_follows_the_side_and_the_pairs_and_has_no_margin():
    fit = pc.analyze("good ~ arm", "arm", "observed", DATA, **STRATIFIED)
    counts = DATA[DATA.arm > 0].groupby(["arm", "good", "site"]).size().to_numpy().reshape(2, 2, -1)
    reference = StratifiedTable(counts)
    z = np.sign(reference.logodds_pooled) * np.sqrt(reference.test_null_odds().statistic)
    for pair, side, p in [((2, 1), "greater", stats.norm.sf(z)), ((1, 2), "greater", stats.norm.cdf(z))]:
        tables = fit.details_for(pairs=[pair], alternative=side)
        assert tables["Comparisons"].cmh_p_value.tolist() == pytest.approx([p])
        assert "one-sided" in tables["Comparisons"].attrs["caption"]
        assert set(tables["Strata"].arm) == {pair[0]}
    against_margin = fit.details_for(margin=-0.1, alternative="greater")["Comparisons"]
    assert against_margin.cmh_p_value.isna().all()
    assert "cannot test the margin" in against_margin.attrs["caption"]


def test_the_methods_claim_nothing_that_was_not_done():
    data = draw().assign(t=1.0)
    blocks = {"strata": "site", "randomization": "permuted_block", "estimator": "standardized_rate"}
    rates = pc.analyze("y ~ arm + offset(log(t))", "arm", 0.5, data, **blocks).report()
    assert "The variance takes no account of randomisation by permuted blocks" in rates
    assert (
        "One more covariate is learned" not in pc.analyze("y ~ arm", "arm", 0.5, data, estimator="cross_fit").report()
    )
