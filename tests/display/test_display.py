import io
import itertools
from html.parser import HTMLParser

import numpy as np
import pytest

import postcard_core as pc
from tests.conftest import make_trial

NASTY = '<script>alert("$x^$")</script>'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def nasty(seed):
    data = make_trial(seed=seed)
    data = data.assign(arm=np.where(data.arm, NASTY, "_control"), site=data.site.replace("west", NASTY))
    return data.assign(y=data.y.mask(data.index == 3)).rename(columns={"x": NASTY}, index={3: NASTY})


@pytest.fixture(scope="module")
def results():
    formula, history = f"y ~ arm + `{NASTY}`", nasty(1).drop(columns="arm")
    shared = {"missing": "drop", "reference": "_control"}
    training = {"prog_formula": f"y ~ site + `{NASTY}`", "learners": {NASTY: "glm"}, **shared}
    fit = pc.rctglm_with_prognosticscore(formula, "arm", 0.5, nasty(0), data_hist=history, **training)
    return {
        "analysis": fit,
        "diagnostics": fit.prog.diagnostics,
        "plan": pc.plan_trial(formula, history, 0.5, 0.5, exposure_indicator="arm", **training),
        "curve": pc.repeat_power_linear(1, {NASTY: "Y ~ X", "_hidden": "Y ~ 1"}),
        "simulation": pc.simulate_trials(
            formula, "arm", {NASTY: 0.5, "_control": 0.5}, n=100, n_sim=50, data_hist=history, target_effect=1, **shared
        ),
    }


@pytest.mark.parametrize("name", ["analysis", "diagnostics", "plan", "curve", "simulation"])
def test_text_stays_text_in_notebooks_and_plots(results, name):
    page = Page(results[name]._repr_html_())
    assert "script" not in page.tags and NASTY in page.text and NASTY in str(results[name])
    results[name].plot().savefig(io.BytesIO())  # as mathematics, the label would raise


@pytest.mark.parametrize(
    ("name", "headings"),
    [
        (
            "analysis",
            ["Gain over the unadjusted", "Calibration slope", "1 of 300 rows were excluded", "plug-in method"],
        ),
        ("plan", ["Safe bound", "predicts worse", "nested 5-fold", "1 historical controls lacked"]),
    ],
)
def test_reports_are_whole_escaped_and_self_contained(results, tmp_path, name, headings):
    result = results[name]
    html = result.report(tmp_path / "report.html", title=NASTY, sources={NASTY: NASTY}, notes=["A -99 was read."])
    page = Page(html)
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == html
    assert (
        "script" not in page.tags
        and len(page.links) == 2
        and all(link.startswith("data:image/png") for link in page.links)
    )
    record = result.provenance
    for text in (
        "A -99 was read.",
        *headings,
        *result.notes,
        NASTY,
        record["data_sha256"],
        record["prognostic_score"]["description"],
    ):
        assert text in page.text


def test_a_report_states_the_test_that_was_asked_for():
    fit = pc.rctglm(
        "count ~ arm + x",
        "arm",
        "observed",
        make_trial(arms=3),
        reference=0,
        family="poisson",
        estimand_fun="rate_ratio",
    )
    test = {"margin": 0.8, "alternative": "greater", "adjust": "holm", "pairs": "all"}
    text = Page(fit.report(level=0.9, **test)).text
    assert text.count("90% simultaneous interval") == text.count("against a margin of 0.8") == 3
    assert f"{fit.to_frame(**test).estimate[2]:.3f}" in text


def test_curve_labels_do_not_overlap():
    curve = pc.repeat_power_linear(0.6, {"one": "Y ~ X", "two": "Y ~ X", "three": "Y ~ log(X)", "four": "Y ~ 1"})
    figure = curve.plot()
    figure.draw_without_rendering()
    panel = figure.axes[0]
    texts = [*panel.get_legend().get_texts(), *panel.texts, panel.xaxis.label]
    assert [text.get_text() for text in texts[2:4]] == [f"three: n = {curve.required_n['three']}", "four: not reached"]
    assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in itertools.combinations(texts, 2))
