"""The sections of the test of the whole curves, and of a search over its settings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd
from sklearn.model_selection import GridSearchCV

from prolific_sk._base import Result
from prolific_sk._engine.permutation import UNREACHABLE
from prolific_sk._formatting import capital, counted, joined, p_digits, p_text
from prolific_sk._method.prolific import PROLIFICTest
from prolific_sk._method.search import PermutationSearch
from prolific_sk._notes import code_of, with_code, without_code
from prolific_sk._output.sections import (
    Block,
    Canvas,
    Headline,
    Line,
    Part,
    Picture,
    Section,
    Tables,
    TextTable,
    as_text,
)
from prolific_sk._plots import style
from prolific_sk._plots.method import EigenfunctionDisplay, NullDistributionDisplay, SearchDisplay
from prolific_sk._report.setup import ActivityDays, Description, Setup, verdict_words
from prolific_sk._trial.checked import VIEWS
from prolific_sk._trial.grid import Window, window_text

# For the page: how the test of the whole curves came to its p-value, and how its models fit.

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STAGES = (
    "Stage 1 only chooses the model: stage 2a has a term for carryover, and stage 2b has none. A "
    "large Stage 1 p-value is no evidence against carryover."
)


def test_details(
    about: Description, test: PROLIFICTest, result: Result, tables: Tables, notes: Sequence[str]
) -> list[Part]:
    def shown(table: pd.DataFrame) -> TextTable:
        if not result.can_reject:  # a column of "no" would read as a verdict
            table = table.drop(columns="reject", errors="ignore")
        return as_text(table, result.alpha)

    directions, remarks = tables["directions"].dropna(axis=1, how="all"), []
    if about.days and about.days.has_views:
        remarks.append("Of the views, only the profile has directions.")
    if "arm" in directions:
        directions = directions.assign(arm=directions["arm"].map(about.names.arm))
        remarks.append("Each row has the arm that differs most from the control.")
    if "carryover_p_value" in directions:
        remarks.append(_STAGES)
    else:
        directions = directions.drop(columns="stage")
    remarks.append("The global p-value combines several parts, so it can differ from all of these.")
    of_test = [
        *(Block(table=shown(table)) for table in _hypotheses(about, tables)),
        Block(items=notes),
        Block(
            "Direction by direction",
            " ".join(remarks),
            table=shown(directions),
            pictures=[_null_distribution(about, test, result)],
        ),
    ]

    diagnostics = tables["diagnostics"].dropna(axis=1, how="all")
    if not diagnostics["flags"].any():
        diagnostics = diagnostics.drop(columns="flags")
    reliance = "The global p-value depends on this fit, so a flag is a reason to doubt it."
    if test.null == "randomization":
        # With a term for each period, no period has a share of what is left.
        diagnostics = diagnostics.drop(columns="period_share", errors="ignore")
        reliance = "A permutation test does not depend on this fit."
    meaning = "What the mixed model leaves unexplained. Each measure is near 0 if the model fits."
    of_fit = [
        Block(aside=f"{meaning} {reliance}", table=shown(diagnostics)),
        Block(
            "The most influential subjects",
            "How far a treatment curve moves when the subject is left out, in standard errors.",
            table=shown(tables["influence"].head(5)),
        ),
    ]
    return [Part("The test of the whole curves", of_test), Part("Diagnostics", of_fit)]


def _hypotheses(about: Description, tables: Tables) -> list[pd.DataFrame]:
    names, shown = about.names, []
    if len(comparisons := tables["comparisons"]) > 1:
        labels = [
            f"{names.arm(arm)} against {names.arm(other)}" if arm != "" else label
            for label, arm, other in comparisons[["arm", "reference"]].itertuples()
        ]
        comparisons = comparisons.drop(columns=["arm", "reference"])
        shown.append(comparisons.set_axis(pd.Index(labels, name="comparison")))
    if "channels" in tables:
        channels = tables["channels"].rename(index=names.outcome)
        shown.append(channels.rename_axis("outcome" if about.days is None else "view"))
    return shown


def _null_distribution(about: Description, test: PROLIFICTest, result: Result) -> Picture:
    if isinstance(test.fpca_, dict | str) or not about.has_curves:
        canvas = Canvas(height=1.9)
        return canvas.picture(_draw_null(about, test, result, canvas.axes[0]))
    canvas = Canvas(2, columns=1, height=1.8, right=1.7)
    display = EigenfunctionDisplay.from_estimator(test, ax=canvas.axes[1])
    style.name_positions(display.ax_, about.names.axis(test.fpca_.decomposition_.grid))
    what = "curves" if about.days is None else "profiles"
    caption = _draw_null(about, test, result, canvas.axes[0])
    return canvas.picture(f"{caption} Below, the leading directions in which the {what} vary.")


def _draw_null(about: Description, test: PROLIFICTest, result: Result, ax: "Axes") -> str:
    """Gives the caption. The title has the global p-value only if the figure shows that test."""
    caption = "The observed statistic and its null distribution"
    p_value = p_text(result.p_value, result.alpha)
    if result.verdict.combined is not None:
        NullDistributionDisplay.from_estimator(test, ax=ax)
        title = f"Test of the whole curves: {p_value}"
    else:
        arm = result.table["p_value"].idxmin()
        display = NullDistributionDisplay.from_estimator(test, arm=arm, ax=ax)
        title = f"{about.names.arm(arm)} alone, unadjusted" if display.log else display.title
        caption += (
            f", in the {'arm' if display.log else 'direction'} with the strongest evidence. The "
            f"global {p_value} is adjusted for the others"
        )
    ax.set_title(style.literal(title), size=10, loc="left")
    return f"{caption}."


# Do the curves differ between the arms? The permutation test of the whole curves.

# These concern only how the test was computed. The page has them beside that test.
_ON_METHOD = ("carryover-costly", "sign-flips")


@dataclass(frozen=True)
class CurvesSection(Section):
    """The test is ``secondary`` beside a primary question, which may be ``per_dose``.

    ``window`` is the part of the curves that was asked for. With ``one_number`` a period, a primary
    question tests the same, so this section only keeps its tables and JSON. A search may have
    tested ``several_profiles`` of days of activity.
    """

    about: Description
    test: PROLIFICTest
    window: Window
    secondary: bool
    per_dose: bool
    one_number: bool
    accounting: pd.DataFrame
    several_profiles: bool = False

    table_names = ("contrasts", "comparisons", "channels", "directions", "diagnostics", "influence")

    @cached_property
    def result(self) -> Result:
        return self.test.result_

    @property
    def frame(self) -> tuple[str, str]:
        """The first and the last line of a result without a primary question."""
        p_value = p_digits(self.result.p_value, self.result.alpha)
        return self.about.subject_line(
            self.result
        ), f"Global p = {p_value} (seed {self.test.seed_})"

    def fallback(self) -> tuple[str, str] | None:
        """``frame``, if there are too few assignments for this test to give the headline."""
        return None if self.result.enough_assignments else self.frame

    def verdict(self) -> Headline | None:
        if self.secondary or not self.result.enough_assignments:
            return None
        subject, closing = self.frame
        return Headline(subject, capital(self._words()), not self.result.reject, closing)

    def _words(self) -> str:
        about, result = self.about, self.result
        what = "curves" if about.has_curves else "outcomes" if about.has_channels else "values"
        claim = f"the {what} differ between the arms"
        if result.question == "trend":
            claim = f"the {what} follow a trend over the arms"
        elif result.question == "control" and about.several_arms:
            control = about.names.the_arm(about.names.control)
            claim = f"the {what} of at least one arm differ from those of {control}"
        source = about.permutation_test(result)
        if self.test.null != "randomization":
            source = "approximate, from the published model"
        return verdict_words(claim, result.p_value, result.alpha, source)

    def lines(self) -> list[Line]:
        if self.one_number:
            return []
        lines = [*self._tested(), *self._overall()]
        if self.result.reject and self.result.enough_assignments:
            lines += self._views()
            if not self.secondary and (singled_out := "; ".join(self._which())):
                lines.append(Line("Whole curve" if self.about.has_curves else "Which", singled_out))
        return lines

    def _tested(self) -> Iterator[Line]:
        """What the test covers, if that is not all that was measured."""
        names, days, extents = self.about.names, self.about.days, self.about.extents.values()
        label, extent = "Secondary tests" if self.secondary else "Tested", next(iter(extents))
        if days is not None and not (days.has_views or self.several_profiles):
            profile = "log counts" if days.log else "counts"
            text = f"only the running mean of {profile}" if days.cumulative else f"only {profile}"
            if len(days.profile) < len(extent.grid):
                text += f" {names.span(days.profile)}; an effect at other times can be missed"
            yield Line(label, text)
        elif (
            days is None
            and self.window is not None
            and any(len(e.grid) < len(e.whole) for e in extents)
        ):
            text = f"only {names.span(extent.grid)}; the curves run {names.span(extent.whole)}"
            yield Line(
                label, f"only {window_text(self.window)}" if self.about.has_channels else text
            )

    def _overall(self) -> Iterator[Line]:
        if not (self.secondary and self.about.has_curves):
            return
        testable = self.result.enough_assignments
        text = self._words() if testable else "too few subjects for a permutation test"
        if self.per_dose:
            text += "; from here on, values are not divided by the dose"
        yield Line("Whole curve", text, finding=testable and self.result.reject)

    def _views(self) -> Iterator[Line]:
        if self.about.days is None or not self.about.days.has_views:
            return
        views = self.result.tables["channels"].query("reject").index
        changed = [VIEWS[view].removeprefix("the ") for view in views]
        text = f"{joined(changed)}, in all or part of the day" if changed else "no single measure"
        yield Line("Changed", text, "; ".join(views) or None, finding=bool(changed))

    def _which(self) -> Iterator[str]:
        """The outcomes and the arms that the test singles out."""
        about, names, result = self.about, self.about.names, self.result
        if about.has_channels:
            outcomes = result.tables["channels"]["adjusted_p_value"].rename(names.outcome)
            yield _singled_out(outcomes, result.alpha, "outcome", "", "between the arms")
        if not about.several_arms:
            return
        pairs = result.tables["comparisons"].query("arm != ''")
        arms, references = (pairs[side].map(names.the_arm) for side in ("arm", "reference"))
        if result.smallest_adjusted_p_value > result.alpha:
            least = f"{result.smallest_adjusted_p_value:.2g}"
            text = f"too few subjects to say which arms differ (no adjusted p can be below {least})"
        elif result.question == "pairs":
            p_values = pairs["adjusted_p_value"].set_axis(arms + " from " + references)
            text = _singled_out(p_values, result.alpha, "pair", "these differ:", "")
        else:
            p_values = pairs["adjusted_p_value"].set_axis(arms)
            text = _singled_out(p_values, result.alpha, "arm", "", f"from {references.iloc[0]}")
        exact = pairs["exact"].all() or result.smallest_adjusted_p_value > result.alpha
        yield text if exact else f"{text}; these p-values are approximate"

    def notes(self) -> list[str]:
        # The line on carryover says what this test notes of it.
        notes = without_code(self.result.notes, "no-carryover-term", *_ON_METHOD)
        if self.secondary:
            return [] if self.one_number else without_code(notes, UNREACHABLE)
        return [f"Permutation test: {n}" if code_of(n) == UNREACHABLE else n for n in notes]

    def covers(self, note: str) -> bool:
        # Of an absent outcome, the test's own note says the same and names the subjects.
        return code_of(note) in ("one-day", "outcome-absent", *_ON_METHOD)

    def parts(self) -> list[Part]:
        if self.one_number:
            return []
        notes = with_code(self.result.notes, *_ON_METHOD)
        return test_details(self.about, self.test, self.result, self._tables, notes)

    def methods(self) -> str:
        if self.one_number:
            return ""
        about = self.about
        sentences = ["The test of the whole curves was secondary."] if self.secondary else []
        sentences += [] if about.days is None else _days_methods(about, about.days)
        if about.interpolated:
            sentences.append("For the tests of curves, these were interpolated to a common grid.")
        if self.accounting["values_filled"].any():
            sentences.append(
                f"For the {'profile' if about.days else 'test'}, gaps within curves were filled "
                "from a low-rank fit that used no treatment labels."
            )
        return " ".join([*sentences, self.result.methods])

    def tables(self) -> Tables:
        return self._tables

    @cached_property
    def _tables(self) -> Tables:
        return self._hypotheses() | {
            "directions": self.test.summary(),
            "diagnostics": self.test.diagnostics(),
            "influence": self.test.influence(),
        }

    def _hypotheses(self) -> Tables:
        tables = {"contrasts": self.result.table, **self.result.tables}
        if len(tables["channels"]) == 1:
            del tables["channels"]
        return tables

    def values(self) -> dict[str, object]:
        test, result = self.test, self.result
        return {
            "global_p_value": result.p_value,
            "reject": result.reject,
            "exact": result.exact,
            "smallest_p_value": result.smallest_p_value,
            "compare": result.question,
            "directions": test.direction_names_,
            "p_values": test.p_values_,
            "adjusted_p_values": test.adjusted_p_values_,
            "scan_p_value": test.scan_p_value_,
            "carryover_p_values": test.carryover_p_values_,
            "global_carryover_p_value": test.global_carryover_p_value_,
            "n_subjects": result.n_subjects,
            "n_curves": result.n_curves,
            "seed": test.seed_,
            "conclusion": result.in_words(),
            **self._hypotheses(),
        }


def _singled_out(p_values: pd.Series, alpha: float, noun: str, before: str, after: str) -> str:
    """``C differs from A (adjusted p = 0.028); no evidence for B (0.065)``."""
    shown, rest = p_values[p_values <= alpha], p_values[p_values > alpha]
    if shown.empty:
        least = p_text(p_values.min(), alpha)
        return f"no single {noun} is significant (smallest adjusted {least})"
    verb = "" if before else "differs" if len(shown) == 1 else "differ"
    evidence = f"adjusted {p_text(shown.max(), alpha)}"
    evidence += " or less" if shown.nunique() > 1 else ""
    text = " ".join(filter(None, [before, joined(shown.index), verb, after, f"({evidence})"]))
    if len(rest) > 2:
        return f"{text}; no evidence for the other {counted(len(rest), noun)}"
    others = [f"{name} ({p_digits(p_value, alpha)})" for name, p_value in rest.items()]
    return f"{text}; no evidence for {joined(others, 'or')}" if others else text


def _days_methods(about: Description, days: ActivityDays) -> list[str]:
    steps = []
    if days.log:
        steps.append("transformed to log(1 + count)")
    if days.cumulative:
        steps.append("averaged cumulatively from the start of the day")
    steps.append(f"analysed {about.names.span(days.profile)}")
    sentences = [
        f"An epoch with a count above {days.threshold:g} was active.",
        f"For the profile, counts were {joined(steps)}.",
    ]
    if days.has_views:
        views = "its volume, time active, intensity and timing, and by its profile"
        sentences.insert(0, f"Each whole day was described by {views}.")
    return sentences


# How were the settings of the test of the whole curves chosen, and do they matter?


@dataclass(frozen=True)
class SearchSection(Section):
    """A search that saw the treatment."""

    search: PermutationSearch

    table_names = ("search",)

    def lines(self) -> list[Line]:
        p_values, alpha = self.search.results_["p_value"], self.search.alpha
        low, high = (p_digits(value, alpha) for value in (p_values.min(), p_values.max()))
        span = low if low == high else f"from {low} to {high}"
        tried = counted(len(p_values), "setting")
        return [Line("Search", f"the whole-curve p allows for {tried}; alone, they give {span}")]

    def parts(self) -> list[Part]:
        longest = max(len(", ".join(row)) for row in self.search.parameters_.to_numpy())
        left = min(0.4 + 0.075 * longest, 4.0)
        canvas = Canvas(height=1.1 + 0.2 * len(self.search.results_), top=0.5, left=left, right=1.5)
        SearchDisplay.from_estimator(self.search, ax=canvas.axes[0])
        table = self._table().set_index(list(self.search.parameters_))
        block = Block(
            aside="Report the p-value of the whole search, and not the smallest of these. The "
            "directions, the diagnostics and the test of carryover are those of the first setting.",
            table=as_text(table, self.search.alpha),
            pictures=[canvas.picture("Each setting's p-value, alone and adjusted for the others.")],
        )
        return [Part("The search over settings", [block])]

    def methods(self) -> str:
        return self.search.describe()

    def tables(self) -> Tables:
        return {"search": self._table().rename_axis("setting").rename(index=lambda row: row + 1)}

    def _table(self) -> pd.DataFrame:
        return self.search.parameters_.join(self.search.results_[["p_value", "adjusted_p_value"]])


@dataclass(frozen=True)
class StepsSection(Section):
    """A Pipeline's earlier steps as text, and the choice of a blind search among its settings."""

    steps: tuple[str, ...]
    chosen: dict[str, str]
    n_settings: int

    def lines(self) -> list[Line]:
        lines = []
        if self.steps:
            text = f"the whole curves were tested after {joined(self.steps)}, but not estimated so"
            lines.append(Line("Steps", text))
        if self.chosen:
            lines.append(Line("Search", f"{self._choice()}, chosen blind among {self.n_settings}"))
        return lines

    def methods(self) -> str:
        sentences = []
        if self.steps:
            sentences.append(f"For that test, the curves went through {joined(self.steps)}.")
        if self.chosen:
            sentences.append(
                f"Its setting, {self._choice()}, was chosen among {self.n_settings} by "
                "cross-validation, with a score that read no treatment label."
            )
        return " ".join(sentences)

    def values(self) -> dict[str, object]:
        return {"steps": list(self.steps), "best_params": self.chosen}

    def _choice(self) -> str:
        return joined(f"{name}={value}" for name, value in self.chosen.items())


def search_section(setup: Setup) -> list[Section]:
    if (composite := setup.composite) is None:
        return []
    search, chosen, n_settings = composite.search, {}, 0
    if isinstance(search, GridSearchCV):
        chosen = {name: str(value) for name, value in search.best_params_.items()}
        n_settings = len(search.cv_results_["params"])
    steps = tuple(" ".join(repr(step).split()) for step in composite.earlier_steps())
    searched = [SearchSection(search)] if isinstance(search, PermutationSearch) else []
    return [*searched, *([StepsSection(steps, chosen, n_settings)] if steps or chosen else [])]
