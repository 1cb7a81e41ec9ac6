"""Projecting the curves on the directions, and keeping what a null needs to test them."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from prolific_sk._formatting import counted, listing
from prolific_sk._method.fpca import MarginalFPCA, extra_directions
from prolific_sk._method.mixed_fit import (
    PILOT_COMPONENTS,
    Columns,
    MixedColumns,
    MixedFit,
    MixedProblem,
    Response,
    fit_mixed,
    prepare_responses,
    responses_given,
    standardise,
)
from prolific_sk._method.mixed_model import SmoothMixedModel
from prolific_sk._notes import tell
from prolific_sk._parallel import once
from prolific_sk._trial.checked import (
    PROFILE,
    SPREAD,
    WHOLE_DAY,
    CheckedData,
    Observations,
    naming_channel,
)
from prolific_sk._trial.curves import Curves, inner_products
from prolific_sk._trial.design import Trial
from prolific_sk._trial.grid import Grid
from prolific_sk._trial.sequences import Sequences
from prolific_sk._trial.terms import Contrast, Terms

# What the curve test takes from each channel: curves without gaps, or a view's measures.

# The views' weights in the combined test. A change in intensity or timing stands out clearly from
# the noise, so these views need less weight. The profile gets most, as it is the only view with
# directions and a carryover stage.
_VIEW_WEIGHTS: dict[Hashable, float] = {
    "volume": 3,
    "time active": 3,
    "intensity": 1,
    "timing": 2,
    PROFILE: 5,
}


@dataclass(frozen=True)
class ChannelCurves:
    """One channel, ready to be projected. ``weight`` is its share in the test of all channels.

    ``kind`` is "curves"; or "columns", which the user has projected already; or "measures", the
    separate measures of a view.
    """

    name: Hashable
    kind: str
    data: Observations
    weight: float = 1.0


def prepare_channels(data: CheckedData, fpca: MarginalFPCA | None) -> list[ChannelCurves]:
    """Drop what is empty and fill gaps, saying so. Without ``fpca``, columns are projections."""
    return once(partial(_prepare, data, fpca), "channels", data, fpca is None, fpca and fpca.grid)


def _prepare(data: CheckedData, fpca: MarginalFPCA | None) -> list[ChannelCurves]:
    channels = []
    for name, curves in data.channels.items():
        kind = "columns" if fpca is None else "curves"
        if data.has_views and name != PROFILE:
            kind = "measures"
        used = data.analysed[0]
        with naming_channel(name):
            grid = curves.grid(fpca.grid) if fpca and kind == "curves" else column_grid(curves)
            if name is None:
                observations = data.observations(grid)
            else:
                rows = used if kind == "measures" else _rows_of(data, name)
                observations = data.among_channels(name, rows, grid)
            weight = _VIEW_WEIGHTS.get(name, 1) if data.has_views else 1.0
            channels.append(ChannelCurves(name, kind, complete(observations, kind, name), weight))
    _tell_of_lacking_curves(data, channels)
    return channels


def column_grid(curves: Curves) -> Grid:
    return Grid(np.arange(curves.values.shape[1]))


def complete(data: Observations, kind: str, name: Hashable = None) -> Observations:
    """Fill the gaps in curves. Projections must have none, and measures keep theirs."""
    if kind == "columns" and data.has_gaps:
        raise ValueError(
            "With fpca='passthrough' a row has all its projections or none. Fill in the missing "
            "values, or leave out those rows."
        )
    return data.filled(name) if kind == "curves" else data


def _rows_of(data: CheckedData, name: Hashable) -> np.ndarray:
    used, empty = data.analysed[0], data.channels[name].empty
    if empty[used].all():
        raise ValueError("All its values are missing. Leave it out.")
    return used & ~empty


def _tell_of_lacking_curves(data: CheckedData, channels: list[ChannelCurves]) -> None:
    """One note for the channels that lack the same curves."""
    lacking: dict[tuple[int, ...], list[Hashable]] = {}
    for channel in channels:
        if len(rows := np.flatnonzero(data.analysed[0] & ~channel.data.used)):
            lacking.setdefault(tuple(rows), []).append(channel.name)
    for places, names in lacking.items():
        subjects = data.design["subject"].iloc[list(places)].unique()
        tell(
            "channel-lacks-curves",
            f"The test of {listing(names)} leaves out {counted(len(places), 'curve')} with no such "
            f"values ({'subject' if len(subjects) == 1 else 'subjects'} {listing(subjects)}).",
        )


# From a channel's curves to the few numbers per curve that are tested.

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


# What ``fit`` leaves for a null to test: the design, the projections and the settings.

# The competitor's bootstrap keeps so many principal components of a tested term. The mean that a
# test takes out keeps so many too.
TERM_COMPONENTS = 4
MEAN_COMPONENTS = 6


@dataclass(frozen=True)
class Settings:
    """The parameters as they were at ``fit``."""

    alpha: float
    alpha_carryover: float
    n_resamples: int
    seed: int
    n_jobs: int | None
    verbose: int
    carryover: bool = False


@dataclass(frozen=True)
class Pair:
    """The arm whose terms are tested, and the active arm that it is compared with, if any."""

    tested: Contrast
    other: Contrast | None = None

    @property
    def codes(self) -> tuple[int, int]:
        return self.tested.code, 0 if self.other is None else self.other.code

    def seed(self, base: int) -> list[int]:
        return [base, self.tested.code - 1] + ([] if self.other is None else [self.other.code])


@dataclass(frozen=True)
class PairColumns:
    """The competitor's columns for the test of one pair of arms.

    ``nuisance`` has the mean and the terms of the other arms.
    ``basis`` has the columns of one tested term, as if it applied to every
    curve. Its first ``n_fixed`` columns are fixed effects. ``n_terms`` is 2 if carryover is tested
    as well as treatment, and otherwise 1.
    """

    nuisance: Columns
    basis: np.ndarray
    n_fixed: int
    n_terms: int


@dataclass(frozen=True)
class ProjectedChannel:
    """One outcome. Its ``trial`` has the curves that it has, which may be fewer than all."""

    name: Hashable
    weight: float
    trial: Trial
    fpca: MarginalFPCA | None
    projected: Projected
    layout: MixedColumns
    covariance: str

    @cached_property
    def fits(self) -> list[MixedFit]:
        """The full mixed model in each direction, with the observed labels."""
        fit = partial(fit_mixed, self.trial, self.layout, self.layout.build(self.trial))
        return [fit(response) for response in self.responses()]

    def responses(self) -> list[Response]:
        """The projections, each with the covariance of the full model's residuals."""
        projections = self.projected.projections
        if projections.shape[1] == 0:
            return []
        return prepare_responses(self.trial, self.layout, projections, self.covariance)

    def nuisance(self, pair: Pair, n_components: int) -> Columns:
        """The mean and the other arms' terms, if the pair's two arms were the same."""
        return self.layout.build(self.trial, self._other_terms(pair), n_components)

    def pilot_columns(self, pair: Pair) -> np.ndarray:
        """The same for residuals that only weight the curves, whatever knots the user set."""

        def build() -> np.ndarray:
            layout = self.layout.with_usual_knots(self.trial)
            return layout.build(self.trial, self._other_terms(pair), PILOT_COMPONENTS).matrix

        # The settings of a search can differ in whether they have period effects.
        return once(build, "pilot", self.trial, len(self.layout.adjustments), *pair.codes)

    def null_responses(self, pair: Pair) -> list[Response]:
        """The projections, each with the covariance of its residuals without the pair's terms."""
        columns, projections = self.pilot_columns(pair), self.projected.projections
        fit = partial(responses_given, self.trial, columns, projections, self.covariance)
        return once(fit, "responses", columns, self.projected, self.covariance)

    def _other_terms(self, pair: Pair) -> dict[str, np.ndarray]:
        indicators = self.layout.terms.indicators(self.trial)
        others = {name: rows for name, rows in indicators.items() if name not in pair.tested.names}
        if pair.other is not None:
            for name, twin in zip(pair.tested.names, [*pair.other.names, "shared carryover"]):
                others[twin] = indicators[name] | others.get(twin, False)
        return others

    def columns(self, pair: Pair) -> PairColumns:
        """The model's columns if the pair's two arms were the same."""
        return PairColumns(
            self.nuisance(pair, MEAN_COMPONENTS),
            self.layout.basis(pair.tested.treatment, self.trial, TERM_COMPONENTS),
            self.layout.day_spline.degree + 1,
            len(pair.tested.names),
        )


def make_channel(
    curves: ChannelCurves,
    fpca: MarginalFPCA | None,
    projected: Projected,
    layout: MixedColumns,
    model: SmoothMixedModel,
) -> ProjectedChannel:
    """Build the channel, and raise now if its model cannot be fitted.

    The resampling runs only when a result is read, which would be too late for such an error.
    """
    trial = curves.data.trial
    channel = ProjectedChannel(
        curves.name, curves.weight, trial, fpca, projected, layout, model.covariance
    )
    standardise(projected.projections)
    # Only a tiny trial can have as many fixed effects as curves.
    if trial.n_curves <= 4 * (1 + len(layout.terms.names)) + len(layout.adjustments):
        for contrast in layout.terms.contrasts:
            nuisance = channel.columns(Pair(contrast)).nuisance
            MixedProblem(nuisance.matrix.T @ nuisance.matrix, nuisance.fixed, {}, trial.n_curves)
    return channel


@dataclass(frozen=True)
class Study:
    """``trial`` has the curves of all channels. ``sequences`` is None if nothing is permuted."""

    trial: Trial
    sequences: Sequences | None
    terms: Terms
    channels: list[ProjectedChannel]
    settings: Settings

    def places(self, channel: ProjectedChannel) -> tuple[np.ndarray, np.ndarray]:
        """The study's codes of a channel's subjects and periods."""
        whole, part = self.trial, channel.trial
        subjects = np.flatnonzero(_among(whole.subjects, part.subjects))
        if whole.ordered:
            return subjects, np.flatnonzero(_among(whole.periods, part.periods))
        return subjects, np.arange(len(whole.periods))


def _among(labels: list[Hashable], wanted: list[Hashable]) -> list[bool]:
    present = set(wanted)
    return [label in present for label in labels]
