"""Running a test on many simulated trials."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import TypedDict

import numpy as np
import pandas as pd
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from prolific_sk._activity import (
    ActivityProfile,
    ActivityViews,
    DayBins,
    Tallies,
    epoch_ends,
    find_threshold,
    measure_table,
    profile_columns,
    rescale,
    running_mean,
    tally_days,
    usual_day,
    view_table,
)
from prolific_sk._engine.permutation import UNREACHABLE
from prolific_sk._formatting import counted
from prolific_sk._method.prolific import PROLIFICTest
from prolific_sk._notes import caution, collect, with_code
from prolific_sk._parallel import one_blas_thread, run_each
from prolific_sk._parameters import RandomState, check_count, draw_seed
from prolific_sk._planning.effects import CurveLayout, Effect, EffectShape, PlannedEffect, flatten
from prolific_sk._planning.pilot import Pilot, PilotCurves, Scenario, SimulatedTrial, read_pilot
from prolific_sk._trial.checked import PROFILE, VIEW, CheckedData, check_data
from prolific_sk._trial.columns import pair_as_pandas, read_arms
from prolific_sk._trial.curves import Curves, check_curves

# The views of many simulated trials, whose days are mostly the same days of one pilot.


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
            tallies = tally_days(values, self.bins, threshold)
        measures = measure_table(tallies, self.bins, usual_day(tallies))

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
            fresh = tally_days(new, self.bins, self.views.threshold_)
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
        tally_days(counts.values, bins, views.threshold_),
        None if has_gaps else np.ascontiguousarray(table[PROFILE]),
        profile_columns(day, views.profile_.window),
        {view: table[view].columns.tolist() for view in table.columns.unique(VIEW)},
    )


# Work that is done once for a pilot, and not in every simulated trial. No result changes.


@dataclass(frozen=True)
class TreatedPilot:
    """Every curve that a trial can hold, so that a trial only picks its rows.

    ``values[arm, carryover]`` has all the pilot's curves as they would be in such a period. That
    costs a copy of the pilot in memory for each arm, or two with carryover.
    """

    pilot: Pilot
    values: np.ndarray
    layout: CurveLayout

    def draw(self, n_subjects: int, rng: np.random.Generator) -> SimulatedTrial:
        rows, design = self.pilot.randomise(n_subjects, draw_seed(rng))
        arm = read_arms(design["treatment"])[0]
        # Without a carryover effect, that axis has one entry.
        carryover = design["carryover"].to_numpy() % self.values.shape[1]
        return SimulatedTrial(self.layout.restore(self.values[arm, carryover, rows]), design, rows)


@dataclass(frozen=True)
class SharedWork:
    """What the simulated trials of one scenario have in common.

    If ``treated`` or ``day_cache`` already does the work of a Pipeline's first step, ``test`` is
    the Pipeline without that step.
    """

    test: BaseEstimator
    scenario: Scenario
    multiple: float
    treated: TreatedPilot | None = None
    day_cache: DayCache | None = None

    def draw(self, n_subjects: int, rng: np.random.Generator) -> SimulatedTrial:
        if self.treated is None:
            return self.scenario.draw(n_subjects, self.multiple, rng)
        return self.treated.draw(n_subjects, rng)

    def curves_to_test(self, trial: SimulatedTrial) -> np.ndarray | pd.DataFrame | CheckedData:
        if self.day_cache is None or trial.pilot_rows is None:
            return trial.curves
        changed = self.scenario.effect.affected(trial.design)
        views = self.day_cache.views_of(trial.curves, trial.pilot_rows, changed)
        if type(self.test) is PROLIFICTest:
            return self.day_cache.as_checked(views, trial.design)
        return self.day_cache.as_table(views, trial.curves)


@one_blas_thread()
def share_work(test: BaseEstimator, scenario: Scenario, multiple: float) -> SharedWork:
    pilot, effect = scenario.source, scenario.effect
    if not isinstance(pilot, Pilot):
        return SharedWork(test, scenario, multiple)
    # The exact types are asked for, as a subclass may transform the days in another way.
    first = test[0] if isinstance(test, Pipeline) and len(test) > 1 else None
    with collect(silent=True):
        # Without gaps to fill, a day's profile depends on that day alone.
        if type(first) is ActivityProfile and not pilot.has_gaps:
            profiles = _treat_pilot(pilot, effect, multiple, clone(first))
            rest = test if profiles is None else _later_steps(test)
            return SharedWork(rest, scenario, multiple, profiles)
        treated = _treat_pilot(pilot, effect, multiple)
        day_cache = _cache_views(first, pilot) if type(first) is ActivityViews else None
    rest = test if day_cache is None else _later_steps(test)
    return SharedWork(rest, scenario, multiple, treated, day_cache)


def _later_steps(test: Pipeline) -> BaseEstimator:
    return test[1:] if len(test) > 2 else test[-1]


def _cache_views(views: ActivityViews, pilot: Pilot) -> DayCache | None:
    try:
        return cache_days(views, pilot.layout.restore(pilot.values.astype(float)))
    except ValueError:  # the refused curves may be absent from some trials
        return None


def _treat_pilot(
    pilot: Pilot, effect: Effect, multiple: float, profile: ActivityProfile | None = None
) -> TreatedPilot | None:
    """Apply each arm's effect to the whole pilot. Returns None if the effect is random."""
    shape = len(pilot.sequences.arms), 1 if effect.carryover is None else 2
    designs = [pilot.all_on(arm, carryover) for arm, carryover in np.ndindex(shape)]
    if not all(effect.is_fixed(pilot.layout, design) for design in designs):
        return None
    rng, blocks, layout = np.random.default_rng(0), [], pilot.layout
    for design in designs:
        values = effect.apply(pilot.values.astype(float), pilot.layout, design, multiple, rng)
        if profile is not None:
            try:
                profiles = profile.fit_transform(pilot.layout.restore(values))
            except ValueError:  # the refused curves may be absent from some trials
                return None
            values, layout = flatten(*pair_as_pandas(profiles, design))
        blocks.append(values)
    return TreatedPilot(pilot, np.stack(blocks).reshape(*shape, *blocks[0].shape), layout)


_BATCH = 5
# No real treatment acts on everybody alike, and to assume so promises too much power.
_USUAL_SPREAD = 0.5


class SimulationOptions(TypedDict, total=False):
    """The keywords of ``prepare_simulation``, which the public functions pass on."""

    sequences: Sequence[Sequence[Hashable]] | None
    control: Hashable
    allocation: Sequence[float] | None
    days_per_period: int | None
    dropout: float
    carryover_effect: EffectShape | None
    effect_scale: str
    effect_spread: float | None
    effect_channels: Sequence[Hashable] | None
    n_resamples: int | None
    n_jobs: int | None
    random_state: RandomState
    verbose: int


def final_test(test: BaseEstimator) -> BaseEstimator:
    """The test itself, which may be a Pipeline's last step."""
    last = test[-1] if isinstance(test, Pipeline) else test
    if not all(hasattr(last, name) for name in ("decide", "check_params", "alpha")):
        raise ValueError(
            "test must be a test of this package, such as PROLIFICTest or SummaryTest, or a "
            f"Pipeline that ends in one. It is {test!r}."
        )
    return last


@dataclass
class _Batch:
    """Some trials' decisions and error messages, and their notes that alpha is unreachable."""

    decisions: list[bool] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    unreachable: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class PowerSimulation:
    """A test, a scenario, and how to run trials of it."""

    test: BaseEstimator
    scenario: Scenario
    seed: int
    n_jobs: int | None
    verbose: int

    def rejections(self, n_subjects: int, multiple: float, trials: range) -> int:
        return sum(self.decisions(n_subjects, multiple, trials))

    def decisions(self, n_subjects: int, multiple: float, trials: range) -> list[bool]:
        """Each trial's decision. A trial's number sets its seed, whichever worker runs it."""
        label = counted(n_subjects, "subject")
        if multiple != 1:
            label += f", effect × {multiple:.3g}"
        work = share_work(self.test, self.scenario, multiple)
        numbers = [trials[start : start + _BATCH] for start in range(0, len(trials), _BATCH)]
        batches = run_each(
            partial(_run_batch, work, n_subjects, self.seed, get_config()["transform_output"]),
            numbers,
            # Starting a worker takes longer than one batch does.
            n_jobs=self.n_jobs if len(numbers) > 1 else 1,
            prefer="processes",
            progress=label if self.verbose else None,
        )
        errors = [error for batch in batches for error in batch.errors]
        if len(errors) == len(trials):
            raise ValueError(f"No simulated trial of {label} could be analysed. {errors[0]}")
        if errors:
            caution(
                "failed-trials",
                f"{len(errors)} of {len(trials)} simulated trials could not be analysed, and count "
                f"as not significant. The first error was: {errors[0]}",
            )
        if unreachable := {note for batch in batches for note in batch.unreachable}:
            caution(UNREACHABLE, f"With {n_subjects} subjects: {min(unreachable)}")
        return [decision for batch in batches for decision in batch.decisions]

    def warn_if_pilot_is_small(self, n_subjects: int) -> None:
        if isinstance(self.scenario.source, Pilot):
            self.scenario.source.warn_if_small(n_subjects)


def _run_batch(work: SharedWork, n_subjects: int, seed: int, output: str, trials: range) -> _Batch:
    """``output`` is the caller's ``transform_output`` setting, which a worker does not inherit.

    It matters, because a Pipeline passes the curves' positions on only if its output is a frame.
    """
    batch, parameters = _Batch(), final_test(work.test).get_params(deep=False)
    for number in trials:
        rng, test = np.random.default_rng([seed, number]), clone(work.test)
        # The notes are silenced, as they would repeat for every trial.
        with collect(silent=True), config_context(transform_output=output):
            trial = work.draw(n_subjects, rng)
            settings = {"random_state": draw_seed(rng), "n_jobs": 1, "verbose": 0}
            last = final_test(test)
            last.set_params(**{name: settings[name] for name in settings if name in parameters})
            try:
                test.fit(work.curves_to_test(trial), trial.design)
            except ValueError as error:
                batch.errors.append(str(error))
                batch.decisions.append(False)
            else:
                batch.decisions.append(bool(last.decide()))
                batch.unreachable.update(with_code(last.notes_, UNREACHABLE))
    return batch


def prepare_simulation(
    test: BaseEstimator,
    pilot_curves: PilotCurves,
    pilot_design: pd.DataFrame | None,
    effect: PlannedEffect | None,
    *,
    sequences: Sequence[Sequence[Hashable]] | None = None,
    control: Hashable = "B",
    allocation: Sequence[float] | None = None,
    days_per_period: int | None = None,
    dropout: float = 0.0,
    carryover_effect: EffectShape | None = None,
    effect_scale: str = "additive",
    effect_spread: float | None = None,
    effect_channels: Sequence[Hashable] | None = None,
    n_resamples: int | None = 999,
    n_jobs: int | None = None,
    random_state: RandomState = None,
    verbose: int = 0,
) -> PowerSimulation:
    """Check the options that ``estimate_power`` describes."""
    test = clone(test)
    last = final_test(test)
    last.check_params()
    if n_resamples is not None:
        check_count("n_resamples", n_resamples)
        if hasattr(last, "n_resamples"):
            cap = max(n_resamples, math.ceil(40 / last.alpha))
            last.set_params(n_resamples=min(cap, last.n_resamples or cap))
    inner = getattr(last, "test", last)  # a CarryoverTest's own test holds the grid
    grid = getattr(getattr(inner, "fpca", inner), "grid", None) if last is test else None
    if callable(pilot_curves):
        if sequences or allocation or days_per_period or dropout or pilot_design is not None:
            raise ValueError(
                "A simulator makes its own design. Pass pilot_design=None, and give the sequences, "
                "allocation, days and dropout to the simulator."
            )
        scenario_source, arms = pilot_curves, None
    elif effect is None:
        raise ValueError(
            "A pilot is untreated, so it needs an effect: a number or a function. For no effect, "
            "give 0, or the ratio 1."
        )
    else:
        pilot = read_pilot(
            pilot_curves,
            pilot_design,
            test=test,
            grid=grid,
            sequences=sequences,
            control=control,
            allocation=allocation,
            days_per_period=days_per_period,
            dropout=dropout,
        )
        scenario_source, arms = pilot, pilot.sequences.arms
    usual = 0.0 if effect is None and carryover_effect is None else _USUAL_SPREAD
    spread = usual if effect_spread is None else effect_spread
    change = Effect(effect, carryover_effect, effect_scale, spread, effect_channels, arms)
    scenario = Scenario(scenario_source, change, grid)
    return PowerSimulation(test, scenario, draw_seed(random_state), n_jobs, verbose)
