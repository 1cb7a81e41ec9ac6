"""The tested terms' columns under each option that a subject could have been given."""

from dataclasses import dataclass

import numpy as np

from prolific_sk.data.trial import Trial
from prolific_sk.mixed.whitening import remove_fit
from prolific_sk.permutation.randomization import Randomization


@dataclass(frozen=True)
class OptionColumns:
    """``switches`` has the shape (n_subjects, n_options, n_terms, n_periods).

    ``basis`` has one term's columns. Where signs are flipped instead, the two options are
    plus and minus ``signed``.
    """

    trial: Trial
    switches: np.ndarray
    basis: np.ndarray
    signed: np.ndarray | None = None

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Shape (n_subjects, n_curves, n_columns), with columns by option, term and basis."""
        if self.signed is not None:
            return np.dstack([self.signed[rows], -self.signed[rows]])
        active = self.switches[self.trial.subject[rows], :, :, self.trial.period[rows]]
        return (active[..., None] * self.basis[rows][:, :, None, None]).reshape(*rows.shape, -1)


def option_columns(
    trial: Trial, randomization: Randomization, basis: np.ndarray, n_terms: int, fixed: np.ndarray
) -> OptionColumns:
    """For treatment, and with ``n_terms=2`` carryover too.

    Signs are flipped on what the ``fixed`` nuisance columns leave of the observed terms. Each
    flip then draws on the same curves with the same weights as the observed contrast, so it
    does not matter that another arm's periods may be noisier than the control's.
    """
    switches = np.stack([randomization.treatment, randomization.carryover][:n_terms], axis=2)
    columns = OptionColumns(trial, switches, basis)
    if not randomization.flips:
        return columns
    observed = columns(np.arange(trial.n_curves)[None])[0, :, : n_terms * basis.shape[1]]
    return OptionColumns(trial, switches, basis, remove_fit(trial, fixed, observed))
