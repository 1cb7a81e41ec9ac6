"""From files to curves and a design."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar, Unpack

import pandas as pd

from prolific_sk._formatting import listing
from prolific_sk._io.days import (
    apply_wear_rules,
    cut_days,
    sampling_intervals,
    without_dropped_days,
)
from prolific_sk._io.design_fields import covariate_names, factor_levels, with_arms_of_factors
from prolific_sk._io.epochs import DAY, Recording
from prolific_sk._io.read_files import gather
from prolific_sk._io.read_options import QUESTION, BlindOptions, ReadKeywords, ReadOptions
from prolific_sk._io.repeats import check_copies
from prolific_sk._io.series import CurveTable, Labels, ReadCurves
from prolific_sk._io.sheet import ARMS_LEFT_OUT, tell_replaced
from prolific_sk._io.sources import Checksums, PathLike
from prolific_sk._io.stacking import Inputs, join_outcomes, stack_tables, with_shared_names
from prolific_sk._io.trial_design import build_design, check_named_columns, select_curves
from prolific_sk._notes import Note, collect, emit, tell, with_code, without_code
from prolific_sk._stored import Stored
from prolific_sk._trial.checked import by_channel
from prolific_sk._trial.columns import with_covariates
from prolific_sk._trial.design import CheckedDesign

# A trial as read from its files.

# With several outcomes, "unit" has one for each.


@dataclass(frozen=True)
class TrialData(Stored):
    """A trial as read from its files.

    Attributes
    ----------
    curves, design : DataFrame
        Ready for ``fit``. A day with too little wear is there as a row of NaN, so that it is
        counted when the test drops it. With several outcomes, the curves' two column levels are
        the channel and the position.
    notes : list of str
        What was dropped, merged or assumed in reading.
    files : list of Path
    options : dict
        The reading options that were given.
    measured : DataFrame or None
        If the curves were interpolated to a common grid, or readings were averaged in a common
        epoch: the same rows at every position that was measured in any of them, and NaN where a
        curve was not.
    labels : dict
        Whichever the files name of ``"outcome"``, ``"unit"`` (by channel, if there are several),
        ``"position"`` and ``"day"``.
    unlisted_covariates : tuple of str
        If no ``covariates`` were listed: the design's columns that could be, but are not used.
    checksums : dict
        The SHA-256 of each of ``files``, as it was when it was read.
    unused_columns : tuple of str
        The headings of the files' columns that have no role and that no option names. Those in
        ``unlisted_covariates`` are among them.
    other_columns : DataFrame or None
        The factors, and the columns without a role that are no listed covariates and have one
        value for each curve. It has the index of ``design``, and is None if there are none.
    roles : dict
        The heading that served each role, such as ``{"subject": "ID", "value": "conc"}``.
    epoch : int or None
        For timed records, the seconds that each column of the curves stands for. With several
        outcomes, the longest.
    intervals : DataFrame or None
        For timed records, the files' own sampling intervals: a row for each ``subject``,
        ``period`` (if known), ``outcome`` (if there are several) and ``interval`` in seconds,
        with the ``n_days`` on which it was used.

    Examples
    --------
    >>> import pandas as pd
    >>> from prolific_sk import TrialData, make_crossover
    >>> curves, design = make_crossover(4, random_state=0)
    >>> TrialData(pd.DataFrame(curves), design).notes
    []
    """

    curves: pd.DataFrame
    design: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    options: ReadKeywords = field(default_factory=ReadKeywords)
    measured: pd.DataFrame | None = None
    labels: Labels = field(default_factory=dict)
    unlisted_covariates: tuple[str, ...] = ()
    checksums: dict[Path, str] = field(default_factory=dict)
    # Spares ``analyze`` a second check, as long as the design is not changed.
    checked_design: CheckedDesign | None = field(default=None, repr=False, compare=False)
    unused_columns: tuple[str, ...] = ()
    other_columns: pd.DataFrame | None = None
    roles: dict[str, str] = field(default_factory=dict)
    epoch: int | None = None
    intervals: pd.DataFrame | None = None


Part = TypeVar("Part", CurveTable, Recording)


def read_trial(
    files: PathLike | Sequence[PathLike],
    design: PathLike | None = None,
    *,
    n_jobs: int | None = None,
    verbose: bool = False,
    **options: Unpack[ReadKeywords],
) -> TrialData:
    """Read a trial's curves and design from tables or device exports.

    Whatever is dropped, merged or assumed raises a ``DataWarning`` and is kept in ``notes``.
    Messages name options as the command line does: ``--date-order`` is ``date_order``, and
    ``--subject X`` is ``columns={"subject": "X"}``.

    Parameters
    ----------
    files : path or list of paths
        Wide or long tables (text, Excel, Parquet, SAS, Stata, SPSS, R), device exports, or
        folders or zip archives of them.
    design : path, optional
        A schedule of subject, period, start, end and arm; or a table with a row for each curve,
        or for each subject and period. Not needed if ``files`` have the design's columns.
    n_jobs : int, optional
        Files to read at a time; -1 for one on each core.
    verbose : bool, default=False
        Show a progress bar, if there are several files.
    columns : dict, optional
        Headings by role, where they are not the usual ones: the design's columns, ``date``,
        ``timestamp``, ``position``, ``value``, ``start`` and ``end``. In a wide table with
        several series, ``value`` is the name that the headings of one of them share.
    outcome : str, optional
        The column that names each row's outcome. Each outcome becomes a channel.
    where : dict, str or list of str, optional
        The rows to keep: ``{"test": ["HR", "MAP"]}``, or conditions such as ``"test=HR,MAP"``,
        ``"diet!=base"`` and ``"DV>0"``.
    repeats : str or list of str, optional
        Columns that tell apart the rows of one time. Timed counts are then summed, and other
        repeats averaged. Name the column of the times if no other tells them apart.
    ignore_columns : str or list of str, optional
        Columns to read as if they were not there, such as a flag that is not to apply.
    hidden : {"skip", "read"}, optional
        What to do with a worksheet's hidden rows and columns. By default the reader asks.
    allow_copies : bool, default=False
        Accept identical records of different subjects or periods. By default the reader asks.
    position_order : list of str, optional
        Named times from first to last: the entries of a long table's position column, or the
        headings of a wide table.
    control : str, number or list of them, optional
        The control arm, unless it is called placebo, control, sham or vehicle.
    factors : list of str, optional
        Columns whose combinations are the arms, if there is no treatment column. They are in
        ``TrialData.other_columns``, as text, and are no covariates.
    any_control : bool, default=False
        If no control is named or recognised, take the first arm in natural order. This is for
        contrasts, which do not depend on the control. ``factors`` imply it.
    covariates : list of str, optional
        The columns to adjust for. If none are listed, ``design`` has those other columns that could
        be covariates, for an estimator's ``covariates`` to choose from. With a schedule,
        ``"weekend"`` is derived from the dates.
    period_length : int, optional
        For a table without periods: the days in each. By default a period is a run of one arm in a
        subject's dates or study days.
    carryover : bool, default=True
        False leaves out the carryover stage.
    encoding, decimal, date_order : str, optional
        For files that leave these open: a code page; "." or ","; "dmy", "mdy" or "ymd".
    missing : number, str or list of them, optional
        Codes for a measurement that was not made, such as -1.
    replace : dict, optional
        The number that stands for each censored value: ``{"BLQ": 0, "High": 400}``.
    subject_pattern : str, optional
        For files without a subject column, a regular expression whose first group is the
        subject in the file's name or path, such as ``"export-(.+)[.]csv"``.
    sheet, design_sheet : str, optional
        The worksheet of the curves, and that of the design; or R's data frames.
    channel : str, optional
        The device's column to use, if not its activity count (ActiGraph: axis 1).
    measure : {"count", "level", "total"}, optional
        Whether epochs are summed, averaged, or differenced as a running total. By default counts
        are summed, glucose monitors' readings are averaged, and for other values the reader asks.
    absent : {"zero", "missing"}, optional
        What an epoch means that a file of counts does not list. By default it is missing; but if
        no count is zero, the reader asks.
    epoch : int, optional
        Seconds per column. By default 60, or the files' own if that is longer.
    day_start : str, optional
        When a day begins, such as "04:00". By default at midnight.
    timezone : str, optional
        Turns UTC stamps, and device clocks that ignore daylight saving, into local time.
    utc : bool, default=False
        The timestamps are in UTC, though they do not say so. This needs ``timezone``.
    non_wear : {"choi"}, optional
        Set non-wear to missing; see ``find_non_wear``.
    min_wear : float, optional
        Hours that a day needs; a day without any movement has none. By default 10 for timed
        records, and no minimum for a table of curves.

    Returns
    -------
    TrialData

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandas as pd
    >>> from prolific_sk import make_crossover, read_trial
    >>> curves, design = make_crossover(4, n_days=2, n_points=9, random_state=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     design.join(pd.DataFrame(curves)).to_csv(f"{folder}/trial.csv", index=False)
    ...     read_trial(f"{folder}/trial.csv").curves.shape
    (32, 9)
    """
    return _read(files, design, ReadOptions(**options), options, n_jobs, verbose)


def read_blind(
    files: PathLike | Sequence[PathLike],
    design: PathLike | None = None,
    *,
    n_jobs: int | None = None,
    verbose: bool = False,
    **options: Unpack[ReadKeywords],
) -> TrialData:
    """Read a trial for a blind review. It needs no arm, and nothing in the result names one.

    Parameters
    ----------
    files, design, n_jobs, verbose, **options
        As for ``read_trial``, but timed records need no schedule, and no table needs arms.

    Returns
    -------
    TrialData
        The curves are those of ``read_trial``. The design has ``subject``, and whichever the files
        give of ``period``, ``day``, ``date``, ``stratum`` and the listed covariates. There are no
        ``other_columns``, because one of them may give the arms away.
    """
    chosen = BlindOptions(**(options | {"covariates": options.get("covariates") or []}))
    with collect(silent=True):
        data = _read(files, design, chosen, options, n_jobs, verbose)
    notes = without_code(data.notes, "arm-spellings-merged")
    emit(*(note for note in notes if isinstance(note, Note)))
    return replace(data, notes=notes, other_columns=None)


def read_curves(
    files: PathLike | Sequence[PathLike],
    *,
    n_jobs: int | None = None,
    verbose: bool = False,
    **options: Unpack[ReadKeywords],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read curves without a schedule, such as a pilot's. By default no day is dropped.

    Parameters
    ----------
    files, n_jobs, verbose, **options
        As for ``read_trial``.

    Returns
    -------
    curves : DataFrame
        For timed records, a row for each subject and day, and a column for each epoch.
    table : DataFrame
        What the files say of each curve: ``subject``, and ``date`` or the design's columns.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from prolific_sk import read_curves
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "steps.csv")
    ...     _ = path.write_text("id,time,steps\\na,2024-03-01 09:00,5\\na,2024-03-01 09:01,7\\n")
    ...     curves, table = read_curves(path)
    >>> curves.shape, float(curves.loc[0, "09:01"])
    ((1, 1440), 7.0)
    """
    pilot = read_pilot(files, n_jobs=n_jobs, verbose=verbose, **options)
    _tell_unused(pilot.unused_columns if options.get("covariates") is None else ())
    return pilot.curves, pilot.design


def read_pilot(
    files: PathLike | Sequence[PathLike],
    *,
    n_jobs: int | None = None,
    verbose: bool = False,
    **options: Unpack[ReadKeywords],
) -> TrialData:
    """``read_curves``, with its table as ``design``, and with the labels and the other columns."""
    return _read(files, None, ReadOptions(**options), options, n_jobs, verbose, is_pilot=True)


def read_recordings(
    files: PathLike | Sequence[PathLike],
    *,
    n_jobs: int | None = None,
    verbose: bool = False,
    **options: Unpack[ReadKeywords],
) -> list[Recording]:
    """Read device exports or timed tables as they are, in their own epochs.

    Parameters
    ----------
    files, n_jobs, verbose, **options
        As for ``read_trial``.

    Returns
    -------
    list of Recording
        One for each subject and sampling rate in each file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from prolific_sk import read_recordings
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "watch.awd")
    ...     _ = path.write_text("cat1\\n01-Oct-2009\\n17:00\\n4\\n0\\nD1\\nF\\n12\\n30\\n")
    ...     [recording] = read_recordings(path)
    >>> recording.subject, str(recording.start), recording.counts.tolist()
    ('cat1', '2009-10-01 17:00:00', [12.0, 30.0])
    """
    chosen = ReadOptions(**options)
    inputs = gather(files, None, chosen, n_jobs, verbose)
    _tell_unused(inputs.unused_columns(chosen))
    if inputs.tables:
        raise ValueError(
            f"{inputs.tables[0].name} holds curves, not timed counts. Use read_curves."
        )
    return inputs.recordings


def _tell_unused(columns: Sequence[str]) -> None:
    """For the readers whose result has no place for them."""
    if columns:
        tell("columns-unused", f"These columns were not used: {listing(columns, 20)}.")


def _read(
    files: PathLike | Sequence[PathLike],
    design: PathLike | None,
    options: ReadOptions,
    given: ReadKeywords,
    n_jobs: int | None,
    verbose: bool,
    is_pilot: bool = False,
) -> TrialData:
    """A pilot's table is left as the files have it, and by default none of its days is dropped."""
    design_path = None if design is None else Path(design)
    with collect() as notes, _with_questions(notes), Checksums() as checksums:
        inputs = gather(
            files, design_path, options, n_jobs, verbose, None if is_pilot else checksums
        )
        if inputs.are_levels:
            options = replace(options, measure=options.measure or "level")
        labels, read = inputs.labels(options), _curves(inputs, options)
        if is_pilot:
            table, checked = with_arms_of_factors(read.fields), None
            others = inputs.other_columns(read).assign(**factor_levels(read.fields, options))
        else:
            name = (design_path or inputs.paths[0]).name
            table, checked, others = _design(read, inputs, name, options, notes)
        tell_replaced(
            read.replaced, options.replace, None if is_pilot or options.is_blind else table
        )
        fields = read.fields.loc[table.index].assign(**table.filter(["subject", "period"]))
        if not options.allow_copies:
            check_copies(select_curves(read.values, table.index), fields, options)
        if options.is_blind:
            table = table.assign(**fields.filter(["date"]))
        named = covariate_names(table) if options.covariates else ()
        data = TrialData(
            select_curves(read.values, table.index),
            with_covariates(table.reset_index(drop=True), named),
            files=inputs.paths + ([design_path] if design_path else []),
            options=given,
            measured=None if read.measured is None else select_curves(read.measured, table.index),
            labels=labels,
            unlisted_covariates=tuple(covariate_names(table)) if options.covariates is None else (),
            checked_design=checked,
            unused_columns=inputs.unused_columns(options),
            other_columns=others.reset_index(drop=True) if len(others.columns) else None,
            roles=inputs.roles,
        )
        if inputs.recordings:
            width = min(part.shape[1] for part in by_channel(data.curves).values())
            intervals = sampling_intervals(inputs.recordings, fields, options)
            data = replace(data, epoch=DAY // width, intervals=intervals)
        del inputs, read  # the rules on wear copy the curves
        data = _with_wear_rules(data, fields, options, timed=bool(data.epoch) and not is_pilot)
        digests = {} if is_pilot else checksums.wait_for(data.files)
    return replace(data, notes=list(notes), checksums=digests)


@contextmanager
def _with_questions(notes: list[Note]) -> Iterator[None]:
    """An error that ends a blind reading also lists the questions that came before it."""
    try:
        yield
    except ValueError as error:
        if questions := [note for note in notes if note.code.startswith(QUESTION)]:
            raise ValueError("\n".join([str(error), *questions])) from None
        raise


def _design(
    read: ReadCurves, inputs: Inputs, name: str, options: ReadOptions, notes: list[Note]
) -> tuple[pd.DataFrame, CheckedDesign | None, pd.DataFrame]:
    """``build_design``, whose errors say so if ``where`` has removed arms."""
    lost_arms = with_code(notes, ARMS_LEFT_OUT)
    try:
        table, checked, others = build_design(read, inputs, name, options)
    except ValueError as error:
        if not lost_arms:
            raise
        raise ValueError(f"{lost_arms[0]} With --where as it is: {error}") from None
    check_named_columns(table, options)
    return table, checked, others


def _with_wear_rules(
    data: TrialData, fields: pd.DataFrame, options: ReadOptions, timed: bool
) -> TrialData:
    curves = apply_wear_rules(data.curves, fields, options, timed)
    if data.measured is None or curves is data.curves:
        return replace(data, curves=curves)
    return replace(data, curves=curves, measured=without_dropped_days(data.measured, curves))


def _curves(inputs: Inputs, options: ReadOptions) -> ReadCurves:
    if inputs.tables:
        tables = with_shared_names(inputs.tables, options.position_order)
        outcomes = {name: stack_tables(part, options) for name, part in _by_outcome(tables).items()}
    else:
        outcomes = {
            name: cut_days(recordings, options)
            for name, recordings in _by_outcome(inputs.recordings).items()
        }
    return join_outcomes(outcomes)


def _by_outcome(parts: Sequence[Part]) -> dict[str, list[Part]]:
    grouped: dict[str, list[Part]] = {}
    for part in parts:
        grouped.setdefault(part.outcome, []).append(part)
    return grouped
