"""AdaptedZCTest: the test that the paper compares PROLIFIC with."""

from prolific_sk.curve_test.nulls.zhang_chen import Bootstrap, ChiSquare, Eigenvalues
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.named_columns import Covariates
from prolific_sk.fpca import MarginalFPCA
from prolific_sk.mixed.mixed_model import SmoothMixedModel
from prolific_sk.parameters import RandomState


class AdaptedZCTest(PROLIFICTest):
    """The paper's competitor: the squared norm of the estimated effect, in each direction.

    It follows the same two-stage rule as ``PROLIFICTest``, with Bonferroni's correction over the
    directions, and has the same attributes and methods. None of its nulls is exact.

    Parameters
    ----------
    fpca, model, alpha, alpha_carryover, n_resamples, n_jobs, random_state, verbose
        As for ``PROLIFICTest``.
    null : {"bootstrap", "chi2", "eigenvalues"}, default="bootstrap"
        "bootstrap" resamples subjects with the estimated effects taken out, choosing the smoothing
        anew each time. "chi2" is a chi-square mixture, which takes the smoothing as known and
        rejects too often. "eigenvalues" takes the mixture's weights from the errors' covariance,
        as the paper says; it is far from its level, and is only for comparing with the paper.
    covariates : list of column names, optional
        The design's columns to adjust for, beside any that were named to ``make_design`` or
        ``read_trial``. No other column is used.
    n_extra : int, default=0
        As for ``PROLIFICTest``; the paper uses none.

    Examples
    --------
    >>> from prolific_sk import AdaptedZCTest, make_crossover
    >>> curves, design = make_crossover(n_subjects=30, effect=0.3, random_state=0)
    >>> AdaptedZCTest(n_resamples=499, random_state=0).fit(curves, design).reject_
    True
    """

    nulls = {"bootstrap": Bootstrap, "chi2": ChiSquare, "eigenvalues": Eigenvalues}
    _published = {}
    # These are not parameters here, because only the permutation test has other choices.
    scan, compare, doses, carryover = False, "control", None, False

    def __init__(
        self,
        fpca: MarginalFPCA | str | None = None,
        model: SmoothMixedModel | None = None,
        *,
        null: str = "bootstrap",
        n_extra: int = 0,
        alpha: float = 0.05,
        alpha_carryover: float = 0.10,
        n_resamples: int = 9999,
        covariates: Covariates = None,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        verbose: int = 0,
    ) -> None:
        self.fpca, self.model = fpca, model
        self.null, self.n_extra, self.n_resamples = null, n_extra, n_resamples
        self.alpha, self.alpha_carryover = alpha, alpha_carryover
        self.n_jobs, self.random_state, self.verbose = n_jobs, random_state, verbose
        self.covariates = covariates
