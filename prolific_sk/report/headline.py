"""The verdict in one line, and the warnings that must stand beside it."""

from prolific_sk.endpoints.ordinary_estimates import WITH_CARRYOVER, EffectEstimates
from prolific_sk.formatting import capital, joined, listing, option, p_text
from prolific_sk.permutation.multiplicity import bonferroni
from prolific_sk.report.estimate_table import leading_model, verdicts_differ
from prolific_sk.report.findings import Findings
from prolific_sk.results import Result

_VERBS = {"two-sided": "changes", "greater": "raises", "less": "lowers"}


def headline(findings: Findings) -> str:
    result = findings.leading
    if result.equivalent is not None:
        return _of_margin(findings, result)
    if not result.can_reject:
        return _of_model(findings, result)
    return capital(verdict(findings, result))


def verdict(findings: Findings, result: Result) -> str:
    """``the arms differ: p = 0.0009 (exact permutation test)``."""
    claim = _claim(findings, result)
    opening = claim if result.reject else f"no evidence that {claim}"
    return f"{opening}: {p_text(result.p_value, result.alpha)} ({_source(findings, result)})"


def warnings(findings: Findings) -> list[str]:
    lines = []
    if not findings.randomised:
        lines.append("The order was not randomised, so treatment cannot be separated from time.")
    if findings.found_carryover:
        lines.append(f"There is evidence of carryover, {_effect_of_carryover(findings)}.")
    if (other := findings.unadjusted) is not None:
        outcome = p_text(other.p_value, other.alpha)
        if other.equivalent is not None:
            outcome = f"the margin is {'met' if other.equivalent else 'not met'}"
        lines.append(
            f"Without the unlisted covariates ({listing(findings.unlisted)}), the verdict changes: "
            f"{outcome}. List the planned ones with {option('covariates=', '--covariates')}."
        )
    return lines


def _effect_of_carryover(findings: Findings) -> str:
    estimand, estimates = findings.leading.estimand, findings.leading_outcomes[0].estimates
    if estimand is not None and "carryover" in estimand.adjusted_for:
        return "which the primary analysis allows for"
    if estimand is None and estimates and leading_model(findings, estimates) == WITH_CARRYOVER:
        return "so the leading estimate allows for it"
    return "which the leading estimate does not allow for"


def _claim(findings: Findings, result: Result) -> str:
    names = findings.names
    several = len(names.arms) > 2
    if (estimand := result.estimand) is not None:
        who = "at least one arm" if several else names.the_arm(names.active_arms[0])
        per = "" if estimand.per is None else f" per {estimand.per}"
        return f"{who} {_VERBS[estimand.alternative]} the {estimand.summary}{per}"
    if result.question == "trend":
        return "the curves follow a trend over the arms"
    if result.question == "control" and several:
        return f"at least one arm differs from {names.the_arm(names.control)}"
    return "the arms differ"


def _source(findings: Findings, result: Result) -> str:
    if not findings.permuted and result.estimand is None:
        return "approximate, from the published model"
    if not result.exact:
        return "approximate permutation test"
    if not findings.ordered:
        return "permutation test, exact if the order was random"
    return "exact permutation test"


def _of_model(findings: Findings, result: Result) -> str:
    """No permutation could reach alpha, so the linear model's p-value takes its place."""
    p_values = [
        _model_p_value(findings, o.estimates) for o in findings.leading_outcomes if o.estimates
    ]
    if isinstance(of_summary := result.values.get("model_p_value"), float):
        p_values = [of_summary]
    if not (p_values := [p_value for p_value in p_values if p_value >= 0]):
        return "The trial is too small for any test"
    p_value = min(len(findings.leading_outcomes) * min(p_values), 1.0)  # Bonferroni's rule
    claim = "the arms' means differ" if result.estimand is None else _claim(findings, result)
    opening = claim if p_value <= result.alpha else f"no evidence that {claim}"
    source = "linear model; rests on its assumptions"
    return capital(f"{opening}: {p_text(p_value, result.alpha)} ({source})")


def _model_p_value(findings: Findings, estimates: EffectEstimates) -> float:
    """Of the model whose estimates lead."""
    if leading_model(findings, estimates) != WITH_CARRYOVER:
        return estimates.p_value
    rows = estimates.table[estimates.table["model"] == WITH_CARRYOVER]
    return float(bonferroni(rows["p_value"].to_numpy()))


def _of_margin(findings: Findings, result: Result) -> str:
    estimand, table, names = result.estimand, result.table, findings.names
    assert estimand is not None
    margin = f"{'ratio' if estimand.ratios else 'difference'} {estimand.margin_text}"
    if estimand.summary is None:
        margin += " at every point"
    if verdicts_differ(table) and table["ordinary_equivalent"].all():
        return (
            f"The margin ({margin}) is met by the ordinary confidence interval, which is the "
            "regulatory one, but not by the robust one"
        )
    met = table["equivalent"]
    line = f"The margin ({margin}) is {'met' if met.all() else 'not met'}"
    if met.any() and not met.all():
        line += f" by {joined(map(names.the_arm, met.index[~met]), 'or')}"
    if verdicts_differ(table):
        line += "; the ordinary confidence interval is the regulatory one"
    return line
