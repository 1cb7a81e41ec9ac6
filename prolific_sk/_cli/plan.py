"""Plan files: a command's options as TOML, each under the name of its flag."""

import datetime
import hashlib
import os
import re
import tomllib
from argparse import Action, Namespace
from pathlib import Path

import tomli_w

from prolific_sk._cli.options import BY_NAME, INPUT, NEVER, OUTPUT, RUN
from prolific_sk._cli.parser import Parser
from prolific_sk._formatting import nearest
from prolific_sk._output.files import write_whole
from prolific_sk._report.trial import Override, Protocol
from prolific_sk._version import __version__

FORMAT = 2
_BACKSLASH = (
    "Between double quotes, a backslash starts a special character. Write paths with /, or put "
    "the text in single quotes."
)
_KINDS: dict[object, tuple[tuple[type, ...], str]] = {
    int: ((int,), "a whole number"),
    float: ((int, float), "a number"),
    Path: ((str,), "a path in quotes"),
    None: ((str, int, float, datetime.time), "text in quotes"),
}


def follow_plan(args: Namespace, typed: dict[str, object], commands: dict[str, Parser]) -> Protocol:
    """Put the plan's options into ``args``, but for those that were ``typed``."""
    path = args.plan
    if not path.is_file():
        raise ValueError(f"{path}: no such plan. --save-plan writes one.")
    content = path.read_bytes()
    try:
        text = content.decode("utf-8-sig")
        is_review = args.command == "check"
        plan, release, retired = _current(tomllib.loads(text))
        written = _by_option(plan, "test" if is_review else args.command, commands)
        if is_review:  # it reads the files as the test will, but must not write over its report
            written = {
                n: v
                for n, v in written.items()
                if n in args.options and BY_NAME[n].in_plan != OUTPUT
            }
        planned = {name: _read(name, value, args.options[name]) for name, value in written.items()}
    except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        if isinstance(error, tomllib.TOMLDecodeError) and _fails_by_backslashes(text):
            raise ValueError(f"{path}: {error}. {_BACKSLASH}") from None
        raise ValueError(f"{path} is not TOML in UTF-8: {error}. Text needs quotes.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    planned = {name: _placed(value, path.parent) for name, value in planned.items()}
    if planned.get("robust") is True and planned.get("ordinary") is False:
        raise ValueError(f"{path} asks for both robust and ordinary intervals. Keep one.")
    overridden = {args.options[name].dest for name in typed}
    for name, value in planned.items():
        action = args.options[name]
        if action.dest not in overridden and value != action.default:
            setattr(args, action.dest, value)

    overrides = []
    for name, value in typed.items():
        action, role = args.options[name], BY_NAME[name].in_plan
        if role in (NEVER, RUN) or (role in (INPUT, OUTPUT) and name not in planned):
            continue
        if _placed(value, Path()) != planned.get(name, action.default):
            used = True if action.nargs == 0 else _written(value, None)
            overrides.append(Override(name, _written(written.get(name), None), used))
    checksum = hashlib.sha256(content).hexdigest()
    return Protocol(path.name, text, checksum, tuple(overrides), release, retired)


def _current(plan: dict[str, object]) -> tuple[dict[str, object], str | None, tuple[str, ...]]:
    """A plan of any format: its options, the release that wrote it, and its retired settings."""
    written, release = plan.pop("format", 1), plan.pop("release", None)
    if type(written) is not int or written < 1:
        raise ValueError(f"format must be a whole number, like {FORMAT}, not {written!r}.")
    if written > FORMAT:
        raise ValueError(
            f"a later release of prolific_sk wrote it (format {written}). Upgrade prolific_sk."
        )
    # Format 1 had two options that could repeat the numbers of earlier releases.
    usual = {"intervals": "auto", "area-ends": "interpolate", "area_ends": "interpolate"}
    given = {key: plan.pop(key) for key in usual if written == 1 and key in plan}
    if any([plan.pop(key, False) for key in ("primary-carryover", "primary_carryover")]):
        plan.pop("allow_for_carryover", None)
        plan["allow-for-carryover"] = True
    retired = (tomli_w.dumps({k: v}).strip() for k, v in given.items() if v != usual[k])
    return plan, None if release is None else str(release), tuple(retired)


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


def plan_text(args: Namespace) -> str:
    """With the defaults spelt out, so that a later release cannot change them."""
    plan: dict[str, object] = {"format": FORMAT, "release": __version__}
    for name, action in args.options.items():
        value = getattr(args, action.dest)
        if action.nargs == 0:
            value = value == action.const or None
        is_given = value is not None and (name, value) != ("files", [])
        if is_given and BY_NAME[name].in_plan not in (NEVER, RUN):
            plan[name] = _written(value, args.save_plan.parent)
    return f"# Run this with: prolific {args.command} --plan FILE\n{tomli_w.dumps(plan)}"


def _fails_by_backslashes(text: str) -> bool:
    try:
        tomllib.loads(text.replace("\\", "/"))
    except tomllib.TOMLDecodeError:
        return False
    return True


def _by_option(
    plan: dict[str, object], command: str, commands: dict[str, Parser]
) -> dict[str, object]:
    known = [name for name in commands[command].options if BY_NAME[name].in_plan != NEVER]
    by_name = {}
    for key, value in plan.items():
        name = key.replace("_", "-")
        if isinstance(value, dict):
            raise ValueError(
                f"{key!r} is a table, but a plan has none. Write each option as a line of its own, "
                'like where = ["test=HR"].'
            )
        if name not in known:
            other = [
                other_command
                for other_command in commands
                if other_command != command and name in commands[other_command].options
            ]
            hint = f"The keys are the options of 'prolific {command} --help'."
            if other and BY_NAME[name].in_plan != NEVER:
                hint = f"It belongs to 'prolific {other[-1]}'."
            elif meant := nearest(name, known):
                hint = f"Did you mean {meant!r}?"
            raise ValueError(f"unknown key {key!r}. {hint}")
        if name in by_name:
            raise ValueError(f"{name!r} is given twice. Keep one.")
        by_name[name] = value
    return by_name


def _read(name: str, value: object, action: Action) -> object:
    """The value as the command line would have given it."""
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise ValueError(f"{name} must be true or false, without quotes, not {value!r}.")
        return action.const if value else action.default
    if action.nargs is None and BY_NAME[name].settings.get("action") != "append":
        return _read_one(name, value, action)
    values = value if isinstance(value, list) else [value]
    if isinstance(action.nargs, int) and len(values) != action.nargs:
        raise ValueError(f"{name} must be a list of {action.nargs}, like [0, 12], not {value!r}.")
    if action.nargs == "+" and not values:
        raise ValueError(f"{name} is an empty list. Fill it, or leave it out.")
    return [_read_one(name, item, action) for item in values]


def _read_one(name: str, value: object, action: Action) -> object:
    types, kind = _KINDS[action.type]
    if isinstance(value, bool) or not isinstance(value, types):
        is_quoted = isinstance(value, str) and action.type in (int, float)
        hint = ", without quotes" if is_quoted else ""
        raise ValueError(f"{name} must be {kind}{hint}, not {value!r}.")
    if action.choices is not None and value not in action.choices:
        meant = nearest(str(value), action.choices)
        hint = f" Did you mean {meant!r}?" if meant else ""
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, action.choices))}, not {value!r}.{hint}"
        )
    text = str(value)
    if (action.type is Path or name == "subject-pattern") and re.search(r"[\x00-\x1f]", text):
        raise ValueError(f"{name} holds a control character: {value!r}. {_BACKSLASH}")
    if action.type is Path:
        return Path(text.replace("\\", "/"))  # a plan from Windows must run elsewhere too
    return action.type(text) if callable(action.type) else text


def _placed(value: object, folder: Path) -> object:
    """Paths as absolute ones, starting from ``folder``."""
    if isinstance(value, list):
        return [_placed(item, folder) for item in value]
    return Path(os.path.normpath(folder.resolve() / value)) if isinstance(value, Path) else value


def _written(value: object, folder: Path | None) -> object:
    """Paths as text: relative to ``folder``, unless they are absolute and lie outside it."""
    if isinstance(value, list):
        return [_written(item, folder) for item in value]
    if isinstance(value, Path) and folder is not None:
        whole, start = value.parent.resolve() / value.name, folder.resolve()
        if not value.is_absolute() or whole.is_relative_to(start):
            value = Path(os.path.relpath(whole, start))
    if isinstance(value, datetime.time):
        return str(value)
    return value.as_posix() if isinstance(value, Path) else value
