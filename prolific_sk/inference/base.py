"""What the two tests share: from curves and design to projections, and the score."""

import warnings
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from prolific_sk.curves.chunks import inner_products
from prolific_sk.curves.observations import Observations, count_curves, read_observations
from prolific_sk.design.randomization import find_randomization
from prolific_sk.design.sequences import read_plan
from prolific_sk.design.terms import covariates_of_sequence, find_terms
from prolific_sk.design.trial import Trial, check_design
from prolific_sk.directions import extra_directions
from prolific_sk.exceptions import AssumptionWarning, listing
from prolific_sk.fpca import MarginalFPCA
from prolific_sk.inference.likelihood import curves_log_likelihood, projections_log_likelihood
from prolific_sk.inference.procedure import Procedure
from prolific_sk.inference.results import TestResults
from prolific_sk.inference.scan import Scan, finest_windows
from prolific_sk.mixed.estimator import SmoothMixedModel
from prolific_sk.parallel import one_blas_thread
from prolific_sk.parameters import RandomState, check_choice, check_count, check_share, draw_seed
from prolific_sk.smoothing.grid import Grid

_COUNTED = ("subject", "period", "treatment")
_DEFAULT_PARTS = {"fpca": MarginalFPCA, "model": SmoothMixedModel}


class TwoStageTest(TestResults):
    """Project the curves, test carryover and then treatment in each direction, and combine."""

    _nulls: ClassVar[tuple[str, ...]]
    _fewest_subjects: ClassVar[int]
    _published: ClassVar[dict[str, Any]]

    fpca: MarginalFPCA | str | None
    model: SmoothMixedModel | None
    null: str
    n_extra: int
    alpha: float
    alpha_carryover: float
    n_resamples: int
    n_jobs: int | None
    random_state: RandomState
    verbose: int

    @classmethod
    def as_published(cls, pve: float = 0.95, **params: Any) -> Self:
        """The test as the paper defines it. On real records it can reject far too often.

        Parameters
        ----------
        pve : float, default=0.95
            The share of variance that the directions explain.
        **params
            Anything that ``set_params`` takes.

        Returns
        -------
        An unfitted test.
        """
        published = {
            "fpca": MarginalFPCA(pve=pve, blind=False),
            "model": SmoothMixedModel(covariance="smooth", period_effects=False),
            "n_extra": 0,
        }
        return cls().set_params(**(published | cls._published | params))

    def set_params(self, **params: Any) -> Self:
        """Set parameters, including those of an ``fpca`` or ``model`` that was left as None.

        Parameters
        ----------
        **params

        Returns
        -------
        self
        """
        for part, default in _DEFAULT_PARTS.items():
            nested = any(name.startswith(f"{part}__") for name in params)
            if nested and params.get(part, getattr(self, part)) is None:
                params[part] = default()
        return super().set_params(**params)

    @one_blas_thread()
    def fit(self, X: Any, y: pd.DataFrame) -> Self:
        """Check the trial, find the directions and set up the test.

        The resampling runs when a result is first read, or at once under ``verbose``. Its seed
        and settings are fixed here.

        Parameters
        ----------
        X : array or DataFrame of shape (n_curves, n_points)
            The curves. Gaps (NaN) are filled, with a warning.
        y : DataFrame
            The design, one row per curve.

        Returns
        -------
        self
        """
        self.__dict__.pop("_procedure", None)  # a failed refit must not leave the old result
        fpca, model = self._check_params()
        data = self._read(X, y, fpca)
        trial = data.trial()
        plan = read_plan(trial) if self.null == "randomization" else None
        # Re-drawing compares subjects within a period, whatever the model says of periods.
        terms = find_terms(trial, model.period_effects or plan is not None, plan)
        randomizations = [find_randomization(trial, plan, c.code) for c in terms.contrasts if plan]
        layout = model._layout(trial, terms)
        projections, scan = self._project(X, data, trial, fpca)
        self._procedure = Procedure(
            trial=trial,
            layout=layout,
            projections=projections,
            scan=scan,
            randomizations=randomizations,
            covariance=model.covariance,
            null=self.null,
            alpha=self.alpha,
            alpha_carryover=self.alpha_carryover,
            n_resamples=self.n_resamples,
            seed=draw_seed(self.random_state),
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        self._model = model
        self._counts = ({name: y[name].array.copy() for name in _COUNTED}, data.curves.n_missing)
        self.seed_ = self._procedure.seed
        self.n_subjects_, self.n_curves_ = trial.n_subjects, trial.n_curves
        self.exact_ = plan is not None and not any(item.flips for item in randomizations)
        self.notes_ = terms.notes + list(dict.fromkeys(r.note for r in randomizations if r.note))
        cautions = self._cautions()
        if plan and (revealing := covariates_of_sequence(trial, plan, layout.adjustments)):
            cautions.append(
                f"Covariate {listing(revealing)} follows the randomised sequence. If it is the "
                "group itself, call it 'sequence': adjusting for it makes the test inexact."
            )
        for caution in cautions:
            warnings.warn(caution, AssumptionWarning, stacklevel=3)
            self.notes_.append(caution)
        if self.verbose:
            self._procedure.results()
        return self

    @property
    def accounting_(self) -> pd.DataFrame:
        """Curves used, dropped and filled, and values filled, by arm and period."""
        self._fitted()
        design, n_missing = self._counts
        return count_curves(pd.DataFrame(design), n_missing, n_missing < self.n_features_in_)

    @one_blas_thread()
    def score(self, X: Any, y: pd.DataFrame, sample_weight: None = None) -> float:
        """The log-likelihood of other subjects' whole curves, per curve.

        It reads no treatment label, so a test tuned on it stays exact. With
        ``fpca="passthrough"`` it covers the given columns alone, and cannot compare numbers of
        them.

        Parameters
        ----------
        X : array or DataFrame of shape (n_curves, n_points)
        y : DataFrame
            The design; ``treatment`` and ``carryover`` may be absent.
        sample_weight : None
            Curves cannot be weighted. A Pipeline passes this when metadata routing is on.

        Returns
        -------
        float
        """
        if sample_weight is not None:
            raise ValueError("sample_weight is not supported: a subject's curves are dependent.")
        procedure = self._fitted()
        data = self._read(X, y, self.fpca_, reset=False)
        trial = data.trial(blind=True)
        if isinstance(self.fpca_, str):
            total = projections_log_likelihood(procedure, trial, data.values[trial.order])
        else:
            data.curves.check_labels(self.fpca_._labels)
            found = self.fpca_._decomposition
            total = curves_log_likelihood(procedure, found, self.directions_, trial, data.values)
        return total / trial.n_curves

    def _check_params(self) -> tuple[MarginalFPCA | str, SmoothMixedModel]:
        check_choice("null", self.null, self._nulls)
        check_count("n_extra", self.n_extra, least=0)
        check_count("n_resamples", self.n_resamples)
        check_share("alpha", self.alpha)
        check_share("alpha_carryover", self.alpha_carryover, zero=True, one=True)
        if not (self.fpca in (None, "passthrough") or isinstance(self.fpca, MarginalFPCA)):
            raise ValueError(f"fpca must be a MarginalFPCA, 'passthrough' or None: {self.fpca!r}.")
        if not (self.model is None or isinstance(self.model, SmoothMixedModel)):
            raise ValueError(f"model must be a SmoothMixedModel or None, not {self.model!r}.")
        fpca = clone(self.fpca or MarginalFPCA(), safe=False)
        if self.null == "randomization" and not getattr(fpca, "blind", True):
            raise ValueError(
                "blind=False lets the directions see the treatment, so null='randomization' "
                "would not be exact. Use blind=True, or null='spectral'."
            )
        return fpca, clone(self.model or SmoothMixedModel())

    def _read(self, X: Any, y: Any, fpca: MarginalFPCA | str, reset: bool = True) -> Observations:
        if not isinstance(y, pd.DataFrame):
            check_design(y)
        if not isinstance(fpca, str):
            if reset:
                return read_observations(self, X, y, grid=fpca.grid)
            grid, filler = fpca._decomposition.grid, fpca._gap_filler()
            return read_observations(self, X, y, grid=grid, filler=filler, reset=False)
        data = read_observations(self, X, y, grid=Grid(np.arange(np.shape(X)[-1])), reset=reset)
        if data.filler is not None:
            raise ValueError("With fpca='passthrough' a row has all its projections or none.")
        return data

    def _project(
        self, X: Any, data: Observations, trial: Trial, fpca: MarginalFPCA | str
    ) -> tuple[np.ndarray, Scan | None]:
        self.fpca_ = fpca
        if isinstance(fpca, str):
            labels = data.curves.labels or [f"column {i}" for i in range(self.n_features_in_)]
            constant = [
                label for label, spread in zip(labels, np.ptp(data.values, axis=0)) if not spread
            ]
            if constant:
                raise ValueError(f"Columns {listing(constant)} are constant. Leave them out.")
            self.direction_names_ = [str(label) for label in labels]
            self.directions_ = np.eye(len(labels))
            self._explained = np.full(len(labels), np.nan)
            return data.values[trial.order].astype(float), None
        validate_data(fpca, X if data.curves.labels else data.values, skip_check_array=True)
        fpca._fit(data, trial)
        extra = extra_directions(fpca.components_, data.grid, self.n_extra)
        names = [f"eigenfunction {number + 1}" for number in range(fpca.n_components_)]
        directions = np.vstack([fpca.components_, *extra.values()])
        windows = finest_windows(len(data.grid)) if self._scans() else np.empty((len(data.grid), 0))
        functions = np.hstack([(directions * data.grid.weights).T, windows])
        products = inner_products(data.values, functions, trial.order)
        projections, sums = np.split(products, [len(directions)], axis=1)
        # Noise-free curves can be constant along an extra direction, up to rounding.
        spread = projections.std(axis=0)
        keep = spread > 1e-7 * spread[0] + 1e-13 * np.abs(projections).max()
        keep[: len(names)] = True
        self.directions_ = directions[keep]
        self.direction_names_ = [name for name, kept in zip(names + list(extra), keep) if kept]
        on_eigenfunctions = (
            self.directions_ * data.grid.weights @ fpca._decomposition.eigenfunctions.T
        )
        eigenvalues = fpca._decomposition.eigenvalues
        self._explained = on_eigenfunctions**2 @ eigenvalues / eigenvalues.sum()
        return projections[:, keep], Scan(sums, windows.sum(axis=0)) if self._scans() else None

    def _scans(self) -> bool:
        return False

    def _cautions(self) -> list[str]:
        """Reasons to distrust the p-value that is to come."""
        procedure, cautions = self._procedure, []
        n_arms, n_directions = len(procedure.contrasts), len(self.direction_names_)
        smallest = (
            n_arms * (1 if procedure.randomizations else n_directions) / (self.n_resamples + 1)
        )
        remedy = "Raise n_resamples."
        count = max((item.n_assignments for item in procedure.randomizations), default=np.inf)
        if count <= min(self.n_resamples, 4 * n_arms / self.alpha):
            # Mirror-image assignments can tie, so look at what can really be reached.
            smallest = n_arms * min(result.smallest_p_value for result in procedure.results())
            remedy = f"There are only {count} possible assignments: more subjects are needed."
        if smallest > self.alpha:
            cautions.append(
                f"No p-value can reach alpha={self.alpha:g}; the smallest possible is "
                f"{min(smallest, 1):.3g}. {remedy}"
            )
        if not procedure.randomizations and procedure.trial.n_subjects < self._fewest_subjects:
            cautions.append(
                f"With under {self._fewest_subjects} subjects, null={self.null!r} can reject too "
                "often. PROLIFICTest's randomisation null is exact at any size."
            )
        if self.null == "spectral":
            checks = [check for fit in procedure.fits() for check in fit.checks.values()]
            broken = dict.fromkeys(check.meaning for check in checks if check.fails(n_directions))
            if broken:
                cautions.append(
                    f"The data break the assumptions of the spectral null ({'; '.join(broken)}), "
                    "so its p-value may be much too small. Use null='randomization'."
                )
            if not all(fit.converged for fit in procedure.fits()):
                cautions.append("REML did not converge in some direction. Try fewer knots.")
        return cautions

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_procedure")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = True
        return tags
