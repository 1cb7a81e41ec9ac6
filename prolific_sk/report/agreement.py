"""Where a test and an interval point different ways, the words that say how both can hold."""

from typing import Any

import numpy as np

from prolific_sk.formatting import joined
from prolific_sk.report.record import Record


def is_shown(analysis: Record, channel: Any, arm: Any) -> bool:
    """Whether the test singled out this arm, and this channel or view unless it is None."""
    test = analysis.test
    if not (test.reject_ and test.contrasts_["reject"].to_dict()[arm]):
        return False
    return channel is None or bool(test.channels_["reject"].to_dict().get(channel, True))


def unconfirmed(analysis: Record, what: str, items: list[str]) -> list[str]:
    """For the intervals or bands, ``what``, that show an effect which the test did not."""
    if not items:
        return []
    one, items = len(set(items)) == 1, list(dict.fromkeys(items))
    which = f"for {joined(items)}" if len(items) <= 4 else f"in {len(items)} of these comparisons"
    seen = f"The {what} {which} points" if one else f"The {what}s {which} point"
    seen += " to an effect that the test of the whole curves did not "
    seen += "single out." if analysis.test.reject_ else "establish."
    if not analysis.can_reject:
        return [f"{seen} That test could not have done so, and {what}s are only approximate."]
    return [
        f"{seen} Both can hold: the test allows for all that it compares, while each {what} "
        "stands alone and is approximate. Take it as a lead, not as a finding."
    ]


def unseen(analysis: Record, where: str, reason: str, items: list[str]) -> list[str]:
    """For what the test found, though its intervals or bands allow for no change."""
    if not items:
        return []
    named = len(analysis.outcomes) > 1 or len(analysis.names.arms) > 2 or analysis.views
    which = f" for {joined(items)}" if named and len(items) <= 4 else ""
    return [f"The test found a change{which} that {where}. Both can hold: {reason}."]


def carryover(analysis: Record) -> list[str]:
    """Nothing, unless the test of carryover and its bands disagree."""
    test, names, seen, estimated = analysis.test, analysis.names, [], False
    for outcome in analysis.outcomes:
        if (surface := outcome.leading) is None:
            continue
        for arm, term in surface.model.carryover_terms_.items():
            sizes = [own.sizes.loc[term] for own in (surface, outcome.active) if own]
            clear = any(size["lower"] > 0 or size["upper"] < 0 for size in sizes)
            estimated = True
            if clear or len(surface.stretches[term]):
                where = f" in {names.outcome(outcome.channel)}" * analysis.has_channels
                seen.append(names.the_arm(arm) + where)
    p_value = test.global_carryover_p_value_
    found = p_value <= test.alpha_carryover
    if seen and not found:
        which = f"of {joined(seen)}" if len(seen) <= 4 else f"in {len(seen)} comparisons"
        tested = "was not tested" if np.isnan(p_value) else "was not established by its test"
        return [
            f"Carryover {tested}, yet a band or interval for the carryover {which} points to "
            "some. Both can hold: each band stands alone and is approximate, while a test "
            "allows for all that it looks at. Take it as a reason to check the washout. The "
            "estimates above allow for carryover either way."
        ]
    if found and estimated and not seen:
        return [
            "The test points to carryover, yet its bands and intervals all allow for none. Both "
            f"can hold: the test is at the {100 * test.alpha_carryover:g}% level and pools the "
            "whole curve, while the bands are at 95%. The estimates above allow for carryover "
            "either way."
        ]
    return []
