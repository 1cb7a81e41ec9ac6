"""What ``analyze`` gives and says. A report must not contradict itself."""

import gzip
import hashlib
import html
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

import prolific_sk as sk
from prolific_sk._report.times import Surface
from tests.trials import named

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
        html.unescape(re.sub(r"<style>.*</script>|<.*?>", " ", page, flags=re.S)).split()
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

    [leading] = analysis.tables["estimates"].to_dict("records")
    assert leading["estimate"] == pytest.approx(totals[1] / totals[0], rel=0.01)
    for words in (said(analysis), prose(analysis.to_html())):
        assert f"ratio 95% CI p treatment {leading['estimate']:.3f}" in words
        steps, active = re.search(r"Per day: ([\d+,]+) steps .*?; (\S+) active", words).groups()
        assert float(steps.replace(",", "")) == pytest.approx(totals[1] - totals[0], rel=0.02)
        assert float(active) == pytest.approx(moving[1] - moving[0], abs=0.1)
    assert {"Ratio of steps", "Time of day", "Mean steps in 30 minutes"} <= labels_in(drawn)
    assert "volume" in analysis.tables["channels"].index


def test_the_profile_alone_is_the_released_test_and_keeps_its_table(brisker):
    views, alone = (
        sk.analyze(*brisker, activity=activity, test=quick())
        for activity in (True, sk.ActivityProfile())
    )
    for analysis, step in [(views, sk.ActivityViews()), (alone, sk.ActivityProfile())]:
        pipeline = make_pipeline(step, quick()).set_output(transform="pandas").fit(*brisker)
        pd.testing.assert_frame_equal(analysis.test.summary(), pipeline[-1].summary(), rtol=1e-9)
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
    assert "Over time: for hip," in prose(analysis.to_html()) and "knee:" not in said(analysis)
    assert list(analysis.models) == ["hip", "knee"]
    assert analysis.tables["estimates"]["estimate"].to_dict() == pytest.approx(
        {"hip": 1, "knee": 0}, abs=0.05
    )
    assert {"Mean hip (deg)", "Mean knee", "Difference in hip (deg)"} <= labels_in(drawn)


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
    assert "Nothing was measured from 00:00 to 05:30" in said(analysis)
    assert analysis.by_position.query("start < 6")["estimate"].isna().all()
    for name in ["effects", *["ratio_effects"] * activity]:
        assert analysis.tables[name].query("position < 6")["estimate"].isna().all()


def test_the_result_is_a_headline_and_the_ordinary_models_table():
    curves, design = crossover([1.0] * 8, WILLIAMS, noise=1)
    analysis = sk.analyze(curves, design, test=quick(), labels={"outcome": "force", "unit": "N"})
    lines = analysis.to_text().splitlines()
    assert lines[0] == "Force: 12 subjects, 3 arms, 36 curves"
    evidence = f"p = {analysis.test.global_p_value_:g} (exact permutation test)"
    assert lines[2] == f"The curves differ between the arms: {evidence}"
    assert " ".join(lines[4].split()) == "against B mean difference (N) 95% CI p adjusted p"
    assert lines[-1] == f"Global p = {analysis.test.global_p_value_:g} (seed 0)"

    columns = pd.get_dummies(design[["treatment", "subject", "period"]].astype(str), dtype=float)
    columns = columns.drop(columns="treatment_B")
    expected = np.linalg.lstsq(columns, curves.mean(axis=1), rcond=None)[0][:2]
    rows = analysis.to_dict()["estimates"]
    assert [row["model"] for row in rows] == ["ordinary"] * 2 + ["with carryover"] * 2
    assert_allclose([row["estimate"] for row in rows[:2]], expected)
    assert [float(line.split()[1]) for line in lines[5:7]] == pytest.approx(expected, abs=0.005)
    sensitivity = re.search(r"allowing for it gives (\S+) and (\S+)", said(analysis))
    shown = list(map(float, sensitivity.groups()))
    assert shown == pytest.approx([row["estimate"] for row in rows[2:]], abs=0.005)
    assert "intervals are unadjusted" in " ".join(analysis.to_text().split())
    assert lines[2] in prose(analysis._repr_html_()) and repr(analysis) == analysis.to_text()


@pytest.mark.parametrize("primary", [None, sk.SummaryTest(n_resamples=99)])
def test_intervals_beside_adjusted_p_values_are_called_unadjusted(primary):
    curves, design = sk.make_crossover(6, sequences=WILLIAMS, n_days=2, n_points=8, random_state=0)
    text = sk.analyze(curves, design, primary=primary, test=quick()).to_text()
    assert "adjusted p" in text and "The intervals are unadjusted." in " ".join(text.split())


@pytest.mark.parametrize("sequences", [("AB", "BA"), ("A-B-", "B-A-"), WILLIAMS])
@pytest.mark.parametrize("carried", [0, 1])
def test_the_printed_result_is_short_even_when_there_is_much_to_say(sequences, carried):
    curves, design = crossover([1, 1, 0, -1, -1, 0, 2, 0], sequences, n_subjects=24, n_days=4)
    day = design.groupby(["subject", "period"]).cumcount().to_numpy()[:, None]
    active = ~design["treatment"].isin([0, "B"]).to_numpy()[:, None]
    curves += active * (day > 1) + carried * design["carryover"].to_numpy()[:, None]
    text = sk.analyze(
        curves, design, test=sk.PROLIFICTest(n_resamples=999, random_state=0)
    ).to_text()
    assert len(text.partition("\nNotes")[0].split()) <= 150 and len(text.splitlines()) <= 30


def test_a_flat_effect_names_no_time():
    text = said(sk.analyze(*crossover([1.0] * 8, n_subjects=20, n_days=3), test=quick()))
    assert "Over time: no evidence that the effect varies" in text
    assert "By day: no evidence that the effect varies" in text and "higher" not in text


def test_only_the_times_of_a_sharp_effect_are_named():
    effect = np.repeat([0, 1, 0, -1, 0], [30, 15, 30, 15, 10])
    analysis = sk.analyze(*crossover(effect, n_subjects=20), test=quick())
    assert "higher from point 30 to 44, lower from point 75 to 89" in said(analysis)
    alone = sk.PointwiseTest(n_resamples=199, random_state=0).fit(*crossover(effect, n_subjects=20))
    assert analysis.by_position.equals(alone.table_) and analysis.by_day is None


def test_bins_are_passed_on_and_bad_ones_refused():
    analysis = sk.analyze(*crossover([1.0] * 8), test=quick(), bins=[0, 4, 7])
    assert analysis.by_position[["start", "end"]].to_numpy().tolist() == [[0, 4], [4, 7]]
    with pytest.raises(ValueError, match="bin"):
        sk.analyze(*crossover([1.0] * 8), test=quick(), bins=[20, 30])


def test_carryover_is_found_beside_a_strong_treatment():
    curves, design = crossover([3.0] * 8, ["ABB", "BAA"], n_subjects=20)
    analysis = sk.analyze(curves + design[["carryover"]].to_numpy(), design, test=quick())
    text, result = said(analysis), analysis.to_dict()
    # In this design carryover does not bias the effect, so there is nothing to warn of.
    assert "Carryover: evidence at the 10% level" in text and "Warning" not in text
    assert result["carryover_test"]["p_value"] < 0.1 and not result["carryover_test"]["exact"]
    assert result["carryover_estimates"][0]["estimate"] == pytest.approx(1, abs=0.05)


def test_stage_1_is_never_offered_as_evidence_against_carryover():
    curves, design = crossover([3.0] * 8, ["A-B-", "B-A-"], n_subjects=20)
    analysis = sk.analyze(curves + 0.2 * design[["carryover"]].to_numpy(), design, test=quick())
    assert "carryover" not in analysis.test.conclusion()
    assert analysis.carryover_test.reject and analysis.carryover_test.exact
    assert "Carryover: not tested" in said(sk.analyze(*crossover([1.0] * 8), test=quick()))


def test_a_trial_that_could_not_reach_alpha_gives_the_models_p_value(drawn):
    curves, design = crossover([0.1] * 8, n_subjects=4)
    analysis = sk.analyze(curves, design, test=quick())
    model = sk.SummaryTest().fit(curves, design).model_p_value_
    for words in (said(analysis), prose(analysis.to_html())):
        shown = re.search(r"p = ([\d.]+) \(linear model; rests on its assumptions\)", words)
        assert float(shown[1]) == pytest.approx(model, rel=0.05)
        assert "No p-value can reach 0.05" in words


def test_one_order_for_everybody_is_refused_and_then_never_exact():
    curves, design = crossover([1.0] * 8, ["BABA"])
    with pytest.raises(ValueError, match="ignore_order=True"):
        sk.analyze(curves, design)
    question = sk.SummaryTest(n_resamples=199)
    for primary in (None, question):
        analysis = sk.analyze(curves, design, ignore_order=True, test=quick(), primary=primary)
        assert "cannot be separated from time" in said(analysis)
        assert not re.search(r"\bexact (perm|if)|, exact", prose(analysis.to_html()))
        assert '"exact": true' not in json.dumps(analysis.to_dict())
    means = curves.mean(axis=1).groupby(design["treatment"]).mean()
    assert analysis.tables["estimates"]["estimate"].item() == pytest.approx(means[1] - means[0])


def test_the_result_says_what_was_left_untested(brisker):
    published = sk.PROLIFICTest.as_published(n_resamples=199)
    text = said(sk.analyze(*brisker, activity=True, test=published))
    assert "Tested: only the running mean of log counts from 05:00 to 22:00" in text
    text = said(sk.analyze(*crossover([1.0] * 8), window=(2, 5), test=quick()))
    assert "Tested: only from point 2 to 5; the curves run from point 0 to 7" in text
    assert "Tested" not in said(sk.analyze(*brisker, activity=True, test=quick()))


def test_baselines_that_differ_by_arm_are_pointed_out():
    for effect, warned in [([1.0] * 4, True), ([0, 1, 1, 1], False)]:
        text = said(sk.analyze(*crossover(effect), baseline=(0, 0), test=quick()))
        assert ("Warning: The arms already differ at baseline" in text) == warned


def test_a_covariate_that_follows_the_sequence_takes_exact_out_of_the_headline():
    curves, design = crossover([1.0] * 8)
    group = design.groupby("subject")["treatment"].transform("first")
    text = said(sk.analyze(curves, named(design.assign(**{"site [x]": group})), test=quick()))
    assert "(approximate permutation test)" in text and "follows the randomised sequence" in text


def test_later_changes_to_the_input_change_nothing(drawn):
    curves, design = crossover([1.0] * 8)
    untouched = sk.analyze(curves.copy(), design.copy(), test=quick())
    analysis = sk.analyze(curves, design, test=quick())
    design["treatment"] = 1 - design["treatment"]
    curves.iloc[:, :] = 0
    assert analysis.to_html() == untouched.to_html() and analysis.design.equals(untouched.design)
    half = len(drawn) // 2
    for one, other in zip(drawn[:half], drawn[half:]):
        for line, same in zip(one.axes[0].lines, other.axes[0].lines, strict=True):
            assert_allclose(line.get_ydata(), same.get_ydata())


def test_checksums_and_versions_are_those_of_the_analysis(tmp_path, monkeypatch):
    curves, design = crossover([1.0] * 8)
    path = tmp_path / "trial.csv"
    design.join(curves).to_csv(path, index=False)
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    stored = pickle.dumps(sk.analyze(sk.read_trial(path), test=quick()))
    path.write_text("another file")
    monkeypatch.setattr("prolific_sk._report.analyze.__version__", "9.9")
    page = prose(pickle.loads(stored).to_html())
    assert digest in page and f"prolific_sk {sk.__version__}" in page


@pytest.mark.parametrize("compare", ["control", "overall"])
def test_no_figure_has_another_p_value_than_the_banner(drawn, compare):
    analysis = sk.analyze(*crossover([0.04] * 8, WILLIAMS), test=quick(compare=compare))
    banner = re.search(r"p = [\d.]+", prose(analysis.to_html()))[0]
    in_figures = [found for text in labels_in(drawn) for found in re.findall(r"p = [\d.]+", text)]
    assert in_figures == [banner] * (compare == "overall")


def test_doses_single_points_trials_and_axes_have_names(drawn):
    curves, design = crossover([3, 0, 0, 0, 0, 0], WILLIAMS, n_days=2)
    doses = design["treatment"].cat.rename_categories({"B": 0, "A": 20, "C": 50})
    design = design.assign(treatment=doses, day=design["day"].rank(method="dense"))
    labels = {"treatment": "dose", "day": "trial", "outcome": "force", "unit": "N"}
    analysis = sk.analyze(curves, design, test=quick(), labels=labels)
    text = said(analysis)
    assert "against dose 0" in text and "dose 20" in text
    assert "higher at point 0" in prose(analysis._repr_html_())
    assert "By trial:" in text and not re.search(r"\bday\b|0 (to|and) 0\b", text)
    analysis.to_html()
    assert {"Trial", "Mean force (N)", "Point along the curve"} <= labels_in(drawn)
    assert not {"Position", "Day"} & labels_in(drawn)


def arm_means(figures):
    return next(figure for figure in figures if figure.axes[0].get_ylabel().startswith("Mean"))


def test_two_arms_keep_their_own_names(drawn):
    curves, design = crossover([1.0] * 8)
    table = design.assign(arm=design["treatment"].map({0: "sham", 1: "insole"}))
    design = sk.make_design(table[["subject", "period", "arm"]], treatment="arm", control="sham")
    analysis = sk.analyze(curves, design, test=quick())
    page = prose(analysis.to_html())
    assert "against sham mean difference 95% CI p insole" in page and "sham → insole 6 6 6" in page
    assert [text.get_text() for text in arm_means(drawn).legends[0].texts] == ["sham", "insole"]
    assert analysis.to_dict()["effect_sizes"][0]["term"] == "treatment"


def test_the_report_shows_each_arms_mean_over_subjects(drawn):
    curves, design = crossover([1.0] * 8, n_days=3, noise=1)
    curves, design = curves[2:].mask(np.eye(len(design) - 2, 8, dtype=bool)), design[2:]
    page = sk.analyze(curves, design, test=quick()).to_html()
    means = curves.groupby([design["treatment"], design["subject"]]).mean().groupby(level=0).mean()
    assert_allclose([line.get_ydata() for line in arm_means(drawn).axes[0].lines], means)
    assert page.index("<img") < page.index("<h2") < page.index("<details")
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
    assert (
        prose(analysis.to_html("T")).count("The margin (difference between -2 and 2) is met") == 1
    )
    assert len(drawn[0].axes[0].collections[0].get_segments()) == 12


def test_figures_are_drawn_once_and_each_band_is_computed_once(drawn, monkeypatch, tmp_path):
    calls, effect = [], sk.FunctionalCrossoverModel.effect
    monkeypatch.setattr(
        sk.FunctionalCrossoverModel, "effect", lambda *args: calls.append(args[1]) or effect(*args)
    )
    analysis = sk.analyze(*crossover([1.0] * 8, ["A-B-", "B-A-"], n_days=3), test=quick())
    page = analysis.to_html()
    analysis.to_text(), analysis.to_dict(), analysis.write(tmp_path / "r.html", tmp_path)
    assert calls == ["treatment"] and len(drawn) == page.count("<img")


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
    stored = (Path(__file__).parents[1] / "stored" / "0.1.0-designs.pickle.gz").read_bytes()
    [old] = [it for it, *_ in pickle.loads(gzip.decompress(stored))[1] if type(it) is sk.Analysis]
    assert old.versions()["prolific_sk"] == "0.1.0" and "Over time" in old.to_text()
    assert "estimates" in old.tables and old.outcomes[0].plain == Surface(old.model)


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


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_an_arm_that_ends_early_on_a_trend_is_not_taken_for_an_effect(family):
    design = crossover([0.0], n_subjects=16, n_days=4)[1]
    day = design.groupby(["subject", "period"]).cumcount().to_numpy()
    counts = np.random.default_rng(0).poisson(20 + 10 * day[:, None], (len(design), 8))
    kept = ~((design["treatment"] == 1) & (day > 1) & (design["subject"] < 13)).to_numpy()
    data = counts[kept], design.assign(day=day)[kept]
    analysis = sk.analyze(*data, family=family, test=quick())
    [row] = analysis.tables["estimates"].to_dict("records")
    assert row["lower"] < (family == "poisson") < row["upper"] and "different days" in said(
        analysis
    )
    assert analysis.by_position["adjusted_p_value"].min() > 0.05
    with pytest.warns(sk.DataWarning, match="different days"):
        summary = sk.SummaryTest(n_resamples=199, random_state=0).fit(*data)
    assert summary.interval_[0] < 0 < summary.interval_[1] and not (
        summary.reject_ or summary.exact_
    )
    at_random = np.random.default_rng(1).random(len(design)) < 0.8
    data = counts[at_random], design.assign(day=day)[at_random]
    assert "different days" not in said(sk.analyze(*data, family=family, test=quick()))


def test_a_days_total_counts_only_the_measured_epochs(brisker):
    counts, design = brisker[0].astype(float), brisker[1]
    counts[:, :24] = np.nan
    totals = pd.Series(np.nansum(counts, axis=1)).groupby(design["treatment"]).mean()
    text = said(sk.analyze(counts, design, activity=True, test=quick()))
    shown = float(re.search(r"Per day: (\S+)", text)[1].replace(",", ""))
    assert shown == pytest.approx(totals[1] - totals[0], rel=0.03) and "whole day" not in text


def test_a_difference_of_shares_stays_near_the_paired_interval():
    design = crossover([0.0], n_subjects=20, n_days=3)[1]
    rng, active = np.random.default_rng(0), design["treatment"].to_numpy()
    logits = rng.normal(-1.5, 1, 21)[design["subject"]] + 2.5 * active
    events = rng.random((len(design), 8)) < 1 / (1 + np.exp(-logits[:, None]))
    text = said(sk.analyze(events, design, family="binomial", test=quick()))
    lower, upper = map(float, re.search(r"points \((\S+) to (\S+)\)", text).groups())
    shares = pd.Series(100 * events.mean(axis=1)).groupby([design["subject"], active]).mean()
    paired = shares.unstack().diff(axis=1)[1]
    assert lower < paired.mean() < upper < lower + 1.6 * (2 * 2.09 * paired.sem())


def test_carryover_is_estimated_also_without_its_column():
    curves, design = crossover([3.0] * 8, ["ABB", "BAA"], n_subjects=20)
    curves += design[["carryover"]].to_numpy()
    with_column, without = (
        sk.analyze(curves, table, test=quick())
        for table in (design, design.drop(columns="carryover"))
    )
    assert without.tables["estimates"].equals(with_column.tables["estimates"])
    assert "allowing for it gives" in said(without)


def test_a_carryover_term_that_cannot_be_fitted_is_mentioned():
    question = sk.SummaryTest(carryover=True, n_resamples=19)
    assert "no term for it" in said(
        sk.analyze(*crossover([1.0] * 8), primary=question, test=quick())
    )


def test_the_order_of_a_real_crossover_is_not_ignored():
    with pytest.raises(ValueError, match="one order for everybody"):
        sk.analyze(*crossover([1.0] * 8), ignore_order=True)


def test_times_are_named_in_the_primary_questions_positions():
    question = sk.SummaryTest(grid=[0, 2, 4, 24], n_resamples=19)
    curves, design = crossover([0, 0, 0, 1.0])
    analysis = sk.analyze(curves.to_numpy(), design, primary=question, test=quick())
    assert analysis.by_position["start"].tolist() == [0, 2, 4, 24]
