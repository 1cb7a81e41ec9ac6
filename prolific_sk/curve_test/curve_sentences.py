"""A test's result in plain words."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from prolific_sk.curve_test.p_values import CurvePValues
from prolific_sk.curve_test.study import ProjectedChannel, Study
from prolific_sk.data.channels import VIEWS
from prolific_sk.data.design_columns import arm_name
from prolific_sk.data.labels import label_number
from prolific_sk.formatting import counted, p_text, percent
from prolific_sk.notes import with_code
from prolific_sk.permutation.engine import UNREACHABLE

_QUESTIONS = {
    "overall": ("the arms differ", "the arms differ"),
    "pairs": ("the arms differ", "the arms differ"),
    "trend": ("the curves follow a trend over the arms",) * 2,
    "control": ("at least one treatment changed the curves", "any treatment changed the curves"),
}
_ADJUSTMENTS = {
    "overall": "Each arm was then compared with {control} by closed testing.",
    "pairs": "All pairs of arms were then compared by closed testing, with Shaffer's shortcut.",
    "trend": "Arms were then compared with {control} in a fixed sequence, from the highest down.",
    "control": "Each arm was compared with {control}, with Holm's adjustment.",
}


def conclusion(
    study: Study,
    result: CurvePValues,
    tables: Mapping[str, pd.DataFrame],
    carryover_p_value: float,
    notes: Sequence[str],
) -> str:
    """Whether the treatment changed the curves, in which channels, and which arms differ.

    ``tables`` has the test's "channels", "comparisons" and "contrasts".
    """
    trial, settings = study.trial, study.settings
    unreachable = with_code(notes, UNREACHABLE)
    sentences = [
        *unreachable,
        f"We analysed {trial.n_curves:,} curves from {trial.n_subjects:,} subjects by "
        f"{result.source}.",
    ]
    if unreachable:
        sentences.append(
            f"It gave {p_text(result.verdict.p_value, settings.alpha)}, which can decide nothing."
        )
    else:
        sentences.append(_answer(study, result))
        sentences += _channels(study, result, tables["channels"])
        sentences += _arms(study, result, tables)
        carryover, level = carryover_p_value, settings.alpha_carryover
        # Stage 1 is not reported for the permutation test. Its permutations move the treatment too,
        # so it is no test of carryover alone.
        if study.sequences is None and not np.isnan(carryover):
            sentences.append(
                f"There is {'' if carryover <= level else 'no clear '}evidence of carryover into "
                f"the next period ({p_text(carryover, level)}, at the {percent(level)} level)."
            )
    return " ".join(sentences)


def _answer(study: Study, result: CurvePValues) -> str:
    p_value, alpha = result.verdict.p_value, study.settings.alpha
    names = [_called(arm, "arm") for arm in study.trial.given_names]
    shown, absent = _QUESTIONS[result.compare]
    if len(names) == 2:
        arms = "" if names == ["control", "treatment"] else f" ({names[1]} against {names[0]})"
        shown = absent = f"the treatment{arms} changed the curves"
    evidence = f"({p_text(p_value, alpha)}, at the {percent(alpha)} level)"
    if p_value <= alpha:
        return f"There is evidence that {shown} {evidence}."
    return (
        f"There is no clear evidence that {absent} {evidence}; this does not show that there is "
        "no effect."
    )


def _channels(study: Study, result: CurvePValues, table: pd.DataFrame) -> list[str]:
    if len(study.channels) == 1 or result.verdict.p_value > study.settings.alpha:
        return []
    views = _has_views(study)
    if views:
        table = table.rename(index=VIEWS)
    else:
        table = table.rename(index=lambda name: _called(name, "channel"))
    if not table["reject"].any():
        strongest = _listed(table.loc[[table["p_value"].idxmin()]], study.settings.alpha)
        part = "view" if views else "channel"
        return [f"No single {part} is significant after adjustment. The strongest is {strongest}."]
    return _split(table, study.settings.alpha, "What changed", "Not shown to have changed")


def _arms(study: Study, result: CurvePValues, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    names = [_called(arm, "arm") for arm in study.trial.given_names]
    if len(names) == 2:
        return []
    if result.compare != "control" and result.verdict.p_value > study.settings.alpha:
        return ["No two arms are therefore shown to differ."]
    if result.compare == "pairs":
        table = tables["comparisons"].iloc[1:]
        sentences = _split(table, study.settings.alpha, "Pairs that differ", "Not shown to differ")
    else:
        table = tables["contrasts"].rename(index=lambda arm: _called(arm, "arm"))
        sentences = _split(
            table,
            study.settings.alpha,
            f"Differing from {names[0]}",
            f"Not shown to differ from {names[0]}",
        )
    if result.smallest_adjusted_p_value > study.settings.alpha:
        sentences.append(
            "The trial is too small to say which arms differ: no adjusted p-value for two arms "
            f"could be below {result.smallest_adjusted_p_value:.2g}."
        )
    return sentences


def _split(table: pd.DataFrame, alpha: float, shown: str, absent: str) -> list[str]:
    parts = [(shown, table[table["reject"]]), (absent, table[~table["reject"]])]
    return [f"{opening}: {_listed(rows, alpha)}." for opening, rows in parts if len(rows)]


def _listed(table: pd.DataFrame, alpha: float) -> str:
    rows = table["adjusted_p_value"].items()
    return ", ".join(f"{name} (adjusted {p_text(value, alpha)})" for name, value in rows)


def _called(label: Hashable, kind: str) -> str:
    """A label for a sentence. A number becomes "arm 2", so that it is not read as a result."""
    return arm_name(label) if label_number(label) is None else f"{kind} {arm_name(label)}"


def _has_views(study: Study) -> bool:
    return any(not channel.projected.names for channel in study.channels)


def methods(study: Study, result: CurvePValues, has_scan: bool) -> str:
    """The test's part of a paper's methods section."""
    channels = [channel for channel in study.channels if channel.projected.names]
    sentences = _directions(channels) if channels else []
    if any(contrast.carryover for contrast in study.terms.contrasts):
        sentences.append(
            "Carryover was kept in the model of a direction where it was significant, at level "
            f"{study.settings.alpha_carryover:g} divided among the directions."
        )
    scan = " and a multiscale scan of the curve" if has_scan else ""
    if result.compare != "control":
        sentences.append(
            f"Those models compare two arms, with the directions{scan} combined by the sum of "
            f"reciprocal p-values. The global p-value comes from {result.source}, which combines "
            f"in the same way analyses of variance of the curve means, the directions{scan}."
        )
    else:
        combined = f"with the directions{scan} combined by the sum of reciprocal p-values"
        sentences.append(
            f"P-values come from {result.source} (after Koner, Staicu and Maity), "
            + ("combined by Bonferroni's rule." if study.sequences is None else f"{combined}.")
        )
    if len(study.channels) > 1:
        rule = "Holm's adjustment"
        if study.sequences is not None:
            rule = "the same assignments, and Westfall and Young's step-down adjustment"
        what = "views of the day" if _has_views(study) else "channels"
        sentences.append(f"The {len(study.channels)} {what} were tested together, with {rule}.")
    if len(study.terms.contrasts) > 1:
        sentences.append(
            _ADJUSTMENTS[result.compare].format(control=_called(study.trial.arms[0], "arm"))
        )
    return " ".join(sentences)


def _directions(channels: list[ProjectedChannel]) -> list[str]:
    first, sentences = channels[0], []
    if (fpca := first.fpca) is not None:
        labels = f"estimated {'without' if fpca.blind else 'with'} the treatment labels"
        n_extra = len(first.projected.names) - fpca.n_components_
        if len(channels) == 1:
            count = fpca.n_components_
            leading = "leading eigenfunction" if count == 1 else f"{count} leading eigenfunctions"
            share = f" ({fpca.explained_variance_ratio_.sum():.0%} of its variance)"
            extra = counted(n_extra, "cosine")
        else:
            leading, share, extra = "leading eigenfunctions", " in each channel", "cosines"
        sentences.append(
            f"Curves were projected on the {leading} of their smoothed marginal covariance{share}, "
            + labels
            + (f", and on {extra} orthogonal to them." if n_extra else ".")
        )
    adjusted = list(
        dict.fromkeys(
            str(item.source).replace(f"[{channel.name}]", " of its own channel")
            for channel in channels
            for item in channel.layout.adjustments
        )
    )
    sentences.append(
        f"Each projection was analysed with a penalised-spline mixed model with {first.covariance} "
        "within-subject covariance"
        + (f", adjusted for {', '.join(adjusted)}." if adjusted else ".")
    )
    return sentences
