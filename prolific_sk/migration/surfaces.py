"""``FunctionalCrossoverModel`` as 0.1.0 stored it."""

from typing import Any

from prolific_sk.surfaces.estimates import Estimates


def upgrade_surfaces(state: dict[str, Any]) -> dict[str, Any]:
    state = {"family": "gaussian"} | state
    if "_surfaces" in state:
        parts = (state.pop(name) for name in ("_surfaces", "_changes", "_effective"))
        state |= {"_estimates": Estimates(*parts), "_levels_per_point": {}}
    return state
