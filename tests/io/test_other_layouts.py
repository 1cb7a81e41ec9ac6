"""Tables as NONMEM, CDISC and REDCap lay them out; units; and 32-bit floats."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from prolific_sk import read_curves, read_recordings, read_trial
from tests.exports import by_curve, codes, concentrations, saved, write

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

TABLE = concentrations((0, 1, 2, 4, 8), 4)
LOST = TABLE.index.isin([3, 14])
EXPECTED = by_curve(TABLE.assign(value=TABLE["value"].mask(LOST)))
NONMEM = dict(subject="ID", period="PERIOD", arm="TRT", time="TIME", value="DV")
ADAM = dict(subject="USUBJID", period="APERIOD", arm="TRTA", time="NFRLT", value="AVAL")


def nonmem(**columns):
    samples = TABLE.assign(
        value=TABLE["value"].mask(LOST, 0), AMT=0, EVID=0, MDV=LOST * 1, **columns
    )
    doses = TABLE.query("time == 0").assign(value=0, AMT=100, EVID=1, MDV=1)
    return pd.concat([samples, doses]).rename(columns=NONMEM)


@pytest.mark.parametrize("where", [None, "AMT=0", "MDV=0"])
@pytest.mark.parametrize("absent", [[], ["EVID"]])
def test_only_nonmems_observations_are_read(tmp_path, where, absent):
    path = saved(nonmem().drop(columns=absent), tmp_path)
    data = read_trial(path, columns={"value": "DV"}, where=where)
    assert_allclose(data.curves, EXPECTED)
    assert "events-left-out" in codes(data) and "outcome" not in data.labels
    assert "MDV" not in data.unused_columns


def test_a_sample_below_the_limit_is_not_lost_with_nonmems_missing_ones(tmp_path):
    path = saved(nonmem(BLQ=LOST * 1), tmp_path)
    data = read_trial(path, columns={"value": "DV"})
    assert "--replace BLQ=0" in data.notes[codes(data).index("censored-as-missing")]
    replaced = read_trial(path, columns={"value": "DV"}, replace={"BLQ": 0.1})
    assert_allclose(replaced.curves, EXPECTED.fillna(0.1))


def test_another_column_called_mdv(tmp_path):
    assert_allclose(
        read_trial(saved(TABLE.assign(MDV=TABLE.index), tmp_path)).curves, by_curve(TABLE)
    )


def test_a_padded_code_is_no_other_series(tmp_path):
    table = TABLE.rename(columns=ADAM).assign(PARAMCD=np.where(LOST, "CONC ", "CONC"))
    assert_allclose(read_trial(saved(table, tmp_path)).curves, by_curve(TABLE))


@pytest.mark.parametrize(
    "form", ["visit_{}_arm_1", "week_{}_arm_{}", "Visit {} (Arm {}: Group)", "Period {}, day 1"]
)
def test_periods_with_several_numbers(tmp_path, form):
    group = TABLE["subject"].str[1:].astype(int) % 2 + 1
    table = TABLE.assign(period=list(map(form.format, TABLE["period"] + 8, group)))
    design = read_trial(saved(table, tmp_path)).design
    assert design["period"].nunique() == 2 and design["carryover"].tolist() == [0, 1, 0, 0] * 2


@pytest.mark.parametrize(
    "zone", ["+0000 [Europe/London]", "+00:00 Europe/London", " Europe/London"]
)
def test_a_stamp_with_the_name_of_its_zone(tmp_path, zone):
    rows = [f"2024-03-14 00:0{n}:00.123000{zone},{n}" for n in range(3)]
    [recording] = read_recordings(write(tmp_path / "a.csv", "\n".join(["timestamp,steps", *rows])))
    assert str(recording.start) == "2024-03-14 00:00:00" and recording.counts.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "row", ["10{0}\t1 Jul 23\t00:{0}0:00\t1\t0\t0\t{0}\t5", "P1,2024-03-14 09:0{0},{0}"]
)
def test_a_file_without_headings(tmp_path, row):
    with pytest.raises(ValueError, match="has no headings"):
        read_curves(write(tmp_path / "Monitor1.txt", "\n".join(map(row.format, range(5)))))


@pytest.mark.parametrize("heading", ["Units", "value_unit", "UoM"])
@pytest.mark.parametrize("in_one_file", [True, False])
def test_different_units_are_refused(tmp_path, heading, in_one_file):
    def save(table):
        for subject, part in table.groupby((lambda _: "all") if in_one_file else "subject"):
            saved(part, tmp_path, f"{subject}.csv")
        return tmp_path

    first = TABLE["subject"] == "v00"
    mixed = TABLE.assign(value=TABLE["value"].mask(first, TABLE["value"] / 18))
    with pytest.raises(ValueError, match="'mmol/L', 'mg/dL'.*Convert the values"):
        read_trial(save(mixed.assign(**{heading: np.where(first, "mmol/L", "mg/dL")})))
    data = read_trial(save(TABLE.assign(**{heading: np.where(first, "mg/dL", "MG/DL")})))
    assert_allclose(data.curves, by_curve(TABLE))
    assert data.labels["unit"] == "mg/dL"


def test_units_of_the_positions_and_of_other_columns(tmp_path):
    first = TABLE["subject"] == "v00"
    with pytest.raises(ValueError, match="'time unit' has the units 'mo', 'h'"):
        read_trial(saved(TABLE.assign(**{"time unit": np.where(first, "mo", "h")}), tmp_path))
    wards = TABLE.assign(unit=np.where(first, "ICU", "ward 2"))
    reported = TABLE.rename(columns=ADAM).assign(
        AVALU="mg/L", PCORRESU=np.where(first, "g/L", "mg/L")
    )
    for table in (wards, reported):
        assert_allclose(read_trial(saved(table, tmp_path)).curves, by_curve(TABLE))


@pytest.mark.parametrize("suffix", ["parquet", "dta", "csv"])
def test_32_bit_floats_keep_their_decimals(tmp_path, suffix):
    table = TABLE.assign(value=np.resize([3.9, 7.8, 10.0, 0.0, 13.9, 5.6], len(TABLE)))
    stored, path = table.astype({"value": np.float32}), tmp_path / f"t.{suffix}"
    if suffix == "csv":
        stored.to_csv(path, index=False, float_format="%.8g")
    else:
        {"parquet": stored.to_parquet, "dta": stored.to_stata}[suffix](path)
    assert_array_equal(read_trial(path).curves, by_curve(table))


def test_long_decimals_are_not_rounded(tmp_path):
    table = TABLE.assign(value=(TABLE["value"] / 7).astype(np.float32))
    table.to_parquet(tmp_path / "t.parquet")
    assert_array_equal(read_trial(tmp_path / "t.parquet").curves, by_curve(table))
