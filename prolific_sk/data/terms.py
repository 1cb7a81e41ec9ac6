"""Which treatment and carryover terms a design can estimate."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from prolific_sk.data.covariates import Adjustment, adjustment_matrix, independent_columns
from prolific_sk.data.design_columns import has_own_order, read_labels
from prolific_sk.data.frames import as_pandas
from prolific_sk.data.sequences import UNKNOWN, Sequences
from prolific_sk.data.trial import Trial, check_design
from prolific_sk.exceptions import AssumptionWarning
from prolific_sk.formatting import listing, option
from prolific_sk.notes import Note

NO_ORDER = Note(
    "no-order",
    "The order of the arms was not recorded, so they were compared within subjects without a "
    "period effect. This assumes that each subject's order was random, with no carryover.",
)


FIXED_ORDER = Note(
    "fixed-order",
    "The order of the arms was ignored, so treatment cannot be separated from time: any drift "
    "over the trial counts as an effect of treatment.",
    AssumptionWarning,
)


@dataclass(frozen=True)
class Contrast:
    """An active arm against the control, with the names of its terms."""

    arm: Hashable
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
    notes: list[Note] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [name for contrast in self.contrasts for name in contrast.names]

    def indicators(self, trial: Trial) -> dict[str, np.ndarray]:
        """For each term, which curves it applies to."""
        indicators = {}
        carryover_arm = carryover_arms(trial) if any(c.carryover for c in self.contrasts) else None
        for contrast in self.contrasts:
            if contrast.arm not in trial.arms:
                raise ValueError(
                    f"The model was fitted with arm {contrast.arm!r}. Code 'treatment' alike."
                )
            code = trial.arms.index(contrast.arm)
            indicators[contrast.treatment] = trial.arm == code
            if contrast.carryover is not None:
                if carryover_arm is None:
                    raise ValueError("The model was fitted with 'carryover'. Add it to the design.")
                indicators[contrast.carryover] = carryover_arm == code
        return indicators

    def check_new(self, table: object) -> Trial:
        """A design to predict for. Its control is the one arm that was not fitted as active."""
        design, active = as_pandas(table), [contrast.arm for contrast in self.contrasts]
        if isinstance(design, pd.DataFrame) and "treatment" in design and active != [1]:
            arms = design["treatment"]
            others = [label for label in read_labels(arms)[1] if label not in active]
            if len(others) == 1 and not has_own_order(arms):
                in_order = pd.CategoricalDtype([*others, *active], ordered=True)
                design = design.assign(treatment=arms.astype(object).astype(in_order))
        return check_design(design)

    def resolve(self, term: Hashable, others: list[str]) -> str:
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


def find_terms(trial: Trial, period_effects: bool, sequences: Sequences | None = None) -> Terms:
    """Work out the estimable terms, or raise if the treatment is not among them.

    Given the ``sequences``, the choice rests on them alone, so it is the same for every
    permutation.
    """
    _check_arms(trial)
    codes = range(1, len(trial.arms))
    arm, carryover_arm = trial.by_period(trial.arm), carryover_arms(trial)
    after = np.zeros_like(arm) if carryover_arm is None else trial.by_period(carryover_arm)
    _check_treatment_differs(trial, arm, period_effects and trial.ordered)
    if sequences is not None:
        arm, after = sequences.arm, sequences.carryover_arm
    carried = [code for code in codes if (after == code).any()]
    notes = order_notes(trial)
    if carryover_arm is not None and not carried:
        text = "No recorded period follows an active one, so carryover was not tested."
        notes.append(Note("no-carryover-term", text))
    elif carried and not _separable(arm, after, carried):
        carried = []
        text = (
            "Carryover was not tested: in this design, as in AB/BA, it cannot be separated from "
            "the period and the sequence. The estimated effect assumes that there is none."
        )
        notes.append(Note("no-carryover-term", text))
    elif carried and len(codes) > 1 and (cost := _cost_of_carryover(arm, after, carried)) > 3:
        text = (
            f"In these sequences, allowing for carryover makes a comparison of two arms about "
            f"{cost:.0f} times as variable. If the washout rules out carryover, "
            f"{option('leave out that column', 'use --no-carryover')}."
        )
        notes.append(Note("carryover-costly", text))
    if trial.day is not None and not trial.varies_with_day:
        text = "No period has curves from several days, so the effect is one curve."
        notes.append(Note("one-day", text))
    several = len(trial.arms) > 2
    contrasts = []
    for code in codes:
        label = trial.arms[code]
        names = (str(label), f"carryover of {label}") if several else ("treatment", "carryover")
        contrasts.append(Contrast(label, code, names[0], names[1] if code in carried else None))
    return Terms(contrasts, notes)


def order_notes(trial: Trial) -> list[Note]:
    """What is assumed of a trial that has no period effects."""
    if trial.ordered:
        return []
    return [NO_ORDER if trial.randomised else FIXED_ORDER]


def check_covariates(trial: Trial, terms: Terms, adjustments: list[Adjustment]) -> None:
    """Raise if a treatment or carryover term is a linear combination of the covariates."""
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


def covariates_of_sequence(
    trial: Trial, sequence: np.ndarray, adjustments: list[Adjustment]
) -> list[str]:
    """The covariates that are constant within each ``sequence``.

    Such a covariate reveals the observed assignment, so a permutation test that adjusts for it is
    not exact.
    """
    # If each sequence has one subject, every property of a subject is constant within it.
    if not trial.ordered or len(np.unique(sequence)) == trial.n_subjects:
        return []
    group = np.unique(sequence, return_inverse=True)[1][trial.subject]
    first = np.unique(group, return_index=True)[1][group]
    columns = zip(adjustments, adjustment_matrix(adjustments, trial).T)
    return [
        item.name
        for item, values in columns
        if item.source != "period" and np.array_equal(values, values[first])
    ]


def sequence_cautions(covariates: list[str]) -> list[Note]:
    """The warning about the covariates that ``covariates_of_sequence`` found, if any."""
    if not covariates:
        return []
    text = (
        f"Covariate {listing(covariates)} follows the randomised sequence, so the p-values are "
        "not exact. If it is the randomised group itself, "
        f"{option('name the column sequence', 'give it as --sequence')}."
    )
    return [Note("covariate-follows-sequence", text, AssumptionWarning)]


def carryover_arms(trial: Trial) -> np.ndarray | None:
    """For each curve, the arm that may carry over into it; 0 for none."""
    if trial.carryover is None or trial.carryover_arm is not None:
        return trial.carryover_arm
    if len(trial.arms) <= 2:
        return trial.carryover.astype(int)
    sequences = trial.sequences
    return sequences.carryover_arm[sequences.sequence[trial.subject], trial.period]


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
            f"Arms {listing(empty)} have no curves. "
            + option(
                "Drop them with design['treatment'].cat.remove_unused_categories().",
                "Leave their rows out of the file.",
            )
        )
    if len(trial.arms) > 2 and "mean" in trial.arms[1:]:
        raise ValueError("An arm cannot be called 'mean', which is a term's name. Rename it.")


def _gram(known: np.ndarray, blocks: list[np.ndarray], within: bool) -> np.ndarray:
    """Cross-products of rows-by-periods tables, optionally centred within each row."""
    stacked = np.stack([np.broadcast_to(b, known.shape) * known for b in blocks], -1).astype(float)
    if within:
        means = stacked.sum(axis=1, keepdims=True) / known.sum(axis=1)[:, None, None]
        stacked = (stacked - means) * known[..., None]
    flat = stacked.reshape(-1, len(blocks))
    return flat.T @ flat


def separate_arms(arm: np.ndarray, period_effects: bool, within: bool = False) -> np.ndarray:
    """For each active arm, whether its effect can be estimated.

    ``arm`` has a row for each subject or sequence, and a column for each period. With
    ``period_effects``, the arm must be separable from the periods. With ``within``, it must also be
    separable from a level for each row.
    """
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
        "The trial has a single sequence: every subject had the arms in the same order, so "
        "treatment cannot be separated from time. To compare the arms anyway, use "
        f"{option('analyze(..., ignore_order=True)', '--ignore-order')}."
    )


def _separable(arm: np.ndarray, carryover_arm: np.ndarray, carried: list[int]) -> bool:
    """Whether treatment and carryover can both be estimated within subjects."""
    known = arm != UNKNOWN
    one_sequence = not ((arm != arm.max(axis=0)) & known).any()
    base = [] if one_sequence else list(np.eye(arm.shape[1]))
    effects = [arm == code for code in range(1, arm.max() + 1)]
    effects += [carryover_arm == code for code in carried]
    return bool(independent_columns(_gram(known, base + effects, True))[len(base) :].all())


def _cost_of_carryover(arm: np.ndarray, carryover_arm: np.ndarray, carried: list[int]) -> float:
    """The largest factor by which the carryover terms raise an arm's variance within subjects."""
    arms = [arm == code for code in range(1, arm.max() + 1)]
    blocks = [*arms, *np.eye(arm.shape[1])[1:], *(carryover_arm == code for code in carried)]
    gram, without = _gram(arm != UNKNOWN, blocks, True), slice(-len(carried))
    variances = np.diag(np.linalg.pinv(gram)), np.diag(np.linalg.pinv(gram[without, without]))
    return float(np.max(variances[0][: len(arms)] / variances[1][: len(arms)]))
