"""Tables with several outcomes, chosen rows, no periods, and arms with awkward names."""

import hashlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from prolific_sk import TrialData, read_curves, read_trial

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

KEYS = ["subject", "period", "treatment"]


def long_table(orders=("AB", "BA") * 3, outcomes=("HR", "QT"), arms=None):
    rows = [
        (f"s{subject}", period, (arms or {}).get(arm, arm), outcome, position)
        for subject, order in enumerate(orders)
        for period, arm in enumerate(order, 1)
        for outcome in outcomes
        for position in range(9)
    ]
    table = pd.DataFrame(rows, columns=[*KEYS, "kind", "position"])
    return table.assign(value=np.random.default_rng(0).normal(size=len(table)).round(3))


def widen(table):
    keys = [name for name in table if name not in ("position", "value")]
    return table.pivot(index=keys, columns="position", values="value").reset_index()


@pytest.fixture
def read(tmp_path):
    def read(table, design=None, **options):
        table.to_csv(tmp_path / "t.csv", index=False)
        if design is not None:
            design.to_csv(tmp_path / "d.csv", index=False)
        design = None if design is None else tmp_path / "d.csv"
        return read_trial(tmp_path / "t.csv", design, **{"control": "A"} | options)

    return read


@pytest.mark.parametrize("shape", [pd.DataFrame, widen])
def test_outcomes_become_channels_with_their_own_positions(read, shape):
    table = long_table().assign(unit=lambda t: t["kind"].map({"HR": "1/min", "QT": "ms"}))
    table = table.query("kind == 'HR' or (position < 5 and subject != 's0')")
    data = read(shape(table), outcome="kind")
    expected = table.pivot(index=KEYS, columns=["kind", "position"], values="value")
    assert data.curves.columns.tolist() == expected.columns.tolist()
    assert_array_equal(data.curves, expected)
    assert data.labels["unit"] == {"HR": "1/min", "QT": "ms"} and "unit" not in data.design
    assert "2 of 12 curves have no 'QT'." in data.notes
    for options in ({}, {"outcome": "kind"}):
        one = read(shape(table), where={"kind": "hr"}, **options)
        assert_array_equal(one.curves, expected["HR"])
        assert (one.labels["outcome"], one.labels["unit"]) == ("HR", "1/min")
        assert list(one.design) == [*KEYS, "carryover"]


@pytest.mark.parametrize("shape", [pd.DataFrame, widen])
@pytest.mark.parametrize("covariates", [None, []])
def test_outcomes_are_never_taken_for_repeats(read, shape, covariates):
    numbered = long_table(outcomes=(1, 2))
    for column, table in [
        ("kind", long_table()),
        ("channel", numbered.rename(columns={"kind": "channel"})),
        ("kind", numbered.assign(value=numbered["value"] + 50 * numbered["kind"])),
    ]:
        with pytest.raises(ValueError, match=f"--outcome {column}"):
            read(shape(table), covariates=covariates)


def test_true_repeats_are_averaged(read):
    numbered = long_table(outcomes=(1, 2, 3))
    expected = numbered.pivot_table("value", KEYS, "position")
    for table, options in [
        (numbered.assign(rr=np.arange(len(numbered)) % 97), {"covariates": []}),
        (long_table(outcomes="xyz"), {"repeats": "kind"}),
    ]:
        assert_allclose(read(table, **options).curves, expected)


def test_timed_outcomes(tmp_path):
    times = pd.date_range("2024-03-14", periods=24, freq="h")
    parts = [
        pd.DataFrame({"id": "a", "timestamp": times, "kind": k, "value": len(k)})
        for k in ("x", "yy")
    ]
    pd.concat(parts).to_csv(tmp_path / "t.csv", index=False)
    curves, _ = read_curves(tmp_path / "t.csv", outcome="kind")
    assert (curves["x"].sum(axis=1).item(), curves["yy"].sum(axis=1).item()) == (24, 48)
    with pytest.raises(ValueError, match="--outcome kind"):
        read_curves(tmp_path / "t.csv")


def test_where(read):
    table = long_table(outcomes="xyz")
    for where in ("kind=x,z", ["kind=x", "kind = z"], "kind!=y", {"KIND": ["x", "z"]}):
        data = read(table, outcome="kind", where=where)
        assert list(data.curves.columns.unique(0)) == ["x", "z"]
        assert "108 of 324 rows were left out" in data.notes[0]
    assert read(table, where=["kind=x", "position>=2", "position<5"]).curves.shape == (12, 3)
    for where, message in [
        ("kind=w", "no row has 'w'; the column holds 'x', 'y', 'z'"),
        ("kind!=w", "no row has 'w'"),
        ("sort=x", "no such column"),
        ("position>99", "No row has position>99"),
        ("kind", "takes COLUMN=VALUE"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(table, where=where)


def test_without_periods_each_arm_is_a_curve(read):
    table = long_table(outcomes="x").drop(columns="kind")
    data = read(table.drop(columns="period"))
    assert_array_equal(data.curves, read(table).curves)
    assert list(data.design) == ["subject", "treatment"] and "not recorded" in data.notes[0]
    spelled = table.assign(sequence=np.where(table["subject"].str[1].astype(int) % 2, "BA", "AB"))
    assert read(spelled.drop(columns="period")).design["period"].tolist() == [1, 2] * 6


@pytest.mark.parametrize("dropped", [[], ["period"]])
def test_arms_that_differ_in_case_stay_apart_when_subjects_have_both(read, dropped):
    diets = dict(zip("ABCD", ["CG", "Cg", "cG", "cg"]))
    table = long_table(["ABCD", "BDAC", "CADB", "DCBA"], "x", diets)
    data = read(table.drop(columns=["kind", *dropped]), control="cG")
    assert data.design["treatment"].value_counts().to_dict() == dict.fromkeys(diets.values(), 4)
    assert data.design["treatment"].cat.categories[0] == "cG"


def test_a_slip_in_case_is_mended_with_a_note(read):
    table = long_table(["AB", "BA", "Ab"], "x", {"B": "Drug", "b": "drug"}).drop(columns="kind")
    data = read(table)
    assert data.design.attrs["arm_names"] == ("A", "Drug")
    assert "The labels 'Drug', 'drug' were taken as one arm, 'Drug'." in data.notes


@pytest.mark.parametrize("control", ["25", 25, 25.0])
def test_doses_keep_their_names_and_order(read, control):
    table = long_table(["ABC", "BCA", "CAB"], "x", {"A": 25.0, "B": 150.0, "C": 37.5})
    arms = read(table.drop(columns="kind"), control=control).design["treatment"]
    assert list(arms.cat.categories) == ["25.0", "37.5", "150.0"]


def test_the_arms_names_survive_a_join(read):
    table = long_table(outcomes="x").drop(columns="kind")
    design, curves = table[KEYS].drop_duplicates(), table.drop(columns="treatment")
    assert read(curves, design).design.attrs["arm_names"] == ("A", "B")
    dates = {1: "2024-03-14", 2: "2024-03-15"}
    dated = design.assign(start=design["period"].map(dates), end=design["period"].map(dates))
    curves = curves.assign(date=curves["period"].map(dates)).drop(columns="period")
    assert read(curves, dated).design.attrs["arm_names"] == ("A", "B")


def test_interpolated_curves_keep_their_own_points(read):
    table = long_table(outcomes="x").drop(columns="kind").rename(columns={"value": "Conc"})
    assert read(table, columns={"value": "Conc"}).measured is None
    table["position"] += np.random.default_rng(1).integers(-9, 9, len(table)) / 32
    data = read(table, columns={"value": "Conc"})
    expected = table.pivot(index=KEYS, columns="position", values="Conc")
    assert_array_equal(data.measured, expected)
    assert_array_equal(data.measured.columns, expected.columns)
    assert data.labels == {"outcome": "Conc", "position": "position"}


def test_a_pickle_without_the_newer_fields_opens():
    data = TrialData(pd.DataFrame(), pd.DataFrame())
    del vars(data)["labels"], vars(data)["measured"]
    del vars(data)["checksums"], vars(data)["unlisted_covariates"]
    opened = TrialData.__new__(TrialData)
    opened.__setstate__(vars(data))  # without a mark, as in the earlier formats
    assert (opened.labels, opened.measured) == ({}, None)
    assert (opened.checksums, opened.unlisted_covariates) == ({}, ())


def test_checksums_are_those_of_the_files_when_they_were_read(read):
    table = long_table(outcomes="x").drop(columns="kind")
    data = read(table.drop(columns="treatment"), table[KEYS].drop_duplicates())
    expected = {path: hashlib.sha256(path.read_bytes()).hexdigest() for path in data.files}
    data.files[0].write_text("changed")
    assert data.checksums == expected and len(expected) == 2


def test_one_number_a_period(read):
    table = long_table(outcomes="x").drop(columns="kind").rename(columns={"value": "AUC"})
    single = table.query("position == 3").drop(columns="position")
    single = single.assign(age=single["subject"].str[1])
    data = read(single, columns={"value": "AUC"})
    assert_array_equal(data.curves, single[["AUC"]])
    assert list(data.curves) == [0] and data.unlisted_covariates == ("age",)
    assert read(single, columns={"value": "AUC"}, covariates=["age"]).unlisted_covariates == ()
    with pytest.raises(ValueError, match="several rows of 'AUC'.*--position"):
        read(table.rename(columns={"position": "hour"}), columns={"value": "AUC"})


QT = dict(subject="RANDID", period="VISIT", treatment="EXTRT", position="TPT", value="QT")
DRUG = dict(period="OCC", treatment="DOSE", value="DV")
DOGS = dict(treatment="dose", position="hour")
DIETS = dict(treatment="diet", position="minute")


@pytest.mark.parametrize(
    ("name", "options", "shape", "n_arms"),
    [
        ("../qt_crossover", dict(columns=QT, covariates=[]), (109, 16), 5),
        ("arterial", dict(columns={"value": "Pressure"}, control="A"), (36, 10), 3),
        ("dog_telemetry", dict(columns=DOGS, control=0, outcome="test"), (24, 9 * 26), 4),
        ("dog_telemetry", dict(columns=DOGS, control=0, where="test=QTCSAG"), (23, 26), 4),
        ("mavoglurant", dict(columns=DRUG, control=25), (198, 12), 3),
        ("plantar_arch", dict(control="A"), (20, 101), 2),
        ("neptune_knee", dict(control="A", outcome="channel"), (16, 303), 2),
        (
            "omnicarb",
            dict(columns=DIETS, control="CG", outcome="analyte", where="diet!=base"),
            (151, 14),
            4,
        ),
    ],
)
def test_public_trials_are_read_as_they_are(public_data, name, options, shape, n_arms):
    path = public_data / "trials" / f"{name}.csv.gz"
    data = read_trial(path, **options)
    assert (data.curves.shape, data.design["treatment"].nunique()) == (shape, n_arms)
    if "outcome" in options:
        with pytest.raises(ValueError, match=f"--outcome {options['outcome']}"):
            read_trial(path, **options | {"outcome": None, "covariates": []})
