"""An argument parser that can say which options it has, and which of them were typed."""

import argparse
import difflib
import re
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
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
        return {name: given[own.dest] for name, own in self.options.items() if own.dest in given}


def nearest(word: str, known: Iterable[str]) -> str | None:
    """What a mistyped name most likely stands for."""
    return next(iter(difflib.get_close_matches(word.lower(), list(known), n=1)), None)
