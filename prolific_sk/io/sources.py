"""Finding the data files, and reading each as the kind that it is."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from prolific_sk.design.columns import plain_name
from prolific_sk.exceptions import listing, tell
from prolific_sk.io.devices import read_export
from prolific_sk.io.fields import combine_fields, read_fields
from prolific_sk.io.formats import open_binary, open_text
from prolific_sk.io.options import ReadOptions
from prolific_sk.io.recordings import Recording
from prolific_sk.io.regrid import common_grid
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.tables import CurveTable, TimedTable, read_table
from prolific_sk.io.text import as_utf8, read_bytes
from prolific_sk.smoothing.grid import Grid, clock_labels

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
    tables: list[CurveTable] = field(default_factory=list)
    timed: list[TimedTable] = field(default_factory=list)
    headings: dict[str, str] = field(default_factory=dict)

    @property
    def recordings(self) -> list[Recording]:
        return [item for table in self.timed for item in table.recordings]

    @property
    def unread(self) -> list[str]:
        """The data files' columns that nothing was taken from."""
        tables: list[CurveTable | TimedTable] = [*self.tables, *self.timed]
        return list(dict.fromkeys(name for table in tables for name in table.unread))

    def read(self, paths: list[Path], *, covariates: bool) -> None:
        """Read the data files; with ``covariates``, a table's spare columns are taken as such."""
        for path in paths:
            item = self._open(path, self.options)
            if isinstance(item, Recording) and item.counts.empty and len(paths) > 1:
                tell(f"{path.name} holds no counts.")
                continue
            table = read_table(item, covariates) if isinstance(item, Sheet) else TimedTable([item])
            if isinstance(table, CurveTable):
                self.tables.append(table)
            else:
                self.timed.append(table)
        if self.tables and self.timed:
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
        absent = [n for n in self.options.columns.values() if plain_name(n) not in self.headings]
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
        return read_fields(sheet)

    def own_schedule(self) -> pd.DataFrame | None:
        """The periods that timed tables give themselves."""
        schedules = [table.schedule for table in self.timed if table.schedule is not None]
        return combine_fields(schedules) if schedules else None

    def stack(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The tables' curves on one grid, and their fields."""
        first = self.tables[0]
        for table in self.tables:
            alike = set(map(plain_name, table.fields)) == set(map(plain_name, first.fields))
            if table.grid.clock != first.grid.clock or not alike:
                raise ValueError(
                    f"{first.name} and {table.name} have different columns. Make them alike."
                )
        fields = combine_fields([table.fields for table in self.tables]).reset_index(drop=True)
        if all(np.array_equal(table.grid.positions, first.grid.positions) for table in self.tables):
            grid, values = first.grid, np.vstack([table.values for table in self.tables])
        else:
            rows = [(table.grid.positions, row) for table in self.tables for row in table.values]
            positions, values = common_grid(rows)
            grid = Grid(positions, first.grid.clock)
        dated = {"day", "date"} & set(fields)
        repeated = (
            fields if dated else fields.assign(_total=np.nansum(values, axis=1))
        ).duplicated()
        if "subject" in fields and repeated.any():
            tell(
                f"Subjects {listing(fields['subject'][repeated].unique())} have {repeated.sum():,} "
                "rows that seem to repeat others. All were kept; check for copies."
            )
        labels = clock_labels(grid.positions) if grid.clock else grid.positions
        return pd.DataFrame(values, columns=labels, copy=False), fields

    def _open(self, path: Path, options: ReadOptions) -> Sheet | Recording:
        content = read_bytes(path)
        found: Sheet | Recording | None = open_binary(content, path.name, options)
        if found is None:
            content = as_utf8(content, path.name, options.encoding)
            found = read_export(content, path, options)
        found = found or open_text(content, path.name, options)
        if isinstance(found, Sheet):
            self.headings |= {plain_name(name): name for name in found.cells.columns}
        return found
