"""Every option of the command, declared once.

The parser, its help, the keys of a plan and the manual's reference page are all made from
``OPTIONS``. Nothing heavy may be imported here, because help must not wait for it.
"""

from pathlib import Path
from typing import Any

ALL, READERS, ANALYSES = "test power check demo", "test power check", "test power"

# What an option is to a plan. To fill in an input or an output where a plan is silent is no
# departure from it. An option of one run changes no number, and is not saved.
SETTING, INPUT, OUTPUT, RUN, NEVER = "setting", "input", "output", "run", "never"


class Option:
    """``commands`` have this option, and those in ``usual`` show it in their short help.

    ``settings`` are the keywords of argparse's ``add_argument``. ``defaults`` has the default of a
    command that differs from the others.
    """

    def __init__(
        self,
        flag: str,
        commands: str,
        meaning: str,
        *,
        usual: str = "",
        in_plan: str = SETTING,
        alias: str | None = None,
        defaults: dict[str, object] | None = None,
        **settings: Any,
    ) -> None:
        self.flags, self.name = [flag, *filter(None, [alias])], flag.removeprefix("--")
        self.commands, self.usual = commands.split(), usual.split()
        self.meaning, self.in_plan, self.settings = meaning, in_plan, settings
        self.defaults = defaults or {}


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

OPTIONS = {
    "files and results": [
        Option(
            "files",
            READERS,
            "tables, device exports, or folders of them; to plan, the pilot (default: the "
            "paper's simulation)",
            usual="test power check",
            in_plan=INPUT,
            type=Path,
            nargs="*",
            metavar="FILE",
        ),
        Option(
            "--design",
            "test check",
            "a schedule (subject, period, start, end, arm), or a row per curve",
            usual="test check",
            in_plan=INPUT,
            type=Path,
            metavar="FILE",
        ),
        Option(
            "--report",
            "test check demo",
            "write the report, as .html or .docx",
            defaults={"demo": Path("prolific-demo.html")},
            usual="test check",
            in_plan=OUTPUT,
            type=Path,
            metavar="FILE",
        ),
        Option("--title", "test check demo", "the report's title", in_plan=OUTPUT, metavar="TEXT"),
        Option(
            "--show-ids",
            "test demo",
            "name subjects by their ids in the report",
            in_plan=OUTPUT,
            action="store_true",
        ),
        Option(
            "--figures",
            "test demo",
            "write each figure as a PDF",
            in_plan=OUTPUT,
            type=Path,
            metavar="FOLDER",
        ),
        Option(
            "--tables",
            "test power demo",
            "write the result tables as CSV",
            in_plan=OUTPUT,
            type=Path,
            metavar="FOLDER",
        ),
        Option(
            "--json", ALL, "print one JSON object instead of text", in_plan=RUN, action="store_true"
        ),
        Option(
            "--seed",
            "test power demo",
            "makes the result repeatable; the one used is always shown",
            defaults={"demo": 0},
            usual="test power",
            type=int,
            metavar="N",
        ),
        Option(
            "--jobs",
            ALL,
            "workers, which change no result (default: -1, for all cores)",
            default=-1,
            in_plan=RUN,
            type=int,
            metavar="N",
        ),
        Option(
            "--plan",
            READERS,
            "read the options from a plan",
            usual="check",
            in_plan=NEVER,
            type=Path,
            metavar="FILE.toml",
        ),
        Option(
            "--save-plan",
            ANALYSES,
            "write the options and a seed as a plan, and stop; the data need not exist yet",
            in_plan=NEVER,
            type=Path,
            metavar="FILE.toml",
        ),
        Option(
            "--trial",
            "demo",
            "download and analyse a real trial instead, such as arterial",
            metavar="NAME",
        ),
    ],
    "planning": [
        Option(
            "--effect",
            "power",
            "a change such as 20%% or -15%%; a plain number is added to treated curves, or with "
            "--activity to log(1 + count)",
            usual="power",
            metavar="SIZE",
        ),
        Option(
            "--effect-spread",
            "power",
            "the coefficient of variation of subjects' responses; 0 if all respond alike "
            "(default: %(default)s)",
            usual="power",
            type=float,
            default=0.5,
            metavar="CV",
        ),
        Option(
            "--effect-window",
            "power",
            "where along the curve it acts (default: everywhere)",
            nargs=2,
            metavar=("FROM", "TO"),
        ),
        Option(
            "--subjects",
            "power",
            "the sizes at which to estimate power",
            usual="power",
            type=int,
            nargs="+",
            metavar="N",
        ),
        Option(
            "--target",
            "power",
            "find the smallest trial with this power; with --subjects, the smallest effect",
            usual="power",
            type=float,
            metavar="POWER",
        ),
        Option(
            "--sequences",
            "power",
            "such as AB BA; B is the control, and - or 0 a washout (default: to suit the pilot)",
            usual="power",
            nargs="+",
            metavar="SEQ",
        ),
        Option(
            "--days-per-period", "power", "default: as many as the pilot has", type=int, metavar="N"
        ),
        Option(
            "--dropout",
            "power",
            "the share of subjects who leave early",
            type=float,
            default=0.0,
            metavar="SHARE",
        ),
        Option(
            "--trials",
            "power",
            "simulated trials for each estimate (default: %(default)s)",
            usual="power",
            type=int,
            default=200,
            metavar="N",
        ),
        Option(
            "--plot",
            "power",
            "draw the power curve",
            usual="power",
            in_plan=OUTPUT,
            type=Path,
            metavar="FILE.png",
        ),
    ],
    "analysis": [
        Option(
            "--activity",
            ANALYSES,
            "the curves are days of counts: test their volume, time active, intensity, timing "
            "and profile",
            usual="test power",
            action="store_true",
        ),
        Option(
            "--no-views",
            ANALYSES,
            "with --activity: test the profile alone, the running mean of log(1 + count)",
            action="store_true",
        ),
        Option(
            "--family",
            "test",
            "give ratios for counts (poisson), or odds ratios for 0/1 curves (binomial)",
            choices=["gaussian", "poisson", "binomial"],
        ),
        Option(
            "--bins",
            "test",
            "the parts of the curve to test for when the effect occurs, such as '06:00 22:00 "
            "06:00' (default: hours of a day, otherwise each point)",
            nargs="+",
            metavar="EDGE",
        ),
        Option(
            "--knots",
            "test",
            "splines along the curve in the smooth fit (default: 20, or more if needed)",
            type=int,
            metavar="N",
        ),
        Option(
            "--ignore-order",
            "test",
            "analyse a trial in which everybody had the same order; treatment cannot then be "
            "separated from time",
            action="store_true",
        ),
        Option(
            "--subgroup",
            "test",
            "compare the effect between the levels of this characteristic; may be repeated",
            usual="test",
            action="append",
            metavar="COLUMN",
        ),
        Option(
            "--by-subject",
            "test",
            "estimate each subject's own effect; the design must repeat an arm",
            action="store_true",
        ),
        Option(
            "--allow-for-carryover",
            ANALYSES,
            "give every model a term for carryover",
            alias="--primary-carryover",
            action="store_true",
        ),
        Option(
            "--robust",
            ANALYSES,
            "use robust intervals even in a trial like AB/BA, which needs none",
            action="store_const",
            const=True,
            default="auto",
        ),
        Option(
            "--ordinary",
            ANALYSES,
            "use the intervals of lm; in a replicate design, the EMA's method A",
            action="store_const",
            dest="robust",
            const=False,
            default="auto",
        ),
        Option(
            "--window",
            ANALYSES,
            "the part of the curves to analyse; with --activity, of the profile (default: 05:00 "
            "22:00)",
            usual="test",
            nargs=2,
            metavar=("FROM", "TO"),
        ),
        Option(
            "--baseline",
            ANALYSES,
            "the points before the dose: adjust for them, and analyse only later ones",
            usual="test",
            nargs=2,
            metavar=("FROM", "TO"),
        ),
        Option(
            "--no-cumulative",
            ANALYSES,
            "with --activity: leave the running mean out of the profile",
            action="store_true",
        ),
        Option(
            "--published",
            ANALYSES,
            "the paper's test, which can reject too often on real records",
            action="store_true",
        ),
        Option(
            "--compare",
            ANALYSES,
            "with several arms, the question that the global p-value answers (default: overall)",
            choices=["overall", "control", "pairs", "trend"],
        ),
        Option(
            "--doses",
            ANALYSES,
            "test for a trend over these arms, such as 'placebo low high' or 'A=0 B=10 C=40'",
            nargs="+",
            metavar="ARM[=DOSE]",
        ),
        Option(
            "--alpha",
            ANALYSES,
            "the significance level (default: %(default)s)",
            type=float,
            default=0.05,
        ),
        Option(
            "--pve",
            ANALYSES,
            "the share of variance that the directions explain (default: 0.95); several values "
            "are searched, with one exact p-value",
            type=float,
            nargs="+",
            default=[0.95],
            metavar="P",
        ),
        Option(
            "--day-knots",
            ANALYSES,
            "knots of the test's splines in the day (default: 20 to 40); several values are "
            "searched",
            type=int,
            nargs="+",
            metavar="N",
        ),
        Option(
            "--resamples",
            ANALYSES,
            "permutations, or draws from the null (default: %(default)s)",
            type=int,
            default=9999,
            defaults={"power": 999},
            metavar="N",
        ),
    ],
    "the primary question": [
        Option(
            "--summary",
            ANALYSES,
            "test this summary of each curve, such as mean, area, incremental-area, peak or share",
            usual="test power",
            metavar="NAME",
        ),
        Option(
            "--contrast",
            ANALYSES,
            "a planned contrast, such as 'C - B' or '(B + C) / 2 - A'; may be repeated",
            usual="test",
            action="append",
            metavar="EXPRESSION",
        ),
        Option(
            "--between",
            ANALYSES,
            "the range of values for --summary share, such as '70 180' or '100 inf'",
            type=float,
            nargs=2,
            metavar=("LOW", "HIGH"),
        ),
        Option(
            "--start-value",
            ANALYSES,
            "the value at the window's start for a curve that has none, such as 0 after one dose",
            type=float,
            metavar="VALUE",
        ),
        Option(
            "--curve-equivalence",
            ANALYSES,
            "test whether the effect is within --margin at every position",
            action="store_true",
        ),
        Option(
            "--margin",
            ANALYSES,
            "the effects that count as equivalent, such as '0.8 1.25' or '-inf 10'; one number "
            "is a distance from no effect",
            usual="test",
            type=float,
            nargs="+",
            metavar="END",
        ),
        Option(
            "--summary-window",
            ANALYSES,
            "default: --window, or all",
            nargs=2,
            metavar=("FROM", "TO"),
        ),
        Option(
            "--summary-days",
            ANALYSES,
            "default: all",
            type=float,
            nargs=2,
            metavar=("FIRST", "LAST"),
        ),
        Option(
            "--log",
            ANALYSES,
            "analyse the summary's logarithm, and give ratios",
            usual="test",
            action="store_true",
        ),
        Option(
            "--alternative",
            ANALYSES,
            "default: two-sided",
            choices=["two-sided", "greater", "less"],
        ),
        Option(
            "--primary-outcome",
            ANALYSES,
            "with --outcome, the one that it is about",
            metavar="NAME",
        ),
        Option("--per-dose", "test", "divide by the dose in each arm's name", action="store_true"),
        Option(
            "--per", "test", "divide by this covariate, such as the dose taken", metavar="COLUMN"
        ),
    ],
    "names in the report": [
        Option("--outcome-name", "test", "what was measured", metavar="TEXT"),
        Option("--unit", "test", "its unit", metavar="TEXT"),
        Option("--position-name", "test", "what runs along a curve, such as hour", metavar="TEXT"),
        Option(
            "--day-name",
            "test",
            "what tells a period's curves apart, such as trial",
            metavar="TEXT",
        ),
    ],
    "columns": [
        *(
            Option(
                f"--{role.replace('_', '-')}",
                READERS,
                meaning,
                usual="test check" if role == "value" else "",
                dest=f"{role}_column",
                metavar="COLUMN",
            )
            for role, meaning in _ROLES.items()
        ),
        Option(
            "--outcome",
            READERS,
            "names each row's outcome; all are tested together",
            metavar="COLUMN",
        ),
        Option(
            "--where",
            READERS,
            "the rows to keep; also COLUMN=A,B, COLUMN!=VALUE and COLUMN>0; may be repeated",
            usual="test check",
            action="append",
            metavar="COLUMN=VALUE",
        ),
        Option(
            "--ignore-columns",
            READERS,
            "columns to read as if they were not there",
            nargs="+",
            metavar="COLUMN",
        ),
        Option(
            "--repeats",
            READERS,
            "tells apart rows of one time: repeats to average, or counts to sum",
            nargs="+",
            metavar="COLUMN",
        ),
        Option(
            "--covariates",
            READERS,
            "the columns to adjust for (default: none)",
            nargs="*",
            metavar="COLUMN",
        ),
        Option(
            "--factors",
            READERS,
            "the factors of a factorial trial, whose combinations are the arms",
            nargs="+",
            metavar="COLUMN",
        ),
        Option(
            "--control",
            READERS,
            "the control arm, if it is not called placebo or control",
            usual="test",
            nargs="+",
            metavar="ARM",
        ),
        Option(
            "--period-length",
            READERS,
            "without a period column: cut the dates or study days into periods of this length "
            "(default: a period is a run of one arm)",
            type=int,
            metavar="DAYS",
        ),
        Option(
            "--no-carryover",
            READERS,
            "leave out the carryover stage",
            action="store_false",
            dest="carryover",
        ),
    ],
    "file formats": [
        Option(
            "--date-order", READERS, "for dates such as 01/02/2024", choices=["dmy", "mdy", "ymd"]
        ),
        Option(
            "--decimal",
            READERS,
            "'.' or ',', for numbers such as 1.234",
            choices=[".", ","],
            metavar="MARK",
        ),
        Option(
            "--encoding",
            READERS,
            "such as cp1250 (default: UTF-8, UTF-16 or Windows-1252)",
            metavar="NAME",
        ),
        Option(
            "--missing",
            READERS,
            "codes for a value that was not measured, such as -1",
            usual="check",
            nargs="+",
            metavar="CODE",
        ),
        Option(
            "--replace",
            READERS,
            "the number to use for a censored value, such as BLQ=0 or High=400",
            nargs="+",
            metavar="CODE=NUMBER",
        ),
        Option(
            "--subject-pattern",
            READERS,
            "finds the subject in a file's name or path, such as 'export-(.+)[.]csv'",
            metavar="REGEX",
        ),
        Option(
            "--position-order",
            READERS,
            "named times in their order, such as before during after",
            nargs="+",
            metavar="NAME",
        ),
        Option("--sheet", READERS, "the worksheet or R data frame with the curves", metavar="NAME"),
        Option(
            "--hidden",
            READERS,
            "what to do with a worksheet's hidden rows and columns",
            choices=["skip", "read"],
        ),
        Option(
            "--allow-copies",
            READERS,
            "accept identical records of different subjects or periods",
            action="store_true",
        ),
        Option("--design-sheet", READERS, "the worksheet with the design", metavar="NAME"),
    ],
    "devices and timed records": [
        Option(
            "--channel",
            READERS,
            "such as steps (default: the activity count; axis1 for ActiGraph)",
            metavar="NAME",
        ),
        Option(
            "--measure",
            READERS,
            "counts are summed over time, levels averaged, and running totals differenced",
            choices=["count", "level", "total"],
        ),
        Option(
            "--absent",
            READERS,
            "what an epoch means that a file of counts does not list",
            choices=["zero", "missing"],
        ),
        Option("--epoch", READERS, "the common epoch (default: 60)", type=int, metavar="SECONDS"),
        Option("--day-start", READERS, "when a day begins (default: midnight)", metavar="HH:MM"),
        Option(
            "--timezone",
            READERS,
            "such as Europe/Amsterdam, for UTC stamps and daylight saving",
            metavar="ZONE",
        ),
        Option(
            "--utc",
            READERS,
            "timestamps without a zone are in UTC; needs --timezone",
            action="store_true",
        ),
        Option(
            "--non-wear",
            READERS,
            "treat 90 minutes of zeros as missing (Choi and others, 2011)",
            choices=["choi"],
        ),
        Option(
            "--min-wear",
            READERS,
            "drop days with less (default: 10 for timed records and pilots of counts, else none)",
            type=float,
            metavar="HOURS",
        ),
    ],
}
BY_NAME = {option.name: option for group in OPTIONS.values() for option in group}

REMARKS = {
    "the primary question": "With one, the test of the whole curves is secondary.",
    "names in the report": "By default, those that the files give.",
    "columns": "Needed only where a heading is not the usual one.",
    "file formats": "Needed only where a file leaves it open.",
}
