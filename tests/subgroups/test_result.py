"""How a result with subgroups is adjusted, printed, drawn and stored."""

import json
import pickle

import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

import postcard_core as pc
from tests.subgroups.trials import quietly, with_subgroups

ODD = "<b>$x$</b>"
DATA = with_subgroups()
DATA.loc[:1, "site"] = ODD


@pytest.fixture(scope="module")
def result():
    with quietly():
        return pc.analyze("y ~ arm + x", "arm", 0.5, DATA, by=["sex", "site"])


def test_holm_counts_the_subgroups_that_have_a_test(result):
    table = result.to_frame(adjust="holm")
    tested = table[1:].dropna(subset="p_value")
    assert len(tested) == 5 and table.p_adjusted.isna().sum() == 1 and table.p_adjusted[0] == table.p_value[0]
    np.testing.assert_allclose(tested.p_adjusted, multipletests(tested.p_value, method="holm")[1])
    limits = tested.iloc[0][["conf_low_adjusted", "conf_high_adjusted"]].tolist()
    assert limits == pytest.approx(result.subgroup("F", "sex").conf_int(0.99))
    tests = result.interaction(adjust="holm")
    np.testing.assert_allclose(tests.p_adjusted, multipletests(tests.p_value, method="holm")[1])


def test_a_margin_reaches_each_subgroup_and_not_the_interaction(result):
    table = result.to_frame(0.9, margin=0.3, alternative="greater")
    women = result.subgroup("F", "sex")
    assert (table.p_value[1], table.conf_low[1]) == (women.test(0.3, "greater").p_value, women.conf_int(0.9)[0])
    assert table.p_interaction.equals(result.to_frame().p_interaction)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: result.to_frame(adjust="dunnett"), "not for subgroups"),
        (lambda result: result.interaction(adjust="holms"), "adjust is 'holms'"),
        (lambda result: result.to_frame(95), "level is 95"),
        (lambda result: result.to_frame(alternative="up"), "alternative is 'up'"),
        (lambda result: result.subgroup("F"), "Say which with by="),
        (lambda result: result.subgroup("F", "age"), "by is 'age'"),
        (lambda result: result.subgroup("f", "sex"), "the data hold 'F', 'M'"),
        (lambda result: pc.plot_forest({"a": result}), "pass .overall"),
    ],
)
def test_a_mistaken_argument_is_not_taken_for_a_small_subgroup(result, call, message):
    with pytest.raises(pc.PostcardError, match=message):
        call(result)


def test_it_prints_the_reason_and_the_scale(result):
    text = " ".join(str(result).split())
    assert f"Not analysed: - site = {ODD}: Arm" in text and "on its own scale" in text
    assert f"{result.interaction().p_value[0]:.4f}" in text and "p (Holm)" in result.summary(adjust="holm")
    assert "sex = F" in str(result.subgroup("F", "sex").unadjusted()) and ODD not in result._repr_html_()


def test_a_subgroups_warning_bears_its_name():
    data = DATA.assign(g=DATA.groupby("arm").cumcount() < 4)
    with pytest.warns(pc.PostcardWarning, match="In g = True: An arm has under 5 participants"):
        result = pc.analyze("y ~ arm", "arm", 0.5, data, by="g")
    assert result.overall.notes == ()


def test_json_and_pickles(result):
    record = json.loads(json.dumps(result.to_dict(adjust="holm"), allow_nan=False))
    assert record["estimate"] == result.overall.estimate and record["provenance"]["settings"]["by"] == ["sex", "site"]
    small = record["subgroups"][2]
    assert (small["subgroup"], small["n"], small["estimate"]) == (ODD, 2, None) and small["reason"]
    assert [test["p_value"] for test in record["interaction"]] == result.details["Interaction"].p_value.tolist()
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


def test_the_hash_covers_the_subgroups():
    hashes = {
        pc.analyze("y ~ arm", "arm", 0.5, DATA.assign(g=DATA.age > cut), by="g").provenance["data_sha256"]
        for cut in (50, 60)
    }
    assert len(hashes) == 2


def test_the_forest_plot_draws_the_table(result):
    (panel,), table = result.plot().axes, result.to_frame().dropna(subset="estimate")
    squares = [line for line in panel.lines if line.get_marker() == "s"]
    labels = [label.get_text() for label in panel.get_yticklabels()]
    assert [line.get_xdata()[0] for line in squares] == table.estimate.tolist()
    assert [labels[line.get_ydata()[0]] for line in squares] == [
        f"{r.subgroup} (n = {r.n})" for r in table.itertuples()
    ]
    beside = dict(zip(labels, (label.get_text() for label in panel.child_axes[0].get_yticklabels()), strict=True))
    assert beside["sex"] == f"interaction: p = {table.p_interaction[1]:.4f}"
    assert beside[r"<b>\$x\$</b> (n = 2)"] == "not analysed"


def test_the_report_adds_to_the_overall_one(result, tmp_path):
    page = result.report(tmp_path / "report.html", notes=["A note of the reader's."], adjust="holm")
    assert (tmp_path / "report.html").read_text("utf-8") == page and ODD not in page
    for text in ("Subgroups", "Interaction", "Overall result", "Who was excluded", "Methods for the subgroups"):
        assert f"<h2>{text}</h2>" in page
    assert "three families" in page and "without some subgroups" in page and "A note of the reader" in page
