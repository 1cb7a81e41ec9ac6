"""The views of many simulated trials, whose days are mostly the same days of one pilot."""

from collections.abc import Hashable
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd
from sklearn.base import clone

from prolific_sk.activity import day_measures
from prolific_sk.activity.day_measures import DayBins, Tallies
from prolific_sk.activity.profile import epoch_ends, profile_columns, rescale, running_mean
from prolific_sk.activity.views import ActivityViews, find_threshold, view_table
from prolific_sk.data.channels import PROFILE, VIEW
from prolific_sk.data.checked import CheckedData, check_data
from prolific_sk.data.curves import Curves, check_curves


@dataclass(frozen=True)
class DayCache:
    """The parts of ``ActivityViews`` that depend on one day alone, for each day of a pilot.

    ``profiles`` is None if the pilot has gaps, because each simulated trial fills gaps from its own
    days. ``labels`` has the columns of each view.
    """

    views: ActivityViews
    bins: DayBins
    tallies: Tallies
    profiles: np.ndarray | None
    profile_columns: slice
    labels: dict[str, list[Hashable]]

    def views_of(
        self, X: np.ndarray | pd.DataFrame, days: np.ndarray, changed: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Exactly what ``ActivityViews.fit_transform`` gives for ``X``, by view.

        The rows of ``X`` are these ``days`` of the pilot. Only the ``changed`` rows may have other
        counts than in the pilot.
        """
        values = np.asarray(X)
        new = values[changed]
        if np.any((new < 0) | np.isinf(new)):
            clone(self.views).fit(X)  # raises, and says which count is wrong

        threshold = find_threshold(values, self.views.threshold)
        if threshold == self.views.threshold_:
            tallies = self._update_tallies(days, changed, new)
        else:
            tallies = day_measures.tally(values, self.bins, threshold)
        measures = day_measures.measure_table(tallies, self.bins, day_measures.usual_day(tallies))

        profile = self.views.profile_
        if self.profiles is None:
            profiles = clone(profile).fit_transform(X)
        else:
            profiles, new = self.profiles[days], rescale(new, profile.log)
            new = running_mean(new) if profile.cumulative else new
            profiles[changed] = new[:, self.profile_columns]
        edges = np.cumsum([len(labels) for labels in self.labels.values()])[:-2]
        return dict(zip(self.labels, [*np.split(measures, edges, axis=1), profiles]))

    def as_table(self, views: dict[str, np.ndarray], X: np.ndarray | pd.DataFrame) -> pd.DataFrame:
        """In the form that ``ActivityViews`` returns for ``X``."""
        pairs = [(view, label) for view, labels in self.labels.items() for label in labels]
        return view_table(np.hstack(list(views.values())), pairs, X)

    def as_checked(self, views: dict[str, np.ndarray], design: pd.DataFrame) -> CheckedData:
        """The views as checked data, which saves a test from splitting the table again."""
        data = check_data(views[PROFILE], design)
        channels: dict[Hashable, Curves] = {
            view: Curves(values, self.labels[view], np.isnan(values).sum(axis=1))
            for view, values in views.items()
        }
        return replace(data, channels=channels, has_views=True)

    def _update_tallies(self, days: np.ndarray, changed: np.ndarray, new: np.ndarray) -> Tallies:
        parts = {item.name: getattr(self.tallies, item.name)[days] for item in fields(Tallies)}
        if changed.any():
            fresh = day_measures.tally(new, self.bins, self.views.threshold_)
            for name, part in parts.items():
                part[changed] = getattr(fresh, name)
        return Tallies(**parts)


def cache_days(views: ActivityViews, pilot: np.ndarray | pd.DataFrame) -> DayCache:
    counts, views = check_curves(None, pilot), clone(views)
    table, day = views.fit_transform(pilot), epoch_ends(counts)
    bins = DayBins.ending_at(day)
    has_gaps = np.any((counts.n_missing > 0) & ~counts.empty)
    return DayCache(
        views,
        bins,
        day_measures.tally(counts.values, bins, views.threshold_),
        None if has_gaps else np.ascontiguousarray(table[PROFILE]),
        profile_columns(day, views.profile_.window),
        {view: table[view].columns.tolist() for view in table.columns.unique(VIEW)},
    )
