"""``prolific power``: the pilot, and the effect that is put on it."""

from argparse import Namespace
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from prolific_sk._cli.estimators import span
from prolific_sk._cli.reading import reading_options
from prolific_sk._datasets import make_crossover
from prolific_sk._io.days import USUAL_WEAR_HOURS
from prolific_sk._io.read_options import ReadKeywords
from prolific_sk._io.readers import read_pilot
from prolific_sk._notes import emit, naming, tell
from prolific_sk._planning.effects import EffectShape, PlannedEffect
from prolific_sk._planning.pilot import Simulator
from prolific_sk._planning.simulation import SimulationOptions
from prolific_sk._questions.contrasts import read_weights
from prolific_sk._trial.baseline import adjust_for_baseline, table_in_window
from prolific_sk._trial.checked import by_channel
from prolific_sk._trial.columns import unused_note
from prolific_sk._trial.curves import are_counts, check_curves
from prolific_sk._trial.design import Doses
from prolific_sk._trial.grid import Grid, label_number
from prolific_sk._trial.sequences import PAPER_SEQUENCES


@dataclass(frozen=True)
class EffectSize:
    """``--effect``: a ratio if it was a percentage, and otherwise the number to add."""

    value: float
    is_ratio: bool

    @classmethod
    def read(cls, text: str) -> "EffectSize":
        number, is_ratio = label_number(text.strip().removesuffix("%")), text.strip().endswith("%")
        if number is None or (is_ratio and number <= -100):
            raise ValueError(
                f"--effect must be a number, or a change above -100% such as 20%, not {text!r}."
            )
        return cls(1 + number / 100 if is_ratio else number, is_ratio)

    def part(self, share: float | np.ndarray) -> float | np.ndarray:
        """The effect at a share of its strength."""
        return self.value**share if self.is_ratio else self.value * share


@dataclass(frozen=True)
class PowerSource:
    """The first two arguments of ``estimate_power``, their grid, and the design's options."""

    curves: pd.DataFrame | Simulator
    design: pd.DataFrame | None
    grid: Grid
    options: SimulationOptions

    @property
    def has_counts(self) -> bool:
        return are_counts(np.asarray(self.curves, dtype=float))


def read_source(args: Namespace, size: EffectSize) -> PowerSource:
    sequences = args.sequences and [letters.upper().replace("0", "-") for letters in args.sequences]
    if not args.files:
        needs_pilot = {
            "--activity": args.activity,
            "An effect in percent": size.is_ratio,
            "--baseline": args.baseline,
            "--window": args.window,
        }
        for option, given in needs_pilot.items():
            if given:
                raise ValueError(f"{option} needs pilot records. Give a FILE.")
        simulator = partial(
            make_crossover,
            sequences=sequences or PAPER_SEQUENCES,
            n_days=args.days_per_period,
            dropout=args.dropout,
        )
        return PowerSource(simulator, None, Grid(np.linspace(0, 1, 101)), {})
    curves, table = _cut(args, *_read_pilot(args))
    grid = check_curves(None, next(iter(by_channel(curves).values()))).grid()
    if args.activity and not grid.clock:
        grid = Grid(np.arange(len(grid)) * 24 / len(grid), clock=True)
    options = SimulationOptions(
        days_per_period=args.days_per_period, dropout=args.dropout, sequences=sequences
    )
    return PowerSource(curves, table, grid, options)


def _read_pilot(args: Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    wear: ReadKeywords = {"min_wear": USUAL_WEAR_HOURS} if args.activity else {}
    pilot = read_pilot(args.files, **(wear | reading_options(args)))
    curves, table = pilot.curves, pilot.design
    emit(*([unused_note(pilot.unused_columns)] if pilot.unused_columns else []))
    if "subject" not in table:
        raise ValueError("The pilot has no subject column. Name it with --subject.")
    if "treatment" in table and table["treatment"].nunique() > 1:
        tell(
            "pilot-labels",
            "The pilot's treatment labels were ignored. Any real effect in it counts as noise.",
        )
    if "date" in table and "day" not in table:
        periods = table.groupby([key for key in ("subject", "period") if key in table])
        table["day"] = (table["date"] - periods["date"].transform("min")).dt.days + 1
    return curves, table.drop(columns=["date", "start", "end"], errors="ignore")


def _cut(
    args: Namespace, curves: pd.DataFrame, table: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The effect must not reach the baseline, so that is taken off first."""
    if args.baseline:
        if args.activity or "period" not in table:
            raise ValueError(
                "--baseline needs a pilot with periods, and cannot go with --activity."
            )
        untreated = table[[key for key in ("subject", "period", "day") if key in table]]
        untreated = untreated.assign(treatment=0)
        curves, adjusted = adjust_for_baseline(curves, untreated, span(args, "baseline"))
        table = table.assign(**adjusted.drop(columns=untreated.columns))
    if args.window and not (args.activity or args.summary_window):
        curves = table_in_window(curves, table.index, span(args, "window"))
    return curves, table


def make_effect(args: Namespace, size: EffectSize, grid: Grid, doses: Doses) -> PlannedEffect:
    """With ``doses``, each arm has a share of the effect, and the furthest from the control all.

    With a contrast and no doses, the arms get the smallest effects that give it that size.
    """
    if doses is None and args.contrast:
        arms = sorted({*"".join(args.sequences or "AB").upper()} - {"-", "0", "B"})
        with naming(f"The contrast {args.contrast[0]!r}"):
            weights = read_weights(args.contrast[0], ["B", *arms])
        shares = (weights[1:] - weights[0]) / (weights @ weights)
        return {arm: _of_one_arm(args, size, grid, share) for arm, share in zip(arms, shares)}
    if doses is None:
        return _of_one_arm(args, size, grid, 1)
    scores: dict[Hashable, float]
    scores = doses if isinstance(doses, dict) else {arm: rank for rank, arm in enumerate(doses)}
    if "B" not in scores or len(set(scores.values())) == 1:
        raise ValueError("--doses needs the letters of --sequences, B as the control: B=0 A=1 C=2.")
    above = {arm: score - scores["B"] for arm, score in scores.items() if arm != "B"}
    furthest = max(above.values(), key=abs)
    return {arm: _of_one_arm(args, size, grid, dose / furthest) for arm, dose in above.items()}


def _of_one_arm(args: Namespace, size: EffectSize, grid: Grid, share: float) -> EffectShape:
    if not args.effect_window:
        return float(size.part(share))
    first, last = map(grid.locate, span(args, "effect_window"))
    after, before = grid.positions >= first, grid.positions <= last
    inside = after | before if grid.clock and first > last else after & before
    if not inside.any():
        raise ValueError(
            "--effect-window holds no grid point; the curves run from "
            f"{grid.label(grid.positions[0])} to {grid.label(grid.positions[-1])}."
        )
    return lambda position, day: np.broadcast_to(
        size.part(np.where(inside, share, 0)), position.shape
    )
