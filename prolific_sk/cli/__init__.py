"""The ``prolific`` command."""

import csv
import sys
import warnings
from collections.abc import Sequence

from prolific_sk.cli import commands
from prolific_sk.cli.arguments import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command: status 0 if the analysis ran, whatever it found, and 2 for bad input."""
    args = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            output, told = getattr(commands, args.command)(args)
    except (ValueError, OSError, csv.Error) as error:
        print(f"prolific: error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print(
            "prolific: error: out of memory. Use longer epochs or fewer resamples.", file=sys.stderr
        )
        return 2
    except KeyboardInterrupt:
        return 130
    for message in dict.fromkeys(str(item.message) for item in caught):
        if message not in told:
            print(f"prolific: note: {message}", file=sys.stderr)
    encoding = sys.stdout.encoding or "utf-8"
    print(output.encode(encoding, "backslashreplace").decode(encoding))
    return 0
