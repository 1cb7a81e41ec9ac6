"""Which rows of a table are data: by the columns of ADaM, NONMEM and REDCap, and as people type."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prolific_sk._formatting import counted, listing
from prolific_sk._io.cells import ANSWERS, as_written, categorize, group_codes
from prolific_sk._io.read_options import quoted
from prolific_sk._io.series import check_one_unit, distinct_units, is_unit, read_units
from prolific_sk._io.sheet import Sheet, censoring_flags
from prolific_sk._notes import tell
from prolific_sk._trial.columns import plain_name
from prolific_sk._trial.grid import MISSING, label_kind, label_number

# CDISC's ADaM tables: their derived rows and their times.

# Headings, without case or punctuation. These flags choose the rows or subjects of one analysis.
_ANALYSIS_FLAG = re.compile(r"anl\d\dfl|pk[a-z]*fl(?<!xfl)|pprotr?fl|ppsfl")
# These exclude a row: ADNCA's flag and its reasons, ADPPK's flag, the status and the flag of SDTM
# and SEND, and NONMEM's column of comments.
_EXCLUDES = re.compile(r"ncaxf[ln]|nca\d+xrs|exclf|(pc|eg|vs|lb)(stat|exclfl)|c")
# These may be meant for another analysis. PKSUMXF is for tables of mean concentrations.
_MAY_EXCLUDE = re.compile(r"pksumxf[ln]?|(is)?(exclude[d]?|exclusion|ignored?|omit(ted)?)(flag)?")
_HOURS_IN = {
    **dict.fromkeys(["s", "sec", "second"], 1 / 3600),
    **dict.fromkeys(["m", "min", "minute"], 1 / 60),
    **dict.fromkeys(["h", "hr", "hour"], 1.0),
    **dict.fromkeys(["d", "day"], 24.0),
    **dict.fromkeys(["wk", "week"], 168.0),
}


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


def check_analysis_flags(sheet: Sheet, value: str) -> None:
    """A table may have several flags, each for another analysis, so the user must choose."""
    flags = list(filter(sheet.is_readable, sheet.matching(_ANALYSIS_FLAG)))
    if not flags or any(sheet.column(c.column) in flags for c in sheet.options.conditions):
        return
    is_measured = sheet.comparable(value).notna().to_numpy()
    if derivation := derivation_column(sheet):
        is_measured = is_measured & sheet.comparable(derivation).isna().to_numpy()
    unflagged = {flag: is_measured & ~_is_set(sheet, flag) for flag in flags}
    # If one analysis has every measured row, it is the one that is done.
    if any(
        plain_name(flag).startswith("anl") and not rows.any() for flag, rows in unflagged.items()
    ):
        unflagged = {
            flag: rows for flag, rows in unflagged.items() if not plain_name(flag).startswith("anl")
        }
    for flag, rows in unflagged.items():
        if rows.any() and (is_set := _is_set(sheet, flag)).any():
            choice = f"{flag}={sheet.text_at(flag, int(is_set.argmax()))}"
            sheet.options.ask(
                "analysis-flag",
                f"{sheet.name}: the analysis flag {flag} is not set for "
                f"{counted(rows.sum(), 'value')}. If it applies to this analysis, give --where "
                f"{quoted(choice)}. If not, give --ignore-columns {quoted(flag)}",
            )


def _is_set(sheet: Sheet, flag: str) -> np.ndarray:
    return sheet.comparable(flag).map(ANSWERS).eq(1).to_numpy()


def without_excluded_rows(sheet: Sheet) -> tuple[Sheet, list[str]]:
    """Leave out the rows that a standard's column excludes. Also gives the columns that did.

    A condition of ``where`` on such a column takes its place.
    """
    chosen = [sheet.column(condition.column) for condition in sheet.options.conditions]
    excluded, applied = np.zeros(len(sheet), dtype=bool), []
    flags = [name for name in sheet.matching(_EXCLUDES) if sheet.is_readable(name)]
    for flag in flags if not set(flags) & set(chosen) else ():
        entries = sheet.comparable(flag)
        if plain_name(flag) == "c":
            is_comment = entries.isin(["c", "#"]).to_numpy()
            # In any other table, a column C may hold the arm C.
            rows = is_comment & (entries.dropna().isin(["c", "#", "0.0"]).all())
        elif plain_name(flag).endswith("stat"):
            rows = (entries == "not done").to_numpy()
        else:
            rows = (entries.notna() & entries.map(ANSWERS).ne(0) & (entries != "none")).to_numpy()
        if (rows & ~excluded).any():
            tell(
                "rows-excluded",
                f"{sheet.name}: {flag} excludes {counted(rows.sum(), 'row')}, which "
                f"{'was' if rows.sum() == 1 else 'were'} left out. To use all rows, give "
                f"--ignore-columns {quoted(flag)}",
            )
        excluded |= rows
        applied += [flag] * bool(rows.any() or plain_name(flag) != "c")
    for flag in sheet.matching(_MAY_EXCLUDE):
        if flag not in chosen and sheet.is_readable(flag):
            _ask_about_exclusion(sheet, flag, _is_set(sheet, flag) & ~excluded)
    if excluded.all():
        raise ValueError(f"{sheet.name}: {listing(applied)} excludes every row. Check that column.")
    return sheet.take(np.flatnonzero(~excluded)) if excluded.any() else sheet, applied


def _ask_about_exclusion(sheet: Sheet, flag: str, rows: np.ndarray) -> None:
    if rows.any() and flag not in map(sheet.column, sheet.options.named_columns):
        choice = f"{flag}!={sheet.text_at(flag, int(rows.argmax()))}"
        sheet.options.ask(
            "exclusion-flag",
            f"{sheet.name}: {flag} marks {counted(rows.sum(), 'row')} as excluded from something. "
            f"If that applies to this analysis, give --where '{choice}'. If not, give "
            f"--ignore-columns {quoted(flag)}",
        )


def with_one_unit_of_time(sheet: Sheet, position: str) -> tuple[Sheet, list[str]]:
    """Times in several units become hours. Also gives the column of their unit, if there is one."""
    name = plain_name(position)
    headings = [f"{name}unit", f"{name}units", f"{name}u"]
    headings += [f"{name[-4:]}u", "rltu"] if name.endswith("rlt") else ["timeunit", "timeu"]
    column = sheet.any_column(headings)
    if column is None or not sheet.is_readable(column):
        return sheet, []
    units = sheet.comparable(column)
    hours = units.map(lambda unit: _HOURS_IN.get(unit.removesuffix("s") or "s"), na_action="ignore")
    if units.nunique() < 2 or (hours.nunique() == 1 and hours[units.notna()].notna().all()):
        return sheet, [column]
    given = listing(distinct_units(sheet.text(column, required=False).unique()))
    if hours.isna().any() or not sheet.holds_numbers(position):
        sheet.options.ask(
            "units",
            f"{sheet.name}: {column!r} has the units {given}, which cannot be analysed together. "
            "Convert the times to one unit, and write that unit in every row.",
        )
        return sheet, [column]
    tell(
        "times-converted",
        f"{sheet.name}: {column!r} has the units {given}, so all of {position!r} was converted to "
        "hours.",
    )
    times = (sheet.numbers([position])[:, 0] * hours.to_numpy(float)).round(10)
    return replace(sheet, columns={**sheet.columns, position: pa.chunked_array([times])}), [column]


def check_covariate_units(sheet: Sheet) -> None:
    """ADaM gives the unit of AGE in AGEU, and that of DOSEA and DOSEP in DOSEU."""
    for name in map(plain_name, sheet.options.covariates or ()):
        column = sheet.any_column([f"{name}u", f"{name}unit", *["doseu"] * name.startswith("dose")])
        if column and sheet.is_readable(column):
            for given in read_units(sheet, column).values():
                check_one_unit(given, f"{sheet.name}: {column!r} has", sheet.options)


# NONMEM's data sets, in which doses and lost samples have rows that look like observations.

# An observation has 0 in both. NONMEM reads an empty cell or a dot as 0.
_CODES = {"evid": (0, 1, 2, 3, 4), "mdv": (0, 1, 100, 101)}


def nonmem_columns(sheet: Sheet) -> list[str]:
    """EVID and MDV, or else AMT, in a long table, if they hold NONMEM's codes."""
    columns = {name: column for name in _CODES if (column := sheet.column(name))}
    if not (sheet.find("value") and sheet.find("position")):
        return []
    # Without those two, NONMEM takes a row with an amount for a dose.
    if not columns and (amount := sheet.column("amt")) and sheet.is_readable(amount):
        is_dose = _numbers(sheet, amount) > 0
        return [amount] if 0 < is_dose.mean() <= 0.5 else []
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


# Rows that hold no measurement: those of totals, of units, and of the design alone.

_TOTAL = re.compile(
    r"(.* )?((sub|grand ?)?totals?|sum|(geo\w* ?)?mean|average|median|overall|gesamt|summe"
    r"|mittelwert|moyenne|st(andar)?d\.? ?dev\w*)"
)
# These may also be a subject's initials or name.
_SHORT_TOTAL = re.compile(r"n|sd|sem?|%?cv ?%?|min(imum)?|max(imum)?|avg|all|count")


def without_totals_and_units(sheet: Sheet) -> Sheet:
    first = sheet.find("subject") or next(iter(sheet.columns), None)
    if first is None or not sheet.is_readable(first):
        return sheet
    sheet = _without_units(sheet, first)
    # Timestamps seldom recur, so looking through all of them would take long.
    if first != sheet.find("subject") and re.search(r"\d", sheet.text_at(first, len(sheet) - 1)):
        return sheet
    labels = categorize(sheet.columns[first])
    words = labels.categories[~labels.categories.str.contains(r"\d$")]
    is_total = labels.isin([w for w in words if _TOTAL.fullmatch(w.casefold().rstrip(":"))])
    may_be = labels.isin([w for w in words if _SHORT_TOTAL.fullmatch(w.casefold().rstrip(":"))])
    if may_be.any() and (period := sheet.find("period") or sheet.find("treatment")):
        is_total |= may_be & (~sheet.is_filled(period) | (is_total.sum() >= may_be.sum() / 4))
    if not is_total.any() or is_total.all():
        return sheet
    tell(
        "totals-left-out",
        f"{sheet.name}: the rows of {listing(labels[is_total].unique())} hold totals or other "
        f"summaries, and were left out (lines {listing(sheet.lines[is_total])}).",
    )
    return sheet.take(np.flatnonzero(~is_total))


def _without_units(sheet: Sheet, first: str) -> Sheet:
    """A first row without a subject and without a number, in which some cell is a unit."""
    if len(sheet) < 2 or re.search(r"\d", sheet.first_text(first)):
        return sheet
    if plain_name(sheet.first_text(first)) not in ("", "unit", "units", "na"):
        return sheet
    texts = {column: sheet.first_text(column) for column in sheet.columns}
    units = {column: text for column, text in texts.items() if text and is_unit(text)}
    if not units or any(label_number(text) is not None for text in texts.values()):
        return sheet
    tell("units-row", f"{sheet.name}: line {sheet.lines[0]} holds units, and no measurements.")
    of_points = [unit.strip("()[]") for column, unit in units.items() if label_kind(column)]
    if len({label_kind(column) for column in units} - {None}) == 1:
        check_one_unit(distinct_units(of_points), f"{sheet.name} has", sheet.options)
    return sheet.take(np.arange(1, len(sheet)))


def with_design_filled(sheet: Sheet, points: list[str]) -> Sheet:
    """What stands once for a subject's period applies to all of its rows.

    ``points`` are a wide table's columns. Rows that have only the design are then left out.
    """
    subject, period = sheet.find("subject"), sheet.find("period")
    if subject is None or not all(map(sheet.is_readable, filter(None, [subject, period]))):
        return sheet
    of_design = _rows_of_design(sheet, points)
    of_subject = [sheet.find("sequence"), sheet.find("stratum")]
    roles = [*of_subject, *([*sheet.arm_columns, sheet.find("carryover")] if period else [])]
    candidates = sheet.columns if of_design.any() else filter(None, roles)
    filled = {}
    for column in filter(sheet.is_readable, candidates):
        has_entry = sheet.is_filled(column)
        if has_entry.all() or not has_entry.any() or column in (subject, period):
            continue
        # Another column's empty cell is a missing value, unless it is only on the design's rows.
        if column not in roles and (has_entry & ~of_design).any():
            continue
        of_periods = group_codes([sheet.codes(name) for name in (subject, period or subject)])
        source = _source_rows(sheet.codes(column), has_entry, of_periods)
        if column in of_subject or (
            column not in roles and not has_entry[source][~of_design].any()
        ):
            source = _source_rows(sheet.codes(column), has_entry, sheet.codes(subject))
        if (has_entry[source] & ~has_entry & ~of_design).any():
            filled[column] = sheet.columns[column].take(source)
    if filled:
        tell(
            "design-filled",
            f"{sheet.name}: empty cells of {listing(filled)} took the one value that the subject "
            "or the subject's period has.",
        )
        sheet = replace(sheet, columns={**sheet.columns, **filled})
    if not of_design.any():
        return sheet
    tell(
        "design-rows",
        f"{sheet.name}: {counted(of_design.sum(), 'row')} had only the design, and no measurement.",
    )
    return sheet.take(np.flatnonzero(~of_design))


def _rows_of_design(sheet: Sheet, points: list[str]) -> np.ndarray:
    """The rows with neither a time nor a value; in REDCap's tables, also without a repeat."""
    time, value = sheet.find("position") or sheet.find("timestamp"), sheet.find("value")
    repeat = sheet.column("redcap_repeat_instance")
    columns = [time, value] if time and value else [repeat, *([value] if value else points)]
    empty = np.full(len(sheet), len(columns) > 1 and all(columns))
    for column in filter(None, columns):
        if not empty.any():
            break
        empty &= ~sheet.is_filled(column)
    return empty & ~empty.all()


def _source_rows(entry: np.ndarray, has_entry: np.ndarray, group: np.ndarray) -> np.ndarray:
    """For an empty cell, the row with its group's only entry. Otherwise the row itself."""
    rows = np.arange(len(entry))
    known = pd.DataFrame({"entry": entry, "row": rows})[has_entry].groupby(group[has_entry])
    only = known["row"].first()[known["entry"].nunique() == 1].reindex(group).to_numpy()
    return np.where(has_entry | np.isnan(only), rows, only).astype(int)
