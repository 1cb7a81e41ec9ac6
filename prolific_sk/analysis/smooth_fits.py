"""Fitting the surfaces of an analysis: to what was measured, and never to what was filled in."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from prolific_sk.activity.profile import ActivityProfile, epoch_ends
from prolific_sk.analysis.choices import AnalysisOptions
from prolific_sk.analysis.main_tests import MainTests, Scopes
from prolific_sk.analysis.scope import active_epochs
from prolific_sk.data.channels import PROFILE
from prolific_sk.data.checked import CheckedData
from prolific_sk.data.curves import Curves
from prolific_sk.formatting import listing
from prolific_sk.notes import Note, collect, emit, tell
from prolific_sk.report.smooth_effects import Outcome, Surface
from prolific_sk.surfaces.surface_model import FunctionalCrossoverModel

# The test has said these already.
_OF_THE_INPUT = ("empty-curves", "uncrossed-arm")


def fit_surfaces(
    tests: MainTests, scopes: Scopes, tested: CheckedData, options: AnalysisOptions
) -> tuple[Outcome, ...]:
    """A model for each channel, and for counts or 0/1 curves a second one that gives ratios."""
    fit = partial(_fit, options.n_grid_knots, tests.test.model_.period_effects)
    scope = scopes.estimated
    if tests.profile is not None:
        profiles = tested.channel(PROFILE) if tested.has_views else tested
        plain = fit(_where_measured(profiles, scopes.curves.shared, tests.profile), "gaussian")
        if plain is None:
            return (Outcome(None, None),)
        threshold = tests.threshold(scope.shared)
        active = fit(active_epochs(scope.shared, threshold), "binomial")
        return (Outcome(None, plain, fit(scope.shared, "poisson"), active, threshold),)

    outcomes, said = [], []
    for channel, shared in scope.shared.channels.items():
        data = scope.measured.channel(channel)
        if scope.interpolated:
            data = _without_unused_times(data, scope.shared.analysed[0])
        with collect(silent=True) as notes:
            plain = fit(data, "gaussian")
            ratios = None if options.family == "gaussian" else fit(data, options.family)
        outcomes.append(Outcome(channel, plain, ratios, grid=shared.grid()))
        said.append((channel, notes))
    emit_by_channel(said)
    return tuple(outcomes)


def emit_by_channel(said: list[tuple[Hashable, list[Note]]]) -> None:
    """Say each thing once, with its channels unless it holds for all."""
    channels: dict[Note, list[Hashable]] = {}
    for channel, notes in said:
        for note in notes:
            if note.code not in _OF_THE_INPUT:
                channels.setdefault(note, []).append(channel)
    for note, names in channels.items():
        emit(note.after(f"For {listing(names)}: ") if len(names) < len(said) else note)


def _fit(
    n_grid_knots: int | str, period_effects: bool, data: CheckedData, family: str
) -> Surface | None:
    model = FunctionalCrossoverModel(n_grid_knots, family=family, period_effects=period_effects)
    try:
        with collect(silent=True) as notes:
            surface = Surface(model.fit(data))
            # What these have to say of the data belongs among the analysis's notes.
            _ = surface.sizes, surface.gives_ratios and surface.differences
    except ValueError as error:
        tell("no-surface", f"There is no smooth fit. {error}")
        return None
    emit(*(note for note in notes if note.code not in _OF_THE_INPUT))
    return surface


def _where_measured(
    profiles: CheckedData, counts: CheckedData, profile: ActivityProfile
) -> CheckedData:
    """The profile fills gaps, but a time that nobody measured must have no estimate."""
    days, curves = counts.channels[None], profiles.channels[None]
    if not days.n_missing.any():
        return profiles
    unmeasured = np.isnan(days.values).all(axis=0)
    values = np.where(
        unmeasured[np.isin(epoch_ends(days).positions, profile.grid_)], np.nan, curves.values
    )
    masked = Curves(values, curves.labels, np.isnan(values).sum(axis=1))
    return replace(profiles, channels={None: masked})


def _without_unused_times(data: CheckedData, used: np.ndarray) -> CheckedData:
    """Less the positions that only subjects who were left out have."""
    curves = data.channels[None]
    kept = ~np.isnan(curves.take(used)).all(axis=0)
    return replace(data, channels={None: curves.cut(kept)})
