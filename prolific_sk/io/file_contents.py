"""What one file turned out to hold."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from prolific_sk.io.recordings import Recording

# One curve's increasing positions, and its values there.
Points = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Positions:
    """Places along a curve.

    ``clock`` says that they were written with colons, and are hours. ``elapsed`` says that these
    are times since a dose, and not times of day.
    """

    values: np.ndarray
    clock: bool = False
    elapsed: bool = False


@dataclass(frozen=True)
class CurveTable:
    """One outcome's curves: a row of ``values`` and of ``fields`` for each.

    ``points`` are the measurements, if the values were interpolated from them. With ``--replace``,
    ``replaced`` has each curve's number of replaced values and of all values.
    """

    name: str
    outcome: str
    grid: Positions
    values: np.ndarray
    fields: pd.DataFrame
    points: list[Points] | None = None
    replaced: np.ndarray | None = None


@dataclass(frozen=True)
class Contents:
    """Curves, or timed values and perhaps the periods that they fall in.

    ``unread`` are the columns that nothing was taken from, and ``changing`` those that are no
    covariates because they change within a curve. ``series`` is what all rows measure, by heading.
    ``anonymous`` is the refusal to give if a table without a subject column turns out not to be one
    of several, a file for each person.
    """

    tables: list[CurveTable] = field(default_factory=list)
    recordings: list[Recording] = field(default_factory=list)
    schedule: pd.DataFrame | None = None
    unread: list[str] = field(default_factory=list)
    changing: list[str] = field(default_factory=list)
    series: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    anonymous: str | None = None
    one_number: bool = False


@dataclass(frozen=True)
class ReadCurves:
    """Curves, what the files say of each, and the points behind them if they were interpolated.

    With ``--replace``, ``replaced`` has each curve's number of replaced values and of all values.
    """

    values: pd.DataFrame
    fields: pd.DataFrame
    measured: pd.DataFrame | None = None
    replaced: np.ndarray | None = None
