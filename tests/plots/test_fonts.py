"""Labels that the default font cannot draw."""

import io

import matplotlib
import pytest
from matplotlib.figure import Figure

import prolific_sk as sk
from prolific_sk._notes import collect
from prolific_sk._plots import style as fonts
from prolific_sk._plots.style import use_fallback_fonts

pytestmark = pytest.mark.filterwarnings("error:Glyph")
ARMS = ["安慰剂", "くすり"]


@pytest.fixture
def displays(trial):
    curves, design = trial
    arms = design["treatment"].astype("category").cat.rename_categories(ARMS).cat.as_ordered()
    design = design.assign(treatment=arms)

    def draw():
        test = sk.SummaryTest(n_resamples=19).fit(curves, design)
        shown = [
            sk.ArmMeansDisplay.from_data(curves, design, outcome="血压"),
            sk.SubjectCurvesDisplay.from_data(curves, design, subjects=[1]),
            sk.SummaryDisplay.from_estimator(test, outcome="血压"),
        ]
        for display in shown:
            display.figure_.savefig(io.BytesIO(), format="raw", dpi=30)
        return shown

    fonts._find_fonts.cache_clear()
    yield draw
    fonts._find_fonts.cache_clear()


def test_chinese_and_japanese_labels_are_drawn(displays):
    if fonts._find_fonts(frozenset("".join(ARMS)))[1]:
        pytest.skip("no Chinese or Japanese font is installed")
    before = list(matplotlib.rcParams["font.family"])
    with collect(silent=True) as notes:
        means, _, summary = displays()
    assert "font-missing" not in [note.code for note in notes]
    assert means.ax_.get_ylabel() == "Mean 血压"
    assert [label.get_text() for label in summary.axes_[0].get_xticklabels()] == ARMS
    assert matplotlib.rcParams["font.family"] == before


def test_without_such_a_font_there_is_one_note(displays, monkeypatch):
    monkeypatch.setattr(fonts, "_installed_fonts", list)
    with collect(silent=True) as notes:
        means, *_ = displays()
    assert [note.code for note in notes].count("font-missing") == 1
    assert means.ax_.get_ylabel() == "Mean □□"


def test_no_font_is_looked_for_if_the_default_will_do(monkeypatch):
    monkeypatch.setattr(fonts, "_find_fonts", None)
    figure = Figure()
    label = figure.subplots().set_ylabel("Größe (µm),\nΣ 1/p")
    use_fallback_fonts(figure)
    assert label.get_fontfamily() == matplotlib.rcParams["font.family"]
