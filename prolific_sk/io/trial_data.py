"""A trial as read from its files."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from prolific_sk.data.named_columns import further_columns, with_covariates
from prolific_sk.data.trial import CheckedDesign
from prolific_sk.io.read_options import ReadKeywords
from prolific_sk.stored import State, current_state, marked, with_ordered_arms

# With several outcomes, "unit" has one for each.
Labels: TypeAlias = dict[str, str | Mapping[Hashable, str]]


@dataclass(frozen=True)
class TrialData:
    """A trial as read from its files.

    Attributes
    ----------
    curves, design : DataFrame
        Ready for ``fit``. A day with too little wear is there as a row of NaN, so that it is
        counted when the test drops it. With several outcomes, the curves' two column levels are
        the channel and the position.
    notes : list of str
        What was dropped, merged or assumed in reading.
    files : list of Path
    options : dict
        The reading options that were given.
    measured : DataFrame or None
        If the curves were interpolated to a common grid, or readings were averaged in a common
        epoch: the same rows at every position that was measured in any of them, and NaN where a
        curve was not.
    labels : dict
        Whichever the files name of ``"outcome"``, ``"unit"`` (by channel, if there are several),
        ``"position"`` and ``"day"``.
    unlisted_covariates : tuple of str
        If no ``covariates`` were listed: the design's columns that could be, but are not used.
    checksums : dict
        The SHA-256 of each of ``files``, as it was when it was read.
    unused_columns : tuple of str
        The headings of the files' columns that have no role and that no option names. Those in
        ``unlisted_covariates`` are among them.
    other_columns : DataFrame or None
        The factors, and the columns without a role that are no listed covariates and have one
        value for each curve. It has the index of ``design``, and is None if there are none.
    roles : dict
        The heading that served each role, such as ``{"subject": "ID", "value": "conc"}``.
    epoch : int or None
        For timed records, the seconds that each column of the curves stands for. With several
        outcomes, the longest.
    intervals : DataFrame or None
        For timed records, the files' own sampling intervals: a row for each ``subject``,
        ``period`` (if known), ``outcome`` (if there are several) and ``interval`` in seconds,
        with the ``n_days`` on which it was used.

    Examples
    --------
    >>> import pandas as pd
    >>> from prolific_sk import TrialData, make_crossover
    >>> curves, design = make_crossover(4, random_state=0)
    >>> TrialData(pd.DataFrame(curves), design).notes
    []
    """

    curves: pd.DataFrame
    design: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    options: ReadKeywords = field(default_factory=ReadKeywords)
    measured: pd.DataFrame | None = None
    labels: Labels = field(default_factory=dict)
    unlisted_covariates: tuple[str, ...] = ()
    checksums: dict[Path, str] = field(default_factory=dict)
    # Spares ``analyze`` a second check, as long as the design is not changed.
    checked_design: CheckedDesign | None = field(default=None, repr=False, compare=False)
    unused_columns: tuple[str, ...] = ()
    other_columns: pd.DataFrame | None = None
    roles: dict[str, str] = field(default_factory=dict)
    epoch: int | None = None
    intervals: pd.DataFrame | None = None

    def __getstate__(self) -> State:
        return marked(vars(self))

    def __setstate__(self, state: State) -> None:
        vars(self).update(current_state(self, state, {4: _from_format_4}))


def _from_format_4(data: TrialData, state: State) -> State:
    """Earlier formats had no mark, and may lack fields. Every listed column was a covariate."""
    design = with_ordered_arms(state["design"])
    listed = [n for n in further_columns(design) if n not in state.get("unlisted_covariates", ())]
    lacking: State = {"labels": {}, "checksums": {}, "roles": {}}  # these have no class default
    return lacking | state | {"design": with_covariates(design, listed)}
