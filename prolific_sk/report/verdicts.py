"""The banners: each test's verdict in one line."""

from typing import NamedTuple

from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.formatting import joined, number, p_text, ratio
from prolific_sk.report.primary import subject_of, unit_of
from prolific_sk.report.record import Primary, Record

_CLAIMS = {
    "overall": "that the arms differ",
    "pairs": "that the arms differ",
    "trend": "of a trend over the arms",
    "control": "of a treatment effect",
}
_DIRECTIONS = {"two-sided": "an effect on", "greater": "a rise in", "less": "a fall in"}


class Verdict(NamedTuple):
    role: str
    heading: str
    detail: str


def verdicts(analysis: Record) -> list[Verdict]:
    if analysis.primary is None:
        return [Verdict("", *_of_curves(analysis))]
    undivided = ", not divided by the dose" * (getattr(analysis.primary, "per", None) is not None)
    return [
        Verdict("Primary result", *_of_primary(analysis, analysis.primary)),
        Verdict(f"Secondary, the whole curves{undivided}", *_of_curves(analysis)),
    ]


def _of_curves(analysis: Record) -> tuple[str, str]:
    test = analysis.test
    if not analysis.can_reject:
        return _unreachable(test.alpha, test.smallest_p_value_)
    claim = _CLAIMS[test.result_.compare]
    return _evidence(test.reject_, claim, test.global_p_value_, _exactness(analysis, test.exact_))


def _of_primary(analysis: Record, primary: Primary) -> tuple[str, str]:
    names = analysis.names
    what = subject_of(primary, names)
    if isinstance(primary, SummaryTest) and primary.margin is None:
        smallest = primary.result_.permutation.smallest
        if smallest > primary.alpha:
            return _unreachable(primary.alpha, smallest)
        claim = f"of {_DIRECTIONS[primary.alternative]} {what}"
        return _evidence(
            primary.reject_, claim, primary.p_value_, _exactness(analysis, primary.exact_)
        )
    met = primary.contrasts_["equivalent"]
    heading = "The margin is met" if met.all() else "The margin is not shown to be met"
    if met.any() and not met.all():
        heading += f" by {joined(map(names.the_arm, met.index[~met]), 'or')}"
    log, limits = getattr(primary, "log", False), primary.result_.margin.describe()
    scale, unit = ("ratio", None) if log else ("difference", unit_of(primary, names))
    detail = f"for {what}, the {scale} had to lie {limits}" + f" {unit}" * bool(unit)
    if not isinstance(primary, SummaryTest):
        return heading, f"{detail} throughout"
    if len(met) == 1:
        estimate, lower, upper = map(
            ratio if log else number, [primary.estimate_, *primary.interval_]
        )
        detail += f"; it was {estimate} ({100 * primary.level_:g}% interval {lower} to {upper})"
    return heading, detail


def _evidence(found: bool, claim: str, p_value: float, exactness: str) -> tuple[str, str]:
    heading = f"{'Evidence' if found else 'No clear evidence'} {claim}"
    return heading, f"{p_text(p_value)} ({exactness})"


def _exactness(analysis: Record, exact: bool) -> str:
    if not exact:
        return "approximate"
    return "exact" if analysis.trial.ordered else "exact if the order was random"


def _unreachable(alpha: float, smallest: float) -> tuple[str, str]:
    return (
        f"No p-value could have reached {alpha:g}",
        f"the smallest possible was {min(smallest, 1):.3g}, so this test can decide nothing",
    )
