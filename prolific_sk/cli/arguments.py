"""The command line's options."""

import argparse
from pathlib import Path
from typing import NoReturn

from prolific_sk.cli.reading import add_reading
from prolific_sk.version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"prolific: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="prolific", description="Test and plan crossover trials whose outcome is a curve."
    )
    parser.add_argument("--version", action="version", version=f"prolific_sk {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, examples: str) -> argparse.ArgumentParser:
        # Without abbreviations, a later option cannot change what a script's flag means.
        return commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=f"examples:\n{examples}",
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )

    demo = command(
        "demo",
        "Analyse a simulated trial and write its report.",
        "  prolific demo --report demo.html",
    )
    _add_results(demo, report=Path("prolific-demo.html"))
    _add_running(demo, seed=0)

    test = command(
        "test",
        "Test whether the treatment changed the curves.",
        "  prolific test trial.csv --seed 1 --report report.html\n"
        "  prolific test exports/ --design schedule.xlsx --activity --tables results/",
    )
    test.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="tables, device exports, or folders of them",
    )
    test.add_argument(
        "--design",
        type=Path,
        metavar="FILE",
        help="a schedule (subject, period, start, end, arm), or a row per curve",
    )
    _add_results(test, report=None)
    _add_running(test, seed=None)
    _add_analysis(test, resamples=9999)
    add_reading(test)

    power = command(
        "power",
        "Plan a trial from untreated pilot records.",
        "  prolific power pilot.csv --activity --effect 0.05 --subjects 20 40 60\n"
        "  prolific power pilot.csv --effect 2 --sequences AB BA --target 0.8",
    )
    power.add_argument(
        "files",
        nargs="*",
        type=Path,
        metavar="FILE",
        help="the pilot; without one, the paper's simulation is used",
    )
    _add_planning(power)
    _add_running(power, seed=None)
    _add_analysis(power, resamples=999)
    add_reading(power)
    return parser


def _add_results(parser: argparse.ArgumentParser, report: Path | None) -> None:
    add = parser.add_argument
    add(
        "--report",
        type=Path,
        default=report,
        metavar="FILE.html",
        help="write the report" + " (default: %(default)s)" * bool(report),
    )
    add("--title", metavar="TEXT", help="the report's title")


def _add_running(parser: argparse.ArgumentParser, seed: int | None) -> None:
    add = parser.add_argument
    add("--tables", type=Path, metavar="FOLDER", help="write the result tables as CSV")
    add("--json", action="store_true", help="print one JSON object instead of text")
    add(
        "--seed",
        type=int,
        default=seed,
        metavar="N",
        help="makes the result repeatable; the one used is always shown",
    )
    add("--jobs", type=int, metavar="N", help="workers; -1 for all cores")


def _add_analysis(parser: argparse.ArgumentParser, resamples: int) -> None:
    add = parser.add_argument_group("analysis").add_argument
    add(
        "--activity",
        action="store_true",
        help="the curves are days of counts: take log(1 + count), the running mean and a window",
    )
    add("--window", nargs=2, metavar="HH:MM", help="with --activity (default: 05:00 22:00)")
    add(
        "--no-cumulative",
        action="store_true",
        help="with --activity: skip the running mean, to time an effect better",
    )
    add(
        "--published",
        action="store_true",
        help="the paper's test, which can reject too often on real records",
    )
    add(
        "--compare",
        choices=["overall", "control", "pairs", "trend"],
        help="with several arms, the question that the global p-value answers (default: overall)",
    )
    add("--alpha", type=float, default=0.05, help="the level (default: %(default)s)")
    add(
        "--pve",
        type=float,
        default=0.95,
        help="the share of variance that the directions explain (default: %(default)s)",
    )
    add(
        "--resamples",
        type=int,
        default=resamples,
        metavar="N",
        help="draws from the null (default: %(default)s)",
    )


def _add_planning(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--effect",
        type=float,
        required=True,
        metavar="SIZE",
        help="added to treated curves; with --activity, to log(1 + count)",
    )
    add(
        "--effect-window",
        nargs=2,
        metavar=("FROM", "TO"),
        help="where along the curve it acts (default: everywhere)",
    )
    add("--subjects", type=int, nargs="+", metavar="N", help="the sizes at which to estimate power")
    add(
        "--target",
        type=float,
        metavar="POWER",
        help="find the smallest trial with this power; with --subjects, the smallest effect",
    )
    add(
        "--sequences",
        nargs="+",
        metavar="SEQ",
        help="such as AB BA; B is the control, and - or 0 a washout (default: to suit the pilot)",
    )
    add("--days-per-period", type=int, metavar="N", help="default: as many as the pilot has")
    add(
        "--dropout",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="the share of subjects who leave early",
    )
    add(
        "--trials",
        type=int,
        default=200,
        metavar="N",
        help="simulated trials for each estimate (default: %(default)s)",
    )
    add("--plot", type=Path, metavar="FILE.png", help="draw the power curve")
