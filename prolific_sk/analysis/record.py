"""Analysis: what ``analyze`` found, as text, tables, JSON and a report."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk.activity.profile import ActivityProfile
from prolific_sk.activity.views import ActivityViews
from prolific_sk.analysis import migration
from prolific_sk.analysis.asking import ask_all
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.named_columns import further_columns, with_covariates
from prolific_sk.data.trial import Trial, check_design
from prolific_sk.io.sources import PathLike
from prolific_sk.io.trial_data import TrialData
from prolific_sk.io.writing import TABLE_RECORD, check_report_name, write_whole
from prolific_sk.notes import collect
from prolific_sk.questions.carryover import CarryoverSection
from prolific_sk.questions.repeating import RepeatSection
from prolific_sk.questions.scope import check_scope
from prolific_sk.questions.setup import AnalysisOptions, Primary, Setup
from prolific_sk.questions.smooth import SmoothSection
from prolific_sk.questions.times import TimesSection
from prolific_sk.report import data_files, page, printed
from prolific_sk.report.names import Names
from prolific_sk.report.overview import overview
from prolific_sk.report.plan_record import Protocol
from prolific_sk.report.section import Section
from prolific_sk.report.smooth_effects import Outcome, Surface
from prolific_sk.report.subject_numbers import without_ids
from prolific_sk.results import Result
from prolific_sk.stored import State, current_state, marked
from prolific_sk.surfaces.surface_model import FunctionalCrossoverModel
from prolific_sk.version import __version__

_TITLE = "Crossover trial analysis"
_NOT_SETTINGS = ("n_jobs", "verbose", "fpca", "model")

Value = TypeVar("Value")
Kind = TypeVar("Kind", bound=Section)


class _FromSmoothFits(Generic[Value]):
    """A field that an analysis reads from its smooth fits, unless it was given a value."""

    def __init__(self, read: Callable[[SmoothSection], Value], *default: Value) -> None:
        self._read, self._default = read, default

    def __get__(self, analysis: "Analysis | None", owner: type) -> Value:
        if analysis is not None:
            return self._read(analysis.section(SmoothSection))
        if not self._default:
            raise AttributeError("This field has no default.")
        return self._default[0]


def _plain_model(smooth: SmoothSection) -> FunctionalCrossoverModel | None:
    surface = smooth.surfaces("plain").get(None)
    return surface.model if surface else None


@dataclass(frozen=True, repr=False)
class Analysis:
    """What ``analyze`` found. It holds the subjects' ids and curves, so handle it as trial data.

    Attributes
    ----------
    test : PROLIFICTest or AdaptedZCTest
        After a ``PermutationSearch``, its ``pooled_`` test, whose p-values allow for the search.
    search : PermutationSearch, GridSearchCV or None
        The fitted copy, if ``analyze`` was given one.
    primary : SummaryTest, ContrastTest, CurveEquivalenceTest or None
    tables : dict of DataFrame
        ``tables["estimates"]`` has the size of the effect.
    by_position, by_day : DataFrame or None
        ``PointwiseTest``'s tables.
    carryover_test : Result or None
        ``CarryoverTest``'s result, if the design allows one.
    model : FunctionalCrossoverModel or None
        The smooth fit to the curves that were tested; for days of activity, to their profile.
        None if the trial is too small for it, or has channels. Each smooth fit is made when it is
        first needed, and its notes then join ``notes``.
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
    sections : tuple
        Each question's part of the text, the JSON, the tables and the report.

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
    results: tuple[Section, ...] | None = None
    software: dict[str, str] = field(default_factory=dict)
    search: BaseEstimator | None = None

    if not TYPE_CHECKING:
        model = _FromSmoothFits(_plain_model)
        outcomes = _FromSmoothFits(lambda fits: fits.outcomes, ())

    def __post_init__(self) -> None:
        if self.results is not None:  # its own section has the smooth fits
            del self.__dict__["model"], self.__dict__["outcomes"]
        elif not self.outcomes:
            self.__dict__["outcomes"] = (Outcome(None, self.model and Surface(self.model)),)

    @cached_property
    def _answers(self) -> tuple[Section, ...]:
        """The first releases stored only the tests and the data, so the rest is derived."""
        if self.results is not None:
            return self.results
        options, data = AnalysisOptions(**self.options), self.data
        grid = getattr(self.test.fpca, "grid", None) if self.profile is None else None
        with collect(silent=True):
            design = with_covariates(data.design, further_columns(data.design))
            whole = check_scope(data, design, grid, ignore_order=False)
            setup = Setup(data, options, self.test, self.primary, self.views, self.profile, whole)
            return ask_all(setup, self.accounting, self.notes, self.outcomes)

    @property
    def sections(self) -> tuple[Section, ...]:
        repeat = RepeatSection(self.plan, self.settings(), self.versions(), self.fingerprints())
        return (*self._answers, repeat)

    def section(self, kind: type[Kind]) -> Kind:
        """The first section of this class."""
        return next(section for section in self._answers if isinstance(section, kind))

    def extended(self, *sections: Section, plan: Protocol | None = None) -> "Analysis":
        """A copy with further sections, or with the plan that it was run from."""
        analysis = copy.copy(self)
        analysis.__dict__.update(_answers=(*self._answers, *sections), plan=plan or self.plan)
        return analysis

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The result tables, by name."""
        return {name: table for part in self._answers for name, table in part.tables().items()}

    @property
    def by_position(self) -> pd.DataFrame | None:
        return self.section(TimesSection).tables().get("by_position")

    @property
    def by_day(self) -> pd.DataFrame | None:
        return self.section(TimesSection).tables().get("by_day")

    @property
    def carryover_test(self) -> Result | None:
        return self.section(CarryoverSection).result

    @property
    def models(self) -> dict[Hashable, FunctionalCrossoverModel]:
        return {o.channel: o.plain.model for o in self.outcomes if o.plain}

    @property
    def ratio_models(self) -> dict[Hashable, FunctionalCrossoverModel]:
        return {o.channel: o.ratios.model for o in self.outcomes if o.ratios}

    @property
    def has_channels(self) -> bool:
        return self.section(TimesSection).about.has_channels

    @property
    def can_reject(self) -> bool:
        """Whether any assignment could have given a p-value at or below alpha."""
        return self.test.result_.can_reject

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
        with collect(silent=True):
            return check_design(self.design)

    @property
    def names(self) -> Names:
        """What the report calls the outcome, the axes and the arms."""
        return self.section(TimesSection).about.names

    def to_text(self) -> str:
        """The result as it is printed: a headline, a table, and a line for each question."""
        return printed.printed_result(overview(self.sections, self.notes))

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values for JSON, with None for NaN."""
        values = data_files.json_values(self.sections)
        # These two keys are null if no section has them.
        always = ("primary", "without_unlisted_covariates")
        others = data_files.plain({"labels": self.data.labels, "notes": self.notes})
        return values | cast(dict[str, Any], others) | {key: values.get(key) for key in always}

    def to_html(self, title: str = _TITLE, *, show_ids: bool = False) -> str:
        """The report, as one self-contained page. Subjects are numbered unless ``show_ids``."""
        contents = self._contents  # drawing can add notes
        answer = overview(self.sections, self.notes)
        if not show_ids:
            answer, contents = without_ids(answer, contents, self.data, self.names.arms.values())
        return page.render(title, answer, contents)

    def write(
        self,
        report: PathLike | None = None,
        tables: PathLike | None = None,
        *,
        title: str = _TITLE,
        show_ids: bool = False,
    ) -> list[Path]:
        """Write the report and the CSV tables: whole or not at all, and never over an input.

        Parameters
        ----------
        report : path, optional
            The HTML file.
        tables : path, optional
            A folder for the tables. Only files that an earlier run wrote there are replaced.
        title : str, optional
        show_ids : bool, default=False
            Name subjects by their ids in the report, and input files by their names. By default
            they are numbered, because an id may be a patient's name. The tables keep the ids.

        Returns
        -------
        list of Path
            The files written.
        """
        contents = {}
        if report is not None:
            path = check_report_name(Path(report))
            contents[path] = self.to_html(title, show_ids=show_ids).encode()
        if tables is not None:
            contents |= data_files.csv_files(self.sections, Path(tables), self.data.files)
        write_whole(contents, self.data.files)
        return [path for path in contents if path.name != TABLE_RECORD]

    def settings(self) -> dict[str, Any]:
        """All that is needed to repeat the analysis."""
        test = self.test
        parts = {
            "fpca": next(iter(test.fpca_.values())) if isinstance(test.fpca_, dict) else test.fpca_,
            "model": test.model_,
            "profile": self.profile,
            "primary": self.primary,
        }
        settings = {"test": type(test).__name__, **test.get_params(deep=False)}
        settings["random_state"] = test.seed_
        for part, estimator in parts.items():
            parameters = estimator.get_params() if isinstance(estimator, BaseEstimator) else {}
            settings |= {f"{part}__{key}": value for key, value in parameters.items()}
        smooth = self.section(SmoothSection).settings
        settings |= {f"surfaces__{key}": value for key, value in smooth.items()}
        if self.search is not None:
            settings["search"] = type(self.search).__name__
            settings["search__param_grid"] = str(self.search.param_grid)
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
    def _contents(self) -> page.Contents:
        return page.draw(self.sections)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return page.render_overview(overview(self.sections, self.notes))

    def __getstate__(self) -> State:
        derived = ("_contents", "tables")
        return marked({name: value for name, value in vars(self).items() if name not in derived})

    def __setstate__(self, state: State) -> None:
        steps = [migration.from_format_1, migration.from_format_2, migration.from_format_3]
        vars(self).update(current_state(self, state, dict(enumerate(steps, start=1))))
        if "model" in vars(self):
            self.__post_init__()
