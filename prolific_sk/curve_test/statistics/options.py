"""The options of a channel's subjects, and the tested terms' columns under each option.

An option is a sequence that the randomisation could have given to a subject.
"""

from dataclasses import replace

import numpy as np

from prolific_sk.curve_test.study import ProjectedChannel, Study
from prolific_sk.mixed.whitening import remove_fit
from prolific_sk.permutation.randomization import Randomization


class ChannelOptions:
    """The study's randomisation, restricted to the subjects and periods that one channel has."""

    def __init__(self, study: Study, channel: ProjectedChannel, whole: Randomization) -> None:
        self.trial, self._n_subjects = channel.trial, study.trial.n_subjects
        self._subjects, periods = study.places(channel)
        self.randomization = replace(
            whole,
            treatment=whole.treatment[self._subjects][..., periods],
            carryover=whole.carryover[self._subjects][..., periods],
        )

    def for_all(self, values: np.ndarray) -> np.ndarray:
        """Add rows of zeros for the subjects of the study whom this channel lacks."""
        if len(values) == self._n_subjects:
            return values
        spread = np.zeros((self._n_subjects, *values.shape[1:]))
        spread[self._subjects] = values
        return spread


class OptionColumns:
    """The columns of the treatment term, and with ``n_terms=2`` of carryover too.

    ``basis`` has one term's columns as if the term applied to every curve. ``switches`` says where
    each term does apply, and has the shape (n_subjects, n_options, n_terms, n_periods).

    If the test flips signs, the two options are plus and minus ``signed``: the observed terms,
    adjusted for the ``fixed`` nuisance columns. Each flip then uses the same curves with the same
    weights as the observed contrast. So it does not matter if another arm's periods are noisier
    than the control's.
    """

    def __init__(
        self, options: ChannelOptions, basis: np.ndarray, n_terms: int, fixed: np.ndarray
    ) -> None:
        randomization, trial = options.randomization, options.trial
        self.trial, self.basis = trial, basis
        self.switches = np.stack(
            [randomization.treatment, randomization.carryover][:n_terms], axis=2
        )
        self.signed: np.ndarray | None = None
        if randomization.flips:
            observed = self(np.arange(trial.n_curves)[None])[0, :, : n_terms * basis.shape[1]]
            self.signed = remove_fit(trial, fixed, observed)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Shape (n_subjects, n_curves, n_columns), with columns by option, term and basis."""
        if self.signed is not None:
            return np.dstack([self.signed[rows], -self.signed[rows]])
        active = self.switches[self.trial.subject[rows], :, :, self.trial.period[rows]]
        return (active[..., None] * self.basis[rows][:, :, None, None]).reshape(*rows.shape, -1)
