"""From a channel's curves to the few numbers per curve that are tested."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np

from prolific_sk.curve_test.channel_input import ChannelCurves
from prolific_sk.data.channels import SPREAD, WHOLE_DAY
from prolific_sk.data.checked import Observations
from prolific_sk.data.chunks import inner_products
from prolific_sk.data.trial import Trial
from prolific_sk.directions import extra_directions
from prolific_sk.formatting import listing
from prolific_sk.fpca import MarginalFPCA
from prolific_sk.sharing import once

_FEWEST_TO_RANK = 8
_FINEST = 32


@dataclass(frozen=True)
class Features:
    """The features that a scan tests, with a ``prior`` weight for each.

    ``values @ dictionary`` has a row for each curve and a column for each feature.
    """

    values: np.ndarray
    dictionary: np.ndarray
    prior: np.ndarray


@dataclass(frozen=True)
class Measures:
    """A view's separate measures as ``Features``. Only the permutations need them, not a score.

    In a crossover with many days, the measures are ranked within each subject. Otherwise, days of
    little wear or of unusual exercise would dominate. But ranks can hide an effect that is confined
    to a few extreme days. So the measure of the whole day is used both ranked and unranked, and the
    ``SPREAD`` measures only unranked.
    """

    given: np.ndarray
    labels: list[Hashable]
    trial: Trial

    def features(self) -> Features:
        trial = self.trial
        whole = np.array([label == WHOLE_DAY for label in self.labels])
        spread = np.array([str(label).startswith(SPREAD) for label in self.labels])
        values, group = _standardise(self.given, trial), whole + 2 * spread
        crosses_over = np.any((np.diff(trial.subject) == 0) & (np.diff(trial.arm) != 0))
        if crosses_over and np.median(trial.sizes) >= _FEWEST_TO_RANK:
            ranks = self.given[:, ~spread]
            for rows in trial.batches:
                ranks[rows] = _shares_below(ranks[rows])
            values = np.hstack([_standardise(ranks, trial), values[:, whole | spread]])
            group = np.append(group[~spread], group[whole | spread])
        prior = 1 / np.bincount(group)[group]
        return Features(values, np.eye(len(prior)), prior / prior.sum())


@dataclass(frozen=True)
class Projected:
    """A channel's projections, with a row for each curve in the trial's order.

    ``level`` is each curve's mean, or for a view its measure of the whole day.
    """

    directions: np.ndarray
    names: list[str]
    explained: np.ndarray
    projections: np.ndarray
    features: Features | Measures | None = None
    level: np.ndarray | None = None

    def to_scan(self) -> Features | None:
        if isinstance(self.features, Measures):
            return once(self.features.features, "measures", self.features)
        return self.features


def project(
    curves: ChannelCurves, fpca: MarginalFPCA | None, n_extra: int, scan: bool
) -> Projected:
    """Project a channel. If it holds curves, ``fpca`` has been fitted to them."""
    if fpca is None:
        take = _take_measures if curves.kind == "measures" else _take_columns
        return once(partial(take, curves.data), "projected", curves)
    key = "projected", curves, fpca.decomposition_, fpca.n_components_, n_extra, scan
    return once(partial(_project_curves, curves.data, fpca, n_extra, scan), *key)


def _project_curves(data: Observations, fpca: MarginalFPCA, n_extra: int, scan: bool) -> Projected:
    """On the eigenfunctions, the extra directions and the scan's windows, in one pass."""
    grid, decomposition = data.grid, fpca.decomposition_
    extra = extra_directions(fpca.components_, grid, n_extra)
    names = [f"eigenfunction {number + 1}" for number in range(fpca.n_components_)] + list(extra)
    directions = np.vstack([fpca.components_, *extra.values()])
    # The windows add up to 1 at every point, so they also give each curve's total.
    windows = finest_windows(len(grid)) if scan else np.ones((len(grid), 1))
    functions = np.hstack([(directions * grid.weights).T, windows])
    products = inner_products(data.values, functions, data.trial.order)
    projections, sums = np.split(products, [len(directions)], axis=1)
    # Noise-free curves can be constant along an extra direction, up to rounding.
    spread = projections.std(axis=0)
    keep = spread > 1e-7 * spread[0] + 1e-13 * np.abs(projections).max()
    keep[: fpca.n_components_] = True
    on_eigenfunctions = directions[keep] * grid.weights @ decomposition.eigenfunctions.T
    features = None
    if scan:
        dictionary = window_dictionary(windows.sum(axis=0))
        prior = np.full(dictionary.shape[1], 1 / dictionary.shape[1])
        features = once(partial(Features, sums, dictionary, prior), "features", data)
    return Projected(
        directions[keep],
        [name for name, kept in zip(names, keep) if kept],
        on_eigenfunctions**2 @ decomposition.eigenvalues / decomposition.eigenvalues.sum(),
        projections[:, keep],
        features,
        sums.sum(axis=1) / len(grid),
    )


def finest_windows(n_points: int) -> np.ndarray:
    """Grid points by the narrowest windows, which are overlapping triangles.

    Every wider window is a weighted sum of these.
    """
    count = min(_FINEST, n_points - 1)
    return _triangles(np.linspace(0, count, n_points), np.arange(count + 1), 1)


def window_dictionary(sizes: np.ndarray) -> np.ndarray:
    """The matrix that turns a curve's sums over the finest windows into the scan's features.

    The features are the mean in each window, and the difference between two neighbouring windows.
    The differences find local effects in curves whose level drifts, such as running means.
    ``sizes`` has the number of points in each of the finest windows.
    """
    places = np.arange(len(sizes))
    features, width = [np.ones((len(sizes), 1)) / sizes.sum()], 1
    while width < len(sizes) - 1:
        stride = max(width // 2, 1)
        means = _triangles(places, places[::stride], width)
        means /= sizes @ means
        features += [means, means[:, width // stride :] - means[:, : -(width // stride)]]
        width *= 2
    return np.hstack(features)


def _triangles(places: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    return np.maximum(1 - np.abs(places[:, None] - centres) / width, 0)


def _take_columns(data: Observations) -> Projected:
    """Each column is a direction already."""
    count = data.values.shape[1]
    labels = data.curves.labels or [f"column {index}" for index in range(count)]
    constant = [label for label, spread in zip(labels, np.ptp(data.values, axis=0)) if not spread]
    if constant:
        raise ValueError(f"Columns {listing(constant)} are constant. Leave them out.")
    projections = data.values[data.trial.order].astype(float)
    return Projected(np.eye(count), list(map(str, labels)), np.full(count, np.nan), projections)


def _take_measures(data: Observations) -> Projected:
    trial, labels = data.trial, data.curves.labels or []
    given = data.values[trial.order].astype(float)
    level = None
    if WHOLE_DAY in labels:
        level = _standardise(given[:, [labels.index(WHOLE_DAY)]], trial)[:, 0]
    features, nothing = Measures(given, labels, trial), np.empty((len(given), 0))
    return Projected(np.empty((0, len(labels))), [], np.empty(0), nothing, features, level)


def _shares_below(values: np.ndarray) -> np.ndarray:
    """Mid-ranks along the middle axis, from 0 to 1. Values that differ by rounding are tied."""
    known = ~np.isnan(values)
    rounded = np.where(known, values, np.inf).astype(np.float32)
    ranks = mid_ranks(rounded.swapaxes(1, 2)).swapaxes(1, 2)
    return np.where(known, ranks / (known.sum(axis=1, keepdims=True) + 1), np.nan)


def mid_ranks(values: np.ndarray) -> np.ndarray:
    """scipy's ``rankdata`` along the last axis, in under half its time for many short rows."""
    size = values.shape[-1]
    rows = values.reshape(-1, size)
    order = (np.argsort(rows, axis=1) + size * np.arange(len(rows))[:, None]).ravel()
    ascending = rows.ravel()[order]
    opens_a_tie = np.append(True, ascending[1:] != ascending[:-1])
    opens_a_tie[::size] = True
    starts = np.flatnonzero(opens_a_tie)
    counts = np.diff(starts, append=len(order))
    ranks = np.empty(len(order))
    ranks[order] = np.repeat(starts % size + (counts + 1) / 2, counts)
    return ranks.reshape(values.shape)


def _standardise(values: np.ndarray, trial: Trial) -> np.ndarray:
    """Scale each measure to mean 0 and variance 1.

    An undefined value, such as the intensity of a day without movement, gets the subject's mean,
    so that it favours neither arm.
    """
    known = ~np.isnan(values)
    values, counts = np.where(known, values, 0), np.maximum(known.sum(axis=0), 1)
    centred = (values - values.sum(axis=0) / counts) * known
    spread = np.sqrt(np.sum(centred**2, axis=0) / counts)
    centred /= np.where(spread > 1e-9 * np.abs(values).max(axis=0), spread, np.inf)
    subject_means = trial.subject_sums(centred) / np.maximum(
        trial.subject_sums(known.astype(int)), 1
    )
    return np.where(known, centred, subject_means[trial.subject])
