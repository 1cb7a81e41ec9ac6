"""Analysis: what ``analyze`` found, as text, tables, JSON and a report."""

from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from prolific_sk.io.sources import PathLike
from prolific_sk.io.writing import csv_bytes, write_whole
from prolific_sk.report import figures, page, primary, text
from prolific_sk.report.canvas import Picture, collecting_later
from prolific_sk.report.record import Record
from prolific_sk.report.tables import (
    ALWAYS_WRITTEN,
    WRITTEN_IF_FOUND,
    result_tables,
    surface_tables,
)
from prolific_sk.stored import current_state, marked

FORMAT_VERSION = 1
_IN_JSON = (
    "contrasts",
    "effect_sizes",
    "accounting",
    "comparisons",
    "channels",
    "ratios",
    "differences",
    "sequence_counts",
)


@dataclass(frozen=True)
class Analysis(Record):
    """What ``analyze`` found.

    Attributes
    ----------
    test : PROLIFICTest or AdaptedZCTest
    primary : SummaryTest, CurveEquivalenceTest or None
    model : FunctionalCrossoverModel or None
        Of the curves that were tested; for days of activity, of their profile. None if the trial
        is too small for bands, or has channels.
    models : dict of FunctionalCrossoverModel
        The same by channel.
    ratio_models : dict of FunctionalCrossoverModel
        Of counts or 0/1 curves, by channel. Curves without channels are under None in both.
    profile : ActivityProfile or None
    views : ActivityViews or None
    tables : dict of DataFrame
    accounting : DataFrame
        Curves used, dropped and filled, by arm and period, before any preprocessing.
    notes : list of str
        What was dropped, filled or assumed, from the files on.
    data : TrialData

    Examples
    --------
    >>> from prolific_sk import analyze, make_crossover
    >>> analysis = analyze(*make_crossover(20, effect=0.1, random_state=0), random_state=0)
    >>> analysis.to_dict()["reject"], "effect_sizes" in analysis.tables
    (True, True)
    """

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The result tables, by name."""
        return result_tables(self) | surface_tables(self)

    @property
    def models(self) -> dict[Any, Any]:
        return {own.channel: own.plain.model for own in self.outcomes if own.plain}

    @property
    def ratio_models(self) -> dict[Any, Any]:
        return {own.channel: own.ratios.model for own in self.outcomes if own.ratios}

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values for JSON, with None for NaN."""
        test = self.test
        shown = [name for name in _IN_JSON if name in self.tables]
        return plain(
            {
                "format_version": FORMAT_VERSION,
                "global_p_value": test.global_p_value_,
                "reject": test.reject_,
                "exact": test.exact_,
                "smallest_p_value": test.smallest_p_value_,
                "compare": test.result_.compare,
                "directions": test.direction_names_,
                "p_values": test.p_values_,
                "adjusted_p_values": test.adjusted_p_values_,
                "scan_p_value": test.scan_p_value_,
                "carryover_p_values": test.carryover_p_values_,
                "global_carryover_p_value": test.global_carryover_p_value_,
                "n_subjects": test.n_subjects_,
                "n_curves": test.n_curves_,
                "seed": test.seed_,
                "conclusion": test.conclusion(),
                "arms": self.trial.given_names,
                "labels": self.data.labels,
                "primary": self.primary and primary.to_dict(self.primary),
                **{name: self.tables[name].reset_index().to_dict("records") for name in shown},
                "notes": self.notes,
                "plan": self.plan and asdict(self.plan),
                "settings": self.settings(),
                "versions": self.versions(),
            }
        )

    def to_text(self) -> str:
        """The findings in plain words."""
        return text.plain_summary(self)

    def to_html(self, title: str = "Crossover trial analysis") -> str:
        """The report, as one self-contained page."""
        with collecting_later():
            return page.render(self, self._pictures, title)

    def write(
        self,
        report: PathLike | None = None,
        tables: PathLike | None = None,
        *,
        title: str = "Crossover trial analysis",
    ) -> list[Path]:
        """Write the report and the CSV tables: whole or not at all, and never over an input.

        Parameters
        ----------
        report : path, optional
            The HTML file.
        tables : path, optional
            A folder for the tables.
        title : str, optional

        Returns
        -------
        list of Path
            The files written.
        """
        contents = {} if report is None else {Path(report): self.to_html(title).encode()}
        if tables is not None:
            paths = {
                name: Path(tables, f"{name}.csv") for name in ALWAYS_WRITTEN + WRITTEN_IF_FOUND
            }
            inputs = {path.resolve() for path in self.data.files}
            for name, path in paths.items():
                # An empty table takes the place of one that is left over from an earlier run.
                left_over = path.is_file() and path.resolve() not in inputs
                if name in self.tables or name in ALWAYS_WRITTEN or left_over:
                    contents[path] = csv_bytes(self.tables.get(name, pd.DataFrame({"term": []})))
        write_whole(contents, self.data.files)
        return list(contents)

    @cached_property
    def _pictures(self) -> dict[str, list[Picture]]:
        return figures.draw_all(self)

    def __getstate__(self) -> dict[str, Any]:
        return marked({k: v for k, v in vars(self).items() if k != "_pictures"})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(current_state(self, state, {1: _from_format_1}))


def _from_format_1(analysis: object, state: dict[str, Any]) -> dict[str, Any]:
    return vars(Record(**{name: value for name, value in state.items() if name != "tables"}))


def plain(value: Any) -> Any:
    """Nested results as the types that JSON has."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
