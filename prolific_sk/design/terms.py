"""Which treatment and carryover terms a design can estimate."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from prolific_sk.design.covariates import Adjustment, adjustment_matrix, independent_columns
from prolific_sk.design.sequences import UNKNOWN, Plan, read_plan
from prolific_sk.design.trial import Trial
from prolific_sk.exceptions import DataWarning, listing

NO_ORDER = (
    "The design has no 'period', so arms were compared within subjects without it. That assumes "
    "that each subject's order was random, and that neither the period nor an earlier arm left a "
    "trace."
)


@dataclass(frozen=True)
class Contrast:
    """An active arm against the control, with the names of its terms."""

    arm: Any
    code: int
    treatment: str
    carryover: str | None

    @property
    def names(self) -> list[str]:
        return [self.treatment] if self.carryover is None else [self.treatment, self.carryover]


@dataclass(frozen=True)
class Terms:
    """The terms to fit, and a note on each that was left out. Empty for a blind fit."""

    contrasts: list[Contrast] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [name for contrast in self.contrasts for name in contrast.names]

    def indicators(self, trial: Trial) -> dict[str, np.ndarray]:
        """For each term, which curves it applies to."""
        found = {}
        lingering = lingering_arms(trial) if any(c.carryover for c in self.contrasts) else None
        for contrast in self.contrasts:
            if contrast.arm not in trial.arms:
                raise ValueError(
                    f"The model was fitted with arm {contrast.arm!r}. Code 'treatment' alike."
                )
            code = trial.arms.index(contrast.arm)
            found[contrast.treatment] = trial.arm == code
            if contrast.carryover is not None:
                if lingering is None:
                    raise ValueError("The model was fitted with 'carryover'. Add it to the design.")
                found[contrast.carryover] = lingering == code
        return found

    def resolve(self, term: Any, others: list[str]) -> str:
        """The name of a term that the user gave by name or by its arm."""
        known = list(dict.fromkeys([*self.names, *others]))
        if str(term) in known:
            return str(term)
        for contrast in self.contrasts:
            if term == contrast.arm:
                return contrast.treatment
        reason = " ".join(self.notes) if "carryover" in str(term) else ""
        raise ValueError(
            f"There is no term {term!r}. Choose from {listing(known, 20)}. {reason}".strip()
        )


def find_terms(trial: Trial, period_effects: bool, plan: Plan | None = None) -> Terms:
    """Work out the estimable terms, or raise if the treatment is not among them.

    Given the ``plan``, the choice rests on it alone, so it is the same for every re-drawn
    assignment.
    """
    _check_arms(trial)
    _check_day(trial)
    codes = range(1, len(trial.arms))
    arm, lingering = trial.by_period(trial.arm), lingering_arms(trial)
    after = np.zeros_like(arm) if lingering is None else trial.by_period(lingering)
    _check_treatment_differs(trial, arm, period_effects and trial.ordered)
    if plan is not None:
        arm, after = plan.arm, plan.lingering
    carried = [code for code in codes if (after == code).any()]
    notes = [] if trial.ordered else [NO_ORDER]
    if lingering is not None and not carried:
        notes.append("No recorded period follows an active one, so carryover was not tested.")
    elif carried and not _separable(arm, after, carried):
        carried = []
        notes.append(
            "Carryover was not tested (Stage 1 was left out): in this design, as in AB/BA, it "
            "cannot be told from sequence and period within subjects, and testing it first is "
            "known to mislead. The estimated effect assumes that there is none."
        )
    elif carried and len(codes) > 1 and (cost := _cost_of_carryover(arm, after, carried)) > 3:
        notes.append(
            "In these sequences an arm's effect can hardly be told from the carryover of the one "
            f"before it: allowing for that makes a comparison of two arms about {cost:.0f} times "
            "as variable. If the washout rules it out, leave out 'carryover' (--no-carryover)."
        )
    if trial.day is not None and not trial.varies_with_day:
        notes.append("No period has curves from several days, so the effect is one curve.")
    several = len(trial.arms) > 2
    contrasts = []
    for code in codes:
        label = trial.arms[code]
        names = (str(label), f"carryover of {label}") if several else ("treatment", "carryover")
        contrasts.append(Contrast(label, code, names[0], names[1] if code in carried else None))
    return Terms(contrasts, notes)


def check_covariates(trial: Trial, terms: Terms, adjustments: list[Adjustment]) -> None:
    """Raise if the covariates stand in for a treatment or carryover term."""
    if all(item.source == "period" for item in adjustments):
        return
    base = np.column_stack([np.ones(trial.n_curves), adjustment_matrix(adjustments, trial)])
    for name, indicator in terms.indicators(trial).items():
        weights = np.linalg.lstsq(base, indicator.astype(float), rcond=None)[0]
        if indicator.any() and np.abs(indicator - base @ weights).max() < 1e-6:
            used = [a.source for a, weight in zip(adjustments, weights[1:]) if abs(weight) > 1e-6]
            blamed = [source for source in dict.fromkeys(used) if source != "period"]
            raise ValueError(
                f"Covariate {listing(blamed)} is collinear with {name}, so their effects cannot "
                "be told apart. Leave it out of the design."
            )


def covariates_of_sequence(trial: Trial, plan: Plan, adjustments: list[Adjustment]) -> list[str]:
    """Covariates that the randomised group decides, and that so give the assignment away."""
    if len(plan.arm) == trial.n_subjects:  # anything about a subject would follow its sequence
        return []
    group = plan.sequence[trial.subject]
    first = np.unique(group, return_index=True)[1][group]
    columns = zip(adjustments, adjustment_matrix(adjustments, trial).T)
    return [item.name for item, values in columns if np.array_equal(values, values[first])]


def lingering_arms(trial: Trial) -> np.ndarray | None:
    """For each curve, the arm that may carry over into it; 0 for none."""
    if trial.carryover is None or trial.lingering is not None:
        return trial.lingering
    if len(trial.arms) <= 2:
        return trial.carryover.astype(int)
    plan = read_plan(trial)
    return plan.lingering[plan.sequence[trial.subject], trial.period]


def _check_arms(trial: Trial) -> None:
    counts = np.bincount(trial.arm, minlength=len(trial.arms))
    if not counts[1:].any():
        raise ValueError("There is no treated curve: 'treatment' is the control in every row.")
    if counts[0] == 0:
        raise ValueError(
            f"There is no control curve: 'treatment' is never {trial.arms[0]!r}. Check its coding."
        )
    if not counts.all():
        empty = [arm for arm, count in zip(trial.arms, counts) if count == 0]
        raise ValueError(
            f"Arms {listing(empty)} have no curves. Drop them with "
            "design['treatment'].cat.remove_unused_categories()."
        )
    if len(trial.arms) > 2 and "mean" in trial.arms[1:]:
        raise ValueError("An arm cannot be called 'mean', which is a term's name. Rename it.")


def _check_day(trial: Trial) -> None:
    if (
        trial.day is None
        or not trial.varies_with_day
        or len(trial.periods) < 2
        or not trial.ordered
    ):
        return
    same_subject = np.diff(trial.subject) == 0
    new_period = same_subject & (np.diff(trial.period) != 0)
    first, last = trial.day[trial.period == 0], trial.day[trial.period == trial.period.max()]
    if np.all(np.diff(trial.day)[new_period] > 0) and first.max() < last.min():
        warnings.warn(
            "Column 'day' keeps rising from period to period. It should be the time since the "
            "period began, not since the trial did.",
            DataWarning,
            stacklevel=2,
        )


def _gram(known: np.ndarray, blocks: list[np.ndarray], within: bool) -> np.ndarray:
    """Cross-products of rows-by-periods tables, optionally less each row's own level."""
    stacked = np.stack([np.broadcast_to(b, known.shape) * known for b in blocks], -1).astype(float)
    if within:
        means = stacked.sum(axis=1, keepdims=True) / known.sum(axis=1)[:, None, None]
        stacked = (stacked - means) * known[..., None]
    flat = stacked.reshape(-1, len(blocks))
    return flat.T @ flat


def separate_arms(arm: np.ndarray, period_effects: bool, within: bool = False) -> np.ndarray:
    """Which active arms a rows-by-periods table can tell from the periods and the rows' levels."""
    n_periods = arm.shape[1]
    base = list(np.eye(n_periods)) if period_effects else [np.ones(n_periods)]
    active = [arm == code for code in range(1, arm.max() + 1)]
    return independent_columns(_gram(arm != UNKNOWN, base + active, within))[len(base) :]


def _check_treatment_differs(trial: Trial, arm: np.ndarray, period_effects: bool) -> None:
    separate = separate_arms(arm, period_effects)
    if separate.all():
        return
    if len(separate) > 1:
        lost = [label for label, kept in zip(trial.arms[1:], separate) if not kept]
        raise ValueError(
            f"The effect of {listing(lost)} cannot be told from that of the period: no period "
            "links it to the control. Leave out the arm, or the periods in which it was given."
        )
    raise ValueError(
        "The trial has a single sequence: in each period every subject has the same treatment, "
        "so treatment cannot be told from period and there is no randomisation to re-draw. "
        "null='spectral' with period_effects=False (PROLIFICTest.as_published()) will run, at "
        "the risk of taking any drift over time for a treatment effect."
    )


def _separable(arm: np.ndarray, lingering: np.ndarray, carried: list[int]) -> bool:
    """Whether treatment and carryover can both be estimated within subjects."""
    known = arm != UNKNOWN
    one_sequence = not ((arm != arm.max(axis=0)) & known).any()
    base = [] if one_sequence else list(np.eye(arm.shape[1]))
    effects = [arm == code for code in range(1, arm.max() + 1)]
    effects += [lingering == code for code in carried]
    return bool(independent_columns(_gram(known, base + effects, True))[len(base) :].all())


def _cost_of_carryover(arm: np.ndarray, lingering: np.ndarray, carried: list[int]) -> float:
    """The largest factor by which the carryover terms raise an arm's variance within subjects."""
    arms = [arm == code for code in range(1, arm.max() + 1)]
    blocks = [*arms, *np.eye(arm.shape[1])[1:], *(lingering == code for code in carried)]
    gram, without = _gram(arm != UNKNOWN, blocks, True), slice(-len(carried))
    variances = np.diag(np.linalg.pinv(gram)), np.diag(np.linalg.pinv(gram[without, without]))
    return float(np.max(variances[0][: len(arms)] / variances[1][: len(arms)]))
