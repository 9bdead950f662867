"""The option `arms`."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import postcard_core as pc
from postcard_cli.main import main
from tests.conftest import make_trial

pytestmark = pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")

ORDER, SHARES = ["Placebo", "Low", "High"], {"High": 0.3, "Placebo": 0.36, "Low": 0.34}
CODED = make_trial(arms=3)
TRIAL = CODED.assign(arm=np.array(ORDER)[CODED.arm])


def analyze(data=TRIAL, shares=SHARES, **options):
    return pc.analyze("y ~ arm + x", "arm", shares, data, **options)


@given(st.permutations(ORDER), st.sampled_from([None, *ORDER]))
def test_the_order_changes_no_number(order, reference):
    first = reference or order[0]
    fit, released = analyze(arms=order, reference=reference), analyze(reference=first)
    others = [arm for arm in order if arm != first]
    assert fit.arms == (first, *others) and released.arms == (first, *sorted(others))
    pd.testing.assert_frame_equal(fit.to_frame().set_index("arm"), released.to_frame().set_index("arm").loc[others])
    assert fit.provenance["settings"]["arms"] == list(order) and "arms" not in released.provenance["settings"]


def test_everything_that_is_shown_follows_it():
    result = analyze(arms=ORDER, by="site")
    for fit in (result.overall, result.subgroup("west"), result.overall.unadjusted()):
        assert fit.to_dict()["arms"] == fit.arm_means().arm.tolist() == list(fit.vcov) == ORDER
        assert list(fit.influence) == ["Low vs Placebo", "High vs Placebo"]
        assert list(fit.coef.index[1:3]) == ["arm[Low]", "arm[High]"]
    assert result.to_frame().arm.unique().tolist() == ORDER[1:]
    assert result.overall.to_frame(pairs="all").iloc[-1][["arm", "reference"]].tolist() == ["High", "Low"]


@pytest.mark.parametrize("arms", [[2, 0, 1], ("2", "0", "1"), np.array([2.0, 0, 1]), pd.Index([2, 0, 1])])
def test_numbers_may_be_written_in_any_way(arms):
    assert analyze(CODED, "observed", arms=arms).arms == (2, 0, 1)


def test_one_probability_is_that_of_the_arm_that_is_not_the_reference():
    two = CODED.assign(arm=(CODED.arm > 0) * 1)
    turned, plain = (analyze(two, p, variance="influence", arms=arms) for p, arms in ((1 / 3, [1, 0]), (2 / 3, None)))
    assert (turned.estimate, turned.std_error) == pytest.approx((-plain.estimate, plain.std_error))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"arms": ["Placebo", "Low"]}, "arms lacks 'High'"),
        ({"arms": ["Placebo", "Low", "Hihg"]}, "An entry of arms is 'Hihg'.*Did you mean 'High'"),
        ({"arms": ["placebo", "Low", "High"]}, "An entry of arms is 'placebo'"),
        ({"arms": [*ORDER, "Low"]}, "arms repeats 'Low'"),
        ({"arms": [0, 1, 1.0]}, "arms repeats '1'"),
        ({"arms": ORDER, "subset": 'arm != "Low"'}, "An entry of arms is 'Low'"),
        ({"arms": ORDER, "reference": "Control"}, "reference is 'Control', but the data hold"),
        *[({"arms": arms}, "must list every arm") for arms in ("Placebo", set(ORDER), SHARES, [], 3, [ORDER, None])],
    ],
)
def test_a_wrong_list_is_refused_by_a_dry_run_too(options, message):
    for call in (pc.analyze, pc.dry_run):
        with pytest.raises(pc.PostcardError, match=message):
            call("y ~ arm + x", "arm", "observed", TRIAL, **options)


def test_a_blinded_dry_run_takes_its_arms_from_the_list():
    blind, test = TRIAL.drop(columns="arm"), {"pairs": [("High", "Low")]}
    for shares in ("observed", SHARES):
        assert "passed" in pc.dry_run("y ~ arm", "arm", shares, blind, arms=ORDER, test=test)
    with pytest.raises(pc.PostcardError, match="arms lacks 'High'"):
        pc.dry_run("y ~ arm", "arm", SHARES, blind, arms=ORDER[:2])


def test_simulations_follow_it():
    def simulate(shares, arms, **source):
        return pc.simulate_trials("y ~ arm + x", "arm", shares, n=300, n_sim=20, arms=arms, verbose=0, **source)

    def draw(n, rng):
        arm = rng.choice(list(SHARES), n, p=list(SHARES.values()))
        return pd.DataFrame({"arm": arm, "x": rng.normal(size=n), "y": rng.normal(size=n) + 9 * (arm == "High")})

    history = TRIAL.drop(columns="arm")
    for source in ({"data_fun": draw}, {"data_hist": history, "target_effect": {"High": 9, "Low": 0}}):
        found = simulate(SHARES, ORDER, **source).replicates
        assert found.arm[:2].tolist() == ORDER[1:] and found.estimate[:2].tolist() == pytest.approx([0, 9], abs=1)
    assert set(simulate(0.5, ORDER[:2], data_hist=history, target_effect=1).replicates.arm) == {"Low"}


def test_looks_may_differ_in_the_order_but_not_in_the_reference():
    data, design = TRIAL.assign(y=TRIAL.y.to_numpy()[::-1]), pc.sequential_design([0.6, 1])

    def monitor(arms):
        fits = [analyze(data[:200], arms=ORDER).contrast("High"), analyze(data, arms=arms).contrast("High")]
        return design.monitor(fits, max_information=300, final=True).to_dict()["estimate"]

    assert monitor(["Placebo", "High", "Low"]) == pytest.approx(monitor(ORDER))
    with pytest.raises(pc.PostcardError, match="contrast"):
        monitor(["Low", "High", "Placebo"])


def run(tmp_path, verb, data, lines):
    plan = tmp_path / "plan.toml"
    plan.write_text(f'formula = "y ~ arm + x"\nexposure_indicator = "arm"\n{lines}')
    return CliRunner().invoke(main, [verb, str(plan), "--data", str(tmp_path / data), "--json"], catch_exceptions=False)


@pytest.mark.parametrize("arms", [ORDER, [3, 2, 1]])
def test_a_plan_lists_a_files_labels_or_its_codes(arms, tmp_path):
    data, labels = CODED[["y", "x"]].assign(arm=3.0 - CODED.arm), {3: "Placebo", 2: "Low", 1: "High"}
    pyreadstat.write_sav(data, tmp_path / "trial.sav", variable_value_labels={"arm": labels})
    done = run(tmp_path, "analyze", "trial.sav", f'exposure_prob = "observed"\narms = {json.dumps(arms)}')
    found = json.loads(done.stdout)
    assert found["arms"] == arms
    assert [row["estimate"] for row in found["contrasts"]] == pytest.approx(analyze(arms=ORDER).to_frame().estimate)


def test_planning_takes_the_reference_from_it(tmp_path):
    TRIAL[TRIAL.arm == "Placebo"].to_csv(tmp_path / "history.csv", index=False)
    rest = 'target_effect = 1\nlearners = ["glm"]\nexposure_prob = {Placebo = 0.4, Low = 0.6}'
    listed, named = (
        json.loads(run(tmp_path, "plan", "history.csv", f"{line}\n{rest}").stdout)
        for line in ('arms = ["Placebo", "Low"]', 'reference = "Placebo"')
    )
    assert listed["recommendation"] == named["recommendation"]
