"""The commands, and reading their arguments."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import cast

from prolific_sk._cli import options
from prolific_sk._cli.parser import Parser
from prolific_sk._cli.reading import add_reading
from prolific_sk._datasets import PUBLIC_TRIALS
from prolific_sk._formatting import nearest
from prolific_sk._version import __version__

_USUAL = {
    "test": "files design control value where activity baseline window summary log margin "
    "contrast subgroup "
    "report seed",
    "check": "files design value where missing plan report",
    "power": "files activity effect effect-spread subjects target sequences summary trials "
    "plot seed",
}


def read_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """The options from the command line and the plan, with the plan's record as ``protocol``."""
    argv = list(sys.argv[1:] if argv is None else argv)
    parser, commands = build_parsers()
    args, unknown = parser.parse_known_args(argv)
    command = commands[args.command]
    if unknown:
        meant = nearest(unknown[0].lstrip("-").partition("=")[0], command.options)
        hint = f" (did you mean --{meant}?)" if meant and unknown[0].startswith("-") else ""
        command.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    args.protocol, args.options = None, command.options
    if getattr(args, "plan", None):
        from prolific_sk._cli.plan import follow_plan

        typed = command.typed(argv[argv.index(args.command) + 1 :])
        args.protocol = follow_plan(args, typed, commands)
    # A contrast does not depend on the control, so the reader may take any arm as one.
    args.any_control = bool(getattr(args, "contrast", None))
    if args.command in ("test", "check") and not (args.files or getattr(args, "save_plan", None)):
        command.error("give the trial's FILE, here or as files in a plan")
    if args.command == "power" and args.effect is None:
        command.error("the following arguments are required: --effect")
    return args


def build_parsers() -> tuple[Parser, dict[str, Parser]]:
    """That of ``prolific``, and those of its commands."""
    parser = Parser(
        prog="prolific", description="Test and plan crossover trials whose outcome is a curve."
    )
    version = f"prolific_sk {__version__}"
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, *examples: str) -> Parser:
        # Without abbreviations, a later option cannot change what a script's flag means.
        added = commands.add_parser(
            name,
            usual=_USUAL.get(name, "").split(),
            help=summary,
            description=summary,
            usage="%(prog)s [options]" if name == "demo" else "%(prog)s [FILE ...] [options]",
            epilog="\n  prolific ".join(["examples:", *examples]),
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        return cast(Parser, added)

    demo = command(
        "demo", "Analyse a simulated trial and write its report.", "demo --report demo.html"
    )
    demo.add_argument(
        "--trial",
        choices=list(PUBLIC_TRIALS),
        metavar="NAME",
        help="download and analyse a real trial instead: %(choices)s",
    )
    options.add_results(demo, report=Path("prolific-demo.html"))
    options.add_ids(demo)
    options.add_running(demo, seed=0)

    test = command(
        "test",
        "Test whether the treatment had an effect, how large, when, and whether it carried over.",
        "test trial.csv --seed 1 --report report.html",
        "test exports/ --design schedule.xlsx --activity --tables results/",
        "test levels.csv --summary area --log --margin 0.8 1.25 --save-plan plan.toml",
        "test doses.csv --contrast '(low + high) / 2 - placebo' --subgroup sex",
        "test --plan plan.toml",
    )
    _add_trial_files(test)
    options.add_results(test, report=None)
    options.add_ids(test)
    options.add_running(test, seed=None)
    options.add_plan(test)
    options.add_analysis(test, planning=False)
    options.add_primary(test, planning=False)
    options.add_names(test)
    add_reading(test)

    check = command(
        "check",
        "Review the data without their arms: what was read, and what looks wrong.",
        "check trial.csv --report review.html",
        "check exports/ --design schedule.xlsx",
        "check --plan plan.toml",
    )
    _add_trial_files(check)
    options.add_results(check, report=None)
    check.add_argument("--json", action="store_true", help="print one JSON object instead of text")
    check.add_argument(
        "--plan", type=Path, metavar="FILE.toml", help="read the files as a test's plan does"
    )
    check.add_argument("--jobs", type=int, metavar="N", help="files to read at a time (default: 1)")
    add_reading(check)

    power = command(
        "power",
        "Plan a trial from untreated pilot records.",
        "power pilot.csv --activity --effect 20% --subjects 20 40 60",
        "power pilot.csv --effect 2 --sequences AB BA --target 0.8",
    )
    options.add_files(power, "the pilot; without one, the paper's simulation is used")
    options.add_planning(power)
    options.add_running(power, seed=None, jobs=-1)
    options.add_plan(power)
    options.add_analysis(power, planning=True)
    options.add_primary(power, planning=True)
    add_reading(power)
    return parser, {"demo": demo, "test": test, "check": check, "power": power}


def _add_trial_files(command: Parser) -> None:
    options.add_files(command, "tables, device exports, or folders of them")
    command.add_argument(
        "--design",
        type=Path,
        metavar="FILE",
        help="a schedule (subject, period, start, end, arm), or a row per curve",
    )
