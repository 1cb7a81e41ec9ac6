"""From files to curves and a design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from prolific_sk.data.channels import join_channels, split_channels
from prolific_sk.data.design_columns import ARM_NAMES, DESIGN_COLUMNS, arm_name, plain_name
from prolific_sk.formatting import listing
from prolific_sk.io import trial
from prolific_sk.io.checksums import Checksums
from prolific_sk.io.contents import Curves
from prolific_sk.io.covariates import other_outcomes
from prolific_sk.io.gathering import gather
from prolific_sk.io.inputs import Inputs
from prolific_sk.io.options import ReadOptions
from prolific_sk.io.recordings import Recording
from prolific_sk.io.selection import as_list
from prolific_sk.io.sources import PathLike
from prolific_sk.io.tables.fields import covariate_names, to_design
from prolific_sk.io.tables.stacking import join_outcomes, stack_tables
from prolific_sk.io.timeline.days import cut_days
from prolific_sk.io.timeline.wear import screen_days
from prolific_sk.notes import collect, tell

USUAL_WEAR_HOURS = 10.0


@dataclass(frozen=True)
class TrialData:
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
        If the curves were interpolated to a common grid, the same rows at every position that
        was measured in any of them, and NaN where a curve was not.
    labels : dict
        Whichever the files name of ``"outcome"``, ``"unit"`` (by channel, if there are several),
        ``"position"`` and ``"day"``.
    unlisted_covariates : tuple of str
        The design's columns that are covariates only because no ``covariates`` were listed.
    checksums : dict
        The SHA-256 of each of ``files``, as it was when it was read.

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
    options: dict[str, Any] = field(default_factory=dict)
    measured: pd.DataFrame | None = None
    labels: dict[str, Any] = field(default_factory=dict)
    unlisted_covariates: tuple[str, ...] = ()
    checksums: dict[Path, str] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A default that is a dict cannot stand on the class, and older pickles lack these.
        vars(self).update({"labels": {}, "checksums": {}} | state)


def read_trial(
    files: PathLike | Sequence[PathLike],
    design: PathLike | None = None,
    *,
    n_jobs: int | None = None,
    verbose: bool = False,
    **options: Any,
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
        ``timestamp``, ``position``, ``value``, ``start`` and ``end``.
    outcome : str, optional
        The column that names each row's outcome. Each outcome becomes a channel.
    where : dict, str or list of str, optional
        The rows to keep: ``{"test": ["HR", "MAP"]}``, or conditions such as ``"test=HR,MAP"``,
        ``"diet!=base"`` and ``"DV>0"``.
    repeats : str or list of str, optional
        Columns that tell true repeats apart, and might be taken for outcomes.
    control : str, number or list of them, optional
        The control arm, unless it is called placebo, control, sham or vehicle.
    covariates : list of str, optional
        By default the other columns of the table that gives the design, but for other outcomes
        and columns that change within a curve. With a schedule, ``"weekend"`` is derived from
        the dates.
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
    epoch : int, optional
        Seconds per column. By default 60, or the files' own if that is longer.
    day_start : str, default="00:00"
    timezone : str, optional
        Turns UTC stamps, and device clocks that ignore daylight saving, into local time.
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
    chosen = ReadOptions(**options)
    with collect() as notes, Checksums() as checksums:
        design_path = None if design is None else Path(design)
        inputs = gather(files, design_path, chosen, design is None, n_jobs, verbose, checksums)
        chosen = _with_measure(chosen, inputs)
        read, labels, timed = (
            _curves(inputs, chosen),
            inputs.labels(chosen),
            bool(inputs.recordings),
        )
        table = _design(read, inputs, (design_path or inputs.paths[0]).name, chosen)
        _check_design_used(table, chosen)
        _tell_replaced(read, chosen, table)
        fields = read.fields.loc[table.index].assign(subject=table["subject"])
        paths = inputs.paths + ([design_path] if design_path else [])
        del inputs
        curves = _screen(_rows(read.values, table.index), fields, chosen, timed)
        digests = checksums.wait_for(paths)
    return TrialData(
        curves,
        table.reset_index(drop=True),
        list(notes),
        paths,
        options,
        measured=None if read.measured is None else _rows(read.measured, table.index),
        labels=labels,
        unlisted_covariates=tuple(covariate_names(table)) if chosen.covariates is None else (),
        checksums=digests,
    )


def read_curves(
    files: PathLike | Sequence[PathLike],
    *,
    n_jobs: Any = None,
    verbose: Any = False,
    **options: Any,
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
    chosen = ReadOptions(**options)
    inputs = gather(files, None, chosen, False, n_jobs, verbose)
    chosen = _with_measure(chosen, inputs)
    read = _curves(inputs, chosen)
    del inputs
    _tell_replaced(read, chosen)
    return _screen(read.values, read.fields, chosen, timed=False), read.fields


def read_recordings(
    files: PathLike | Sequence[PathLike],
    *,
    n_jobs: int | None = None,
    verbose: bool = False,
    **options: Any,
) -> list[Recording]:
    """Read device exports or timed tables as they are, in their own epochs.

    Parameters
    ----------
    files, n_jobs, verbose, **options
        As for ``read_trial``.

    Returns
    -------
    list of Recording
        One for each subject in each file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from prolific_sk import read_recordings
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "watch.awd")
    ...     _ = path.write_text("cat1\\n01-Oct-2009\\n17:00\\n4\\n0\\nD1\\nF\\n12\\n30\\n")
    ...     [found] = read_recordings(path)
    >>> found.subject, str(found.start), found.epoch.seconds, float(found.counts.sum())
    ('cat1', '2009-10-01 17:00:00', 60, 42.0)
    """
    inputs = gather(files, None, ReadOptions(**options), False, n_jobs, verbose)
    if inputs.tables:
        raise ValueError(
            f"{inputs.tables[0].name} holds curves, not timed counts. Use read_curves."
        )
    return inputs.recordings


def _with_measure(options: ReadOptions, inputs: Inputs) -> ReadOptions:
    return replace(options, measure=options.measure or "level") if inputs.is_glucose else options


def _curves(inputs: Inputs, options: ReadOptions) -> Curves:
    if inputs.tables:
        outcomes = {
            name: stack_tables(tables, options.measure)
            for name, tables in _by_outcome(inputs.tables).items()
        }
    else:
        outcomes = {
            name: cut_days(recordings, options)
            for name, recordings in _by_outcome(inputs.recordings).items()
        }
    return join_outcomes(outcomes, listed=options.covariates is not None)


def _design(read: Curves, inputs: Inputs, name: str, options: ReadOptions) -> pd.DataFrame:
    plan = inputs.own_schedule() if inputs.plan is None else inputs.plan
    if plan is None and inputs.recordings:
        raise ValueError(
            "Timed records need a schedule of subject, period, start, end and arm: give --design."
        )
    if plan is None:
        return to_design(_without_outcomes(read.fields, read, options), options, name)
    if "start" in plan:
        design = trial.join_by_date(read.fields, plan, options, name)
    else:
        design = trial.join_by_key(read.fields, plan, options, name, inputs.unread)
    return _without_outcomes(design, read, options)


def _without_outcomes(fields: pd.DataFrame, read: Curves, options: ReadOptions) -> pd.DataFrame:
    if options.covariates is not None or not covariate_names(fields):
        return fields
    if empty := [name for name in covariate_names(fields) if fields[name].isna().all()]:
        tell("empty-columns", f"These columns are empty, and were not used: {listing(empty, 20)}.")
    curves = _rows(read.values, fields.index)
    channels = list((split_channels(curves) or {None: curves}).values())
    outcomes = other_outcomes(fields, covariate_names(fields), channels)
    if outcomes:
        tell(
            "outcomes-left-out",
            f"These columns seem to be other outcomes, so they are not covariates: "
            f"{listing(outcomes, 20)}. Adjusting for an outcome would hide the treatment's effect. "
            "If one was measured before the treatment, list it with --covariates.",
        )
    return fields.drop(columns=[*empty, *outcomes])


def _tell_replaced(read: Curves, options: ReadOptions, design: pd.DataFrame | None = None) -> None:
    if read.replaced is None:
        return
    counts = pd.DataFrame(read.replaced, columns=["replaced", "all"])
    by_arm = ""
    if design is not None:
        sums = counts.loc[design.index].groupby(design["treatment"], observed=True).sum()
        if design["treatment"].dtype.kind in "iu":
            sums = sums.rename(
                dict(enumerate(design.attrs.get(ARM_NAMES, ("control", "treatment"))))
            )
        parts = [f"{n:,} of {total:,} with {arm_name(arm)}" for arm, n, total in sums.itertuples()]
        by_arm = f": {', '.join(parts)}"
    n_replaced, total = counts.sum()
    given = (
        " ".join(as_list(options.replace))
        if not isinstance(options.replace, Mapping)
        else " ".join(f"{code}={number}" for code, number in options.replace.items())
    )
    if n_replaced:
        text = (
            f"{n_replaced:,} of {total:,} values are censored, and were replaced ({given}){by_arm}."
        )
    else:
        text = (
            f"No value was replaced, because the data have none of the codes of --replace {given}."
        )
    tell("values-replaced", text)


def _rows(curves: pd.DataFrame, rows: pd.Index) -> pd.DataFrame:
    return curves if rows.equals(curves.index) else curves.loc[rows].reset_index(drop=True)


def _by_outcome(items: Sequence[Any]) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
    for item in items:
        found.setdefault(item.outcome, []).append(item)
    return found


def _screen(
    curves: pd.DataFrame, fields: pd.DataFrame, options: ReadOptions, timed: bool
) -> pd.DataFrame:
    if not timed and options.non_wear is None and options.min_wear is None:
        return curves
    if "subject" not in fields:
        raise ValueError("Rules on wear need a subject column. Name it with --subject.")
    hours = USUAL_WEAR_HOURS if options.min_wear is None else options.min_wear
    screen = partial(
        screen_days,
        keys=fields,
        rule=options.non_wear,
        min_wear=hours,
        levels=options.measure == "level",
    )
    channels = split_channels(curves)
    screened = (
        join_channels({name: screen(part) for name, part in channels.items()})
        if channels
        else screen(curves)
    )
    if hours and screened is not curves and screened.isna().all(axis=None):
        raise ValueError(
            f"No day has the {hours:g} hours of wear that are needed. If the records are meant to "
            "be shorter, lower that with --min-wear. If the values are not counts, set "
            "--measure level."
        )
    return screened


def _check_design_used(design: pd.DataFrame, options: ReadOptions) -> None:
    """A column that the user named must not go unnoticed, nor one adjusted for unasked."""
    found = {plain_name(name) for name in design.columns}
    absent = [name for name in options.covariates or () if plain_name(name) not in found]
    absent += [
        name
        for role, name in options.columns.items()
        if role in DESIGN_COLUMNS and role not in design
    ]
    if absent:
        raise ValueError(
            f"There is no column {listing(absent)}; the design has {listing(design.columns, 15)}."
        )
    if options.covariates is None and covariate_names(design):
        tell(
            "unlisted-covariates",
            f"These columns are used as covariates: {listing(covariate_names(design), 30)}.",
        )
