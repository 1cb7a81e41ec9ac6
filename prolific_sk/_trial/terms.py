"""The terms that a design can estimate: periods, covariates, treatment and carryover."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from prolific_sk._formatting import listing, option
from prolific_sk._notes import AssumptionWarning, Note, tell
from prolific_sk._trial.columns import (
    as_pandas,
    has_own_order,
    read_labels,
    read_numbers,
    require_complete,
)
from prolific_sk._trial.design import Trial, check_design
from prolific_sk._trial.sequences import UNKNOWN, Sequences

# Period effects and covariates as numeric columns, coded alike for new subjects.

_MAX_LEVELS = 100


def independent_columns(gram: np.ndarray) -> np.ndarray:
    """Mark the columns that are not combinations of earlier ones, by Gaussian elimination."""
    left = gram.astype(float)
    keep = np.zeros(len(gram), dtype=bool)
    for index in range(len(gram)):
        if left[index, index] > 1e-9 * gram[index, index]:
            keep[index] = True
            left = left - np.outer(left[index], left[index] / left[index, index])
    return keep


@dataclass(frozen=True)
class Adjustment:
    """One column: a covariate's value, or the indicator of a level or period."""

    source: Hashable
    level: Hashable = None
    centre: float = 0.0
    scale: float = 1.0
    known: tuple[Hashable, ...] = ()

    @property
    def name(self) -> str:
        return str(self.source) if self.level is None else f"{self.source}[{self.level}]"

    def values(self, trial: Trial) -> np.ndarray:
        if self.source == "period":
            raw = np.array([label == self.level for label in trial.periods])[trial.period]
        elif self.source not in trial.covariates:
            raise ValueError(f"The model was fitted with {self.source!r}. Add it to the design.")
        elif self.level is None:
            raw = read_numbers(trial.covariates[self.source])
        else:
            require_complete(trial.covariates[self.source])
            raw = (trial.covariates[self.source].astype(object) == self.level).to_numpy()
        return (raw - self.centre) / self.scale


def adjustment_matrix(adjustments: list[Adjustment], trial: Trial) -> np.ndarray:
    """One column per adjustment."""
    return np.column_stack([np.empty((trial.n_curves, 0))] + [a.values(trial) for a in adjustments])


def check_levels(adjustments: list[Adjustment], trial: Trial) -> None:
    """Raise if there is a period or level for which nothing was estimated."""
    for source, known in {item.source: item.known for item in adjustments if item.known}.items():
        labels = trial.periods if source == "period" else trial.covariates.get(source, ())
        new = [label for label in dict.fromkeys(labels) if label not in known]
        if new:
            raise ValueError(
                f"{source!r} has {listing(new)}, but the model was fitted with {listing(known)}."
            )


def find_adjustments(trial: Trial, period_effects: bool) -> list[Adjustment]:
    """The standardised period and covariate columns, less those that add nothing."""
    candidates = [
        Adjustment("period", label, known=tuple(trial.periods))
        for label in trial.periods[1:]
        if period_effects and trial.ordered
    ]
    for name, column in trial.covariates.items():
        known = _levels(column)
        candidates += [
            Adjustment(name, level, known=known) for level in known[1:] or known or [None]
        ]
    raw = adjustment_matrix(candidates, trial)
    centre, scale = raw.mean(axis=0), raw.std(axis=0)
    varies = scale > 1e-12 * np.abs(centre)
    scale[~varies] = np.inf
    standard = (raw - centre) / scale
    axis = trial.mean_axis if trial.mean_axis is not None else trial.day
    if axis is None or (trial.mean_axis is None and not trial.varies_with_day):
        axis = np.zeros(trial.n_curves)
    # A column is dropped if the columns before it explain it. The mean already has a linear term in
    # its axis. We put that term after the periods and before the covariates, so that it can make a
    # covariate redundant, but never a period.
    n_periods = sum(item.source == "period" for item in candidates)
    standard = np.insert(standard, n_periods, axis - axis.mean(), axis=1)
    keep = np.delete(independent_columns(standard.T @ standard), n_periods)
    redundant = [item.name for item, kept in zip(candidates, keep) if not kept]
    if redundant:
        tell(
            "redundant-covariate",
            f"Covariates {listing(redundant)} are constant, or follow from the day, the period "
            "and the other covariates. They add nothing to the model and were left out.",
        )
    return [
        replace(item, centre=float(middle), scale=float(spread))
        for item, middle, spread, kept in zip(candidates, centre, scale, keep)
        if kept
    ]


def _levels(column: pd.Series) -> tuple[Hashable, ...]:
    """A categorical covariate's levels; none for a numeric one."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        if column.dtype.kind in "biufmM":
            return ()
        # If most values are numbers, the column is numeric. A stray word among ages should raise an
        # error, and not turn every age into a category.
        distinct = column.dropna().drop_duplicates()
        numeric = pd.to_numeric(distinct.astype(object), errors="coerce").notna()
        if len(distinct) and numeric.mean() > 0.5:
            return ()
    labels = read_labels(column)[1]
    if len(labels) > min(_MAX_LEVELS, max(2, len(column) // 2)):
        raise ValueError(
            f"Column {column.name!r} would be a covariate with {len(labels)} levels. Leave it out "
            f"of {option('the design', '--covariates')}, or group its levels."
        )
    return tuple(labels)


# Which treatment and carryover terms a design can estimate.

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
