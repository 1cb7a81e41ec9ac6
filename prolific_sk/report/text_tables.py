"""Tables as the text that a reader sees."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prolific_sk.formatting import (
    capital,
    interval_decimals,
    number,
    p_cell,
    percent,
    ratio,
    with_interval,
)

Row = tuple[str, ...]
Columns = dict[str, list[str]]

_HEADINGS = {
    "explained_variance_ratio": "Share of variance",
    "p_value": "p",
    "carryover_p_value": "Stage 1 p",
    "adjusted_p_value": "Adjusted p",
    "df": "Degrees of freedom",
    "n": "n",
    "n_curves": "Curves",
    "reject": "Significant",
    "ratio_lower": "Lower",
    "ratio_upper": "Upper",
    "sd": "SD",
    "subject_period_share": "Subject-by-period share",
}
# For ``rename``, so that a table's estimates are shown as ratios.
AS_RATIOS = {"estimate": "ratio", "lower": "ratio_lower", "upper": "ratio_upper"}


@dataclass(frozen=True)
class TextTable:
    """The first ``n_labels`` columns hold names. ``finding`` says that some row is significant."""

    headings: Row
    rows: tuple[Row, ...]
    footnote: str = ""
    n_labels: int = 1
    finding: bool = False

    @classmethod
    def of(
        cls,
        columns: Mapping[str, Sequence[str]],
        footnote: str = "",
        n_labels: int = 1,
        finding: bool = False,
    ) -> "TextTable":
        if "adjusted p" in columns:
            footnote = f"{footnote} The intervals are unadjusted.".lstrip()
        return cls(tuple(columns), tuple(zip(*columns.values())), footnote, n_labels, finding)


def effect_columns(table: pd.DataFrame, heading: str, level: float, ratios: bool) -> Columns:
    """The ``estimate`` and its interval, with the same decimals in every row."""
    sizes = table[["estimate", "lower", "upper"]].to_numpy(float)
    known = sizes[~np.isnan(sizes).any(axis=1)]
    decimals = max((interval_decimals(*row) for row in known), default=0)
    if 1 <= (largest := np.abs(known).max(initial=0)) < 100:  # three digits, as papers give them
        decimals = max(decimals, 2 if largest < 10 else 1)
    cells = [
        ("not estimable", "")
        if np.isnan(row[0])
        else with_interval(*row, ratios=ratios, decimals=decimals)
        for row in sizes
    ]
    return {
        heading: [estimate for estimate, _ in cells],
        f"{percent(level)} CI": [interval or "none" for _, interval in cells],
    }


def p_columns(table: pd.DataFrame, alpha: float) -> Columns:
    """The ``p_value`` of each row's own interval, and with several rows the adjusted one."""
    names = (
        {"p": "p_value", "adjusted p": "adjusted_p_value"} if len(table) > 1 else {"p": "p_value"}
    )
    return {heading: [p_cell(p, alpha) for p in table[name]] for heading, name in names.items()}


def as_text(table: pd.DataFrame, alpha: float) -> TextTable:
    """Any table of results, with its index as the labels of the rows."""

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
