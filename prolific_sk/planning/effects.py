"""What the treatment does to the curves of a simulated trial."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from prolific_sk.data.curves import are_counts
from prolific_sk.data.design_columns import read_arms, read_indicator, read_numbers
from prolific_sk.data.grid import Grid
from prolific_sk.formatting import listing, option
from prolific_sk.notes import caution
from prolific_sk.parameters import check_choice
from prolific_sk.planning.count_changes import change_bouts, scale_counts
from prolific_sk.planning.curve_layout import CurveLayout

RATIO_SCALES = ("ratio", "bouts")
_USUAL_RATIOS = (0.5, 5.0)
_LARGEST_SPREAD = 3
_MANY_ZEROS = 0.2

# An effect is a number, or a function of arrays of positions and days. A planned effect may also be
# a dict with one of these for each arm.
EffectShape: TypeAlias = float | Callable[[np.ndarray, np.ndarray], ArrayLike]
PlannedEffect: TypeAlias = EffectShape | Mapping[Hashable, EffectShape]


@dataclass(frozen=True)
class Effect:
    """The options of ``estimate_power`` that describe the effect.

    ``arms`` are the planned arms if there is a pilot, and None for a simulator.
    """

    treatment: PlannedEffect | None
    carryover: EffectShape | None
    scale: str
    spread: float
    channels: Sequence[Hashable] | None
    arms: list[Hashable] | None

    def __post_init__(self) -> None:
        check_choice("effect_scale", self.scale, ("additive", "log", *RATIO_SCALES))
        if not (isinstance(self.spread, Real) and 0 <= self.spread <= _LARGEST_SPREAD):
            raise ValueError(
                f"{option('effect_spread', '--effect-spread')} is a coefficient of variation from "
                f"0 to {_LARGEST_SPREAD}, such as 0.5 for 50%, not {self.spread!r}."
            )
        if self.is_absent and (self.spread or self.channels is not None):
            raise ValueError("effect_spread and effect_channels need an effect. Give one.")

    @property
    def is_absent(self) -> bool:
        return self.treatment is None and self.carryover is None

    @property
    def is_ratio(self) -> bool:
        return self.scale in RATIO_SCALES

    def apply(
        self,
        values: np.ndarray,
        layout: CurveLayout,
        design: pd.DataFrame,
        multiple: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Treat the float ``values`` in place. ``multiple`` scales the effect or its logarithm."""
        response = self._responses(design, rng)
        for rows, columns, grid, size in self._sizes(layout, design):
            old = values[rows, columns]
            size = (
                self._before_spread(multiple * np.log(size)) if self.is_ratio else multiple * size
            )
            if self.spread:
                size = size * response[rows, None]
            if self.scale == "additive":
                values[rows, columns] = old + size
            elif self.scale == "log":
                values[rows, columns] = np.maximum((1 + old) * np.exp(size) - 1, 0)
            elif self.scale == "ratio":
                values[rows, columns] = scale_counts(old, np.exp(size), rng)
            else:
                values[rows, columns] = change_bouts(old, np.exp(size), grid, rng)
        return values

    def affected(self, design: pd.DataFrame) -> np.ndarray:
        """Which curves the treatment or its carryover acts on."""
        marked = np.zeros(len(design), dtype=bool)
        for rows, _ in self._parts(design):
            marked |= rows
        return marked

    def is_fixed(self, layout: CurveLayout, design: pd.DataFrame) -> bool:
        """Whether the effect on a curve is the same in every simulated trial.

        A user's function may draw random numbers, so it is called twice and the results are
        compared.
        """
        if self.is_ratio or self.spread:
            return False
        twice = zip(self._sizes(layout, design), self._sizes(layout, design))
        return all(np.array_equal(first[-1], second[-1]) for first, second in twice)

    def peak(self, layout: CurveLayout, design: pd.DataFrame) -> float:
        """The size that is furthest from no effect."""
        sizes = [size.ravel() for *_, size in self._sizes(layout, design)]
        every = np.concatenate([[float(self.is_ratio)], *sizes])
        return float(every[np.argmax(np.abs(np.log(every) if self.is_ratio else every))])

    def check(self, values: np.ndarray, layout: CurveLayout, design: pd.DataFrame) -> None:
        """Refuse or warn of an effect that does not suit these untreated curves."""
        for rows, columns, _, size in self._sizes(layout, design):
            if self.is_ratio:
                _check_ratio(values[rows, columns], size, self.scale)
            else:
                _check_added(values[rows, columns], size, self.scale)

    def _responses(self, design: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        """For each curve, the factor by which its subject responds. The factors have mean 1."""
        if not self.spread:
            return np.ones(len(design))
        subject, labels = pd.factorize(design["subject"])
        return rng.gamma(self.spread**-2, self.spread**2, len(labels))[subject]

    def _before_spread(self, log_ratio: np.ndarray) -> np.ndarray:
        """The log ratio that gives the planned mean ratio after subjects' factors are applied."""
        # For G gamma with mean 1 and variance v, E exp(bG) = (1 - bv)^(-1/v). Solve that for b.
        variance = self.spread**2
        return -np.expm1(-log_ratio * variance) / variance if variance else log_ratio

    def _sizes(
        self, layout: CurveLayout, design: pd.DataFrame
    ) -> Iterator[tuple[np.ndarray, slice, Grid, np.ndarray]]:
        """The rows, columns, grid and size of each part of the effect."""
        day = read_numbers(design["day"]) if "day" in design else np.zeros(len(design))
        for rows, effect in self._parts(design):
            for columns, grid in self._moved(layout) if rows.any() else ():
                size = _surface(effect, grid.positions, day[rows])
                if "day" not in design and np.any(
                    size != _surface(effect, grid.positions, day[rows] + 1)
                ):
                    raise ValueError(
                        "The effect changes with the day, but the design has no 'day' column."
                    )
                if self.is_ratio and size.min() <= 0:
                    raise ValueError(
                        f"With effect_scale={self.scale!r} an effect is a ratio above 0, not "
                        f"{size.min():g}: 1.2 is a rise of 20%, 0.8 a fall of 20%, and 1 no change."
                    )
                yield rows, columns, grid, size

    def _parts(self, design: pd.DataFrame) -> list[tuple[np.ndarray, EffectShape]]:
        arm, arms = read_arms(design["treatment"])
        if isinstance(self.treatment, Mapping):
            arms = self.arms or arms
            if not set(self.treatment) <= set(arms[1:]):
                raise ValueError(f"effect must be keyed by the active arms {listing(arms[1:])}.")
            parts = [(arm == arms.index(name), value) for name, value in self.treatment.items()]
        else:
            parts = [] if self.treatment is None else [(arm > 0, self.treatment)]
        if self.carryover is not None:
            if "carryover" not in design:
                raise ValueError("carryover_effect needs a 'carryover' column from the simulator.")
            parts.append((read_indicator(design["carryover"]), self.carryover))
        return parts

    def _moved(self, layout: CurveLayout) -> list[tuple[slice, Grid]]:
        if self.channels is None:
            return list(layout.channels.values())
        if None in layout.channels:
            raise ValueError("effect_channels was given, but the curves have no channels.")
        names = set([self.channels] if np.isscalar(self.channels) else self.channels)
        if not names or not names <= set(layout.channels):
            raise ValueError(
                f"effect_channels must list some of the channels {listing(layout.channels, 20)}, "
                f"not {self.channels!r}."
            )
        return [part for name, part in layout.channels.items() if name in names]


def _surface(effect: EffectShape, position: np.ndarray, day: np.ndarray) -> np.ndarray:
    position, day = np.broadcast_arrays(position, day[:, None])
    given = effect(position, day) if callable(effect) else effect
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((), position.shape) or not np.isfinite(values).all():
        raise ValueError(
            "effect must be a number, or a function of (position, day) that returns finite values "
            "in the shape of its two arrays. For '20%', write 1.2 with effect_scale='ratio' or "
            "'bouts'."
        )
    return values


def _check_ratio(values: np.ndarray, ratio: np.ndarray, scale: str) -> None:
    if np.any(values < 0):
        if scale == "bouts":
            raise ValueError(
                "effect_scale='bouts' is for counts, but some values are negative. Set a "
                "missing-value code to NaN, or use another scale."
            )
        caution(
            "ratio-of-negative-values",
            "Some values are negative, and a ratio above 1 lowers them. Check whether the effect "
            "should be added instead.",
        )
    if ratio.min() < _USUAL_RATIOS[0] or ratio.max() >= _USUAL_RATIOS[1]:
        odd = ratio.min() if ratio.min() < _USUAL_RATIOS[0] else ratio.max()
        in_python = (
            f"With effect_scale={scale!r} an effect is a ratio, so {odd:.3g} was taken as a change "
            f"of {odd - 1:+.0%}. A rise of 20% is 1.2, and a fall of 20% is 0.8."
        )
        unusual = f"A change of {odd - 1:+.0%} is unusually large. Check --effect."
        caution("unusual-ratio", option(in_python, unusual))


def _check_added(values: np.ndarray, size: np.ndarray, scale: str) -> None:
    measured = np.isfinite(values) & (size != 0)
    zeros = np.sum(measured & (values == 0)) / max(measured.sum(), 1)
    if zeros >= _MANY_ZEROS and (scale == "log" or are_counts(values)):
        remedy = option(
            "Use effect_scale='ratio' and 'bouts' with an effect such as 1.2, and rely on the "
            "lower power.",
            "Give a percentage, such as --effect 20%.",
        )
        caution(
            "effect-on-zeros",
            f"{zeros:.0%} of the counts are zero, and this effect changes them too. No treatment "
            f"does that, so the power may be far too high. {remedy}",
        )
