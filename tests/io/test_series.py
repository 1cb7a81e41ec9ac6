"""Two series are never merged into one curve, and ADaM tables are read as they are."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from prolific_sk import read_curves, read_trial
from tests.exports import by_curve, codes, concentrations, saved, timed, write

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

TABLE = concentrations()
URINE = concentrations((5, 9, 18), seed=1).assign(value=lambda table: 15 + table["value"])


@pytest.mark.parametrize("covariates", [None, []])
@pytest.mark.parametrize(
    ("heading", "labels"),
    [
        ("PCSPEC", ["PLASMA", "URINE"]),
        ("Probe", ["Serum", "Harn"]),
        ("sample", ["Plasma (EDTA)", "24 h urine"]),
        ("CMT", [2, 3]),
        ("unit", ["ng/mL", "mg"]),
        ("kind", ["P", "U"]),
        ("code", [1, 2]),
    ],
)
def test_series_at_different_positions_are_refused(tmp_path, heading, labels, covariates):
    table = pd.concat(t.assign(**{heading: label}) for t, label in zip([TABLE, URINE], labels))
    path = saved(table, tmp_path)
    with pytest.raises(ValueError, match=f"column '{heading}'.*--where"):
        read_trial(path, covariates=covariates)
    assert_allclose(read_trial(path, where={heading: labels[0]}).curves, by_curve(TABLE))
    assert read_trial(path, repeats=heading).curves.shape[1] == 13


def test_one_far_sample_in_each_curve_is_another_series(tmp_path):
    table = pd.concat([TABLE.assign(kind="P"), URINE.query("time == 9").assign(kind="U")])
    with pytest.raises(ValueError, match="column 'kind'"):
        read_trial(saved(table, tmp_path))


def test_series_in_different_files_are_refused(tmp_path):
    saved(TABLE.assign(matrix="plasma"), tmp_path, "a.csv")
    saved(URINE.assign(matrix="urine"), tmp_path, "b.csv")
    with pytest.raises(ValueError, match="'a.csv', 'b.csv' hold different series.*'matrix'"):
        read_trial(tmp_path, covariates=[])
    assert list(read_trial(tmp_path, outcome="matrix").curves.columns.unique(0)) == [
        "plasma",
        "urine",
    ]


@pytest.mark.parametrize("covariates", [None, []])
def test_remarks_on_one_series_are_no_reason_to_refuse(tmp_path, covariates):
    rng, time, value = np.random.default_rng(0), TABLE["time"], TABLE["value"]
    peak = TABLE.groupby(["subject", "period"])["value"].transform("max")
    table = TABLE.assign(
        nurse=np.where(TABLE.index % 2, "AB", "CD"),
        batch=rng.integers(1, 4, len(TABLE)),
        stage=pd.cut(time, [-1, 0, 3, 30], labels=["early", "rising", "falling"]),
        grade=np.where(value > value.median(), "high", "low"),
        flag=np.where(value == peak, "Y", "N"),
        meal=np.where(time.isin([4, 8]), "meal", "none"),
        comment=np.where(rng.random(len(TABLE)) < 0.1, "haemolysed", ""),
        device=np.where(time < 4, "old", "new"),
    )
    assert_allclose(
        read_trial(saved(table, tmp_path), covariates=covariates).curves, by_curve(TABLE)
    )


def minutes(freq, start="2024-03-14", periods=600, **columns):
    times = pd.date_range(start, periods=periods, freq=freq)
    values = np.random.default_rng(periods).poisson(70, periods)
    return pd.DataFrame({"id": "a", "timestamp": times, "value": values, **columns})


@pytest.mark.parametrize("heading", ["sourceName", "origin"])
@pytest.mark.parametrize("freq", ["2min", "10min"])
def test_a_phone_beside_a_watch(tmp_path, heading, freq):
    watch = minutes("2min", **{heading: "W"})
    phone = minutes(freq, "2024-03-14 00:01", 100, **{heading: "P"})
    path = saved(pd.concat([watch, phone]).sort_values("timestamp"), tmp_path)
    with pytest.raises(ValueError, match=f"--where {heading}=W"):
        read_curves(path, measure="level")


def test_two_sensors_in_two_files(tmp_path):
    saved(minutes("5min"), tmp_path, "a.csv")
    saved(minutes("15min", "2024-03-14 00:02", 150), tmp_path, "b.csv")
    with pytest.raises(ValueError, match="both record subject 'a'"):
        read_curves(tmp_path, measure="level")
    saved(minutes("5min", "2024-03-16 01:02", 150), tmp_path, "b.csv")  # the next sensor
    assert len(read_curves(tmp_path, measure="level")[0]) == 3


def test_states_of_one_timed_series_are_no_reason_to_refuse(tmp_path):
    table = minutes("30min")
    table["grade"] = pd.cut(table["value"], [0, 60, 80, 200], labels=["idle", "light", "vigorous"])
    table["minute"] = table["timestamp"].dt.minute
    table["lights"] = np.where(table["timestamp"].dt.hour.between(7, 18), "on", "off")
    assert read_curves(saved(table, tmp_path))[0].sum().sum() == table["value"].sum()


def test_marked_copies_are_no_second_series(tmp_path):
    copies = TABLE.query("time == 24").assign(origin="copy")
    table = pd.concat([TABLE.assign(origin="measured"), copies])
    assert_allclose(read_trial(saved(table, tmp_path)).curves, by_curve(TABLE))


def as_adam(table):
    names = dict(subject="USUBJID", period="APERIOD", arm="TRTA", time="NFRLT", value="AVAL")
    order = np.where(table["subject"].str[1:].astype(int) % 2, "BA", "AB")
    return table.rename(columns=names).assign(
        STUDYID="S1", ARM=order, TRTSEQP=order, TRTAN=(table["arm"] == "drug") + 1, PARAMCD="DRG"
    )


def test_adam_needs_no_column_options(tmp_path):
    late = TABLE.query("time == 24")
    lost = (TABLE["time"] == 24) & (TABLE["period"] == 1)
    parts = [
        TABLE.assign(value=TABLE["value"].mask(lost), DTYPE=""),
        TABLE[lost].assign(DTYPE="HALFLLOQ"),
        late.query("period == 2").assign(DTYPE="COPY", value=0.0),
        late.assign(time=99, DTYPE="MAXIMUM"),
    ]
    table = as_adam(pd.concat(parts)).assign(AGE=lambda t: t["USUBJID"].str[1:].astype(int))
    data = read_trial(saved(table, tmp_path))
    assert_allclose(data.curves, by_curve(TABLE))
    assert data.design["treatment"].tolist() == [1, 0, 0, 1] * 6
    assert "AGE" in data.unlisted_covariates and "sequence" in data.design
    assert {"derived-rows-left-out", "derived-rows-used"} <= set(codes(data))


def test_adams_time_since_the_first_dose_may_span_the_periods(tmp_path):
    table = as_adam(TABLE).assign(NFRLT=lambda t: t["NFRLT"] + 168 * (t["APERIOD"] - 1))
    with pytest.raises(ValueError, match="'NFRLT' runs on from one period"):
        read_trial(saved(table, tmp_path))
    assert list(read_trial(saved(table.assign(NRRLT=TABLE["time"]), tmp_path)).curves)[-1] == 24


def test_adams_actual_treatment_may_depart_from_the_sequence(tmp_path):
    table = as_adam(TABLE).assign(TRTSEQP=lambda t: t["TRTSEQP"].mask(t["USUBJID"] == "v00", "BA"))
    assert "planned-sequence-unused" in codes(read_trial(saved(table, tmp_path)))
    with pytest.raises(ValueError, match="no TRTA"):
        read_trial(saved(table.drop(columns="TRTA").assign(TRT02A="drug"), tmp_path))


def test_the_published_adam_table(public_data):
    path = public_data / "trials" / "adpc.rda"
    with pytest.raises(ValueError, match="column 'PCSPEC'"):
        read_curves(path, where="PARAMCD=XAN")
    curves, _ = read_curves(path, where=["PARAMCD=XAN", "PCSPEC=PLASMA"])
    assert round(curves.max(axis=1).mean(), 2) == 1.84


def test_the_values_heading_names_the_outcome(tmp_path):
    table = pd.concat(TABLE.assign(sensor=name) for name in "AB").rename(columns={"value": "pm25"})
    data = read_trial(saved(table, tmp_path), where="sensor=A", columns={"value": "pm25"})
    assert data.labels["outcome"] == "pm25"


def test_too_little_wear_on_every_day_names_the_option(tmp_path):
    path = write(tmp_path / "t.csv", timed([3, 1, 2] * 20))
    with pytest.raises(ValueError, match="No day has the 10 hours.*--min-wear"):
        read_curves(path, min_wear=10)
