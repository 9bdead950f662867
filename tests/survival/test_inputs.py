import datetime
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import postcard_core as pc
from postcard_cli.main import main
from tests.conftest import noted, same
from tests.survival.trials import NAMES, estimator, fit, make

TRIAL = make().assign(
    CNSR=lambda d: (1 - d.event) * (1 + d.index % 3),
    censored=lambda d: 1 - d.event,
    state=lambda d: np.where(d.event, "Dead", "Alive"),
    why=lambda d: np.array(["none", "relapse", "death"])[d.cause],
    days=lambda d: np.ceil(100 * d.time),
    start=pd.Timestamp("2020-03-01"),
    end=lambda d: d.start + pd.to_timedelta(d.days - 1, "D"),
)
INCIDENCE = "cumulative_incidence"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"outcome": "Surv(time, CNSR)"}, "CNSR == 0"),
        ({"outcome": "Surv(time, I(CNSR))"}, "CNSR == 0"),
        ({"outcome": "Surv(time, CNSR)", "name": INCIDENCE}, "CNSR == 0"),
        ({"outcome": "Surv(time, censored)", "name": "rmst"}, "censored == 0"),
        ({"outcome": "Surv(time, 1 - CNSR)"}, r"is -2, -1 in \d+ rows .*CNSR == 0"),
        ({"outcome": "Surv(time, state)"}, "'Alive', 'Dead'.*event="),
        ({"outcome": "Surv(time, event + 1)"}, "event=2"),
        ({"outcome": "Surv(time, cause)", "name": "survival"}, "cause > 0.*cumulative_incidence"),
        ({"outcome": "Surv(time, why)", "name": INCIDENCE}, "'death', 'none', 'relapse'.*No label"),
        ({"outcome": "Surv(time, cause - 1)", "name": INCIDENCE}, "is -1 in"),
        ({"name": INCIDENCE, "own": {"cause": 3}}, "nobody has.*0, 1, 2"),
        ({"name": INCIDENCE, "own": {"cause": None}}, "Name the cause"),
        ({"name": INCIDENCE, "own": {"cause": 0}}, "at least 1"),
        ({"outcome": "Surv(time - 0.1, event)"}, r"negative in \d+ rows"),
        ({"outcome": "Surv(time / event, event)"}, r"infinite or undefined in \d+ rows"),
        ({"outcome": "Surv(end, event)"}, "Subtract another date"),
        ({"outcome": "Surv(event, time)"}, r"swapped.*Surv\(time, event\)"),
        ({"outcome": "Surv(cause, days)", "name": INCIDENCE}, "swapped"),
        ({"outcome": "Surv(days, time, event)"}, "Delayed entry"),
        ({"outcome": "time"}, "needs the outcome as Surv"),
        ({"outcome": "Surv(time, 0 * event)"}, "no events"),
        ({"outcome": "Surv(time, 0 * event)", "name": "rmst"}, "no events"),
        ({"terms": "arm + strata(site)"}, "stratify"),
        ({"terms": "arm + arm:x"}, "cannot use the term"),
        ({"terms": "arm + I(arm * x)"}, "cannot use the term"),
        ({"own": {"stratify": "arm"}}, "known at baseline"),
        ({"own": {"stratify": 3}}, "name of a column"),
        ({"name": "rmst", "own": {"tau": None}}, "needs tau"),
        ({"name": "rmst", "own": {"tau": -1}}, "above 0"),
        ({"outcome": "Surv(days + 30, event)", "name": "rmst", "own": {"tau": 12}}, "run from 31 to .*same unit"),
        ({"variance": "bootstrap"}, "small_sample"),
        ({"estimand_fun": "rate_ratio"}, "takes no estimand_fun"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(pc.PostcardError, match=message):
        fit(TRIAL, **call)


def test_refusals_that_need_other_data():
    with pytest.raises(pc.PostcardError, match="'id'"):
        fit(TRIAL.assign(id=TRIAL.index // 2), participant="id")
    with pytest.raises(pc.PostcardError, match="constant within an arm.*'dose'"):
        fit(TRIAL.assign(dose=TRIAL.arm * TRIAL.z), "arm + x + dose")
    with pytest.raises(pc.PostcardError, match="cannot be compared"):
        fit(TRIAL.assign(group=TRIAL.arm), own={"stratify": "group"})
    with pytest.raises(pc.PostcardError, match="'site' is missing"):
        fit(TRIAL.assign(site=TRIAL.site.mask(TRIAL.index == 3)), own={"stratify": "site"})
    with pytest.raises(pc.PostcardError, match="Use analyze.*hazard_ratio"):
        pc.rctglm("Surv(time, event) ~ arm", "arm", 0.5, TRIAL)


def test_a_negative_variance_names_the_remedy():
    """In a trial of 16, the covariates can seem to explain more than there is."""
    options = {"data_fun": lambda n, rng: make(n, rng), "estimator": "hazard_ratio", "variance": "influence"}
    with pytest.warns(pc.PostcardWarning, match="gave no result"):
        simulation = pc.simulate_trials("Surv(time, event) ~ arm + x + z", "arm", 0.5, n=16, n_sim=200, **options)
    assert simulation.replicates.failure.str.contains('negative.*"small_sample"').any()


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("Surv(time, CNSR == 0)", {}),
        ("Surv(time, censored)", {"event": 0}),
        ("Surv(time, state)", {"event": "Dead"}),
        ('Surv(time, state == "Dead")', {}),
        ("Surv(time, event + 1)", {"event": 2}),
        ("Surv(time, cause > 0)", {}),
    ],
)
def test_ways_to_write_the_event(outcome, options):
    for levels in (["Dead", "Alive"], ["Alive", "Dead"]):
        same(fit(TRIAL.assign(state=pd.Categorical(TRIAL.state, levels)), outcome=outcome, **options), fit(TRIAL))


def test_counting_the_censored_as_events_draws_a_warning():
    with pytest.warns(pc.PostcardWarning, match="CNSR == 0"):
        fit(TRIAL, outcome="Surv(time, CNSR > 0)")


def test_causes_from_labels():
    written = 'Surv(time, (why == "relapse") + 2 * (why == "death"))'
    same(fit(TRIAL, name=INCIDENCE, outcome=written), fit(TRIAL, name=INCIDENCE))


@pytest.mark.parametrize("unit", ["s", "ns", "objects", "dates"])
def test_durations_and_dates_are_counted_in_days(unit):
    spans = pd.Series([datetime.timedelta(days=days) for days in TRIAL.days], dtype=object)
    data = TRIAL.assign(span=spans.astype(f"timedelta64[{unit}]") if len(unit) < 3 else spans)
    options = {"name": "rmst", "own": {"tau": 100}}
    result = fit(data, outcome=f"Surv({'end - start + 1' if unit == 'dates' else 'span'}, event)", **options)
    same(result, fit(data, outcome="Surv(days, event)", **options))
    assert noted(result, "in days")


@pytest.mark.parametrize("name", NAMES[1:])
def test_tau_beyond_follow_up(name):
    short = (TRIAL.arm == 1) & (TRIAL.time > 1.25)
    data = TRIAL.assign(time=TRIAL.time.mask(short, 1.25), **{c: TRIAL[c].mask(short, 0) for c in ("event", "cause")})
    with pytest.raises(pc.PostcardError, match=r"arm 1 .*largest tau allowed is 1\.25\.$"):
        fit(data, name=name, own={"tau": 1.26})
    assert fit(data, name=name, own={"tau": 1.25}).std_error > 0


def test_a_blinded_dry_run_tells_of_a_tau_beyond_all_times():
    with pytest.warns(pc.PostcardWarning, match="no estimate at tau = 50"):
        pc.dry_run(
            "Surv(time, 1 - censored) ~ arm", "arm", 0.5, TRIAL.drop(columns="arm"), estimator=estimator("rmst", tau=50)
        )


def test_warnings_on_the_level():
    with pytest.warns(pc.PostcardWarning, match="under 10 participants at risk"):
        fit(TRIAL, name="survival", own={"tau": 2.8})
    with pytest.warns(pc.PostcardWarning, match="under 10 events"):
        fit(TRIAL.head(24), "arm")
    with pytest.warns(pc.PostcardWarning, match="So few have had the event"):
        fit(make(150, arms=3).eval("arm = arm % 2"), name="survival", own={"tau": 0.2})
    with pytest.warns(pc.PostcardWarning, match="No interval can be given for that arm"):
        result = fit(TRIAL.assign(time=TRIAL.time + 2 * TRIAL.arm), "arm * x", "survival")
    assert result.arm_means().conf_low.isna().tolist() == [False, True]


def test_an_adam_file_from_a_plan_to_a_report(tmp_path, monkeypatch):
    import pyreadstat

    monkeypatch.chdir(tmp_path)
    columns = {"AVAL": TRIAL.days, "CNSR": TRIAL.CNSR, "TRTP": np.where(TRIAL.arm, "Drug", "Placebo"), "X": TRIAL.x}
    pyreadstat.write_xport(pd.DataFrame(columns | {"SITE": TRIAL.site}), "adtte.xpt", file_format_version=5)
    (tmp_path / "plan.toml").write_text(
        'formula = "Surv(AVAL, CNSR == 0) ~ TRTP + X"\nexposure_indicator = "TRTP"\nreference = "Placebo"\n'
        'exposure_prob = 0.5\nestimator = {name = "hazard_ratio", stratify = "SITE"}\n'
        "target_effect = 0.7\naccrual = 100\nfollow_up = 100\nsubset_hist = 'TRTP == \"Placebo\"'\nlearners = ['glm']\n"
    )

    def run(command):
        done = CliRunner().invoke(main, f"{command} plan.toml --data adtte.xpt --json --report report.html")
        assert done.exit_code == 0, done.output
        return json.loads(done.stdout), (tmp_path / "report.html").read_text("utf-8")

    planned, report = run("plan")
    assert planned["analyses"][0]["events"] >= 331 and "Schoenfeld" in report
    plan = tmp_path / "plan.toml"
    plan.write_text(plan.read_text().replace("learners = ['glm']", ""))
    analysed, report = run("analyze")
    expected = fit(TRIAL, outcome="Surv(days, event)", own={"stratify": "site"})
    assert analysed["estimate"] == pytest.approx(expected.estimate) and "log-rank" in report


def test_the_hazard_ratio_is_credited_to_its_estimator():
    assert fit(make()).provenance["components"]["estimand"]["distribution"] == "postcard-core"
