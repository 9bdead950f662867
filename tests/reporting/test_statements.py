"""What a report, a summary and the JSON say must be true of the one planned test."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import postcard_core as pc
from postcard_core.display.base import interval_text
from tests.conftest import make_trial, noted

TRIAL = make_trial(150, arms=3)


def text_of(page):
    return " ".join(html.unescape(re.sub(r"(?s)<(head|details)>.*?</\1>|<[^>]+>", " ", page)).split())


def visits(n=90, seed=0):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": range(n), "arm": np.resize([0, 1, 2], n), "own": rng.normal(size=n)})
    rows = pd.concat([people.assign(week=week) for week in (4, 8, 12)], ignore_index=True)
    rows["y"] = (rows.own + rng.normal(size=3 * n)).mask((rows.week == 12) & (rng.random(3 * n) < 0.2 * rows.arm))
    return rows.drop(columns="own")


def mmrm(rows, **options):
    estimator = {"name": "mmrm", "visit": "week"}
    return pc.analyze("y ~ arm", "arm", "observed", rows, reference=0, participant="id", estimator=estimator, **options)


def test_each_contrast_has_its_own_degrees_of_freedom():
    fit = mmrm(visits(), variance="model")
    rows = fit.to_dict(pairs="all")["contrasts"]
    own = [fit.contrast(row["arm"], row["reference"]).test().df for row in rows]
    assert [row["df"] for row in rows] == pytest.approx(own) and len(set(own)) == 3
    assert f"on {min(own):.4g} to {max(own):.4g} degrees" in text_of(fit.report(pairs="all"))
    assert pc.rctglm("y ~ arm", "arm", "observed", TRIAL, reference=0).to_dict()["contrasts"][0]["df"] is None


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e3))
def test_the_limits_of_an_interval_have_the_same_decimals(low, width):
    texts = interval_text(low, low + width, width / 4).split(" to ")
    assert [float(text.replace(",", "")) for text in texts] == pytest.approx([low, low + width], abs=width / 20)
    assert "e" in "".join(texts) or len({len(text.partition(".")[2]) for text in texts}) == 1


def test_a_doubt_on_the_margin_reaches_the_json_and_the_report():
    fit = pc.analyze("y ~ arm", "arm", "observed", TRIAL, reference=0)
    with pytest.warns(pc.PostcardWarning, match="Check its unit"):
        said = [
            " ".join(fit.to_dict(margin=500)["notes"]),
            fit.report(margin=500),
            " ".join(fit.summary(margin=500).split()),
        ]
    assert all("Check its unit" in text for text in said) and not noted(fit, "Check its unit")


@pytest.mark.parametrize("code", ["LOCF", "BLOCF", "wc", "NOCB", "MI", "MOTH", "NRI", "Our own"])
def test_derived_rows_are_no_observations(code):
    rows = visits()
    filled = rows.assign(y=rows.groupby("id").y.ffill(), DTYPE=np.where(rows.y.isna(), code, ""))
    count = f"'{code}' in {rows.y.isna().sum()} rows"
    with pytest.warns(pc.PostcardWarning, match=count) as caught:
        mmrm(filled)
    mended = mmrm(filled, subset=str(caught[-1].message).partition("subset: ")[2])
    assert mended.to_frame().estimate.tolist() == pytest.approx(mmrm(rows).to_frame().estimate.tolist())
    last = {"data": filled, "reference": 0, "participant": "id", "subset": "week == 12"}
    with pytest.warns(pc.PostcardWarning, match=count):
        pc.analyze("y ~ arm", "arm", "observed", **last, estimator="doubly_robust")
    assert count in text_of(pc.analyze("y ~ arm", "arm", "observed", **last).report()).partition("Methods")[2]


def test_a_summary_over_visits_is_no_visit_but_an_average_within_one_is():
    rows = visits().assign(DTYPE="AVERAGE")
    assert noted(mmrm(rows), "'AVERAGE'")
    mean = rows.groupby(["id", "arm"], as_index=False).y.median().assign(week=97, DTYPE="AVERAGE")
    with pytest.warns(pc.PostcardWarning) as caught:
        mmrm(pd.concat([visits(), mean], ignore_index=True))
    assert any("'AVERAGE' in 90 rows" in str(warning.message) for warning in caught)


def test_a_harmful_treatment_does_not_pass_as_non_inferior_on_an_ordinal_scale():
    data = make_trial().assign(grade=lambda frame: np.digitize(frame.y + frame.arm, [-1, 0, 1, 2]))
    fit = pc.analyze("grade ~ arm", "arm", 0.5, data, estimator={"name": "mann_whitney", "better": "lower"})
    assert fit.estimate < 0.4 and fit.test_noninferiority(0.45, better="higher").p_value > 0.9
    for margin in (0.45, 0.55):
        with pytest.raises(pc.PostcardError, match="better='higher'"):
            fit.test_noninferiority(margin, better="lower")
    with pytest.warns(pc.PostcardWarning, match="other side"):
        assert "other side" in fit.report(margin=0.55, alternative="less")
    with pytest.warns(pc.PostcardWarning, match="other side"):
        pc.sequential_design([1]).monitor([fit], max_information=300, margin=0.55, alternative="less")
    assert fit.test_equivalence(0.45, 0.55).p_value > 0.9


def test_a_pooled_result_has_a_report():
    fits = [
        pc.analyze("y ~ arm + x", "arm", "observed", TRIAL.assign(y=TRIAL.y + k * TRIAL.cost), reference=0)
        for k in range(3)
    ]
    pooled = pc.pool(fits)
    text, row = text_of(pooled.report(level=0.9)), pooled.to_frame(0.9).iloc[1]
    assert "pooled over 3 imputations" in text and "Rubin" in text
    assert f"90% interval {interval_text(row.conf_low, row.conf_high, row.std_error)}" in text


def test_pool_names_the_cause_and_the_remedy():
    with pytest.raises(pc.PostcardError, match="subgroups.*overall"):
        pc.pool([pc.analyze("y ~ arm", "arm", "observed", TRIAL, reference=0, by="site")] * 2)
    with pytest.raises(pc.PostcardError, match="age > 30.*split"):
        pc.pool(
            [pc.analyze("y ~ arm", "arm", "observed", TRIAL, reference=0, subset=f"age > {age}") for age in (20, 30)]
        )
