"""``PROLIFICTest`` and ``AdaptedZCTest`` as 0.1.0 stored them."""

from typing import Any

import numpy as np

from prolific_sk.design.sequences import read_plan
from prolific_sk.inference.adapted_zc import AdaptedZCTest
from prolific_sk.inference.decision import any_of, holm
from prolific_sk.inference.projection import Projected
from prolific_sk.inference.prolific import PROLIFICTest
from prolific_sk.inference.reading import Counts
from prolific_sk.inference.results import PairResult, Result, Verdict
from prolific_sk.inference.study import Channel, Pair, Settings, Study

_SETTINGS = ("alpha", "alpha_carryover", "n_resamples", "seed", "n_jobs", "verbose")


class Procedure:
    """Receives the attributes of the working object that a fitted test held."""


def upgrade_test(test: PROLIFICTest, state: dict[str, Any]) -> dict[str, Any]:
    """The stored p-values are kept as they are; nothing is drawn again."""
    if not isinstance(test, AdaptedZCTest):
        state |= {"compare": "control", "doses": None}
    if "_procedure" not in state:
        return state
    old, fpca = vars(state.pop("_procedure")), state["fpca_"]
    trial, terms = old["trial"], old["layout"].terms
    projected = Projected(
        state["directions_"], state["direction_names_"], state.pop("_explained"), old["projections"]
    )
    fpca = None if isinstance(fpca, str) else fpca
    channel = Channel(None, 1.0, trial, fpca, projected, old["layout"], old["covariance"])
    plan = read_plan(trial) if old["randomizations"] else None
    study = Study(trial, plan, terms, [channel], Settings(*(old[name] for name in _SETTINGS)))
    null = test.nulls[old["null"]](study, [Pair(contrast) for contrast in terms.contrasts])

    pairs = []
    for pair, found in zip(null.pairs, old["_results"]):
        p_value, smallest = float(found.global_p_value), float(found.smallest_p_value)
        alone = np.array([p_value])
        verdict = Verdict(p_value, smallest, null.is_exact(pair), alone, alone, found.combined)
        pairs.append(PairResult(pair.tested.arm, trial.arms[0], verdict, (found,)))
    verdict = any_of([pair.verdict for pair in pairs])
    adjusted = holm(np.array([pair.verdict.p_value for pair in pairs]))
    result = Result(
        "control", null.source, verdict, tuple(pairs), adjusted, verdict.smallest_p_value
    )
    design, n_missing = state["_counts"]
    counts = Counts(design, n_missing, n_missing < state["n_features_in_"])
    model = state.pop("_model")
    return state | {"_study": study, "_outcome": result, "_counts": counts, "model_": model}
