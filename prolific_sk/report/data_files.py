"""The sections as data for programs: the values of the JSON, and the tables of the CSV files."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from prolific_sk.io.writing import table_files
from prolific_sk.report.section import Section

FORMAT_VERSION = 1


def json_values(sections: Sequence[Section]) -> dict[str, object]:
    """Where two sections have a key, the first gives its value."""
    values: dict[str, object] = {"format_version": FORMAT_VERSION}
    for section in sections:
        values |= {key: plain(item) for key, item in section.values().items() if key not in values}
    return values


def csv_files(
    sections: Sequence[Section], folder: Path, inputs: Collection[Path]
) -> dict[Path, bytes]:
    tables = {name: table for section in sections for name, table in section.files().items()}
    return table_files(folder, tables, inputs, Section.all_table_names)


def plain(value: object) -> object:
    """Nested results as the types that JSON has, with None for NaN."""
    if isinstance(value, pd.DataFrame):
        value = value.reset_index(drop=not any(value.index.names)).to_dict("records")
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)
