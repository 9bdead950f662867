"""Labels get a font that has their letters, or a word on the boxes. Only matplotlib's own fonts are on offer."""

import io
import warnings

import matplotlib
import pytest
from matplotlib import font_manager
from matplotlib.figure import Figure

import postcard_core as pc

IN_ANOTHER_FONT, IN_NO_FONT = "の", "安慰剂"


@pytest.fixture(autouse=True)
def own_fonts_and_no_warnings(monkeypatch):
    own = [font for font in font_manager.fontManager.ttflist if font.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    settings = matplotlib.rcParams.copy()
    with warnings.catch_warnings(action="error", category=UserWarning):
        yield
    assert dict.items(matplotlib.rcParams) == dict.items(settings)


def fit(trial, label):
    data = trial.assign(arm=[("a", "b", label)[row % 3] for row in range(len(trial))])
    return pc.rctglm("y ~ arm", "arm", "observed", data, reference="a")


def draw(figure):
    figure.savefig(io.BytesIO(), format="png")


def test_another_font_supplies_the_letters(trial):
    result = fit(trial, IN_ANOTHER_FONT)
    assert "No installed font" not in result.report()
    for figure in (result.plot(), pc.plot_forest({"": result}, ax=Figure().subplots())):
        draw(figure)
        assert figure.axes[0].get_yticklabels()[1].get_fontfamily()[1:] == ["STIXGeneral"]


def test_a_report_says_which_labels_lack_letters(trial):
    assert f"No installed font has all the letters of &#x27;{IN_NO_FONT} vs a" in fit(trial, IN_NO_FONT).report()


def test_a_plot_warns_once(trial):
    figure = fit(trial, IN_NO_FONT).plot()
    with pytest.warns(pc.PostcardWarning, match=f"{IN_NO_FONT}.*Install a font") as caught:
        draw(figure)
        draw(figure)
    assert len(caught) == 1


def test_a_plot_in_the_users_figure_warns(trial):
    figure = pc.plot_forest({"": fit(trial, IN_NO_FONT)}, ax=Figure().subplots())
    with pytest.warns(UserWarning) as caught:
        draw(figure)
    assert [item.category for item in caught].count(pc.PostcardWarning) == 1
