"""What the displays share: colours, axes, and text that stays text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from prolific_sk.data.grid import Grid, clock_label
from prolific_sk.plotting.fonts import use_fallback_fonts as use_fallback_fonts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Okabe and Ito's palette, which readers with any common colour-vision deficiency can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
DIVERGING = "RdBu_r"

# Where a display of several panels draws: on these axes, in the place of one, or on a new figure.
Panels: TypeAlias = "Axes | Sequence[Axes] | ArrayLike | None"
Estimator = TypeVar("Estimator", bound=BaseEstimator)


def fitted(estimator: BaseEstimator, kind: type[Estimator], name: str = "") -> Estimator:
    """The estimator of this kind inside a search or at the end of a Pipeline."""
    estimator = getattr(estimator, "best_estimator_", estimator)
    estimator = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    for part in ("pooled_", "fpca_"):
        if not isinstance(estimator, kind):
            estimator = getattr(estimator, part, estimator)
    if isinstance(estimator, dict):
        raise ValueError("Each channel has directions of its own. Pass test.fpca_[channel].")
    if not isinstance(estimator, kind):
        name = name or ("test" if kind.__name__ == "TwoStageTest" else kind.__name__)
        raise ValueError(f"This display needs a fitted {name}, not {type(estimator).__name__}.")
    check_is_fitted(estimator)
    return estimator


def literal(text: object) -> str:
    """A user's label, with nothing in it read as mathematics."""
    return str(text).replace("$", r"\$")


def with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({unit})" if unit else label


def one_panel(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def panels(ax: Panels, count: int, columns: int, *, sharey: bool = True) -> np.ndarray:
    """``count`` axes: those given, a grid in the place of one given, or a new figure's."""
    columns = min(columns, count)
    rows = -(-count // columns)
    if ax is None:
        import matplotlib.pyplot as plt

        size = (max(6.4, 2.7 * columns + 0.6), max(3.4, 2.2 * rows + 0.8))
        figure = plt.figure(figsize=size, layout="constrained")
        axes = figure.subplots(rows, columns, sharey=sharey, squeeze=False).ravel()
    elif len(given := np.array(ax, dtype=object).ravel()) >= count:
        return given[:count]
    elif len(given) == 1:
        [outer] = given
        outer.set_axis_off()
        axes = np.ravel(outer.get_subplotspec().subgridspec(rows, columns).subplots(sharey=sharey))
    else:
        raise ValueError(f"This display needs one axes or {count}, not {len(given)}.")
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def position_axis(axis: Axis, grid: Grid, most_ticks: int = 7) -> None:
    """Label an x or y axis with the grid's positions, as clock times or names if they are."""
    from matplotlib.ticker import FuncFormatter, MultipleLocator

    axis.set_label_text("Time of day" if grid.clock else "Position")
    if grid.names is not None:
        name_ticks(axis, grid.positions, map(grid.label, grid.positions))
    elif grid.clock:
        span = np.ptp(grid.positions)
        steps = (1 / 60, 5 / 60, 0.25, 0.5, 1, 2, 3, 4, 6, 12)
        axis.set_major_locator(
            MultipleLocator(next((s for s in steps if span / s < most_ticks), 24))
        )
        axis.set_major_formatter(FuncFormatter(lambda hours, _: clock_label(hours)))


def name_ticks(axis: Axis, places: ArrayLike, names: Iterable[str]) -> None:
    """Many or long names are set at an angle."""
    labels = list(map(literal, names))
    slanted: dict[str, Any] = {"rotation": 30, "ha": "right"} if sum(map(len, labels)) > 48 else {}
    axis.set_ticks(places, labels, **slanted)


def tidy(ax: Axes, grid: Grid | None = None, most_ticks: int = 7) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    if grid is not None:
        position_axis(ax.xaxis, grid, most_ticks)
        ax.margins(x=0)


def spread_evenly(values: np.ndarray, count: int) -> np.ndarray:
    """At most ``count`` of the values, from the first to the last."""
    return values[np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))]
