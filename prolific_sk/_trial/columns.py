"""The columns of a design: their names, how each kind is read, and which are used."""

import difflib
import re
from collections.abc import Hashable, Iterable, Sequence
from numbers import Real
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk._formatting import listing, option
from prolific_sk._notes import Note, emit, tell

# The design's column names, and how each kind of column is read.

DESIGN_COLUMNS = (
    "subject",
    "period",
    "day",
    "treatment",
    "carryover",
    "sequence",
    "stratum",
    "mean_axis",
)
# Where a design's ``attrs`` keep the names of the two arms that were coded 0 and 1.
ARM_NAMES = "arm_names"
# Where they keep the names of the covariates, and ``Trial.baseline_ends``.
COVARIATES, BASELINE_ENDS = "covariates", "baseline_ends"
# Labels, as ``plain_name`` writes them, of a control, and of periods in which no arm is given.
CONTROLS = ("placebo", "control", "sham", "vehicle")
RESTING = ("washout", "baseline", "runin")
_OTHER_SPELLINGS = {"strata": "stratum", "seq": "sequence", "carry": "carryover"}
# What may stand between the arms' names in a sequence, as in "A-B" or "A then B".
_JOINTS = re.compile(r"(?:[\W_]|then)*", re.IGNORECASE)


def plain_name(name: object) -> str:
    """A column name without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def check_names(columns: Iterable[Hashable]) -> None:
    """Refuse repeated names, and misspelt ones whose columns would otherwise go unused."""
    names = list(columns)
    repeated = [name for name in dict.fromkeys(names) if names.count(name) > 1]
    if repeated:
        raise ValueError(f"The design has more than one column {listing(repeated)}. Keep one.")
    known = {plain_name(name): name for name in DESIGN_COLUMNS}
    absent = {key: name for key, name in (known | _OTHER_SPELLINGS).items() if name not in names}
    for name in names:
        if name in DESIGN_COLUMNS:
            continue
        close = difflib.get_close_matches(plain_name(name), absent, n=1, cutoff=0.8)
        meant = known.get(plain_name(name)) or (absent[close[0]] if close else None)
        if meant:
            remedy = option("Rename it", f"Name it with --{meant.replace('_', '-')}")
            raise ValueError(
                f"The design has a column {name!r}: did you mean {meant!r}? {remedy}, or, if it "
                "is a covariate, give it a name that is clearly different."
            )


def natural_key(label: Any) -> tuple[Any, ...]:
    """Sort 2 before 10, whether the labels are numbers or text."""
    text = str(label)
    try:
        number = float(label)
    except (TypeError, ValueError):
        number = np.nan
    if np.isfinite(number):
        return (0, number, text)
    parts = re.split(r"(\d+)", text.casefold())
    return (1, [int(part) if place % 2 else part for place, part in enumerate(parts)], text)


def require_complete(column: pd.Series, missing: np.ndarray | None = None) -> None:
    """Raise, naming the rows, if the column has missing values."""
    missing = column.isna().to_numpy() if missing is None else missing
    if missing.any():
        raise ValueError(
            f"Column {column.name!r} is missing in rows {listing(column.index[missing])}. "
            "Fill in the values or leave out those rows."
        )


def has_own_order(column: pd.Series) -> bool:
    """Only an ordered Categorical has one. Other categories come in an accidental order."""
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.cat.ordered)


def read_labels(column: pd.Series) -> tuple[np.ndarray, list[Hashable]]:
    """Integer codes and their labels, in an order that does not depend on the rows'."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        numbers, codes = np.unique(column.to_numpy(), return_inverse=True)
        return codes, numbers.tolist()
    codes, distinct = pd.factorize(column)
    require_complete(column, codes < 0)
    labels = distinct.tolist()
    if has_own_order(column):
        ordered = sorted(labels, key=column.cat.categories.get_loc)
    else:
        ordered = sorted(labels, key=natural_key)
    place = {label: index for index, label in enumerate(ordered)}
    return np.array([place[label] for label in labels], dtype=np.intp)[codes], ordered


def read_numbers(column: pd.Series) -> np.ndarray:
    """Finite floats; durations count in days."""
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    if column.dtype.kind == "M":
        raise ValueError(
            f"Column {column.name!r} holds dates. Subtract a start date to make it a number, "
            "or leave it out."
        )
    if column.dtype.kind not in "biuf":
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        text = column[numbers.isna() & column.notna()]
        if len(text):
            raise ValueError(
                f"Column {column.name!r} must hold numbers, but row {text.index[0]} has "
                f"{text.iloc[0]!r}. Correct it."
            )
        column = numbers
    values = column.to_numpy(dtype=float, na_value=np.nan)
    require_complete(column, np.isnan(values))
    if np.isinf(values).any():
        raise ValueError(
            f"Column {column.name!r} is infinite in rows "
            f"{listing(column.index[np.isinf(values)])}. Correct the values."
        )
    return values


def read_indicator(column: pd.Series, remedy: str = "Recode it.") -> np.ndarray:
    """A 0/1 or bool column as booleans."""
    codes, distinct = pd.factorize(column)
    require_complete(column, codes < 0)
    labels = distinct.tolist()
    wrong = [v for v in labels if not (isinstance(v, Real | np.bool_) and v in (0, 1))]
    if wrong:
        raise ValueError(
            f"Column {column.name!r} must be 0/1 or bool, but it holds {listing(wrong)}. {remedy}"
        )
    return np.array(labels, dtype=bool)[codes]


def read_arms(column: pd.Series) -> tuple[np.ndarray, list[Hashable]]:
    """Arm codes, 0 for the control, and the arms' labels."""
    if has_own_order(column):
        require_complete(column)
        return column.cat.codes.to_numpy(dtype=np.intp), column.cat.categories.tolist()
    codes, labels = read_labels(column)
    if set(labels) <= {0, 1}:
        return np.array(labels, dtype=np.intp)[codes], [0, 1]
    remedy = (
        "Name the control with make_design(..., control=...), or make the column an ordered "
        "Categorical whose first level is the control (in polars, an Enum)."
    )
    control = find_control(column.name, labels, remedy)
    arms = [control, *(label for label in labels if label != control)]
    return np.array([arms.index(label) for label in labels], dtype=np.intp)[codes], arms


def find_control(name: Hashable, labels: list[Hashable], remedy: str) -> Hashable:
    """The one arm that is called a control. A washout must be joined to it by the user."""
    controls = [label for label in labels if plain_name(label) in CONTROLS + RESTING]
    if len(controls) != 1 or plain_name(controls[0]) in RESTING:
        raise ValueError(f"Column {name!r} holds the arms {listing(labels)}. {remedy}")
    tell("control-found", f"The control is {controls[0]!r}.")
    return controls[0]


def as_arms(codes: np.ndarray, arms: Sequence[Hashable]) -> pd.Categorical:
    """A design's ``treatment`` for arms of which the first is the control."""
    return pd.Categorical.from_codes(codes, pd.Index(arms), ordered=True)


def arm_name(arm: Hashable) -> str:
    """An arm's label in a sentence: a dose of 25.0 is 25."""
    return re.sub(r"^(\d+)\.0+$", r"\1", f"{arm:.12g}" if isinstance(arm, float) else str(arm))


def derive_period(sequence: pd.Series, treatment: pd.Series) -> np.ndarray | None:
    """Periods from a sequence column that spells the order of the arms, such as ``"TR"``.

    Returns each row's place in its sequence, from 1, or None if the sequences do not spell the
    arms. An arm may be written as its name, in any case, or as its first letter.
    """
    group, texts = read_labels(sequence)
    arm, arms = read_labels(treatment)
    names = list(map(arm_name, arms))
    folded = [name.casefold() for name in names]
    for spelling, fold in [(names, False), (folded, True), ([n[:1] for n in folded], True)]:
        orders = [_spell(str(text).casefold() if fold else str(text), spelling) for text in texts]
        if len(set(spelling)) < len(spelling) or max(map(len, orders)) < 2:
            continue
        counts = np.array([np.bincount(order, minlength=len(arms)) for order in orders])[group, arm]
        if counts.min() == 0:
            continue
        if counts.max() > 1:
            row = counts.argmax()
            raise ValueError(
                f"Sequence {texts[group[row]]!r} gives {arms[arm[row]]!r} more than once, so it "
                "does not say in which period a curve was recorded. Add a 'period' column."
            )
        places = np.zeros((len(texts), len(arms)), dtype=int)
        for of_sequence, order in zip(places, orders):
            of_sequence[order] = 1 + np.arange(len(order))
        return places[group, arm]
    return None


def _spell(text: str, names: list[str]) -> np.ndarray:
    """The arms that the text names, in order; none if it holds anything else."""
    pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    whole = _JOINTS.fullmatch(re.sub(pattern, "", text))
    named = re.findall(pattern, text) if whole else []
    return np.array([names.index(name) for name in named], dtype=int)


# Data frames of other libraries, such as polars and pyarrow, converted to pandas.
#
# Every public function converts its tables as it receives them. All other code knows only pandas.

# How polars writes a heading that had two levels in pandas, such as ('knee', 0.5).
_TWO_LEVELS = re.compile(r"\('.*', .+\)")


def as_pandas(table: Any) -> Any:
    """Another library's frame or series as pandas. Anything else is returned as it is.

    Nulls become missing values. An Enum becomes an ordered Categorical.
    """
    if table is None or isinstance(table, np.ndarray | pd.DataFrame | pd.Series):
        return table
    frame = nw.from_native(table, pass_through=True, allow_series=True)
    if isinstance(frame, nw.Series):
        return frame.to_pandas()
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    elif not isinstance(frame, nw.DataFrame):
        if not hasattr(table, "__arrow_c_stream__"):
            return table
        frame = nw.from_arrow(table, backend="pyarrow")  # such as a RecordBatch

    converted = frame.to_pandas()
    # A table that pyarrow made from pandas shows the old index as columns, and converting it
    # hides them again. A design would then lose its periods without any error.
    if hidden := [name for name in converted.index.names if name in DESIGN_COLUMNS]:
        converted = converted.reset_index(hidden)
    _refuse_lost_channels(converted.columns)
    for name, dtype in frame.schema.items():
        if dtype == nw.Date and name in converted:
            converted[name] = pd.to_datetime(converted[name])
        elif dtype == nw.Enum and frame.implementation.is_polars() and name in converted:
            converted[name] = converted[name].cat.as_ordered()
    return converted


def pair_as_pandas(first: Any, second: Any) -> tuple[Any, Any]:
    """``as_pandas`` for two tables with the same rows, such as the curves and their design.

    Most other libraries have no row labels, so their rows are matched by position. Such a table is
    given the index of the other one, as the indexes of two pandas tables must agree.
    """
    given = (first, second)
    tables = (as_pandas(first), as_pandas(second))
    labelled = all(isinstance(table, pd.DataFrame | pd.Series) for table in tables)
    if labelled and len(tables[0]) == len(tables[1]):
        for original, table, other in zip(given, tables, tables[::-1]):
            if table is not original and isinstance(table.index, pd.RangeIndex):
                table.index = other.index
    return tables


def _refuse_lost_channels(headings: pd.Index) -> None:
    """Channels whose headings were flattened would be read as one long curve."""
    if len(headings) and all(isinstance(h, str) and _TWO_LEVELS.fullmatch(h) for h in headings):
        raise ValueError(
            f"Headings such as {headings[0]} were a channel and a position, but this kind of table "
            "has only one level of headings. Pass one channel, with its positions as the "
            "headings, or pass the pandas DataFrame."
        )


# Which further columns of a design are used: only those that somebody has named.

Covariates: TypeAlias = Sequence[Hashable] | str | None

# The parameters that name columns for another purpose. Their estimators take them out again.
_OTHER_USES = ("per", "factors", "column")


def further_columns(design: pd.DataFrame) -> list[Hashable]:
    return [name for name in design.columns if name not in DESIGN_COLUMNS]


def with_covariates(design: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    """The design, marked so that these are its covariates, also after rows are selected."""
    marked = design.copy(deep=False)
    marked.attrs = design.attrs | {COVARIATES: tuple(names)}
    return marked


def named_by(estimator: BaseEstimator | None, *parameters: str) -> list[Hashable]:
    """The columns that these parameters name, in the estimator or in any of its parts."""
    settings = {} if estimator is None else estimator.get_params()
    given = (value for key, value in settings.items() if key.rpartition("__")[2] in parameters)
    return [name for value in given for name in as_names(value)]


def as_names(names: object) -> list[Hashable]:
    if isinstance(names, Iterable) and not isinstance(names, str):
        return list(names)
    return [] if names is None else [names]


def only_named(design: pd.DataFrame, estimator: BaseEstimator | None) -> pd.DataFrame:
    """The design without the further columns that neither it nor the estimator names."""
    check_names(design.columns)
    further, covariates = further_columns(design), named_by(estimator, "covariates")
    if absent := [name for name in covariates if name not in further]:
        raise ValueError(
            f"covariates has {listing(absent)}, but the design's further columns are "
            f"{listing(further, 20) or 'none'}. Add it to the design, or correct the name."
        )
    if not further:
        return design
    named = {*design.attrs.get(COVARIATES, ()), *covariates, *named_by(estimator, *_OTHER_USES)}
    if unused := [name for name in further if name not in named]:
        emit(unused_note(unused))
    return with_covariates(design.drop(columns=unused), (n for n in further if n in named))


def how_to_adjust() -> str:
    return f"To adjust for a column, name it with {option('covariates=', '--covariates')}."


def unused_note(columns: Iterable[Hashable]) -> Note:
    text = f"These columns were not named, so they were not used: {', '.join(map(str, columns))}."
    return Note("unused-columns", f"{text} {how_to_adjust()}")
