"""``Analysis`` as 0.1.0 stored it."""

from typing import Any

from prolific_sk.report.record import Record


def upgrade_analysis(state: dict[str, Any]) -> dict[str, Any]:
    """Its tables, if it had made them, follow again from the stored test and model."""
    return vars(Record(**{name: value for name, value in state.items() if name != "tables"}))
