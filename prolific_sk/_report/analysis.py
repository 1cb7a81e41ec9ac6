"""Analysis: what ``analyze`` found, as text, tables, JSON and a report."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk._activity import ActivityProfile, ActivityViews
from prolific_sk._base import Result
from prolific_sk._io.readers import TrialData
from prolific_sk._io.sources import PathLike
from prolific_sk._method.prolific import PROLIFICTest
from prolific_sk._notes import collect
from prolific_sk._output.files import TABLE_RECORD, check_report_name, write_whole
from prolific_sk._output.formats import (
    Overview,
    PageContents,
    csv_files,
    draw_figures,
    figure_files,
    json_values,
    overview,
    plain_value,
    printed_result,
    render_overview,
    render_page,
    report_bytes,
    without_ids,
)
from prolific_sk._output.sections import Names, Section, TextTable
from prolific_sk._questions.contrasts import ContrastTest
from prolific_sk._questions.equivalence import CurveEquivalenceTest
from prolific_sk._questions.summary import SummaryTest
from prolific_sk._report.consort import ConsortSection, consort_section
from prolific_sk._report.estimates import (
    CarryoverSection,
    carryover_section,
    estimates_section,
    periods_section,
)
from prolific_sk._report.primary import (
    ContrastSection,
    EquivalenceSection,
    PrimarySection,
    SummarySection,
    subgroups_section,
    subjects_section,
)
from prolific_sk._report.setup import Description, Primary, Setup
from prolific_sk._report.times import (
    Outcome,
    SmoothSection,
    TimesSection,
    times_section,
)
from prolific_sk._report.trial import Protocol, RepeatSection, checks_section, data_section
from prolific_sk._report.whole_curves import CurvesSection, search_section
from prolific_sk._stored import State, Stored
from prolific_sk._surfaces.model import FunctionalCrossoverModel
from prolific_sk._trial.design import Trial, check_design

# The questions of an analysis, in the order in which a result gives their answers.

PRIMARY_SECTIONS = {
    ContrastTest: ContrastSection,
    SummaryTest: SummarySection,
    CurveEquivalenceTest: EquivalenceSection,
}


def ask_all(
    setup: Setup,
    accounting: pd.DataFrame,
    shape: Callable[[Mapping[Hashable, pd.DataFrame]], SmoothSection],
    unused: tuple[str, ...] = (),
) -> tuple[Section, ...]:
    """``shape`` makes the section of the smooth fits from the arms' mean curves."""
    about, per_dose = setup.about, bool(setup.summary and setup.summary.per)
    is_secondary = setup.primary is not None
    one_number = is_secondary and setup.one_number
    curves = CurvesSection(
        about,
        setup.test,
        setup.options.window,
        is_secondary,
        per_dose,
        one_number,
        accounting,
        several_profiles=bool(setup.composite and setup.composite.searches_activity),
    )
    sizes = estimates_section(setup, None if is_secondary else curves.fallback())
    data = data_section(setup, accounting, unused)
    smooth = shape(data.means)
    primary = primary_sections(about, setup.primary, setup.test.seed_)
    return (
        consort_section(setup, primary[0] if primary else sizes, sizes),
        *primary,
        checks_section(setup),
        sizes,
        curves,
        *search_section(setup),
        times_section(setup, smooth),
        carryover_section(setup, sizes),
        periods_section(setup, sizes),
        *subgroups_section(setup),
        *subjects_section(setup),
        data,
        smooth,
    )


def primary_sections(
    about: Description, primary: Primary | None, seed: int
) -> list[PrimarySection]:
    return [
        section(about, primary.result_, type(primary).__name__, (primary.seed_, seed))
        for kind, section in PRIMARY_SECTIONS.items()
        if primary is not None and isinstance(primary, kind)
    ]


_TITLE = "Crossover trial analysis"
_NOT_SETTINGS = ("n_jobs", "verbose", "fpca", "model")

Kind = TypeVar("Kind", bound=Section)


@dataclass(frozen=True, repr=False)
class Analysis(Stored):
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
    profile: ActivityProfile | None
    accounting: pd.DataFrame
    notes: list[str]
    data: TrialData
    views: ActivityViews | None
    primary: Primary | None
    options: dict[str, Any]
    used: np.ndarray | None
    answers: Sequence[Section]
    software: dict[str, str]
    search: BaseEstimator | None = None
    plan: Protocol | None = None

    @property
    def sections(self) -> tuple[Section, ...]:
        repeat = RepeatSection(self.plan, self.settings(), self.versions(), self.fingerprints())
        return (*self.answers, repeat)

    def section(self, kind: type[Kind]) -> Kind:
        """The first section of this class."""
        return next(section for section in self.answers if isinstance(section, kind))

    def extended(self, *sections: Section, plan: Protocol | None = None) -> "Analysis":
        """A copy with further sections, or with the plan that it was run from."""
        return replace(self, answers=(*self.answers, *sections), plan=plan or self.plan)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The result tables, by name."""
        return {name: table for part in self.answers for name, table in part.tables().items()}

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
    def outcomes(self) -> tuple[Outcome, ...]:
        return self.section(SmoothSection).outcomes

    @property
    def model(self) -> FunctionalCrossoverModel | None:
        surface = self.section(SmoothSection).surfaces("plain").get(None)
        return surface.model if surface else None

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
        return printed_result(overview(self.sections, self.notes))

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values for JSON, with None for NaN."""
        values = json_values(self.sections)
        # These two keys are null if no section has them.
        always = ("primary", "without_unlisted_covariates")
        others = plain_value({"labels": self.data.labels, "notes": self.notes})
        return values | cast(dict[str, Any], others) | {key: values.get(key) for key in always}

    def to_html(self, title: str = _TITLE, *, show_ids: bool = False) -> str:
        """The report, as one self-contained page. Subjects are numbered unless ``show_ids``."""
        return render_page(title, *self._report(show_ids))

    def _report(self, show_ids: bool) -> tuple[Overview, PageContents]:
        contents = self._contents  # drawing can add notes
        answer = overview(self.sections, self.notes)
        if show_ids:
            return answer, contents
        return without_ids(answer, contents, self.data, self.names.arms.values())

    def summary(self) -> pd.DataFrame:
        """The table of results for a paper, as formatted text.

        It has each arm's n, mean and SD, and each effect with its interval and p-value.
        ``to_latex(index=False, escape=True)`` turns it into LaTeX.

        Returns
        -------
        DataFrame
            Its ``attrs["footnote"]`` says what the numbers are.
        """
        tables = (part.summary() for part in self.answers if isinstance(part, ConsortSection))
        table = next(tables, None) or overview(self.sections, self.notes).table or TextTable((), ())
        frame = pd.DataFrame(list(table.rows), columns=list(table.headings))
        frame.attrs["footnote"] = table.footnote
        return frame

    def write(
        self,
        report: PathLike | None = None,
        tables: PathLike | None = None,
        *,
        figures: PathLike | None = None,
        title: str = _TITLE,
        show_ids: bool = False,
    ) -> list[Path]:
        """Write the report, tables and figures: whole or not at all, and never over an input.

        Parameters
        ----------
        report : path, optional
            A web page (``.html``) or a Word document (``.docx``).
        tables : path, optional
            A folder for the tables. Only files that an earlier run wrote there are replaced.
        figures : path, optional
            A folder for the figures, as in ``write_figures``.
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
            contents[path] = report_bytes(path, title, *self._report(show_ids))
        if tables is not None:
            contents |= csv_files(self.sections, Path(tables), self.data.files)
        if figures is not None:
            contents |= figure_files(self.sections, Path(figures))
        write_whole(contents, self.data.files)
        return [path for path in contents if path.name != TABLE_RECORD]

    def write_figures(self, folder: PathLike) -> list[Path]:
        """Write each figure as a PDF file, 180 mm wide and numbered as in the report.

        Parameters
        ----------
        folder : path

        Returns
        -------
        list of Path
        """
        return self.write(figures=folder)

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
        return dict(self.software)

    def fingerprints(self) -> list[dict[str, str]]:
        """The name and SHA-256 of each input file, as it was when it was read."""
        sums = self.data.checksums
        return [
            {"file": path.name, "sha256": sums.get(path, "not recorded")}
            for path in self.data.files
        ]

    @cached_property
    def _contents(self) -> PageContents:
        return draw_figures(self.sections)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return render_overview(overview(self.sections, self.notes))

    def _state(self) -> State:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"answers": tuple(self.answers)}
