"""Do the curves differ between the arms? The permutation test of the whole curves."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.channels import VIEWS
from prolific_sk.data.windows import Window, window_text
from prolific_sk.formatting import capital, counted, joined, p_digits, p_text
from prolific_sk.notes import code_of, with_code, without_code
from prolific_sk.permutation.engine import UNREACHABLE
from prolific_sk.questions import curve_test_details
from prolific_sk.questions.description import ActivityDays, Description, verdict_words
from prolific_sk.report.section import Line, Part, Section, Tables, Verdict
from prolific_sk.results import Result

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

    def verdict(self) -> Verdict | None:
        if self.secondary or not self.result.enough_assignments:
            return None
        subject, closing = self.frame
        return Verdict(subject, capital(self._words()), not self.result.reject, closing)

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
        return curve_test_details.parts(self.about, self.test, self.result, self._tables, notes)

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
