"""From the command line's options to the estimators and the reading that they ask for."""

import sys
from argparse import Namespace
from typing import Any, cast

from prolific_sk._activity import ActivityProfile, ActivityViews
from prolific_sk._io.read_options import HEADINGS, ReadKeywords, ReadOptions
from prolific_sk._method.prolific import PROLIFICTest
from prolific_sk._method.search import PermutationSearch
from prolific_sk._notes import naming
from prolific_sk._parameters import check_count
from prolific_sk._questions.contrasts import ContrastTest
from prolific_sk._questions.equivalence import CurveEquivalenceTest
from prolific_sk._questions.summary import SummaryTest
from prolific_sk._report.setup import Primary
from prolific_sk._trial.grid import Position, clock_hours, label_number

_MAX_RESAMPLES = 1_000_000
_OF_A_SUMMARY = ("between", "log", "alternative", "per_dose", "per", "start_value")
_OF_ANY_PRIMARY = ("summary_window", "primary_outcome")


def choose_test(args: Namespace) -> PROLIFICTest:
    if args.resamples > _MAX_RESAMPLES:
        raise ValueError(f"--resamples is limited to {_MAX_RESAMPLES:,}.")
    test = PROLIFICTest.as_published() if args.published else PROLIFICTest()
    test.set_params(
        compare=args.compare or ("trend" if args.doses else test.compare),
        doses=_doses(args.doses),
        n_resamples=args.resamples,
        **_running(args),
    )
    for n_knots in args.day_knots or ():
        check_count("--day-knots", n_knots)
    test.set_params(**{name: values[0] for name, values in _grid(args).items()}).check_params()
    return test


def with_search(test: PROLIFICTest, args: Namespace) -> PROLIFICTest | PermutationSearch:
    """A search around the test, if an option has several values."""
    grid = {name: values for name, values in _grid(args).items() if len(values) > 1}
    if not grid:
        return test
    search = PermutationSearch(test, grid, n_resamples=args.resamples, **_running(args))
    search.check_params()
    return search


def _grid(args: Namespace) -> dict[str, list[float]]:
    given = {"fpca__pve": args.pve, "model__n_knots": args.day_knots}
    return {name: list(dict.fromkeys(values)) for name, values in given.items() if values}


def choose_activity(args: Namespace) -> ActivityViews | ActivityProfile | None:
    if not args.activity:
        _refuse(args, ("no_views", "no_cumulative"), "--activity")
        return None
    profile = ActivityProfile(cumulative=not args.no_cumulative)
    if args.window:
        profile.set_params(window=tuple(args.window))
    return profile if args.no_views or args.published else ActivityViews(profile)


def choose_primary(args: Namespace) -> Primary | None:
    if args.summary is None:
        _refuse(args, _OF_A_SUMMARY, "--summary")
    has_contrasts = bool(args.contrast or args.factors)
    if not (args.summary or args.curve_equivalence):
        _refuse(args, ("margin", "summary_days"), "--summary or --curve-equivalence")
    if not (args.summary or args.curve_equivalence or has_contrasts):
        _refuse(args, _OF_ANY_PRIMARY, "--summary or --curve-equivalence")
        return None
    if args.curve_equivalence and (args.summary or has_contrasts):
        other = "--summary" if args.summary else "--contrast"
        raise ValueError(f"There is one primary question: give {other} or --curve-equivalence.")
    margin = args.margin and (args.margin[0] if len(args.margin) == 1 else tuple(args.margin))
    shared: dict[str, Any] = _running(args) | {
        "window": span(args, "summary_window"),
        "days": args.summary_days and tuple(args.summary_days),
        "carryover": args.allow_for_carryover,
        "channel": args.primary_outcome,
    }
    primary: Primary
    if args.curve_equivalence:
        if margin is None:
            raise ValueError("--curve-equivalence needs --margin, such as --margin -inf 10.")
        primary = CurveEquivalenceTest(margin, **shared)
    else:
        per_dose, per = getattr(args, "per_dose", False), getattr(args, "per", None)
        if per_dose and per:
            raise ValueError("Give --per-dose or --per, not both.")
        primary = SummaryTest(
            args.summary or "mean",
            between=args.between and tuple(args.between),
            start_value=args.start_value,
            log=args.log,
            alternative=args.alternative or "two-sided",
            margin=margin,
            robust=args.robust,
            per="treatment" if per_dose else per,
            n_resamples=args.resamples,
            **shared,
        )
        if has_contrasts:
            del shared["days"]
            primary = ContrastTest(
                args.contrast,
                factors=args.factors,
                summary=primary if args.summary else None,
                family="poisson" if args.activity else "gaussian",
                n_resamples=args.resamples,
                robust=primary.robust,
                **shared,
            )
    with naming("The primary question"):
        primary.check_params()
    return primary


def span(args: Namespace, option: str) -> Any:
    """An option's two ends, as numbers, clock times or names; None if it was not given."""
    if (ends := getattr(args, option)) is None:
        return None
    first, last = map(_position, ends)
    return first, last


def bin_edges(args: Namespace) -> str | list[Position]:
    if args.bins is None:
        return "auto"
    try:
        return [edge if clock_hours(edge) is not None else float(edge) for edge in args.bins]
    except ValueError:
        raise ValueError(
            "--bins needs numbers or clock times, such as 0 2 8 or 06:00 22:00 06:00, not "
            f"{' '.join(args.bins)}."
        ) from None


def _position(text: str) -> float | str:
    """Clock times and names stay text."""
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() else number


def _running(args: Namespace) -> dict[str, Any]:
    return {
        "alpha": args.alpha,
        "n_jobs": args.jobs,
        "random_state": args.seed,
        "verbose": sys.stderr.isatty(),
    }


def _doses(words: list[str] | None) -> dict[str, float] | list[str] | None:
    """Arms that are numbers are their own doses."""
    if words is None:
        return None
    parts = [word.rpartition("=") for word in words]
    doses = {arm or dose: label_number(dose) for arm, _, dose in parts}
    known = {arm: dose for arm, dose in doses.items() if dose is not None}
    if len(known) == len(words):
        return known
    if any(arm for arm, *_ in parts) or len(doses) < len(words):
        raise ValueError("--doses needs each arm once: all in order, or all like low=10.")
    return words


def _refuse(args: Namespace, options: tuple[str, ...], needed: str) -> None:
    for option in options:
        given = getattr(args, option, None)
        if given is not None and given is not False:
            raise ValueError(f"{_flag(option)} needs {needed}.")


def _flag(option: str) -> str:
    return f"--{option.replace('_', '-')}"


def reading_options(args: Namespace) -> ReadKeywords:
    """The keywords for ``read_trial`` that differ from its defaults, and how to do the work."""
    columns = {role: name for role in HEADINGS if (name := getattr(args, f"{role}_column"))}
    defaults = vars(ReadOptions())
    given = {name: getattr(args, name, default) for name, default in defaults.items()}
    given["columns"] = columns
    chosen = {name: value for name, value in given.items() if value != defaults[name]}
    running = {"n_jobs": args.jobs, "verbose": sys.stderr.isatty()}
    return cast(ReadKeywords, chosen | running)
