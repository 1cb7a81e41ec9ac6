"""Fitting the surfaces of an analysis: to what was measured, and never to what was filled in."""

from typing import Any

import numpy as np
import pandas as pd

from prolific_sk.activity.profile import ActivityProfile, epoch_ends
from prolific_sk.data.channels import design_for_channel
from prolific_sk.data.curves import Curves, check_curves
from prolific_sk.data.grid import Grid
from prolific_sk.exceptions import naming
from prolific_sk.formatting import listing
from prolific_sk.io.reading import TrialData
from prolific_sk.notes import Note, collect, emit, tell
from prolific_sk.report.outcomes import Outcome, Surface
from prolific_sk.report.scope import by_channel
from prolific_sk.surfaces.surface_model import FunctionalCrossoverModel


def estimate_channels(
    data: TrialData, used: np.ndarray, family: str, **settings: Any
) -> tuple[Outcome, ...]:
    """A model for each channel, and for counts or 0/1 curves a second one that gives ratios."""
    tested = by_channel(data.curves)
    channels, outcomes, said = by_channel(_measured(data)), [], []
    for channel, curves in channels.items():
        design = design_for_channel(data.design, channel, channels)
        if data.measured is not None:  # without the times of subjects who were left out
            curves = curves.loc[:, curves[used].notna().any()]
        with collect(silent=True) as notes:
            plain = _fit(curves, design, **settings)
            ratios = None
            if family != "gaussian":
                ratios = _fit(curves, design, family=family, **settings)
        grid = check_curves(None, tested[channel]).grid(settings["grid"])
        outcomes.append(Outcome(channel, plain, ratios, grid=grid))
        said += [(note, channel) for note in notes]
    _warn_by_channel(said, len(channels))
    return tuple(outcomes)


def check_family(data: TrialData, family: str) -> None:
    """Refuse values that the family cannot have, before any time is spent on them."""
    highest = {"poisson": np.inf, "binomial": 1}[family]
    for channel, curves in by_channel(_measured(data)).items():
        values = check_curves(None, curves, data.design).values
        impossible = np.argwhere((values < 0) | (values > highest))
        if len(impossible):
            row, column = impossible[0]
            with naming(None if channel is None else f"Channel {channel!r}"):
                raise ValueError(
                    f"family={family!r} needs {'counts' if highest > 1 else 'values from 0 to 1'}, "
                    f"but subject {data.design['subject'].iloc[row]} has {values[row, column]:g}. "
                    "Mark missing values as such, or leave out the family."
                )


def estimate_activity(
    data: TrialData,
    profiles: pd.DataFrame,
    profile: ActivityProfile,
    threshold: float,
    **settings: Any,
) -> Outcome:
    """Models of the profile, of the counts, and of the epochs that are active."""
    counts = check_curves(None, data.curves, data.design)
    ends = epoch_ends(counts).positions
    if counts.n_missing.any():
        unmeasured = np.isnan(counts.values).all(axis=0)[np.isin(ends, profile.grid_)]
        profiles = profiles.mask(np.broadcast_to(unmeasured, profiles.shape))
    plain = _fit(profiles, data.design, **settings)
    if plain is None:
        return Outcome(None, None)
    settings |= {"grid": day_grid(counts)}
    ratios = _fit(counts.values, data.design, family="poisson", **settings)
    active = _fit(_is_active(counts, threshold), data.design, family="binomial", **settings)
    return Outcome(None, plain, ratios, active, threshold)


def day_grid(counts: Curves) -> Grid:
    """The time at which each epoch of a day starts, whatever the columns are called."""
    ends = epoch_ends(counts).positions
    return Grid(ends - 24 / len(ends), clock=True)


def _measured(data: TrialData) -> Any:
    return data.curves if data.measured is None else data.measured


def _is_active(counts: Curves, threshold: float) -> np.ndarray:
    active = (counts.values > threshold).astype(np.float32)
    if counts.n_missing.any():
        active[np.isnan(counts.values)] = np.nan
    return active


def _fit(curves: Any, design: pd.DataFrame, **settings: Any) -> Surface | None:
    empty = check_curves(None, curves, design).empty
    if empty.any():  # the test has said so already
        design = design[~empty]
        is_table = isinstance(curves, pd.DataFrame)
        curves = curves[~empty].set_axis(design.index) if is_table else np.asarray(curves)[~empty]
    model = FunctionalCrossoverModel(**settings)
    try:
        surface = Surface(model.fit(curves, design))
        # What these have to say of the data belongs among the analysis's notes.
        _ = surface.sizes, surface.gives_ratios and surface.differences
    except ValueError as error:
        what = {"gaussian": "size of the effect", "poisson": "ratio", "binomial": "odds ratio"}
        tell("no-surface", f"The {what[model.family]} was not estimated. {error}")
        return None
    return surface


def _warn_by_channel(said: list[tuple[Note, Any]], n_channels: int) -> None:
    """Say each thing once, with its channels unless it holds for all."""
    channels: dict[Note, list[Any]] = {}
    for note, channel in said:
        channels.setdefault(note, []).append(channel)
    for note, names in channels.items():
        emit(note.after(f"For {listing(names)}: ") if len(names) < n_channels else note)
