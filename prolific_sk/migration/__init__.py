"""Opening what release 0.1.0 pickled. Nothing outside this package knows the old layouts.

The small records inside a pickle (``Trial``, ``MixedFit``, ``Surfaces`` and so on) are loaded as
they are, so they keep their module and name, and a new field of theirs needs a default.
"""

from typing import Any

from prolific_sk.inference.prolific import PROLIFICTest
from prolific_sk.migration.analysis import upgrade_analysis
from prolific_sk.migration.surfaces import upgrade_surfaces
from prolific_sk.migration.tests import upgrade_test
from prolific_sk.report.analysis import Analysis
from prolific_sk.surfaces.estimator import FunctionalCrossoverModel


def upgrade(estimator: object, state: dict[str, Any]) -> dict[str, Any]:
    """Today's state of an estimator, from the one that 0.1.0 stored."""
    if isinstance(estimator, FunctionalCrossoverModel):
        return upgrade_surfaces(state)
    if isinstance(estimator, PROLIFICTest):
        return upgrade_test(estimator, state)
    return upgrade_analysis(state) if isinstance(estimator, Analysis) else state
