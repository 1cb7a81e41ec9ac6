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

    def of_channel(self, values: np.ndarray) -> np.ndarray:
        """The reverse of ``for_all``."""
        return values[self._subjects]

    def changes(self, basis: np.ndarray, n_terms: int, fixed: np.ndarray) -> np.ndarray:
        """The terms' columns under each later option, less those under the first.

        The shape is (n_options - 1, n_curves, n_columns). The treatment's columns come first, and
        with ``n_terms=2`` those of carryover follow. ``basis`` has one term's columns as if the
        term applied to every curve.

        If the test flips signs, the two options are plus and minus the observed terms, adjusted for
        the ``fixed`` nuisance columns. Each flip then uses the same curves with the same weights as
        the observed contrast. So it does not matter if another arm's periods are noisier than the
        control's.
        """
        switches = self._switches(n_terms)
        if not self.randomization.flips:
            return _switched(basis, switches[1:] - switches[0])
        return -2 * remove_fit(self.trial, fixed, _switched(basis, switches[0]))[None]

    def average(self, basis: np.ndarray, n_terms: int) -> np.ndarray:
        """The terms' columns, averaged over all assignments."""
        chances = self.of_channel(self.randomization.chances)[self.trial.subject]
        switches = np.einsum("co,oct->ct", chances, self._switches(n_terms))
        return _switched(basis, switches * (not self.randomization.flips))

    def overlaps(self, courses: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
        """For sign flips: Q_i'x_i, of shape (n_courses, n_subjects, n_nuisance).

        Q are orthonormal nuisance columns, and x the treatment with each of its ``courses`` over
        the days. ``variance_left`` takes the result.
        """
        trial = self.trial
        vectors, sizes, _ = np.linalg.svd(trial.mostly_centred(nuisance), full_matrices=False)
        basis = vectors[:, sizes > 1e-8 * sizes[0]]
        contrasts = trial.mostly_centred(self.changes(courses, 1, nuisance)[0])
        contrasts /= np.maximum(np.linalg.norm(contrasts, axis=0), 1e-150)
        return np.array([self.for_all(trial.subject_sums(basis, x)) for x in contrasts.T])

    def _switches(self, n_terms: int) -> np.ndarray:
        """Options by curves by terms: 1 where the term applies."""
        terms = np.stack([self.randomization.treatment, self.randomization.carryover], axis=-1)
        return 1.0 * terms[self.trial.subject, :, self.trial.period, :n_terms].swapaxes(0, 1)


def variance_left(overlaps: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Assignments by courses: the share of a flipped contrast's variance that the nuisance leaves.

    The observed contrast is orthogonal to the nuisance columns, but a flipped one is not. With
    signs s_i, the share is 1 - |Σ s_i Q_i'x_i|², and a squared score is divided by it. Otherwise
    the flipped scores would be too small, and the test would reject too often.
    """
    return np.maximum(1 - np.sum(((2 * chosen[:, :-1] - 1) @ overlaps) ** 2, axis=-1).T, 1e-3)


def _switched(basis: np.ndarray, switches: np.ndarray) -> np.ndarray:
    return (switches[..., None] * basis[:, None]).reshape(*switches.shape[:-1], -1)
