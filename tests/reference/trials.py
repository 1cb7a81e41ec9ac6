"""The public trials as curves and designs. ``lm.R`` reads the same files by itself."""

import pandas as pd

from prolific_sk import make_design


def _wide(table, index, position, value, **options):
    wide = table.pivot_table(index=index, columns=position, values=value)
    return wide.reset_index(drop=True), make_design(wide.index.to_frame(index=False), **options)


def arterial(folder):
    table = pd.read_csv(folder / "trials" / "arterial.csv.gz").rename(columns=str.lower)
    return _wide(table, ["subject", "period", "treatment"], "time", "pressure", control="A")


def dogs(folder):
    table = pd.read_csv(folder / "trials" / "dog_telemetry.csv.gz").query("test == 'QTCSAG'")
    return _wide(table, ["subject", "period", "dose"], "hour", "value", treatment="dose", control=0)


def qt(folder):
    table = pd.read_csv(folder / "qt_crossover.csv.gz")
    table["QTcF"] = table["QT"] / (table["RR"] / 1000) ** (1 / 3)
    roles = {"subject": "RANDID", "sequence": "ARMCD", "period": "VISIT", "treatment": "EXTRT"}
    index = list(roles.values())
    return _wide(table, index, "TPT", "QTcF", control="Placebo", carryover=None, **roles)


def mavoglurant(folder):
    """All 120 people, of whom 42 had one dose only."""
    table = pd.read_csv(folder / "trials" / "mavoglurant.csv.gz").query("DV > 0")
    roles = {"subject": "ID", "period": "OCC", "treatment": "DOSE"}
    return _wide(table, list(roles.values()), "TIME", "DV", control=25, **roles)
