"""The public trials as curves and designs. The R scripts read the same files by themselves."""

import pandas as pd
import rdata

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


def _from_r(folder, name):
    table = rdata.read_rda(folder / "trials" / f"{name}.rda", default_encoding="utf8")[name]
    return table.rename(columns=str).reset_index(drop=True)


def hens(folder):
    table = _from_r(folder, "led")
    roles = {"subject": "repart", "period": "period", "treatment": "corled"}
    return _wide(table, list(roles.values()), "dia", "ovos", control="brn", **roles)


def acne(folder):
    """Everybody had the same order."""
    table = pd.read_csv(folder / "trials" / "acne.csv.gz")
    index = ["subject", "period", "day", "treatment"]
    return _wide(table, index, "position", "value", control="control")


def potassium(folder):
    table = _from_r(folder, "potassiumRepeatedL").astype({"time": int})
    return _wide(table, ["id", "period", "treatment"], "time", "aldo", subject="id", control="B")
