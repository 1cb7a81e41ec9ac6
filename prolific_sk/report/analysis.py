"""analyze: the test, the effect sizes and the accounting, with one seed."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from prolific_sk.curves.checks import check_curves
from prolific_sk.curves.observations import count_curves
from prolific_sk.exceptions import recording, tell
from prolific_sk.inference.prolific import PROLIFICTest
from prolific_sk.io.reading import TrialData
from prolific_sk.io.sources import PathLike
from prolific_sk.io.writing import csv_bytes, write_whole
from prolific_sk.preprocessing import ActivityProfile
from prolific_sk.report import page, text
from prolific_sk.report.record import Record
from prolific_sk.surfaces.estimator import FunctionalCrossoverModel

FORMAT_VERSION = 1
TABLES = (
    "directions",
    "contrasts",
    "effect_sizes",
    "stretches",
    "effects",
    "accounting",
    "diagnostics",
    "influence",
)


@dataclass(frozen=True)
class Analysis(Record):
    """What ``analyze`` found.

    Attributes
    ----------
    test : PROLIFICTest or AdaptedZCTest
    model : FunctionalCrossoverModel or None
        None if the trial is too small for bands.
    profile : ActivityProfile or None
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

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values for JSON, with None for NaN."""
        test = self.test
        shown = [
            name for name in ("contrasts", "effect_sizes", "accounting") if name in self.tables
        ]
        return plain(
            {
                "format_version": FORMAT_VERSION,
                "global_p_value": test.global_p_value_,
                "reject": test.reject_,
                "exact": test.exact_,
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
                **{name: self.tables[name].reset_index().to_dict("records") for name in shown},
                "notes": self.notes,
                "settings": self.settings(),
                "versions": self.versions(),
            }
        )

    def to_text(self) -> str:
        """The findings in plain words."""
        return text.plain_summary(self)

    def to_html(self, title: str = "Crossover trial analysis") -> str:
        """The report, as one self-contained page."""
        return page.render(self, title)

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
            # Empty tables are written too, so that none is left over from an earlier run.
            every = dict.fromkeys(TABLES, pd.DataFrame({"term": []})) | self.tables
            contents |= {Path(tables, f"{name}.csv"): csv_bytes(t) for name, t in every.items()}
        write_whole(contents, self.data.files)
        return list(contents)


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


def analyze(
    curves: Any,
    design: pd.DataFrame | None = None,
    *,
    activity: bool | ActivityProfile = False,
    test: PROLIFICTest | None = None,
    random_state: int | None = None,
) -> Analysis:
    """Test for an effect, estimate it, and keep what a report needs.

    Parameters
    ----------
    curves : array, DataFrame or TrialData
    design : DataFrame, optional
        Not needed with what ``read_trial`` gives.
    activity : bool or ActivityProfile, default=False
        The curves are days of counts: preprocess them first.
    test : PROLIFICTest or AdaptedZCTest, optional
        By default ``PROLIFICTest()``. A copy is fitted.
    random_state : int, optional
        Replaces the test's own.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> from prolific_sk import analyze, make_activity_trial
    >>> counts, design = make_activity_trial(12, n_days=4, random_state=0)
    >>> analyze(counts, design, activity=True, random_state=0).to_html()[:15]
    '<!DOCTYPE html>'
    """
    data = curves if isinstance(curves, TrialData) else TrialData(curves, design)
    test = clone(PROLIFICTest() if test is None else test)
    if random_state is not None:
        test.set_params(random_state=random_state)
    if test.fpca == "passthrough":
        raise ValueError("analyze needs the curves themselves, not fpca='passthrough'.")
    profile = (
        clone(activity)
        if isinstance(activity, ActivityProfile)
        else ActivityProfile()
        if activity
        else None
    )
    notes, values, model = list(data.notes), data.curves, None
    with recording(notes):
        given = check_curves(None, values, data.design)
        if profile is not None:
            values = profile.set_output(transform="pandas").fit_transform(values, data.design)
        test.fit(values, data.design)
        try:
            surfaces = FunctionalCrossoverModel(
                grid=getattr(test.fpca, "grid", None), period_effects=test.model_.period_effects
            )
            model = surfaces.fit(values, data.design)
        except ValueError as error:
            tell(f"The size of the effect was not estimated. {error}")
    accounting = count_curves(data.design, given.n_missing, ~given.empty)
    return Analysis(
        test, model, profile, accounting, [note for note in notes if note not in test.notes_], data
    )
