"""Displays of a fitted FunctionalCrossoverModel."""

from typing import Any, Self

import numpy as np
import pandas as pd

from prolific_sk.plotting import style
from prolific_sk.smoothing.grid import Grid
from prolific_sk.surfaces.estimator import FunctionalCrossoverModel


def _draw_band(ax: Any, table: pd.DataFrame, grid: Grid, zero: bool) -> tuple[Any, Any]:
    position, color = table["position"], style.COLORS[0]
    shade = {"color": color, "alpha": 0.18, "linewidth": 0}
    band = ax.fill_between(position, table["lower"], table["upper"], **shade)
    ax.fill_between(position, table["pointwise_lower"], table["pointwise_upper"], **shade)
    [line] = ax.plot(position, table["estimate"], color=color)
    if zero:
        ax.axhline(0, color="0.3", linewidth=0.8, linestyle="--")
    style.tidy(ax, grid, most_ticks=4)
    return line, band


def _effect_label(term: str) -> str:
    return "Mean" if term == "mean" else f"Effect of {style.literal(term)}"


class _SurfaceDisplay:
    def __init__(
        self,
        table: pd.DataFrame,
        *,
        term: str = "treatment",
        clock: bool = False,
        axis: str = "Day",
    ) -> None:
        self.table = table
        self.term = term
        self.clock = clock
        self.axis = axis

    @classmethod
    def _of(cls, model: FunctionalCrossoverModel, term: Any, days: Any, level: float) -> Self:
        name = model.term_name(term)
        axis = "mean_axis" if name == "mean" and model.uses_mean_axis_ else "Day"
        return cls(model.effect(name, days, level), term=name, clock=model.clock_, axis=axis)

    def _grid(self) -> Grid:
        return Grid(self.table["position"].unique(), self.clock)


class EffectDisplay(_SurfaceDisplay):
    """Cross-sections of a surface on a few days, with bands: simultaneous (pale) and pointwise.

    Parameters
    ----------
    table : DataFrame
        From ``FunctionalCrossoverModel.effect``.
    term : str, default="treatment"
    clock : bool, default=False
        Whether positions are hours of the day.
    axis : str, default="Day"
        What the ``day`` column holds.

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
        estimator: Any,
        term: Any = "treatment",
        *,
        days: Any = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Draw a term of a fitted model, by default on six days.

        Parameters
        ----------
        estimator : FunctionalCrossoverModel, or a Pipeline that ends in one
        term, days, level
            As for ``FunctionalCrossoverModel.effect``.
        ax : axes or array of axes, optional

        Returns
        -------
        EffectDisplay
        """
        model = style.fitted(estimator, FunctionalCrossoverModel)
        if days is None:
            days = style.spread_evenly(model.term_days(term), 6)
        return cls._of(model, term, days, level).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, one axes or one for each day, or on a new figure."""
        sections = [
            (part["day"].iloc[0], part)
            for _, part in self.table.groupby(self.table["day"].fillna(0), sort=False)
        ]
        columns = 2 if len(sections) == 4 else 3
        self.axes_ = style.panels(ax, len(sections), columns)
        self.figure_, self.lines_, self.bands_ = self.axes_[0].figure, [], []
        for index, (panel, (day, section)) in enumerate(zip(self.axes_, sections)):
            line, band = _draw_band(panel, section, self._grid(), zero=self.term != "mean")
            self.lines_.append(line)
            self.bands_.append(band)
            if not pd.isna(day):
                panel.set_title(f"{style.literal(self.axis)} {round(day, 2):g}", size=10)
            if ax is None and index + columns < len(sections):
                panel.set_xlabel("")
            if index % columns == 0:
                panel.set_ylabel(_effect_label(self.term))
        return self


class EffectMapDisplay(_SurfaceDisplay):
    """A heat map of a surface, hatched where its simultaneous band excludes zero.

    Parameters
    ----------
    table, term, clock, axis
        As for ``EffectDisplay``.

    Attributes
    ----------
    figure_, ax_, mesh_
    region_ : artist or None
        The hatching; None if the band holds zero everywhere.

    Examples
    --------
    >>> from prolific_sk import EffectMapDisplay, FunctionalCrossoverModel, make_crossover
    >>> model = FunctionalCrossoverModel().fit(*make_crossover(20, effect=0.2, random_state=0))
    >>> EffectMapDisplay.from_estimator(model).region_ is not None
    True
    """

    @classmethod
    def from_estimator(
        cls, estimator: Any, term: Any = "treatment", *, level: float = 0.95, ax: Any = None
    ) -> Self:
        """Draw a term of a fitted model.

        Parameters
        ----------
        estimator : FunctionalCrossoverModel, or a Pipeline that ends in one
        term, level
            As for ``FunctionalCrossoverModel.effect``.
        ax : axes, optional

        Returns
        -------
        EffectMapDisplay
        """
        model = style.fitted(estimator, FunctionalCrossoverModel)
        return cls._of(model, term, None, level).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        grid = self._grid()
        self.ax_ = ax = style.one_panel(ax, (7.0, 4.0))
        self.figure_ = ax.figure
        estimate, lower, upper, days = (
            self.table[name].to_numpy().reshape(-1, len(grid))
            for name in ("estimate", "lower", "upper", "day")
        )
        x, y = _edges(grid.positions), _edges(np.nan_to_num(days[:, 0]))
        reach = np.abs(estimate).max()
        colors = {"cmap": style.DIVERGING, "vmin": -reach, "vmax": reach}
        if self.term == "mean":
            colors = {"cmap": "viridis"}
        self.mesh_ = ax.pcolormesh(x, y, estimate, rasterized=True, **colors)
        ax.figure.colorbar(self.mesh_, ax=ax, label=_effect_label(self.term))
        excluded = ((lower > 0) | (upper < 0)) & (self.term != "mean")
        self.region_ = None
        if excluded.any():
            # Each cell's value at both its edges makes the outline follow the cells.
            cells = excluded.repeat(2, axis=0).repeat(2, axis=1).astype(float)
            corners = (x.repeat(2)[1:-1], y.repeat(2)[1:-1], cells)
            self.region_ = ax.contourf(*corners, levels=[0.5, 1.5], colors="none", hatches=["/"])
            if not excluded.all():
                ax.contour(*corners, levels=[0.5], colors="black", linewidths=1)
        if self.term != "mean":
            where = (
                "Hatched: the band excludes zero"
                if excluded.any()
                else "The band holds zero everywhere"
            )
            ax.set_title(where, size=10, loc="left")
        style.position_axis(ax.xaxis, grid)
        if np.isnan(days).all():
            ax.set_yticks([])
        else:
            ax.set_ylabel(style.literal(self.axis))
            ax.locator_params(axis="y", integer=True)
        return self


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


class CovariateDisplay:
    """Each covariate's curve, per unit, with simultaneous (pale) and pointwise bands.

    Parameters
    ----------
    tables : dict of DataFrame
        From ``FunctionalCrossoverModel.effect``, by term.
    clock : bool, default=False
        Whether positions are hours of the day.

    Attributes
    ----------
    figure_, axes_, lines_, bands_

    Examples
    --------
    >>> from prolific_sk import CovariateDisplay, FunctionalCrossoverModel, make_crossover
    >>> curves, design = make_crossover(20, random_state=0)
    >>> model = FunctionalCrossoverModel().fit(curves, design.assign(age=design["subject"] % 7))
    >>> CovariateDisplay.from_estimator(model).axes_[0].get_title()
    'age'
    """

    def __init__(self, tables: dict[str, pd.DataFrame], *, clock: bool = False) -> None:
        self.tables = tables
        self.clock = clock

    @classmethod
    def from_estimator(
        cls, estimator: Any, terms: list[str] | None = None, *, level: float = 0.95, ax: Any = None
    ) -> Self:
        """Draw the covariates of a fitted model.

        Parameters
        ----------
        estimator : FunctionalCrossoverModel, or a Pipeline that ends in one
        terms : list of str, optional
            By default every covariate. Period curves, such as ``"period[2]"``, may be named too.
        level : float, default=0.95
        ax : axes or array of axes, optional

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
        return cls(tables, clock=model.clock_).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, one axes or one for each covariate, or on a new figure."""
        count = len(self.tables)
        self.axes_ = style.panels(ax, count, 2 if count == 4 else 3, sharey=False)
        self.figure_, self.lines_, self.bands_ = self.axes_[0].figure, [], []
        for panel, (name, table) in zip(self.axes_, self.tables.items()):
            if table["day"].notna().any():
                raise ValueError(f"{name!r} varies with the day: draw it with EffectDisplay.")
            line, band = _draw_band(
                panel, table, Grid(table["position"].to_numpy(), self.clock), True
            )
            self.lines_.append(line)
            self.bands_.append(band)
            panel.set_title(style.literal(name), size=10)
            panel.set_ylabel("Change per unit")
        return self
