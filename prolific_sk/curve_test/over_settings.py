"""One result from several settings of a test, which were run over the same assignments."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from prolific_sk.curve_test.comparison import Comparison
from prolific_sk.curve_test.p_values import CurvePValues, Verdict
from prolific_sk.curve_test.two_stage import any_of, channels_by_ranks
from prolific_sk.formatting import counted
from prolific_sk.permutation.engine import share_as_large, step_down


def pool_settings(comparisons: Sequence[Comparison]) -> tuple[CurvePValues, Verdict]:
    """The result over all settings, and a verdict that has the settings in place of channels.

    Every p-value for the arms, the pairs and the channels allows for the search. Those for single
    directions are the first setting's, as the settings differ in their directions.
    """
    first, results = comparisons[0], [comparison.result for comparison in comparisons]
    names = [[channel.name for channel in item.study.channels] for item in comparisons]
    weights = np.array([channel.weight for channel in first.study.channels])

    def pooled(verdicts: Sequence[Verdict]) -> tuple[Verdict, Verdict]:
        combined = np.array([verdict.combined for verdict in verdicts])
        exact = all(verdict.exact for verdict in verdicts)
        by_setting = channels_by_ranks(combined, [1.0] * len(verdicts), exact)
        return _with_channels(by_setting, verdicts, names, weights), by_setting

    by_pair = [pooled([pair.verdict for pair in same]) for same in zip(*(r.pairs for r in results))]
    pairs = tuple(replace(pair, verdict=new) for pair, (new, _) in zip(results[0].pairs, by_pair))
    if first.gate is None:
        verdict, by_setting = (any_of(verdicts) for verdicts in zip(*by_pair))
    else:
        verdict, by_setting = pooled([result.verdict for result in results])
    result = first.conclude(verdict, pairs)
    source = f"{result.source}, pooled over {counted(len(results), 'setting')}"
    return replace(result, source=source), by_setting


def _with_channels(
    by_setting: Verdict,
    verdicts: Sequence[Verdict],
    names: Sequence[list[Hashable]],
    weights: np.ndarray,
) -> Verdict:
    """With the first setting's channels, each pooled over the settings that have the same ones."""
    observed = adjusted = np.array([by_setting.p_value])
    if len(weights) > 1:
        alike = [verdict.by_channel for verdict, own in zip(verdicts, names) if own == names[0]]
        harmonic = 1 / np.mean(1 / np.array(alike, float), axis=0)
        observed = share_as_large(-np.log(harmonic))[:, 0].copy()
        adjusted = np.maximum(step_down(harmonic / weights[:, None]), by_setting.p_value)
    return replace(
        by_setting, channel_p_values=observed, channel_adjusted_p_values=adjusted, by_channel=None
    )
