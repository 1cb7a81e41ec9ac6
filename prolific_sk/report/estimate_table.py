"""The one table of a printed result: each arm's effect, with its confidence interval."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from prolific_sk.data.grid import Grid
from prolific_sk.endpoints.ordinary_estimates import ORDINARY, WITH_CARRYOVER, EffectEstimates
from prolific_sk.formatting import (
    capital,
    interval_decimals,
    joined,
    p_cell,
    percent,
    with_interval,
)
from prolific_sk.report.findings import Findings, OutcomeFindings
from prolific_sk.results import Estimand, Result

_MODELS = {ORDINARY: "not allowing for carryover", WITH_CARRYOVER: "allowing for carryover"}

Row = tuple[str, ...]
Columns = dict[str, list[str]]


@dataclass(frozen=True)
class TextTable:
    """The first ``n_labels`` columns hold names. A row of one cell heads the rows below it."""

    headings: Row
    rows: tuple[Row, ...]
    footnote: str = ""
    n_labels: int = 1

    def leading_part(self) -> "TextTable":
        """Without the sensitivity analysis, which starts at a heading below the first row."""
        later = (place for place, row in enumerate(self.rows) if place and len(row) == 1)
        return replace(self, rows=self.rows[: next(later, None)])


def estimate_table(findings: Findings) -> TextTable | None:
    if findings.primary is not None:
        return _of_primary(findings, findings.primary)
    estimated = [(o, o.estimates) for o in findings.outcomes if o.estimates is not None]
    if not estimated:
        return None
    if findings.has_channels:
        return _of_channels(findings, estimated)
    return _of_one_outcome(findings, *estimated[0])


def leading_model(findings: Findings, estimates: EffectEstimates) -> str:
    """The ordinary model, unless carryover was found and can be allowed for."""
    allowed = findings.found_carryover and len(_model(estimates, WITH_CARRYOVER))
    return WITH_CARRYOVER if allowed else ORDINARY


def _of_one_outcome(
    findings: Findings, outcome: OutcomeFindings, estimates: EffectEstimates
) -> TextTable:
    first = leading_model(findings, estimates)
    table = _model(estimates, first)
    heading = _size_heading(findings, estimates.scale, None)
    ratios, decimals = estimates.scale != "difference", _decimals(estimates.table)
    columns = _sizes(findings, table, heading, estimates.level, ratios, decimals)
    sentences = [_basis(estimates.summary, _extent(findings, outcome), estimates.adjusted_for)]
    if len(table) > 1 and findings.test.can_reject:
        p_values = findings.test.table["adjusted_p_value"].set_axis(findings.names.active_arms)
        columns["adjusted p"] = _p_values(p_values[table.index], findings.test.alpha)
        sentences.append(_of_arm_p_values(findings.test))
    elif len(table) > 1:
        columns["model p"] = _p_values(table["p_value"], findings.test.alpha)
    sentences += _on_conflict(findings.test, table, ratios)
    rows, others = _rows(columns), _other_model(findings, estimates, first, len(columns), decimals)
    if [row[:3] for row in others[1:]] == [row[:3] for row in rows]:
        sentences.insert(1, "Allowing for carryover does not change the estimate.")
    elif first == WITH_CARRYOVER:
        rows = [(_MODELS[first],), *rows, *others]
    else:
        rows += others
    return TextTable(tuple(columns), tuple(rows), " ".join(sentences))


def _of_channels(
    findings: Findings, estimated: Sequence[tuple[OutcomeFindings, EffectEstimates]]
) -> TextTable:
    names, test, rows = findings.names, findings.test, []
    adjusted = test.tables["channels"]["adjusted_p_value"]
    for outcome, estimates in estimated:
        table = _model(estimates, leading_model(findings, estimates))
        ratios = estimates.scale != "difference"
        columns = _sizes(
            findings,
            table,
            _size_heading(findings, estimates.scale, None, False),
            estimates.level,
            ratios,
            _decimals(table),
        )
        label, unit = str(names.outcome(outcome.channel)), names.unit(outcome.channel)
        p_value = adjusted.loc[[outcome.channel]].item() if test.can_reject else estimates.p_value
        blanks = [""] * (len(table) - 1)
        columns = {"outcome": [label if ratios else _with_unit(label, unit), *blanks]} | columns
        columns["adjusted p" if test.can_reject else "model p"] = [
            p_cell(p_value, test.alpha),
            *blanks,
        ]
        rows += _rows(columns)
    summaries = {estimates.summary for _, estimates in estimated}
    extents = {_extent(findings, outcome) for outcome, _ in estimated}
    adjusted_for = [name.partition("[")[0] for name in estimates.adjusted_for]
    if leading_model(findings, estimates) == WITH_CARRYOVER:
        adjusted_for.append("carryover")
    footnote = _basis(
        summaries.pop() if len(summaries) == 1 else "mean",
        extents.pop() if len(extents) == 1 else "of each curve",
        adjusted_for,
    )
    if test.can_reject:
        footnote += " Each p-value is for the outcome's whole curves, adjusted for all outcomes."
    return TextTable(tuple(columns), tuple(rows), footnote, n_labels=2)


def _of_primary(findings: Findings, result: Result) -> TextTable:
    estimand, table = result.estimand, result.table
    assert estimand is not None
    [outcome] = findings.leading_outcomes
    scale = "ratio" if estimand.ratios else "difference"
    heading = _size_heading(findings, scale, outcome.channel, estimand.keeps_unit)
    if estimand.summary is None:
        heading = heading.removeprefix("mean ")
    decimals = _decimals(table)
    columns = _sizes(findings, table, heading, estimand.level, estimand.ratios, decimals)
    if "position" in table:
        places = table["position"].map(estimand.grid.label, na_action="ignore")
        columns[f"worst {findings.names.axis_word(estimand.grid)}"] = places.fillna("").tolist()
    if estimand.margin is not None:
        columns |= _margin_columns(table, estimand)
    elif len(table) > 1:
        name = "adjusted_p_value" if result.can_reject else "model_p_value"
        columns[name.replace("_p_value", " p")] = _p_values(table[name], result.alpha)
    rows = _rows(columns)
    if estimand.summary is not None and outcome.estimates is not None:
        first = WITH_CARRYOVER if "carryover" in estimand.adjusted_for else ORDINARY
        rows += _other_model(findings, outcome.estimates, first, len(columns), decimals)
    extent = _span(findings, estimand.grid)
    if estimand.days is not None:
        extent += f", {findings.names.day} {estimand.days[0]:g} to {estimand.days[1]:g}"
    sentences = [_basis(_summary_words(estimand), extent, estimand.adjusted_for)]
    if "adjusted p" in columns:
        sentences.append("The intervals are unadjusted.")
    if estimand.alternative == "two-sided":
        sentences += _on_conflict(result, table, estimand.ratios)
    return TextTable(tuple(columns), tuple(rows), " ".join(sentences))


def _summary_words(estimand: Estimand) -> str:
    if estimand.summary is None:
        return "the difference at each point"
    words = f"the {estimand.summary if len(estimand.grid) > 1 else 'value'}"
    words = words if estimand.per is None else f"{words} per {estimand.per}"
    return f"ratio of geometric means of {words}" if estimand.ratios else words


def _margin_columns(table: pd.DataFrame, estimand: Estimand) -> Columns:
    """Both verdicts, where the ordinary and the robust interval give different ones."""
    if not verdicts_differ(table):
        return {"margin met": _yes_or_no(table["equivalent"])} if len(table) > 1 else {}
    bounds = table[["estimate", "robust_lower", "robust_upper"]].to_numpy()
    verdicts = zip(*(_yes_or_no(table[f"{kind}_equivalent"]) for kind in ("ordinary", "robust")))
    return {
        "robust CI": [with_interval(*row, ratios=estimand.ratios)[1] for row in bounds],
        "margin met": [f"ordinary {ordinary}, robust {robust}" for ordinary, robust in verdicts],
    }


def verdicts_differ(table: pd.DataFrame) -> bool:
    if not {"ordinary_equivalent", "robust_equivalent"} <= set(table.columns):
        return False
    return bool((table["ordinary_equivalent"] != table["robust_equivalent"]).any())


def _other_model(
    findings: Findings, estimates: EffectEstimates, first: str, width: int, decimals: int
) -> list[Row]:
    """The sensitivity analysis: the model that does not lead."""
    other = ORDINARY if first == WITH_CARRYOVER else WITH_CARRYOVER
    table = _model(estimates, other).dropna(subset="lower")
    if table.empty:
        return []
    columns = _sizes(
        findings, table, "", estimates.level, estimates.scale != "difference", decimals
    )
    return [(_MODELS[other],), *(row + ("",) * (width - len(row)) for row in _rows(columns))]


def _model(estimates: EffectEstimates, model: str) -> pd.DataFrame:
    return estimates.table[estimates.table["model"] == model].set_index("arm")


def _sizes(
    findings: Findings, table: pd.DataFrame, heading: str, level: float, ratios: bool, decimals: int
) -> Columns:
    names = findings.names
    cells = [
        ("not estimable", "")
        if np.isnan(row[0])
        else with_interval(*row, ratios=ratios, decimals=decimals)
        for row in table[["estimate", "lower", "upper"]].to_numpy(float)
    ]
    return {
        f"against {names.arm(names.control)}": [names.arm(arm) for arm in table.index],
        heading: [estimate for estimate, _ in cells],
        f"{percent(level)} CI": [interval or "none" for _, interval in cells],
    }


def _decimals(table: pd.DataFrame) -> int:
    """The same in every row, so that numbers can be read down a column."""
    rows = table[["estimate", "lower", "upper"]].dropna().to_numpy(float)
    return max((interval_decimals(*row) for row in rows), default=0)


def _size_heading(findings: Findings, scale: str, channel: Hashable, has_unit: bool = True) -> str:
    if scale != "difference":
        return scale
    return _with_unit("mean difference", findings.names.unit(channel) if has_unit else None)


def _with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({unit})" if unit else label


def _extent(findings: Findings, outcome: OutcomeFindings) -> str:
    if findings.days is not None:
        part = "the measured part of the" if outcome.unmeasured.any() else "the whole"
        return f"{findings.names.counts} over {part} day"
    return _span(findings, outcome.grid)


def _span(findings: Findings, grid: Grid) -> str:
    return findings.names.span(grid) if len(grid) > 1 else ""


def _basis(summary: str, extent: str, adjusted_for: Sequence[str]) -> str:
    """What the estimates are of, and what they are adjusted for."""
    # The subject's mean baseline is part of how the baseline is adjusted for.
    shown = [
        name for name in dict.fromkeys(adjusted_for) if name.partition("[")[0] != "mean_baseline"
    ]
    what = " ".join(filter(None, [summary, extent]))
    return capital(f"{what}, adjusted for {joined(shown)}." if shown else f"{what}.")


def _on_conflict(result: Result, table: pd.DataFrame, ratios: bool) -> list[str]:
    """For a single interval that seems to contradict the test."""
    if len(table) > 1 or not result.can_reject or result.equivalent is not None:
        return []
    lower, upper = table[["lower", "upper"]].iloc[0] - (1 if ratios else 0)
    if lower * upper > 0 and not result.reject:
        return ["The interval rests on a model; the p-value assumes less, and decides."]
    if lower * upper < 0 and result.reject and result.estimand is None:
        return ["The p-value tests the whole curves, not only this mean."]
    return []


def _of_arm_p_values(test: Result) -> str:
    if test.smallest_adjusted_p_value > test.alpha:
        return (
            "The trial is too small to say which arms differ: no adjusted p-value could be below "
            f"{test.smallest_adjusted_p_value:.2g}. The intervals are unadjusted."
        )
    exact = test.tables["comparisons"]["exact"].all()
    kind = "p-values" if exact else "p-values are approximate and"
    return f"The {kind} test the whole curves; the intervals are unadjusted."


def _p_values(p_values: pd.Series, alpha: float) -> list[str]:
    return [p_cell(p_value, alpha) for p_value in p_values]


def _yes_or_no(verdicts: pd.Series) -> list[str]:
    return ["yes" if verdict else "no" for verdict in verdicts]


def _rows(columns: Mapping[str, Sequence[str]]) -> list[Row]:
    return list(zip(*columns.values()))
