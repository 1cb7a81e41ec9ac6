"""``prolific demo``, ``test`` and ``check``. Each gives its output, and the notes that it holds."""

import json
import sys
from argparse import Namespace
from typing import Any

from prolific_sk._cli import estimators
from prolific_sk._cli.estimators import reading_options, span
from prolific_sk._cli.plan import save_plan
from prolific_sk._io.readers import TrialData, read_blind, read_trial
from prolific_sk._io.sources import list_files
from prolific_sk._method.prolific import PROLIFICTest
from prolific_sk._notes import collect, emit, tell
from prolific_sk._output.files import check_outputs, check_report_name
from prolific_sk._parameters import draw_seed
from prolific_sk._report.analysis import Analysis
from prolific_sk._report.analyze import analyze
from prolific_sk._report.times import SmoothSection
from prolific_sk._report.whole_curves import CurvesSection
from prolific_sk._review.blind_review import TITLE, check_trial
from prolific_sk._trial.curves import look_like_activity
from prolific_sk._trial.grid import label_number

Output = tuple[str, list[str]]

_SIMULATED = (
    "Simulated data: 58 cats in four periods of 20 days. The drug raises their activity. It also "
    "carries over into the washout, where its effect halves every three days."
)
_NO_SEED = (
    "The plan has no seed, so another run of it will differ a little. Add one, like seed = 1."
)


def demo(args: Namespace) -> Output:
    # Only the demo waits for pooch to be imported.
    from prolific_sk._datasets import PUBLIC_TRIALS, fetch_trial, make_activity_trial

    chosen = PROLIFICTest(n_jobs=args.jobs, random_state=args.seed, verbose=sys.stderr.isatty())
    if args.trial:
        analysis = analyze(fetch_trial(args.trial), test=chosen)
        return _present(analysis, args, PUBLIC_TRIALS[args.trial].title)
    counts, design = make_activity_trial(58, 0.4, 1.0, args.seed, as_frame=True)
    analysis = analyze(TrialData(counts, design, [_SIMULATED]), activity=True, test=chosen)
    return _present(analysis, args, "A simulated trial of a pain drug in cats")


def test(args: Namespace) -> Output:
    unseeded = args.protocol and args.seed is None
    args.seed = draw_seed(args.seed)
    choices, reading = _choices(args), reading_options(args)
    reports = [check_report_name(args.report)] if args.report else []
    if args.save_plan:
        return save_plan(args), []
    outputs = [args.tables / f"{name}.csv" for name in CurvesSection.table_names if args.tables]
    inputs = [*list_files(args.files, args.design), *filter(None, [args.design, args.plan])]
    outputs += [args.figures / "figure_1.pdf"] if args.figures else []
    check_outputs([*reports, *outputs], inputs)

    data = read_trial(args.files, args.design, **reading)
    with collect() as notes:
        emit(*(args.protocol.notes() if args.protocol else []))
        if unseeded:
            tell("no-seed", _NO_SEED)
    data.notes.extend(notes)
    if not (args.activity or args.family) and look_like_activity(data.curves.to_numpy()):
        tell(
            "looks-like-counts",
            "The curves look like raw counts of activity and were analysed as they are. Consider "
            "--activity.",
        )
    _match_doses(getattr(choices["test"], "estimator", choices["test"]), data)
    analysis = analyze(data, **choices).extended(plan=args.protocol)
    return _present(analysis, args)


def _choices(args: Namespace) -> dict[str, Any]:
    """The arguments of ``analyze``."""
    labels = {
        "outcome": args.outcome_name,
        "unit": args.unit,
        "position": args.position_name,
        "day": args.day_name,
    }
    return {
        "test": estimators.with_search(estimators.choose_test(args), args),
        "activity": estimators.choose_activity(args) or False,
        "primary": estimators.choose_primary(args),
        "baseline": span(args, "baseline"),
        "window": span(args, "window"),
        "family": args.family or "gaussian",
        "bins": estimators.bin_edges(args),
        "n_grid_knots": "auto" if args.knots is None else args.knots,
        "ignore_order": args.ignore_order,
        "carryover": args.allow_for_carryover,
        "robust": args.robust,
        "subgroups": args.subgroup,
        "by_subject": args.by_subject,
        "labels": {name: label for name, label in labels.items() if label},
    }


def _match_doses(chosen: PROLIFICTest, data: TrialData) -> None:
    """A dose typed as 25 is the arm that the file spells 25.0."""
    if isinstance(chosen.doses, dict):
        arms = {label_number(arm): arm for arm in data.design["treatment"].unique()}
        arms.pop(None, None)
        doses = {arms.get(label_number(arm), arm): dose for arm, dose in chosen.doses.items()}
        chosen.set_params(doses=doses)


def _present(analysis: Analysis, args: Namespace, title: str | None = None) -> Output:
    title = args.title or title
    analysis.write(
        args.report,
        args.tables,
        figures=args.figures,
        title=title or "Crossover trial analysis",
        show_ids=args.show_ids,
    )
    if args.json:
        return json.dumps(analysis.to_dict(), indent=2), []
    lines = [analysis.to_text()] if title is None else [title, analysis.to_text()]
    places = {"Report": args.report, "Tables": args.tables, "Figures": args.figures}
    lines += [f"{name}: {path}" for name, path in places.items() if path]
    # The smooth fit is printed nowhere, so its notes matter only to someone who gets its tables.
    smooth = analysis.section(SmoothSection)
    told = [note for note in analysis.notes if not (args.tables and smooth.covers(note))]
    of_tests = [note for test in (analysis.test, analysis.primary) if test for note in test.notes_]
    return "\n".join(lines), [*told, *of_tests, *analysis.data.notes]


def check(args: Namespace) -> Output:
    inputs = [*list_files(args.files, args.design), *filter(None, [args.design, args.plan])]
    check_outputs([check_report_name(args.report)] if args.report else [], inputs)
    data = read_blind(args.files, args.design, **reading_options(args))
    review = check_trial(data)
    if args.report:
        review.write(args.report, title=args.title or TITLE)
    if args.json:
        return json.dumps(review.to_dict(), indent=2), []
    return review.to_text() + (f"\nReport: {args.report}" if args.report else ""), data.notes
