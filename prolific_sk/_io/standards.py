"""Tables that follow a standard: CDISC's ADaM, and NONMEM's data sets."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prolific_sk._formatting import counted, listing
from prolific_sk._io.cells import as_written, group_codes
from prolific_sk._io.sheet import Sheet, censoring_flags
from prolific_sk._notes import tell
from prolific_sk._trial.columns import plain_name
from prolific_sk._trial.grid import MISSING

# CDISC's ADaM tables: their derived rows and their times.

_ANALYSIS_FLAG = re.compile(r"anl\d\dfl")


def is_adam(sheet: Sheet) -> bool:
    return bool(sheet.column("usubjid") and sheet.column("aval"))


def check_adam_roles(sheet: Sheet, positions: list[str]) -> None:
    """Say which of ADaM's several treatments and times were taken, unless the user chose."""
    chosen = {
        role: column
        for role in ("period", "treatment", "position", "value")
        if role not in sheet.options.columns and (column := sheet.find(role))
    }
    if "position" in chosen and positions:
        chosen["position"] = positions[0]
    by_period = sheet.any_column(["trt02a", "trt02p"])
    if by_period and re.fullmatch(r"arm|trt01[ap]", plain_name(chosen.get("treatment", ""))):
        raise ValueError(
            f"{sheet.name} has the treatment of each period in columns such as {by_period!r}, but "
            "no TRTA with that of each row. Add it, or name it with --treatment."
        )
    if chosen:
        roles = ", ".join(f"the {role} is {column}" for role, column in chosen.items())
        advice = ""
        if plain_name(chosen.get("position", "")) == "atptn":
            advice = " If ATPTN only numbers the time points, name their times with --position."
        tell("adam-roles", f"{sheet.name} was read as an ADaM table: {roles}.{advice}")


def contradicts_sequence(sheet: Sheet, fields: pd.DataFrame) -> bool:
    """Whether somebody's actual treatment departs from the planned sequence in TRTSEQP."""
    if (
        not {"sequence", "period", "treatment"} <= set(fields)
        or "sequence" in sheet.options.columns
    ):
        return False
    if not sheet.any_column(["trtseqa", "trtseqp"]) or sheet.column("sequence"):
        return False
    departs = fields.groupby(["sequence", "period"])["treatment"].nunique().max() > 1
    if departs:
        tell(
            "planned-sequence-unused",
            f"{sheet.name}: the treatments do not all follow the planned sequences, so the "
            "sequences were inferred from them. To analyse as randomised, give --treatment TRTP.",
        )
    return bool(departs)


def time_in_period(sheet: Sheet, position: str) -> str:
    """NFRLT counts from the first dose, which in some crossovers is that of the first period."""
    period = sheet.find("period")
    if "position" in sheet.options.columns or not period or plain_name(position)[1:] != "frlt":
        return position
    times = pd.Series(sheet.numbers([position])[:, 0]).groupby(sheet.codes(period))
    if len(times) < 2 or times.min().max() < times.max().min():
        return position
    if (since_dose := sheet.column(f"{plain_name(position)[0]}rrlt")) is None:
        raise ValueError(
            f"{sheet.name}: {position!r} runs on from one period to the next. Name the time since "
            "each period's dose with --position."
        )
    return since_dose


def derivation_column(sheet: Sheet) -> str | None:
    """In other tables than ADaM's, "dtype" may be anything."""
    column = sheet.column("dtype")
    return column if column == "DTYPE" or is_adam(sheet) else None


def without_derived_rows(sheet: Sheet, keys: list[str], position: str | None, value: str) -> Sheet:
    """Leave out the rows that DTYPE marks as derived, unless they stand in for a missing value.

    ``keys`` are the columns that tell the curves apart.
    """
    column = derivation_column(sheet)
    if column is None or column in keys:
        return sheet
    kinds = sheet.labels(column, required=False).astype(object).str.upper()
    derived = ~kinds.str.casefold().isin(MISSING).to_numpy()
    if derived.all() or not derived.any():
        return sheet
    time = sheet.codes(position) if position else np.zeros(len(sheet))
    point = group_codes([time, *map(sheet.codes, keys)])
    has_value = ~sheet.labels(value, required=False).str.casefold().isin(MISSING).to_numpy()
    # A maximum or an average may have a time point of its own, at which nothing was measured.
    is_sampling_time = np.isin(time, time[~derived]) | kinds.str.contains("COPY").to_numpy()
    stands_in = derived & has_value & is_sampling_time
    stands_in &= ~np.isin(point, point[~derived & has_value])
    if (unused := derived & ~stands_in).any():
        tell(
            "derived-rows-left-out",
            f"{sheet.name}: {unused.sum():,} derived rows ({column} is "
            f"{listing(kinds[unused].unique())}) were left out.",
        )
    if stands_in.any():
        tell(
            "derived-rows-used",
            f"{sheet.name}: {stands_in.sum():,} derived rows ({column} is "
            f"{listing(kinds[stands_in].unique())}) were used where no value was measured. To "
            f"leave them out, give --where {column}={sheet.text_at(column, int(derived.argmin()))}",
        )
    return sheet.take(np.flatnonzero(stands_in | (~derived & ~np.isin(point, point[stands_in]))))


def tell_analysis_flags(sheet: Sheet, value: str) -> None:
    """A table may have several flags, each for another analysis, so the user must choose."""
    flags = list(filter(sheet.is_readable, sheet.matching(_ANALYSIS_FLAG)))
    if not flags or any(sheet.column(c.column) in flags for c in sheet.options.conditions):
        return
    has_value = sheet.comparable(value).notna().to_numpy()
    for flag in flags:
        is_set = sheet.comparable(flag).eq("y").to_numpy()
        if is_set.any() and (n_unflagged := np.sum(has_value & ~is_set)):
            tell(
                "analysis-flag",
                f"{sheet.name}: the analysis flag {flag} is not set for "
                f"{counted(n_unflagged, 'value')}, but all rows were used. To use only the flagged "
                f"rows, give --where {flag}={sheet.text_at(flag, int(is_set.argmax()))}",
            )


# NONMEM's data sets, in which doses and lost samples have rows that look like observations.

# An observation has 0 in both. NONMEM reads an empty cell or a dot as 0.
_CODES = {"evid": (0, 1, 2, 3, 4), "mdv": (0, 1, 100, 101)}


def nonmem_columns(sheet: Sheet) -> list[str]:
    """EVID and MDV, in a long table, if they hold NONMEM's codes."""
    columns = {name: column for name in _CODES if (column := sheet.column(name))}
    if not columns or not (sheet.find("value") and sheet.find("position")):
        return []
    return [
        column
        for name, column in columns.items()
        if sheet.is_readable(column) and np.isin(_numbers(sheet, column), _CODES[name]).all()
    ]


def nonmem_observations(sheet: Sheet, events: list[str]) -> Sheet:
    """A sample below the limit of the assay keeps its row, without its value, to be replaced."""
    is_other = np.any([_numbers(sheet, column) != 0 for column in events], axis=0)
    if not is_other.any():
        return sheet
    is_censored = is_other & np.any([is_set for _, is_set in censoring_flags(sheet)], axis=0)
    if is_censored.any():
        value = str(sheet.find("value"))
        written = as_written(sheet.columns[value]).cast(pa.string())
        blanked = pc.if_else(pa.array(is_censored), "", written)
        sheet = replace(sheet, columns={**sheet.columns, value: blanked})
    left_out = is_other & ~is_censored
    tell(
        "events-left-out",
        f"{sheet.name}: {left_out.sum():,} rows are doses, other events or missing samples "
        f"({' or '.join(events)} is not 0), and were left out.",
    )
    return sheet.take(np.flatnonzero(~left_out))


def _numbers(sheet: Sheet, column: str) -> np.ndarray:
    """NaN for a cell that holds a word."""
    return pd.to_numeric(sheet.comparable(column).fillna("0"), errors="coerce").to_numpy(float)
