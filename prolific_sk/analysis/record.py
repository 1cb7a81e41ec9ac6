"""Analysis: what ``analyze`` found, as text, tables, JSON and a report."""

from collections.abc import Hashable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from prolific_sk.activity.profile import ActivityProfile
from prolific_sk.activity.views import ActivityViews
from prolific_sk.analysis import as_json, result_tables
from prolific_sk.analysis.choices import AnalysisOptions, Primary
from prolific_sk.analysis.follow_up import follow_up
from prolific_sk.analysis.main_tests import MainTests
from prolific_sk.analysis.scope import check_scope
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.trial import Trial, check_design
from prolific_sk.io.sources import PathLike
from prolific_sk.io.trial_data import TrialData
from prolific_sk.io.writing import csv_bytes, write_whole
from prolific_sk.notes import collect
from prolific_sk.report import figures, page, printed
from prolific_sk.report.canvas import Picture, garbage_collector_paused
from prolific_sk.report.findings import Findings
from prolific_sk.report.names import Names
from prolific_sk.report.overview import overview
from prolific_sk.report.plan_record import Protocol
from prolific_sk.report.smooth_effects import Outcome, Surface
from prolific_sk.results import Result
from prolific_sk.stored import State, current_state, marked
from prolific_sk.surfaces.surface_model import FunctionalCrossoverModel
from prolific_sk.version import __version__

_TITLE = "Crossover trial analysis"
_NOT_SETTINGS = ("n_jobs", "verbose", "fpca", "model")


@dataclass(frozen=True, repr=False)
class Analysis:
    """What ``analyze`` found. It holds the subjects' ids and curves, so handle it as trial data.

    Attributes
    ----------
    test : PROLIFICTest or AdaptedZCTest
    primary : SummaryTest, CurveEquivalenceTest or None
    tables : dict of DataFrame
        ``tables["estimates"]`` has the size of the effect.
    by_position, by_day : DataFrame or None
        ``PointwiseTest``'s tables.
    carryover_test : Result or None
        ``CarryoverTest``'s result, if the design allows one.
    model : FunctionalCrossoverModel or None
        The smooth fit to the curves that were tested; for days of activity, to their profile.
        None if the trial is too small for it, or has channels.
    models : dict of FunctionalCrossoverModel
        The same by channel.
    ratio_models : dict of FunctionalCrossoverModel
        Of counts or 0/1 curves, by channel. Curves without channels are under None in both.
    profile : ActivityProfile or None
    views : ActivityViews or None
    accounting : DataFrame
        Curves used, dropped and filled, by arm and period, before any preprocessing.
    notes : list of str
        What was dropped, filled or assumed, from the files on.
    data : TrialData

    Examples
    --------
    >>> from prolific_sk import analyze, make_crossover
    >>> analysis = analyze(*make_crossover(20, effect=0.1, random_state=0), random_state=0)
    >>> analysis.to_dict()["reject"], "estimates" in analysis.tables
    (True, True)
    """

    test: PROLIFICTest
    model: FunctionalCrossoverModel | None
    profile: ActivityProfile | None
    accounting: pd.DataFrame
    notes: list[str]
    data: TrialData
    outcomes: tuple[Outcome, ...] = ()
    views: ActivityViews | None = None
    primary: Primary | None = None
    options: dict[str, Any] = field(default_factory=dict)
    used: np.ndarray | None = None
    plan: Protocol | None = None
    results: Findings | None = None
    software: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.outcomes:
            object.__setattr__(self, "outcomes", _only_outcome(self.model))

    @cached_property
    def findings(self) -> Findings:
        """What the text and the report say. Earlier releases stored only the tests and the data."""
        if self.results is not None:
            return self.results
        tests = MainTests(self.test, self.primary, self.views, self.profile)
        options = AnalysisOptions(**self.options)
        with collect(silent=True):
            scopes = tests.scopes(check_scope(self.data, tests.grid, False), options)
            return follow_up(tests, scopes, self.data, options, None)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The result tables, by name."""
        smooth = result_tables.smooth_tables(self.outcomes, daily=self.profile is not None)
        return self._test_tables | smooth

    @property
    def by_position(self) -> pd.DataFrame | None:
        return self._test_tables.get("by_position")

    @property
    def by_day(self) -> pd.DataFrame | None:
        return self._test_tables.get("by_day")

    @property
    def carryover_test(self) -> Result | None:
        return self.findings.carryover

    @property
    def models(self) -> dict[Hashable, FunctionalCrossoverModel]:
        return {o.channel: o.plain.model for o in self.outcomes if o.plain}

    @property
    def ratio_models(self) -> dict[Hashable, FunctionalCrossoverModel]:
        return {o.channel: o.ratios.model for o in self.outcomes if o.ratios}

    @property
    def has_channels(self) -> bool:
        return self.outcomes[0].channel is not None

    @property
    def can_reject(self) -> bool:
        """Whether any assignment could have given a p-value at or below alpha."""
        return self.findings.test.can_reject

    @property
    def design(self) -> pd.DataFrame:
        """Of the curves that were analysed."""
        if self.used is None or self.used.all():
            return self.data.design
        design = self.data.design[self.used]
        if isinstance(design["treatment"].dtype, pd.CategoricalDtype):
            design = design.assign(treatment=design["treatment"].cat.remove_unused_categories())
        return design

    @property
    def trial(self) -> Trial:
        """``design`` as codes and arrays."""
        return check_design(self.design)

    @property
    def names(self) -> Names:
        """What the report calls the outcome, the axes and the arms."""
        return self.findings.names

    def to_text(self) -> str:
        """The result as it is printed: a headline, a table, and a line for each question."""
        return printed.printed_result(self.findings, self.notes, self.plan)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values for JSON, with None for NaN."""
        primary: dict[str, object] | None = None
        if self.findings.primary is not None:
            primary = {"test": type(self.primary).__name__}
            primary |= as_json.of_primary(self.findings.primary)
        values = {
            **as_json.of_curve_test(self.test),
            **as_json.of_follow_up(self.findings),
            "labels": self.data.labels,
            "primary": primary,
            **as_json.of_tables(self.tables),
            "notes": self.notes,
            "plan": self.plan and asdict(self.plan),
            "settings": self.settings(),
            "versions": self.versions(),
        }
        return cast(dict[str, Any], as_json.plain(values))

    def to_html(self, title: str = _TITLE) -> str:
        """The report, as one self-contained page."""
        appendix = page.Appendix(
            tables=self._test_tables,
            smooth_fits=self.outcomes,
            baseline=self.options.get("baseline"),
            plan=self.plan,
            settings=self.settings(),
            versions=self.versions(),
            inputs=self.fingerprints(),
        )
        with garbage_collector_paused():
            return page.render(title, self.findings, self.notes, self._pictures, appendix)

    def write(
        self, report: PathLike | None = None, tables: PathLike | None = None, *, title: str = _TITLE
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
            inputs = {path.resolve() for path in self.data.files}
            for name in result_tables.ALWAYS_WRITTEN + result_tables.WRITTEN_IF_FOUND:
                path = Path(tables, f"{name}.csv")
                # An empty table takes the place of one that is left over from an earlier run.
                left_over = path.is_file() and path.resolve() not in inputs
                if name in self.tables or name in result_tables.ALWAYS_WRITTEN or left_over:
                    contents[path] = csv_bytes(self.tables.get(name, pd.DataFrame({"term": []})))
        write_whole(contents, self.data.files)
        return list(contents)

    def settings(self) -> dict[str, Any]:
        """All that is needed to repeat the analysis."""
        test = self.test
        surface = next(filter(None, (outcome.plain for outcome in self.outcomes)), None)
        parts = {
            "fpca": next(iter(test.fpca_.values())) if isinstance(test.fpca_, dict) else test.fpca_,
            "model": test.model_,
            "surfaces": surface and surface.model,
            "profile": self.profile,
            "primary": self.primary,
        }
        settings = {"test": type(test).__name__, **test.get_params(deep=False)}
        settings["random_state"] = test.seed_
        for part, estimator in parts.items():
            parameters = {} if estimator is None else estimator.get_params()
            settings |= {f"{part}__{key}": value for key, value in parameters.items()}
        if self.primary is not None:
            settings["primary"] = type(self.primary).__name__
        if self.views is not None:
            settings["views__threshold"] = self.views.threshold
        settings |= self.options
        settings |= {f"reading__{key}": value for key, value in self.data.options.items()}
        return {
            key: value
            for key, value in settings.items()
            if key.split("__")[-1] not in _NOT_SETTINGS
        }

    def versions(self) -> dict[str, str]:
        """Of the software that computed the numbers, as they were when it did."""
        if self.results is None:
            return self.software | {"estimates, times and carryover by prolific_sk": __version__}
        return dict(self.software)

    def fingerprints(self) -> list[dict[str, str]]:
        """The name and SHA-256 of each input file, as it was when it was read."""
        sums = self.data.checksums  # earlier releases did not store them
        return [
            {"file": path.name, "sha256": sums.get(path, "not recorded")}
            for path in self.data.files
        ]

    @cached_property
    def _test_tables(self) -> dict[str, pd.DataFrame]:
        tables = result_tables.answer_tables(self.findings)
        return tables | result_tables.direction_tables(self.test) | {"accounting": self.accounting}

    @cached_property
    def _pictures(self) -> dict[str, list[Picture]]:
        return figures.draw_all(self.findings, self.outcomes, self.test)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return page.render_overview(overview(self.findings, self.notes))

    def __getstate__(self) -> State:
        return marked({name: value for name, value in vars(self).items() if name != "_pictures"})

    def __setstate__(self, state: State) -> None:
        vars(self).update(current_state(self, state, {1: _from_format_1, 2: _from_format_2}))


def _only_outcome(model: FunctionalCrossoverModel | None) -> tuple[Outcome]:
    return (Outcome(None, None if model is None else Surface(model)),)


def _from_format_1(analysis: Analysis, state: State) -> State:
    added = {"outcomes": _only_outcome(state["model"]), "options": {}}
    return state | added | {"software": {"prolific_sk": "0.1.0"}}


def _from_format_2(analysis: Analysis, state: State) -> State:
    """What was derived from the tests and the data is derived again, with the new tables."""
    kept = {name: value for name, value in state.items() if name in Analysis.__dataclass_fields__}
    return {"software": {"prolific_sk": "0.2.0"}} | kept
