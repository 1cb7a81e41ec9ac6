"""Normal equations in which every curve has different weights on the grid.

The unknowns are grid functions by design columns, flattened, and a curve of coefficients for each
subject. The subjects' are eliminated, so the system is no larger than for one subject.

With b the shared coefficients and u_s those of subject s, a Newton step solves

    [ A    C_s' ] [ db   ]   [ g   ]
    [ C_s  D_s  ] [ du_s ] = [ h_s ]

A sums each curve's (B'WB) ⊗ (xx'), for the grid functions B, its weights W and its design row x.
D_s is the subject's B'WB plus its ridge. With R_s the inverse of D_s's Cholesky factor, the links
L_s = R_s C_s give the Schur complement A - sum L_s'L_s, and the score g - sum L_s' R_s h_s.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from prolific_sk.data.trial import Trial


def products(matrix: np.ndarray) -> np.ndarray:
    """Each row's products of two of its entries: the upper triangle of its outer product."""
    first, second = np.triu_indices(matrix.shape[1])
    return matrix[:, first] * matrix[:, second]


@cache
def triangle_places(size: int) -> np.ndarray:
    """Where ``products`` puts each entry of a symmetric matrix."""
    places = np.empty((size, size), dtype=np.intp)
    first, second = np.triu_indices(size)
    places[first, second] = places[second, first] = np.arange(len(first))
    return places


@dataclass(frozen=True)
class Regressors:
    """The design's columns and their products, which are the same in every step of the fit."""

    trial: Trial
    matrix: np.ndarray
    n_functions: int

    @cached_property
    def pairs(self) -> np.ndarray:
        return products(self.matrix)

    @cached_property
    def rows(self) -> list[slice]:
        return [slice(a, a + n) for a, n in zip(self.trial.starts, self.trial.sizes)]

    @cached_property
    def _places(self) -> np.ndarray:
        along, across = triangle_places(self.n_functions), triangle_places(self.matrix.shape[1])
        places = along[:, None, :, None] * self.pairs.shape[1] + across[None, :, None, :]
        return places.reshape(len(along) * len(across), -1)

    def gram(self, grams: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """The sum of the Kronecker products of each curve's two Gram matrices."""
        return np.take(grams[rows].T @ self.pairs[rows], self._places)


class Equations:
    """A Newton step's equations, with the subjects' curves eliminated.

    ``grams`` has each curve's weighted ``products`` of the grid functions, and ``scores`` their
    inner products with its residuals. ``levels`` are the subjects' present coefficients, and
    ``shrinkage`` the ridge on each; None fits no subject curves.
    """

    def __init__(
        self,
        regressors: Regressors,
        grams: np.ndarray,
        scores: np.ndarray,
        levels: np.ndarray,
        shrinkage: np.ndarray | None,
    ) -> None:
        self.regressors, self.grams = regressors, grams
        trial, matrix, size = regressors.trial, regressors.matrix, regressors.n_functions
        self.subject_scores = np.array([(scores[r].T @ matrix[r]).ravel() for r in regressors.rows])
        self.gram = regressors.gram(grams)
        self.magnitude = float(np.trace(self.gram)) / len(self.gram)
        self.roots = np.zeros((trial.n_subjects, 0, size))
        self.links = np.zeros((trial.n_subjects, 0, len(self.gram)))
        self.level_scores = np.zeros((trial.n_subjects, 0, 1))
        if shrinkage is None:
            return
        square = triangle_places(size)
        level_grams = trial.subject_sums(grams)[:, square] + np.diag(shrinkage)
        self.roots = np.linalg.inv(np.linalg.cholesky(level_grams))
        links = np.array([grams[r].T @ matrix[r] for r in regressors.rows])[:, square]
        self.links = self.roots @ links.reshape(trial.n_subjects, size, -1)
        self.level_scores = (
            self.roots @ (trial.subject_sums(scores) - shrinkage * levels)[..., None]
        )
        stacked = self.links.reshape(-1, len(self.gram))
        self.gram -= stacked.T @ stacked
        self.subject_scores -= np.sum(self.links * self.level_scores, axis=1)

    def level_steps(self, step: np.ndarray) -> np.ndarray:
        """The change in the subjects' coefficients that goes with a step in the others."""
        # du_s = R_s' (R_s h_s - L_s db)
        remainder = self.level_scores - (self.links @ step.ravel())[..., None]
        return np.sum(self.roots * remainder, axis=1)

    def level_df(self, shrinkage: np.ndarray) -> np.ndarray:
        """For each grid function, the effective degrees of freedom of the subjects' curves."""
        return np.sum(1 - shrinkage * np.sum(self.roots**2, axis=1), axis=0)

    def subject_grams(self) -> Iterator[np.ndarray]:
        """Each subject's part of ``gram``."""
        for rows, link in zip(self.regressors.rows, self.links):
            yield self.regressors.gram(self.grams, rows) - link.T @ link
