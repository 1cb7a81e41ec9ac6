"""What a set of files holds, taken together."""

from collections import ChainMap
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from prolific_sk.data.design_columns import plain_name
from prolific_sk.data.labels import label_number
from prolific_sk.formatting import listing
from prolific_sk.io.file_contents import Contents, CurveTable, ReadCurves
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.io.recordings import Recording
from prolific_sk.io.tables.design_fields import combine_fields, curve_keys
from prolific_sk.io.tables.grid_headings import stem_of
from prolific_sk.io.tables.other_columns import one_per_curve, stack_others
from prolific_sk.io.tables.units import check_one_unit, distinct_units
from prolific_sk.io.trial_data import Labels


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
            check_one_unit(distinct_units(in_files), "The files give")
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
    named += filter(None, [options.outcome])
    known = {plain_name(heading): heading for heading in dict.fromkeys(headings)}
    absent = [name for name in named if plain_name(name) not in known]
    if absent and not {*map(plain_name, absent)} <= {plain_name(stem_of(h)) for h in headings}:
        raise ValueError(
            f"There is no {listing(absent)} column; the files have {listing(known.values(), 15)}."
        )
