"""Finding the unlisted columns that are other outcomes, and so must not be adjusted for.

Adjusting for another outcome removes the treatment's effect with it. Nothing here looks at the
treatment, so the choice leaves a permutation test valid.
"""

import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from prolific_sk.data.design_columns import plain_name
from prolific_sk.io.cells import group_codes, varies_within

# Words of a heading, which are split at punctuation and before a capital.
_BASELINE = re.compile(
    r"base.*|.*baseline.*|basal|[a-z]{0,3}bl|pre|pre(dos|treat|test|val|meal).*|before|initial|screen.*"
    r"|run-?in|fasting|ausgang.*|[tcy]0"
)
_CHANGE = re.compile(r"p?chg|change.*|cfb|diff.*|delta|ratio|adj.*|corr.*|from|minus|post|over")
_CONDITION = re.compile(
    r"week(end|day)?|dow|(holi|work|school)day|month|season|year|date|day|dose.*|dosis|age|visit"
)
# The usual results of a noncompartmental analysis, also as logarithms.
_KINETICS = re.compile(
    r"(ln|log(10|2|e)?|l)?([it]?au[cm]c?(last|lst|inf|if[op]|all|tau|t|\d.*)?|[ct]max|cmin|cavg?|[ct]last"
    r"|thalf|halflife|lambdaz|lamz|kel|clf|vzf|mrt)"
)
_CLOSE = 0.8
_VERY_CLOSE = 0.95
_SEGMENTS = 12
_LARGEST = 1e100  # the squares of larger numbers may overflow


def other_outcomes(
    fields: pd.DataFrame, columns: Iterable[str], channels: Sequence[pd.DataFrame]
) -> list[str]:
    """Those of the ``columns`` of ``fields`` that are outcomes. ``channels`` have the same rows."""
    if "subject" not in fields:
        return []
    numeric = [
        c for c in columns if fields[c].dtype.kind in "iuf" and fields[c].abs().max() < _LARGEST
    ]
    subject = group_codes([fields["subject"]])
    is_parallel = subject.max() + 1 == len(subject)
    varying = [c for c in numeric if is_parallel or varies_within(subject, fields[c].fillna(0))]
    suspects = [
        column
        for column in varying
        if is_kinetic(column) or (fields[column].nunique() > 2 and not _is_known_beforehand(column))
    ]
    if not suspects:
        return []
    blocks = [np.zeros_like(subject) if is_parallel else subject]
    if occasion := [fields[key] for key in ("period", "day") if key in fields]:
        blocks.append(group_codes(occasion))
    baselines = [fields[c].to_numpy(float) for c in varying if _is_baseline(c)]
    summaries = [_summaries(curves, baselines) for curves in channels]
    least = _VERY_CLOSE if is_parallel else _CLOSE
    return [
        column
        for column in suspects
        if is_kinetic(column)
        or any(
            _follows(fields[column].to_numpy(float), *kinds, blocks, least) for kinds in summaries
        )
    ]


def is_kinetic(heading: str) -> bool:
    return _KINETICS.fullmatch(plain_name(heading)) is not None


def _words(heading: str) -> list[str]:
    return re.split(r"[\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())


def _is_baseline(heading: str) -> bool:
    words = _words(heading)
    return any(map(_BASELINE.fullmatch, words)) and not any(map(_CHANGE.fullmatch, words))


def _is_known_beforehand(heading: str) -> bool:
    """A baseline, a part of the calendar or the dose, going by the heading."""
    words = _words(heading)
    return _is_baseline(heading) or all(_CONDITION.fullmatch(w) or w in ("of", "mg") for w in words)


def _summaries(
    curves: pd.DataFrame, baselines: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Summaries in columns: of the curves' start, of the whole curves, and of their parts."""
    values = curves.to_numpy(float)
    is_numeric = curves.columns.dtype.kind in "iuf"
    positions = curves.columns.to_numpy(float) if is_numeric else np.arange(values.shape[1])
    seen = ~np.isnan(values)
    filled = np.where(seen, values, 0)
    edges = np.unique(np.linspace(0, len(positions), _SEGMENTS, endpoint=False).astype(int))
    steps = np.diff(positions, prepend=positions[0], append=positions[-1])
    trapezoid = steps[1:] + steps[:-1]
    with np.errstate(invalid="ignore", divide="ignore"):
        sums, counts = (np.add.reduceat(x, edges, axis=1, dtype=float) for x in (filled, seen))
        mean, area = sums.sum(axis=1) / counts.sum(axis=1), filled @ trapezoid / (seen @ trapezoid)
        parts = [sums / counts, sums.cumsum(axis=1) / counts.cumsum(axis=1)]
        n_before = max(1, int(np.sum(positions <= 0)))
        start = filled[:, :n_before].sum(axis=1) / seen[:, :n_before].sum(axis=1)
    peak = np.fmax.reduce(values, axis=1)
    whole = [mean, area, peak, np.where(np.isnan(mean), np.nan, sums.sum(axis=1))]
    if n_before == len(positions):
        starts, later = np.empty((len(values), 0)), [values[:, -1]]
    else:
        starts, later = np.column_stack([start, values[:, :n_before]]), [values[:, -1]]
        baselines = [start, *baselines]
    later += [np.fmin.reduce(values, axis=1), *(part[:, edges >= n_before] for part in parts)]
    pairs = list(itertools.product((mean, area, peak), baselines))
    changes = [summary - baseline for summary, baseline in pairs]
    changes += [summary / baseline for summary, baseline in pairs if (baseline > 0).all()]
    return starts[:, :_SEGMENTS], np.column_stack(whole), np.column_stack([*later, *changes])


def _follows(
    column: np.ndarray,
    starts: np.ndarray,
    whole: np.ndarray,
    parts: np.ndarray,
    blocks: list[np.ndarray],
    least: float,
) -> bool:
    """Whether the column follows a summary closely and beyond chance, unless it is the start.

    There are many parts, so that one of them needs stronger evidence.
    """
    (r_start, _), (r_whole, df), (r_part, _) = (
        _strongest(column, summaries, blocks) for summaries in (starts, whole, parts)
    )
    if 1 - r_start**2 < (1 - r_whole**2) / 4 - 1e-9 and r_start >= r_part - 1e-6:
        return False
    return (r_whole >= least and _p_value(r_whole, df) < 2e-3) or (
        r_part >= _VERY_CLOSE and _p_value(r_part, df) < 2e-5
    )


def _p_value(r: float, df: int) -> float:
    """Two-sided, for a partial correlation: the t distribution's tail in its beta form."""
    return float(special.betainc(df / 2, 0.5, max(0, 1 - r**2))) if df else 1.0


def _strongest(
    column: np.ndarray, summaries: np.ndarray, blocks: list[np.ndarray]
) -> tuple[float, int]:
    """The largest correlation within the blocks, as given or in logarithms, with its df."""
    rows = np.isfinite(column) & np.isfinite(summaries).any(axis=1)
    if rows.sum() < 3:
        return 0.0, 0
    ours, theirs = (_with_logarithms(table[rows]) for table in (column[:, None], summaries))
    table, df = _residuals(np.column_stack([ours, theirs]), [block[rows] for block in blocks])
    r = np.abs(table[:, : ours.shape[1]].T @ table[:, ours.shape[1] :])
    return float(r.max(initial=0)), max(df - 1, 0)


def _with_logarithms(table: np.ndarray) -> np.ndarray:
    """The columns, filled with their means, and their logarithms where they have any."""
    frame = pd.DataFrame(table).dropna(axis=1, how="all")
    frame = frame.fillna(frame.mean())
    lowest = frame.min()
    positive = frame.loc[:, lowest >= 0] + (lowest[lowest >= 0] == 0)
    return np.column_stack([frame, np.log(positive)])


def _residuals(table: np.ndarray, blocks: list[np.ndarray]) -> tuple[np.ndarray, int]:
    """The columns without the blocks' effects and scaled to length 1, and the residual df."""
    subject, *others = blocks
    # Demeaning the dummies of the occasion too makes two steps equal to one fit (Frisch-Waugh).
    dummies = pd.get_dummies(others[0]).to_numpy(float) if others else np.empty((len(table), 0))
    both = pd.DataFrame(np.column_stack([table, dummies]))
    centred = (both - both.groupby(subject).transform("mean")).to_numpy()
    residuals, dummies = np.hsplit(centred, [table.shape[1]])
    df = len(table) - len(np.unique(subject))
    if dummies.any():
        fit, _, rank, _ = np.linalg.lstsq(dummies, residuals, rcond=1e-9)
        residuals, df = residuals - dummies @ fit, df - int(rank)
    lengths = np.linalg.norm(residuals, axis=0)
    is_rounding = lengths <= 1e-9 * np.linalg.norm(table, axis=0)
    return residuals / np.where(is_rounding, np.inf, lengths), df
