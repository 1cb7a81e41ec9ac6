"""From files to curves and a design."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from prolific_sk.design.columns import DESIGN_COLUMNS, plain_name
from prolific_sk.exceptions import listing, recording, tell
from prolific_sk.io import schedule
from prolific_sk.io.devices import read_export
from prolific_sk.io.fields import covariate_names, read_fields, to_design
from prolific_sk.io.formats import open_binary, open_text
from prolific_sk.io.options import ReadOptions
from prolific_sk.io.recordings import Recording, cut_days
from prolific_sk.io.regrid import common_grid
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.tables import CurveTable, TimedTable, read_table
from prolific_sk.io.text import as_utf8, read_bytes
from prolific_sk.io.wear import screen_days
from prolific_sk.smoothing.grid import Grid, clock_labels

PathLike: TypeAlias = str | os.PathLike[str]

_SUFFIXES = {".csv", ".tsv", ".txt", ".gz", ".xlsx", ".xlsm", ".xls", ".parquet", ".json", ".awd"}
_USUAL_WEAR_HOURS = 10.0


@dataclass(frozen=True)
class TrialData:
    """A trial as read from its files.

    Attributes
    ----------
    curves, design : DataFrame
        Ready for ``fit``. A day with too little wear is there as a row of NaN, so that it is
        counted when the test drops it.
    notes : list of str
        What was dropped, merged or assumed in reading.
    files : list of Path
    options : dict
        The reading options that were given.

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


def read_trial(
    files: PathLike | Sequence[PathLike], design: PathLike | None = None, **options: Any
) -> TrialData:
    """Read a trial's curves and design from tables or device exports.

    Whatever is dropped, merged or assumed raises a ``DataWarning`` and is kept in ``notes``.
    Messages name options as the command line does: ``--date-order`` is ``date_order``, and
    ``--subject X`` is ``columns={"subject": "X"}``.

    Parameters
    ----------
    files : path or list of paths
        Wide or long tables (CSV, TSV, gzip, Excel, Parquet), device exports, or folders of them.
    design : path, optional
        A schedule of subject, period, start, end and arm; or a table with a row for each curve,
        or for each subject and period. Not needed if ``files`` have the design's columns.
    columns : dict, optional
        Headings by role, where they are not the usual ones: the design's columns, ``date``,
        ``timestamp``, ``position``, ``value``, ``start`` and ``end``.
    control : str or list of str, optional
        The control arm, unless it is called placebo, control, sham or vehicle.
    covariates : list of str, optional
        By default every other column of the table that gives the design. With a schedule,
        ``"weekend"`` is derived from the dates.
    carryover : bool, default=True
        False leaves out the carryover stage.
    encoding, decimal, date_order, sheet : str, optional
        For files that leave these open: a code page; "." or ","; "dmy" or "mdy"; a worksheet.
    channel : str, optional
        The device's column to use, if not its activity count (ActiGraph: axis 1).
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
    notes: list[str] = []
    with recording(notes):
        design_path = None if design is None else Path(design)
        paths = list_files(files, design_path)
        plan, name = None, paths[0].name
        if design_path is not None:
            sheet = _open(design_path, chosen)
            if not isinstance(sheet, Sheet):
                raise ValueError(f"{design_path.name} is a device export, not a design.")
            if sheet.find("start") or sheet.find("end"):
                for role in ("subject", "period", "start", "end", "treatment"):
                    sheet.require(role)
            plan, name = read_fields(sheet), sheet.name
        curves, fields, own_plan, timed = _read_curves(paths, chosen, plan)
        plan = own_plan if plan is None else plan
        if plan is None and timed:
            raise ValueError(
                "Timed records need a schedule of subject, period, start, end and arm: give "
                "--design."
            )
        if plan is None:
            table = to_design(fields, chosen, name)
        else:
            join = schedule.join_by_date if "start" in plan else schedule.join_by_key
            table = join(fields, plan, chosen, name)
        _check_design_used(table, chosen)
        curves = _screen(
            curves.loc[table.index],
            fields.loc[table.index].assign(subject=table["subject"]),
            chosen,
            timed,
        )
    inputs = paths + ([design_path] if design_path else [])
    return TrialData(
        curves.reset_index(drop=True), table.reset_index(drop=True), notes, inputs, options
    )


def read_curves(
    files: PathLike | Sequence[PathLike], **options: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read curves without a schedule, such as a pilot's. By default no day is dropped.

    Parameters
    ----------
    files, **options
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
    curves, fields, _, _ = _read_curves(list_files(files), chosen, None, covariates=False)
    return _screen(curves, fields, chosen, timed=False), fields


def read_recordings(files: PathLike | Sequence[PathLike], **options: Any) -> list[Recording]:
    """Read device exports or timed tables as they are, in their own epochs.

    Parameters
    ----------
    files, **options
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
    tables, timed = _read_files(list_files(files), ReadOptions(**options), False)
    if tables:
        raise ValueError(f"{tables[0].name} holds curves, not timed counts. Use read_curves.")
    return [item for table in timed for item in table.recordings]


def list_files(files: PathLike | Sequence[PathLike], design: Path | None = None) -> list[Path]:
    """The files given, and the data files in the folders given, each once."""
    found: dict[Path, Path] = {}
    for path in map(Path, [files] if isinstance(files, str | os.PathLike) else files):
        inside = [path]
        if path.is_dir():
            visible = [
                p
                for p in sorted(path.rglob("*"))
                if p.is_file() and not _hidden(p.relative_to(path))
            ]
            visible = [p for p in visible if design is None or p.resolve() != design.resolve()]
            # A Fitbit account export has calories, distance and more beside the steps.
            inside = [
                p
                for p in visible
                if p.suffix.lower() in _SUFFIXES
                and not re.fullmatch(r"(?!steps)[a-z_]+-\d{4}-\d\d-\d\d\.json", p.name)
            ]
            if len(inside) < len(visible):
                tell(
                    f"These files in {path.name} were not read: "
                    f"{listing(p.name for p in visible if p not in inside)}."
                )
        found |= {p.resolve(): p for p in inside}
    if not found:
        raise ValueError(f"There is no data file in {files}.")
    return list(found.values())


def _hidden(path: Path) -> bool:
    return any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts)


def _open(path: Path, options: ReadOptions) -> Sheet | Recording:
    content = read_bytes(path)
    sheet = open_binary(content, path.name, options)
    if sheet is not None:
        return sheet
    content = as_utf8(content, path.name, options.encoding)
    return read_export(content, path, options) or open_text(content, path.name, options)


def _read_files(
    paths: Iterable[Path], options: ReadOptions, covariates: bool
) -> tuple[list[CurveTable], list[TimedTable]]:
    opened = (_open(path, options) for path in paths)
    read = [
        read_table(item, covariates) if isinstance(item, Sheet) else TimedTable([item])
        for item in opened
    ]
    return [t for t in read if isinstance(t, CurveTable)], [
        t for t in read if isinstance(t, TimedTable)
    ]


def _read_curves(
    paths: list[Path], options: ReadOptions, plan: pd.DataFrame | None, covariates: bool = True
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame | None, bool]:
    """The curves, their fields, a schedule if timed tables hold one, and whether they are timed."""
    tables, timed = _read_files(paths, options, covariates and plan is None)
    if tables and timed:
        raise ValueError(
            f"{tables[0].name} holds curves, but {timed[0].recordings[0].source} timed counts. "
            "Give one kind."
        )
    if tables:
        return *_stack(tables), None, False
    recordings = [item for table in timed for item in table.recordings]
    if plan is not None and "subject" in plan:
        subjects = set(plan["subject"])
        recordings = [schedule.name_recording(item, subjects) for item in recordings]
    schedules = [table.schedule for table in timed if table.schedule is not None]
    own = pd.concat(schedules, ignore_index=len(schedules) > 1) if schedules else None
    return *cut_days(recordings, options), own, True


def _stack(tables: list[CurveTable]) -> tuple[pd.DataFrame, pd.DataFrame]:
    first = tables[0]
    names = {plain_name(name): name for name in first.fields}
    for table in tables:
        if table.grid.clock != first.grid.clock or set(map(plain_name, table.fields)) != set(names):
            raise ValueError(
                f"{first.name} and {table.name} do not have the same kinds of columns. Make them "
                "alike."
            )
    fields = pd.concat(
        [t.fields.rename(columns=lambda name: names[plain_name(name)]) for t in tables],
        ignore_index=True,
    )
    if all(np.array_equal(table.grid.positions, first.grid.positions) for table in tables):
        grid, values = first.grid, np.vstack([table.values for table in tables])
    else:
        positions, values = common_grid(
            [(table.grid.positions, row) for table in tables for row in table.values]
        )
        grid = Grid(positions, first.grid.clock)
    curves = pd.DataFrame(
        values, columns=clock_labels(grid.positions) if grid.clock else grid.positions, copy=False
    )
    alike = (
        fields.duplicated(keep=False).to_numpy()
        if "subject" in fields and {"day", "date"} & set(fields)
        else np.zeros(len(fields), bool)
    )
    if alike.any():
        tell(
            f"Subjects {listing(fields['subject'][alike].unique())} have several curves for one "
            "day. All were kept; check for repeated rows."
        )
    return curves, fields


def _screen(
    curves: pd.DataFrame, fields: pd.DataFrame, options: ReadOptions, timed: bool
) -> pd.DataFrame:
    if not timed and options.non_wear is None and options.min_wear is None:
        return curves
    if "subject" not in fields:
        raise ValueError("Rules on wear need a subject column. Name it with --subject.")
    hours = _USUAL_WEAR_HOURS if options.min_wear is None else options.min_wear
    return screen_days(curves, fields, options.non_wear, hours)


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
        tell(f"These columns are used as covariates: {listing(covariate_names(design), 30)}.")
