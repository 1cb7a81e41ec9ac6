"""Trials to try the package on: simulated ones, and public ones that are downloaded."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd
import pooch
from numpy.typing import ArrayLike
from scipy.special import expit

from prolific_sk._formatting import option
from prolific_sk._io.readers import TrialData, read_trial
from prolific_sk._io.sources import PathLike
from prolific_sk._notes import Note, collect
from prolific_sk._parameters import RandomState, check_choice, check_count, check_share, draw_seed
from prolific_sk._trial.baseline import adjust_for_baseline
from prolific_sk._trial.columns import with_covariates
from prolific_sk._trial.grid import clock_labels
from prolific_sk._trial.sequences import PAPER_SEQUENCES, PlannedSequences, parse_sequences

# The simulation of the paper's Section 4.1, and departures from it.

_SUBJECT_SD = np.sqrt([1.0, 0.7])
_DAILY_SD = np.sqrt([0.5, 0.1])
_NOISE_SD = 0.5


def crossover_effect(position: ArrayLike, day: ArrayLike, term: str = "treatment") -> np.ndarray:
    """The true surface of ``make_crossover`` for ``effect=1`` and ``carryover=1``.

    Parameters
    ----------
    position, day : arrays that broadcast together
        Both from 0 to 1.
    term : {"treatment", "carryover"}, default="treatment"

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from prolific_sk import crossover_effect
    >>> float(crossover_effect(0.0, 0.0))
    1.0
    """
    if term not in ("treatment", "carryover"):
        raise ValueError(f"term must be 'treatment' or 'carryover', not {term!r}.")
    day = np.asarray(day, dtype=float)
    time = np.minimum(0.8 * day if term == "treatment" else 2 * day / 3 + 0.8, 1)
    beta_density = 20 * time * (1 - time) ** 3
    return np.cos(np.pi * np.asarray(position) / 2) * (1 + 4 * beta_density)


def make_crossover(
    n_subjects: int = 50,
    effect: float | Mapping[Hashable, float] = 0.0,
    carryover: float = 0.0,
    random_state: RandomState = None,
    *,
    sequences: Sequence[Sequence[Hashable]] = PAPER_SEQUENCES,
    control: Hashable = "B",
    allocation: Sequence[float] | None = None,
    n_points: int = 101,
    n_days: int | Sequence[int] | None = None,
    period_shift: float = 0.0,
    serial_correlation: float = 0.0,
    period_drift: float = 0.0,
    scale_spread: float = 0.0,
    tail_freedom: float | None = None,
    subject_slope: float = 0.0,
    dropout: float = 0.0,
) -> tuple[np.ndarray, pd.DataFrame]:
    """Simulate the paper's trial: four periods of 8 to 12 curves on random days.

    Curves vary along a sine and a cosine, between subjects (variances 1 and 0.7) and from day to
    day (0.5 and 0.1), with white noise of variance 0.25. Positions and days run from 0 to 1.

    Parameters
    ----------
    n_subjects : int, default=50
    effect : float or dict by arm, default=0.0
        The paper's δ: the treatment surface is this times ``crossover_effect``.
    carryover : float, default=0.0
        The paper's γ: the carryover relative to the effect.
    random_state : int, optional
    sequences : list, default=("A-B-", "B-A-")
        One letter or label per period; ``-`` is a washout or a baseline.
    control : label, default="B"
    allocation : list of float, optional
        The sequences' relative sizes, equal by default.
    n_points : int, default=101
    n_days : int or list of int, optional
        A fixed calendar of so many days, in every period or in each.
    period_shift : float, default=0.0
        The SD of a subject-by-period shift, in day-to-day SDs.
    serial_correlation : float, default=0.0
        The correlation of successive curves in a period.
    period_drift : float, default=0.0
        A step common to all subjects from each period to the next, in day-to-day SDs.
    scale_spread : float, default=0.0
        The SD of the logarithm of each subject's noise scale.
    tail_freedom : float, optional
        Draw the daily scores from a t distribution with these degrees of freedom (above 2).
    subject_slope : float, default=0.0
        The SD of each subject's change over a period, in day-to-day SDs.
    dropout : float, default=0.0
        The chance that a subject leaves after a random period.

    Returns
    -------
    curves : ndarray of shape (n_curves, n_points)
    design : DataFrame
        ``subject``, ``period``, ``day``, ``treatment`` and ``carryover``; also ``sequence`` if
        subjects drop out of other sequences than the paper's.

    Examples
    --------
    >>> from prolific_sk import make_crossover
    >>> curves, design = make_crossover(8, sequences=["AB", "BA"], n_days=5, random_state=0)
    >>> curves.shape, design.columns.tolist()
    ((80, 101), ['subject', 'period', 'day', 'treatment', 'carryover'])
    """
    check_count("n_subjects", n_subjects)
    check_count("n_points", n_points)
    check_share("dropout", dropout, zero=True, one=True)
    if not -1 < serial_correlation < 1:
        raise ValueError(f"serial_correlation must lie between -1 and 1, not {serial_correlation}.")
    if tail_freedom is not None and not tail_freedom > 2:
        raise ValueError(f"tail_freedom must be above 2, not {tail_freedom}.")
    rng = np.random.default_rng(draw_seed(random_state))
    planned = parse_sequences(sequences, control)
    sequence = planned.allocate(n_subjects, allocation, rng)
    days, recorded = _visit_days(n_subjects, planned.n_periods, n_days, rng)
    completed = planned.periods_completed(n_subjects, dropout, rng)
    recorded &= (np.arange(planned.n_periods) < completed[:, None])[..., None]
    subject, period, _ = np.nonzero(recorded)
    day = days[recorded]

    if tail_freedom is None:
        daily = rng.standard_normal((*days.shape, 2))
    else:
        daily = rng.standard_t(tail_freedom, (*days.shape, 2)) * np.sqrt(1 - 2 / tail_freedom)
    for visit in range(1, days.shape[2]):
        daily[:, :, visit] *= np.sqrt(1 - serial_correlation**2)
        daily[:, :, visit] += serial_correlation * daily[:, :, visit - 1]
    scale = np.exp(scale_spread * rng.standard_normal(n_subjects))[subject, None]
    scores = daily[recorded] * scale + period_drift * period[:, None]
    scores += period_shift * rng.standard_normal((*days.shape[:2], 2))[subject, period]
    scores += subject_slope * rng.standard_normal((n_subjects, 2))[subject] * (day[:, None] - 0.5)
    scores = scores * _DAILY_SD + rng.standard_normal((n_subjects, 2))[subject] * _SUBJECT_SD

    sizes = _effect_sizes(effect, planned)
    along_days = 2 * day + sizes[planned.arm[sequence[subject], period]] * crossover_effect(0, day)
    carried_effect = sizes[planned.carryover_arm[sequence[subject], period]]
    along_days += carryover * carried_effect * crossover_effect(0, day, "carryover")
    angle = 2 * np.pi * np.linspace(0, 1, n_points)
    shapes = np.array([np.sqrt(2) * np.sin(angle), np.sqrt(2) * np.cos(angle), np.cos(angle / 4)])
    curves = rng.standard_normal((len(day), n_points))
    curves *= _NOISE_SD * scale
    curves += np.column_stack([scores, along_days]) @ shapes

    design = pd.DataFrame(
        {"subject": subject + 1, "period": period + 1, "day": day}
        | planned.columns(sequence[subject], period)
    )
    if dropout and sequences is not PAPER_SEQUENCES:
        design["sequence"] = sequence[subject] + 1
    return curves, design


def _visit_days(
    n_subjects: int, n_periods: int, n_days: int | Sequence[int] | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Subjects by periods by visits: the days in order, and which visits took place."""
    if n_days is None:
        recorded = np.arange(12) < rng.integers(8, 13, (n_subjects, n_periods, 1))
        return np.sort(np.where(recorded, rng.random(recorded.shape), 1)), recorded
    lengths = (np.full(n_periods, n_days) if np.ndim(n_days) == 0 else np.array(n_days)).tolist()
    if len(lengths) != n_periods:
        raise ValueError(f"n_days needs one number, or {n_periods}: one for each period.")
    for length in lengths:
        check_count("n_days", length)
    shape = (n_subjects, n_periods, max(lengths))
    recorded = np.arange(max(lengths)) < np.array(lengths)[:, None]
    days = np.broadcast_to(np.linspace(0, 1, max(lengths)), shape)
    return days, np.broadcast_to(recorded, shape).copy()


def _effect_sizes(
    effect: float | Mapping[Hashable, float], planned: PlannedSequences
) -> np.ndarray:
    active = planned.arms[1:]
    if not isinstance(effect, Mapping):
        return np.array([0.0] + [effect] * len(active))
    if not set(effect) <= set(active):
        raise ValueError(f"effect names the arms {list(effect)}, but the active ones are {active}.")
    return np.array([0.0] + [effect.get(arm, 0.0) for arm in active])


# Simulated minute counts shaped like the paper's study of cats with arthritis.

_HOURS = np.arange(1440) / 60


def make_activity_trial(
    n_subjects: int = 58,
    effect: float = 0.2,
    carryover: float = 0.0,
    random_state: RandomState = None,
    *,
    n_days: int = 20,
    lost_days: float = 0.08,
    dropout: float = 0.1,
    as_frame: bool = False,
) -> tuple[np.ndarray | pd.DataFrame, pd.DataFrame]:
    """Simulate a four-period crossover of activity counts. No real animal's data is used.

    Most minutes are zero. Activity comes in bouts, peaks at breakfast and in the evening, falls
    with age, weight and severity, and rises at weekends. Subjects have their own level and
    rhythm, quiet weeks, and days that resemble the day before. The drug makes an active minute
    more likely during waking hours; it builds up over the first days and then fades a little.

    Parameters
    ----------
    n_subjects : int, default=58
    effect : float, default=0.2
        The drug's largest effect on the log odds that a minute is active. 0 is a null trial.
    carryover : float, default=0.0
        The share of the effect that is left at the start of the washout; it halves in 3 days.
    random_state : int, optional
    n_days : int, default=20
        Days in each period.
    lost_days : float, default=0.08
        The chance that a day after the trial's first has no record.
    dropout : float, default=0.1
        The chance that a subject leaves after a random period.
    as_frame : bool, default=False
        Return the counts as a DataFrame whose columns are clock times.

    Returns
    -------
    counts : integer array or DataFrame of shape (n_curves, 1440)
    design : DataFrame
        ``subject``, ``period``, ``day``, ``treatment``, ``carryover``, and the named covariates
        ``age`` (years, on that day), ``weight`` (kg), ``severity`` and ``weekend``.

    Examples
    --------
    >>> from prolific_sk import make_activity_trial
    >>> counts, design = make_activity_trial(n_subjects=6, random_state=0)
    >>> counts.shape[1], bool((counts == 0).mean() > 0.6)
    (1440, True)
    """
    check_count("n_subjects", n_subjects)
    check_count("n_days", n_days)
    check_share("lost_days", lost_days, zero=True)
    check_share("dropout", dropout, zero=True, one=True)
    rng = np.random.default_rng(draw_seed(random_state))
    planned = parse_sequences(PAPER_SEQUENCES)
    sequence = planned.allocate(n_subjects, None, rng)
    shape = (n_subjects, planned.n_periods, n_days)
    recorded = rng.random(shape) >= lost_days
    recorded[:, 0, 0] = True
    completed = planned.periods_completed(n_subjects, dropout, rng)
    recorded &= (np.arange(planned.n_periods) < completed[:, None])[..., None]
    subject, period, day = np.nonzero(recorded)
    elapsed = period * n_days + day

    width = len(str(n_subjects))
    age = np.clip(rng.normal(12, 2.8, n_subjects), 6, 21).round(1)
    design = pd.DataFrame(
        {
            "subject": [f"cat{number + 1:0{width}d}" for number in subject],
            "period": period + 1,
            "day": day + 1,
            **planned.columns(sequence[subject], period),
            "age": age[subject] + elapsed / 365.25,
            "weight": np.clip(rng.normal(5.2, 1.2, n_subjects), 2.5, 10).round(1)[subject],
            "severity": rng.gamma(4, 4, n_subjects).round()[subject],
            "weekend": ((elapsed + rng.integers(7, size=n_subjects)[subject]) % 7 >= 5).astype(int),
        }
    )

    # The log odds of activity are a weighted sum of five shapes: a constant, and bumps for
    # breakfast, midday, the evening and the waking hours.
    waking = expit(2 * (_HOURS - 6)) * expit(2 * (22 - _HOURS))
    shapes = np.array([np.ones(1440), _bump(7, 1.3), _bump(13, 2.5), _bump(19, 2), waking])
    weights = rng.normal([-2.1, 1.3, 0, 1.1, 0.2], [0.35, 0.3, 0.3, 0.3, 0], (n_subjects, 5))
    weights = weights[subject] + rng.normal(0, [0, 0.25, 0.25, 0.25, 0], (len(day), 5))
    days_alike = 0.14 * rng.standard_normal(shape)
    for today in range(1, n_days):
        days_alike[..., today] += 0.4 * days_alike[..., today - 1]
    weights[:, 0] += days_alike[recorded] + rng.normal(0, 0.07, shape[:2])[subject, period]
    baseline = design[["age", "weight", "severity"]].to_numpy() - [12, 5.2, 16]
    weights[:, 0] -= baseline @ [0.04, 0.05, 0.012] + 0.02 * period
    weights[:, 2] += 0.3 * design["weekend"].to_numpy()
    course = (1 - np.exp(-(day + 1) / 2)) * np.exp(-day / 40) / 0.84
    weights[:, 4] += effect * design["treatment"].to_numpy() * course
    weights[:, 4] += effect * carryover * design["carryover"].to_numpy() * 0.5 ** (day / 3)

    counts = np.zeros((len(day), 1440), dtype=np.int32)
    for start in range(0, len(day), 256):
        chance = expit(weights[start : start + 256] @ shapes)
        # One draw for each four minutes makes bouts.
        active = np.repeat(rng.random((len(chance), 360)), 4, axis=1) < chance
        counts[start : start + 256][active] = np.ceil(rng.lognormal(3.8, 1.2, active.sum()))
    design = with_covariates(design, ["age", "weight", "severity", "weekend"])
    return (pd.DataFrame(counts, columns=clock_labels(_HOURS)) if as_frame else counts), design


def _bump(centre: float, width: float) -> np.ndarray:
    return np.exp(-(((_HOURS - centre) / width) ** 2) / 2)


# The public trials that ``fetch_trial`` knows: their files, credits and columns.


@dataclass(frozen=True)
class PublicFile:
    """``address`` is a repository, a commit and a path, so that the file cannot change."""

    address: str
    sha256: str

    @property
    def name(self) -> str:
        return PurePosixPath(self.address).name


@dataclass(frozen=True)
class PublicTrial:
    """``files`` are the curves, and then the design if it has a file of its own."""

    title: str
    description: str
    source: str
    licence: str
    files: tuple[PublicFile, ...]
    columns: Mapping[str, str]
    control: str
    labels: Mapping[str, str]
    baseline: tuple[float, float] | None = None


_CROSSCARRY = "cran/CrossCarry/3d3bf82e2ca642a4f261da10fd1b13e8b9bb1adb/data"
_LMMSTAR = "cran/LMMstar/e933cf14464cfb40272dad0a8d10b3b6fd7f5bca/data"
_PERMUCO = "cran/permuco/0de838a6fbe40dc61960ea8af93b368bd690b1d8/data"

PUBLIC_TRIALS = {
    "arterial": PublicTrial(
        title="Blood pressure after two doses of a drug",
        description="A is placebo, B is 20 mg and C is 40 mg. The two measurements before each "
        "dose are the baseline.",
        source="Jones and Kenward (2015), Design and Analysis of Cross-Over Trials, from the R "
        "package CrossCarry",
        licence="GPL-3",
        files=(
            PublicFile(
                f"{_CROSSCARRY}/Arterial.rda",
                "2c7be18d5b8af7ec2c0d2fb4167370e422f63dbed79a6c86c30ba86557ec05ce",
            ),
        ),
        columns={"value": "Pressure"},
        control="A",
        labels={"outcome": "blood pressure", "position": "minute"},
        baseline=(-30, -15),
    ),
    "potassium": PublicTrial(
        title="Aldosterone in a trial of a potassium supplement",
        description="The arms already differ at time 0, so it is analysed as part of the curve "
        "and not as a baseline.",
        source="Dreier and others (2020), doi:10.1093/ndt/gfaa114, from the R package LMMstar",
        licence="GPL-3",
        files=(
            PublicFile(
                f"{_LMMSTAR}/potassiumRepeatedL.rda",
                "6883949a32885dcb421b0cc0a5112091303dc6ea40419846b87e19570eef5eed",
            ),
        ),
        columns={"value": "aldo"},
        control="B",
        labels={"outcome": "aldosterone", "position": "time"},
    ),
    "attention_shifting": PublicTrial(
        title="Event-related potentials after a long and a short stimulus",
        description="The arms are the stimulus's visibility, 166ms and 16ms. Each subject has "
        "four curves in each arm, one for each emotion and direction. Their order is not recorded.",
        source="the attention shifting experiment, from the R package permuco by Frossard and "
        "Renaud",
        licence="GPL-2 or later",
        files=(
            PublicFile(
                f"{_PERMUCO}/attentionshifting_signal.rda",
                "a00a8cec77d29111186ec64dc4f03ba91c17065fc880b48191a3e80b9f3ec558",
            ),
            PublicFile(
                f"{_PERMUCO}/attentionshifting_design.rda",
                "5cc392bec0ca75daec4068f131f20f65b7ebae6516dd672fe0f2a98bb7184d62",
            ),
        ),
        columns={"subject": "id", "treatment": "visibility"},
        control="16ms",
        labels={"outcome": "potential at O1", "unit": "µV", "position": "time (ms)"},
    ),
}


# Downloading, checking and caching a public trial.

_ORIGIN = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 30


def fetch_trial(
    name: str, *, data_home: PathLike | None = None, mirror: str | None = None
) -> TrialData:
    """Download a public trial, or take it from the cache, ready for ``analyze`` or ``fit``.

    A file's SHA-256 is checked every time that it is read. The data are not part of this package
    and have their own licence, which is in the result's ``notes`` and so in every report.

    Parameters
    ----------
    name : {"arterial", "potassium", "attention_shifting"}
        - ``"arterial"``: blood pressure of 12 people on placebo (A) and two doses of a drug (B
          and C). The curves are the eight times after the dose. The two times before it are
          baseline covariates in the design, as ``adjust_for_baseline`` makes them.
        - ``"potassium"``: aldosterone of 25 people at six times, in an AB/BA trial. B is the
          control.
        - ``"attention_shifting"``: event-related potentials of 15 people at 819 times, after a
          stimulus of 166 ms or, as the control, of 16 ms. The order is not recorded.
    data_home : path, optional
        The cache's folder. By default the environment variable ``PROLIFIC_DATA_HOME``, or else
        ``prolific_sk`` in the user's cache folder.
    mirror : str, optional
        An address to use in place of ``https://raw.githubusercontent.com``, with the same paths
        below it. By default the environment variable ``PROLIFIC_MIRROR``.

    Returns
    -------
    TrialData

    Raises
    ------
    ConnectionError
        If a file is not in the cache and cannot be downloaded.
    ValueError
        If a downloaded file has the wrong checksum.

    Examples
    --------
    >>> from prolific_sk import fetch_trial
    >>> trial = fetch_trial("arterial")
    >>> trial.curves.shape
    (36, 8)
    """
    check_choice(option("name", "--trial"), name, list(PUBLIC_TRIALS))
    trial = PUBLIC_TRIALS[name]
    home = data_home or os.environ.get("PROLIFIC_DATA_HOME") or pooch.os_cache("prolific_sk")
    origin = mirror or os.environ.get("PROLIFIC_MIRROR") or _ORIGIN
    paths = [_cached(file, Path(home).expanduser(), origin) for file in trial.files]

    # The reader's notes are dropped, because the trial's description says the same more briefly.
    with collect(silent=True):
        data = read_trial(
            paths[0],
            paths[1] if len(paths) > 1 else None,
            columns=dict(trial.columns),
            control=trial.control,
            covariates=[],
        )
    if trial.baseline is not None:
        curves, design = adjust_for_baseline(data.curves, data.design, trial.baseline)
        data = replace(data, curves=curves, design=design)
    notes: list[str] = [
        Note("data-source", f"Data: {trial.source}. Licence: {trial.licence}."),
        Note("data-description", trial.description),
    ]
    labels = data.labels | dict(trial.labels)
    return replace(data, notes=notes, labels=labels, unused_columns=())


def _cached(file: PublicFile, home: Path, origin: str) -> Path:
    """The file's place in the cache. It is downloaded if it is absent or has been changed."""
    address = f"{origin.rstrip('/')}/{file.address}"

    def download(url: str, partial_file: str, _: object) -> None:
        try:
            pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)(url, partial_file, None)
        except OSError as error:
            raise ConnectionError(
                f"{file.name} could not be downloaded from {url} ({_reason(error)}). Check the "
                f"connection, or download the file elsewhere and save it in {home}. To use a "
                "mirror, set PROLIFIC_MIRROR to its address."
            ) from error

    try:
        path = pooch.retrieve(address, f"sha256:{file.sha256}", file.name, home, None, download)
    except ValueError as error:
        raise ValueError(
            f"The file from {address} has the wrong SHA-256 checksum, so it was not kept. The "
            "download may be incomplete, or a proxy or mirror may have sent another file. Try "
            "again, or set PROLIFIC_MIRROR to another address."
        ) from error
    return Path(path)


def _reason(error: OSError) -> str:
    response = getattr(error, "response", None)
    if response is not None:
        return f"the server answered with status {response.status_code}"
    return "this is not a web address" if isinstance(error, ValueError) else "no connection"
