"""What the user can say about the files, and the limits on their size."""

import math
import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias, TypedDict

import numpy as np

from prolific_sk._formatting import listing
from prolific_sk._notes import tell
from prolific_sk._parameters import check_choice, check_count
from prolific_sk._trial.columns import plain_name
from prolific_sk._trial.grid import clock_hours, label_number

# Codes for values beyond the range of an assay or a sensor, and the numbers that replace them.

Replace: TypeAlias = Mapping[str, float] | Mapping[float, float] | Sequence[str] | str

# These match a code without case or spaces.
_BEYOND_LIMIT = re.compile(
    r"[<>≤≥].+|(b|a)(ql|lq|loq|lloq|uloq|ld|lod|dl)(\W.*)?|[lu]?loq|lod|n\.?[dq]\.?|trace"
    r"|(below|above|under|over).*(limit|range|loq|lod|quanti|detect).*|outofrange"
    r"|(not|non-?|un)(detect|quantifi)(ed|able)"
)
_HIGH = re.compile(r"hi|high|hoch|hoog|haut|[ée]lev[ée]e?|alt[oa]|h[öø][gjy]t?|korkea")
_LOW = re.compile(r"lo|low|niedrig|tief|laag|bas|bass[eoa]|faible|baj[oa]|baix[oa]|l[åa][gv]t?")
_NOT_MEASURED = re.compile(
    r"(system|user)?-?missing.*|not(done|measured|recorded|available|applicable|collected|reported)"
    r"|no(data|answer|sample|response|value)|n/?a|unknown|refused|don.?tknow|invalid|fehlend.*"
)


def plain_code(code: object) -> str:
    """A code without case or spaces: ``< 0.5`` is ``<0.5``."""
    return "".join(str(code).casefold().replace("−", "-").split())


def is_beyond_limit(text: str) -> bool:
    """Whether the text can only mean a censored value, as BLQ and <0.5 do."""
    return _BEYOND_LIMIT.fullmatch(plain_code(text)) is not None


def is_censored(text: str) -> bool:
    """Whether the text means a censored value where it stands in place of a number."""
    code = plain_code(text)
    return any(words.fullmatch(code) for words in (_BEYOND_LIMIT, _HIGH, _LOW))


def means_missing(label: str) -> bool:
    return _NOT_MEASURED.fullmatch(plain_code(label)) is not None


def as_pairs(replace: Replace | None) -> list[tuple[object, object]]:
    """Each code with its number, as they were given."""
    if isinstance(replace, Mapping):
        return list(replace.items())
    texts = [replace] if isinstance(replace, str) else replace or ()
    return [str(text).rpartition("=")[::2] for text in texts]


def read_replacements(replace: Replace | None) -> dict[str, float]:
    """The number for each plain code."""
    numbers = {}
    for code, number in as_pairs(replace):
        try:
            value = float(str(number).replace("−", "-"))
        except ValueError:
            value = math.nan
        if not plain_code(code) or not math.isfinite(value):
            given = f"{code}={number}".removeprefix("=")
            raise ValueError(f"--replace takes CODE=NUMBER, such as BLQ=0, not {given!r}.")
        numbers[plain_code(code)] = value
    return numbers


def replace_advice(codes: Iterable[str], limits: tuple[float, float] | None = None) -> str:
    """What to do about censored values. ``limits`` are the sensor's, if they are known."""
    codes = list(codes)
    examples = " ".join(_example(code, limits) for code in codes[:6])
    return (
        "Treating censored values as missing would bias the result, because only the lowest or "
        f"highest values would be lost. Give the number to use for {listing(codes, 6)}, as in "
        f"--replace {examples}"
    )


def _example(code: str, limits: tuple[float, float] | None) -> str:
    plain, number = plain_code(code), "NUMBER"
    if limits and (_LOW.fullmatch(plain) or _HIGH.fullmatch(plain)):
        number = f"{limits[1] if _HIGH.fullmatch(plain) else limits[0]:g}"
    elif bound := re.fullmatch(r"[>≥]=?(\d+(?:[.,]\d+)?)", plain):
        number = bound[1].replace(",", ".")
    elif plain.startswith(("<", "≤", "bl", "bq")):
        number = "0"
    return f"{code}={number}" if code.isalnum() else f'"{code}={number}"'


# Keeping the rows that ``where`` asks for.

Label: TypeAlias = str | float
Where: TypeAlias = Mapping[str, Label | Sequence[Label]] | Sequence[str] | str

_CONDITION = re.compile(r"\s*(.+?)\s*(!=|<=|>=|==?|<|>)\s*(.*?)\s*", re.S)
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Condition:
    """``column`` is one of the ``values``, none of them, or compares so with the only one."""

    column: str
    relation: str
    values: tuple[str, ...]

    @property
    def compares(self) -> bool:
        return self.relation in _COMPARISONS

    def compare(self, numbers: np.ndarray) -> np.ndarray:
        return _COMPARISONS[self.relation](numbers, float(self.values[0]))

    def look_up(self, labels: Sequence[str]) -> tuple[list[str], list[str]]:
        """The labels that the values name, and the values that name none."""
        named, absent = [], []
        for value in self.values:
            for part in [value] if match_label(value, labels) else value.split(","):
                matches = match_label(part, labels)
                named += matches
                if not matches:
                    absent.append(part)
        return named, absent

    def __str__(self) -> str:
        return f"{self.column}{self.relation}{','.join(self.values)}"


def read_conditions(where: Where | None) -> list[Condition]:
    """All must hold, but values given for one column with ``=`` are alternatives."""
    if isinstance(where, Mapping):
        parts = [(str(name), "=", str(v)) for name, given in where.items() for v in as_list(given)]
    else:
        parts = [_split(text) for text in as_list(where)]
    merged: dict[tuple[str, str], list[str]] = {}
    for column, relation, value in parts:
        if relation not in _COMPARISONS:
            merged.setdefault((column, relation), []).append(value)
    conditions = [Condition(*key, tuple(values)) for key, values in merged.items()]
    return conditions + [Condition(c, r, (value,)) for c, r, value in parts if r in _COMPARISONS]


def match_label(given: Label, labels: Iterable[str]) -> list[str]:
    """The label spelled so; else those that are the same number; else the one in another case."""
    labels, text = list(labels), str(given).strip()
    if text in labels:
        return [text]
    number = label_number(text)
    if number is not None:
        return [label for label in labels if label_number(label.replace(",", ".")) == number]
    alike = [label for label in labels if label.casefold() == text.casefold()]
    if len(alike) > 1:
        raise ValueError(f"{text!r} could be any of {listing(alike)}. Spell it as the file does.")
    return alike


def as_list(given: Label | Iterable[Label] | None) -> list[Label]:
    """An option that may be None, one item or several."""
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _split(text: Label) -> tuple[str, str, str]:
    match = _CONDITION.fullmatch(str(text))
    if match is None or (match[2] in _COMPARISONS and label_number(match[3]) is None):
        raise ValueError(
            f"--where takes COLUMN=VALUE, COLUMN!=VALUE or a bound such as COLUMN>0, not {text!r}."
        )
    return match[1], match[2].replace("==", "="), match[3]


def quoted(argument: str) -> str:
    """An option's argument as it is typed in a shell."""
    return argument if re.fullmatch(r"[\w=.-]+", argument) else f'"{argument}"'


MAX_BYTES = 4 * 2**30
MAX_VALUES = 400_000_000
MAX_SHEET_CELLS = 20_000_000
MAX_MEASURED = 20_000_000
MAX_DAYS = 3_660
MAX_COLUMNS = 100_000

# The start of the code of a note that is an open question.
QUESTION = "question-"

# The headings that are understood for each role, best first, without case or punctuation.
HEADINGS = {
    "subject": (
        "subject",
        "subjectid",
        "usubjid",
        "participant",
        "participantid",
        "patient",
        "id",
        "subjid",
    ),
    "period": ("period", "aperiod", "aperiodc"),
    "day": ("day",),
    "treatment": ("treatment", "trta", "trtp", "arm", "trt01a", "trt01p", "trt"),
    "carryover": ("carryover",),
    "sequence": ("sequence", "trtseqa", "trtseqp"),
    "stratum": ("stratum", "strata"),
    "mean_axis": ("meanaxis",),
    "date": ("date",),
    "timestamp": ("timestamp", "datetime", "activityminute", "activityhour", "timenum"),
    "position": ("position", "time", "nfrlt", "nrrlt", "afrlt", "arrlt", "atptn"),
    "value": ("value", "count", "counts", "steps", "activity", "steptotal", "aval"),
    "start": ("start", "startdate", "from"),
    "end": ("end", "enddate", "to"),
}


class ReadKeywords(TypedDict, total=False):
    """The fields of ``ReadOptions``, for type checkers to check the readers' keywords by."""

    columns: Mapping[str, str]
    control: str | float | Sequence[str | float] | None
    covariates: Sequence[str] | None
    carryover: bool
    encoding: str | None
    decimal: str | None
    date_order: str | None
    sheet: str | None
    design_sheet: str | None
    channel: str | None
    epoch: int | None
    day_start: str | None
    timezone: str | None
    non_wear: str | None
    min_wear: float | None
    outcome: str | None
    where: Where | None
    repeats: str | Sequence[str] | None
    measure: str | None
    missing: str | float | Sequence[str | float] | None
    subject_pattern: str | None
    replace: Replace | None
    factors: str | Sequence[str] | None
    any_control: bool
    position_order: Sequence[str] | None
    absent: str | None
    period_length: int | None
    ignore_columns: str | Sequence[str] | None
    hidden: str | None
    allow_copies: bool
    utc: bool


@dataclass(frozen=True)
class ReadOptions:
    """The options of ``read_trial``, which describes them."""

    columns: Mapping[str, str] = field(default_factory=dict)
    control: str | float | Sequence[str | float] | None = None
    covariates: Sequence[str] | None = None
    carryover: bool = True
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    design_sheet: str | None = None
    channel: str | None = None
    epoch: int | None = None
    day_start: str | None = None
    timezone: str | None = None
    non_wear: str | None = None
    min_wear: float | None = None
    outcome: str | None = None
    where: Where | None = None
    repeats: str | Sequence[str] | None = None
    measure: str | None = None
    missing: str | float | Sequence[str | float] | None = None
    subject_pattern: str | None = None
    replace: Replace | None = None
    factors: str | Sequence[str] | None = None
    any_control: bool = False
    position_order: Sequence[str] | None = None
    absent: str | None = None
    period_length: int | None = None
    ignore_columns: str | Sequence[str] | None = None
    hidden: str | None = None
    allow_copies: bool = False
    utc: bool = False

    def __post_init__(self) -> None:
        unknown = [role for role in self.columns if role not in HEADINGS]
        if unknown:
            raise ValueError(
                f"columns has {listing(unknown)}; the roles are {listing(HEADINGS, 20)}."
            )
        for name, choices in [
            ("decimal", ".,"),
            ("date_order", ("dmy", "mdy", "ymd")),
            ("measure", ("count", "level", "total")),
            ("non_wear", ("choi",)),
            ("absent", ("zero", "missing")),
            ("hidden", ("skip", "read")),
        ]:
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), tuple(choices))
        read_conditions(self.where)
        factors = list(map(plain_name, self.factor_columns))
        if len(set(factors)) < len(factors):
            raise ValueError(f"--factors has a column twice: {listing(self.factor_columns)}.")
        if both := [name for name in self.covariates or () if plain_name(name) in factors]:
            raise ValueError(f"{listing(both)} is in --factors and in --covariates. Keep one.")
        if twice := set(self.replacements) & set(map(plain_code, self.missing_codes)):
            raise ValueError(
                f"{listing(sorted(twice))} is in --missing and in --replace. Keep one."
            )
        try:
            re.compile(self.subject_pattern or "")
        except re.error as error:
            raise ValueError(
                f"--subject-pattern must be a regular expression such as 'cat(\\d+)' ({error})."
            ) from None
        if self.measure == "level" and self.non_wear:
            raise ValueError("--non-wear looks for counts of zero, and cannot apply to levels.")
        if self.absent == "zero" and self.measure in ("level", "total"):
            raise ValueError(f"--absent zero is for counts, not for --measure {self.measure}.")
        if self.utc and self.timezone is None:
            raise ValueError("--utc needs the subjects' --timezone, such as Europe/Amsterdam.")
        try:
            b"a".decode(self.encoding or "utf-8", "ignore")
        except LookupError:
            raise ValueError(f"There is no encoding called {self.encoding!r}.") from None
        if self.epoch is not None:
            check_count("epoch", self.epoch)
        if not 0 <= self.start_seconds < 86_400:
            raise ValueError(
                f"--day-start must be a clock time such as 04:00, not {self.day_start!r}."
            )
        if self.min_wear is not None and not 0 <= self.min_wear <= 24:
            raise ValueError(f"--min-wear is in hours, from 0 to 24, not {self.min_wear!r}.")

    def ask(self, code: str, text: str) -> None:
        """Refuse to guess. The remedy in ``text`` starts with "If".

        A blind review instead keeps the question and reads on, so that it can list them all.
        """
        if not self.is_blind:
            raise ValueError(text)
        tell(QUESTION + code, text)

    @property
    def ignored_columns(self) -> list[str]:
        return list(map(str, as_list(self.ignore_columns)))

    @property
    def is_blind(self) -> bool:
        return isinstance(self, BlindOptions)

    @property
    def conditions(self) -> list[Condition]:
        return read_conditions(self.where)

    @property
    def repeat_columns(self) -> list[str]:
        return list(map(str, as_list(self.repeats)))

    @property
    def named_columns(self) -> list[str]:
        """The headings that options other than ``columns`` and ``where`` name."""
        named = [*(self.covariates or ()), *self.repeat_columns, *self.factor_columns]
        return [*named, *filter(None, [self.outcome])]

    @property
    def factor_columns(self) -> list[str]:
        return list(map(str, as_list(self.factors)))

    @property
    def missing_codes(self) -> list[str]:
        return [str(code).strip().casefold().replace("−", "-") for code in as_list(self.missing)]

    @property
    def replacements(self) -> dict[str, float]:
        return read_replacements(self.replace)

    @property
    def start_seconds(self) -> int:
        hours = clock_hours("00:00" if self.day_start is None else self.day_start)
        return -1 if hours is None else round(3600 * hours)


class BlindOptions(ReadOptions):
    """For a reading that needs no arm, and whose notes name none."""


def check_size(n_values: int, what: str) -> None:
    """Refuse before the memory is asked for."""
    if n_values > MAX_VALUES:
        raise ValueError(
            f"{what} would hold {n_values:,} values, over the limit of {MAX_VALUES:,}. Use longer "
            "epochs or fewer grid points."
        )


def can_keep_measured(n_curves: int, n_positions: int) -> bool:
    """Whether ``TrialData.measured`` would be small enough. If not, say so."""
    if n_curves * n_positions <= MAX_MEASURED:
        return True
    tell(
        "too-many-positions",
        f"The curves were measured at {n_positions:,} different positions, too many to keep. "
        "Summaries use the interpolated or averaged curves, and not the values as measured.",
    )
    return False


def check_bytes(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{name} is over the limit of {MAX_BYTES / 2**30:g} GiB, unpacked. Split it, or save "
            "it as Parquet."
        )
