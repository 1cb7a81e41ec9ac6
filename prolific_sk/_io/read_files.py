"""Reading every file as the kind that it is, and saying whose each is."""

import itertools
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from prolific_sk._formatting import listing
from prolific_sk._io.actigraphs import (
    is_actigraph,
    is_agd,
    is_awd,
    is_philips,
    read_actigraph,
    read_agd,
    read_awd,
    read_philips,
)
from prolific_sk._io.delimited import read_delimited
from prolific_sk._io.design_fields import (
    covariate_columns,
    curve_keys,
    find_roles,
    read_fields,
    read_other_columns,
    unnamed_columns,
)
from prolific_sk._io.epochs import Recording
from prolific_sk._io.excel import is_workbook, read_workbook
from prolific_sk._io.layouts import read_table
from prolific_sk._io.r_files import is_r_file, read_r_file
from prolific_sk._io.read_options import QUESTION, ReadOptions
from prolific_sk._io.series import Contents, CurveTable
from prolific_sk._io.sheet import Sheet, named_entries, select_rows
from prolific_sk._io.sources import (
    Checksums,
    NoDataError,
    Owner,
    PathLike,
    Source,
    Text,
    find_sources,
    name_subjects,
)
from prolific_sk._io.stacking import Inputs, check_inputs, no_rows
from prolific_sk._io.standards import without_totals_and_units
from prolific_sk._io.typed_files import (
    is_parquet,
    is_sas,
    is_spss,
    is_stata,
    read_parquet,
    read_sas,
    read_spss,
    read_stata,
)
from prolific_sk._io.wearables import (
    in_one_glucose_unit,
    is_fitbit,
    is_glucose_export,
    other_fitabase_files,
    other_fitbit_files,
    read_fitbit,
    read_glucose_export,
    read_glucose_table,
)
from prolific_sk._notes import Note, collect, emit, tell
from prolific_sk._parallel import in_threads, threads

# Kinds of file.

# Each has a test of a file's first bytes, and a reader. Any other file is text.
_CONTAINERS = (
    (is_workbook, read_workbook),
    (is_parquet, read_parquet),
    (is_r_file, read_r_file),
    (is_sas, read_sas),
    (is_spss, read_spss),
    (is_stata, read_stata),
)


# Vendors.

# Each has a test of a file's text, and a reader, which gives Recordings or a table. A Recording's
# subject is "" if the file does not name one.
_DEVICES = (
    (is_glucose_export, read_glucose_export),
    (is_agd, read_agd),
    (is_fitbit, read_fitbit),
    (is_awd, read_awd),
    (is_philips, read_philips),
    (is_actigraph, read_actigraph),
)


_MOST_FILES_NAMED = 3


@dataclass
class _File:
    """What was read from one file. Errors are kept, so that they are raised in the files' order."""

    source: Source
    contents: Contents = field(default_factory=Contents)
    headings: list[str] = field(default_factory=list)
    entries: dict[str, list[str]] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    refusal: ValueError | None = None


def gather(
    files: PathLike | Sequence[PathLike],
    design: Path | None,
    options: ReadOptions,
    n_jobs: int | None,
    verbose: bool,
    checksums: Checksums | None = None,
) -> Inputs:
    with ExitStack() as archives:
        sources, skipped = find_sources(files, design, options, archives)
        plan, of_design = (None, []) if design is None else _read_design(design, options)
        others = other_fitbit_files(sources, options) | other_fitabase_files(sources, options)
        wanted = [source for source in sources if source not in others]
        if checksums:
            checksums.start([*(source.path for source in wanted), *filter(None, [design])])
        refused: list[ValueError] = []
        read_file = partial(_read_file, options=options, refused=refused)
        if len(wanted) == 1:
            read = [read_file(wanted[0])]
        else:
            # Threads whatever joblib's backend is: an open archive cannot go to another process.
            with threads(n_jobs):
                read = in_threads(read_file, wanted, "Reading" if verbose else None)
    pa.default_memory_pool().release_unused()
    if not refused or len(read) == 1:
        _check_conditions([*of_design, *read], options)
    emit(*(note for file in read for note in file.notes if note.code.startswith(QUESTION)))
    read, without_data = _with_data(read)
    _emit_notes(read)
    if skipped := [*without_data, *(s.name for s in sources if s in others), *skipped]:
        shown = listing(skipped, max(8, len(without_data)))
        tell("files-skipped", f"Other files were not read, {len(skipped):,} in all: {shown}.")
    paths = list(dict.fromkeys(file.source.path for file in read))
    contents = in_one_glucose_unit(_with_subjects(read, plan and plan.schedule, options))
    inputs = Inputs(contents, paths, plan)
    check_inputs(inputs, [heading for f in [*of_design, *read] for heading in f.headings], options)
    return inputs


def _open(source: Source, options: ReadOptions) -> Sheet | list[Recording]:
    if not source.size_bound:
        raise ValueError(f"{source.name} is empty.")
    for is_of_kind, read in _CONTAINERS:
        if is_of_kind(source.head):
            return read(source, options)
    text = Text(source, options.encoding)
    for is_of_vendor, read_export in _DEVICES:
        if is_of_vendor(text, options):
            return read_export(text, options)
    return read_delimited(text, options)


def _read_file(source: Source, options: ReadOptions, refused: list[ValueError]) -> _File:
    file = _File(source)
    with collect(silent=True) as file.notes:
        try:
            opened = [] if refused else _open(source, options)
            if isinstance(opened, Sheet):
                file.headings, file.entries = list(opened.columns), named_entries(opened)
                opened = _without_ignored(opened)
                file.contents = read_glucose_table(opened) or read_table(opened)
            elif opened:
                heading = opened[0].heading
                opened = [replace(item, clock="utc") for item in opened] if options.utc else opened
                file.contents = Contents(
                    [], opened, roles={"value": heading}, labels={"outcome": heading}
                )
            else:
                tell("file-without-counts", f"{source.name} holds no counts.")
        except ValueError as error:
            file.refusal = error
            if not _may_skip(file):
                refused.append(error)
    return file


def _without_ignored(sheet: Sheet) -> Sheet:
    return sheet.without(list(map(sheet.column, sheet.options.ignored_columns)))


def _emit_notes(read: list[_File]) -> None:
    """In the files' order, however many threads read them. A note on many files is given once."""
    by_code: dict[str, list[list[Note]]] = {}
    for file in read:
        for code in dict.fromkeys(n.code for n in file.notes if not n.code.startswith(QUESTION)):
            by_code.setdefault(code, []).append([note for note in file.notes if note.code == code])
    for first, *others in by_code.values():
        others = [notes for notes in others if notes != first]
        if len(others) < _MOST_FILES_NAMED:
            emit(*first, *itertools.chain(*others))
        else:
            more = f" There is a note of this kind on {len(others):,} other files too."
            emit(*first[:-1], Note(first[-1].code, first[-1] + more))


def _may_skip(file: _File) -> bool:
    return isinstance(file.refusal, NoDataError) and file.source.was_found


def _with_data(read: list[_File]) -> tuple[list[_File], list[str]]:
    """The files that hold data, and the names of those in a folder that hold something else."""
    kept = [file for file in read if not _may_skip(file)] or read
    # In a folder of curves, a table of one number a period is a summary of them, and is skipped.
    kept = [f for f in kept if not (f.contents.one_number and f.source.was_found)] or kept
    if not kept:
        raise ValueError("The archive holds no data file.")
    for file in kept:
        if file.refusal is not None:
            raise ValueError(str(file.refusal)) from None
    used = {file.source for file in kept}
    return kept, [file.source.name for file in read if file.source not in used]


def _read_design(path: Path, options: ReadOptions) -> tuple[Contents, list[_File]]:
    """A schedule or design table."""
    source = Source(path, path)
    sheet = _open(source, replace(options, sheet=options.design_sheet))
    if not isinstance(sheet, Sheet):
        raise ValueError(f"{path.name} is a device export, not a design.")
    dates = {}
    if (sheet.find("start") and sheet.find("end")) or "start" in options.columns:
        for role in ["subject", "period"] + (
            [] if sheet.factors or options.is_blind else ["treatment"]
        ):
            sheet.require(role)
        dates = {role: sheet.require(role) for role in ("start", "end")}
    kept = select_rows(without_totals_and_units(_without_ignored(sheet)))
    if not len(kept):
        raise no_rows(options)
    roles = find_roles(kept, ()) | dates
    fields = read_fields(kept, roles, covariate_columns(kept))
    others = read_other_columns(kept, unnamed_columns(kept, dates.values()), np.arange(len(kept)))
    others = replace(others, values=others.values.set_axis(fields.index))
    plan = Contents(schedule=fields, others=others, roles=roles)
    return plan, [_File(source, headings=list(sheet.columns), entries=named_entries(sheet))]


def _with_subjects(
    read: list[_File], plan: pd.DataFrame | None, options: ReadOptions
) -> list[Contents]:
    """The files' contents, with a subject for each that has no column of them."""
    by_file = len(read) > 1 or bool(options.subject_pattern)
    owners: dict[tuple[int, str], Owner] = {}
    for index, file in enumerate(read):
        item = file.contents
        if item.anonymous and not by_file:
            raise ValueError(item.anonymous)
        if by_file and item.tables and all(_is_one_person(t, item, options) for t in item.tables):
            owners[index, ""] = Owner(file.source)
        for recording in item.recordings:
            if not (file.headings and recording.subject):
                owners[index, recording.subject] = Owner(file.source, recording.subject)
    if options.subject_pattern and not owners:
        tell(
            "subject-pattern-unused",
            "The files have a subject column, so --subject-pattern was not used.",
        )
    planned = () if plan is None else plan.get("subject", ())
    subjects = dict(
        zip(owners, name_subjects([*owners.values()], planned, options.subject_pattern))
    )
    if options.subject_pattern and len({index for index, _ in owners}) < len(owners):
        raise ValueError("A file holds several subjects, so --subject-pattern cannot name them.")
    return [_named(file, index, subjects) for index, file in enumerate(read)]


def _is_one_person(table: CurveTable, item: Contents, options: ReadOptions) -> bool:
    """Whether a table without subjects has each period, arm or day once."""
    if "subject" in table.fields:
        return False
    keys = curve_keys(table.fields)
    once = bool(keys) and not table.fields.duplicated(keys).any()
    return once or bool(item.anonymous or options.subject_pattern)


def _named(file: _File, index: int, subjects: dict[tuple[int, str], str]) -> Contents:
    item, owner = file.contents, Owner(file.source)
    names, folders = owner.names, owner.folders[:-3:-1]
    recordings = [
        replace(r, subject=subjects[index, r.subject], other_names=names, folders=folders)
        if (index, r.subject) in subjects
        else r
        for r in item.recordings
    ]
    subject = subjects.get((index, ""))
    if subject is None:
        return replace(item, recordings=recordings)
    tables = [replace(table, fields=table.fields.assign(subject=subject)) for table in item.tables]
    schedule = None if item.schedule is None else item.schedule.assign(subject=subject)
    others = replace(item.others, values=item.others.values.rename({"": subject}))
    return replace(item, tables=tables, recordings=recordings, schedule=schedule, others=others)


def _check_conditions(read: list[_File], options: ReadOptions) -> None:
    """Refuse a column or value in ``where`` that no file has, because it is probably misspelt."""
    if all(file.refusal and not file.headings for file in read):
        return
    for condition in options.conditions:
        having = [
            file.entries[condition.column] for file in read if condition.column in file.entries
        ]
        if not having:
            headings = dict.fromkeys(heading for file in read for heading in file.headings)
            raise ValueError(
                f"--where {condition}: there is no such column; the tables have "
                f"{listing(headings, 15) or 'none'}."
            )
        entries = list(dict.fromkeys(entry for in_file in having for entry in in_file))
        if not condition.compares and (absent := condition.look_up(entries)[1]):
            raise ValueError(
                f"--where {condition}: no row has {listing(absent)}; the column holds "
                f"{listing(entries, 30)}."
            )
