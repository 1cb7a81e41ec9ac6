"""The command line's options, other than those for reading files."""

import argparse
from pathlib import Path


def add_files(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE", help=meaning)


def add_plan(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--plan", type=Path, metavar="FILE.toml", help="read the options from a plan")
    add(
        "--save-plan",
        type=Path,
        metavar="FILE.toml",
        help="write the options and a seed as a plan, and stop; the data need not exist yet",
    )


def add_results(parser: argparse.ArgumentParser, report: Path | None) -> None:
    add = parser.add_argument
    add(
        "--report",
        type=Path,
        default=report,
        metavar="FILE.html",
        help="write the report (default: %(default)s)" if report else "write the report",
    )
    add("--title", metavar="TEXT", help="the report's title")


def add_ids(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--show-ids", action="store_true", help="name subjects by their ids in the report"
    )


def add_running(parser: argparse.ArgumentParser, seed: int | None, jobs: int = 1) -> None:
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
    add("--jobs", type=int, metavar="N", help=f"workers; -1 for all cores (default: {jobs})")


def add_analysis(parser: argparse.ArgumentParser, planning: bool) -> None:
    group = parser.add_argument_group("analysis")
    add = group.add_argument
    add(
        "--activity",
        action="store_true",
        help="the curves are days of counts: test their volume, time active, intensity, timing "
        "and profile",
    )
    add(
        "--no-views",
        action="store_true",
        help="with --activity: test the profile alone, the running mean of log(1 + count)",
    )
    if not planning:
        add(
            "--family",
            choices=["gaussian", "poisson", "binomial"],
            help="give ratios for counts (poisson), or odds ratios for 0/1 curves (binomial)",
        )
        add(
            "--bins",
            nargs="+",
            metavar="EDGE",
            help="the parts of the curve to test for when the effect occurs, such as '06:00 22:00 "
            "06:00' (default: hours of a day, otherwise each point)",
        )
        add(
            "--knots",
            type=int,
            metavar="N",
            help="splines along the curve in the smooth fit (default: 20, or more if needed)",
        )
        add(
            "--ignore-order",
            action="store_true",
            help="analyse a trial in which everybody had the same order; treatment cannot then be "
            "separated from time",
        )
        add(
            "--subgroup",
            action="append",
            metavar="COLUMN",
            help="compare the effect between the levels of this characteristic; may be repeated",
        )
        add(
            "--allow-for-carryover",
            action="store_true",
            help="give the headline, the estimates and the smooth fit a term for carryover",
        )
    intervals = group.add_mutually_exclusive_group()
    for flag, robust, meaning in [
        ("--robust", True, "use robust intervals even in a trial like AB/BA, which needs none"),
        ("--ordinary", False, "use the intervals of lm; in a replicate design, the EMA's method A"),
    ]:
        intervals.add_argument(
            flag, dest="robust", action="store_const", const=robust, default="auto", help=meaning
        )
    add(
        "--window",
        nargs=2,
        metavar=("FROM", "TO"),
        help="the part of the curves to analyse; with --activity, of the profile (default: 05:00 "
        "22:00)",
    )
    add(
        "--baseline",
        nargs=2,
        metavar=("FROM", "TO"),
        help="the points before the dose: adjust for them, and analyse only later ones",
    )
    add(
        "--no-cumulative",
        action="store_true",
        help="with --activity: leave the running mean out of the profile",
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
    add(
        "--doses",
        nargs="+",
        metavar="ARM[=DOSE]",
        help="test for a trend over these arms, such as 'placebo low high' or 'A=0 B=10 C=40'",
    )
    add("--alpha", type=float, default=0.05, help="the significance level (default: %(default)s)")
    add(
        "--pve",
        type=float,
        nargs="+",
        default=[0.95],
        metavar="P",
        help="the share of variance that the directions explain (default: 0.95); several values "
        "are searched, with one exact p-value",
    )
    add(
        "--day-knots",
        type=int,
        nargs="+",
        metavar="N",
        help="knots of the test's splines in the day (default: 20 to 40); several values are "
        "searched",
    )
    add(
        "--resamples",
        type=int,
        default=999 if planning else 9999,
        metavar="N",
        help="permutations, or draws from the null (default: %(default)s)",
    )


def add_primary(parser: argparse.ArgumentParser, planning: bool) -> None:
    add = parser.add_argument_group(
        "the primary question", "With one, the test of the whole curves is secondary."
    ).add_argument
    add(
        "--summary",
        metavar="NAME",
        help="test this summary of each curve, such as mean, area, incremental-area, peak or share",
    )
    add(
        "--contrast",
        action="append",
        metavar="EXPRESSION",
        help="a planned contrast, such as 'C - B' or '(B + C) / 2 - A'; may be repeated",
    )
    add(
        "--between",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the range of values for --summary share, such as '70 180' or '100 inf'",
    )
    add(
        "--start-value",
        type=float,
        metavar="VALUE",
        help="the value at the window's start for a curve that has none, such as 0 after one dose",
    )
    add(
        "--curve-equivalence",
        action="store_true",
        help="test whether the effect is within --margin at every position",
    )
    add(
        "--margin",
        type=float,
        nargs="+",
        metavar="END",
        help="the effects that count as equivalent, such as '0.8 1.25' or '-inf 10'; one number "
        "is a distance from no effect",
    )
    add("--summary-window", nargs=2, metavar=("FROM", "TO"), help="default: --window, or all")
    add("--summary-days", type=float, nargs=2, metavar=("FIRST", "LAST"), help="default: all")
    add("--log", action="store_true", help="analyse the summary's logarithm, and give ratios")
    add("--alternative", choices=["two-sided", "greater", "less"], help="default: two-sided")
    add("--primary-outcome", metavar="NAME", help="with --outcome, the one that it is about")
    add("--primary-carryover", action="store_true", help="give every model a term for carryover")
    if not planning:
        add("--per-dose", action="store_true", help="divide by the dose in each arm's name")
        add("--per", metavar="COLUMN", help="divide by this covariate, such as the dose taken")


def add_names(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "names in the report", "By default, those that the files give."
    ).add_argument
    add("--outcome-name", metavar="TEXT", help="what was measured")
    add("--unit", metavar="TEXT", help="its unit")
    add("--position-name", metavar="TEXT", help="what runs along a curve, such as hour")
    add("--day-name", metavar="TEXT", help="what tells a period's curves apart, such as trial")


def add_planning(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--effect",
        metavar="SIZE",
        help="a change such as 20%% or -15%%; a plain number is added to treated curves, or with "
        "--activity to log(1 + count)",
    )
    add(
        "--effect-spread",
        type=float,
        default=0.5,
        metavar="CV",
        help="the coefficient of variation of subjects' responses; 0 if all respond alike "
        "(default: %(default)s)",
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
