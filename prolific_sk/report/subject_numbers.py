"""A report is made to be shared, so it numbers the subjects: an id may be a patient's name.

Ids are replaced in the finished text, because notes are stored as text, from the files on.
"""

import re
from collections.abc import Hashable, Iterable
from dataclasses import fields, is_dataclass, replace
from typing import Any

from prolific_sk.data.design_columns import natural_key
from prolific_sk.io.trial_data import TrialData
from prolific_sk.report.canvas import Picture
from prolific_sk.report.overview import Overview
from prolific_sk.report.page import Contents
from prolific_sk.report.text_tables import TextTable

# One id as ``listing`` writes it: in quotes, or a number.
_ID = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|-?\d+(?:\.\d+)?(?![\w%])"""
_LIST = re.compile(rf"(?<=\b)((?:[Ss]ubjects?|ids) )((?:{_ID})(?:(?:, | and )(?:{_ID})(?! more))*)")
# Shorter ids could be an arm, a word or a number, so they are replaced only after "subject".
_DISTINCTIVE = re.compile(r"(?=.*[^\W\d_]).{3,}|\d{5,}")
_NOTE = "Subjects are numbered (#1, #2, ...) in the order of their ids."


def without_ids(
    answer: Overview, contents: Contents, data: TrialData, arms: Iterable[Hashable]
) -> tuple[Overview, Contents]:
    numbering = _Numbering(data, arms)
    answer, contents = numbering.apply((answer, contents))
    return replace(answer, notes=answer.notes + [_NOTE] * numbering.was_used), contents


class _Numbering:
    """Gives each subject a number, also those who were left out in reading."""

    def __init__(self, data: TrialData, arms: Iterable[Hashable]) -> None:
        ids = list(map(str, sorted(data.design["subject"].unique(), key=natural_key)))
        for note in data.notes:
            for _, listed in _LIST.findall(note):
                ids += [token[1:-1] for token in re.findall(_ID, listed) if token[0] in "'\""]
        self._numbers = {name: f"#{n}" for n, name in enumerate(dict.fromkeys(ids), start=1)}
        taken = set(map(str, [*arms, *data.design.columns]))
        names = {
            name: number
            for name, number in self._numbers.items()
            if _DISTINCTIVE.fullmatch(name) and name not in taken
        }
        # A file of one subject may have more than the id in its name.
        if len(data.files) > 2:
            names |= {path.name: f"file {n}" for n, path in enumerate(data.files, start=1)}
        self._names, self.was_used = names, False
        choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        self._anywhere = (
            re.compile(rf"(?<![^\W_])(?<!\d\.)({choices})(?![^\W_])") if names else None
        )

    def apply(self, item: Any) -> Any:
        """A copy of any part of the page, with numbers in place of the ids."""
        if isinstance(item, str):
            return self._in_text(item)
        if isinstance(item, Picture):
            return item
        if isinstance(item, TextTable) and "subject" in item.headings:
            place = item.headings.index("subject")
            rows = [(*r[:place], self._number(r[place]), *r[place + 1 :]) for r in item.rows]
            return replace(item, rows=tuple(rows))
        if is_dataclass(item) and not isinstance(item, type):
            return replace(
                item, **{f.name: self.apply(getattr(item, f.name)) for f in fields(item)}
            )
        if isinstance(item, list | tuple):
            return getattr(item, "_make", type(item))(map(self.apply, item))
        return item

    def _in_text(self, text: str) -> str:
        def in_list(match: re.Match[str]) -> str:
            return match[1] + re.sub(_ID, lambda token: self._number(token[0]), match[2])

        text = _LIST.sub(in_list, text)
        return text if self._anywhere is None else self._anywhere.sub(self._name, text)

    def _name(self, match: re.Match[str]) -> str:
        self.was_used |= match[0] in self._numbers
        return self._names[match[0]]

    def _number(self, token: str) -> str:
        number = self._numbers.get(token) or self._numbers.get(token[1:-1] * (token[0] in "'\""))
        self.was_used |= number is not None
        return number or token
