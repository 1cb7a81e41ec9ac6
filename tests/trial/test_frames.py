"""Frames from polars and pyarrow give the same numbers as those from pandas."""

import datetime
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from packaging.version import Version
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import prolific_sk as sk
from prolific_sk._planning import simulation
from prolific_sk._trial.columns import as_pandas
from tests.trials import WILLIAMS_3

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HOURS = [0, 0.5, 1, 2, 4, 8, 24]
DRAWS = {"n_resamples": 39, "random_state": 0}


def to_polars(table):
    """With nulls for gaps, and an Enum for each Categorical."""
    categorical = table.select_dtypes("category")
    enums = {name: pl.Enum(list(table[name].cat.categories)) for name in categorical}
    return pl.from_pandas(table.astype(dict.fromkeys(enums, object))).cast(enums)


def to_arrow(table):
    """Without the notes that pyarrow keeps on a table that came from pandas."""
    return pa.Table.from_pandas(table, preserve_index=False).replace_schema_metadata()


LIBRARIES = {"pandas": lambda table: table, "polars": to_polars, "pyarrow": to_arrow}
OUTPUTS = ["default", "pandas", "polars"]


@pytest.fixture(params=["polars", "pyarrow"])
def convert(request):
    return LIBRARIES[request.param]


@cache
def concentrations():
    """Uneven hours, gaps, a control that is not first in the alphabet, and two covariates."""
    values, design = sk.make_crossover(12, 0.1, 0, 0, sequences=WILLIAMS_3, n_days=2, n_points=7)
    curves = pd.DataFrame(np.exp(values / 8), columns=HOURS)
    curves.iloc[::7, 3] = np.nan
    site = pd.Categorical.from_codes(design["subject"] % 3, ["3", "1", "7"], ordered=True)
    return curves, design.assign(site=site, age=design["subject"] % 5)


@cache
def days_of_counts():
    """The index is not 0, 1, 2, ..., so that made-up row labels would disagree with it."""
    minutes, design = sk.make_activity_trial(8, 0.5, 0, 0, n_days=2, dropout=0)
    hours = [f"{hour:02d}:00" for hour in range(24)]
    counts = pd.DataFrame(minutes.reshape(-1, 24, 60).sum(axis=2) * 1.0, columns=hours)
    counts.iloc[::9, 5] = np.nan
    labels = np.random.default_rng(0).permutation(len(design)) + 100
    columns = ["subject", "period", "day", "treatment", "carryover"]
    return counts.set_axis(labels), design[columns].set_axis(labels)


def numbers(test):
    table = test.result_.table.select_dtypes("number")
    return [test.result_.p_value, *table.to_numpy().ravel()]


@pytest.mark.parametrize(
    "test",
    [
        sk.PROLIFICTest(**DRAWS),
        sk.AdaptedZCTest(**DRAWS),
        sk.SummaryTest("area", log=True, margin=(0.8, 1.25), **DRAWS),
        sk.CurveEquivalenceTest(1, window=(1, 8)),
        sk.PointwiseTest(**DRAWS),
        sk.CarryoverTest(sk.SummaryTest("area"), **DRAWS),
        sk.ContrastTest("C - A", summary=sk.SummaryTest("area"), **DRAWS),
        sk.SubgroupTest("site", summary=sk.SummaryTest("area"), **DRAWS),
    ],
    ids=lambda test: type(test).__name__,
)
def test_tests(test):
    curves, design = concentrations()
    expected = clone(test).fit(curves, design)
    for convert in (to_polars, to_arrow):
        fitted = clone(test).fit(convert(curves), convert(design))
        assert_allclose(numbers(fitted), numbers(expected), rtol=1e-8)
        assert fitted.conclusion() == expected.conclusion()
        assert fitted.feature_names_in_.astype(float).tolist() == HOURS


def test_the_headings_are_the_positions_of_an_area(convert):
    curves, design = concentrations()
    complete = curves.fillna(1)
    fitted = sk.SummaryTest("area", **DRAWS).fit(convert(complete), convert(design))
    areas = (complete.to_numpy()[:, 1:] + complete.to_numpy()[:, :-1]) / 2 @ np.diff(HOURS)
    assert fitted.summaries_["value"].mean() == pytest.approx(areas.mean())


def test_models_fit_predict_transform_and_score(convert):
    def results(curves, design, projection):
        surfaces = sk.FunctionalCrossoverModel(5, 2).fit(curves, design)
        mixed = sk.SmoothMixedModel().fit(design, projection)
        fpca = sk.MarginalFPCA().fit(curves, design)
        scores = fpca.set_output(transform="polars").transform(curves)
        return [
            surfaces.grid_,
            surfaces.predict(design),
            mixed.predict(design),
            mixed.score(design, np.arange(len(design))),
            scores.to_numpy(),
            fpca.inverse_transform(scores.to_arrow()),
            sk.PROLIFICTest().fit(curves, design).score(curves, design),
        ]

    curves, design = concentrations()
    expected = results(curves, design, curves[2])
    found = results(convert(curves), convert(design), convert(curves)["2.0"])
    for one, other in zip(found, expected):
        assert_allclose(one, other, rtol=1e-8)


PIPELINES = {
    "profile": make_pipeline(sk.ActivityProfile(), sk.PROLIFICTest(**DRAWS)),
    "views": make_pipeline(sk.ActivityViews(), sk.PROLIFICTest(**DRAWS)),
    "projections": make_pipeline(
        sk.ActivityProfile(), sk.MarginalFPCA(), sk.PROLIFICTest("passthrough", **DRAWS)
    ),
    "summary": make_pipeline(sk.ActivityProfile(), sk.SummaryTest(**DRAWS)),
    "carryover": make_pipeline(
        sk.CarryoverTest(make_pipeline(sk.ActivityProfile(), sk.SummaryTest()), **DRAWS)
    ),
}


@cache
def with_pandas(name):
    return numbers(clone(PIPELINES[name]).fit(*days_of_counts())[-1])


@pytest.mark.parametrize("name", PIPELINES)
@pytest.mark.parametrize("output", OUTPUTS)
def test_pipelines_under_each_output(name, output):
    counts, design = days_of_counts()
    for convert in LIBRARIES.values():
        own_setting = clone(PIPELINES[name]).set_output(transform=output)
        own_setting.fit(convert(counts), convert(design))
        assert_allclose(numbers(own_setting[-1]), with_pandas(name), rtol=1e-8)
    with sklearn.config_context(transform_output=output):
        shared_setting = clone(PIPELINES[name]).fit(to_polars(counts), design)
    assert_allclose(numbers(shared_setting[-1]), with_pandas(name), rtol=1e-8)


def test_polars_output_keeps_the_clock_times():
    test = sk.SummaryTest("area", window=("08:00", "12:00"), **DRAWS)
    found, expected = (
        make_pipeline(sk.ActivityProfile(), clone(test))
        .set_output(transform=output)
        .fit(*days_of_counts())[-1]
        for output in ("polars", "pandas")
    )
    assert found.conclusion() == expected.conclusion() and "08:00" in found.conclusion()


@cache
def search_scores(curves_library, design_library, output):
    counts, design = days_of_counts()
    search = GridSearchCV(
        clone(PIPELINES["profile"]).set_output(transform=output),
        {"prolifictest__n_extra": [0, 1]},
        cv=sk.SubjectKFold(2, random_state=1),
        error_score="raise",
    ).fit(LIBRARIES[curves_library](counts), LIBRARIES[design_library](design))
    return [*search.cv_results_["mean_test_score"], *numbers(search.best_estimator_[-1])]


@pytest.mark.parametrize(
    "case",
    [
        ("polars", "polars", "default"),
        ("polars", "polars", "polars"),
        ("polars", "pandas", "pandas"),
        ("pandas", "polars", "pandas"),
        ("pandas", "pandas", "polars"),
        ("pyarrow", "pyarrow", "polars"),
    ],
    ids="-".join,
)
def test_searches(case):
    if "pyarrow" in case and Version(sklearn.__version__) < Version("1.7"):
        pytest.skip("this scikit-learn cannot take rows from a pyarrow table")
    assert_allclose(search_scores(*case), search_scores("pandas", "pandas", "default"), rtol=1e-8)


def test_folds_also_find_the_design_in_x(convert):
    design = concentrations()[1]
    found, expected = (sk.SubjectKFold(3).split(table) for table in (convert(design), design))
    assert_array_equal([held for _, held in found], [held for _, held in expected])


def test_rows_are_matched_by_position_but_must_be_as_many(convert):
    counts, design = days_of_counts()
    expected = numbers(sk.SummaryTest(**DRAWS).fit(counts, design))
    for tables in [(convert(counts), design), (counts, convert(design))]:
        assert_allclose(numbers(sk.SummaryTest(**DRAWS).fit(*tables)), expected)
    with pytest.raises(ValueError, match="The lengths disagree"):
        sk.SummaryTest().fit(convert(counts[1:]), design)


def test_an_index_that_pyarrow_stored_is_no_column_and_is_still_compared():
    counts, design = days_of_counts()
    expected = numbers(sk.SummaryTest(**DRAWS).fit(counts, design))
    table = pa.Table.from_pandas(counts)
    for given in (pa.Table.from_pandas(design), to_polars(design)):
        assert_allclose(numbers(sk.SummaryTest(**DRAWS).fit(table, given)), expected)
    with pytest.raises(ValueError, match="indexes of the curves and the design disagree"):
        sk.SummaryTest().fit(table, design[::-1])


def test_design_columns_that_pyarrow_stored_as_an_index_are_read():
    design = days_of_counts()[1]
    table = as_pandas(pa.Table.from_pandas(design.set_index(["subject", "period"])))
    assert table.equals(design.reset_index(drop=True))


def test_lazy_frames_and_record_batches_keep_their_headings():
    curves = concentrations()[0]
    for table in (to_polars(curves).lazy(), to_arrow(curves).to_batches()[0]):
        assert as_pandas(table).equals(curves.rename(columns=str))


def test_channels_are_read_from_pyarrow_and_refused_where_polars_flattened_them():
    curves, design = concentrations()
    both = pd.concat({"hip": curves, "knee": curves**2}, axis=1)
    test = sk.SummaryTest("area", channel="knee", **DRAWS)
    expected = numbers(clone(test).fit(both, design))
    assert_allclose(numbers(clone(test).fit(pa.Table.from_pandas(both), design)), expected)
    with pytest.raises(ValueError, match="were a channel and a position"):
        test.fit(to_polars(both), design)
    one = sk.SummaryTest("area", **DRAWS).fit(to_polars(both["knee"]), design)
    assert_allclose(numbers(one), expected)


def test_nulls_of_every_type_are_gaps():
    table = pl.DataFrame(
        {"1": [1, None, 3], "2": [True, False, None], "3": [None] * 3, "4": [0.5, np.nan, None]}
    )
    for given in (table, table.to_arrow()):
        assert sk.ActivityProfile(window=None).fit(given).n_missing_.tolist() == [1, 3, 3]


def test_a_null_in_the_design_is_named_with_its_row(convert):
    curves, design = concentrations()
    with pytest.raises(ValueError, match="'period' is missing in rows 4"):
        sk.SummaryTest().fit(curves, convert(design.assign(period=design["period"].drop(4))))


def test_dates_are_no_covariate(convert):
    curves, design = concentrations()
    dates = [datetime.date(2024, 1, 1 + subject % 3) for subject in design["subject"]]
    with pytest.raises(ValueError, match="'enrolled' holds dates"):
        sk.SummaryTest(covariates="enrolled").fit(curves, convert(design.assign(enrolled=dates)))


def visits():
    """The control and the first visit come neither first in the rows nor in the alphabet."""
    visit, arm = ["autumn", "spring"] * 2, ["drug", "placebo", "placebo", "drug"]
    return pd.DataFrame({"subject": [1, 1, 2, 2], "period": visit, "treatment": arm})


def test_levels_keep_their_order(convert):
    table = visits().astype(
        {
            "period": pd.CategoricalDtype(["spring", "autumn"], ordered=True),
            "treatment": pd.CategoricalDtype(["placebo", "drug"]),
        }
    )
    design = sk.make_design(convert(table))
    assert design.attrs["arm_names"] == ("placebo", "drug")
    assert design["treatment"].tolist() == [1, 0, 0, 1]
    assert design["carryover"].tolist() == [0, 0, 1, 0]


def test_a_polars_categorical_gives_no_order_and_no_control():
    table = to_polars(visits()[::-1]).cast({pl.String: pl.Categorical})
    with pytest.raises(ValueError, match="no evident order"):
        sk.make_design(table, control="placebo")

    curves, design = concentrations()
    with pytest.raises(ValueError, match="in polars, an Enum"):
        unordered = to_polars(design).with_columns(pl.col("treatment").cast(pl.String))
        sk.SummaryTest().fit(curves, unordered.cast({"treatment": pl.Categorical}))
    # Its levels are still levels, even if they are written as numbers.
    with_site = to_polars(design).with_columns(pl.col("site").cast(pl.String).cast(pl.Categorical))
    effects = sk.SmoothMixedModel().fit(with_site, curves[0]).fixed_effects_
    assert effects.filter(like="site").index.tolist() == ["site[3]", "site[7]"]


def test_a_baseline(convert):
    curves, design = concentrations()
    expected = sk.adjust_for_baseline(curves, design, (0, 0.5))
    after, adjusted = sk.adjust_for_baseline(convert(curves), convert(design), (0, 0.5))
    assert after.rename(columns=float).equals(expected[0])
    assert_allclose(adjusted["baseline"], expected[1]["baseline"])


def test_non_wear(convert):
    record = np.array([9] * 10 + [0] * 100 + [9] * 10 + [0] * 50 + [np.nan] + [0] * 50)
    table = pd.DataFrame([record, record[::-1]])
    expected = sk.find_non_wear(table)
    assert expected.sum() == 2 * (100 + 50)  # zeros at an end count, however few
    assert_array_equal(sk.find_non_wear(convert(table)), expected)
    assert_array_equal(sk.find_non_wear(convert(table.T)["0"]), expected[0])


@pytest.fixture
def p_values(monkeypatch):
    """The p-values and estimates of every simulated trial of a SummaryTest."""
    seen = []
    monkeypatch.setattr(sk.SummaryTest, "decide", lambda test: seen.append(numbers(test)))
    return seen


def test_pilots_and_simulators(convert, p_values):
    curves, design = concentrations()
    test, options = sk.SummaryTest("area", **DRAWS), {"n_trials": 1, "random_state": 0}

    def effect(position, day):
        return position / 24

    for change in (LIBRARIES["pandas"], convert):
        tables = change(curves), change(design)
        sk.estimate_power(test, *tables, effect, 12, **options)
        sk.make_power_scorer(effect, 12, **options)(test, *tables)
        for added in (effect, None):
            sk.estimate_power(test, lambda given=tables, **_: given, None, added, 12, **options)
    assert len(p_values) == 8
    assert_allclose(np.concatenate(p_values[4:]), np.concatenate(p_values[:4]), rtol=1e-8)


@pytest.mark.parametrize("has_gaps", [False, True])
def test_simulated_trials_follow_the_callers_output_setting(has_gaps, p_values, monkeypatch):
    def as_a_worker_would(function, items, **_):
        with sklearn.config_context(transform_output="default"):
            return [function(item) for item in items]

    monkeypatch.setattr(simulation, "run_each", as_a_worker_would)
    counts, design = days_of_counts()
    pilot = counts if has_gaps else counts.fillna(0)
    test = make_pipeline(sk.ActivityProfile(), sk.SummaryTest(window=("08:00", "12:00"), **DRAWS))
    for output in ("pandas", "polars"):
        with sklearn.config_context(transform_output=output):
            sk.estimate_power(test, pilot, design, 5, 8, n_trials=1, random_state=0)
    assert_allclose(*p_values, rtol=1e-8)


def drawn(display):
    return np.vstack([line.get_xydata() for ax in display.figure_.axes for line in ax.lines])


def test_displays():
    curves, design = concentrations()
    effects = sk.FunctionalCrossoverModel(5, 1, covariates=["age"]).fit(curves, design)
    bounds = sk.CurveEquivalenceTest(1).fit(curves, design).bounds_
    power = pd.DataFrame({"n_subjects": [20, 40], "power": [0.5, 0.8], "n_trials": 200})

    def pictures(convert):
        tables, table = (convert(curves), convert(design)), convert(effects.effect("A", [0]))
        displays = [
            sk.ArmMeansDisplay.from_data(*tables),
            sk.SubjectCurvesDisplay.from_data(*tables, subjects=[1]),
            sk.PeriodCurvesDisplay.from_data(*tables),
            sk.EffectDisplay.from_table(table),
            sk.CovariateDisplay({"age": convert(effects.effect("age"))}).plot(),
            sk.EquivalenceDisplay(convert(bounds), (-1, 1)).plot(),
            sk.PowerCurveDisplay.from_results(convert(power)),
        ]
        bars = sk.CurveCountDisplay.from_data(tables[1]).bars_
        mesh = sk.EffectMapDisplay.from_table(table).mesh_
        return [*map(drawn, displays), [bar.datavalues for bar in bars], mesh.get_array()]

    expected = pictures(LIBRARIES["pandas"])
    for found, wanted in zip(pictures(to_polars), expected):
        assert_allclose(found, wanted)


def test_the_pointwise_display(convert):
    table = sk.PointwiseTest(**DRAWS).fit(*concentrations()).table_
    found, expected = (sk.PointwiseDisplay.from_table(t, arm="A") for t in (convert(table), table))
    assert_allclose(drawn(found), drawn(expected))


def test_analyze():
    curves, design = concentrations()
    options = {"test": sk.PROLIFICTest(**DRAWS), "primary": sk.SummaryTest("area", **DRAWS)}
    expected = sk.analyze(curves, design, **options).to_text()
    with sklearn.config_context(transform_output="polars"):
        assert sk.analyze(to_polars(curves), to_arrow(design), **options).to_text() == expected


def test_the_package_does_not_import_polars():
    sources = [path.read_text("utf-8") for path in Path(sk.__file__).parent.rglob("*.py")]
    imported = set(re.findall(r"^\s*(?:import|from) (\w+)", "\n".join(sources), re.MULTILINE))
    assert "narwhals" in imported and "polars" not in imported
