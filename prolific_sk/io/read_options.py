"""What the user can say about the files, and the limits on their size."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypedDict

from prolific_sk.data.design_columns import plain_name
from prolific_sk.data.labels import clock_hours
from prolific_sk.formatting import listing
from prolific_sk.io.censoring import Replace, plain_code, read_replacements
from prolific_sk.io.conditions import Condition, Where, as_list, read_conditions
from prolific_sk.notes import tell
from prolific_sk.parameters import check_choice, check_count

MAX_BYTES = 4 * 2**30
MAX_VALUES = 400_000_000
MAX_SHEET_CELLS = 20_000_000
MAX_MEASURED = 20_000_000
MAX_DAYS = 3_660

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
                f"subject_pattern must be a regular expression such as 'cat(\\d+)' ({error})."
            ) from None
        if self.measure == "level" and self.non_wear:
            raise ValueError("--non-wear looks for counts of zero, and cannot apply to levels.")
        if self.absent == "zero" and self.measure in ("level", "total"):
            raise ValueError(f"--absent zero is for counts, not for --measure {self.measure}.")
        if self.epoch is not None:
            check_count("epoch", self.epoch)
        if not 0 <= self.start_seconds < 86_400:
            raise ValueError(
                f"day_start must be a clock time such as 04:00, not {self.day_start!r}."
            )
        if self.min_wear is not None and not 0 <= self.min_wear <= 24:
            raise ValueError(f"min_wear is in hours, from 0 to 24, not {self.min_wear!r}.")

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
