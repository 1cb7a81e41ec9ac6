"""The ``prolific`` command. Nothing heavy is imported until the options have been read."""

import csv
import gc
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence

from prolific_sk._cli.parser import build_parsers
from prolific_sk._formatting import command_line, nearest
from prolific_sk._notes import Note, collect, with_code


def run() -> int:
    """The entry point. A request to terminate is handled like Ctrl-C, and so gets its message."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Imports and figures make many objects that stay. Looking for garbage among them, during the
    # run and again at its end, would take a tenth of the time.
    gc.set_threshold(1_000_000)
    status = main()
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command: status 0 if the analysis ran, whatever it found, and 2 for bad input."""
    notes: list[Note] = []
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
        replaced = with_code(notes, "output-replaced") or ["No earlier result was replaced."]
        print("prolific: interrupted.", *replaced, file=sys.stderr)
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


def read_arguments(argv: Sequence[str] | None) -> Namespace:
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


def _run(args: Namespace) -> tuple[str, list[str]]:
    """The command's output, and the notes that the output already holds."""
    if args.command == "power":
        from prolific_sk._cli.power import power

        return power(args), []
    from prolific_sk._cli import commands

    return getattr(commands, args.command)(args)
