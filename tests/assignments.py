"""Reaching into a fitted test for the statistics of any assignment."""

from prolific_sk._engine.permutation import redraw


def pair_parts(test, arm=0):
    """The statistics and the randomisation of an active arm against the control."""
    null = test._outcome.null
    return null.statistics(null.pairs[arm]), null.randomizations[null.pairs[arm]]


def observed_statistics(test, arm=0):
    statistics, randomization = pair_parts(test, arm)
    return [own[..., 0] for own in redraw(statistics, randomization, randomization.observed[None])]
