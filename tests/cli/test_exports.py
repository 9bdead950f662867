"""Files as trials export them: several rows for a participant, a second file, and value labels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner

import postcard_core as pc
from postcard_cli.main import main
from tests.conftest import make_trial

PEOPLE = (
    make_trial(120)
    .round(3)
    .assign(
        USUBJID=[f"01-{i}" for i in range(1000, 1120)],
        SITEID=lambda d: d.site.map({"north": "701", "south": "702", "west": "703"}),
    )
)
ADSL = PEOPLE[["USUBJID", "arm", "age", "SITEID"]]
ADEFF = pd.concat([PEOPLE[["USUBJID", "arm", "x"]].assign(week=week, y=PEOPLE.y * week / 24) for week in (12, 24)])
DESIGN = 'exposure_indicator = "arm"\nexposure_prob = 0.5\n'
JOINED = 'participant = "USUBJID"\njoin = "adsl.xpt"\nsubset = "week == 24"\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ADEFF.to_csv("data.csv", index=False)
    pyreadstat.write_xport(ADSL, "adsl.xpt", file_format_version=5)


def run(more, formula="y ~ arm + x", data="data.csv", flags="--json", command="analyze"):
    Path("plan.toml").write_text(f"formula = '{formula}'\n{DESIGN}{more}\n")
    return CliRunner().invoke(main, f"{command} plan.toml --data {data} {flags}", catch_exceptions=False)


def result(*arguments, **options):
    done = run(*arguments, **options)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def test_two_files_give_the_classical_ancova():
    found = result(JOINED + 'variance = "model"', "y ~ arm + x + age + factor(SITEID)")
    peer = smf.ols("y ~ arm + x + age + SITEID", PEOPLE).fit()
    assert (found["estimate"], found["std_error"]) == pytest.approx((peer.params["arm"], peer.bse["arm"]))
    assert found["left_out"] == {"fail week == 24": 120} and "adsl.xpt was joined on USUBJID." in found["reading_notes"]


@pytest.mark.parametrize("flags", ["", "--dry-run"])
def test_repeats_stop_or_warn_though_the_formula_has_no_identifier(flags):
    named, unnamed = run('participant = "USUBJID"', flags=flags), run("", flags=flags)
    assert named.exit_code == 1 and "'USUBJID' repeats" in named.stderr and "'week' (12, 24)" in named.stderr
    assert unnamed.exit_code == 0 and "Warning: Column 'USUBJID' repeats" in unnamed.stderr


@pytest.mark.parametrize(
    ("adsl", "code", "message"),
    [
        (pd.concat([ADSL, ADSL[3:4]]), 1, "repeats the participant '01-1003'"),
        (ADSL[2:], 1, "2 participants of data.csv are not in adsl.xpt: '01-1000', '01-1001'"),
        (ADSL.replace({"01-1003": ""}), 1, "missing in row 4 of adsl.xpt"),
        (
            ADSL.assign(arm=ADSL.arm.mask(ADSL.index == 5, 7)),
            1,
            "'arm' is in both files and disagrees in 2 rows. For participant '01-1005'",
        ),
        (ADSL.drop(columns="age"), 1, "Neither data.csv nor adsl.xpt has a column 'age'"),
        (pd.concat([ADSL, ADSL[:1].assign(USUBJID="02-1")]), 0, "1 of the 121 participants of adsl.xpt have no row"),
        (ADSL.assign(X=0), 0, "disagree in 'X', which the plan does not use"),
    ],
)
def test_what_a_join_reports(adsl, code, message):
    pyreadstat.write_xport(adsl, "adsl.xpt", file_format_version=5)
    done = run(JOINED, "y ~ arm + age")
    assert done.exit_code == code and message in done.stderr


def test_a_key_of_two_columns_that_is_text_in_one_file():
    numbers = PEOPLE.groupby("SITEID").cumcount()
    PEOPLE.assign(number=numbers)[["SITEID", "number", "arm", "y"]].to_csv("data.csv", index=False)
    pyreadstat.write_xport(ADSL.assign(number=numbers.map("{:03}".format))[::-1], "adsl.xpt", file_format_version=5)
    found = result('participant = ["SITEID", "number"]\njoin = "adsl.xpt"', "y ~ arm + age")
    assert found["estimate"] == pytest.approx(smf.ols("y ~ arm + age", PEOPLE).fit().params["arm"])


def test_a_history_shares_the_subset_or_has_its_own():
    def controls(more, data):
        plan = f'{JOINED}target_effect = 1\nlearners = "glm"\n{more}'
        return result(plan, data=data, command="plan")["assumptions"]["controls"]

    PEOPLE.query("arm == 0")[["y", "x"]].to_csv("tidy.csv", index=False)
    ADEFF.query("arm == 0").to_csv("long.csv", index=False)
    expected = (PEOPLE.arm == 0).sum()
    assert controls("", "tidy.csv") == controls("", "long.csv") == expected
    older = 'subset_hist = "week == 12 & arm == 0 & age > 30"\njoin_hist = "adsl.xpt"'
    assert controls(older, "data.csv") == len(PEOPLE.query("arm == 0 and age > 30"))
    ADEFF.query("arm == 0 and week == 12").assign(week=0).to_csv("other_week.csv", index=False)
    assert controls('subset_hist = "week == 0"', "other_week.csv") == expected  # no row meets the trial's subset


def labelled(**labels):
    pyreadstat.write_sav(PEOPLE.assign(sex=1.0 + (PEOPLE.x > 0)), "data.sav", variable_value_labels=labels)
    return "data.sav"


def test_value_labels_decide_or_question_the_reference():
    effect = pc.rctglm("y ~ arm + x", "arm", 0.5, PEOPLE).estimate
    reverse = labelled(arm={0: "Active", 1: "Placebo"})
    assert 'reference = "Placebo"' in run("", data=reverse).stderr and run("", data=reverse).exit_code == 1
    for reference in ('"Placebo"', "1"):
        assert result(f"reference = {reference}", data=reverse)["estimate"] == pytest.approx(-effect)
    assert "Check that it is the control arm" in run("reference = 0", data=reverse).stderr
    assert "0 was taken as the control arm" in run("", data=labelled(arm={0: "Drug A", 1: "Drug B"})).stderr
    usual = run("", data=labelled(arm={0: "Usual care", 1: "Exercise"}))
    assert "Warning" not in usual.stderr and json.loads(usual.stdout)["estimate"] == pytest.approx(effect)


def test_value_labels_serve_events_and_comparisons():
    data = labelled(event={0: "Dead", 1: "No event"}, sex={1: "Male", 2: "Female"})
    assert "1 was counted as the event" in run('family = "binomial"', "event ~ arm", data).stderr
    found = result("family = 'binomial'\nevent = 'Dead'\nsubset = 'sex == \"Female\"'", "event ~ arm", data)
    risks = 1 - PEOPLE[PEOPLE.x > 0].groupby("arm").event.mean()
    assert found["estimate"] == pytest.approx(risks[1] - risks[0])


def test_dates_flags_and_codes_from_a_plan():
    start = pd.Timestamp("2021-03-01") + pd.to_timedelta(PEOPLE.age, "D")
    days = (365 * PEOPLE.time).round()
    data = PEOPLE.assign(start=start, end=start + pd.to_timedelta(days, "D"), FL=np.where(PEOPLE.x > 0, "Y", ""))
    data.assign(count=data["count"].mask(data.index < 2, 99)).to_csv("data.csv", index=False)
    more = 'family = "poisson"\nmissing = "drop"\n[read]\nblank_as = { FL = "N" }\nmissing_values = { count = [99] }'
    found = result(more, "count ~ arm + FL + offset(log(end - start))")
    expected = pc.rctglm(
        "count ~ arm + I(x > 0) + offset(log(days))", "arm", "observed", data.assign(days=days)[2:], family="poisson"
    )
    assert (found["estimate"], found["std_error"]) == pytest.approx((expected.estimate, expected.std_error))
