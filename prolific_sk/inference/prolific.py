"""PROLIFICTest."""

from prolific_sk.fpca import MarginalFPCA
from prolific_sk.inference.base import TwoStageTest
from prolific_sk.mixed.estimator import SmoothMixedModel
from prolific_sk.parameters import RandomState, check_choice


class PROLIFICTest(TwoStageTest):
    """Test whether a treatment changed the curves of a crossover trial.

    The curves are projected on a few directions. In each, a spline mixed model tests for
    carryover (Stage 1) and then for treatment, with carryover in the model if it was found
    (Stage 2a) and without it if not (Stage 2b). The method is that of Koner, Staicu and Maity;
    by default its p-values come from re-drawing the trial's randomisation, which makes them
    exact. ``as_published`` gives the paper's Algorithm 1.

    Parameters
    ----------
    fpca : MarginalFPCA or "passthrough", optional
        Finds the directions. "passthrough" takes each column of ``X`` as one; the test is then
        exact only if whatever made those columns read no treatment label.
    model : SmoothMixedModel, optional
        The model of each projection.
    null : {"randomization", "spectral"}, default="randomization"
        "spectral" is the paper's, which trusts the covariance model.
    n_extra : int, default=3
        Directions to add for effects that do not lie where the noise is largest.
    scan : bool or "auto", default="auto"
        Add to the global p-value a scan of windows of every width, for effects confined to part
        of the curve. "auto" does so under the randomisation null, unless ``n_extra=0`` or
        ``fpca="passthrough"`` asks for the given directions alone.
    alpha : float, default=0.05
        The level of ``reject_``.
    alpha_carryover : float, default=0.10
        The level of Stage 1, divided among the directions.
    n_resamples : int, default=9999
        Draws from the null. If there are no more assignments than this, all are used.
    n_jobs : int, optional
        Directions to work on at once. It does not change the result.
    random_state : int, optional
    verbose : int, default=0
        Resample during ``fit``, with a progress bar.

    Attributes
    ----------
    global_p_value_ : float
    reject_ : bool
    p_values_, adjusted_p_values_, carryover_p_values_ : ndarray of shape (n_directions,)
    global_carryover_p_value_, scan_p_value_ : float
        NaN if that part was left out.
    contrasts_ : DataFrame
        ``p_value`` and ``adjusted_p_value`` for each active arm.
    exact_ : bool
        Whether the p-values come from the trial's own randomisation.
    notes_ : list of str
        Stages left out, and cautions.
    accounting_ : DataFrame
        What was used, filled and dropped, by arm and period.
    fpca_ : MarginalFPCA
    estimators_ : list of SmoothMixedModel
    directions_ : ndarray of shape (n_directions, n_points)
    direction_names_ : list of str
    n_subjects_, n_curves_ : int
    seed_ : int
        The ``random_state`` that repeats this result.

    Examples
    --------
    >>> from prolific_sk import PROLIFICTest, make_crossover
    >>> curves, design = make_crossover(n_subjects=30, effect=0.06, random_state=0)
    >>> test = PROLIFICTest(n_resamples=999, random_state=0).fit(curves, design)
    >>> test.reject_
    True
    """

    _nulls = ("randomization", "spectral")
    _fewest_subjects = 10
    _published = {"null": "spectral"}

    def __init__(
        self,
        fpca: MarginalFPCA | str | None = None,
        model: SmoothMixedModel | None = None,
        *,
        null: str = "randomization",
        n_extra: int = 3,
        scan: bool | str = "auto",
        alpha: float = 0.05,
        alpha_carryover: float = 0.10,
        n_resamples: int = 9999,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        verbose: int = 0,
    ) -> None:
        self.fpca = fpca
        self.model = model
        self.null = null
        self.n_extra = n_extra
        self.scan = scan
        self.alpha = alpha
        self.alpha_carryover = alpha_carryover
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _check_params(self) -> tuple[MarginalFPCA | str, SmoothMixedModel]:
        check_choice("scan", self.scan, (True, False, "auto"))
        if self.scan is True and (self.null != "randomization" or self.fpca == "passthrough"):
            raise ValueError("scan=True needs null='randomization', and curves to scan.")
        return super()._check_params()

    def _scans(self) -> bool:
        if self.scan == "auto":
            return self.null == "randomization" and self.n_extra > 0
        return bool(self.scan)
