"""The plan key `subjects`: nobody who was randomised disappears without being counted."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import postcard_core as pc
from tests.cli.plans import estimate, refusal, result, run, slope, warned

FAILURE = "ifelse(is.na(RESP), 0, RESP) ~ arm"
GLM = 'participant = "id"\nestimator = "glm"\n'
KEEP, JOIN = f'{GLM}subjects = "adsl.csv"\n', f'{GLM}join = "adsl.csv"\n'
WEEK_24 = """subset = 'PARAMCD == "A" & week == 24'\n"""


def study(seed=0, n=90):
    """Two parameters at three visits. More leave the treated arm, and some have no row at all."""
    rng = np.random.default_rng(seed)
    adsl = pd.DataFrame({"id": [f"S{i}" for i in range(n)], "arm": np.resize([0, 1], n)})
    adsl["FASFL"] = np.where(np.arange(n) % 9 == 4, "N", "Y")
    visits = np.where(rng.random(n) < 0.2 + 0.3 * adsl.arm, rng.integers(0, 3, n), 3)
    rows = []
    for parameter in "AB":
        base = rng.normal(20, 4, n).round(1)
        for visit, week in enumerate((8, 16, 24)):
            change = (rng.normal(size=n) - adsl.arm + 0.1 * base - 2).round(2)
            columns = {"PARAMCD": parameter, "week": week, "BASE": base, "CHG": change, "RESP": (change < 0) * 1}
            rows.append(adsl[["id"]].assign(**columns)[visits > visit])
    return adsl, pd.concat(rows, ignore_index=True)


ADSL, ROWS = study()


def by_hand(adsl=ADSL, rows=ROWS):
    """Everyone, with week 24 where they have it."""
    last = rows.query("PARAMCD == 'A' and week == 24")[["id", "RESP", "CHG"]]
    base = rows.query("PARAMCD == 'A'").groupby("id").BASE.first().reset_index()
    return adsl.merge(last, how="left").merge(base, how="left").assign(y=lambda frame: frame.RESP.fillna(0))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ADSL.to_csv("adsl.csv", index=False)
    ROWS.to_csv("rows.csv", index=False)


def report_of(*arguments):
    assert run(*arguments, "--report", "out.html").exit_code == 0
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", Path("out.html").read_text(encoding="utf-8"))).split())


@pytest.mark.parametrize("outcome", ["ifelse(is.na(RESP), 0, RESP)", "I(RESP %in% 1)", "I(!is.na(CHG) & CHG < 0)"])
def test_whoever_has_no_row_counts_as_a_failure(outcome):
    found = result(f"{outcome} ~ arm", KEEP + WEEK_24, "rows.csv")
    assert found["n"] == len(ADSL) and found["estimate"] == pytest.approx(slope(by_hand()))


@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(1, 1000))
def test_the_subject_files_conditions_choose_the_population(seed):
    adsl, rows = study(seed)
    adsl.sample(frac=1, random_state=seed).to_csv("adsl.csv", index=False)
    rows.sample(frac=1, random_state=seed).to_csv("rows.csv", index=False)
    found = result(FAILURE, KEEP + WEEK_24.replace("24'", """24 & FASFL == "Y"'"""), "rows.csv")
    expected = by_hand(adsl, rows).query("FASFL == 'Y'")
    assert found["n"] == len(expected) and found["estimate"] == pytest.approx(slope(expected))


@pytest.mark.parametrize("outcome", ["ifelse(is.na(RESP), 0, RESP)", "I(RESP %in% 1)"])
def test_a_plan_that_needs_subjects_says_so(outcome):
    lacking = by_hand().RESP.isna().sum()
    message = refusal(f"{outcome} ~ arm", JOIN + WEEK_24, "rows.csv")
    assert f"{lacking} participants have no row" in message and "subjects = " in message
    assert "no row" in run(f"{outcome} ~ arm", JOIN + WEEK_24, "rows.csv", "--dry-run").stderr


@pytest.mark.parametrize("participant", ["id", None])
def test_so_does_the_library(participant):
    data = ROWS.query("PARAMCD == 'A'").merge(ADSL)
    with pytest.raises(pc.PostcardError, match="have no row to analyse"):
        pc.analyze(FAILURE, "arm", 0.5, data, participant=participant, subset="week == 24")


def test_a_population_or_a_second_source_is_no_reason_to_refuse():
    data = by_hand().assign(other=lambda frame: frame.y)
    assert pc.analyze(FAILURE, "arm", 0.5, data, participant="id", subset='FASFL == "Y"').n == 80
    long = ROWS.query("PARAMCD == 'A'").merge(ADSL).assign(other=lambda frame: frame.CHG)
    either = pc.analyze(
        "ifelse(is.na(CHG), other, CHG) ~ arm", "arm", "observed", long, participant="id", subset="week == 24"
    )
    assert either.n == by_hand().CHG.count()


def test_a_baseline_comes_from_another_visit_and_never_from_another_parameter():
    only_b = ROWS[(ROWS.id != "S0") | (ROWS.PARAMCD == "B")]
    only_b.to_csv("rows.csv", index=False)
    found, expected = result(f"{FAILURE} + BASE", f'{KEEP}{WEEK_24}missing = "drop"', "rows.csv"), by_hand(rows=only_b)
    assert "none for S0" in found["excluded"]["BASE"] and found["n"] == expected.BASE.count()
    assert found["estimate"] == pytest.approx(slope(expected.dropna(subset="BASE"), "BASE"))


def test_an_outcome_is_never_taken_from_another_visit():
    last = ROWS.query("PARAMCD == 'A'").groupby("id").tail(1)
    last.to_csv("rows.csv", index=False)
    assert estimate(FAILURE, KEEP + "subset = 'week == 24'", "rows.csv") == pytest.approx(slope(by_hand()))
    assert "The subject file lacks 'week'" in warned(FAILURE, KEEP + "subset = 'week == 24'", "rows.csv")


def test_a_population_flag_that_the_subject_file_lacks_is_refused():
    ROWS.merge(ADSL[["id", "FASFL"]]).to_csv("rows.csv", index=False)
    ADSL.drop(columns="FASFL").to_csv("adsl.csv", index=False)
    assert "lacks 'FASFL'" in refusal(FAILURE, KEEP + WEEK_24.replace("24'", """24 & FASFL == "Y"'"""), "rows.csv")


def test_a_blank_row_follows_the_rule_for_missing_values():
    assert "'CHG' is missing" in refusal("CHG ~ arm", KEEP + WEEK_24, "rows.csv")
    found = result("CHG ~ arm", f'{KEEP}{WEEK_24}missing = "drop"', "rows.csv")
    assert found["n"] + len(found["excluded"]["CHG"]) == len(ADSL)


def test_with_visits_they_count_in_n():
    plan = """participant = "id"\nestimator = { name = "mmrm", visit = "week" }\nsubset = 'PARAMCD == "A"'\n"""
    kept, joined = (result("CHG ~ arm", f'{plan}{key} = "adsl.csv"', "rows.csv") for key in ("subjects", "join"))
    assert kept["n"] == len(ADSL) > joined["n"] and kept["estimate"] == pytest.approx(joined["estimate"])


def test_identifiers_and_arms_that_the_files_store_differently():
    numbered = {"id": lambda frame: frame.id.str[1:].astype(int)}
    adsl = ADSL.assign(**numbered).assign(id=lambda frame: frame.id.map("{:03}".format))
    pyreadstat.write_xport(adsl, "adsl.xpt")
    ROWS.merge(ADSL[["id", "arm"]]).assign(**numbered).to_csv("rows.csv", index=False)
    assert estimate(FAILURE, KEEP.replace("csv", "xpt") + WEEK_24, "rows.csv") == pytest.approx(slope(by_hand()))


def test_the_report_counts_everyone_by_arm():
    def by_arm(who):
        return f"{(who.arm == 0).sum()} in arm 0, {(who.arm == 1).sum()} in arm 1"

    lacking, absent = by_hand().query("RESP.isna()"), ADSL[~ADSL.id.isin(ROWS.id)]
    text = report_of(FAILURE, KEEP + WEEK_24, "rows.csv")
    assert f"were given a blank one: {by_arm(lacking)}" in text and "All 90 participants were analysed" in text
    assert f"blank in {len(lacking)} participants ({by_arm(lacking)})" in text and "requires complete" not in text
    text = report_of("CHG ~ arm", JOIN + WEEK_24, "rows.csv")
    assert f"have no row in the data, and were not analysed: {by_arm(absent)}" in text and "Nobody" not in text


def test_subgroups_keep_them_too():
    found = result(FAILURE, f'{KEEP}{WEEK_24}by = "FASFL"', "rows.csv")
    assert sum(row["n"] for row in found["subgroups"]) == len(ADSL)


def test_reestimation_counts_them_as_enrolled():
    ADSL.drop(columns="arm").to_csv("adsl.csv", index=False)
    plan = f'{KEEP}{WEEK_24}missing = "drop"\ntarget_effect = 3'
    assert result("CHG ~ arm", plan, "rows.csv", command="reestimate")["n"] == len(ADSL)


def test_join_and_subjects_exclude_each_other():
    assert "both join and subjects" in refusal(FAILURE, KEEP + 'join = "adsl.csv"', "rows.csv")
