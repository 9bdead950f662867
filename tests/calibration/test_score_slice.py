"""A quick slice of `score_plans`, and the page's tables. Limits are the aim widened by three Monte Carlo errors."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

from tests.calibration import score_panel, score_plans

pytestmark = pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")
HISTORIES, TRIALS = 4, 200
#: That of the trials, and 2 points for each history.
ERROR = np.sqrt((0.9 * 0.1 / TRIALS + 0.02**2) / HISTORIES)


@pytest.mark.parametrize(
    ("setting", "kind"),
    [
        ("Four studies, trial's level shifted", "continuous"),
        ("Frozen score, useless", "continuous"),
        ("Score from other covariates", "binary"),
        ("The same, judged in four studies", "count"),
        ("Four studies", "survival"),
    ],
)
def test_a_plan_delivers_its_power(setting, kind):
    found = score_plans.power(setting, kind, largest_error=1, fewest=HISTORIES, trials=TRIALS)
    assert score_plans.LOWEST - 3 * ERROR < found["power"] < score_plans.HIGHEST + 3 * ERROR


def test_a_promise_from_some_sites_holds_in_others():
    found = [score_plans.promise(score_panel.load("Medical spending"), seed, ["glm"]) for seed in score_plans.SEEDS]
    assert np.mean([abs(one["promised"] - one["realised"]) for one in found]) < 0.065


def test_the_martingale_residuals_give_the_score_of_a_cox_model():
    people = score_panel.load("Reinfection").rows
    residuals = score_panel.martingale_residuals(people.time, people.event)
    cox = PHReg(people.time, people[["baseline"]], people.event, ties="breslow")
    assert residuals @ people.baseline == pytest.approx(cox.score(np.zeros(1))[0])


def test_no_held_out_site_is_in_the_history():
    for outcome in map(score_panel.load, ("Pocket depth", "Breast cancer")):
        history, people = outcome.by_site(1)
        assert len(people) and set(history.site).isdisjoint(people.site)


def test_the_page_shows_the_recorded_results():
    page = score_panel.PAGE.read_text("utf-8")
    tables = score_panel.tables(pd.read_csv(score_panel.RESULTS)) + score_plans.tables()
    assert score_panel.with_tables(page, tables) == page
