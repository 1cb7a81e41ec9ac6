"""--save-plan: writing the plan, which is never replaced by another."""

import hashlib
from argparse import Namespace

from prolific_sk._cli.plan import plan_text
from prolific_sk._output.files import write_whole


def save_plan(args: Namespace) -> str:
    """Gives the lines that say what was written. No data are read, so no result can be seen."""
    path, content = args.save_plan, plan_text(args).encode()
    if not path.is_file():
        write_whole({path: content})
    elif path.read_bytes() != content:
        raise ValueError(
            f"{path} exists and differs from this plan. It may have been registered, so it will "
            "not be replaced. Choose another name."
        )
    return (
        f"Plan: {path} (SHA-256 {hashlib.sha256(content).hexdigest()})\n"
        f"Nothing was analysed. To run it: prolific {args.command} --plan {path}"
    )
