"""Displays of a fitted MarginalFPCA."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from prolific_sk.data.grid import Grid
from prolific_sk.fpca import MarginalFPCA
from prolific_sk.plotting import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PIXELS = 400


@dataclass(eq=False, repr=False)
class EigenfunctionDisplay:
    """The leading eigenfunctions, with the share of variance of each.

    Parameters
    ----------
    positions : ndarray of shape (n_points,)
    components : ndarray of shape (n_components, n_points)
    shares : ndarray of shape (n_components,)
    clock : bool, default=False
        Whether positions are hours of the day.

    Attributes
    ----------
    figure_, ax_, lines_

    Examples
    --------
    >>> from prolific_sk import EigenfunctionDisplay, MarginalFPCA, make_crossover
    >>> fpca = MarginalFPCA(pve=0.9).fit(*make_crossover(20, random_state=0))
    >>> len(EigenfunctionDisplay.from_estimator(fpca).lines_)
    2
    """

    positions: np.ndarray
    components: np.ndarray
    shares: np.ndarray
    _: KW_ONLY
    clock: bool = False

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, *, n_components: int = 5, ax: Axes | None = None
    ) -> Self:
        """Draw at most ``n_components`` from a fitted MarginalFPCA, test or Pipeline."""
        fpca = style.fitted(estimator, MarginalFPCA)
        shown = fpca.components_[:n_components], fpca.explained_variance_ratio_[:n_components]
        return cls(fpca.grid_, *shown, clock=fpca.decomposition_.grid.clock).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        self.ax_ = ax = style.one_panel(ax)
        self.figure_, self.lines_ = ax.figure, []
        ax.axhline(0, color="0.7", linewidth=0.8)
        for index, (component, share) in enumerate(zip(self.components, self.shares)):
            self.lines_ += ax.plot(
                self.positions,
                component,
                style.DASHES[index % len(style.DASHES)],
                color=style.COLORS[index % len(style.COLORS)],
                label=f"{index + 1}: {share:.1%}",
            )
        ax.legend(title="Share of variance", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        ax.set_ylabel("Eigenfunction")
        style.tidy(ax, Grid(self.positions, self.clock))
        style.use_fallback_fonts(self.figure_)
        return self


@dataclass(eq=False, repr=False)
class CorrelationDisplay:
    """The smoothed marginal correlation between every two positions.

    Parameters
    ----------
    positions : ndarray of shape (n_points,)
    correlation : ndarray of shape (n_points, n_points)
    clock : bool, default=False
        Whether positions are hours of the day.

    Attributes
    ----------
    figure_, ax_, mesh_

    Examples
    --------
    >>> from prolific_sk import CorrelationDisplay, MarginalFPCA, make_crossover
    >>> fpca = MarginalFPCA().fit(*make_crossover(20, random_state=0))
    >>> CorrelationDisplay.from_estimator(fpca).correlation.shape
    (101, 101)
    """

    positions: np.ndarray
    correlation: np.ndarray
    _: KW_ONLY
    clock: bool = False

    @classmethod
    def from_estimator(cls, estimator: BaseEstimator, *, ax: Axes | None = None) -> Self:
        """Draw from a fitted MarginalFPCA, test or Pipeline, at up to 400 positions."""
        decomposition = style.fitted(estimator, MarginalFPCA).decomposition_
        shown = style.spread_evenly(np.arange(len(decomposition.grid)), _MOST_PIXELS)
        factors = decomposition.eigenfunctions[:, shown].T * np.sqrt(decomposition.eigenvalues)
        factors /= np.maximum(np.linalg.norm(factors, axis=1, keepdims=True), 1e-300)
        grid = decomposition.grid
        return cls(grid.positions[shown], factors @ factors.T, clock=grid.clock).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        self.ax_ = ax = style.one_panel(ax, (5.6, 4.5))
        self.figure_ = ax.figure
        signed = {"cmap": style.DIVERGING, "vmin": -1, "vmax": 1}
        colors: dict[str, Any] = (
            signed if self.correlation.min() < 0 else {"cmap": "viridis", "vmax": 1}
        )
        corners = (self.positions, self.positions, self.correlation)
        self.mesh_ = ax.pcolormesh(*corners, rasterized=True, **colors)
        ax.figure.colorbar(self.mesh_, ax=ax, label="Correlation")
        ax.set_aspect("equal")
        for axis in (ax.xaxis, ax.yaxis):
            style.position_axis(axis, Grid(self.positions, self.clock))
        style.use_fallback_fonts(self.figure_)
        return self
