"""The commands. Each returns its output, and the notes that the output already holds."""

import io
import json
import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from prolific_sk.cli.reading import reading_options
from prolific_sk.curves.checks import check_curves
from prolific_sk.datasets.activity import make_activity_trial
from prolific_sk.datasets.crossover import make_crossover
from prolific_sk.exceptions import tell
from prolific_sk.inference.prolific import PROLIFICTest
from prolific_sk.io.reading import USUAL_WEAR_HOURS, TrialData, read_curves, read_trial
from prolific_sk.io.sources import list_files
from prolific_sk.io.writing import check_outputs, csv_bytes, write_whole
from prolific_sk.parameters import draw_seed
from prolific_sk.planning.power import estimate_power
from prolific_sk.planning.targets import detectable_effect, required_subjects
from prolific_sk.plotting.inference import PowerCurveDisplay
from prolific_sk.preprocessing import ActivityProfile
from prolific_sk.report.analysis import FORMAT_VERSION, TABLES, Analysis, analyze, plain
from prolific_sk.smoothing.grid import Grid

Output = tuple[str, list[str]]

_MAX_RESAMPLES = 1_000_000
_SIMULATED = "Simulated data: 58 cats, four periods of 20 days, with a real effect built in."


def demo(args: Namespace) -> Output:
    counts, design = make_activity_trial(random_state=args.seed, as_frame=True)
    chosen = PROLIFICTest(n_jobs=args.jobs, random_state=args.seed, verbose=sys.stderr.isatty())
    analysis = analyze(TrialData(counts, design, [_SIMULATED]), activity=True, test=chosen)
    return _present(analysis, args, "A simulated trial of a pain drug in cats")


def test(args: Namespace) -> Output:
    chosen, profile = _estimators(args)
    outputs = [args.report] if args.report else []
    outputs += [args.tables / f"{name}.csv" for name in TABLES if args.tables]
    check_outputs(outputs, [*list_files(args.files, args.design), *filter(None, [args.design])])
    data = read_trial(args.files, args.design, **reading_options(args))
    if (
        profile is None
        and data.curves.shape[1] == 1440
        and (data.curves == 0).to_numpy().mean() > 0.3
    ):
        tell(
            "The curves look like raw counts per minute and were analysed as they are. Consider "
            "--activity."
        )
    chosen.set_params(n_jobs=args.jobs, random_state=args.seed, verbose=sys.stderr.isatty())
    return _present(
        analyze(data, activity=profile or False, test=chosen), args, "Crossover trial analysis"
    )


def power(args: Namespace) -> Output:
    if args.target is None and not args.subjects:
        raise ValueError("Give --subjects to estimate power, or --target to find the trial's size.")
    if args.target is not None and len(args.subjects or []) > 1:
        raise ValueError("With --target, give one number of --subjects, or none.")
    chosen, profile = _estimators(args)
    inputs = list_files(args.files) if args.files else []
    table_path = args.tables and args.tables / "power.csv"
    check_outputs(filter(None, [table_path, args.plot]), inputs)
    seed = draw_seed(args.seed)
    source, grid, options = _pilot(args, profile is not None)
    options |= {
        "n_trials": args.trials,
        "n_resamples": None,
        "n_jobs": args.jobs,
        "random_state": seed,
    }
    options |= {"effect_scale": "log" if profile else "additive", "verbose": sys.stderr.isatty()}
    effect = _effect(args, grid)
    study = (make_pipeline(profile, chosen) if profile else chosen, *source, effect)

    result: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "seed": seed,
        "simulated_pilot": not inputs,
    }
    lines = (
        [] if inputs else ["No pilot was given: these figures are for the paper's simulated data."]
    )
    if args.target is None:
        table = estimate_power(*study, args.subjects, **options)
    else:
        if args.subjects:
            found, unit = (
                detectable_effect(*study, args.subjects[0], args.target, **options),
                args.effect,
            )
        else:
            found, unit = required_subjects(*study, args.target, **options), 1
        name, table = "detectable_effect" if args.subjects else "required_subjects", found.curve
        estimate, lower, upper = (
            unit * value for value in (found.estimate, found.lower, found.upper)
        )
        result |= {
            "target": args.target,
            name: {"estimate": estimate, "lower": lower, "upper": upper},
        }
        lines.append(
            f"{name.replace('_', ' ').capitalize()} for {args.target:.0%} power: {estimate:.3g} "
            f"(95% simulation interval {lower:.3g} to {upper:.3g})."
        )
    contents = {table_path: csv_bytes(table)} if table_path else {}
    if args.plot:
        contents[args.plot] = _power_plot(table, args.target, args.plot)
    write_whole(contents, inputs)
    if args.json:
        return json.dumps(plain(result | {"power": table.to_dict("records")}), indent=2), []
    return "\n\n".join(
        [*lines, table.to_string(index=False, float_format="{:.3f}".format), f"Seed {seed}"]
    ), []


def _estimators(args: Namespace) -> tuple[PROLIFICTest, ActivityProfile | None]:
    if (args.window or args.no_cumulative) and not args.activity:
        raise ValueError("--window and --no-cumulative need --activity.")
    if args.resamples > _MAX_RESAMPLES:
        raise ValueError(f"--resamples is limited to {_MAX_RESAMPLES:,}.")
    chosen = PROLIFICTest.as_published() if args.published else PROLIFICTest()
    chosen.set_params(compare=args.compare or chosen.compare)
    chosen.set_params(
        alpha=args.alpha, n_resamples=args.resamples, fpca__pve=args.pve
    ).check_params()
    profile = ActivityProfile(cumulative=not args.no_cumulative) if args.activity else None
    if profile is not None and args.window:
        profile.set_params(window=tuple(args.window))
    return chosen, profile


def _present(analysis: Analysis, args: Namespace, title: str) -> Output:
    if args.report:
        _draw_without_a_screen()
    analysis.write(args.report, args.tables, title=args.title or title)
    if args.json:
        return json.dumps(analysis.to_dict(), indent=2), []
    places = [
        f"{name}: {path}"
        for name, path in [("Report", args.report), ("Tables", args.tables)]
        if path
    ]
    output = "\n".join([args.title or title, "", analysis.to_text(), *places])
    return output, analysis.notes + analysis.test.notes_


def _pilot(args: Namespace, activity: bool) -> tuple[tuple[Any, Any], Grid, dict[str, Any]]:
    """The first two arguments of ``estimate_power``, their grid, and the design's options."""
    sequences = args.sequences and [letters.upper().replace("0", "-") for letters in args.sequences]
    if not args.files:
        if activity:
            raise ValueError("--activity needs pilot records. Give a FILE.")
        layout: dict[str, Any] = {"sequences": sequences} if sequences else {}
        simulator = partial(
            make_crossover, n_days=args.days_per_period, dropout=args.dropout, **layout
        )
        return (simulator, None), Grid(np.linspace(0, 1, 101)), {}
    wear = {"min_wear": USUAL_WEAR_HOURS} if activity else {}
    curves, table = read_curves(args.files, **(wear | reading_options(args)))
    if "subject" not in table:
        raise ValueError("The pilot has no subject column. Name it with --subject.")
    if "treatment" in table and table["treatment"].nunique() > 1:
        tell("The pilot's treatment labels were ignored. Any real effect in it counts as noise.")
    if "date" in table and "day" not in table:
        first = table.groupby([key for key in ("subject", "period") if key in table])[
            "date"
        ].transform("min")
        table["day"] = (table["date"] - first).dt.days + 1
    checked = check_curves(None, curves)
    table = table.drop(columns=["date", "start", "end"], errors="ignore")
    options = {
        "sequences": sequences,
        "days_per_period": args.days_per_period,
        "dropout": args.dropout,
    }
    grid = checked.grid()
    if activity and not grid.clock:
        grid = Grid(np.arange(len(grid)) * 24 / len(grid), clock=True)
    return (curves, table), grid, options


def _effect(args: Namespace, grid: Grid) -> Any:
    if not args.effect_window:
        return args.effect
    first, last = map(grid.locate, args.effect_window)
    after, before = grid.positions >= first, grid.positions <= last
    inside = after | before if grid.clock and first > last else after & before
    if not inside.any():
        raise ValueError(
            "--effect-window holds no grid point; the curves run from "
            f"{grid.label(grid.positions[0])} to {grid.label(grid.positions[-1])}."
        )
    return lambda position, day: np.broadcast_to(args.effect * inside, position.shape)


def _power_plot(table: pd.DataFrame, target: float | None, path: Path) -> bytes:
    _draw_without_a_screen()
    picture = io.BytesIO()
    PowerCurveDisplay.from_results(table, target=target).figure_.savefig(
        picture, format=path.suffix[1:] or "png", dpi=130
    )
    return picture.getvalue()


def _draw_without_a_screen() -> None:
    import matplotlib

    matplotlib.use("agg")
