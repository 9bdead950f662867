"""Awkward ordinal outcomes and designs."""

import numpy as np
import pandas as pd
import pytest

import postcard_core as pc
from tests.conftest import noted, same
from tests.ordinal.common import WORDS, analyze, draw, in_words, quietly

DATA = draw()


def test_every_way_to_declare_the_order_gives_one_result():
    expected, text = analyze(DATA), in_words(DATA, ordered=False)
    backwards = pd.Categorical(5 - DATA.y, [5, 4, 3, 2, 1, 0], ordered=True)
    same(analyze(in_words(DATA)), expected)
    same(analyze(text, levels=WORDS), expected)
    same(analyze(text, levels=WORDS[::-1], better="lower"), expected)
    same(analyze(text.astype({"y": pd.CategoricalDtype(sorted(WORDS), True)}), levels=np.array(WORDS)), expected)
    same(analyze(DATA.assign(y=backwards)), expected)
    same(analyze(DATA.assign(y=5.0 - DATA.y), levels=range(5, -1, -1)), expected)
    same(analyze(DATA.assign(y=(4 * DATA.y).astype(str))), expected)
    same(analyze(DATA.assign(y=(4 * DATA.y).astype(str).astype("category"))), expected)
    same(analyze(DATA.astype({"y": "Int8"}).sample(frac=1, random_state=0)), expected)


@pytest.mark.parametrize("dtype", [str, "category"])
def test_text_needs_a_declared_order(dtype):
    with pytest.raises(pc.PostcardError, match="'critical'.* order is not declared.*levels"):
        analyze(in_words(DATA, ordered=False).astype({"y": dtype}))


def test_the_result_says_which_end_is_better():
    assert noted(analyze(DATA), "Higher values of 'y' count as better: 0 is the worst here, and 5 the best")
    fit = analyze(in_words(DATA), better="lower")
    assert "From the worst to the best they are 'dead', 'critical'" in " ".join(str(fit).split())


def test_a_level_that_nobody_has_is_shown_and_changes_nothing():
    fit = analyze(in_words(DATA), levels=[*WORDS[:2], "odd", *WORDS[2:], "odder"])
    same(fit, analyze(DATA))
    table = fit.details["Distributions"].query("arm == 0")
    assert table.level.tolist()[1:4] == ["mild", "odd", "moderate"] and table.probability.tolist()[2] == 0
    assert table.n.tolist()[:2] == DATA.query("arm == 0").y.value_counts()[[0, 1]].tolist()


@pytest.mark.parametrize("blank", [None, "", " "])
def test_a_blank_is_missing_and_never_a_level(blank):
    data = in_words(DATA, ordered=False)
    data.loc[:2, "y"] = blank
    with pytest.raises(pc.PostcardError, match="'y' is missing in 3 rows"):
        analyze(data, levels=WORDS)
    same(analyze(data, levels=WORDS, missing="drop"), analyze(DATA[3:]))


def test_changes_that_differ_by_rounding_are_ties_and_large_whole_numbers_are_not():
    before = (DATA.index % 50) * 10.1
    data = DATA.assign(before=before, after=before + (DATA.y + 1) / 10)
    assert (data.after - data.before).nunique() > 6
    same(analyze(data, "I(after - before) ~ arm + x + w"), analyze(DATA))
    same(analyze(DATA.assign(y=1e13 + DATA.y)), analyze(DATA))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"better": "high"}, "better is 'high'"),
        (DATA, {"levels": "mild"}, "must be a list"),
        (DATA, {"levels": {1, 2}}, "must be a list"),
        (DATA, {"levels": [1, None]}, "must be a list"),
        (DATA, {"levels": [1, 2, 1.0]}, "each level once"),
        (DATA, {"levels": ["a", ""]}, "blank"),
        (in_words(DATA), {"levels": WORDS[:-1]}, r"holds 'dead' in \d+ rows"),
        (DATA.assign(y=3), {}, "same outcome"),
        (DATA.assign(y=DATA.y + 6 * DATA.arm), {}, "Every outcome of one arm is better"),
        (DATA.assign(y=DATA.y.replace(5, np.inf)), {}, "'y'.* infinite|infinit.*'y'"),
        (DATA.assign(w=DATA.arm), {}, "not estimable.*'w'"),
        (DATA.assign(w=DATA.w * DATA.arm), {"formula": "y ~ arm * w"}, "not estimable"),
        (DATA.assign(arm=[1] + [0] * 149), {}, "fewer than two"),
        (DATA.assign(t=2.0), {"formula": "y ~ arm + offset(log(t))"}, "does not support"),
        (DATA, {"family": "binomial"}, "takes no family"),
        (DATA, {"event": 1}, "takes no event"),
        (DATA, {"estimand_fun": "odds_ratio"}, "takes no estimand_fun"),
        (DATA, {"variance": "bootstrap"}, "small_sample"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(pc.PostcardError, match=message):
        analyze(data, **options)


def test_a_margin_is_a_chance():
    fit = analyze(DATA)
    assert fit.test_noninferiority(fit.conf_int()[0] - 0.2, better="higher").p_value < 0.025
    assert fit.test(fit.conf_int()[0], "greater").p_value == pytest.approx(0.025)
    with pytest.raises(pc.PostcardError, match="between 0 and 1"):
        fit.test(1.2)


def test_redundant_columns_are_left_out_with_a_note():
    fit = analyze(DATA.assign(twice=2 * DATA.x, flat=7), "y ~ arm + x + twice + w + flat")
    same(fit, analyze(DATA))
    assert noted(fit, "'twice', 'flat'")
    same(analyze(DATA.assign(flat=7), "y ~ arm + flat"), analyze(DATA, "y ~ arm"))


def test_separation_gives_the_limit_and_a_warning():
    """The site's participants are fitted exactly, so each arm is a mixture of theirs and the others' distribution."""
    data = DATA.assign(best=DATA.site == 0, y=DATA.y.where(DATA.site > 0, 5))
    with pytest.warns(pc.PostcardWarning, match="separates the levels"):
        fit = analyze(data, "y ~ arm + best")
    others = analyze(data[~data.best], "y ~ arm").details["Distributions"]
    expected = others.probability * (1 - data.best.mean()) + (others.level == 5) * data.best.mean()
    np.testing.assert_allclose(fit.details["Distributions"].probability, expected, atol=1e-9)


@pytest.mark.parametrize("blur", [0, 0.99])
def test_a_copy_of_the_outcome_as_a_covariate_gives_no_result(blur):
    with pytest.raises(pc.PostcardError, match="copy of the outcome"):
        analyze(DATA.assign(x=DATA.y + blur * DATA.u.rank(pct=True)))


def test_an_arm_at_one_level_and_a_site_of_one():
    flat = DATA.assign(y=DATA.y.where(DATA.arm == 0, 3))
    controls = flat.y[flat.arm == 0]
    assert analyze(flat, "y ~ arm").estimate == pytest.approx((controls < 3).mean() + (controls == 3).mean() / 2)
    assert 0 < analyze(flat, "y ~ arm * x").std_error < analyze(flat, "y ~ arm").std_error
    fit = quietly(DATA.assign(alone=DATA.index == DATA.query("y == 2").index[0]), "y ~ arm + x + w + alone")
    assert noted(fit, "leverage 1") and fit.std_error == pytest.approx(analyze(DATA).std_error, rel=0.03)


def test_warnings_where_the_level_may_not_hold():
    with pytest.warns(pc.PostcardWarning, match="away from the commonest level"):
        analyze(draw(100, cuts=(3, 4), effect=0), "y ~ arm")
    with pytest.warns(pc.PostcardWarning, match="under 10 participants to each covariate"):
        analyze(DATA[:60], "y ~ arm + x + w + u + v + factor(site)")


def test_a_dry_run_checks_the_levels_and_the_design():
    def dry_run(data):
        return pc.dry_run("y ~ arm + w", "arm", 0.5, data, estimator="mann_whitney")

    assert "From the worst to the best" in " ".join(str(dry_run(in_words(DATA).drop(columns="arm"))).split())
    with pytest.raises(pc.PostcardError, match="not estimable"):
        dry_run(DATA.assign(w=DATA.arm))
