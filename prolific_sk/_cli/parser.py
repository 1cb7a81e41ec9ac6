"""An argument parser that can say which options it has, and which of them were typed."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn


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
            (action.option_strings or [action.dest])[-1].removeprefix("--"): action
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
