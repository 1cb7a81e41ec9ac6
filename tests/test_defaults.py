"""Cases in which a careless default would give a wrong answer. All data are simulated."""

import html
import itertools
import json
import pickle
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import trapezoid
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import prolific_sk as sk
from prolific_sk._notes import with_code
from tests.trials import WILLIAMS_3

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HOURS = np.array([0, 0.5, 1, 2, 4, 8, 12, 24])
SIZES = ["estimate", "lower", "upper"]
QUICK = {"n_resamples": 99, "random_state": 0}


def design_of(sequences=("AB", "BA"), n_subjects=12, n_days=1):
    design = sk.make_crossover(n_subjects, sequences=sequences, n_days=n_days, random_state=0)[1]
    design = design.drop(columns="carryover")
    if n_days == 1:
        return design.drop(columns="day")
    return design.assign(day=design.groupby(["subject", "period"]).cumcount() + 1)


def noise(design, n_points=1, seed=0):
    return np.random.default_rng(seed).normal(size=(len(design), n_points))


def concentrations(design, ratio=1.25):
    """Without noise within subjects, so that a fair comparison gives the ratio itself."""
    level = design[["subject"]].to_numpy() * np.where(design[["treatment"]], ratio, 1)
    return pd.DataFrame(level * (np.exp(-0.1 * HOURS) - np.exp(-HOURS)), columns=HOURS)


def analysis_of(curves, design=None, **options):
    return sk.analyze(curves, design, test=sk.PROLIFICTest(**QUICK), **options)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with a replicate design in trial.csv."""
    monkeypatch.chdir(tmp_path)
    design = design_of(["ABAB", "BABA"])
    values = noise(design) + design[["treatment"]].to_numpy() * (design[["subject"]] % 3).to_numpy()
    design.assign(value=values).to_csv("trial.csv", index=False)
    return tmp_path


def test_parallel_groups_have_welchs_standard_error():
    design = pd.DataFrame({"subject": range(40), "treatment": [0] * 30 + [1] * 10})
    values = noise(design) * np.where(design[["treatment"]], 3, 1)
    row = sk.SummaryTest(**QUICK).fit(values, design).contrasts_.iloc[0]
    welch = stats.ttest_ind(values[30:, 0], values[:30, 0], equal_var=False)
    assert row["estimate"] / row["standard_error"] == pytest.approx(welch.statistic)


def test_a_margin_in_a_replicate_design_is_judged_by_the_robust_interval(folder, command):
    asked = "test trial.csv --summary mean --margin 2 --resamples 99 --json"
    [default], [ordinary] = (
        command(f"{asked} {flag}")["primary"]["contrasts"] for flag in ("", "--ordinary")
    )
    assert default["upper"] == default["robust_upper"] != ordinary["upper"]
    assert (default["degrees_of_freedom"], ordinary["degrees_of_freedom"]) == pytest.approx(
        (10, 32)
    )


def test_an_arm_of_one_subject_has_the_ordinary_interval_and_the_others_stay_robust():
    arms = pd.Categorical(list("A" * 6 + "B" * 6 + "C"), ordered=True)
    design = pd.DataFrame({"subject": range(13), "treatment": arms})
    default, ordinary = (
        sk.SummaryTest(robust=robust, **QUICK).fit(noise(design), design)
        for robust in ("auto", False)
    )
    assert default.interval_.loc["C"].equals(ordinary.interval_.loc["C"])
    assert default.interval_.loc["B", "upper"] == default.contrasts_.loc["B", "robust_upper"]
    assert with_code(default.notes_, "ordinary-interval")


@pytest.mark.parametrize(
    ("planned", "typed", "df"),
    [("", "--ordinary", 32), ("--robust", "--ordinary", 32), ("--ordinary", "--robust", 10)],
)
def test_the_command_line_chooses_the_interval_against_a_plan(planned, typed, df, folder, command):
    command(f"test trial.csv --resamples 99 {planned} --save-plan plan.toml")
    result = command(f"test --plan plan.toml {typed} --json")
    assert result["estimates"][0]["df"] == pytest.approx(df)
    assert [item["option"] for item in result["plan"]["overrides"]] == [typed[2:]]


@pytest.mark.parametrize("summary", ["area", "mean", "peak"])
@pytest.mark.parametrize("lost", [[24], [8, 12, 24], [1, 2, 4], [0, 0.5]])
def test_samples_that_one_arm_loses_do_not_bias_a_ratio(summary, lost):
    design = design_of()
    curves = concentrations(design) * np.exp(1e-6 * noise(design))
    curves.loc[(design["treatment"] == 1) & (design["subject"] <= 6), lost] = np.nan
    test = sk.SummaryTest(summary, log=True, **QUICK).fit(curves, design)
    assert test.estimate_ == pytest.approx(1.25, rel=1e-5)
    assert "For 6 subjects" in with_code(test.notes_, "shared-times")[0]


@pytest.mark.parametrize(("sequences", "n_days"), [(["A", "B"], 1), (["AB", "BA"], 3)])
def test_where_no_period_can_be_cut_to_match_a_gap_follows_the_mean_curve(sequences, n_days):
    design = design_of(sequences, n_days=n_days)
    whole = concentrations(design) * np.exp(1e-6 * noise(design))
    gappy = whole.copy()
    gappy.loc[design.index[design["treatment"] == 1][::2], [2, 24]] = np.nan
    expected, found = (
        sk.SummaryTest("area", log=True, **QUICK).fit(c, design) for c in (whole, gappy)
    )
    assert found.estimate_ == pytest.approx(expected.estimate_, rel=1e-5)


@given(seed=st.integers(0, 999), even=st.booleans(), n_days=st.sampled_from([1, 3]))
def test_there_is_one_mean(seed, even, n_days):
    design = design_of(n_days=n_days)
    curves = pd.DataFrame(noise(design, 8, seed), columns=range(8) if even else HOURS)
    curves = curves.mask(noise(design, 8, seed + 1) > 1.5)
    leading = sk.analyze(curves, design, test=sk.PROLIFICTest(n_resamples=1)).tables["estimates"]
    summary = sk.SummaryTest("mean", **QUICK).fit(curves, design)
    assert_allclose(summary.contrasts_[SIZES], leading[SIZES][:1])
    if not even:
        area = sk.SummaryTest("area", **QUICK).fit(curves, design).summaries_["value"]
        spans = (area / summary.summaries_["value"]).round(9)
        assert spans.isin(np.subtract.outer(HOURS, HOURS).ravel()).all()


@pytest.mark.parametrize("baseline", [(0, 0), (-30, 0), (-30, -30)])
def test_an_incremental_area_is_above_the_baseline_from_time_0(baseline):
    design, minutes = design_of(), [-30, 0, 30, 60, 120]
    rise = np.array([0, 0, 4, 2, 0]) * (1 + design[["treatment"]].to_numpy() + noise(design) / 99)
    curves = pd.DataFrame(90 + 5 * noise(design, seed=1) + rise, columns=minutes)
    primary = sk.SummaryTest("incremental-area", **QUICK)
    by_analysis = analysis_of(curves, design, primary=primary, baseline=baseline).primary
    by_hand = primary.fit(*sk.adjust_for_baseline(curves, design, baseline))
    for test in (by_analysis, by_hand):
        assert_allclose(test.summaries_["value"], trapezoid(rise, minutes))


ESTIMATORS = {
    "PROLIFICTest": lambda **k: sk.PROLIFICTest(**QUICK, **k),
    "AdaptedZCTest": lambda **k: sk.AdaptedZCTest(null="chi2", **QUICK, **k),
    "SummaryTest": lambda **k: sk.SummaryTest(**QUICK, **k),
    "CurveEquivalenceTest": lambda **k: sk.CurveEquivalenceTest(1, **k),
    "PointwiseTest": lambda **k: sk.PointwiseTest(**QUICK, **k),
    "ContrastTest": lambda **k: sk.ContrastTest("treatment - control", **QUICK, **k),
    "CarryoverTest": lambda **k: sk.CarryoverTest(**QUICK, **k),
    "FunctionalCrossoverModel": sk.FunctionalCrossoverModel,
    "MarginalFPCA": sk.MarginalFPCA,
}


def numbers_of(fitted):
    if hasattr(fitted, "result_"):
        return np.append(fitted.result_.table.select_dtypes(float), fitted.result_.p_value)
    return fitted.effect_size() if hasattr(fitted, "effect_size") else fitted.explained_variance_


@pytest.mark.parametrize("name", ESTIMATORS)
def test_only_named_columns_are_adjusted_for(name):
    curves, design = sk.make_crossover(12, 0.02, 1, n_days=2, n_points=8, random_state=0)
    table, make = design.assign(peak=curves.max(axis=1)), ESTIMATORS[name]
    plain = numbers_of(make().fit(curves, design))
    with pytest.warns(sk.DataWarning, match="were not used: peak"):
        assert_allclose(numbers_of(make().fit(curves, table)), plain)
    adjusted = numbers_of(make(covariates=["peak"]).fit(curves, table))
    assert not np.allclose(adjusted, plain, equal_nan=True)
    marked = sk.make_design(table, covariates=["peak"])
    assert_allclose(numbers_of(make().fit(curves, marked)), adjusted)
    with pytest.raises(ValueError, match="covariates has 'age'"):
        make(covariates=["age"]).fit(curves, table)


def test_covariates_are_named_once_for_an_analysis_and_for_folds():
    curves, design = sk.make_crossover(12, n_days=2, n_points=8, random_state=0)
    table = design.assign(peak=curves.max(axis=1), age=np.sin(design.index))
    for options, expected in [({}, []), ({"covariates": "age"}, ["age"])]:
        assert analysis_of(curves, table, **options).to_dict()["covariates"] == expected
    marked = sk.make_design(table, covariates=["age"])
    folds = cross_validate(
        sk.PROLIFICTest(), curves, marked, cv=sk.SubjectKFold(2), return_estimator=True
    )
    assert all("age" in test.estimators_[0].fixed_effects_ for test in folds["estimator"])
    stored = pickle.loads(pickle.dumps(sk.TrialData(pd.DataFrame(curves), table)))
    assert analysis_of(stored).to_dict()["covariates"] == []


@pytest.mark.parametrize("form", ["category", "dictionary", "text"])
def test_only_an_ordered_category_says_which_arm_is_the_control(form):
    design = design_of().sort_values("treatment", ascending=False, ignore_index=True)
    values = noise(design) + 5 * design[["treatment"]].to_numpy()

    def with_arms(control):
        table = design.assign(treatment=np.where(design["treatment"], "drug", control))
        if form == "dictionary":
            columns = {name: pa.array(column.tolist()) for name, column in table.items()}
            return pa.table(columns | {"treatment": columns["treatment"].dictionary_encode()})
        return table.astype({"treatment": "category" if form == "category" else object})

    for prepare in (sk.make_design, lambda table: table):
        assert sk.SummaryTest(**QUICK).fit(values, prepare(with_arms("placebo"))).estimate_ > 4
        with pytest.raises(ValueError, match="Name the control"):
            sk.SummaryTest(**QUICK).fit(values, prepare(with_arms("usual")))


@pytest.mark.parametrize("pattern", ["conc_{:g}", "{:g}h", "{:g} hours", "{:g}"])
def test_a_frames_headings_are_read_as_a_files(pattern, tmp_path):
    design = design_of()
    curves = concentrations(design) + noise(design, 8) / 9
    headed = curves.rename(columns=pattern.format)
    design.join(headed).to_csv(tmp_path / "trial.csv", index=False)
    data = sk.read_trial(tmp_path / "trial.csv")
    for table in (headed, data.curves):
        areas = sk.SummaryTest("area", **QUICK).fit(table, design).summaries_["value"]
        assert_allclose(areas, trapezoid(curves, HOURS))


def test_positions_that_were_lost_or_contradicted_are_refused():
    design = design_of()
    curves, area = concentrations(design) + noise(design, 8) / 9, sk.SummaryTest("area", **QUICK)
    scaler = StandardScaler().set_output(transform="pandas")
    with pytest.raises(ValueError, match="'x0', 'x1'.* do not say where"):
        make_pipeline(scaler, area).fit(curves, design)
    make_pipeline(scaler, sk.SummaryTest("peak", **QUICK)).fit(curves, design)
    with pytest.raises(ValueError, match="spaced otherwise"):
        sk.SummaryTest("area", grid=range(8)).fit(curves, design)
    in_minutes = sk.SummaryTest("area", grid=60 * HOURS, **QUICK).fit(curves, design)
    assert in_minutes.estimate_ == pytest.approx(60 * area.fit(curves, design).estimate_)
    with pytest.warns(sk.DataWarning, match="evenly spaced"):
        area.fit(curves.to_numpy(), design)


def diary(sequences, time):
    """Weeks of daily values with a trend, and the design. Subjects start on different dates."""
    design = design_of(sequences, n_days=7)
    study_day = 7 * (design["period"] - 1) + design["day"]
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(study_day + 3 * design["subject"], "D")
    table = design[["subject", "treatment"]].assign(
        **{time: {"day": study_day, "date": dates}[time]}
    )
    return table.assign(value=noise(design)[:, 0] + study_day / 7), design


@pytest.mark.parametrize("time", ["day", "date"])
@pytest.mark.parametrize(("sequences", "length"), [(["ABAB", "BABA"], None), (["ABB", "BAA"], 7)])
def test_periods_and_days_come_from_dates_or_study_days(sequences, length, time, tmp_path):
    table, design = diary(sequences, time)
    kept = design.index[1 if length else 0 :]  # a fixed length finds a lost first day
    table = table.loc[kept].sample(frac=1, random_state=0)
    table.to_csv(tmp_path / "diary.csv", index=False)
    read = sk.read_trial(tmp_path / "diary.csv", period_length=length).design
    for found in (sk.make_design(table, period_length=length), read):
        rows = found.astype({"subject": int})[design.columns].sort_values(
            ["subject", "period", "day"]
        )
        assert rows.to_numpy().tolist() == design.loc[kept].to_numpy().tolist()


@pytest.mark.parametrize("time", ["day", "date"])
def test_a_trend_under_one_order_is_no_exact_effect(time, tmp_path, refusal):
    table, design = diary(["AB", "BA"], time)
    table["treatment"] = design["period"] - 1
    table.to_csv(tmp_path / "diary.csv", index=False)
    assert "single sequence" in refusal(f"test {tmp_path / 'diary.csv'}")
    with pytest.raises(ValueError, match="single sequence"):
        sk.SummaryTest().fit(table[["value"]], table.drop(columns="value"))


def test_days_that_run_on_restart_and_days_that_restart_give_no_order():
    table, design = diary(["AB", "BA"], "day")
    values, running = table[["value"]], design.assign(day=table["day"])
    found, expected = (sk.PointwiseTest("day", **QUICK).fit(values, d) for d in (running, design))
    assert found.table_.equals(expected.table_) and with_code(found.notes_, "days-restarted")
    assert "period" not in sk.make_design(design.drop(columns="period"))


def test_dropouts_whose_sequence_is_unknown_are_analysed_exactly():
    """Every way to deal the sequences to seven subjects, of whom three leave after one period."""
    sequences, p_values = ["ABA", "ABA", "ABB", "BAB", "BAB", "BAA", "BAA"], []
    subject, period = np.indices((7, 3)).reshape(2, -1)
    kept = (subject < 4) | (period == 0)
    values = noise(subject)[kept]
    for order in sorted(set(itertools.permutations(sequences)))[::3]:
        arms = np.array(list("".join(order))) == "A"
        design = pd.DataFrame({"subject": subject, "period": period, "treatment": 1 * arms})[kept]
        try:
            test = sk.SummaryTest().fit(values, sk.make_design(design))
        except ValueError:  # the four who stayed had too few sequences
            continue
        assert test.exact_
        p_values.append(test.p_value_)
    assert len(p_values) > 150
    assert all(
        np.mean(np.less_equal(p_values, alpha)) <= alpha + 0.03 for alpha in (0.1, 0.25, 0.5)
    )


@pytest.mark.parametrize("n_points", [1, 6])
def test_the_headline_and_the_smooth_fit_use_the_model_that_was_asked_for(n_points):
    """In a cyclic square, a large carryover hides the effect from a model without its term."""
    design = design_of(["ABC", "BCA", "CAB", "CBA"], 24)
    on_a = design["treatment"] == "A"
    after_a = on_a.groupby(design["subject"]).shift(fill_value=False)
    curves = noise(design, n_points) + (2.0 * on_a + 7.0 * after_a).to_numpy()[:, None]
    for carryover in (False, True):
        analysis = sk.analyze(curves, design, carryover=carryover, random_state=0)
        rows = analysis.tables["estimates"].set_index(["model", "arm"])
        row = rows.loc[("with carryover" if carryover else "ordinary", "A")]
        smooth = analysis.tables["effect_sizes"].loc["A", "estimate"]
        assert smooth == pytest.approx(row["estimate"], abs=0.1)
    headline = (analysis.primary or analysis.test).result_.p_value
    assert row["p_value"] < 0.001 and headline < 0.01


def test_the_test_of_all_arms_with_carryover_ranks_as_the_partial_f():
    design = design_of(WILLIAMS_3[:4], 4)
    design = pd.concat([design, design[:3].assign(subject=5)], ignore_index=True)
    values, sequences = noise(design), design["treatment"].cat.codes.to_numpy().reshape(5, 3)

    def partial_f(arms):
        before = np.pad(arms, ((0, 0), (1, 0)))[:, :-1].ravel()
        base = np.hstack(
            [np.eye(5).repeat(3, 0), np.tile(np.eye(3), (5, 1)), np.eye(3)[before, 1:]]
        )
        reduced, full = (
            np.sum((values - x @ np.linalg.lstsq(x, values, rcond=None)[0]) ** 2)
            for x in (base, np.hstack([base, np.eye(3)[arms.ravel()]]))
        )
        return reduced / full

    every = [partial_f(sequences[list(order)]) for order in itertools.permutations(range(5))]
    expected = np.mean(np.array(every) >= partial_f(sequences) - 1e-9)
    assert sk.SummaryTest(carryover=True).fit(values, design).p_value_ == pytest.approx(expected)


def test_only_tables_that_an_earlier_run_wrote_are_touched(folder, command, refusal):
    run, mine = "test trial.csv --resamples 99 --tables out", b"my,own\n1,2\n"
    Path("out").mkdir()
    for name in ("estimates", "subgroups"):
        Path(f"out/{name}.csv").write_bytes(mine)
    assert "'estimates.csv', which will not be replaced" in refusal(run)
    assert {path.read_bytes() for path in Path("out").iterdir()} == {mine}
    Path("out/estimates.csv").unlink()
    command(f"{run} --contrast 'treatment - control'")
    command(run)
    assert Path("out/subgroups.csv").read_bytes() == mine
    assert pd.read_csv("out/planned_contrasts.csv").empty
    with Path("out/estimates.csv").open("a") as edited:
        edited.write("my remark\n")
    assert "will not be replaced" in refusal(run)


@pytest.mark.parametrize(
    "asked", ["test trial.csv --report r.html", "power --effect 1 --subjects 8"]
)
def test_saving_a_plan_shows_no_result_and_replaces_no_other(asked, folder, command, refusal):
    printed = command(f"{asked} --seed 1 --save-plan plan.toml")
    assert len(printed.splitlines()) == 2 and "Nothing was analysed" in printed
    assert sorted(path.name for path in folder.iterdir()) == ["plan.toml", "trial.csv"]
    plan = Path("plan.toml").read_text()
    assert command(f"{asked} --seed 1 --save-plan plan.toml") == printed
    assert "will not be replaced" in refusal(f"{asked} --seed 2 --save-plan plan.toml")
    assert Path("plan.toml").read_text() == plan


def test_a_result_says_when_another_release_wrote_its_plan(folder, command, refusal):
    command("test trial.csv --resamples 99 --save-plan plan.toml")
    plan = Path("plan.toml").read_text()
    assert (tomllib.loads(plan)["format"], tomllib.loads(plan)["release"]) == (2, sk.__version__)
    assert "was written by" not in command("test --plan plan.toml")
    Path("plan.toml").write_text(plan.replace(sk.__version__, "0.9.1"))
    assert "was written by release 0.9.1" in command("test --plan plan.toml")
    Path("plan.toml").write_text(plan.replace("format = 2", "format = 3"))
    assert "Upgrade prolific_sk" in refusal("test --plan plan.toml")
    Path("plan.toml").write_text('files = "trial.csv"\nintervals = "0.3.0"\narea-ends = "samples"')
    result = command("test --plan plan.toml --json")
    assert result["estimates"][0]["df"] == pytest.approx(10)
    for words in ("an earlier release", 'intervals = "0.3.0" and area-ends = "samples" had no'):
        assert words in " ".join(result["notes"])


@pytest.mark.parametrize("asked", ["test trial.csv", "check trial.csv"])
def test_a_report_is_not_written_under_another_formats_name(asked, folder, refusal):
    assert "Name it x.html" in refusal(f"{asked} --report x.pdf")
    with pytest.raises(ValueError, match="web page"):
        analysis_of(sk.read_trial("trial.csv")).write("x.pdf")
    assert not Path("x.pdf").exists()


@pytest.mark.parametrize("pattern", ["O'Brien {}", "Ann_Lee{}", "900{:02d}"])
def test_a_report_numbers_the_subjects_unless_it_is_asked_for_their_ids(pattern, folder, command):
    design = design_of(n_days=2)
    ids = design["subject"].map(pattern.format)
    curves = pd.DataFrame(noise(design, 6) + 50)
    curves[design["subject"] == 3] *= 1000  # a warning names this subject
    table = design.assign(subject=ids).join(curves)[:-2]
    for name, rows in table.groupby("subject"):
        rows.to_csv(f"export {name} Smithson.csv", index=False)
    files = " ".join(json.dumps(path.name) for path in folder.glob("export*"))
    run = f"test {files} --summary area --resamples 99 --report r.html"
    assert pattern.format(3) in command(run)
    page = html.unescape(re.sub(r'src="[^"]+"', "", Path("r.html").read_text()))
    assert "subject #3" in page and "Smithson" not in page
    assert not [name for name in ids.unique() if re.search(rf"\b{name}\b", page)]
    command(f"{run} --show-ids")
    assert pattern.format(3) in html.unescape(Path("r.html").read_text())


def test_period_effects_are_not_taken_over_by_a_covariate_that_moves_with_time():
    counts, design = sk.make_activity_trial(16, effect=0, n_days=5, random_state=0)
    hours = counts.reshape(len(counts), 24, 60).sum(axis=2)
    tables = analysis_of(hours, design, family="poisson").tables
    totals = pd.Series(hours.sum(axis=1)).groupby([design["subject"], design["period"]]).mean()
    complete = totals.unstack().dropna().mean()
    assert_allclose(tables["period_effects"]["estimate"], complete[1:] / complete[1], atol=0.03)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("stops_early", [False, True])
def test_one_rule_says_whether_a_trend_over_days_was_removed(stops_early, family):
    design = design_of(n_days=6)
    design = design[~(stops_early & (design["treatment"] == 1) & (design["day"] > 3))]
    curves = 1.0 * (noise(design, 200) < 0.4 * (design[["day"]].to_numpy() - 3.5))
    summary = sk.SummaryTest(**QUICK).fit(curves, design)
    pointwise = sk.PointwiseTest(family=family, bins=[0, 1], **QUICK).fit(curves, design)
    assert summary.exact_ == pointwise.exact_ == (not stops_early)
    assert abs(summary.estimate_) < 0.02 and abs(pointwise.table_["estimate"].item()) < 0.1


def test_planning_assumes_by_default_that_subjects_respond_unequally(command):
    pilot = sk.make_crossover(12, sequences=["AB", "BA"], n_days=1, n_points=4, random_state=0)
    curves = pilot[0] / 99

    def power(**options):
        test = sk.SummaryTest(margin=(0.9, None))
        return sk.estimate_power(
            test, curves, pilot[1], 1, 12, n_trials=20, random_state=0, **options
        )

    assert power().equals(power(effect_spread=0.5))
    assert power()["power"].item() < 0.5 < power(effect_spread=0)["power"].item()
    assert "vary with a CV of 0.5" in command("power --effect 1 --subjects 8 --trials 2 --jobs 1")
