"""The views of many simulated trials, whose days are mostly the same days of one pilot."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
from sklearn.base import clone

from prolific_sk.activity import day_measures
from prolific_sk.activity.day_measures import DayBins, Tallies
from prolific_sk.activity.profile import ActivityProfile, epoch_ends
from prolific_sk.activity.views import ActivityViews, find_threshold
from prolific_sk.data.curves import Curves, check_curves, mark_unlabelled


@dataclass(frozen=True)
class DayCache:
    """What ``ActivityViews`` works out for each of a pilot's days, whatever the other days are.

    ``profiles`` is None if the pilot has gaps, as each trial fills those from its own days.
    """

    views: ActivityViews
    counts: Curves
    bins: DayBins
    tallies: Tallies
    profiles: np.ndarray | None
    columns: pd.MultiIndex

    def fit_transform(self, X: np.ndarray | pd.DataFrame, days: np.ndarray) -> pd.DataFrame:
        """Exactly what the views give for ``X``, whose rows were these ``days`` of the pilot."""
        values = np.asarray(X)
        before = self.counts.values[days]
        changed = (values > before) | (values < before)  # a gap is no change
        changed = changed.any(axis=1)
        new = values[changed]
        if np.any(new < 0) or np.any(np.isinf(new)):
            return clone(self.views).fit_transform(X)  # which says what is wrong

        threshold = find_threshold(values, self.views.threshold)
        if threshold == self.views.threshold_:
            tallies = self._update_tallies(days, changed, new)
        else:
            tallies = day_measures.tally(values, self.bins, threshold)
        measures = day_measures.measure_table(tallies, self.bins, day_measures.usual_day(tallies))

        profile: ActivityProfile = self.views.profile_
        if self.profiles is None:
            profiles = clone(profile).fit_transform(X)
        else:
            profiles = self.profiles[days]
            if changed.any():
                n_missing = self.counts.n_missing[days[changed]]
                profiles[changed] = profile.transform(Curves(new, self.counts.labels, n_missing))
        index = X.index if isinstance(X, pd.DataFrame) else None
        table = pd.DataFrame(np.hstack([measures, profiles]), index, self.columns, copy=False)
        return mark_unlabelled(table, X)

    def _update_tallies(self, days: np.ndarray, changed: np.ndarray, new: np.ndarray) -> Tallies:
        parts = {item.name: getattr(self.tallies, item.name)[days] for item in fields(Tallies)}
        if changed.any():
            fresh = day_measures.tally(new, self.bins, self.views.threshold_)
            for name, part in parts.items():
                part[changed] = getattr(fresh, name)
        return Tallies(**parts)


def cache_days(views: ActivityViews, pilot: np.ndarray | pd.DataFrame) -> DayCache:
    counts, views = check_curves(None, pilot), clone(views)
    columns = views.fit_transform(pilot).columns
    bins = DayBins.ending_at(epoch_ends(counts))
    has_gaps = np.any((counts.n_missing > 0) & ~counts.empty)
    profiles = None if has_gaps else views.profile_.transform(pilot)
    tallies = day_measures.tally(counts.values, bins, views.threshold_)
    return DayCache(views, counts, bins, tallies, profiles, columns)
