"""Which arms are compared, and how the comparisons are held to one familywise level."""

import itertools
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from prolific_sk.design.columns import arm_name, natural_key
from prolific_sk.design.trial import Trial
from prolific_sk.exceptions import listing
from prolific_sk.inference.decision import any_of, behind_gate, equal_pairs, from_the_top, holm
from prolific_sk.inference.nulls.base import Null
from prolific_sk.inference.nulls.randomization import FLIPS, RedrawnArms
from prolific_sk.inference.results import Result
from prolific_sk.inference.study import Pair, Study
from prolific_sk.inference.wording import UNREACHABLE
from prolific_sk.parallel import threads

QUESTIONS = ("overall", "control", "pairs", "trend")
Doses = Mapping[Any, float] | Sequence[Any] | None

_FLIPS_BEHIND_GATE = (
    "The global p-value is exact. Those for two arms are approximate: no re-drawing of these "
    "sequences exchanges just two, so the sign of each subject's contrast was re-drawn instead."
)


class Comparison:
    """The tests that ``fit`` has set up. Nothing is drawn until a result is asked for."""

    def __init__(self, study: Study, null: type[Null], compare: str, doses: Doses) -> None:
        contrasts = study.terms.contrasts
        self.study = study
        if not null.redraws and not all(channel.projected.names for channel in study.channels):
            raise ValueError(
                "ActivityViews needs PROLIFICTest's randomisation null. For another null, use "
                "ActivityProfile (--no-views)."
            )
        self.compare = compare if null.redraws and len(contrasts) > 1 else "control"
        pairs = [Pair(contrast) for contrast in contrasts]
        if self.compare == "pairs":
            pairs += [Pair(later, first) for first, later in itertools.combinations(contrasts, 2)]
        self.null = null(study, pairs)
        self.doses = read_doses(study.trial, doses) if self.compare == "trend" else None
        self.gate = None if self.compare == "control" else RedrawnArms(study, self.doses)

    @property
    def exact(self) -> bool:
        """Of the global p-value."""
        return self.gate is not None or all(map(self.null.is_exact, self.null.pairs))

    @cached_property
    def result(self) -> Result:
        with threads(self.study.settings.n_jobs):
            pairs = tuple(self.null.test(pair) for pair in self.null.pairs)
            verdicts = [pair.verdict for pair in pairs]
            verdict = any_of(verdicts) if self.gate is None else self.gate.test()
        adjusted = self._adjust([item.p_value for item in verdicts], verdict.p_value)
        smallest = self._adjust([item.smallest_p_value for item in verdicts], 0).min()
        source = (self.gate or self.null).source
        return Result(self.compare, source, verdict, pairs, adjusted, float(smallest))

    def rejects(self) -> bool:
        """The global decision alone."""
        settings, pairs = self.study.settings, self.null.pairs
        with threads(settings.n_jobs):
            if self.gate is not None:
                return self.gate.rejects(settings.alpha)
            return any(self.null.rejects(pair, settings.alpha / len(pairs)) for pair in pairs)

    def notes(self) -> list[str]:
        if self.gate is None:
            return self.null.notes()
        notes = [_FLIPS_BEHIND_GATE if note == FLIPS else note for note in self.null.notes()]
        if self.gate.shuffle.note:
            notes = [self.gate.shuffle.note, *(n for n in notes if n not in self.gate.shuffle.note)]
        if self.doses is not None:
            arms = sorted(zip(self.doses, self.study.trial.arms), key=lambda item: item[0])
            scores = ", ".join(
                f"{dose:g}" + f" ({arm})" * (arm_name(arm) != f"{dose:g}") for dose, arm in arms
            )
            notes.append(f"The trend is a straight line in the doses {scores}.")
        return notes

    def cautions(self) -> list[str]:
        """Reasons to distrust the p-value that is to come."""
        settings, n_tests, count = self.study.settings, 1, self.null.n_assignments()
        if self.gate is None:
            n_tests = len(self.null.pairs)
        else:
            count = self.gate.shuffle.n_assignments
        smallest, remedy = n_tests * self.null.resolution, "Raise n_resamples."
        if count <= min(settings.n_resamples, 4 * n_tests / settings.alpha):
            # Mirror-image assignments can tie, so look at what can really be reached.
            smallest = self.result.verdict.smallest_p_value
            remedy = f"There are only {count} possible assignments: more subjects are needed."
        unreachable = (
            f"{UNREACHABLE} alpha={settings.alpha:g}; the smallest possible is "
            f"{min(smallest, 1):.3g}. {remedy}"
        )
        return [unreachable] * (smallest > settings.alpha) + self.null.cautions()

    def _adjust(self, found: list[float], gate: float) -> np.ndarray:
        p_values = np.array(found)
        if self.gate is None:
            return holm(p_values)
        if self.doses is not None:
            return from_the_top(p_values, gate, np.abs(self.doses[1:] - self.doses[0]))
        if self.compare == "pairs":
            return behind_gate(p_values, gate, equal_pairs(len(self.study.trial.arms)))
        return behind_gate(p_values, gate, set(range(len(p_values) + 1)))


def read_doses(trial: Trial, given: Doses) -> np.ndarray:
    """A score for each arm: as given, else the number in its name, else its place among them."""
    arms = trial.arms
    if given is not None:
        scores = given if isinstance(given, Mapping) else dict(zip(given, itertools.count()))
        by_name = {arm_name(arm): score for arm, score in scores.items()}
        doses = [by_name.get(arm_name(arm)) for arm in arms]
        if not all(isinstance(dose, Real) and np.isfinite(float(dose)) for dose in doses):
            raise ValueError(
                f"doses must list the arms {listing(arms, 20)} in order, or give a number for "
                f"each, not {given!r}."
            )
        if len(set(doses)) == 1:
            raise ValueError("doses are all equal, so there is no trend to test. Correct them.")
        return np.array(doses, dtype=float)
    names = list(map(arm_name, arms))
    parts = [re.fullmatch(r"(\D*?)(-?\d+(?:\.\d+)?)(\D*)", name) for name in names]
    # "500 ug" and "1 mg" are not on one scale, so the words round the numbers must agree.
    wordings = [part and (part[1], part[3]) for part in parts]
    if wordings[1] and len(set(wordings[1:])) == 1:
        numbers = [float(p[2]) if p and w == wordings[1] else 0.0 for p, w in zip(parts, wordings)]
        if len(set(numbers)) == len(arms):
            return np.array(numbers)
    # Levels in alphabetical order were not arranged by anyone, unless they are just letters.
    if names[1:] == sorted(names[1:], key=natural_key) and max(map(len, names[1:])) > 1:
        raise ValueError(
            f"The arms {listing(arms, 20)} do not give their doses on one scale, and are in "
            "alphabetical order. List them in order, or with their doses, in doses= (--doses)."
        )
    return np.arange(len(arms), dtype=float)
