"""Finding the data files, and reading each as the kind that it is."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from prolific_sk.design.columns import plain_name
from prolific_sk.exceptions import listing, tell
from prolific_sk.io.devices import read_export
from prolific_sk.io.fields import combine_fields, read_fields, unread_columns
from prolific_sk.io.formats import open_binary, open_text
from prolific_sk.io.options import ReadOptions
from prolific_sk.io.recordings import Recording
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.tables import Contents, CurveTable, read_table
from prolific_sk.io.text import as_utf8, read_bytes
from prolific_sk.smoothing.grid import label_number

PathLike: TypeAlias = str | os.PathLike[str]

_SUFFIXES = {".csv", ".tsv", ".txt", ".gz", ".xlsx", ".xlsm", ".xls", ".parquet", ".json", ".awd"}
# A Fitbit account export has calories, distance and more beside the steps.
_OTHER_FITBIT = re.compile(r"(?!steps)[a-z_]+-\d{4}-\d\d-\d\d\.json")


def list_files(files: PathLike | Sequence[PathLike], design: Path | None = None) -> list[Path]:
    """The files given, and the data files in the folders given, each once."""
    found: dict[Path, Path] = {}
    given = [Path(path) for path in ([files] if isinstance(files, str | os.PathLike) else files)]
    for path in given:
        found |= {p.resolve(): p for p in (_in_folder(path) if path.is_dir() else [path])}
    if design is not None and len(found) > 1:
        found.pop(design.resolve(), None)
    if not found:
        raise ValueError(f"There is no data file in {listing(given)}.")
    return list(found.values())


def _in_folder(folder: Path) -> list[Path]:
    usable, skipped = [], []
    for path in sorted(folder.rglob("*")):
        parts = path.relative_to(folder).parts
        if not path.is_file() or any(part.startswith((".", "~$", "__MACOSX")) for part in parts):
            continue
        if path.suffix.lower() in _SUFFIXES and not _OTHER_FITBIT.fullmatch(path.name):
            usable.append(path)
        else:
            skipped.append(path.name)
    if skipped:
        tell(f"These files in {folder.name} were not read: {listing(skipped)}.")
    return usable


@dataclass
class Sources:
    """What a set of files holds: tables of curves or timed counts, never both."""

    options: ReadOptions
    contents: list[Contents] = field(default_factory=list)
    headings: dict[str, str] = field(default_factory=dict)
    entries: dict[str, dict[str, None]] = field(default_factory=dict)

    @property
    def tables(self) -> list[CurveTable]:
        return [table for item in self.contents for table in item.tables]

    @property
    def recordings(self) -> list[Recording]:
        return [recording for item in self.contents for recording in item.recordings]

    @property
    def unread(self) -> list[str]:
        """The data files' columns that nothing was taken from."""
        return list(dict.fromkeys(name for item in self.contents for name in item.unread))

    @property
    def labels(self) -> dict[str, Any]:
        """What the files call the outcome, its unit and the axes."""
        labels: dict[str, Any] = {}
        units: dict[str, str] = {}
        for item in self.contents:
            labels = item.labels | labels
            for outcome, unit in item.units.items():
                if units.setdefault(outcome, unit) != unit:
                    tell(
                        f"The files give the units {units[outcome]!r} and {unit!r}. If those are "
                        "of one outcome, convert the values to one of them."
                    )
        outcomes = {t.outcome for t in self.tables} | {r.outcome for r in self.recordings}
        if len(outcomes) > 1:
            labels.pop("outcome", None)
        elif only := next(iter(outcomes)):
            labels["outcome"] = (
                only if label_number(only) is None else f"{self.options.outcome} {only}"
            )
        if units:
            labels["unit"] = units if len(outcomes) > 1 else next(iter(units.values()))
        return labels

    def read(self, paths: list[Path], *, covariates: bool) -> None:
        """Read the data files; with ``covariates``, a table's spare columns are taken as such."""
        for path in paths:
            item = self._open(path, self.options)
            if path == paths[-1]:
                self._check_conditions()
            if isinstance(item, Recording) and item.counts.empty and len(paths) > 1:
                tell(f"{path.name} holds no counts.")
                continue
            if isinstance(item, Sheet):
                self.contents.append(read_table(item, covariates))
            else:
                self.contents.append(Contents(recordings=[item]))
        if self.options.conditions and not (self.tables or self.recordings):
            raise self._no_rows()
        if self.tables and self.recordings:
            raise ValueError(
                f"{self.tables[0].name} holds curves, but {self.recordings[0].source} timed "
                "counts. Give one kind."
            )
        if not self.tables and not any(len(item.counts) for item in self.recordings):
            raise ValueError("The files hold no counts.")
        if self.tables and (self.options.epoch or self.options.timezone):
            raise ValueError(
                f"{self.tables[0].name} has no timestamps, so --epoch and --timezone cannot apply."
            )
        if self.unread and self.options.covariates is None:
            tell(f"These columns of the data files were not used: {listing(self.unread, 20)}.")
        # A named column need only be in one file: the others may use the usual heading.
        named = [*self.options.columns.values(), *self.options.repeat_columns]
        named += filter(None, [self.options.outcome])
        absent = [n for n in named if plain_name(n) not in self.headings]
        if absent:
            raise ValueError(
                f"There is no {listing(absent)} column; the files have "
                f"{listing(self.headings.values(), 15)}."
            )

    def read_design(self, path: Path) -> pd.DataFrame:
        """The fields of a schedule or design table."""
        sheet = self._open(path, replace(self.options, sheet=self.options.design_sheet))
        if not isinstance(sheet, Sheet):
            raise ValueError(f"{path.name} is a device export, not a design.")
        if sheet.find("start") or sheet.find("end"):
            for role in ("subject", "period", "start", "end", "treatment"):
                sheet.require(role)
        kept = sheet.selected()
        if kept.cells.empty:
            raise self._no_rows()
        narrowed = [
            c for c in sheet.cells if kept.cells[c].nunique() <= 1 < sheet.cells[c].nunique()
        ]
        return read_fields(kept, set(narrowed) & set(unread_columns(sheet, ())))

    def own_schedule(self) -> pd.DataFrame | None:
        """The periods that timed tables give themselves."""
        schedules = [item.schedule for item in self.contents if item.schedule is not None]
        return combine_fields(schedules) if schedules else None

    def _check_conditions(self) -> None:
        """A slip in ``where`` must not pass for a condition that no row happens to meet."""
        for condition in self.options.conditions:
            if condition.column not in self.entries:
                raise ValueError(
                    f"--where {condition}: there is no such column; the files have "
                    f"{listing(self.headings.values(), 15)}."
                )
            entries = list(self.entries[condition.column])
            if not condition.compares and (absent := condition.look_up(entries)[1]):
                raise ValueError(
                    f"--where {condition}: no row has {listing(absent)}; the column holds "
                    f"{listing(entries, 30)}."
                )

    def _no_rows(self) -> ValueError:
        conditions = " and ".join(map(str, self.options.conditions))
        return ValueError(f"No row has {conditions}. Loosen --where.")

    def _open(self, path: Path, options: ReadOptions) -> Sheet | Recording:
        content = read_bytes(path)
        found: Sheet | Recording | None = open_binary(content, path.name, options)
        if found is None:
            content = as_utf8(content, path.name, options.encoding)
            found = read_export(content, path, options)
        found = found or open_text(content, path.name, options)
        if isinstance(found, Sheet):
            self.headings |= {plain_name(name): name for name in found.cells.columns}
            for condition in options.conditions:
                if column := found.column(condition.column):
                    entries = (
                        [] if condition.compares else found.text(column, required=False).unique()
                    )
                    self.entries.setdefault(condition.column, {}).update(dict.fromkeys(entries))
        return found
