"""Cross-validation by subject."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator

from prolific_sk.data.design_columns import read_labels
from prolific_sk.data.frames import as_pandas
from prolific_sk.parameters import RandomState, check_count, draw_seed


class SubjectKFold(BaseCrossValidator):
    """K folds that keep each subject's curves together. It reads only ``subject``, from ``y``.

    Parameters
    ----------
    n_splits : int, default=5
    random_state : int, default=0
        Subjects are assigned to folds at random, since ids often follow the randomised groups.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from prolific_sk import PROLIFICTest, SubjectKFold, make_crossover
    >>> curves, design = make_crossover(n_subjects=20, random_state=0)
    >>> search = GridSearchCV(PROLIFICTest(), {"fpca__pve": [0.5, 0.9]}, cv=SubjectKFold())
    >>> search.fit(curves, design).best_params_
    {'fpca__pve': 0.9}
    """

    def __init__(self, n_splits: int = 5, *, random_state: RandomState = 0) -> None:
        check_count("n_splits", n_splits, least=2)
        self.n_splits = n_splits
        self.random_state = random_state

    def get_n_splits(self, X: object = None, y: object = None, groups: object = None) -> int:
        """The number of folds."""
        return self.n_splits

    def split(
        self, X: object, y: object = None, groups: object = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the training and the held-out rows of each fold.

        Parameters
        ----------
        X, y
            The design is ``y``, or ``X`` as for ``SmoothMixedModel``.
        groups
            Ignored.
        """
        tables = map(as_pandas, (y, X))
        design = next((t for t in tables if isinstance(t, pd.DataFrame) and "subject" in t), None)
        if design is None:
            raise ValueError("SubjectKFold needs the design as y, with its 'subject' column.")
        subject, labels = read_labels(design["subject"])
        if len(labels) < self.n_splits:
            raise ValueError(f"{len(labels)} subjects cannot fill n_splits={self.n_splits} folds.")
        rng = np.random.default_rng(draw_seed(self.random_state))
        fold = (rng.permutation(len(labels)) % self.n_splits)[subject]
        for held_out in range(self.n_splits):
            yield np.flatnonzero(fold != held_out), np.flatnonzero(fold == held_out)
