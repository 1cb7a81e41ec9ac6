"""``prolific power``: simulating the trial, in each way that its effect could come about."""

import io
import json
import math
import sys
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.pipeline import make_pipeline

from prolific_sk.cli import estimators, saving
from prolific_sk.cli.power_inputs import Size, Source, make_effect, read_source
from prolific_sk.cli.reading import reading_options
from prolific_sk.exceptions import naming
from prolific_sk.io.sources import list_files
from prolific_sk.io.writing import check_outputs, csv_bytes, write_whole
from prolific_sk.notes import caution
from prolific_sk.parameters import draw_seed
from prolific_sk.planning.power import estimate_power
from prolific_sk.planning.targets import PowerTarget, detectable_effect, required_subjects
from prolific_sk.plotting.null_and_power import PowerCurveDisplay
from prolific_sk.report.analysis import FORMAT_VERSION, plain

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
    size, (test, doses) = Size.read(args.effect), _planned_test(args)
    reading_options(args)
    if args.save_plan and saving.absent_inputs(args):
        return saving.save_plan_alone(args)
    inputs = [*(list_files(args.files) if args.files else []), *filter(None, [args.plan])]
    table_path = args.tables and args.tables / "power.csv"
    check_outputs(filter(None, [table_path, args.plot, args.save_plan]), inputs)

    source = read_source(args, size)
    effect, scales = make_effect(args, size, source.grid, doses), _scales(args, size, source)
    found = {}
    for scale in scales:
        with naming(f"If {_WAYS[scale]}" if len(scales) > 1 else None):
            found[scale] = _simulate(args, test, source, effect, scale)
    curves = {scale: getattr(own, "curve", own) for scale, own in found.items()}
    if args.target is None:
        table, result, lines = _lower_power(curves)
    else:
        table, result, lines = _larger_target(args, size, found)

    contents = {table_path: csv_bytes(table)} if table_path else {}
    if args.plot:
        contents[args.plot] = _plot(curves, args.target, args.plot)
    write_whole(contents, inputs)
    saved = [saving.save_plan(args, inputs)] if args.save_plan else []
    if args.json:
        result = {
            "format_version": FORMAT_VERSION,
            "seed": args.seed,
            "simulated_pilot": not args.files,
            "effect_scales": scales,
            **result,
            "power": table.to_dict("records"),
            "plan": args.protocol and asdict(args.protocol),
        }
        return json.dumps(plain(result), indent=2)
    shown = table.to_string(index=False, float_format="{:.3f}".format)
    return "\n\n".join([*_assumed(args, scales), *lines, shown, f"Seed {args.seed}", *saved])


def _planned_test(args: Namespace) -> tuple[Any, Any]:
    """The primary question if there is one, and the doses."""
    test, activity = estimators.choose_test(args), estimators.choose_activity(args)
    if (primary := estimators.choose_primary(args)) is None:
        return make_pipeline(activity, test) if activity else test, test.doses
    if primary.window is None and activity:
        primary.set_params(window=estimators.span(args, "window"))
    return primary, test.doses


def _scales(args: Namespace, size: Size, source: Source) -> list[str]:
    if size.is_ratio:
        return list(_WAYS) if args.activity or source.has_counts else ["ratio"]
    if args.activity:
        caution("added-to-logs", _ADDED_TO_LOGS)
    return ["log" if args.activity else "additive"]


def _simulate(args: Namespace, test: Any, source: Source, effect: Any, scale: str) -> Any:
    study = (test, source.curves, source.design, effect)
    options: dict[str, Any] = source.options | {
        "effect_scale": scale,
        "effect_spread": args.effect_spread,
        "n_trials": args.trials,
        "n_resamples": None,
        "n_jobs": args.jobs,
        "random_state": args.seed,
        "verbose": sys.stderr.isatty(),
    }
    if args.target is None:
        return estimate_power(*study, args.subjects, **options)
    if args.subjects:
        return detectable_effect(*study, args.subjects[0], args.target, **options)
    return required_subjects(*study, args.target, **options)


Answer = tuple[pd.DataFrame, dict[str, Any], list[str]]


def _lower_power(curves: dict[str, pd.DataFrame]) -> Answer:
    if len(curves) == 1:
        return next(iter(curves.values())), {}, []
    scaled, bouts = curves["ratio"], curves["bouts"]
    table = pd.concat([scaled, bouts]).sort_values("power", kind="stable").groupby(level=0).head(1)
    table = table.sort_index().assign(power_ratio=scaled["power"], power_bouts=bouts["power"])
    line = (
        f"power_ratio holds if {_WAYS['ratio']}, and power_bouts if {_WAYS['bouts']}. Plan on "
        "power, which is the lower."
    )
    return table, {}, [line]


def _larger_target(args: Namespace, size: Size, found: dict[str, PowerTarget]) -> Answer:
    name = "detectable_effect" if args.subjects else "required_subjects"
    weaker = max(found, key=lambda scale: found[scale].estimate)
    ends = {scale: _ends(args, size, own) for scale, own in found.items()}

    def words(scale: str) -> str:
        estimate, lower, upper = (
            f"{value - 1:+.1%}"
            if args.subjects and size.is_ratio and math.isfinite(value)
            else f"{value:.3g}"
            for value in ends[scale].values()
        )
        return f"{estimate} (95% simulation interval {lower} to {upper})"

    lines = [f"{name.replace('_', ' ').capitalize()} for {args.target:.0%} power: {words(weaker)}."]
    result = {"target": args.target, name: ends[weaker]}
    if len(found) > 1:
        [other] = set(found) - {weaker}
        lines[0] += (
            f" That holds if {_WAYS[weaker]}, which is the harder to find. If {_WAYS[other]}, "
            f"it is {words(other)}."
        )
        result |= {"weaker": weaker, "by_effect_scale": ends}
    return found[weaker].curve, result, lines


def _ends(args: Namespace, size: Size, found: PowerTarget) -> dict[str, Any]:
    """In subjects, as a ratio, or in the effect's own units."""
    values: list[Any] = [found.estimate, found.lower, found.upper]
    if args.subjects and size.is_ratio:
        values = [found.ratio, found.ratio_lower, found.ratio_upper]
    elif args.subjects:
        values = [size.value * value for value in values]
    return {"estimate": values[0], "lower": min(values[1:]), "upper": max(values[1:])}


def _assumed(args: Namespace, scales: list[str]) -> list[str]:
    several = len(set("".join(args.sequences or ()).upper()) - set("-0")) > 2
    said = {
        "No pilot was given: these figures are for the paper's simulated data.": not args.files,
        "The pilot's values are not counts, so the effect scales each of them.": scales
        == ["ratio"],
        "The power is that of the primary question.": args.summary or args.curve_equivalence,
        "Every active arm has the whole effect.": several and not args.doses,
        "The effect is that of the highest dose, and the others' are in proportion.": args.doses,
    }
    lines = [line for line, holds in said.items() if holds]
    if plan := args.protocol:
        lines.append(f"Plan: {plan.file} (SHA-256 {plan.sha256})")
        lines += [f"The command line overrode it: {override}." for override in plan.overrides]
    return ["\n".join(lines)] if lines else []


def _plot(curves: dict[str, pd.DataFrame], target: float | None, path: Path) -> bytes:
    from matplotlib.figure import Figure

    figure, picture = Figure((6.4, 4.0), layout="constrained"), io.BytesIO()
    ax = figure.subplots()
    for scale, table in curves.items():
        label = f"If {_WAYS[scale]}" if len(curves) > 1 else None
        PowerCurveDisplay.from_results(table, target=target, ax=ax, label=label)
    figure.savefig(picture, format=path.suffix[1:] or "png", dpi=130)
    return picture.getvalue()
