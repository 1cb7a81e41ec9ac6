"""Which labels are one arm, and which arm is the control."""

import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence

import pandas as pd

from prolific_sk.data.design_columns import CONTROLS, RESTING, natural_key, plain_name
from prolific_sk.data.labels import label_number
from prolific_sk.formatting import listing
from prolific_sk.io.conditions import Label, as_list, match_label
from prolific_sk.io.numbers import ANSWERS
from prolific_sk.notes import tell

_WORD_LETTERS = 4
_SLIP_SHARE = 0.1


def _tidy(label: str) -> str:
    return unicodedata.normalize("NFKC", label).rstrip(".,;:")


def _folded(label: str) -> str:
    return _tidy(label).casefold()


def one_spelling(labels: pd.Series, key: Callable[[str], Hashable] = _folded) -> pd.Series:
    """Labels that differ only in case, width or a closing stop take the commonest spelling."""
    by_rarity = labels.value_counts().index[::-1]
    spellings = {key(label): label for label in by_rarity}
    return labels.map({label: spellings[key(label)] for label in by_rarity}).astype(object)


def settle_arms(fields: pd.DataFrame) -> pd.DataFrame:
    """Give each arm and sequence one spelling. Case matters unless the design shows not."""
    named = "treatment" in fields and fields["treatment"].dtype.kind == "O"
    if named:
        written = fields["treatment"].astype(str)
        arms = one_spelling(written, lambda a: _tidy(a) if label_number(a) is None else float(a))
        families = _families(arms.unique())
        for family in families:
            if len(family) > 1 and _is_one_arm(fields.assign(treatment=arms), family, families):
                arms = arms.mask(arms.isin(family), arms[arms.isin(family)].value_counts().idxmax())
        for arm, spellings in written.groupby(arms).unique().items():
            if len(spellings) > 1:
                tell(
                    "arm-spellings-merged",
                    f"The labels {listing(sorted(spellings))} were taken as one arm, {arm!r}.",
                )
        fields = fields.assign(treatment=arms)
    if "sequence" in fields:
        case_counts = named and len(_families(arms.unique())) < arms.nunique()
        sequences = fields["sequence"].astype(str)
        fields = fields.assign(sequence=one_spelling(sequences, _tidy if case_counts else _folded))
    return fields


def _families(labels: Iterable[str]) -> list[list[str]]:
    families: dict[str, list[str]] = {}
    for label in sorted(labels):
        families.setdefault(_folded(label), []).append(label)
    return list(families.values())


def _is_one_arm(fields: pd.DataFrame, family: list[str], families: list[list[str]]) -> bool:
    if plain_name(family[0]) in (*CONTROLS, *RESTING):
        return True
    keys = [key for key in ("subject", "sequence", "period", "treatment") if key in fields]
    rows = fields.loc[fields["treatment"].isin(family), keys].drop_duplicates()
    if "period" in rows:
        # A subject, or a sequence, has one arm in a period.
        for owner in {"subject", "sequence"} & set(rows):
            spellings = rows.groupby([owner, "period"], observed=True)["treatment"].nunique()
            if spellings.max() > 1 and (len(family) == 2 or len(families) > 1):
                return True
    if "subject" not in rows or len(families) == 1:
        return False
    is_word = sum(map(str.isalpha, family[0])) >= _WORD_LETTERS
    had_several = rows.groupby("subject", observed=True)["treatment"].nunique() > 1
    if had_several.any():
        return is_word and had_several.mean() < 0.5
    slips = rows["treatment"].value_counts(normalize=True).max() >= 1 - _SLIP_SHARE
    return is_word or slips or all(len(other) > 1 for other in families)


def find_controls(
    arms: pd.Series, control: Label | Sequence[Label] | None, any_control: bool
) -> list[Label] | None:
    """The labels that ``control`` names, or else the one that is called a control.

    With ``any_control``, the first arm in natural order serves if neither settles it.
    """
    given = as_list(control)
    if arms.dtype.kind in "biuf":
        return [ANSWERS.get(str(label).casefold(), label) for label in given] or None
    labels = sorted(set(arms), key=natural_key)
    for family in _families(labels):
        if len(family) > 1:
            tell(
                "arms-differ-in-case",
                f"{listing(family)} differ only in letter case, and were kept as {len(family)} "
                "arms. If they are one, spell them alike.",
            )
    controls: list[Label] = [c for name in given for c in match_label(name, labels) or [str(name)]]
    if not controls:
        controls = [label for label in labels if plain_name(label) in CONTROLS]
        if any_control:
            arms_given = [label for label in labels if plain_name(label) not in RESTING]
            controls = [*(controls or arms_given or labels)[:1]]
        if len(controls) != 1:
            raise ValueError(
                f"The arms are {listing(labels)}. Name the control arm with --control."
            )
    resting = [label for label in labels if plain_name(label) in RESTING and label not in controls]
    if resting or not given:
        tell("control-found", f"The control is {' and '.join(map(repr, controls + resting))}.")
    return [*controls, *resting]
