"""What was done, in paragraphs for a paper's methods section."""

from collections.abc import Sequence

from prolific_sk.data.windows import Window, window_text
from prolific_sk.endpoints.ordinary_estimates import WITH_CARRYOVER
from prolific_sk.formatting import joined, percent
from prolific_sk.report.estimate_table import leading_model
from prolific_sk.report.findings import ActivityDays, Findings
from prolific_sk.report.smooth_effects import Outcome
from prolific_sk.results import Result

_EQUATIONS = {
    "gaussian": "",
    "poisson": " and Poisson equations",
    "binomial": " and logistic equations",
}


def methods(
    findings: Findings, smooth_fits: Sequence[Outcome], baseline: Window, gaps_filled: bool
) -> list[str]:
    outcome, primary = findings.leading_outcomes[0], findings.primary
    estimand, estimation = findings.leading.estimand, []
    if baseline is not None:
        beside = ", beside the subject's mean baseline" if findings.n_periods > 1 else ""
        estimation.append(
            f"Each period's mean {window_text(baseline)} was its baseline and a covariate{beside}. "
            "Only later points were analysed."
        )
    if primary is not None:
        estimation += [primary.methods, "The analysis of the whole curves was secondary."]
    if outcome.estimates is not None and not (estimand and estimand.summary):
        estimation.append(outcome.estimates.methods)
        if primary is None and leading_model(findings, outcome.estimates) == WITH_CARRYOVER:
            estimation.append("As carryover was found, the leading model has a term for it too.")
    testing = [*_preparation(findings, gaps_filled), findings.test.methods]
    timing = [result.methods for result in (outcome.by_position or outcome.by_day,) if result]
    if outcome.by_position and outcome.by_day:
        timing.append(f"The effect on each {findings.names.day} was estimated and tested alike.")
    if surfaces := [fit.leading for fit in smooth_fits if fit.leading]:
        timing.append(
            "The smooth curves in the figures are from tensor-product P-splines"
            f"{_EQUATIONS[surfaces[0].model.family_]}, and were not used for any test."
        )
    carryover = [] if findings.carryover is None else [_of_carryover(findings, findings.carryover)]
    return [" ".join(part) for part in (estimation, testing, timing, carryover) if part]


def _of_carryover(findings: Findings, result: Result) -> str:
    """The test on the washouts is the one that was just described."""
    if not (findings.permuted and result.washouts):
        return result.methods
    periods = "period" if len(result.washouts) == 1 else "periods"
    return (
        f"Carryover was tested at the {percent(result.alpha)} level by the same permutation test "
        f"of the whole curves, fitted to {periods} {joined(map(str, result.washouts))} alone. "
        "There every sequence had the same treatment, and the arm of the period before took its "
        "place."
    )


def _preparation(findings: Findings, gaps_filled: bool) -> list[str]:
    sentences = [] if findings.days is None else _of_days(findings, findings.days)
    if findings.interpolated:
        sentences.append("For the tests of curves, these were interpolated to a common grid.")
    if gaps_filled:
        sentences.append(
            f"For the {'profile' if findings.days else 'test'}, gaps within curves were filled "
            "from a low-rank fit that used no treatment labels."
        )
    return sentences


def _of_days(findings: Findings, days: ActivityDays) -> list[str]:
    steps = []
    if days.log:
        steps.append("transformed to log(1 + count)")
    if days.cumulative:
        steps.append("averaged cumulatively from the start of the day")
    steps.append(f"analysed {findings.names.span(days.profile)}")
    sentences = [
        f"An epoch with a count above {days.threshold:g} was active.",
        f"For the profile, counts were {joined(steps)}.",
    ]
    if days.has_views:
        views = "its volume, time active, intensity and timing, and by its profile"
        sentences.insert(0, f"Each whole day was described by {views}.")
    return sentences
