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
    are times since a dose, and not times of day. For named times, ``values`` are places in
    ``names``, which are in the order of time only if ``is_ordered``.
    """

    values: np.ndarray
    clock: bool = False
    elapsed: bool = False
    names: tuple[str, ...] = ()
    is_ordered: bool = True


@dataclass(frozen=True)
class CurveTable:
    """One outcome's curves: a row of ``values``, ``fields`` and ``others`` for each.

    ``fields`` are the columns that have a role or were named, and ``others`` are the rest.
    ``points`` are the measurements, if the values were interpolated from them. With ``--replace``,
    ``replaced`` has each curve's number of replaced values and of all values.
    """

    name: str
    outcome: str
    grid: Positions
    values: np.ndarray
    fields: pd.DataFrame
    others: pd.DataFrame
    points: list[Points] | None = None
    replaced: np.ndarray | None = None


@dataclass(frozen=True)
class OtherColumns:
    """A file's columns that have no role and were not named as covariates.

    ``values`` has those with one value for each curve, day or row of a design. ``no_covariates``
    are not adjusted for even if no covariates are listed.
    """

    headings: list[str] = field(default_factory=list)
    values: pd.DataFrame = field(default_factory=pd.DataFrame)
    no_covariates: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Contents:
    """Curves, timed values, or a design. Timed values may have a design of their own periods.

    ``roles`` has the heading that served each role, and ``series`` what all rows measure, by
    heading. ``anonymous`` is the error for a table without a subject column, which is raised
    unless there is a file for each person.
    """

    tables: list[CurveTable] = field(default_factory=list)
    recordings: list[Recording] = field(default_factory=list)
    schedule: pd.DataFrame | None = None
    others: OtherColumns = field(default_factory=OtherColumns)
    roles: dict[str, str] = field(default_factory=dict)
    series: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    anonymous: str | None = None
    one_number: bool = False


@dataclass(frozen=True)
class ReadCurves:
    """Curves, what the files say of each, and the values behind interpolated or averaged ones.

    With ``--replace``, ``replaced`` has each curve's number of replaced values and of all values.
    """

    values: pd.DataFrame
    fields: pd.DataFrame
    others: pd.DataFrame
    measured: pd.DataFrame | None = None
    replaced: np.ndarray | None = None
