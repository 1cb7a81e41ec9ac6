"""REML for variance ratios, from the Gram matrix of [fixed, random, response] alone.

With the fixed effects regressed out, let Z_k be term k's random columns and λ_k its variance
ratio. For V = I + Σ λ_k Z_k Z_k' and rss = y'V⁻¹y, REML minimises df * log(rss) + log det V.

For one term with eigenvalues μ of Z'Z, and squares q of y along the matching directions,
rss = y'y - Σ q λμ / (1 + λμ) and det V = Π (1 + λμ) (Crainiceanu and Ruppert, 2004, JRSS B 66,
165).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf

from prolific_sk.data.covariates import independent_columns
from prolific_sk.formatting import option
from prolific_sk.smoothing.newton import Objective, minimize
from prolific_sk.stored import formerly

# The variance ratios that are tried, multiplied by the term's sum of squares. Above the last one,
# rounding errors would be larger than the small eigenvalues.
_SEARCH = np.concatenate([[0], np.geomspace(1e-2, 1e9, 45)])


def shrinkage(eigenvalues: np.ndarray, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """λμ / (1 + λμ) as eigenvalues by ratios, and log det V for each ratio."""
    scaled = np.outer(eigenvalues, ratios)
    return scaled / (1 + scaled), np.log1p(scaled).sum(axis=0)


@dataclass(frozen=True)
class Spectrum:
    """One term's random effects, with the fixed effects and the other terms taken out."""

    eigenvalues: np.ndarray
    squares: np.ndarray
    rss: float


@formerly(freedom="df")
class MixedProblem:
    """A mixed model given by a Gram matrix, whose last column is the response.

    ``fixed`` and ``random`` have each term's columns. Columns that they do not list are not used.
    """

    def __init__(
        self,
        gram: np.ndarray,
        fixed: dict[str, np.ndarray],
        random: dict[str, np.ndarray],
        n_curves: int,
    ) -> None:
        self.gram, self.n_curves = gram, n_curves
        self.fixed, self.random = fixed, random
        wanted = np.concatenate(list(fixed.values()))
        self.estimable = wanted[independent_columns(gram[wanted][:, wanted])]
        self.df = n_curves - len(self.estimable)
        if self.df < 1:
            raise ValueError(
                f"{n_curves} curves are too few for a model with {len(self.estimable)} fixed "
                "effects. Leave out covariates, or add subjects."
            )

    def without(self, name: str) -> "MixedProblem":
        fixed = {key: value for key, value in self.fixed.items() if key != name}
        return MixedProblem(
            self.gram, fixed, {key: self.random[key] for key in fixed}, self.n_curves
        )

    @cached_property
    def _reduced(self) -> tuple[np.ndarray, dict[str, slice], dict[str, float]]:
        """The Gram matrix of the random columns and the response, adjusted for the fixed effects.

        It comes with each term's place in that matrix, and each term's sum of squares. A term that
        the fixed effects explain fully is left out of both.
        """
        rest = np.concatenate([*self.random.values(), [len(self.gram) - 1]])
        rows = self.gram[self.estimable]
        half = _half_solve(rows[:, self.estimable], rows[:, rest])[0]
        reduced = self.gram[rest][:, rest] - half.T @ half
        reduced[-1, -1] += 1e-12 * self.gram[-1, -1]  # a perfect fit must not go below zero
        places, sizes, start = {}, {}, 0
        for name, columns in self.random.items():
            place = slice(start, start + len(columns))
            size = np.trace(reduced[place, place])
            if size > 1e-10 * self.gram[columns, columns].sum():
                places[name], sizes[name] = place, size
            start = place.stop
        return reduced, places, sizes

    def _absorb(self, ratios: dict[str, float], rest: np.ndarray) -> tuple[np.ndarray, float]:
        """Cross-products of the ``rest`` given random effects, and the log determinant."""
        reduced, places, _ = self._reduced
        every = np.zeros(len(reduced))
        for name, place in places.items():
            every[place] = ratios.get(name, 0.0)
        active = np.flatnonzero(every)
        if len(active) == 0:
            return reduced[rest][:, rest], 0.0
        rows = reduced[active]
        half, log_det = _half_solve(rows[:, active] + np.diag(1 / every[active]), rows[:, rest])
        return reduced[rest][:, rest] - half.T @ half, log_det + np.log(every[active]).sum()

    def rss(self, ratios: dict[str, float]) -> float:
        """The generalised residual sum of squares."""
        return float(self._absorb(ratios, np.array([-1]))[0][0, 0])

    def spectrum(self, name: str, ratios: dict[str, float]) -> Spectrum:
        """The term's non-zero eigenvalues, largest first, at the other terms' ``ratios``."""
        key = (name, *(ratios[other] for other in self.random if other != name))
        if key not in self._spectra:
            self._spectra[key] = self._decompose(name, ratios)
        return self._spectra[key]

    @cached_property
    def _spectra(self) -> dict[tuple[object, ...], Spectrum]:
        """A cache. Most ratios are estimated as zero, so the same spectra are needed many times."""
        return {}

    def _decompose(self, name: str, ratios: dict[str, float]) -> Spectrum:
        _, places, sizes = self._reduced
        place = places.get(name, slice(0, 0))
        rest = np.append(np.arange(place.start, place.stop), -1)
        products = self._absorb({**ratios, name: 0.0}, rest)[0]
        eigenvalues, axes = np.linalg.eigh(products[:-1, :-1])
        keep = np.flatnonzero(eigenvalues > 1e-10 * sizes.get(name, 0))[::-1]
        squares = (products[-1, :-1] @ axes[:, keep]) ** 2 / eigenvalues[keep]
        return Spectrum(eigenvalues[keep], squares, float(products[-1, -1]))

    def solve(self, start: dict[str, float] | None = None) -> tuple[dict[str, float], bool]:
        """The REML ratios, and whether the search converged.

        The likelihood can have a second peak, often at zero. So each ratio is first scanned over
        its whole range, and Newton's method starts from the best point. The two steps are repeated
        until the scan finds nothing better.
        """
        _, places, sizes = self._reduced
        start = start or {}
        ratios = {name: start.get(name, 0.0) if name in places else 0.0 for name in self.random}
        converged = True
        for attempt in range(4 if places else 0):
            moved = [self._scan(name, ratios) for name in places]
            if not any(ratios.values()) or (attempt > 0 and not any(moved)):
                break
            scale = np.array(list(sizes.values()))
            point = np.log1p(np.array([ratios[name] for name in places]) * scale)
            objective = self._objective if len(places) > 1 else self._one_term_objective(ratios)
            point, converged = minimize(objective, point, 0, np.log(_SEARCH[-1]), 1e-7)
            ratios.update(zip(places, map(float, np.expm1(point) / scale)))
        return ratios, converged

    def _scan(self, name: str, ratios: dict[str, float]) -> bool:
        spectrum = self.spectrum(name, ratios)
        candidates = np.append(_SEARCH / self._reduced[2][name], ratios[name])
        shares, log_determinants = shrinkage(spectrum.eigenvalues, candidates)
        rss = np.maximum(spectrum.rss - spectrum.squares @ shares, 1e-300)
        value = self.df * np.log(rss) + log_determinants
        better = bool(value.min() < value[-1] - 1e-6)
        if better:
            ratios[name] = float(candidates[np.argmin(value)])
        return better

    def _objective(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Minus twice the restricted log-likelihood, in log(1 + ratio * size).

        On that scale zero is a bound that a step can reach. Returns the value, the gradient and
        the Hessian. With a_k = Z_k'V⁻¹y, B_kl = Z_k'V⁻¹Z_l and g_k = a_k'a_k / rss, in the ratios,

            gradient_k = trace(B_kk) - df g_k,
            hessian_kl = df (2 a_k' B_kl a_l / rss - g_k g_l) - |B_kl|².

        The chain rule then gives them on the log scale.
        """
        reduced, places, sizes = self._reduced
        scale = np.array(list(sizes.values()))
        ratios = dict(zip(places, np.expm1(point) / scale))
        products, log_det = self._absorb(ratios, np.arange(len(reduced)))
        member = np.zeros((len(places), len(reduced)))
        for row, place in zip(member, places.values()):
            row[place] = 1
        rss = max(products[-1, -1], 1e-14 * reduced[-1, -1])
        scores = member * products[-1]
        gains = scores @ products[-1] / rss
        gradient = member @ np.diag(products) - self.df * gains
        hessian = self.df * (2 * scores @ products @ scores.T / rss - np.outer(gains, gains))
        hessian -= member @ products**2 @ member.T
        jacobian = np.exp(point) / scale
        gradient *= jacobian
        hessian = hessian * np.outer(jacobian, jacobian) + np.diag(gradient)
        return self.df * np.log(rss / reduced[-1, -1]) + log_det, gradient, hessian

    def _one_term_objective(self, ratios: dict[str, float]) -> Objective:
        """A much faster ``_objective`` for a model with one random term.

        That term's spectrum depends on no other ratio, so it is computed only once.
        """
        reduced, _, sizes = self._reduced
        [(name, size)] = sizes.items()
        spectrum = self.spectrum(name, ratios)
        eigenvalues = spectrum.eigenvalues / size

        def objective(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            ratio = math.expm1(point[0])
            shrunk = eigenvalues / (1 + ratio * eigenvalues)
            rss = max(spectrum.rss - ratio * (shrunk @ spectrum.squares), 1e-14 * reduced[-1, -1])
            gains = shrunk * shrunk / eigenvalues * spectrum.squares / rss
            gain, jacobian = gains.sum(), 1 + ratio
            slope = (shrunk.sum() - self.df * gain) * jacobian
            curvature = (
                self.df * (2 * gains @ shrunk - gain**2) - shrunk @ shrunk
            ) * jacobian**2 + slope
            value = self.df * math.log(rss / reduced[-1, -1])
            return (
                value + np.log1p(ratio * eigenvalues).sum(),
                np.array([slope]),
                np.array([[curvature]]),
            )

        return objective

    def system(self, ratios: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
        """The columns in use at these ratios, and the matrix of Henderson's equations."""
        active = [name for name in self.random if ratios[name] > 0]
        used = np.concatenate([self.estimable, *(self.random[name] for name in active)])
        penalty = [np.full(len(self.random[name]), 1 / ratios[name]) for name in active]
        diagonal = np.concatenate([np.zeros(len(self.estimable)), *penalty])
        return used, self.gram[used][:, used] + np.diag(diagonal)


def _half_solve(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse Cholesky factor of ``matrix`` times ``right``, and its log determinant."""
    factor, failed = dpotrf(matrix, lower=1)
    if failed:
        raise ValueError(
            "The model's columns are almost collinear, so it cannot be fitted. Use fewer "
            + option("knots or covariates.", "covariates.")
        )
    return dtrsm(1.0, factor, right, lower=1), 2 * float(np.log(np.diag(factor)).sum())
