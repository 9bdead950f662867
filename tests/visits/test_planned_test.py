"""The tables by visit, the tipping point and the figure follow the planned level, margin, side and pairs."""

import pickle

import numpy as np
import pandas as pd
import pytest

from tests.visits.common import GAPS, NAMES, analyze
from tests.visits.populations import Population

TWO = Population(effect=1.2, leaving=0.15, visits=3)(150, np.random.default_rng(0))
_ROWS = Population(leaving=0.15, visits=3)(240, np.random.default_rng(1))
THREE = _ROWS.assign(arm=_ROWS.id % 3, y=_ROWS.y + 0.9 * (_ROWS.id % 3))
FIGURES = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]


def imputed(data, **options):
    return analyze(data, "conditional_mean", reference=0, **options)


@pytest.mark.parametrize(("name", "options"), [*((name, {}) for name in NAMES), ("mmrm", {"variance": "model"})])
def test_each_visits_rows_are_the_planned_test_at_that_visit(name, options):
    test = {"pairs": "all", "margin": 0.3, "alternative": "greater"}
    details = analyze(THREE, name, reference=0, **options).details_for(0.9, **test)
    alone = analyze(THREE, name, reference=0, at=2, **options)
    rows, columns = details["Contrasts by visit"].query("visit == '2'"), ["arm", "reference", *FIGURES]
    pd.testing.assert_frame_equal(rows[columns].reset_index(drop=True), alone.to_frame(0.9, **test)[columns])
    np.testing.assert_allclose(details["Means by visit"].query("visit == '2'").conf_low, alone.arm_means(0.9).conf_low)
    assert "90%" in rows.attrs["caption"] and "0.3 (one-sided, for a higher" in rows.attrs["caption"]


@pytest.mark.parametrize(
    ("level", "test", "p_value"),
    [
        (0.99, {}, 0.01),
        (0.95, {"margin": -0.4, "alternative": "greater"}, 0.025),
        (0.8, {"margin": 2.5, "alternative": "less"}, 0.1),
        (0.9, {"margin": 0.3}, 0.1),
        (0.95, {"pairs": [(0, 1)], "alternative": "less"}, 0.025),
    ],
)
def test_the_planned_p_value_reaches_its_level_at_the_tipping_point(level, test, p_value):
    details = imputed(TWO).details_for(level, **test)
    point, row = details["Tipping point"].iloc[0], details["Estimates by delta"].iloc[3]
    tipped, shifted = (
        imputed(TWO, delta={point.arm: delta}).to_frame(level, **test) for delta in (point.delta, row.delta)
    )
    assert tipped.p_value[0] == pytest.approx(p_value) and point.alpha == pytest.approx(1 - level)
    assert row[FIGURES].tolist() == pytest.approx(shifted.loc[0, FIGURES].tolist())


def test_a_margin_on_a_ratio():
    data, ratio, test = (
        TWO.assign(y=TWO.y + 6),
        {"estimand_fun": "psi1 / psi0"},
        {"margin": 0.95, "alternative": "greater"},
    )
    delta = imputed(data, **ratio).details_for(**test)["Tipping point"].delta[0]
    assert imputed(data, delta=delta, **ratio).to_frame(**test).p_value[0] == pytest.approx(0.025)


@pytest.mark.parametrize("test", [{"alternative": "less"}, {"margin": 3, "alternative": "greater"}, {"margin": 1.2}])
def test_a_test_that_failed_has_no_significance_to_lose(test):
    row = imputed(TWO).details_for(**test)["Tipping point"].iloc[0]
    assert np.isnan(row.delta) and row.remark == "not significant without a shift"


@pytest.mark.parametrize(
    ("test", "p_value"),
    [({"adjust": "holm", "pairs": "all"}, 0.05), ({"adjust": "dunnett", "alternative": "greater"}, 0.025)],
)
def test_with_an_adjustment_it_is_the_adjusted_p_value_that_tips(test, p_value):
    for place, row in imputed(THREE).details_for(**test)["Tipping point"].iterrows():
        tipped = imputed(THREE, delta={row.arm: row.delta}).to_frame(**test)
        assert tipped.p_adjusted[place] == pytest.approx(p_value, rel=1e-5)


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_a_given_tipping_alpha_replaces_only_the_level(alpha):
    test = {"margin": -0.4, "alternative": "greater"}
    table = imputed(TWO, tipping_alpha=alpha).details_for(0.99, **test)["Tipping point"]
    assert imputed(TWO, delta=table.delta[0]).to_frame(**test).p_value[0] == pytest.approx(alpha / 2)
    assert "as tipping_alpha sets it" in table.attrs["caption"]


def test_the_default_of_tipping_alpha_is_recorded_as_before_and_survives_a_pickle():
    fit = imputed(TWO)
    assert fit.to_dict()["provenance"]["components"]["estimator"]["options"]["tipping_alpha"] == 0.05
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.details_for(0.99)["Tipping point"].alpha[0] == 0.01


def test_what_is_kept_for_other_tests_does_not_grow_with_the_trial():
    def size(n):
        fit = analyze(Population(missed=0.1)(n, np.random.default_rng(0)))
        return len(pickle.dumps(fit.workings.details.for_test))

    assert size(2000) < 1.05 * size(100)


def test_the_figure_names_the_level_the_margin_and_the_pairs():
    figure = imputed(THREE).plot(0.9, pairs="all", margin=-0.5, alternative="greater")
    texts = " | ".join(text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text")))
    assert all(words in texts for words in ("90% interval", "90% band", "Margin -0.5", "2 vs 1")) and "95%" not in texts


def test_the_headline_names_the_visit():
    weeks = GAPS.assign(visit="Week " + (8 * GAPS.visit).astype(str))
    assert "at Week 16" in analyze(weeks, at="Week 16").report().partition("<h2")[0]
    assert "at visit 3" in analyze(TWO, "doubly_robust").report().partition("<h2")[0]
