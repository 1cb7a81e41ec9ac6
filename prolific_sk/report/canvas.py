"""A report's figures as pictures: laid out by fixed margins, and drawn in one pass."""

import base64
import gc
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from prolific_sk.plotting.fonts import use_fallback_fonts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DPI = 120
_WIDTH = 8.6


class Picture(NamedTuple):
    caption: str
    png: str


@contextmanager
def garbage_collector_paused() -> Iterator[None]:
    """Pause the garbage collector: figures create many small objects."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class Canvas:
    """A figure of ``count`` panels that pyplot knows nothing of. Lengths are in inches.

    A layout engine would measure every label twice before the one drawing that counts.
    """

    def __init__(
        self,
        count: int = 1,
        *,
        height: float = 2.3,
        columns: int = 3,
        sharey: bool = False,
        top: float = 0.35,
        left: float = 1.05,
        right: float = 0.25,
        bottom: float = 0.55,
    ) -> None:
        from matplotlib.figure import Figure

        self.columns = 2 if count == 4 else min(columns, count)
        rows, gaps = -(-count // self.columns), (0.4 if sharey else 1.1, 0.9)
        total = top + rows * height + (rows - 1) * gaps[1] + bottom
        width = (_WIDTH - left - right - (self.columns - 1) * gaps[0]) / self.columns
        self.figure = Figure((_WIDTH, total), dpi=_DPI)
        self.figure.set_layout_engine("none")
        grid = self.figure.add_gridspec(
            rows,
            self.columns,
            left=left / _WIDTH,
            right=1 - right / _WIDTH,
            top=1 - top / total,
            bottom=bottom / total,
            wspace=gaps[0] / width,
            hspace=gaps[1] / height,
        )
        self.axes = np.empty(count, object)
        for index in range(count):
            shared = self.axes[0] if sharey else None
            self.axes[index] = ax = self.figure.add_subplot(grid[index], sharey=shared)
            ax.locator_params("y", nbins=5)
            if sharey and index % self.columns:
                ax.yaxis.set_visible(False)

    def picture(self, caption: str) -> Picture:
        for ax in self.axes:
            self._pin_labels(ax)
        use_fallback_fonts(self.figure)
        content = io.BytesIO()
        self.figure.savefig(content, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
        return Picture(caption, base64.b64encode(content.getvalue()).decode())

    def _pin_labels(self, ax: "Axes") -> None:
        """To place a title or an axis's name by itself, matplotlib measures every tick again."""
        width, height = ax.get_position().size * self.figure.get_size_inches()
        ax.set_title(ax.get_title(), y=1.0, size=10)
        ax.xaxis.set_label_coords(0.5, -0.3 / height)
        ax.yaxis.set_label_coords(-0.6 / width, 0.5)
