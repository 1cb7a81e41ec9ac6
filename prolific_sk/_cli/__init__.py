"""The ``prolific`` command. Nothing heavy is imported until the options have been read."""

import csv
import os
import sys
from argparse import Namespace
from collections.abc import Sequence

from prolific_sk._cli.arguments import read_arguments
from prolific_sk._formatting import command_line
from prolific_sk._notes import collect


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command: status 0 if the analysis ran, whatever it found, and 2 for bad input."""
    try:
        args = read_arguments(argv)
        with command_line(), collect(silent=True) as notes:
            output, told = _run(args)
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
    for message in notes:
        if message not in told:
            print(f"prolific: note: {message}", file=sys.stderr)
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(output.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # the reader, such as head, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _run(args: Namespace) -> tuple[str, list[str]]:
    """The command's output, and the notes that the output already holds."""
    if args.command == "power":
        from prolific_sk._cli.power_command import power

        return power(args), []
    if args.command == "check":
        from prolific_sk._cli.checking import check

        return check(args)
    from prolific_sk._cli import testing

    return testing.demo(args) if args.command == "demo" else testing.test(args)
