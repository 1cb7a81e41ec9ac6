"""The user and the design choose the analysis, and the values never do."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from prolific_sk import (
    PointwiseTest,
    PROLIFICTest,
    SummaryTest,
    analyze,
    make_crossover,
    read_trial,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WILLIAMS = ["ABC", "BCA", "CAB", "CBA", "ACB", "BAC"]
DESIGN = ["subject", "period", "treatment"]
SIZES = ["estimate", "lower", "upper"]


def small(sequences, seed=0, n_subjects=12, n_points=5, **effects):
    curves, design = make_crossover(
        n_subjects, sequences=sequences, n_days=1, n_points=n_points, random_state=seed, **effects
    )
    return curves, design[DESIGN]


def quick(*data, **options):
    return analyze(*data, test=PROLIFICTest(n_resamples=99), random_state=0, **options)


def words(analysis):
    return " ".join(analysis.to_text().split())


def model_rows(analysis, model="ordinary"):
    return analysis.tables["estimates"].query("model == @model")


@pytest.fixture(scope="module")
def plain_file(tmp_path_factory):
    curves, design = small(["AB", "BA"], effect=0.3)
    table = design.join(pd.DataFrame(curves))
    path = tmp_path_factory.mktemp("unnamed") / "trial.csv"
    table.to_csv(path, index=False)
    return table, path, quick(read_trial(path)).to_dict()


CELLS = st.one_of(st.floats(-1e6, 1e6), st.sampled_from(["", "a", "b", "NA", "<5", "2020-01-01"]))


@settings(max_examples=10)
@given(
    name=st.sampled_from(["age", "site", "comment", "sequence index", "weight_kg"]),
    cells=st.lists(CELLS, min_size=24, max_size=24),
    like=st.sampled_from([None, *DESIGN]),
    place=st.integers(0, 3),
)
def test_an_unnamed_column_changes_no_number(plain_file, name, cells, like, place):
    table, path, expected = plain_file
    table = table.copy()
    levels = range(24) if like is None else pd.factorize(table[like])[0]
    table.insert(place, name, np.array(cells, object)[levels])
    table.to_csv(path, index=False)
    analysis = quick(read_trial(path))
    found = analysis.to_dict()
    assert found["unused_columns"] == [name] and f"Not used: {name}." in words(analysis)
    for key in expected.keys() - {"unused_columns", "notes", "inputs"}:
        assert found[key] == expected[key], key


@settings(max_examples=12)
@given(
    sequences=st.sampled_from([["AB", "BA"], ["ABAB", "BABA"], ["A-B-", "B-A-"], WILLIAMS]),
    seed=st.integers(0, 1000),
    alpha=st.sampled_from([0.05, 0.2, 0.4]),
    counts=st.booleans(),
)
def test_a_rows_p_value_belongs_to_its_interval(sequences, seed, alpha, counts):
    curves, design = small(sequences, seed, effect=0.1)
    curves = np.random.default_rng(seed).poisson(np.exp(curves / 3)) if counts else curves
    test = PROLIFICTest(alpha=alpha, n_resamples=19, random_state=0)
    analysis = analyze(curves, design, test=test, family="poisson" if counts else "gaussian")
    summary = SummaryTest("peak", alpha=alpha, n_resamples=19).fit(curves, design).contrasts_
    estimates = analysis.tables["estimates"].dropna(subset="p_value")
    for table, p_value in (estimates, "p_value"), (summary, "model_p_value"):
        null = (table["scale"] == "ratio") * 1 if "scale" in table else 0
        excludes = (table["lower"] > null) | (table["upper"] < null)
        assert len(table) and (excludes == (table[p_value] < alpha)).all()


def test_carryover_that_is_found_does_not_change_the_model():
    curves, design = small(WILLIAMS, n_subjects=18, effect={"A": 0.5})
    before = design.groupby("subject")["treatment"].shift()
    curves += 2 * (before == "A").to_numpy()[:, None]
    default, asked = quick(curves, design), quick(curves, design, carryover=True)
    assert default.carryover_test.p_value <= 0.01
    assert "Warning: There is evidence of carryover" in words(default)
    assert "Warning" not in words(asked)
    for analysis, carryover in (default, False), (asked, True):
        leading = model_rows(analysis, "with carryover" if carryover else "ordinary")
        summary = SummaryTest(carryover=carryover, n_resamples=19).fit(curves, design)
        times = PointwiseTest(carryover=carryover, n_resamples=19).fit(curves, design)
        assert_allclose(leading[SIZES], summary.contrasts_[SIZES])
        assert f" A {leading['estimate'].iloc[0]:+.2f} " in words(analysis)
        assert_allclose(analysis.by_position["estimate"], times.table_["estimate"])


@pytest.mark.parametrize("test", [SummaryTest, PointwiseTest])
def test_carryover_is_derived_if_the_design_has_no_such_column(test):
    curves, design = make_crossover(12, 0.2, 1, sequences=WILLIAMS, n_days=1, random_state=0)
    estimator = test(carryover=True, n_resamples=99, random_state=0)
    with_column = estimator.fit(curves, design[[*DESIGN, "carryover"]]).result_.table
    pd.testing.assert_frame_equal(estimator.fit(curves, design[DESIGN]).result_.table, with_column)
    ordinary = estimator.set_params(carryover=False).fit(curves, design[DESIGN]).result_.table
    assert not np.allclose(ordinary["estimate"], with_column["estimate"])


def test_ties_do_not_change_the_test_that_leads():
    design = small(["AB", "BA"], n_subjects=20)[1]
    values = ((design["subject"] % 5 == 0) & (design["treatment"] == 1)).to_numpy(float)[:, None]
    analysis = analyze(values, design, primary=SummaryTest(), random_state=0)
    assert analysis.primary.model_p_value_ < 0.05 < analysis.primary.p_value_
    assert re.search(r"No evidence .* \(exact permutation test\)", analysis.to_text())


@pytest.mark.parametrize(
    ("sequences", "robust"),
    [
        (["AB", "BA"], False),
        (WILLIAMS, True),
        (["A", "B"], True),
        (["ABB", "BAA"], True),
        (["A-B", "B-A"], True),
    ],
)
def test_the_design_chooses_the_interval(sequences, robust):
    trial = small(sequences, n_subjects=13)
    expected = SummaryTest(robust=robust, n_resamples=19).fit(*trial).contrasts_[SIZES]
    assert_allclose(SummaryTest(n_resamples=19).fit(*trial).contrasts_[SIZES], expected)
    assert_allclose(model_rows(quick(*trial))[SIZES], expected)
    assert not np.allclose(model_rows(quick(*trial, robust=not robust))[SIZES], expected)


def test_a_summary_is_protected_against_arms_measured_on_different_days():
    curves, design = make_crossover(20, sequences=["AB", "BA"], n_days=8, random_state=0)
    late = design["day"] > design["day"].median()
    kept = ((design["treatment"] == 0) | late).to_numpy()
    curves += 20 * design[["day"]].to_numpy()
    test = SummaryTest(n_resamples=19).fit(curves[kept], design[kept])
    assert test.interval_[0] < 0 < test.interval_[1]


def test_findings_after_a_headline_of_no_evidence_are_exploratory():
    curves, design = small(["AB", "BA"], n_subjects=20)
    curves += design[["treatment"]].to_numpy() * [0, 5, 0, -5, 0]
    assert "(exploratory)" not in words(quick(curves, design))
    assert "Over time: (exploratory)" in words(quick(curves, design, primary=SummaryTest()))


def test_means_by_sequence_and_period_and_the_period_effect():
    curves, design = small(["AB", "BA"], n_points=6, period_shift=1)
    found = quick(pd.DataFrame(curves, columns=range(6)), design, baseline=(0, 0)).to_dict()
    design = design.assign(value=curves[:, 1:].mean(axis=1), baseline=curves[:, 0])
    expected = design.groupby(["period", "treatment"])
    means = pd.DataFrame(found["period_means"]).sort_values(["period", "arm"])
    assert_allclose(means[["mean", "baseline"]], expected[["value", "baseline"]].mean())
    assert_allclose(means[["n", "sd"]], expected["value"].agg(["size", "std"]))

    found = quick(curves, design[DESIGN]).to_dict()
    changes = np.diff(curves.mean(axis=1).reshape(-1, 2)).ravel()
    by_sequence = pd.Series(changes).groupby(design["treatment"].to_numpy()[::2])
    assert found["period_effects"][0]["estimate"] == pytest.approx(by_sequence.mean().mean())
    assert found["within_subject_sd"][0]["sd"] == pytest.approx(
        np.sqrt(by_sequence.var().mean() / 2)
    )


@pytest.mark.parametrize("sequences", [["AB", "BA"], WILLIAMS, ["ABAB", "BABA"]])
def test_one_number_a_period(sequences, command, tmp_path):
    curves, design = small(sequences, effect=0.3)
    design.assign(pain=curves.mean(axis=1))[1:].to_csv(tmp_path / "trial.csv", index=False)
    asked = f"test {tmp_path}/trial.csv --value pain --seed 1 --resamples 199"
    asked += " --control B" * (sequences == WILLIAMS)
    text = command(asked)
    assert text.startswith("Pain: ") and command(f"{asked} --summary mean") == text
    command(f"{asked} --report {tmp_path}/report.html")
    page = re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", (tmp_path / "report.html").read_text())
    assert not re.findall(r".{0,50}\bcurve.{0,50}", f"{text}{html.unescape(page)}", re.IGNORECASE)


def test_the_printed_seed_repeats_the_headline():
    trial = small(WILLIAMS, n_subjects=18, effect=0.05)
    first = analyze(*trial, primary=SummaryTest(random_state=5), test=PROLIFICTest(n_resamples=19))
    seed = int(re.findall(r"[Ss]eed (\d+)", first.to_text())[0])
    again = analyze(*trial, primary=SummaryTest(), test=first.test, random_state=seed)
    assert again.to_text() == first.to_text()


def test_a_result_describes_the_fit_and_not_later_settings(trial):
    test = SummaryTest("area", window=(0, 0.5), n_resamples=19).fit(*trial)
    before = test.result_
    after = test.set_params(summary="peak", per="treatment", alpha=0.5, channel="x").result_
    assert (after.conclusion, after.methods) == (before.conclusion, before.methods)
    assert after.estimand == before.estimand


def test_a_carryover_level_of_zero_is_not_replaced_silently(trial):
    analysis = analyze(*trial, test=PROLIFICTest(alpha_carryover=0, n_resamples=99))
    assert any("alpha_carryover" in note for note in analysis.notes)


def test_the_demo_has_no_warning(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Warning" not in command("demo")


def test_the_baseline_may_be_an_array():
    trial = small(["AB", "BA"])
    as_array, as_tuple = (quick(*trial, baseline=pair) for pair in (np.zeros(2), (0, 0)))
    pd.testing.assert_frame_equal(as_array.tables["estimates"], as_tuple.tables["estimates"])
