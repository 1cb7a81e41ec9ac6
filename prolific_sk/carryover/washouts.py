"""Which periods can show carryover, and the trial that those periods make on their own.

The null hypothesis is that a period's curves do not depend on the arms of earlier periods. A
period in which every sequence has the same arm is then untouched by the assignment, however well
the treatment works. Such a period is called a washout here; a run-in is one too.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from prolific_sk.data.checked import CheckedData
from prolific_sk.data.design_builder import derive_carryover
from prolific_sk.data.design_columns import as_arms
from prolific_sk.data.sequences import UNKNOWN
from prolific_sk.data.terms import carryover_arms, find_terms, separate_arms
from prolific_sk.data.trial import Trial, check_design
from prolific_sk.formatting import listing
from prolific_sk.notes import Note, collect, tell
from prolific_sk.permutation.shuffles import row_codes, sequence_blocks

UNTESTABLE = "carryover-untestable"
# The covariates that adjust_for_baseline makes, with a channel's name if there are several.
_BASELINE = re.compile(r"(?:mean_)?baseline(\[.*\])?", re.DOTALL)


@dataclass(frozen=True)
class CarryoverDesign:
    """``trial`` has its carryover marked, and no covariate that could itself carry over.

    ``washouts`` marks the periods of an exact test, and is None if there is no such test.
    ``estimable`` says whether the crossover model can test carryover within subjects.
    """

    trial: Trial
    washouts: np.ndarray | None
    estimable: bool


def why_untestable(data: CheckedData | pd.DataFrame) -> Note | None:
    """Why ``CarryoverTest`` would refuse this design, or None if it would not. No curve is read."""
    if isinstance(data, pd.DataFrame):
        trial, design = check_design(data), data
    else:
        trial, design = data.analysed[1], data.design
    try:
        with collect(silent=True):
            carryover_design(trial, design)
    except ValueError as error:
        return Note(UNTESTABLE, str(error))
    return None


def carryover_design(trial: Trial, design: pd.DataFrame) -> CarryoverDesign:
    """Raise if there is no test of carryover."""
    if not trial.ordered:
        reason = "was not recorded" if trial.randomised else "was the same for every subject"
        raise ValueError(f"Carryover cannot be tested, because the order of the arms {reason}.")
    if len(trial.periods) == 1:
        raise ValueError("Carryover cannot be tested, because the trial has a single period.")
    if trial.carryover is None:
        labels = design.get("period", pd.Series(trial.periods))
        trial = derive_carryover(trial, labels)
        tell(
            "carryover-derived",
            "The design has no 'carryover' column. Carryover was looked for in each period that "
            "follows an active one.",
        )
    if not np.any(trial.carryover):
        raise ValueError(
            "Carryover cannot be tested, because no recorded period follows an active one."
        )
    washouts, estimable = _find_washouts(trial), _is_estimable(trial)
    if washouts is None and not estimable:
        raise ValueError(
            "Carryover cannot be tested in this design. As in AB/BA, no washout period was "
            "recorded, and the comparisons within subjects are too few to separate carryover "
            "from treatment and period."
        )
    return CarryoverDesign(_without_baselines(trial), washouts, estimable)


def washout_data(data: CheckedData, washouts: np.ndarray) -> CheckedData:
    """The washout periods alone, with the arm that may carry over as their treatment."""
    whole = data.trial
    rows, before = washouts[whole.period], carryover_arms(whole)
    assert before is not None
    present, arm = np.unique(before[rows], return_inverse=True)
    names = [whole.given_names[code] for code in present]
    # A subject who left early keeps the sequence that the other periods settled.
    kept = data.with_trial(replace(whole, sequence=whole.sequences.sequence))
    kept = kept.select(whole.unsort(rows))
    trial = replace(
        kept.trial,
        arm=arm,
        arms=[0, 1] if len(names) == 2 else names,
        arm_labels=tuple(names) if len(names) == 2 else None,
        carryover=None,
        carryover_arm=None,
    )
    return replace(kept, trial=trial, design=_design_table(trial, kept.design))


def compares_within_subjects(washout_trial: Trial) -> bool:
    return bool(separate_arms(washout_trial.sequences.arm, True, within=True).all())


def _find_washouts(trial: Trial) -> np.ndarray | None:
    sequences = trial.sequences
    known = sequences.arm != UNKNOWN
    agree = ((sequences.arm == sequences.arm.max(axis=0)) | ~known).all(axis=0)
    # After many dropouts, the few sequences that are left in a period may agree by chance.
    washouts = agree & (known.mean(axis=0) > 0.5)
    recorded = (trial.by_period(trial.arm) != UNKNOWN)[:, washouts]
    subjects = recorded.any(axis=1)
    if not subjects.any():
        return None
    before = sequences.carryover_arm[:, washouts][sequences.sequence[subjects]]
    present = np.unique(before[before != UNKNOWN])
    before = np.where(before == UNKNOWN, UNKNOWN, np.searchsorted(present, before))
    if len(present) < 2 or not separate_arms(before, period_effects=True).all():
        return None
    sequence = row_codes(before)
    blocks = sequence_blocks(
        trial.stratum[subjects], sequence, recorded[subjects], sequences.restricted
    )[0]
    return washouts if any(np.ptp(sequence[block]) for block in blocks) else None


def _is_estimable(trial: Trial) -> bool:
    """Whether the model has a carryover term, and a degree of freedom left for its error."""
    contrasts = find_terms(trial, True, trial.sequences).contrasts
    n_carried = sum(contrast.carryover is not None for contrast in contrasts)
    n_fitted = trial.n_subjects + len(trial.periods) - 1 + len(contrasts) + n_carried
    return n_carried > 0 and len(trial.cell_starts) > n_fitted


def _without_baselines(trial: Trial) -> Trial:
    """Drop the baselines that differ between a subject's periods.

    A baseline after an active period is itself changed by carryover. Adjusting for it would hide
    the carryover that we are testing for.
    """
    endings = {
        name: match[1] or ""
        for name in trial.covariates
        if (match := _BASELINE.fullmatch(str(name)))
    }
    dropped = [name for name, end in endings.items() if _changes(trial, f"baseline{end}")]
    if not dropped:
        return trial
    tell(
        "baseline-not-adjusted",
        f"The test of carryover is not adjusted for {listing(dropped)}, because carryover would "
        "change a later period's baseline too.",
    )
    covariates = {name: column for name, column in trial.covariates.items() if name not in dropped}
    return replace(trial, covariates=covariates)


def _changes(trial: Trial, covariate: str) -> bool:
    if covariate not in trial.covariates:
        return False
    codes = pd.factorize(trial.covariates[covariate])[0]
    return bool(np.any(codes != codes[trial.starts][trial.subject]))


def _design_table(trial: Trial, given: pd.DataFrame) -> pd.DataFrame:
    """The washouts' design as a table, for a Pipeline's steps and for counting curves."""
    assert trial.sequence is not None
    arm = trial.unsort(trial.arm)
    columns = [
        name for name in ("subject", "period", "day", "stratum", "mean_axis") if name in given
    ]
    table = given[[*columns, *trial.covariates]].assign(
        treatment=arm if trial.arms == [0, 1] else as_arms(arm, trial.arms),
        sequence=trial.unsort(trial.sequence[trial.subject]),
    )
    if "period" not in table:
        table["period"] = np.array(trial.periods)[trial.unsort(trial.period)]
    return table
