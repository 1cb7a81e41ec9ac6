"""``FunctionalCrossoverModel`` as 0.1.0 stored it."""

from typing import Any


def upgrade_surfaces(state: dict[str, Any]) -> dict[str, Any]:
    return state
