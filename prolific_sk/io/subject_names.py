"""Whose file it is, when no column says so."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from prolific_sk.data.design_columns import plain_name
from prolific_sk.formatting import listing
from prolific_sk.io.sources import SUFFIXES, Source
from prolific_sk.notes import tell

_ENDINGS = re.compile(f"({'|'.join(map(re.escape, SUFFIXES))})+$", re.I)
_DATE = re.compile(r"(?:19|20)\d\d([-_]?)[01]\d\1[0-3]\d(?:t\d{6}z(?:-\d+)*)?|(?:19|20)\d\d-[01]\d")
# Words that say what a file or folder holds, or when it was recorded, and not whose it is.
_OCCASION = re.compile(r"(day|week|month|period|visit|session|phase|batch|wave)\W?_?\d+|\d+sec")
_WORDS = re.compile(
    r"(takeout|fitbit|google|health|my|global|user|site|physical|exports?|data|files?|downloads?"
    r"|raw|csv|json|steps?|activity|counts?|calories|distance|altitude|heart|rate|glucose|minutes?"
    r"|hourly|narrow|wide|merged|recordings?|curves?|placebo|control|drug|active|baseline|washout"
    r"|first|second|third|before|after|pre|post|followup|treatment|exported|uploads?"
    r"|january|february|march|july|august|september|october|november|december)*"
)
_DOWNLOAD = re.compile(r"takeout-\d{8}T\d{6}Z")
_ACCOUNTS = "myfitbitdata"
_ASK = "Say which part of the path is the subject with --subject-pattern."

_PATTERN, _INSIDE, _NAME, _FOLDER = (
    "--subject-pattern",
    "the id in the file",
    "the file's name",
    "the folder",
)


def _is_generic(name: str) -> bool:
    if re.fullmatch(r"\d+(-\d+)?", name):  # 20010105 and 2001-01 may be ids
        return False
    rest = plain_name(_OCCASION.sub("", _DATE.sub("", name.casefold())))
    return len(rest) < 60 and _WORDS.fullmatch(rest) is not None


@dataclass(frozen=True)
class Owner:
    """A file that needs a subject, and the ``identity`` written in it, if any."""

    source: Source
    identity: str = ""

    @cached_property
    def stem(self) -> str:
        return _ENDINGS.sub("", self.source.name) or self.source.name

    @property
    def names(self) -> tuple[str, str]:
        return self.stem, re.split(r"[_ (]", self.stem)[0]

    @cached_property
    def folders(self) -> tuple[str, ...]:
        """From the top down, those that might be somebody's."""
        return tuple(name for name in self.source.place.parts[1:-1] if not _is_generic(name))

    @property
    def shown(self) -> str:
        folders = self.source.given_folders or self.source.place.parts[-2:-1]
        shortened = [*folders[:2], "..."] if len(folders) > 2 else folders
        return "/".join([*shortened, self.source.name])


def name_subjects(
    owners: Sequence[Owner], planned: Iterable[str], pattern: str | None
) -> list[str]:
    """Each file's subject, with a note on the rule that gave it.

    The pattern comes first; then an id of the schedule that the identity, name or a folder spells;
    then the identity; then the name, or the folder if that is what tells the files apart.
    """
    spelled = {subject.casefold(): subject for subject in planned}
    named: dict[Owner, tuple[str, str]] = {}
    for owner in owners:
        if pattern:
            subject = _by_pattern(owner, pattern)
            named[owner] = spelled.get(subject.casefold(), subject), _PATTERN
        elif known := _in_schedule(owner, spelled):
            named[owner] = known
        elif owner.identity:
            named[owner] = owner.identity, _INSIDE
    named |= _by_path([owner for owner in owners if owner not in named])
    by_rule = defaultdict(list)
    for owner, (subject, rule) in named.items():
        by_rule[rule].append((subject, owner.shown))
    for rule, pairs in by_rule.items():
        examples = [f"{subject!r} for {shown}" for subject, shown in dict(pairs[::-1]).items()][
            ::-1
        ]
        more = f", and {len(examples) - 3:,} more" if len(examples) > 3 else ""
        tell(
            "subjects-from-files",
            f"Subjects were taken from {rule}: {', '.join(examples[:3])}{more}.",
        )
    return [named[owner][0] for owner in owners]


def _by_pattern(owner: Owner, pattern: str) -> str:
    """The pattern's first group, or all that it matches: in the name, or else in the path."""
    source = owner.source
    paths = [source.name, "/".join([*source.given_folders, source.name]), source.place.as_posix()]
    match = next(filter(None, (re.search(pattern, path) for path in paths)), None)
    subject = match and match[1 if match.re.groups else 0]
    if not subject:
        raise ValueError(f"--subject-pattern {pattern} does not match {owner.shown}. Correct it.")
    return subject


def _in_schedule(owner: Owner, spelled: dict[str, str]) -> tuple[str, str] | None:
    def known(names: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(spelled[n.casefold()] for n in names if n.casefold() in spelled))

    nearby = [*owner.source.given_folders, *owner.source.place.parts[-3:-1], *owner.folders[-2:]]
    in_file = known([owner.identity, *owner.names])
    subjects = in_file or known(nearby)
    if len(subjects) > 1:
        raise ValueError(
            f"{owner.shown} could belong to subjects {listing(subjects)}, going by the id in it, "
            f"its name and its folder. Rename the file or folder, or correct the id. {_ASK}"
        )
    rule = _INSIDE if known([owner.identity]) else _NAME if in_file else _FOLDER
    return (subjects[0], rule) if subjects else None


def _by_path(owners: Sequence[Owner]) -> dict[Owner, tuple[str, str]]:
    """By name, unless the names do not tell people apart and the folders do."""
    places = defaultdict(set)
    for owner in owners:
        places[owner.stem].add(owner.folders)
    several_folders = len({owner.folders for owner in owners}) > 1
    by_folder = []
    for owner in owners:
        if _is_generic(owner.stem):
            if several_folders or _DATE.search(owner.stem.casefold()):
                by_folder.append(owner)
        elif len(places[owner.stem]) > 1 and len(places) == 1:
            by_folder.append(owner)
        elif len(places[owner.stem]) > 1:
            folders = sorted("/".join(path[-1:]) for path in places[owner.stem])
            raise ValueError(
                f"The folders {listing(folders)} each have a file {owner.source.name}, so either "
                f"the folder or the file may name the subject. {_ASK}"
            )
    by_name = {owner: (owner.stem, _NAME) for owner in owners}
    return by_name | {o: (name, _FOLDER) for o, name in zip(by_folder, _telling_folders(by_folder))}


def _telling_folders(owners: Sequence[Owner]) -> list[str]:
    """For each file, the topmost of its folders that tells all the different paths apart."""
    paths = {owner.folders for owner in owners}
    downloads = {stamp for o in owners for stamp in _DOWNLOAD.findall(str(o.source.place))}
    if len(paths) == 1 and len(downloads) > 1:
        raise ValueError(
            f"The downloads of {listing(sorted(downloads))} may be of different people. Put each "
            "in a folder that is named for its subject, and give a schedule or --subject-pattern."
        )
    if len(paths) <= 1:
        return [_only_folder(owner) for owner in owners]
    shortest = min(map(len, paths))
    for depth in [*range(shortest), -1] if shortest else []:
        if len({path[depth] for path in paths}) == len(paths):
            return [owner.folders[depth] for owner in owners]
    examples = {owner.folders: owner.shown for owner in owners}.values()
    raise ValueError(f"No one folder tells the subjects of {listing(examples, 4)} apart. {_ASK}")


def _only_folder(owner: Owner) -> str:
    """The nearest folder. For a Fitbit account, the folder in which the download was saved."""
    given = [plain_name(name) for name in owner.source.given_folders]
    above = owner.source.given_folders[: given.index(_ACCOUNTS)] if _ACCOUNTS in given else ()
    folders = [name for name in above if not _is_generic(name)] or owner.folders
    return folders[-1] if folders else owner.stem
