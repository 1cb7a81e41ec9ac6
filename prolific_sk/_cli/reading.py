"""The command line's options for reading files. Help must not wait for pandas to load."""

import argparse
import sys
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from prolific_sk._io.read_options import ReadKeywords

_ROLES = {
    "subject": "the subject's id",
    "period": "the period",
    "day": "time since the period or the trial began",
    "treatment": "0/1, yes/no or the arm's name",
    "carryover": "0/1 or yes/no; derived from the sequences if absent",
    "sequence": "the randomised group; inferred if absent",
    "stratum": "the randomisation stratum",
    "mean_axis": "what the mean is smooth in, if not the day",
    "date": "a curve's date, to match it to a schedule",
    "timestamp": "long tables: the date and time of a count",
    "position": "long tables: the place along the curve",
    "value": "long tables: the measurement",
    "start": "schedules: a period's first date",
    "end": "schedules: a period's last date; counts: when each one ends",
}


def add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "columns", "Needed only where a heading is not the usual one."
    ).add_argument
    for role, meaning in _ROLES.items():
        add(f"--{role.replace('_', '-')}", dest=f"{role}_column", metavar="COLUMN", help=meaning)
    add("--outcome", metavar="COLUMN", help="names each row's outcome; all are tested together")
    add(
        "--where",
        action="append",
        metavar="COLUMN=VALUE",
        help="the rows to keep; also COLUMN=A,B, COLUMN!=VALUE and COLUMN>0; may be repeated",
    )
    add(
        "--repeats",
        nargs="+",
        metavar="COLUMN",
        help="tells apart rows of one time: repeats to average, or counts to sum",
    )
    add(
        "--covariates",
        nargs="*",
        metavar="COLUMN",
        help="the columns to adjust for (default: none)",
    )
    add(
        "--factors",
        nargs="+",
        metavar="COLUMN",
        help="the factors of a factorial trial, whose combinations are the arms",
    )
    add(
        "--control",
        nargs="+",
        metavar="ARM",
        help="the control arm, if it is not called placebo or control",
    )
    add(
        "--period-length",
        type=int,
        metavar="DAYS",
        help="without a period column: cut the dates or study days into periods of this length "
        "(default: a period is a run of one arm)",
    )
    add(
        "--no-carryover",
        dest="carryover",
        action="store_false",
        help="leave out the carryover stage",
    )
    add = parser.add_argument_group(
        "files", "Needed only where a file leaves it open."
    ).add_argument
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="for dates such as 01/02/2024")
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="'.' or ',', for numbers such as 1.234",
    )
    add(
        "--encoding", metavar="NAME", help="such as cp1250 (default: UTF-8, UTF-16 or Windows-1252)"
    )
    add(
        "--missing",
        nargs="+",
        metavar="CODE",
        help="codes for a value that was not measured, such as -1",
    )
    add(
        "--replace",
        nargs="+",
        metavar="CODE=NUMBER",
        help="the number to use for a censored value, such as BLQ=0 or High=400",
    )
    add(
        "--subject-pattern",
        metavar="REGEX",
        help="finds the subject in a file's name or path, such as 'export-(.+)[.]csv'",
    )
    add(
        "--position-order",
        nargs="+",
        metavar="NAME",
        help="named times in their order, such as before during after",
    )
    add("--sheet", metavar="NAME", help="the worksheet or R data frame with the curves")
    add("--design-sheet", metavar="NAME", help="the worksheet with the design")
    add = parser.add_argument_group("devices and timed records").add_argument
    add(
        "--channel",
        metavar="NAME",
        help="such as steps (default: the activity count; axis1 for ActiGraph)",
    )
    add(
        "--measure",
        choices=["count", "level", "total"],
        help="counts are summed over time, levels averaged, and running totals differenced",
    )
    add(
        "--absent",
        choices=["zero", "missing"],
        help="what an epoch means that a file of counts does not list",
    )
    add("--epoch", type=int, metavar="SECONDS", help="the common epoch (default: 60)")
    add(
        "--day-start",
        metavar="HH:MM",
        help="when a day begins (default: midnight)",
    )
    add(
        "--timezone",
        metavar="ZONE",
        help="such as Europe/Amsterdam, for UTC stamps and daylight saving",
    )
    add(
        "--non-wear",
        choices=["choi"],
        help="treat 90 minutes of zeros as missing (Choi and others, 2011)",
    )
    add(
        "--min-wear",
        type=float,
        metavar="HOURS",
        help="drop days with less (default: 10 for timed records and pilots of counts, else none)",
    )


def reading_options(args: argparse.Namespace) -> "ReadKeywords":
    """The keywords for ``read_trial`` that differ from its defaults, and how to do the work."""
    from prolific_sk._io.read_options import HEADINGS, ReadOptions

    columns = {role: name for role in HEADINGS if (name := getattr(args, f"{role}_column"))}
    defaults = vars(ReadOptions())
    given = {name: getattr(args, name, default) for name, default in defaults.items()}
    given["columns"] = columns
    chosen = {name: value for name, value in given.items() if value != defaults[name]}
    running = {"n_jobs": getattr(args, "jobs", None), "verbose": sys.stderr.isatty()}
    return cast("ReadKeywords", chosen | running)
