"""A test's results as tables. The directions of all channels are listed one after another."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from prolific_sk.curve_test.p_values import CARRYOVER, STAGES, CurvePValues, PairResult
from prolific_sk.curve_test.study import Study
from prolific_sk.data.design_columns import arm_name
from prolific_sk.formatting import listing
from prolific_sk.permutation.multiplicity import bonferroni


def direction_names(study: Study) -> list[str]:
    return [
        name if channel.name is None else f"{channel.name}: {name}"
        for channel in study.channels
        for name in channel.projected.names
    ]


def against_control(study: Study, result: CurvePValues) -> tuple[PairResult, ...]:
    return result.pairs[: len(study.terms.contrasts)]


def find_pair(study: Study, result: CurvePValues, arm: Hashable) -> PairResult:
    """An active arm against the control; ``arm`` may be None if there is only one."""
    pairs = against_control(study, result)
    for pair, name in zip(pairs, study.trial.given_names[1:]):
        if arm in (pair.arm, name) or (arm is None and len(pairs) == 1):
            return pair
    raise ValueError(f"arm must be one of {listing(pair.arm for pair in pairs)}, not {arm!r}.")


def by_direction(pair: PairResult) -> dict[str, np.ndarray]:
    """The columns of a summary. Adjusted p-values allow for the other channels' directions."""
    results = [result for result in pair.channels if len(result.stage)] or pair.channels

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(result, name) for result in results])

    statistics, stage = joined("statistics"), joined("stage")
    return {
        "carryover_statistic": statistics[:, CARRYOVER],
        "carryover_p_value": joined("stage_p_values")[:, CARRYOVER],
        "stage": np.array(STAGES)[stage],
        "statistic": statistics[np.arange(len(stage)), stage],
        "p_value": joined("p_values"),
        "adjusted_p_value": np.minimum(len(results) * joined("adjusted_p_values"), 1),
    }


def over_arms(study: Study, result: CurvePValues, column: str) -> np.ndarray:
    """In each direction, Bonferroni's p-value that some arm differs from the control."""
    return bonferroni([by_direction(pair)[column] for pair in against_control(study, result)])


def scan_p_value(study: Study, result: CurvePValues) -> float:
    scans = [
        channel.scan_p_value for pair in against_control(study, result) for channel in pair.channels
    ]
    return float(bonferroni(scans))


def carryover_p_value(study: Study, result: CurvePValues) -> float:
    p_values = over_arms(study, result, "carryover_p_value")
    return float(bonferroni(p_values)) if len(p_values) else np.nan


def summary(study: Study, result: CurvePValues, arm: Hashable) -> pd.DataFrame:
    explained = np.concatenate([channel.projected.explained for channel in study.channels])
    pairs = against_control(study, result) if arm is None else [find_pair(study, result, arm)]
    tables = [
        pd.DataFrame({"explained_variance_ratio": explained} | by_direction(pair), _index(study))
        for pair in pairs
    ]
    if len(tables) == 1:
        return tables[0]
    best = np.argmin([table["p_value"] for table in tables], axis=0)
    table = pd.concat(tables).iloc[best * len(explained) + np.arange(len(explained))]
    table.insert(0, "arm", [pairs[index].arm for index in best])
    p_values = ("carryover_p_value", "p_value", "adjusted_p_value")
    return table.assign(**{name: over_arms(study, result, name) for name in p_values})


def comparisons(study: Study, result: CurvePValues) -> pd.DataFrame:
    names, gated = dict(zip(study.trial.arms, study.trial.given_names)), result.compare != "control"
    rows = [
        (
            " vs ".join(arm_name(names[arm]) for arm in (p.arm, p.reference)),
            names[p.arm],
            names[p.reference],
            p.verdict,
        )
        for p in result.pairs
    ]
    adjusted = list(result.adjusted_p_values)
    if gated:
        rows.insert(
            0, ("trend" if result.compare == "trend" else "overall", "", "", result.verdict)
        )
        adjusted.insert(0, result.verdict.p_value)
    labels, arms, references, verdicts = zip(*rows)
    table = _p_values(study, [verdict.p_value for verdict in verdicts], adjusted)
    table = {"arm": arms, "reference": references, **table, "exact": [v.exact for v in verdicts]}
    return pd.DataFrame(table, index=pd.Index(labels, name="comparison"))


def contrasts(study: Study, result: CurvePValues) -> pd.DataFrame:
    pairs = against_control(study, result)
    p_values = [pair.verdict.p_value for pair in pairs]
    table = _p_values(study, p_values, result.adjusted_p_values[: len(pairs)])
    return pd.DataFrame(table, index=pd.Index([pair.arm for pair in pairs], name="arm"))


def channels(study: Study, result: CurvePValues) -> pd.DataFrame:
    verdict = result.verdict
    names = ["curves" if channel.name is None else channel.name for channel in study.channels]
    table = _p_values(study, verdict.channel_p_values, verdict.channel_adjusted_p_values)
    return pd.DataFrame(table, index=pd.Index(names, name="channel", tupleize_cols=False))


def diagnostics(study: Study) -> pd.DataFrame:
    fits = [fit for channel in study.channels for fit in channel.fits]
    rows = [
        {name: check.value for name, check in fit.checks.items()}
        | {
            "converged": fit.converged,
            "flags": "; ".join(c.meaning for c in fit.checks.values() if c.fails(len(fits))),
        }
        for fit in fits
    ]
    return pd.DataFrame(rows, index=_index(study))


def influence(study: Study) -> pd.DataFrame:
    names, trial = direction_names(study), study.trial
    if not names:
        raise ValueError("Influence is measured in the directions, and these views have none.")
    shifts = np.zeros((len(names), trial.n_subjects))
    fits = [(study.places(channel)[0], fit) for channel in study.channels for fit in channel.fits]
    for row, (subjects, fit) in zip(shifts, fits):
        row[subjects] = fit.influence
    table = pd.DataFrame(
        {
            "influence": shifts.max(axis=0),
            "direction": np.array(names)[shifts.argmax(axis=0)],
            "n_curves": trial.sizes,
        },
        index=pd.Index(trial.subjects, name="subject", tupleize_cols=False),
    )
    return table.sort_values("influence", ascending=False, kind="stable")


def _p_values(study: Study, p_values: ArrayLike, adjusted: ArrayLike) -> dict[str, ArrayLike]:
    reject = np.asarray(adjusted) <= study.settings.alpha
    return {"p_value": p_values, "adjusted_p_value": adjusted, "reject": reject}


def _index(study: Study) -> pd.Index:
    return pd.Index(direction_names(study), name="direction")
