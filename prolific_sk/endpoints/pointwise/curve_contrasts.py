"""Any contrasts of the model's effects along the curve, tested by flipping the subjects' signs.

A permutation of the sequences would test that no arm has any effect. It cannot test one contrast
while other arms differ, so these tests are approximate in every design.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prolific_sk.crossover.families import FAMILIES, check_range
from prolific_sk.crossover.model import CrossoverModel, curve_columns
from prolific_sk.data.checked import Observations
from prolific_sk.endpoints.pointwise.bin_inference import anywhere_p_value, bin_rows, sign_flips
from prolific_sk.endpoints.pointwise.bin_models import TREATMENT, term_designs
from prolific_sk.endpoints.pointwise.bin_scores import EFFECTS, BinEffects
from prolific_sk.endpoints.pointwise.binned_trial import bin_term
from prolific_sk.endpoints.pointwise.bins import Edges
from prolific_sk.endpoints.pointwise.pointwise_record import with_names, with_ratios
from prolific_sk.endpoints.unequal_days import adjust_for_days


@dataclass(frozen=True)
class CurveSettings:
    family: str
    bins: str | Edges
    alpha: float
    n_resamples: int
    seed: int
    progress: str | None


class CurveContrasts:
    """The ``model`` in each bin of the curves. Weights are on the columns of its ``arms``."""

    def __init__(self, data: Observations, model: CrossoverModel, settings: CurveSettings) -> None:
        trial, family = data.trial, settings.family
        if family != "gaussian":
            check_range(FAMILIES[family], data)
        data = adjust_for_days(data, family)
        design = term_designs(trial, model.terms, bool(model.carried))[0]
        columns = curve_columns(trial, model.adjustments)
        term = bin_term(
            trial, data.values, data.grid, columns, design, "position", settings.bins, family
        )
        assert term is not None
        self._term, self._settings, self._names = term, settings, data.grid.names
        # Carryover that reaches only washouts has no part in the treated periods.
        beside = model.carryover[:, :, 0 if design.joint else len(model.carried) :]
        self._effects = np.concatenate([model.arms, beside], axis=2)
        self._flips = sign_flips(trial)
        rng = np.random.default_rng(settings.seed)
        self._assignments = self._flips.draw(settings.n_resamples, rng)

    @property
    def smallest_p_value(self) -> float:
        return self._flips.smallest_p_value(self._settings.n_resamples)

    def effects(self, weights: np.ndarray) -> list[BinEffects]:
        """For each row of weights."""
        kind, term = EFFECTS[self._settings.family], self._term
        models = (term.contrast_model(self._effects, row, self._flips) for row in weights)
        return [kind(model, term.data) for model in models]

    def p_value(self, effects: list[BinEffects]) -> float:
        """For a difference anywhere along the curve, in any of these."""
        return anywhere_p_value(effects, self._assignments)

    def tables(self, effects: Mapping[Hashable, BinEffects]) -> dict[Hashable, pd.DataFrame]:
        """Rows as ``PointwiseTest`` gives them, adjusted for all these effects and bins."""
        settings, bins = self._settings, self._term.bins
        rows = bin_rows(
            list(effects.values()),
            self._assignments,
            settings.alpha,
            1,
            settings.n_resamples,
            settings.progress,
        )
        tables = {}
        for key, numbers in zip(effects, rows):
            table = pd.DataFrame({"term": TREATMENT, **bins.ends, **numbers})
            tables[key] = with_names(with_ratios(table, settings.family), self._names)
            tables[key].attrs = {
                "along": "position",
                "clock": bins.clock,
                "family": settings.family,
                "alpha": settings.alpha,
            }
        return tables
