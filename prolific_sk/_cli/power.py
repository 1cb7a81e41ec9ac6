"""``prolific power``: the pilot, the effect that is put on it, and the simulated trials."""

import io
import json
import math
import sys
from argparse import Namespace
from collections.abc import Hashable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline

from prolific_sk._cli import estimators
from prolific_sk._cli.estimators import reading_options, span
from prolific_sk._cli.plan import save_plan
from prolific_sk._datasets import make_crossover
from prolific_sk._io.days import USUAL_WEAR_HOURS
from prolific_sk._io.read_options import ReadKeywords
from prolific_sk._io.readers import read_pilot
from prolific_sk._io.sources import list_files
from prolific_sk._notes import caution, collect, emit, naming, tell
from prolific_sk._output.files import check_outputs, table_files, write_whole
from prolific_sk._output.formats import FORMAT_VERSION, plain_value
from prolific_sk._parameters import draw_seed
from prolific_sk._planning.effects import EffectShape, PlannedEffect
from prolific_sk._planning.pilot import Simulator
from prolific_sk._planning.power import (
    PowerTarget,
    detectable_effect,
    estimate_power,
    required_subjects,
)
from prolific_sk._planning.simulation import SimulationOptions
from prolific_sk._plots.method import PowerCurveDisplay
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


_WAYS = {"ratio": "every count is scaled", "bouts": "the time spent active changes"}
_ADDED_TO_LOGS = (
    "With --activity, a plain --effect is added to log(1 + count), also in minutes at rest. No "
    "treatment does that, and the power may be far too high. Give a change such as --effect 20%."
)


def power(args: Namespace) -> str:
    if args.target is None and not args.subjects:
        raise ValueError("Give --subjects to estimate power, or --target to find the trial's size.")
    if args.target is not None and len(args.subjects or []) > 1:
        raise ValueError("With --target, give one number of --subjects, or none.")
    args.seed = draw_seed(args.seed)
    size, (test, doses) = EffectSize.read(args.effect), _planned_test(args)
    reading_options(args)
    if args.save_plan:
        return save_plan(args)
    inputs = [*(list_files(args.files) if args.files else []), *filter(None, [args.plan])]
    table_path = args.tables and args.tables / "power.csv"
    check_outputs(filter(None, [table_path, args.plot]), inputs)

    with collect() as notes:
        emit(*(args.protocol.notes() if args.protocol else []))
        source = read_source(args, size)
    effect, scales = make_effect(args, size, source.grid, doses), _scales(args, size, source)
    curves, targets = {}, {}
    for scale in scales:
        with naming(f"If {_WAYS[scale]}" if len(scales) > 1 else None):
            outcome = _simulate(args, test, source, effect, scale)
        if isinstance(outcome, PowerTarget):
            curves[scale], targets[scale] = outcome.curve, outcome
        else:
            curves[scale] = outcome
    table, result, lines = _larger_target(args, size, targets) if targets else _lower_power(curves)

    contents = table_files(args.tables, {"power": table}, inputs) if args.tables else {}
    if args.plot:
        contents[args.plot] = _plot(curves, args.target, args.plot)
    write_whole(contents, inputs)
    if args.json:
        result = {
            "format_version": FORMAT_VERSION,
            "seed": args.seed,
            "simulated_pilot": not args.files,
            "effect_scales": scales,
            "effect_spread": args.effect_spread,
            **result,
            "power": table.to_dict("records"),
            "notes": notes,
            "plan": args.protocol and asdict(args.protocol),
        }
        return json.dumps(plain_value(result), indent=2)
    shown = table.to_string(index=False, float_format="{:.3f}".format)
    return "\n\n".join([*_assumed(args, scales), *lines, shown, f"Seed {args.seed}"])


def _planned_test(args: Namespace) -> tuple[BaseEstimator, Doses]:
    """The primary question if there is one, and the doses."""
    test, activity = estimators.choose_test(args), estimators.choose_activity(args)
    if args.factors:
        raise ValueError(
            "A planned trial has only the letters of --sequences. Write the effect of a factor "
            "in these, like --contrast '(A + C) / 2 - (B + D) / 2'."
        )
    if (primary := estimators.choose_primary(args)) is None:
        tested = estimators.with_search(test.set_params(carryover=args.allow_for_carryover), args)
        return make_pipeline(activity, tested) if activity else tested, test.doses
    if primary.window is None and activity:
        primary.set_params(window=span(args, "window"))
    return primary, test.doses


def _scales(args: Namespace, size: EffectSize, source: PowerSource) -> list[str]:
    if size.is_ratio:
        return list(_WAYS) if args.activity or source.has_counts else ["ratio"]
    if args.activity:
        caution("added-to-logs", _ADDED_TO_LOGS)
    return ["log" if args.activity else "additive"]


def _simulate(
    args: Namespace, test: BaseEstimator, source: PowerSource, effect: PlannedEffect, scale: str
) -> pd.DataFrame | PowerTarget:
    inputs = (test, source.curves, source.design, effect)
    options: SimulationOptions = {
        **source.options,
        "effect_scale": scale,
        "effect_spread": args.effect_spread,
        "n_resamples": None,
        "n_jobs": args.jobs,
        "random_state": args.seed,
        "verbose": sys.stderr.isatty(),
    }
    if args.target is None:
        return estimate_power(*inputs, args.subjects, n_trials=args.trials, **options)
    if args.subjects:
        n_subjects = args.subjects[0]
        return detectable_effect(*inputs, n_subjects, args.target, n_trials=args.trials, **options)
    return required_subjects(*inputs, args.target, n_trials=args.trials, **options)


class PowerAnswer(NamedTuple):
    table: pd.DataFrame
    for_json: dict[str, object]
    sentences: list[str]


def _lower_power(curves: dict[str, pd.DataFrame]) -> PowerAnswer:
    if len(curves) == 1:
        return PowerAnswer(next(iter(curves.values())), {}, [])
    scaled, bouts = curves["ratio"], curves["bouts"]
    table = pd.concat([scaled, bouts]).sort_values("power", kind="stable").groupby(level=0).head(1)
    table = table.sort_index().assign(power_ratio=scaled["power"], power_bouts=bouts["power"])
    line = (
        f"power_ratio is the power if {_WAYS['ratio']}, and power_bouts if {_WAYS['bouts']}. "
        "Rely on the column power, which is the lower of the two."
    )
    return PowerAnswer(table, {}, [line])


def _larger_target(
    args: Namespace, size: EffectSize, targets: dict[str, PowerTarget]
) -> PowerAnswer:
    name = "detectable_effect" if args.subjects else "required_subjects"
    weaker = max(targets, key=lambda scale: targets[scale].estimate)
    ends = {scale: _ends(args, size, target) for scale, target in targets.items()}

    def shown(value: float) -> str:
        is_change = args.subjects and size.is_ratio and math.isfinite(value)
        return f"{value - 1:+.1%}" if is_change else f"{value:.3g}"

    def with_interval(scale: str) -> str:
        estimate, lower, upper = map(shown, ends[scale].values())
        return f"{estimate} (95% simulation interval {lower} to {upper})"

    heading = "Detectable effect" if args.subjects else "Required subjects"
    sentence = f"{heading} for {args.target:.0%} power: {with_interval(weaker)}."
    result = {"target": args.target, name: ends[weaker]}
    if len(targets) > 1:
        [other] = set(targets) - {weaker}
        sentence += (
            f" This assumes that {_WAYS[weaker]}, which is harder to detect. If {_WAYS[other]}, "
            f"it is {with_interval(other)}."
        )
        result |= {"weaker": weaker, "by_effect_scale": ends}
    return PowerAnswer(targets[weaker].curve, result, [sentence])


def _ends(args: Namespace, size: EffectSize, target: PowerTarget) -> dict[str, float]:
    """In subjects, as a ratio, or in the effect's own units."""
    values = [target.estimate, target.lower, target.upper]
    ratios = [target.ratio, target.ratio_lower, target.ratio_upper]
    if target.ratio is not None:
        values = [ratio for ratio in ratios if ratio is not None]
    elif args.subjects:
        values = [size.value * value for value in values]
    return {"estimate": values[0], "lower": min(values[1:]), "upper": max(values[1:])}


def _assumed(args: Namespace, scales: list[str]) -> list[str]:
    lines = []
    if not args.files:
        lines.append("No pilot was given: these figures are for the paper's simulated data.")
    spread = f"vary with a CV of {args.effect_spread:g}" if args.effect_spread else "are all alike"
    lines.append(f"The subjects' responses {spread} (--effect-spread).")
    if scales == ["ratio"]:
        lines.append("The pilot's values are not counts, so the effect scales each of them.")
    if args.summary or args.curve_equivalence or args.contrast:
        lines.append("The power is that of the primary question.")
    n_arms = len(set("".join(args.sequences or ()).upper()) - set("-0"))
    if args.contrast and not args.doses:
        others = " A trial succeeds if any contrast is significant." if args.contrast[1:] else ""
        lines.append(f"The contrast {args.contrast[0]} has the size of the effect.{others}")
    elif args.doses:
        lines.append("The effect is that of the highest dose, and the others' are in proportion.")
    elif n_arms > 2:
        lines.append("Every active arm has the whole effect.")
    if plan := args.protocol:
        lines.append(f"Plan: {plan.file} (SHA-256 {plan.sha256})")
        lines += [f"The command line overrode it: {override}." for override in plan.overrides]
    return ["\n".join(lines)]


def _plot(curves: dict[str, pd.DataFrame], target: float | None, path: Path) -> bytes:
    from matplotlib.figure import Figure

    figure, picture = Figure((6.4, 4.0), layout="constrained"), io.BytesIO()
    ax = figure.subplots()
    for scale, table in curves.items():
        label = f"If {_WAYS[scale]}" if len(curves) > 1 else None
        PowerCurveDisplay.from_results(table, target=target, ax=ax, label=label)
    figure.savefig(picture, format=path.suffix[1:] or "png", dpi=130)
    return picture.getvalue()
