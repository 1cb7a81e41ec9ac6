"""Did the effect carry over, and does that matter? The answer never chooses a model."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from prolific_sk.carryover.carryover_estimator import CarryoverTest
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.formatting import joined, p_text, percent
from prolific_sk.notes import collect, tell, with_code
from prolific_sk.questions.estimates import EstimatesSection
from prolific_sk.questions.setup import Setup
from prolific_sk.report.section import Line, Section
from prolific_sk.report.text_tables import effect_columns
from prolific_sk.results import Result

# A change is material if it is more than this share of the estimate's interval. That is about half
# a standard error: a bias of this size lowers the coverage of a 95% interval to 92%.
_MATERIAL = 1 / 8


@dataclass(frozen=True)
class CarryoverSection(Section):
    """``result`` is None if carryover was not tested, for the reason ``why_not``.

    If planned ``contrasts`` lead, the sensitivity analysis is of these and not of the arms.
    """

    leading: EstimatesSection
    result: Result | None
    why_not: str
    same_test: bool
    contrasts: Result | None = None

    def _other_model(self, channel: Hashable) -> pd.DataFrame:
        """The sensitivity analysis: by arm or contrast, the model that does not lead."""
        if self.contrasts is not None:
            other = self.contrasts.other_model
            return other.reindex(columns=["estimate", "lower", "upper"]).dropna(subset="lower")
        allowed = self.leading.allows_for_carryover(channel)
        return self.leading.estimates[channel].of_model(not allowed).dropna(subset="lower")

    def _leading_rows(self, channel: Hashable) -> pd.DataFrame:
        if self.contrasts is None:
            return self.leading.rows(channel)
        return self.contrasts.table.set_index("contrast").dropna(subset="estimate")

    def _changes_materially(self, channel: Hashable) -> bool:
        sizes = ["estimate", "lower", "upper"]
        first, other = self._leading_rows(channel)[sizes], self._other_model(channel)[sizes]
        if self.leading.estimates[channel].scale != "difference":
            with np.errstate(divide="ignore"):
                first, other = np.log(first), np.log(other)
        change = (other["estimate"] - first["estimate"]).abs()
        return bool((change / (first["upper"] - first["lower"]) > _MATERIAL).any())

    def _sizes(self, channel: Hashable, rows: pd.DataFrame, word: str, intervals: bool) -> str:
        """``+13.6 (+4.3 to +22.9) for B and ...``, with the level if it is not the usual one."""
        about, estimates = self.leading.about, self.leading.estimates[channel]
        columns = effect_columns(rows, "", estimates.level, estimates.scale != "difference")
        level = "" if estimates.level == 0.95 else f"{percent(estimates.level)} CI "
        name = str if rows.index.name == "contrast" else about.names.the_arm
        return joined(
            estimate
            + (f" ({level}{interval})" if intervals else "")
            + (f" {word} {name(arm)}" if word and about.several_arms else "")
            for arm, estimate, interval in zip(rows.index, *columns.values())
        )

    def _altered(self) -> list[Hashable]:
        """The leading channels in which carryover was found, and matters."""
        if self.result is None or not self.result.reject:
            return []
        channels = [c for c in self.leading.about.leading if c in self.leading.estimates]
        unallowed = [c for c in channels if not self.leading.allows_for_carryover(c)]
        return [channel for channel in unallowed if self._changes_materially(channel)]

    def warnings(self) -> list[str]:
        if not (channels := self._altered()):
            return []
        about = self.leading.about
        if len(about.leading) > 1:
            change = (
                f"changes the estimates of {joined(str(about.names.outcome(c)) for c in channels)}"
            )
        else:
            sizes = self._sizes(channels[0], self._other_model(channels[0]), "for", intervals=True)
            change = f"gives {sizes}"
        return [f"There is evidence of carryover, and allowing for it {change}."]

    def lines(self) -> list[Line]:
        result, about = self.result, self.leading.about
        if result is None:
            return [Line("Carryover", f"not tested, as {self.why_not}")] * (about.n_periods > 1)
        kind = "exact" if result.exact else "approximate"
        evidence = f"({p_text(result.p_value, result.alpha)}, {kind})"
        if not result.can_reject:
            verdict = "too few subjects for a test"
        elif result.reject:
            verdict = f"evidence at the {percent(result.alpha)} level {evidence}"
        else:
            verdict = f"no evidence {evidence}"
        channel = about.leading[0]
        if len(about.leading) > 1 or channel not in self.leading.estimates:
            return [Line("Carryover", verdict)]
        size, sensitivity = self._size(channel, result), self._sensitivity(channel)
        full = "; ".join(filter(None, [verdict, size, sensitivity]))
        return [Line("Carryover", full, brief="; ".join(filter(None, [verdict, sensitivity])))]

    def _size(self, channel: Hashable, result: Result) -> str:
        """Its interval says how much carryover a lack of evidence still leaves possible."""
        estimates = self.leading.estimates[channel]
        rows = estimates.carryover.dropna(subset=["estimate", "lower"]).set_index("arm")
        if rows.empty or (self.leading.about.several_arms and not result.reject):
            return ""
        of = f" in the {estimates.summary}" if self.leading.in_primary else ""
        of = of if self.leading.about.has_curves else ""
        return f"a {estimates.scale}{of} of {self._sizes(channel, rows, 'after', intervals=True)}"

    def _sensitivity(self, channel: Hashable) -> str:
        rows = self._other_model(channel)
        if rows.empty or self._altered():
            return ""
        # If every row has an estimate, they are in the order of the table.
        word = "" if len(rows) == len(self._leading_rows(channel)) else "for"
        sizes = self._sizes(channel, rows, word, intervals=len(rows) == 1)
        allowed = self.leading.allows_for_carryover(channel)
        return f"{'not ' if allowed else ''}allowing for it gives {sizes}"

    def notes(self) -> list[str]:
        notes = [] if self.result is None else self.result.notes
        return with_code(notes, "carryover-between-subjects")

    def methods(self) -> str:
        if (result := self.result) is None:
            return ""
        text = result.methods
        if self.same_test and result.washouts:  # such a test was just described
            periods = "period" if len(result.washouts) == 1 else "periods"
            text = (
                f"Carryover was tested at the {percent(result.alpha)} level by a "
                f"permutation test, fitted to {periods} {joined(map(str, result.washouts))} alone. "
                "There every sequence had the same treatment, and the arm of the period before "
                "took its place."
            )
        return f"{text} This test did not choose any model."

    def values(self) -> dict[str, object]:
        if (result := self.result) is None:
            return {"carryover_test": None}
        names = ("p_value", "exact", "reject", "alpha", "smallest_p_value")
        values = {name: getattr(result, name) for name in names}
        values |= {"conclusion": result.in_words(), "changes_estimate": bool(self._altered())}
        return {"carryover_test": values}


def ask(setup: Setup, leading: EstimatesSection) -> CarryoverSection:
    result, why_not = _test(setup)
    same_test = setup.test.null == "randomization"
    contrasts = setup.primary.result_ if setup.primary and setup.has_contrasts else None
    return CarryoverSection(leading, result, why_not, same_test, contrasts)


def _test(setup: Setup) -> tuple[Result | None, str]:
    """The result, or the reason that there is none."""
    data, main = setup.curves.shared, setup.test
    if setup.no_carryover_test:
        return None, setup.no_carryover_test
    test = clone(main).set_params(verbose=0) if main.null == "randomization" else PROLIFICTest()
    if len(data.trial.arms) > 2:
        test.set_params(compare="overall", doses=None, carryover=False)
    step, alpha, steps = setup.views or setup.profile, main.alpha_carryover, [test]
    if setup.composite and main.null == "randomization":
        steps = [*map(clone, setup.composite.earlier_steps()), test]
    if step is not None:
        steps.insert(0, clone(step))
    if not 0 < alpha < 0.5:
        alpha = CarryoverTest().alpha
        tell(
            "carryover-level",
            f"alpha_carryover={main.alpha_carryover:g} applies only to Stage 1. It cannot be the "
            f"level of the test of carryover, so that test used {alpha:g}.",
        )
    carryover = CarryoverTest(
        make_pipeline(*steps) if len(steps) > 1 else test,
        alpha=alpha,
        n_resamples=main.n_resamples,
        n_jobs=main.n_jobs,
        random_state=main.seed_,
    )
    try:
        with collect(silent=True):
            return carryover.fit(data).result_, ""
    except ValueError as error:
        tell("no-carryover-test", f"The test of carryover could not be run. {error}")
        return None, "the test could not be run (see the notes)"
