"""The checks on a plan, its cap, and what `help` says of its options."""

import inspect
import json
import pickle

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import postcard_core as pc
from postcard_builtin.clusters import samplesize_cluster
from postcard_cli.main import main
from postcard_survival import samplesize_logrank
from tests.estimators.test_own_planning import HISTORY, Completers, Planned

pytestmark = pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")
CLUSTERS = {"name": "cluster", "cluster": "site", "average": "participant"}


def codes(result):
    return [note.code for note in result.notes]


class ByQuartiles(Completers):
    def variance(self, predictions, rows):
        return 4 * stats.iqr(self.y[rows]) ** 2


class Robust(Planned):
    def planning_model(self, controls, trial, settings, notes):
        return ByQuartiles(controls["y"], trial)


@pytest.mark.parametrize(("estimator", "is_swayed"), [(Planned(name="mean"), True), (Robust(name="median"), False)])
def test_a_plugin_is_checked_by_what_sways_its_variance(estimator, is_swayed):
    wild = HISTORY.assign(y=HISTORY.y.mask(HISTORY.index == 7, 200))
    made = pc.plan_trial("y ~ 1", wild, 0, 0.5, estimator=estimator, margin=-5000)
    assert {"margin_unit", "tiny_trial"} <= set(codes(made)) and ("heavy_tail" in codes(made)) == is_swayed


def test_one_wild_cluster_is_a_heavy_tail_though_none_of_its_members_is():
    history = HISTORY.assign(site=HISTORY.index % 20)
    made = pc.plan_trial("y ~ 1", history.assign(y=history.y + 30 * (history.site == 3)), 1, 0.5, estimator=CLUSTERS)
    assert any(note.code == "heavy_tail" and "one cluster" in note for note in made.notes)


@pytest.mark.parametrize("share", [0.5, 0.75, 0.2])
def test_the_smallest_size_can_be_analysed(share):
    made = pc.plan_trial("y ~ 1", HISTORY, 80, share, estimator="glm")
    total, size = made.recommendation.n, pc.samplesize_assumed(80, share, sd=1)
    assert share != 0.5 or "too_few_to_analyse" in set(codes(made)) & set(codes(size))
    assert total == size.total and min(size.n_control, size.n_treated) >= 2
    trial = HISTORY[:total].assign(arm=np.repeat([0, 1], [size.n_control, size.n_treated]))
    assert pc.analyze("y ~ arm", "arm", share, trial).std_error > 0


def test_a_recommendation_keeps_to_the_cap():
    def advice(n_max):
        return pc.plan_trial("y ~ x", HISTORY, 0.4, 0.5, learners=["glm"], cv_prog_folds=2, n_max=n_max).recommendation

    free = advice(None)
    assert advice(free.n_max + 1).to_dict() == free.to_dict()
    capped = advice(free.n + 10)
    assert (capped.n, capped.n_max, capped.cautions[-1].code) == (free.n, free.n + 10, "low_cap")
    without_gain = stats.norm.cdf(0.4 * np.sqrt(capped.n_max / 4 / HISTORY.y.var()) - stats.norm.ppf(0.975))
    assert f"{without_gain:.0%} if adjustment gains nothing" in capped.cautions[-1]
    with pytest.raises(pc.PostcardError, match="n_max"):
        advice(0)


LOOKS = "[monitoring]\nfractions = [0.3, 0.6, 1]\nspending = 'pocock'"


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ("formula = 'y ~ 1'\ndata_hist = 'h.csv'\nn_max = 90", "n_max = 90 is too low"),
        ("sd = 1\nn_max = 90", "gives about 47% power"),
        ("sd = 1\nn = 300\nn_max = 90", "above the cap n_max = 90"),
        (f"sd = 1\nn_max = 270\n{LOOKS}", "n_max = 270 is too low"),
        (f"formula = 'y ~ 1'\ndata_hist = 'h.csv'\nn_max = 640\n{LOOKS}", "Cap that at 640"),
    ],
)
def test_the_command_heeds_the_cap(tmp_path, lines, said):
    HISTORY.to_csv(tmp_path / "h.csv", index=False)
    (tmp_path / "plan.toml").write_text(f"exposure_prob = 0.5\ntarget_effect = 0.4\n{lines}\n")
    record = json.loads(CliRunner().invoke(main, ["plan", str(tmp_path / "plan.toml"), "--json"]).stdout)
    assert said in " ".join([*record["notes"], *record["reading_notes"]])


@pytest.mark.parametrize(
    ("call", "code"),
    [
        (lambda: pc.samplesize_gs(1, 0, margin=-50), "margin_unit"),
        (lambda: pc.repeat_power_linear(0, margin=-50, ns=[10, 20]), "margin_unit"),
        (lambda: pc.power_marginaleffect(HISTORY.y, 5 - HISTORY.x, 0.3, 0.5), "poor_predictions"),
        (
            lambda: samplesize_cluster(0, 0.5, average="cluster", icc=0.1, cluster_size=[9], sd=1, margin=-50),
            "margin_unit",
        ),
        (lambda: samplesize_logrank(0.3, 0.5, control_hazard=0.1, accrual=1, follow_up=2), "optimistic_formula"),
    ],
)
def test_a_figure_keeps_the_codes_of_its_notes(call, code):
    result = pickle.loads(pickle.dumps(call()))
    assert code in codes(result) and [entry["code"] for entry in result.to_dict()["note_codes"]] == codes(result)


def test_only_a_missing_outcome_is_said_to_be_pending():
    for column, code in (("y", "missing_outcome"), ("x", "missing_covariate")):
        with pytest.raises(pc.PostcardError) as caught:
            pc.reestimate_sample_size("y ~ x", HISTORY.assign(**{column: HISTORY[column].shift()}), 0.4, 0.5)
        assert caught.value.code == code and ("count as enrolled" in str(caught.value)) == (column == "y")


TRIALS = {"n": 40, "n_max": 60, "n_sim": 4, "target_effect": 1, "data_hist": HISTORY}


@pytest.mark.parametrize(
    ("function", "leading", "given"),
    [
        (pc.plan_trial, ("y ~ 1", HISTORY, 0.4, 0.5), {}),
        (pc.plan_trial, ("y ~ 1", HISTORY, 0.4, 0.5), {"estimator": Planned(name="planned")}),
        (pc.power_marginaleffect, (HISTORY.y, 5 + HISTORY.x, 0.4, 0.5), {}),
        (pc.samplesize_assumed, (), {"target_effect": 0.4, "sd": 1}),
        (pc.reestimate_sample_size, ("y ~ x", HISTORY, 0.4, 0.5), {}),
        (pc.simulate_adaptive, ("y ~ arm + x", "arm", 0.5), TRIALS),
    ],
)
def test_passing_the_defaults_that_help_shows_changes_nothing(function, leading, given):
    parameters = inspect.signature(function).parameters.values()
    shown = {one.name: one.default for one in parameters if one.default is not one.empty}
    assert {"margin", "alpha", "estimand_fun"} <= shown.keys()
    assert [name for name in shown if name not in function.__doc__] == []
    assert function(*leading, **shown | given).to_dict() == function(*leading, **given).to_dict()
