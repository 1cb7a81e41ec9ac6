"""What ``analyze`` gives and says. A report must not contradict itself."""

import gzip
import html
import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

import prolific_sk as sk
from prolific_sk.report.outcomes import Surface

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WILLIAMS = ["ABC", "BCA", "CAB", "CBA", "ACB", "BAC"]


def quick(**params):
    return sk.PROLIFICTest(n_resamples=199, random_state=0, **params)


def crossover(effect, sequences=("AB", "BA"), n_subjects=12, n_days=1, noise=0.1):
    """White noise, and ``effect`` added to every arm but the control, B."""
    effect = np.asarray(effect, float)
    design = sk.make_crossover(n_subjects, sequences=sequences, n_days=n_days, random_state=0)[1]
    active = ~design["treatment"].isin([0, "B"]).to_numpy()
    values = np.random.default_rng(0).normal(0, noise, (len(design), len(effect)))
    return pd.DataFrame(values + active[:, None] * effect), design


def said(analysis):
    return " ".join(analysis.to_text().split())


def prose(page):
    return " ".join(
        html.unescape(re.sub(r"<style>.*</style>|<.*?>", " ", page, flags=re.S)).split()
    )


@pytest.fixture
def drawn(monkeypatch):
    """The figures that were saved, in place of their pictures."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    return figures


def labels_in(figures):
    axes = [ax for figure in figures for ax in figure.axes]
    texts = [
        (ax.get_title(), ax.get_title("left"), ax.get_xlabel(), ax.get_ylabel()) for ax in axes
    ]
    return {text for four in texts for text in four}


@pytest.fixture(scope="module")
def brisker():
    """Half-hourly steps, 30% more of them on the drug."""
    design = sk.make_crossover(12, sequences=["AB", "BA"], n_days=4, random_state=0)[1]
    rng, shape = np.random.default_rng(0), (len(design), 48)
    rate = 200 * 1.3 ** design["treatment"].to_numpy()[:, None]
    return rng.poisson(rate, shape) * (rng.random(shape) < 0.4), design


def test_counts_lead_with_their_ratio_and_daily_differences(brisker, drawn):
    counts, design = brisker
    analysis = sk.analyze(*brisker, activity=True, test=quick(), labels={"outcome": "steps"})
    totals = pd.Series(counts.sum(axis=1)).groupby(design["treatment"]).mean()
    moving = pd.Series((counts > 0).sum(axis=1)).groupby(design["treatment"]).mean()
    ratio, found = analysis.tables["ratios"].loc["treatment"], analysis.tables["differences"]
    assert ratio["ratio"] == pytest.approx(totals[1] / totals[0], rel=0.01)
    assert ratio["ratio_lower"] < 1.3 < ratio["ratio_upper"]
    found = found.loc["treatment", "estimate"]
    assert found["counts a day"] == pytest.approx(totals[1] - totals[0], rel=0.02)
    assert found["active 30-minute epochs a day"] == pytest.approx(moving[1] - moving[0], abs=0.05)

    text, page = said(analysis), prose(analysis.to_html())
    for words in (text, page):
        assert words.index(f"ratio of mean steps was {ratio['ratio']:.3f}") < words.index(
            "We analy"
        )
        assert "steps a day" in words and "geometric" not in words
    assert re.findall(r"[+-][\d.]+%", text) == [f"{ratio['ratio'] - 1:+.1%}"]
    assert {"Ratio of steps", "Time of day", "Mean steps in 30 minutes"} <= labels_in(drawn)
    assert "volume" in analysis.tables["channels"].index


def test_the_profile_alone_is_the_released_test_and_keeps_its_table(brisker):
    views, alone = (
        sk.analyze(*brisker, activity=activity, test=quick())
        for activity in (True, sk.ActivityProfile())
    )
    for analysis, step in [(views, sk.ActivityViews()), (alone, sk.ActivityProfile())]:
        pipeline = make_pipeline(step, quick()).set_output(transform="pandas").fit(*brisker)
        assert analysis.test.summary().equals(pipeline[-1].summary())
    profiles = alone.profile.transform(brisker[0])
    size = sk.FunctionalCrossoverModel().fit(profiles, brisker[1]).effect_size()
    for analysis in (views, alone):
        assert_allclose(analysis.tables["effect_sizes"].loc["treatment"], size)
    for test in (sk.PROLIFICTest.as_published(), sk.AdaptedZCTest(n_resamples=19)):
        assert sk.analyze(*brisker, activity=True, test=test).views is None


def test_a_family_adds_ratios_and_an_odds_ratio_is_no_percentage(brisker):
    counts, design = brisker
    analysis = sk.analyze(counts > 0, design, family="binomial", test=quick())
    expected = sk.FunctionalCrossoverModel(family="binomial").fit(counts > 0, design).effect_size()
    assert analysis.tables["ratios"]["ratio"].item() == pytest.approx(expected["ratio"])
    assert "odds ratio" in said(analysis) and not re.search(r"[+-][\d.]+%", said(analysis))
    with pytest.raises(ValueError, match="values from 0 to 1, but subject 1 has"):
        sk.analyze(counts, design, family="binomial")


def test_each_channel_has_its_model(drawn):
    hip, design = crossover([1.0] * 8)
    knee = crossover([0.0] * 8)[0]
    curves = pd.concat({"hip": hip, "knee": knee}, axis=1)
    analysis = sk.analyze(curves, design, test=quick(), labels={"unit": {"hip": "deg"}})
    for name in ("hip", "knee"):
        size = sk.FunctionalCrossoverModel().fit(curves[name], design).effect_size()
        assert_allclose(analysis.tables["effect_sizes"].loc[(name, "treatment")], size)
    assert [row["reject"] for row in analysis.to_dict()["channels"]] == [True, False]
    assert "hip was clearly higher" in prose(analysis.to_html()) and list(analysis.models) == [
        "hip",
        "knee",
    ]
    assert {"Mean hip (deg)", "Mean knee", "Change in hip (deg)"} <= labels_in(drawn)


def test_points_before_the_dose_are_neither_tested_nor_averaged():
    curves, design = crossover([0, 0, 1, 1, 1, 1, 5, 5])
    curves.columns = [-2, -1, 1, 2, 3, 4, 5, 6]
    analysis = sk.analyze(curves, design, baseline=(-2, -1), window=(None, 4), test=quick())
    after, adjusted = sk.adjust_for_baseline(curves, design, (-2, -1))
    assert analysis.test.summary().equals(quick().fit(after[[1, 2, 3, 4]], adjusted).summary())
    assert set(analysis.tables["effects"]["position"]) == {1, 2, 3, 4}
    assert analysis.tables["effect_sizes"]["estimate"].item() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("activity", [False, True])
def test_nothing_is_claimed_where_nothing_was_measured(brisker, activity):
    times = [f"{half // 2:02d}:{30 * (half % 2):02d}" for half in range(48)]
    counts = pd.DataFrame(brisker[0].astype(float), columns=times)
    counts.loc[:, :"05:30"] = np.nan
    analysis = sk.analyze(counts, brisker[1], activity=activity, test=quick())
    assert "Nothing can be said from 00:00 to 05:30" in said(analysis)
    assert "the measured part of" in said(analysis)
    for name in ["effects", *["ratio_effects"] * activity]:
        assert analysis.tables[name].query("position < 6")["estimate"].isna().all()


def test_a_band_that_the_test_does_not_confirm_is_a_lead():
    """An effect of about four standard errors shows at 95%, but not at so strict a level."""
    strict = sk.PROLIFICTest(alpha=0.0002, random_state=0)
    analysis = sk.analyze(*crossover([0.04] * 8, n_subjects=24), test=strict)
    text = said(analysis)
    assert text.startswith("No clear evidence") and "seemed higher" in text
    assert "clearly" not in text and text.count("Both can hold") == 2


def test_a_test_that_no_band_confirms_is_explained():
    text = said(sk.analyze(*crossover([1, 1, 1, 1, -1, -1, -1, -1]), test=quick()))
    assert "The test found a change that the average does not show. Both can hold" in text


@pytest.mark.parametrize(("carried", "level"), [(1.0, 0.0), (0.0, 1.0)])
def test_carryover_and_its_band_are_reconciled(carried, level):
    curves, design = crossover([1.0] * 8, ["A-B-", "B-A-"])
    curves += carried * design["carryover"].to_numpy()[:, None]
    text = said(sk.analyze(curves, design, test=quick(alpha_carryover=level)))
    assert "Both can hold" in text.partition("Did it linger?")[2]
    assert "Did it linger?" not in said(sk.analyze(curves, design, test=quick()))


def test_a_trial_that_could_not_reach_alpha_says_so_first(drawn):
    analysis = sk.analyze(*crossover([1.0] * 8, n_subjects=4), test=quick())
    page = prose(analysis.to_html("T"))
    assert said(analysis).startswith("No p-value could have reached 0.05")
    assert page.startswith("T T No p-value could have reached 0.05")
    assert "o clear evidence" not in page and "clearly" not in page


@pytest.mark.parametrize("compare", ["control", "overall"])
def test_no_figure_has_another_p_value_than_the_banner(drawn, compare):
    analysis = sk.analyze(*crossover([0.04] * 8, WILLIAMS), test=quick(compare=compare))
    banner = re.search(r"p = [\d.]+", prose(analysis.to_html()))[0]
    in_figures = [found for text in labels_in(drawn) for found in re.findall(r"p = [\d.]+", text)]
    assert in_figures == [banner] * (compare == "overall")


def test_stretches_are_named_one_by_one():
    effect = np.repeat([1, 0, -1, 0, 1], [30, 15, 30, 15, 10])
    analysis = sk.analyze(*crossover(effect), test=quick())
    higher, lower = (
        re.search(rf"clearly {word} (.*?);", said(analysis))[1] for word in ("higher", "lower")
    )
    for words, sign in [(higher, 1), (lower, -1)]:
        runs = analysis.tables["stretches"].query(f"sign == {sign}")[["start", "end"]]
        named = re.findall(r"from point (\d+) to (\d+)", words)
        assert np.array(named, float).tolist() == runs.to_numpy().tolist()[: len(named)]
    assert higher.startswith("from point 0 to") and higher.endswith("to 99") and " and " in higher


def test_doses_single_points_trials_and_axes_have_names(drawn):
    curves, design = crossover([3, 0, 0, 0, 0, 0], WILLIAMS, n_days=2)
    doses = design["treatment"].cat.rename_categories({"B": 0, "A": 20, "C": 50})
    design = design.assign(treatment=doses, day=design["day"].rank(method="dense"))
    labels = {"treatment": "dose", "day": "trial", "outcome": "force", "unit": "N"}
    analysis = sk.analyze(curves, design, test=quick(), labels=labels)
    when = said(analysis).partition("When?")[2]
    assert "With dose 20, force was clearly higher at point 0" in when
    assert "trial 2" in when and not re.search(r"\bday\b|0 (to|and) 0\b", when)
    analysis.to_html()
    assert {"Trial 2", "Mean force (N)", "Point along the curve"} <= labels_in(drawn)
    assert not {"Position", "Day"} & labels_in(drawn)


def test_two_arms_keep_their_own_names(drawn):
    curves, design = crossover([1.0] * 8)
    table = design.assign(arm=design["treatment"].map({0: "sham", 1: "insole"}))
    design = sk.make_design(table[["subject", "period", "arm"]], treatment="arm", control="sham")
    analysis = sk.analyze(curves, design, test=quick())
    page = prose(analysis.to_html())
    assert "Against sham" in page and "with insole" in page and "sham → insole 6 6 6" in page
    assert [text.get_text() for text in drawn[0].legends[0].texts] == ["sham", "insole"]
    assert analysis.to_dict()["effect_sizes"][0]["term"] == "treatment"


def test_the_report_opens_with_each_arms_mean_over_subjects(drawn):
    curves, design = crossover([1.0] * 8, n_days=3, noise=1)
    curves, design = curves[2:].mask(np.eye(len(design) - 2, 8, dtype=bool)), design[2:]
    page = sk.analyze(curves, design, test=quick()).to_html()
    means = curves.groupby([design["treatment"], design["subject"]]).mean().groupby(level=0).mean()
    assert_allclose([line.get_ydata() for line in drawn[0].axes[0].lines], means)
    assert page.index("<img") < page.index("<h3")
    display = sk.ArmMeansDisplay.from_data(curves.fillna(0), design, pooled=4, ax=Figure().gca())
    assert display.means.index.tolist() == [1.5, 5.5]


def test_subjects_are_counted_by_sequence_and_period():
    curves, design = sk.make_crossover(20, dropout=0.5, n_days=2, n_points=8, random_state=0)
    table = sk.analyze(curves, design, test=quick()).tables["sequence_counts"]
    first = design.groupby("subject")["treatment"].transform("first")
    expected = design.groupby([first, "period"])["subject"].nunique().unstack()
    assert table.iloc[:, 1:].to_numpy().tolist() == expected.to_numpy().tolist()
    assert table.index[1] == "treatment → control → control → control"


def test_the_primary_question_leads_and_shows_its_subjects(drawn):
    curves, design = crossover([1.0] * 8)
    question = sk.SummaryTest("peak", margin=2, n_resamples=99)
    analysis = sk.analyze(curves, design, primary=question, window=(2, 5), test=quick())
    alone = question.set_params(window=(2, 5), random_state=0).fit(curves, design)
    assert analysis.tables["primary"].equals(alone.contrasts_)
    assert analysis.to_dict()["primary"]["equivalent"] is True
    assert prose(analysis.to_html("T")).startswith("T T Primary result The margin is met")
    assert len(drawn[1].axes[0].collections[0].get_segments()) == 12


def test_figures_are_drawn_once_and_each_band_is_computed_once(drawn, monkeypatch, tmp_path):
    calls, effect = [], sk.FunctionalCrossoverModel.effect
    monkeypatch.setattr(
        sk.FunctionalCrossoverModel, "effect", lambda *args: calls.append(args[1]) or effect(*args)
    )
    analysis = sk.analyze(*crossover([1.0] * 8, ["A-B-", "B-A-"], n_days=3), test=quick())
    page = analysis.to_html()
    analysis.to_text(), analysis.to_dict(), analysis.write(tmp_path / "r.html", tmp_path)
    assert calls == ["treatment", "carryover"] and len(drawn) == page.count("<img")


def test_no_table_is_left_over_from_an_earlier_run(brisker, tmp_path):
    sk.analyze(*brisker, family="poisson", test=quick()).write(tables=tmp_path)
    assert len(pd.read_csv(tmp_path / "ratios.csv")) == 1
    sk.analyze(*brisker, test=quick()).write(tables=tmp_path)
    assert pd.read_csv(tmp_path / "ratios.csv").empty and not (tmp_path / "primary.csv").exists()


def test_analyses_are_stored_and_old_ones_gain_the_new_tables(brisker):
    analysis = sk.analyze(
        *brisker, activity=True, primary=sk.SummaryTest(n_resamples=19), test=quick()
    )
    assert pickle.loads(pickle.dumps(analysis)).to_dict() == analysis.to_dict()
    pytest.importorskip("pandas", minversion="3", reason="pandas 3 pickled the stored analysis")
    stored = (Path(__file__).with_name("stored") / "0.1.0-designs.pickle.gz").read_bytes()
    [old] = [it for it, *_ in pickle.loads(gzip.decompress(stored))[1] if type(it) is sk.Analysis]
    assert "sequence_counts" in old.tables and replace(old).outcomes[0].plain == Surface(old.model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"activity": True, "baseline": (0, 1)}, "whole days"),
        ({"labels": {"units": "ms"}}, "labels has 'units'"),
        ({"test": sk.SummaryTest()}, "goes in primary="),
        ({"window": (50, 60)}, "holds no point"),
        ({"primary": sk.SummaryTest(log=True)}, "The primary question: "),
    ],
)
def test_choices_that_cannot_be_met_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sk.analyze(*crossover([1.0] * 8), **options)
