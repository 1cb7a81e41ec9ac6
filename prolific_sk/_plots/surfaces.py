"""Displays of a fitted FunctionalCrossoverModel."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from prolific_sk._plots import style
from prolific_sk._surfaces.model import FunctionalCrossoverModel
from prolific_sk._trial.columns import as_pandas
from prolific_sk._trial.grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(eq=False, repr=False)
class _SurfaceDisplay:
    table: pd.DataFrame
    _: KW_ONLY
    term: str = "treatment"
    clock: bool = False
    axis: str = "Day"
    position_axis: str | None = None
    outcome: str | None = None
    unit: str | None = None
    family: str | None = None

    def __post_init__(self) -> None:
        self.table = as_pandas(self.table)

    @classmethod
    def _of(
        cls,
        model: FunctionalCrossoverModel,
        term: Hashable,
        days: ArrayLike | None,
        level: float,
        names: dict[str, Any],
    ) -> Self:
        name = model.term_name(term)
        known: dict[str, Any] = {"term": name, "clock": model.clock_, "family": model.family_}
        if name == "mean" and model.uses_mean_axis_:
            known["axis"] = "mean_axis"
        return cls(model.effect(name, days, level), **(known | names))

    def _grid(self) -> Grid:
        return Grid(self.table["position"].unique(), self.clock)

    def _label(self) -> str:
        family = style.table_family(self.table, self.family)
        return style.Quantity(self.outcome, self.unit, family).label(self.term)


class EffectDisplay(_SurfaceDisplay):
    """Cross-sections of a surface on a few days, with bands: simultaneous (pale) and pointwise.

    Ratios are drawn on a log axis. Positions that have no estimate are grey.

    Parameters
    ----------
    table : DataFrame
        From ``FunctionalCrossoverModel.effect``.
    term : str, default="treatment"
    clock : bool, default=False
        Whether positions are hours of the day.
    axis : str, default="Day"
        What the ``day`` column holds.
    position_axis : str, optional
        What the ``position`` column holds.
    outcome, unit : str, optional
        What was measured, and in what.
    family : str, optional
        The model's ``family_``, which tells odds ratios from ratios.

    Attributes
    ----------
    figure_, axes_, lines_, bands_

    Examples
    --------
    >>> from prolific_sk import EffectDisplay, FunctionalCrossoverModel, make_crossover
    >>> model = FunctionalCrossoverModel().fit(*make_crossover(20, effect=0.2, random_state=0))
    >>> len(EffectDisplay.from_estimator(model, days=[0.25, 0.75]).lines_)
    2
    """

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        term: Hashable = "treatment",
        *,
        days: ArrayLike | None = None,
        level: float = 0.95,
        ax: style.Panels = None,
        **names: Any,
    ) -> Self:
        """Draw a term of a fitted model, by default on six days.

        Parameters
        ----------
        estimator : FunctionalCrossoverModel, or a Pipeline that ends in one
        term, days, level
            As for ``FunctionalCrossoverModel.effect``.
        ax : axes or array of axes, optional
        **names
            ``outcome``, ``unit``, ``position_axis`` and ``axis``, as the class takes them.

        Returns
        -------
        EffectDisplay
        """
        model = style.fitted(estimator, FunctionalCrossoverModel)
        if days is None:
            days = style.spread_evenly(model.term_days(term), 6)
        return cls._of(model, term, days, level, names).plot(ax)

    @classmethod
    def from_table(
        cls, table: pd.DataFrame, *, most_days: int = 6, ax: style.Panels = None, **options: Any
    ) -> Self:
        """Draw a table that ``FunctionalCrossoverModel.effect`` has already given.

        Parameters
        ----------
        table : DataFrame
        most_days : int, default=6
            How many of its days to draw, evenly spread.
        ax : axes or array of axes, optional
        **options
            The class's other parameters.

        Returns
        -------
        EffectDisplay
        """
        table = as_pandas(table)
        days = style.spread_evenly(table["day"].unique(), most_days)
        return cls(table[table["day"].isin(days)], **options).plot(ax)

    def plot(self, ax: style.Panels = None) -> Self:
        """Draw on ``ax``, one axes or one for each day, or on a new figure."""
        sections = [
            (part["day"].iloc[0], part)
            for _, part in self.table.groupby("day", sort=False, dropna=False)
        ]
        columns, grid = 2 if len(sections) == 4 else 3, self._grid()
        self.axes_ = style.panels(ax, len(sections), columns)
        self.figure_, self.lines_, self.bands_ = self.axes_[0].figure, [], []
        for index, (panel, (day, section)) in enumerate(zip(self.axes_, sections)):
            line, band = style.draw_band(panel, section, grid, self.term != "mean")
            style.limit_height(panel, self.table, self.term != "mean")
            style.name_positions(panel, self.position_axis)
            self.lines_.append(line)
            self.bands_.append(band)
            if not pd.isna(day):
                panel.set_title(f"{style.literal(self.axis)} {round(day, 2):g}", size=10)
            if ax is None and index + columns < len(sections):
                panel.set_xlabel("")
            if index % columns == 0:
                panel.set_ylabel(self._label())
        style.use_fallback_fonts(self.figure_)
        return self


class EffectMapDisplay(_SurfaceDisplay):
    """A heat map of a surface, hatched where its simultaneous confidence band shows an effect.

    Parameters
    ----------
    table, term, clock, axis, position_axis, outcome, unit, family
        As for ``EffectDisplay``.

    Attributes
    ----------
    figure_, ax_, mesh_
    region_ : artist or None
        The hatching; None if the band includes zero everywhere.

    Examples
    --------
    >>> from prolific_sk import EffectMapDisplay, FunctionalCrossoverModel, make_crossover
    >>> model = FunctionalCrossoverModel().fit(*make_crossover(20, effect=0.2, random_state=0))
    >>> EffectMapDisplay.from_estimator(model).region_ is not None
    True
    """

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        term: Hashable = "treatment",
        *,
        level: float = 0.95,
        ax: Axes | None = None,
        **names: Any,
    ) -> Self:
        """Draw a term of a fitted model.

        Parameters
        ----------
        estimator : FunctionalCrossoverModel, or a Pipeline that ends in one
        term, level
            As for ``FunctionalCrossoverModel.effect``.
        ax : axes, optional
        **names
            ``outcome``, ``unit``, ``position_axis`` and ``axis``, as the class takes them.

        Returns
        -------
        EffectMapDisplay
        """
        model = style.fitted(estimator, FunctionalCrossoverModel)
        return cls._of(model, term, None, level, names).plot(ax)

    @classmethod
    def from_table(cls, table: pd.DataFrame, *, ax: Axes | None = None, **options: Any) -> Self:
        """Draw a table that ``FunctionalCrossoverModel.effect`` has already given.

        Parameters
        ----------
        table : DataFrame
        ax : axes, optional
        **options
            The class's other parameters.

        Returns
        -------
        EffectMapDisplay
        """
        return cls(table, **options).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        grid = self._grid()
        self.ax_ = ax = style.one_panel(ax, (7.0, 4.0))
        self.figure_ = ax.figure
        estimate, lower, upper, days = (
            self.table[name].to_numpy().reshape(-1, len(grid))
            for name in ("estimate", "lower", "upper", "day")
        )
        x, y = style.band_edges(grid.positions), style.band_edges(np.nan_to_num(days[:, 0]))
        self.mesh_ = self._draw_cells(x, y, estimate)
        excluded = ((lower > 0) | (upper < 0)) & (self.term != "mean")
        self.region_ = None
        if excluded.any():
            # Each cell's value is repeated at both of its edges, so that the outline follows the
            # cells.
            cells = excluded.repeat(2, axis=0).repeat(2, axis=1).astype(float)
            corners = (x.repeat(2)[1:-1], y.repeat(2)[1:-1], cells)
            self.region_ = ax.contourf(*corners, levels=[0.5, 1.5], colors="none", hatches=["/"])
            if not excluded.all():
                ax.contour(*corners, levels=[0.5], colors="black", linewidths=1)
        null, key = "1" if "ratio" in self.table else "zero", []
        if self.term != "mean":
            hatched = f"Hatched: the band excludes {null}"
            key.append(hatched if excluded.any() else f"The band includes {null} everywhere")
        if np.isnan(estimate).any():
            key.append("Grey: no estimate")
        ax.set_title(". ".join(key), size=10, loc="left")
        style.position_axis(ax.xaxis, grid)
        style.name_positions(ax, self.position_axis)
        if np.isnan(days).all():
            ax.set_yticks([])
        else:
            ax.set_ylabel(style.literal(self.axis))
            ax.locator_params(axis="y", integer=True)
        style.use_fallback_fonts(self.figure_)
        return self

    def _draw_cells(self, x: np.ndarray, y: np.ndarray, estimate: np.ndarray) -> Any:
        from matplotlib import colormaps, colors

        ratios, mean = "ratio" in self.table, self.term == "mean"
        reach = np.fmax.reduce(np.abs(estimate), axis=None, initial=1e-12)
        limits = [] if mean else np.exp([-reach, reach]) if ratios else [-reach, reach]
        palette = colormaps["viridis" if mean else style.DIVERGING].with_extremes(bad="0.7")
        mesh = self.ax_.pcolormesh(
            x,
            y,
            np.exp(estimate) if ratios else estimate,
            cmap=palette,
            norm=(colors.LogNorm if ratios else colors.Normalize)(*limits),
            rasterized=True,
        )
        bar = self.figure_.colorbar(mesh, ax=self.ax_, label=self._label())
        if ratios:
            style.ratio_ticks(bar.ax.yaxis)
        return mesh


@dataclass(eq=False, repr=False)
class CovariateDisplay:
    """Each covariate's curve, per unit, with simultaneous (pale) and pointwise bands.

    Parameters
    ----------
    tables : dict of DataFrame
        From ``FunctionalCrossoverModel.effect``, by term.
    clock : bool, default=False
        Whether positions are hours of the day.
    position_axis, outcome, unit, family
        As for ``EffectDisplay``.

    Attributes
    ----------
    figure_, axes_, lines_, bands_

    Examples
    --------
    >>> from prolific_sk import CovariateDisplay, FunctionalCrossoverModel, make_crossover
    >>> curves, design = make_crossover(20, random_state=0)
    >>> model = FunctionalCrossoverModel(covariates=["age"])
    >>> model = model.fit(curves, design.assign(age=design["subject"] % 7))
    >>> CovariateDisplay.from_estimator(model).axes_[0].get_title()
    'age'
    """

    tables: dict[str, pd.DataFrame]
    _: KW_ONLY
    clock: bool = False
    position_axis: str | None = None
    outcome: str | None = None
    unit: str | None = None
    family: str | None = None

    def __post_init__(self) -> None:
        self.tables = {term: as_pandas(table) for term, table in self.tables.items()}

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        terms: list[str] | None = None,
        *,
        level: float = 0.95,
        ax: style.Panels = None,
        **names: Any,
    ) -> Self:
        """Draw the covariates of a fitted model.

        Parameters
        ----------
        estimator : FunctionalCrossoverModel, or a Pipeline that ends in one
        terms : list of str, optional
            By default every covariate. Period curves, such as ``"period[2]"``, may be named too.
        level : float, default=0.95
        ax : axes or array of axes, optional
        **names
            ``outcome``, ``unit`` and ``position_axis``, as the class takes them.

        Returns
        -------
        CovariateDisplay
        """
        model = style.fitted(estimator, FunctionalCrossoverModel)
        if terms is None:
            terms = model.covariate_terms_
        if not terms:
            raise ValueError("The model has no covariates. Name period curves in terms=[...].")
        tables = {term: model.effect(term, level=level) for term in terms}
        return cls(tables, clock=model.clock_, family=model.family_, **names).plot(ax)

    def plot(self, ax: style.Panels = None) -> Self:
        """Draw on ``ax``, one axes or one for each covariate, or on a new figure."""
        count = len(self.tables)
        self.axes_ = style.panels(ax, count, 2 if count == 4 else 3, sharey=False)
        self.figure_, self.lines_, self.bands_ = self.axes_[0].figure, [], []
        for panel, (name, table) in zip(self.axes_, self.tables.items()):
            if table["day"].notna().any():
                raise ValueError(f"{name!r} varies with the day: draw it with EffectDisplay.")
            grid = Grid(table["position"].to_numpy(), self.clock)
            line, band = style.draw_band(panel, table, grid, True)
            style.limit_height(panel, table, True)
            style.name_positions(panel, self.position_axis)
            self.lines_.append(line)
            self.bands_.append(band)
            panel.set_title(style.literal(name), size=10)
            shown = style.Quantity(self.outcome, self.unit, style.table_family(table, self.family))
            panel.set_ylabel(shown.label(name, per_unit=True))
        style.use_fallback_fonts(self.figure_)
        return self
