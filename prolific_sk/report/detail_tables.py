"""The tables in the report's folded sections, as text."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from prolific_sk.formatting import capital, number, p_cell, ratio
from prolific_sk.report.estimate_table import TextTable
from prolific_sk.report.findings import Findings, OutcomeFindings
from prolific_sk.report.smooth_effects import Outcome
from prolific_sk.results import Result

_HEADINGS = {
    "explained_variance_ratio": "Share of variance",
    "p_value": "p",
    "carryover_p_value": "Stage 1 p",
    "adjusted_p_value": "Adjusted p",
    "n_curves": "Curves",
    "reject": "Significant",
    "ratio_lower": "Lower",
    "ratio_upper": "Upper",
    "subject_period_share": "Subject-by-period share",
}
# Longer tables of bins are only in the CSV files.
_MOST_BINS = 120

Tables = Mapping[str, pd.DataFrame]


def detail_tables(
    findings: Findings, tables: Tables, smooth_fits: Sequence[Outcome]
) -> dict[str, TextTable]:
    shown = {
        **_of_estimates(findings, tables),
        **_of_bins(findings),
        **_of_tests(findings, tables),
        **_of_covariates(findings, smooth_fits),
        "accounting": _accounting(findings, tables["accounting"]),
        "sequences": findings.sequence_counts,
    }
    return {name: _as_text(table, findings.test.alpha) for name, table in shown.items()}


def _of_estimates(findings: Findings, tables: Tables) -> Tables:
    shown = {}
    for name in ("estimates", "carryover_estimates"):
        if (table := tables.get(name)) is None:
            continue
        index = [table["arm"].map(findings.names.arm), table["model"]]
        if findings.has_channels:
            index.insert(0, table.index.map(findings.names.outcome).rename("outcome"))
        values = table[["estimate", "lower", "upper", "p_value", "df"]]
        if (table["scale"] != "difference").all():
            names = {"estimate": "ratio", "lower": "ratio_lower", "upper": "ratio_upper"}
            values = values.rename(columns=names)
        shown[name] = values.set_index(index).rename(columns={"df": "degrees_of_freedom"})
    return shown


def _of_bins(findings: Findings) -> Tables:
    if len(findings.leading_outcomes) > 1:
        return {}
    [outcome] = findings.leading_outcomes
    results = {"by_position": outcome.by_position, "by_day": outcome.by_day}
    return {
        name: _bins(findings, outcome, result)
        for name, result in results.items()
        if result is not None and len(result.table) <= _MOST_BINS
    }


def _bins(findings: Findings, outcome: OutcomeFindings, result: Result) -> pd.DataFrame:
    names, table, by_day = findings.names, result.table, result.question == "day"
    label = "{:.4g}".format if by_day else outcome.grid.label
    start, end = table["start"].map(label), table["end"].map(label)
    axis = names.day if by_day else names.axis_word(outcome.grid)
    index = [
        table["arm"].map(names.arm),
        start.where(start == end, start + " to " + end).rename(axis),
    ]
    if (table["term"] == "carryover").any():
        index.insert(1, table["term"].replace("carryover", "washout").rename("period"))
    sizes = (
        ["ratio", "ratio_lower", "ratio_upper"]
        if "ratio" in table
        else ["estimate", "lower", "upper"]
    )
    return table[[*sizes, "adjusted_p_value"]].set_index(index)


def _of_tests(findings: Findings, tables: Tables) -> Tables:
    names, directions = findings.names, tables["directions"].dropna(axis=1, how="all")
    if "arm" in directions:
        directions = directions.assign(arm=directions["arm"].map(names.arm))
    if "carryover_p_value" not in directions:
        directions = directions.drop(columns="stage")
    diagnostics = tables["diagnostics"].dropna(axis=1, how="all")
    if not diagnostics["flags"].any():
        diagnostics = diagnostics.drop(columns="flags")
    if findings.permuted:  # with a term for each period, none has a share of what is left
        diagnostics = diagnostics.drop(columns="period_share", errors="ignore")
    shown = {
        "directions": directions,
        "diagnostics": diagnostics,
        "influence": tables["influence"].head(5),
    }
    if len(comparisons := tables["comparisons"]) > 1:
        labels = [
            f"{names.arm(arm)} against {names.arm(other)}" if arm != "" else label
            for label, arm, other in comparisons[["arm", "reference"]].itertuples()
        ]
        comparisons = comparisons.drop(columns=["arm", "reference"])
        shown["comparisons"] = comparisons.set_axis(pd.Index(labels, name="comparison"))
    if "channels" in tables:
        channels = tables["channels"].rename(index=names.outcome)
        shown["channels"] = channels.rename_axis("outcome" if findings.days is None else "view")
    if findings.test.can_reject:
        return shown
    # A column of "no" would read as a verdict.
    return {name: table.drop(columns="reject", errors="ignore") for name, table in shown.items()}


def _of_covariates(findings: Findings, smooth_fits: Sequence[Outcome]) -> Tables:
    sizes = {
        findings.names.outcome(fit.channel): pd.DataFrame(map(model.effect_size, terms))
        for fit in smooth_fits
        if fit.leading and (model := fit.leading.model).bands_usable_
        if (terms := model.covariate_terms_)
    }
    if not sizes:
        return {}
    if findings.has_channels:
        table = pd.concat(sizes, names=["outcome", "covariate"])
    else:
        table = sizes.popitem()[1].rename_axis("covariate")
    return {"covariates": table.filter(like="ratio") if "ratio" in table else table}


def _accounting(findings: Findings, table: pd.DataFrame) -> pd.DataFrame:
    names = findings.names
    # The table has words for a 0/1 treatment.
    codes: dict[Hashable, int] = (
        {"control": 0, "treatment": 1} if list(names.arms) == [0, 1] else {}
    )
    table = table.rename(index=lambda arm: names.arm(codes.get(arm, arm)), level="arm")
    return table if findings.ordered else table.droplevel("period")


def _as_text(table: pd.DataFrame, alpha: float) -> TextTable:
    def shown(name: str, value: object) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if not isinstance(value, float):
            return f"{value:,}" if isinstance(value, int) else str(value)
        if name.endswith("p_value"):
            return p_cell(value, alpha)
        if np.isnan(value):
            return ""
        return ratio(value) if name.startswith("ratio") else number(value)

    labels = table.index.to_frame(index=False).astype(str)
    names = map(str, [*labels.columns, *table.columns])
    headings = tuple(_HEADINGS.get(name, capital(name.replace("_", " "))) for name in names)
    rows = tuple(
        (*row, *map(shown, table.columns, values))
        for row, values in zip(labels.to_numpy(), table.astype(object).to_numpy())
    )
    return TextTable(headings, rows, n_labels=labels.shape[1])
