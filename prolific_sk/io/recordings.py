"""What every device and timed table is read into."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Recording:
    """One subject's counts from one file at one sampling rate, in the device's own epochs.

    Attributes
    ----------
    subject : str
    counts : Series
        Indexed by the start of each epoch, as the file gives it; NaN where missing.
    epoch : Timedelta
    start : Timestamp
    source, kind : str
        The file's name and format.
    clock : {"local", "utc", "free"}
        "free" is a device clock that was set to local time and ignores daylight saving.
    other_names, folders : tuple of str
        Ids under which a schedule might know the subject, from the file's name and place.
    outcome : str
        What was measured, where a table holds several outcomes.
    measure : {"count", "level"} or None
        What the device or the column's heading suggests that the values are.
    unit : str
        For a glucose monitor, "mg/dL" or "mmol/L".
    replaced : ndarray of bool or None
        With ``replace``, which of the values stand for a censored one.
    heading : str
        The column that the values are from.
    absent : {"zero"} or None
        "zero" if the file lists only the bouts of activity, so that other epochs had none.

    Examples
    --------
    >>> import pandas as pd
    >>> counts = pd.Series([3.0, 0.0], pd.date_range("2024-03-01 09:00", periods=2, freq="min"))
    >>> str(Recording("cat1", counts, pd.Timedelta("1min")).start)
    '2024-03-01 09:00:00'
    """

    subject: str
    counts: pd.Series
    epoch: pd.Timedelta
    source: str = ""
    kind: str = "table"
    clock: str = "local"
    other_names: tuple[str, ...] = ()
    folders: tuple[str, ...] = ()
    outcome: str = ""
    measure: str | None = None
    unit: str = ""
    replaced: np.ndarray | None = None
    heading: str = ""
    absent: str | None = None

    @property
    def start(self) -> pd.Timestamp:
        return self.counts.index.min()
