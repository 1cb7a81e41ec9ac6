"""``prolific check``."""

import json
from argparse import Namespace

from prolific_sk._cli.reading import reading_options
from prolific_sk._io.readers import read_blind
from prolific_sk._io.sources import list_files
from prolific_sk._output.files import check_outputs, check_report_name
from prolific_sk._review.blind_review import TITLE, check_trial


def check(args: Namespace) -> tuple[str, list[str]]:
    """Gives the output, and the notes that it holds."""
    inputs = [*list_files(args.files, args.design), *filter(None, [args.design, args.plan])]
    check_outputs([check_report_name(args.report)] if args.report else [], inputs)
    data = read_blind(args.files, args.design, **reading_options(args))
    review = check_trial(data)
    if args.report:
        review.write(args.report, title=args.title or TITLE)
    if args.json:
        return json.dumps(review.to_dict(), indent=2), []
    return review.to_text() + (f"\nReport: {args.report}" if args.report else ""), data.notes
