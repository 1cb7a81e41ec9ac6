"""Downloading, checking and caching a public trial."""

import os
from dataclasses import replace
from pathlib import Path

import pooch

from prolific_sk.data.baseline import adjust_for_baseline
from prolific_sk.datasets.public_trials import PUBLIC_TRIALS, PublicFile
from prolific_sk.formatting import option
from prolific_sk.io.readers import read_trial
from prolific_sk.io.sources import PathLike
from prolific_sk.io.trial_data import TrialData
from prolific_sk.notes import Note, collect
from prolific_sk.parameters import check_choice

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
