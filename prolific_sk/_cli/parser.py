"""The commands, and their parsers, which can say which options were typed."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from prolific_sk._cli.options import BY_NAME, OPTIONS, REMARKS
from prolific_sk._version import __version__

# Each command's summary, and its examples.
COMMANDS = {
    "demo": ("Analyse a simulated trial and write its report.", "--report demo.html"),
    "test": (
        "Test whether the treatment had an effect, how large, when, and whether it carried over.",
        "trial.csv --seed 1 --report report.html",
        "exports/ --design schedule.xlsx --activity --tables results/",
        "levels.csv --summary area --log --margin 0.8 1.25 --save-plan plan.toml",
        "doses.csv --contrast '(low + high) / 2 - placebo' --subgroup sex",
        "--plan plan.toml",
    ),
    "check": (
        "Review the data without their arms: what was read, and what looks wrong.",
        "trial.csv --report review.html",
        "exports/ --design schedule.xlsx",
        "--plan plan.toml",
    ),
    "power": (
        "Plan a trial from untreated pilot records.",
        "pilot.csv --activity --effect 20% --subjects 20 40 60",
        "pilot.csv --effect 2 --sequences AB BA --target 0.8",
    ),
}


class Parser(argparse.ArgumentParser):
    """If it is told the ``usual`` options, ``-h`` shows only those, and ``--help`` all."""

    def __init__(self, usual: Sequence[str] = (), **settings: Any) -> None:
        super().__init__(add_help=not usual, **settings)
        self.usual = usual
        if usual:
            self.add_argument("-h", action=_ShortHelp, dest="help", help="show the usual options")
            self.add_argument("--help", action="help", help="show all options")
        # By itself, argparse takes -20%, -1e-3, -00:30 and -inf for options.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"prolific: error: {message}. See '{self.prog} --help'.\n")

    @property
    def options(self) -> dict[str, argparse.Action]:
        """By the name that a plan gives them: the flag without its leading dashes."""
        return {
            (action.option_strings or [action.dest])[0].removeprefix("--"): action
            for action in self._actions
            if action.dest != "help"
        }

    def format_short_help(self) -> str:
        formatter = self.formatter_class(prog=self.prog)
        formatter.add_usage(self.usage, [], [])
        formatter.add_text(self.description)
        formatter.start_section("usual options")
        formatter.add_arguments(self.options[name] for name in self.usual)
        formatter.end_section()
        formatter.add_text(self.epilog)
        formatter.add_text(f"'{self.prog} --help' shows all options.")
        return formatter.format_help()

    def typed(self, arguments: Sequence[str]) -> dict[str, Any]:
        """The values of the options that these arguments set, even to their defaults."""
        defaults = [(action, action.default) for action in self._actions]
        for action, _ in defaults:
            action.default = argparse.SUPPRESS
        try:
            given = vars(self.parse_args(arguments))
        finally:
            for action, default in defaults:
                action.default = default
        # Flags that exclude each other share a destination, so the value tells which was typed.
        return {
            name: given[action.dest]
            for name, action in self.options.items()
            if action.dest in given and (action.nargs != 0 or given[action.dest] == action.const)
        }


class _ShortHelp(argparse.Action):
    def __init__(self, option_strings: Sequence[str], dest: str, help: str) -> None:
        super().__init__(option_strings, dest, nargs=0, default=argparse.SUPPRESS, help=help)

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        assert isinstance(parser, Parser)
        print(parser.format_short_help(), end="")
        parser.exit()


def build_parsers() -> tuple[Parser, dict[str, Parser]]:
    """That of ``prolific``, and those of its commands."""
    parser = Parser(
        prog="prolific", description="Test and plan crossover trials whose outcome is a curve."
    )
    parser.add_argument("--version", action="version", version=f"prolific_sk {__version__}")
    subparsers, commands = parser.add_subparsers(dest="command", required=True), {}
    for name, (summary, *examples) in COMMANDS.items():
        commands[name] = subparsers.add_parser(
            name,
            usual=[option.name for option in BY_NAME.values() if name in option.usual],
            help=summary,
            description=summary,
            usage="%(prog)s [options]" if name == "demo" else "%(prog)s [FILE ...] [options]",
            epilog=f"\n  prolific {name} ".join(["examples:", *examples]),
            # Without abbreviations, a later option cannot change what a script's flag means.
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        _add_options(commands[name], name)
    return parser, commands


def _add_options(parser: Parser, command: str) -> None:
    for title, options in OPTIONS.items():
        if own := [option for option in options if command in option.commands]:
            group = parser.add_argument_group(title, REMARKS.get(title))
            # Flags that set one value to different constants exclude each other.
            has_constants = any("const" in option.settings for option in own)
            either = group.add_mutually_exclusive_group() if has_constants else group
            for option in own:
                target = either if "const" in option.settings else group
                action = target.add_argument(*option.flags, help=option.meaning, **option.settings)
                action.default = option.defaults.get(command, action.default)
