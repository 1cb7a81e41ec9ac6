"""--save-plan: fixing the seed, and writing the plan."""

import hashlib
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from prolific_sk.cli.plan import plan_text
from prolific_sk.io.writing import write_whole


def absent_inputs(args: Namespace) -> list[Path]:
    """The files that are named but do not exist yet."""
    named = [*args.files, getattr(args, "design", None)]
    return [path for path in named if path is not None and not path.exists()]


def save_plan(args: Namespace, inputs: Iterable[Path] = ()) -> str:
    """Gives a line that says what was written."""
    content = plan_text(args).encode()
    named = filter(None, [*args.files, getattr(args, "design", None), args.plan])
    write_whole({args.save_plan: content}, [*inputs, *named])
    return f"Plan: {args.save_plan} (SHA-256 {hashlib.sha256(content).hexdigest()})"


def save_plan_alone(args: Namespace) -> str:
    absent = ", ".join(map(str, absent_inputs(args)))
    reason = f"there is no {absent} yet" if absent else "no file was given"
    return f"{save_plan(args)}\nNothing was analysed, as {reason}."
