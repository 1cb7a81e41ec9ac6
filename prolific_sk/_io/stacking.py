"""From the contents of several files to one table with a row for each curve."""

import itertools
from collections import ChainMap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from prolific_sk._formatting import joined, listing
from prolific_sk._io.cells import group_codes
from prolific_sk._io.design_fields import combine_fields, curve_keys, one_per_curve, stack_others
from prolific_sk._io.epochs import (
    TOTALS_QUESTION,
    Recording,
    cannot_be_totals,
    curve_increases,
    look_like_totals,
)
from prolific_sk._io.positions import only_order, stem_of
from prolific_sk._io.read_options import ReadOptions, can_keep_measured, check_size, match_label
from prolific_sk._io.repeats import unplanned_repeats
from prolific_sk._io.series import (
    Contents,
    CurveTable,
    Labels,
    Points,
    Positions,
    ReadCurves,
    check_one_unit,
    distinct_units,
)
from prolific_sk._notes import tell
from prolific_sk._trial.checked import join_channels
from prolific_sk._trial.columns import plain_name
from prolific_sk._trial.grid import clock_labels, label_number

# From the curves of several files and outcomes to one table with a row for each curve.

_SHORTEST_DAY = 12
_SHARED = 0.7
_MOST_EPOCHS = 86_400


def with_shared_names(tables: list[CurveTable], given: Sequence[str] | None) -> list[CurveTable]:
    """Place the named times of all files and outcomes in one list."""
    lists = {table.grid.names: table.name for table in tables if table.grid.names}
    if len(lists) < 2:
        return tables
    steps = [pair for in_file in lists for pair in itertools.pairwise(in_file)]
    names = list(dict.fromkeys(itertools.chain(*lists)))
    order = [label for name in given or () for label in match_label(name, names)]
    order = list(dict.fromkeys(order)) or only_order(names, steps)
    if not order:
        raise ValueError(
            f"{listing(lists.values(), 2)} do not agree on the order of the named times. List all "
            "of them from first to last with --position-order."
        )

    def placed(grid: Positions) -> Positions:
        ranks = np.array([order.index(name) for name in grid.names], dtype=float)
        return Positions(ranks[grid.values.astype(int)], names=tuple(order))

    return [replace(t, grid=placed(t.grid)) if t.grid.names else t for t in tables]


def stack_tables(tables: Sequence[CurveTable], options: ReadOptions) -> ReadCurves:
    """The curves of one outcome, on one grid."""
    first, measure = tables[0], options.measure
    for table in tables:
        alike = set(map(plain_name, table.fields)) == set(map(plain_name, first.fields))
        kinds = {(part.grid.clock, bool(part.grid.names)) for part in (first, table)}
        if len(kinds) > 1 or not alike:
            raise ValueError(
                f"{first.name} and {table.name} have different columns. Make them alike."
            )
    names = first.grid.names
    fields = combine_fields([table.fields for table in tables]).reset_index(drop=True)
    check_size(sum(table.values.size for table in tables), "The curves")
    interpolated = any(table.points is not None for table in tables)
    if all(np.array_equal(table.grid.values, first.grid.values) for table in tables):
        positions, values = first.grid.values, np.vstack([table.values for table in tables])
    else:
        rows = [row for table in tables for row in _rows(table)]
        positions, values, moved = common_grid(rows, "missing" if names else options.absent)
        interpolated |= moved
    if "subject" in fields and len(tables) > 1 and not options.repeat_columns:
        _check_one_file_each(tables, fields, options)
    # Only times of day get labels; elapsed times stay numbers, in hours.
    clock = first.grid.clock and not any(table.grid.elapsed for table in tables)
    measured = _as_measured(tables, clock) if interpolated else None
    if measure == "total":
        values = _increases(values, first.name, interpolated)
    elif measure is None:
        _check_not_totals(values, first.name, clock and np.ptp(positions) >= _SHORTEST_DAY)
    tallies = [table.replaced for table in tables if table.replaced is not None]
    replaced = np.vstack(tallies) if tallies else None
    others = stack_others([table.others for table in tables]).reset_index(drop=True)
    curves = _frame(values, positions, clock)
    if names:
        curves.columns = pd.CategoricalIndex(
            pd.Categorical.from_codes(positions.astype(int), names, ordered=True)
        )
    return ReadCurves(curves, fields, others, measured, replaced)


def _check_not_totals(values: np.ndarray, name: str, are_days: bool) -> None:
    """Ask if whole numbers only rise through the day. Other rising curves only get a note."""
    sample = values[:: 1 + len(values) // 20]
    if (sample % 1 > 0).any() or not look_like_totals(sample):
        return
    if are_days:
        raise ValueError(f"{name}: {TOTALS_QUESTION}")
    if values.shape[1] >= 24:
        tell(
            "rising-curves",
            f"{name}: the curves only rise, and were analysed as they are. If they are running "
            "totals, --measure total analyses their increases.",
        )


def _increases(totals: np.ndarray, name: str, interpolated: bool) -> np.ndarray:
    """Each curve is a total that starts from zero."""
    if interpolated or cannot_be_totals(totals[:: 1 + len(totals) // 20]):
        raise ValueError(
            f"{name}: --measure total needs curves that are running totals at the same positions. "
            "Leave it out."
        )
    tell("totals-differenced", "The running totals were replaced by their increases.")
    return curve_increases(totals)


def _check_one_file_each(
    tables: Sequence[CurveTable], fields: pd.DataFrame, options: ReadOptions
) -> None:
    """A curve that two files hold would count twice, unless every curve is repeated so."""
    file = np.repeat(np.arange(len(tables)), [len(table.values) for table in tables])
    keys = curve_keys(fields)
    curve = group_codes([fields[key] for key in keys])
    n_files = pd.Series(file).groupby(curve).nunique().to_numpy()
    is_dated = "date" in keys or "day" in keys
    is_extra = n_files > 1 if is_dated else unplanned_repeats(n_files, np.zeros(len(n_files)))
    if len(keys) > 1 and is_extra.any():
        rows = np.flatnonzero(curve == is_extra.argmax())
        names = [tables[place].name for place in np.unique(file[rows])]
        date = f" on {fields['date'].iloc[rows[0]]:%Y-%m-%d}" if "date" in keys else ""
        options.ask(
            "rows-disagree",
            f"{joined(names[:2])} both hold the curve of subject "
            f"{fields['subject'].iloc[rows[0]]!r}{date}. In all, subjects "
            f"{listing(fields['subject'][is_extra[curve]].unique(), 20)} have such curves. If a "
            "file is a copy or has the wrong subject, correct it or leave it out. If the curves "
            "are repeated measurements, name the subjects' column with --repeats to keep them all.",
        )


def _rows(table: CurveTable) -> list[Points]:
    return [(table.grid.values, row) for row in table.values]


def _frame(values: np.ndarray, positions: np.ndarray, clock: bool) -> pd.DataFrame:
    return pd.DataFrame(values, columns=clock_labels(positions) if clock else positions, copy=False)


def _as_measured(tables: Sequence[CurveTable], clock: bool) -> pd.DataFrame | None:
    curves = [curve for table in tables for curve in table.points or _rows(table)]
    times, values = (np.concatenate(part) for part in zip(*curves))
    positions, column = np.unique(times, return_inverse=True)
    if not can_keep_measured(len(curves), len(positions)):
        return None
    table = np.full((len(curves), len(positions)), np.nan)
    table[np.repeat(np.arange(len(curves)), [len(points) for points, _ in curves]), column] = values
    return _frame(table, positions, clock)


def join_outcomes(outcomes: Mapping[str, ReadCurves]) -> ReadCurves:
    """Put the outcomes of each curve side by side."""
    if len(outcomes) == 1:
        return next(iter(outcomes.values()))
    fields = combine_fields([part.fields for part in outcomes.values()])
    sizes = [len(part.fields) for part in outcomes.values()]
    channel = np.repeat(np.arange(len(sizes)), sizes)
    keys = curve_keys(fields)
    if "subject" not in keys:
        raise ValueError("To match the outcomes of a curve, name the subject with --subject.")
    place = group_codes([fields[key] for key in keys])
    repeat = pd.Series(place).groupby([place, channel]).cumcount().to_numpy()
    if repeat.any():
        counts = pd.crosstab(place, channel).replace(0, np.nan)
        uneven = counts.index[counts.max(axis=1) > counts.min(axis=1)]
        if len(uneven):
            raise ValueError(
                f"Subjects {listing(fields['subject'][np.isin(place, uneven)].unique())} have "
                "more repeats of one outcome than of another, so these cannot be paired. Name "
                "the column that numbers them with --day."
            )
        tell(
            "repeats-paired",
            "The repeats of different outcomes were paired in the order of their rows.",
        )
    curve = group_codes([place, repeat])
    shared = one_per_curve(fields, curve)
    if differing := [name for name in fields if name not in shared]:
        raise ValueError(
            f"{differing[0]!r} differs between the outcomes of one curve. Correct it; if it is a "
            "covariate, leave it out of --covariates."
        )
    n_curves = int(curve.max()) + 1
    check_size(n_curves * sum(part.values.shape[1] for part in outcomes.values()), "The curves")
    for name, size in zip(outcomes, sizes):
        if size < n_curves:
            tell("outcome-absent", f"{n_curves - size:,} of {n_curves:,} curves have no {name!r}.")

    def side_by_side(frames: list[pd.DataFrame]) -> pd.DataFrame:
        return join_channels(
            {
                name: frame.set_axis(curve[channel == index]).reindex(range(n_curves))
                for index, (name, frame) in enumerate(zip(outcomes, frames))
            }
        )

    parts = list(outcomes.values())
    measured = None
    if any(part.measured is not None for part in parts):
        measured = side_by_side([p.values if p.measured is None else p.measured for p in parts])
    values = side_by_side([part.values for part in parts])
    replaced = None
    if tallies := [part.replaced for part in parts if part.replaced is not None]:
        replaced = pd.DataFrame(np.vstack(tallies)).groupby(curve).sum().to_numpy()
    others = one_per_curve(stack_others([part.others for part in parts]), curve)
    return ReadCurves(values, shared, others, measured, replaced)


def even_grid(positions: np.ndarray) -> np.ndarray:
    """The increasing positions with their gaps filled, if all are on one even grid; else none."""
    if len(positions) < 2:
        return positions
    steps = (positions - positions[0]) / np.diff(positions).min()
    places = np.round(steps).astype(int)
    if places[-1] > _MOST_EPOCHS or not np.allclose(steps, places, rtol=0, atol=1e-3):
        return positions[:0]
    return np.interp(np.arange(places[-1] + 1), places, positions)


def common_grid(
    curves: Sequence[Points], absent: str | None
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The grid, a row for each (increasing positions, values), and whether they were interpolated.

    If the curves mostly share their positions, a curve is NaN at those it lacks. Otherwise they
    are interpolated, but left NaN far from any of a curve's own measurements. If ``absent``
    says what an unlisted position means, nothing is interpolated.
    """
    pooled = np.concatenate([positions for positions, _ in curves])
    grid = np.sort(pd.unique(pooled))
    shared = bool(absent) or len(pooled) >= _SHARED * len(grid) * len(curves)
    if absent == "zero":
        grid = np.union1d(grid, even_grid(grid))
        if n_absent := len(grid) * len(curves) - len(pooled):
            tell("absent-as-zero", f"{n_absent:,} epochs that are not listed were taken as zero.")
    if not shared:
        count = max(2, int(np.median([len(positions) for positions, _ in curves])))
        ends = np.median([positions[[0, -1]] for positions, _ in curves], axis=0)
        typical = [positions for positions, _ in curves if len(positions) == count]
        grid = np.unique(
            np.median(typical, axis=0) if typical else np.linspace(ends[0], ends[1], count)
        )
        tell(
            "interpolated",
            "The curves are on differing grids and were interpolated to a common one of "
            f"{len(grid)} points.",
        )
    check_size(len(curves) * len(grid), "The curves")
    table = np.full((len(curves), len(grid)), 0.0 if absent == "zero" else np.nan)
    reach = np.gradient(grid) if len(grid) > 1 else np.zeros(1)
    for row, (positions, values) in zip(table, curves):
        if shared:
            row[np.searchsorted(grid, positions)] = values
            continue
        seen = ~np.isnan(values)
        if seen.any():
            positions = positions[seen]
            after = np.searchsorted(positions, grid).clip(0, len(positions) - 1)
            nearest = np.minimum(
                np.abs(positions[after] - grid), np.abs(positions[(after - 1).clip(0)] - grid)
            )
            outside = (grid < positions[0]) | (grid > positions[-1])
            near = nearest <= np.where(
                outside,
                reach / 2,
                np.maximum(reach, np.median(np.diff(positions, prepend=positions[0]))),
            )
            row[near] = np.interp(grid[near], positions, values[seen])
    return grid, table, not shared


# What a set of files holds, taken together.


@dataclass(frozen=True)
class Inputs:
    """What a set of files holds: tables of curves or timed values, never both.

    ``plan`` is what the design's file holds, if there is one.
    """

    contents: list[Contents]
    paths: list[Path]
    plan: Contents | None

    @property
    def tables(self) -> list[CurveTable]:
        return [table for item in self.contents for table in item.tables]

    @property
    def recordings(self) -> list[Recording]:
        return [recording for item in self.contents for recording in item.recordings]

    @property
    def roles(self) -> dict[str, str]:
        """The heading that served each role: in the design's file, or else in the first file."""
        files = [*filter(None, [self.plan]), *self.contents]
        return dict(ChainMap(*(item.roles for item in files)))

    def unused_columns(self, options: ReadOptions) -> tuple[str, ...]:
        """The headings that have no role, and that no option names."""
        named = [*(condition.column for condition in options.conditions), *options.replacements]
        files = [*self.contents, *filter(None, [self.plan])]
        headings = dict.fromkeys(name for item in files for name in item.others.headings)
        return tuple(name for name in headings if plain_name(name) not in map(plain_name, named))

    def other_columns(self, read: ReadCurves) -> pd.DataFrame:
        """For each curve, the data files' other columns that do not change within any curve."""
        others, parts = read.others, [item.others for item in self.contents]
        by_day = [part.values for part in parts if len(part.values.columns)]
        if self.recordings and by_day:
            days = stack_others(by_day)
            curve, keys = days.index.factorize()
            wanted = pd.MultiIndex.from_frame(read.fields[["subject", "date"]])
            others = one_per_curve(days, curve).reindex(keys.get_indexer(wanted))
        changing = {plain_name(n) for part in parts for n in part.headings if n not in part.values}
        kept = [name for name in others if plain_name(name) not in changing]
        return others[kept].set_axis(read.fields.index)

    @property
    def are_levels(self) -> bool:
        """Whether all files are exports that state a unit, which only those of levels do."""
        return bool(self.recordings) and all(recording.unit for recording in self.recordings)

    def embedded_schedule(self) -> pd.DataFrame | None:
        """The periods that timed tables give themselves. One may be spread over several files."""
        schedules = [item.schedule for item in self.contents if item.schedule is not None]
        if len(schedules) <= 1:
            return next(iter(schedules), None)
        parts = combine_fields(schedules)
        keys = [name for name in parts if name not in ("start", "end")]
        return parts.groupby(keys, dropna=False, sort=False, as_index=False).agg(
            {"start": "min", "end": "max"}
        )

    def labels(self, options: ReadOptions) -> Labels:
        """What the files call the outcome, its unit and the axes."""
        labels: Labels = {}
        given: dict[str, list[str]] = {}
        for item in self.contents:
            labels = {**item.labels, **labels}
            for outcome, unit in item.units.items():
                given.setdefault(outcome, []).append(unit)
        for in_files in given.values():
            check_one_unit(distinct_units(in_files), "The files give", options)
        units: dict[Hashable, str] = {outcome: first for outcome, (first, *_) in given.items()}
        only, *others = {t.outcome for t in self.tables} | {r.outcome for r in self.recordings}
        if others:
            labels.pop("outcome", None)
        elif only:
            labels["outcome"] = only if label_number(only) is None else f"{options.outcome} {only}"
        if units:
            labels["unit"] = units if others else next(iter(units.values()))
        return labels


def _check_one_series(contents: list[Contents]) -> None:
    """Refuse files that hold different outcomes or specimens of the same curves."""
    for heading in dict.fromkeys(heading for item in contents for heading in item.series):
        tables = [
            (item.series[heading], t)
            for item in contents
            if heading in item.series
            for t in item.tables
        ]
        keys = curve_keys(set.intersection(*(set(table.fields) for _, table in tables)))
        if "subject" not in keys or len({label.casefold() for label, _ in tables}) == 1:
            continue
        curves = pd.concat(
            table.fields[keys].assign(
                outcome=table.outcome, series=label.casefold(), file=table.name
            )
            for label, table in tables
        ).drop_duplicates([*keys, "outcome", "series"])
        shared = curves[curves.duplicated([*keys, "outcome"], keep=False)]
        if len(shared):
            raise ValueError(
                f"{listing(shared['file'].unique(), 2)} hold different series of the same curves: "
                f"their column {heading!r} has {listing(shared['series'].unique())}. Give the "
                f"files of one series, or analyse each with --outcome {heading}."
            )


def no_rows(options: ReadOptions) -> ValueError:
    return ValueError(f"No row has {' and '.join(map(str, options.conditions))}. Loosen --where.")


def check_inputs(inputs: Inputs, headings: list[str], options: ReadOptions) -> None:
    """Raise unless the files are of one kind, and have the ``headings`` that the options name."""
    tables, recordings = inputs.tables, inputs.recordings
    if not tables and not recordings:
        raise no_rows(options) if options.conditions else ValueError("The files hold no counts.")
    if tables and recordings:
        raise ValueError(
            f"{tables[0].name} holds curves, but {recordings[0].source} timed counts. Give one "
            "kind."
        )
    if tables and (options.epoch or options.timezone):
        raise ValueError(
            f"{tables[0].name} has no timestamps, so --epoch and --timezone cannot apply."
        )
    _check_one_series(inputs.contents)
    # A named column need only be in one file: the others may use the usual heading.
    named = [*options.columns.values(), *options.repeat_columns, *options.factor_columns]
    named += filter(None, [options.outcome, *options.ignored_columns])
    known = {plain_name(heading): heading for heading in dict.fromkeys(headings)}
    absent = [name for name in named if plain_name(name) not in known]
    if absent and not {*map(plain_name, absent)} <= {plain_name(stem_of(h)) for h in headings}:
        raise ValueError(
            f"There is no {listing(absent)} column; the files have {listing(known.values(), 15)}."
        )
