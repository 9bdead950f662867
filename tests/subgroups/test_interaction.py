"""The tests of interaction, against statsmodels, SciPy and naive loops."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.oneway import anova_generic

import postcard_core as pc
from postcard_subgroups import comparison as subgroups
from tests.calibration import subgroups as calibration
from tests.subgroups.trials import CLUSTER_MEANS, clustered, long, quietly, rows_of, with_subgroups

DATA = with_subgroups()


def only(result):
    (row,) = result.interaction().to_dict("records")
    return row


@pytest.mark.parametrize("by", ["sex", "site"])
def test_a_linear_model_gives_the_robust_test_of_the_interaction_terms(by):
    result = pc.analyze("y ~ arm + x", "arm", 0.5, DATA, by=by, variance={"name": "sandwich", "type": "HC3"})
    full = smf.ols(f"y ~ {by} * (arm + x)", DATA).fit(cov_type="HC3")
    wald = full.wald_test([f"{name} = 0" for name in full.params.index if name.endswith(":arm")], scalar=True)
    test = only(result)
    assert (test["scale"], test["method"], test["df_denominator"]) == ("natural", "welch", np.inf)
    assert (test["statistic"] * test["df"], test["p_value"]) == pytest.approx((wald.statistic, wald.pvalue), rel=1e-9)


@pytest.mark.parametrize("by", ["sex", "site"])
def test_small_samples_get_welchs_f(by):
    result = pc.analyze("y ~ arm + x", "arm", 0.5, DATA[:90], by=by)
    rows, test = rows_of(result, by), only(result)
    sizes = np.array([result.subgroup(value).test().df + 1 for value in rows.index])
    welch = anova_generic(rows.estimate.to_numpy(), rows.std_error.to_numpy() ** 2 * sizes, sizes, use_var="unequal")
    found = test["statistic"], test["df"], test["df_denominator"], test["p_value"]
    assert found == pytest.approx((welch.statistic, *welch.df, welch.pvalue), rel=1e-9)
    assert (rows.p_interaction == test["p_value"]).all()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("estimand", "link"),
    [("ate", "Identity"), ("psi1 / psi0", "Log"), ("1 - psi1 / psi0", "Log"), ("odds_ratio", "Logit")],
)
@pytest.mark.parametrize("empty_cell", [False, True])
def test_risks_get_the_score_test_of_the_model_without_interaction(estimand, link, empty_cell):
    data = DATA.assign(event=DATA.event * ~(empty_cell & (DATA.site == "north") & (DATA.arm == 1)))
    variance = {"name": "sandwich", "type": "HC0"}  # whose design effect is 1 without covariates
    with quietly():
        result = pc.analyze(
            "event ~ arm", "arm", 0.5, data, by="site", family="binomial", estimand_fun=estimand, variance=variance
        )
    cells = data.groupby(["site", "arm"]).event.agg(["mean", "size"]).reset_index()
    family = sm.families.Binomial(getattr(sm.families.links, link)())
    model = smf.glm("mean ~ site + arm", cells, family=family, var_weights=cells["size"])
    pearson = model.fit(tol=1e-13, maxiter=1000).pearson_chi2
    test = only(result)
    assert (test["method"], test["subgroups"]) == ("score", 3)
    assert 2 * test["statistic"] == pytest.approx(pearson, rel=1e-4)


def test_hazard_ratios_are_compared_as_logarithms_like_a_stratified_cox_model():
    formula = "Surv(days, died) ~ arm"
    result = pc.analyze(formula, "arm", 0.5, DATA, by="sex", estimator="hazard_ratio", variance="influence")
    design = np.column_stack([DATA.arm, DATA.arm * (DATA.sex == "M")])
    cox = sm.PHReg(DATA.days, design, DATA.died, strata=DATA.sex).fit()
    assert only(result)["scale"] == "log"
    assert only(result)["p_value"] == pytest.approx(cox.pvalues[1], rel=1e-4)


def test_an_infinite_hazard_ratio_is_shown_and_left_out_of_the_test():
    data = DATA.assign(died=DATA.died * ((DATA.site != "north") | (DATA.arm == 0)))
    with quietly():
        result = pc.analyze("Surv(days, died) ~ arm", "arm", 0.5, data, by="site", estimator="hazard_ratio")
    rest = pc.analyze(
        "Surv(days, died) ~ arm", "arm", 0.5, data[data.site != "north"], by="site", estimator="hazard_ratio"
    )
    assert rows_of(result, "site").estimate["north"] == 0
    assert "leaves out site = north" in only(result)["note"]
    assert only(result)["p_value"] == pytest.approx(only(rest)["p_value"])


def test_ratios_on_different_scales_are_not_compared():
    data = DATA.assign(y=DATA.y + np.where(DATA.sex == "F", 50, 6 * DATA.arm - 3))
    with quietly():
        result = pc.analyze("y ~ arm", "arm", 0.5, data, by="sex", estimand_fun="psi1 / psi0")
    assert np.isnan(only(result)["p_value"]) and "not on one scale" in only(result)["note"]
    assert rows_of(result, "sex").estimate["M"] < 0 and result.plot().axes[0].get_xscale() == "linear"


def test_an_arm_without_any_event_gives_no_test_of_a_ratio():
    data = DATA.assign(event=DATA.event * (1 - DATA.arm))
    with quietly():
        result = pc.analyze("event ~ arm", "arm", 0.5, data, by="sex", family="binomial", estimand_fun="psi1 / psi0")
    assert np.isnan(only(result)["p_value"]) and "in every subgroup" in only(result)["note"]


def test_each_contrast_of_several_arms_has_its_own_test():
    data = with_subgroups(450, arms=3)
    result = pc.analyze("y ~ arm", "arm", "observed", data, reference=0, by="sex", variance="sandwich")
    tests = result.interaction(pairs="all").set_index(["arm", "reference"]).p_value
    for arm, reference in [(1, 0), (2, 0), (2, 1)]:
        pair = data[data.arm.isin([arm, reference])]
        alone = pc.analyze("y ~ arm", "arm", "observed", pair, reference=reference, by="sex", variance="sandwich")
        assert tests[arm, reference] == pytest.approx(only(alone)["p_value"])


@pytest.mark.parametrize("outcome", ["y", "event"])
def test_rerandomisation_leaves_the_test_of_interaction_as_it_is(outcome):
    call = {"formula": f"{outcome} ~ arm + x", "exposure_indicator": "arm", "exposure_prob": 0.5, "data": DATA}
    redrawn = {"inference": {"name": "rerandomization", "draws": 199}}
    with quietly():
        result, alone = pc.analyze(**call, by="sex", **redrawn), pc.analyze(**call, subset='sex == "M"', **redrawn)
        assert only(result) == only(pc.analyze(**call, by="sex"))
        assert rows_of(result, "sex").p_value["M"] == alone.p_value


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(0.01, 100), st.floats(-50, 50))
def test_units_baselines_labels_and_order_do_not_matter(seed, unit, shift):
    data = with_subgroups(150, seed)
    other = data.assign(
        y=unit * (data.y + shift * data.arm + 7 * (data.site == "west")), site=data.site.str[::-1]
    ).iloc[::-1]
    with quietly():
        first, second = (only(pc.analyze("y ~ arm + x", "arm", 0.5, one, by="site")) for one in (data, other))
    assert first["p_value"] == pytest.approx(second["p_value"], rel=1e-6)


def test_a_true_interaction_is_found():
    data = long(DATA.assign(y=DATA.y + 2 * DATA.arm * (DATA.sex == "F")))
    options = {"estimator": {"name": "mmrm", "visit": "week"}, "participant": "id"}
    tests = pc.analyze("y ~ arm + x", "arm", 0.5, data, by=["sex", "site"], **options).interaction().p_value
    assert tests[0] < 0.001 and tests[1] > 0.05


def naive_jackknife(data, units):
    def gap(rows):
        means = rows.groupby(["g", "arm"]).y.mean()
        return means[1, 1] - means[1, 0] - means[0, 1] + means[0, 0]

    shifts = np.array([gap(data[units != unit]) - gap(data) for unit in units.unique()])
    error = np.sqrt((len(shifts) - 1) / len(shifts) * np.sum(shifts**2))
    return 2 * stats.t.sf(abs(gap(data)) / error, units.groupby(data.g).nunique().min() - 2)


@pytest.mark.parametrize("most", [100, 9])
def test_subgroups_that_share_clusters_get_a_jackknife(most, monkeypatch):
    monkeypatch.setattr(subgroups, "MAX_REFITS", most)
    data = clustered(20, np.random.default_rng(0), effects=(0, 1.2), spread=3)
    result = pc.analyze("y ~ arm", "arm", "observed", data, by="g", estimator=CLUSTER_MEANS)
    assert only(result)["method"] == "jackknife" and "cluster jackknife" in str(result)
    assert only(result)["p_value"] == pytest.approx(naive_jackknife(data, data.site % most), rel=1e-9)
    rows = rows_of(result, "g")  # taken as independent, they would show nothing
    assert only(result)["p_value"] < 0.05 and abs(np.diff(rows.estimate)[0]) < 1.96 * np.hypot(*rows.std_error)


def test_subgroups_of_whole_clusters_are_independent():
    data = clustered(20, np.random.default_rng(0)).assign(region=lambda rows: rows.site < 10)
    result = pc.analyze("y ~ arm", "arm", "observed", data, by="region", estimator=CLUSTER_MEANS)
    assert only(result)["method"] == "welch"
    with pytest.raises(pc.PostcardError, match="by holds 'site', which names the clusters"):
        pc.analyze("y ~ arm", "arm", "observed", data, by="site", estimator=CLUSTER_MEANS)


def test_too_few_shared_clusters_give_no_test():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"site": np.arange(72) // 12, "g": np.arange(72) % 6, "y": rng.normal(size=72)})
    data = data.assign(arm=data.site % 2)
    with quietly():
        result = pc.analyze("y ~ arm", "arm", "observed", data, by="g", estimator=CLUSTER_MEANS)
    assert np.isnan(only(result)["p_value"]) and "too few clusters" in only(result)["note"]


def test_a_subgroup_that_hangs_on_one_cluster_is_left_out_of_the_jackknife():
    data = clustered(20, np.random.default_rng(0))
    data.loc[data.site.isin([0, 1, 2]) & (data.g == 0), "g"] = 2
    with quietly():
        test = only(pc.analyze("y ~ arm", "arm", "observed", data, by="g", estimator=CLUSTER_MEANS))
    assert "leaves out g = 2" in test["note"]
    assert test["p_value"] == pytest.approx(naive_jackknife(data[data.g < 2], data.site[data.g < 2]), rel=1e-9)


@pytest.mark.parametrize("endpoint", calibration.ENDPOINTS)
def test_the_calibration_runs_the_test_that_analyze_does(endpoint):
    split, (_, formula, estimator, options) = "15 + 30 + 60 + 120", calibration.ENDPOINTS[endpoint]
    frames = calibration.draw(endpoint, split, 1, np.random.default_rng(0))
    data = pd.concat([frame.assign(g=g, id=frame.get("id", 0) + 1000 * g) for g, frame in enumerate(frames)])
    with quietly():
        result = pc.analyze(formula, "arm", 0.5, data, by="g", estimator=estimator, **options)
    assert only(result)["p_value"] == pytest.approx(calibration.p_values(endpoint, split, frames, 1)[0][0], rel=1e-6)


def test_the_level_holds_in_small_subgroups():
    level, below, above, _ = calibration.cell("Mean difference", "30 + 30", trials=4000)
    assert 0.04 < level < 0.06 and max(below, above) < 0.033


@pytest.mark.parametrize("endpoint", ["`mantel_haenszel`", "Risk difference, Wald's"])
def test_risks_in_many_small_subgroups_do_not_reject_too_often(endpoint):
    """Weights from each subgroup's own Wald variance rejected 17% and 8% here."""
    assert calibration.cell(endpoint, "8 of 20", trials=3000)[0] < 0.06


@pytest.mark.parametrize("estimand", ["ate", "psi1 / psi0"])
def test_risks_get_the_score_test_under_walds_inference_too(estimand):
    options = {"by": "site", "family": "binomial", "estimand_fun": estimand}
    with quietly():
        wald, score = (pc.analyze("event ~ arm + x", "arm", 0.5, DATA, **options, inference=i) for i in ("wald", None))
    assert only(wald) == only(score) and only(wald)["method"] == "score"


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_mantel_haenszel_in_one_stratum_gives_pearsons_statistic():
    """With Mantel and Haenszel's factor `(n - 1) / n`, which three subgroups of 50 share."""
    data, estimator = DATA.groupby("site").head(50).assign(all=1), {"name": "mantel_haenszel", "stratify": "all"}
    with quietly():
        result = pc.analyze("event ~ arm", "arm", 0.5, data, by="site", estimator=estimator)
    cells = data.groupby(["site", "arm"]).event.agg(["mean", "size"]).reset_index()
    family = sm.families.Binomial(sm.families.links.Identity())
    model = smf.glm("mean ~ site + arm", cells, family=family, var_weights=cells["size"])
    pearson = model.fit(tol=1e-13, maxiter=1000).pearson_chi2
    assert 2 * only(result)["statistic"] == pytest.approx(pearson * 49 / 50, rel=1e-4)


def test_leaving_out_the_most_extreme_subgroup_is_said_to_hide_an_interaction():
    data = DATA.assign(y=DATA.y + 100 * DATA.arm * (DATA.site == "north"))
    with quietly():
        note = only(pc.analyze("y ~ arm", "arm", 0.5, data, by="site", estimator="mann_whitney"))["note"]
    assert "leaves out site = north" in note and "can hide an interaction" in note


def test_what_belongs_to_one_analysis_is_pointed_to():
    result = pc.analyze("y ~ arm", "arm", 0.5, DATA, by="sex")
    with pytest.raises(AttributeError, match=r"overall\.unadjusted"):
        result.unadjusted()
    assert not hasattr(result, "no_such_thing")
