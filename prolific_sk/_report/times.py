"""The sections on when the effect occurs: unsmoothed, and as smooth fits."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
import pandas as pd
from sklearn.base import clone

from prolific_sk._activity import ActivityProfile, epoch_ends
from prolific_sk._base import Result
from prolific_sk._formatting import capital, joined, percent
from prolific_sk._notes import collect, emit, tell, with_notes
from prolific_sk._output.sections import (
    Block,
    Canvas,
    Line,
    Part,
    Picture,
    Section,
    Tables,
    TextTable,
    as_text,
)
from prolific_sk._parallel import in_threads, threads
from prolific_sk._plots import style
from prolific_sk._plots.pointwise import PointwiseDisplay
from prolific_sk._plots.surfaces import EffectMapDisplay
from prolific_sk._questions.bins import Edges
from prolific_sk._questions.pointwise import PointwiseTest, find_claims, time_course
from prolific_sk._report.setup import (
    Description,
    Setup,
    active_epochs,
    by_channel,
    each_channel,
    found,
)
from prolific_sk._surfaces.effects import find_stretches
from prolific_sk._surfaces.model import FunctionalCrossoverModel
from prolific_sk._trial.checked import PROFILE, CheckedData
from prolific_sk._trial.curves import Curves
from prolific_sk._trial.grid import Grid

# The fitted surfaces of each outcome. Each band is computed once, for all that show it.


@dataclass(frozen=True)
class Surface:
    """A fitted model, and the tables of its treatment and carryover terms."""

    model: FunctionalCrossoverModel

    @property
    def grid(self) -> Grid:
        return Grid(self.model.grid_, self.model.clock_)

    @property
    def gives_ratios(self) -> bool:
        return self.model.family_ != "gaussian"

    @cached_property
    def terms(self) -> list[str]:
        tested = {*self.model.arm_terms_.values(), *self.model.carryover_terms_.values()}
        return [name for name in self.model.terms_ if name in tested]

    @cached_property
    def effects(self) -> dict[str, pd.DataFrame]:
        return {name: self.model.effect(name).astype(float) for name in self.terms}

    @cached_property
    def stretches(self) -> dict[str, pd.DataFrame]:
        return {name: find_stretches(table).astype(float) for name, table in self.effects.items()}

    @cached_property
    def sizes(self) -> pd.DataFrame:
        sizes = [self.model.effect_size(name) for name in self.terms]
        return pd.DataFrame(sizes).rename_axis("term")

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Of the means of one column, and the number of columns that they cover."""
        tables = [self.model.difference(name) for name in self.terms]
        return pd.DataFrame(tables).rename_axis("term")

    def estimates(self, term: str) -> tuple[np.ndarray, np.ndarray]:
        """The days, and the surface as days by positions."""
        table = self.effects[term]
        days = table["day"].to_numpy()[:: len(self.grid)]
        return days, table["estimate"].to_numpy().reshape(len(days), -1)

    def mean_over_days(self, estimates: np.ndarray) -> np.ndarray:
        return pd.DataFrame(estimates).mean().to_numpy()

    def mean_over_curve(self, estimates: np.ndarray, control: pd.Series) -> np.ndarray:
        """A ratio of totals weights each position by the ``control``'s mean curve there."""
        weights, known = self.grid.weights, control.dropna()
        if self.gives_ratios:
            weights = weights * np.interp(self.grid.positions, known.index, known)
            estimates = np.exp(estimates)
        totals = pd.Series(~np.isnan(estimates) @ weights)
        means = (np.nan_to_num(estimates) @ weights / totals.where(totals > 0)).to_numpy()
        return np.log(means) if self.gives_ratios else means


@dataclass(frozen=True)
class Outcome:
    """One channel's estimates, of which any is None if the trial is too small for it.

    ``plain`` is on the scale that was tested, and ``ratios`` is for counts or 0/1 curves. Days of
    activity also have the chance that an epoch is ``active``: that its count is above
    ``threshold``. ``grid`` has the positions that were analysed, if some were cut off.
    """

    channel: Hashable
    plain: Surface | None
    ratios: Surface | None = None
    active: Surface | None = None
    threshold: float = 0.0
    grid: Grid | None = None

    def daily_differences(self) -> dict[str, pd.DataFrame]:
        """For days of activity: in counts a day, and in time spent active."""
        tables = {}
        if self.ratios is not None:
            tables["counts a day"] = _total(self.ratios, 1.0)
        if self.active is not None:
            minutes = 1440 / len(self.active.grid)
            # An hour with one step in it is not sixty active minutes.
            what = "minutes" if minutes <= 1 else f"{minutes:g}-minute epochs"
            tables[f"active {what} a day"] = _total(self.active, min(minutes, 1.0))
        return tables


def _total(surface: Surface, unit: float) -> pd.DataFrame:
    table = surface.differences
    sums = table.drop(columns="n_points").mul(unit * table["n_points"], axis=0)
    return sums.assign(n_points=table["n_points"])


# The smooth fits, which show the effect's shape. Each is made when something first asks for it.

# The fits of an ``Outcome``: on the scale that was tested, as ratios, and of the active epochs.
_KINDS = ("plain", "ratios", "active")
# Programs can rely on these files, even if the trial is too small for a fit.
_ALWAYS_WRITTEN = ("effect_sizes", "stretches", "effects")
# A picture cannot show more columns than this.
_MOST_COLUMNS = 360

Surfaces = Mapping[Hashable, Surface | None]


@dataclass(frozen=True)
class SmoothSection(Section):
    """``fits`` has each kind of fit by channel, or the function that makes them.

    ``control_means`` has each channel's mean curve without treatment. The notes of a fit go into
    ``fit_notes`` under its kind, and are added to ``all_notes``, which are the analysis's.
    """

    about: Description
    settings: Mapping[str, object]
    fits: dict[str, Surfaces | Callable[[], Surfaces]]
    control_means: Mapping[Hashable, pd.Series]
    all_notes: list[str]
    fit_notes: dict[str, Sequence[str]] = field(default_factory=dict)
    n_jobs: int | None = None

    table_names = (*_ALWAYS_WRITTEN, "ratios", "differences", "ratio_stretches", "ratio_effects")

    def surfaces(self, kind: str) -> Surfaces:
        self._make([kind])
        return cast(Surfaces, self.fits.get(kind, {}))

    def _make(self, kinds: Sequence[str]) -> None:
        """The fits do not depend on one another, so they are made side by side."""
        waiting = {kind: make for kind in kinds if callable(make := self.fits.get(kind))}
        with threads(self.n_jobs):
            made = in_threads(with_notes, waiting.values())
        for kind, (fits, notes) in zip(waiting, made):
            with self._noting(kind):
                emit(*notes)
            self.fits[kind] = fits

    @contextmanager
    def _noting(self, step: str) -> Iterator[None]:
        with collect() as notes:
            yield
        self.fit_notes[step] = [note for note in notes if note not in self.all_notes]
        self.all_notes.extend(self.fit_notes[step])

    @property
    def outcomes(self) -> tuple[Outcome, ...]:
        self._make(_KINDS)
        plain, ratios, active = map(self.surfaces, _KINDS)
        days = self.about.days

        def size(channel: Hashable) -> None:
            for surface in filter(None, [fits.get(channel) for fits in (plain, ratios, active)]):
                _ = surface.sizes, surface.gives_ratios and surface.differences

        if "sizes" not in self.fit_notes:  # what these say of the data belongs among the notes
            with self._noting("sizes"):
                each_channel(self.about.extents, size)
        return tuple(
            Outcome(c, plain.get(c), ratios.get(c), active.get(c), days.threshold)
            if days
            else Outcome(c, plain.get(c), ratios.get(c), grid=extent.grid)
            for c, extent in self.about.extents.items()
        )

    def _shown(self, channel: Hashable) -> Surface | None:
        """The fit that the figures show."""
        return self.surfaces("ratios").get(channel) or self.surfaces("plain").get(channel)

    def curves(self, channel: Hashable, by_day: bool) -> dict[tuple, tuple[np.ndarray, np.ndarray]]:
        """The surface's average over the days, or over the curve, by arm and term."""
        has_spacing = by_day or self.about.extents[channel].grid.names is None
        if not has_spacing or (surface := self._shown(channel)) is None:
            return {}
        model, curves = surface.model, {}
        carried = model.carryover_terms_ if by_day else {}
        for kind, terms in {"treatment": model.arm_terms_, "carryover": carried}.items():
            for arm, term in terms.items():
                days, values = surface.estimates(term)
                if by_day:
                    curve = days, surface.mean_over_curve(values, self.control_means[channel])
                else:
                    curve = surface.grid.positions, surface.mean_over_days(values)
                curves[self.about.names.arm(arm), kind] = curve
        return curves

    def covers(self, note: str) -> bool:
        return any(note in notes for notes in self.fit_notes.values())

    def _has_shape(self) -> bool:
        """One number a period has nothing to smooth."""
        return self.about.has_curves or self.about.varies_with_day

    def parts(self) -> list[Part]:
        if not self._has_shape():
            return []
        blocks = [Block(pictures=[picture]) for picture in self._heat_maps()]
        with collect(silent=True) as on_covariates:
            table = self._covariates()
        if table is not None:
            heading = (
                "The change for one unit more of a covariate, with its 95% confidence interval"
            )
            blocks.append(Block(heading, table=as_text(table, self.about.alpha)))
        of_fit = self.fit_notes.get("ratios" if "ratios" in self.fits else "plain", ())
        if notes := list(dict.fromkeys([*of_fit, *on_covariates])):
            blocks.append(Block(items=notes))
        return [Part("The smooth fit", blocks)]

    def _heat_maps(self) -> Iterator[Picture]:
        """One for each arm. It has no band, since only unsmoothed tests can name a time."""
        about, names = self.about, self.about.names
        for channel in about.changed:
            surface = self._shown(channel)
            if surface is None or len(surface.grid) == 1:
                continue
            for arm, term in surface.model.arm_terms_.items():
                if len(surface.model.term_days(term)) == 1:
                    continue
                canvas = Canvas(height=2.6)
                display = EffectMapDisplay.from_table(
                    _without_band(surface, term),
                    ax=canvas.axes[0],
                    clock=surface.grid.clock,
                    axis=capital(names.day),
                    position_axis=names.axis(surface.grid),
                    outcome=about.measured(channel),
                    unit=names.unit(channel) if about.days is None else None,
                    family=surface.model.family_,
                    term=names.arm(arm),
                )
                display.ax_.set_title("", loc="left")
                yield canvas.picture(
                    f"The smooth estimate of the effect of {names.the_arm(arm)}, by "
                    f"{names.axis_word(surface.grid)} and {names.day}. Smoothing spreads a brief "
                    "effect and can turn noise into patterns, so do not read times from it."
                )

    def _covariates(self) -> pd.DataFrame | None:
        sizes = {
            self.about.names.outcome(channel): pd.DataFrame(map(model.effect_size, terms))
            for channel in self.about.extents
            if (surface := self._shown(channel)) and (model := surface.model).bands_usable_
            if (terms := model.covariate_terms_)
        }
        if not sizes:
            return None
        table = pd.concat(sizes, names=["outcome", "covariate"])
        table = table if self.about.has_channels else table.droplevel("outcome")
        return table.filter(like="ratio") if "ratio" in table else table

    def methods(self) -> str:
        shown = (
            filter(None, map(self._shown, self.about.extents)) if self._has_shape() else iter(())
        )
        if (surface := next(shown, None)) is None:
            return ""
        equations = {"poisson": " and Poisson equations", "binomial": " and logistic equations"}
        return (
            "The smooth lines in the figures are from tensor-product P-splines"
            f"{equations.get(surface.model.family_, '')}, and were not used for any test."
        )

    def _each(self, make: Callable[[Outcome], pd.DataFrame | None]) -> pd.DataFrame | None:
        return by_channel({outcome.channel: make(outcome) for outcome in self.outcomes})

    def values(self) -> dict[str, object]:
        return dict(self._sizes())

    def _sizes(self) -> Tables:
        return found(
            effect_sizes=self._each(lambda o: o.plain and o.plain.sizes),
            ratios=self._each(lambda o: o.ratios and o.ratios.sizes.filter(like="ratio")),
            differences=self._each(lambda o: _differences(o, daily=self.about.days is not None)),
        )

    def tables(self) -> Tables:
        return self._sizes() | found(
            stretches=self._each(lambda o: o.plain and _by_term(o.plain.stretches)),
            effects=self._each(lambda o: o.plain and _by_term(o.plain.effects)),
            ratio_stretches=self._each(lambda o: o.ratios and _by_term(o.ratios.stretches)),
            ratio_effects=self._each(lambda o: o.ratios and _by_term(o.ratios.effects)),
        )

    def files(self) -> Tables:
        return dict.fromkeys(_ALWAYS_WRITTEN, pd.DataFrame({"term": []})) | self.tables()

    def __getstate__(self) -> dict[str, object]:
        # A stored analysis holds its fits, so they cannot change with the version that loads it.
        with collect(silent=True):
            _ = self.outcomes
        return vars(self)


def _without_band(surface: Surface, term: str) -> pd.DataFrame:
    table, n_points = surface.effects[term], len(surface.grid)
    kept = np.isin(np.arange(n_points), style.spread_evenly(np.arange(n_points), _MOST_COLUMNS))
    return table[np.tile(kept, len(table) // n_points)].assign(lower=np.nan, upper=np.nan)


def _by_term(tables: Tables) -> pd.DataFrame:
    return pd.concat(tables, names=["term", None]).droplevel(1)


def _differences(outcome: Outcome, daily: bool) -> pd.DataFrame | None:
    if outcome.ratios is None:
        return None
    parts = outcome.daily_differences() if daily else {"mean": outcome.ratios.differences}
    return pd.concat(parts, names=["measure"]).swaplevel()


def smooth_section(
    setup: Setup, tested: CheckedData, means: Mapping[Hashable, pd.DataFrame], notes: list[str]
) -> SmoothSection:
    """The fits use what was measured, and never what was filled in."""
    model = FunctionalCrossoverModel(
        setup.options.n_grid_knots, period_effects=setup.test.model_.period_effects
    )
    scope, days = setup.estimated, setup.about.days
    # The user may change the curves before a fit is asked for. A memmap is too large to copy.
    data = scope.measured if isinstance(setup.given.curves, np.memmap) else _copy(scope.measured)
    data = _as_asked(data, setup)
    used = scope.shared.analysed[0] if scope.interpolated else None
    fits: dict[str, Surfaces | Callable[[], Surfaces]]
    fits = {"plain": partial(_fit_channels, model, "gaussian", data, used)}
    if setup.family != "gaussian":
        fits["ratios"] = partial(_fit_channels, model, setup.family, data, used)
    if days is not None and setup.profile is not None:
        profiles = tested.channel(PROFILE) if tested.has_views else tested
        profiles = _as_asked(_where_measured(profiles, setup.curves.shared, setup.profile), setup)
        fits["plain"] = partial(_fit_channels, model, "gaussian", profiles)
        fits["active"] = lambda: _fit_channels(
            model, "binomial", active_epochs(data, days.threshold)
        )
    controls = {channel: table.iloc[:, 0] for channel, table in means.items()}
    return SmoothSection(
        setup.about, model.get_params(), fits, controls, notes, n_jobs=setup.test.n_jobs
    )


def _as_asked(data: CheckedData, setup: Setup) -> CheckedData:
    """The model has a term for carryover whenever the design has that column."""
    if setup.allows_carryover:
        return setup.with_carryover(data)
    return data.with_trial(replace(data.trial, carryover=None, carryover_arm=None))


def _fit_channels(
    model: FunctionalCrossoverModel, family: str, data: CheckedData, used: np.ndarray | None = None
) -> Surfaces:
    """With ``used``, the positions that only other rows have are left out."""

    def fit(channel: Hashable) -> Surface | None:
        alone = data.channel(channel)
        if used is not None:
            curves = alone.channels[None]
            kept = ~np.isnan(curves.take(used)).all(axis=0)
            alone = replace(alone, channels={None: curves.cut(kept)})
        try:
            with collect():
                return Surface(clone(model).set_params(family=family).fit(alone))
        except ValueError as error:
            tell("no-surface", f"There is no smooth fit. {error}")
            return None

    return each_channel(data.channels, fit)


def _copy(data: CheckedData) -> CheckedData:
    channels = {name: replace(c, values=c.values.copy("K")) for name, c in data.channels.items()}
    return replace(data, channels=channels)


def _where_measured(
    profiles: CheckedData, counts: CheckedData, profile: ActivityProfile
) -> CheckedData:
    """The profile fills gaps, but a time that nobody measured must have no estimate."""
    days, curves = counts.channels[None], profiles.channels[None]
    if not days.n_missing.any():
        return profiles
    unmeasured = np.isnan(days.values).all(axis=0)
    values = np.where(
        unmeasured[np.isin(epoch_ends(days).positions, profile.grid_)], np.nan, curves.values
    )
    masked = Curves(values, curves.labels, np.isnan(values).sum(axis=1))
    return replace(profiles, channels={None: masked})


# When? The unsmoothed effect at each position and on each day.

# With more outcomes than this, only those that changed have figures.
_MOST_OUTCOMES = 3
# Longer tables are only in the CSV files.
_MOST_BINS = 120


@dataclass(frozen=True)
class TimesSection(Section):
    """``results`` has each channel's tests, by position and then by day.

    With ``name_outcome``, the headline is about something else than the curves' own scale. A share
    of time can rise where the curve falls, so each line must then say what it is about. ``said``
    has the notes that stand elsewhere.
    """

    about: Description
    results: Mapping[Hashable, tuple[Result, ...]]
    smooth: SmoothSection
    name_outcome: bool
    said: tuple[str, ...]

    table_names = ("by_position", "by_day")

    def _each(self, channels: tuple[Hashable, ...]) -> Iterator[tuple[Hashable, Result]]:
        return ((channel, result) for channel in channels for result in self.results[channel])

    def _axis(self, channel: Hashable, result: Result) -> str:
        names = self.about.names
        by_day = result.question == "day"
        return names.day if by_day else names.axis_word(self.about.extents[channel].grid)

    def lines(self) -> list[Line]:
        about, names, lines = self.about, self.about.names, []
        for channel, result in self._each(about.changed):
            axis, claims = self._axis(channel, result), find_claims(result.details)
            text, brief = time_course(result, arm_name=names.the_arm, axis=axis), None
            if self.name_outcome or len(about.leading) > 1:
                text = f"for {names.outcome(channel) or 'the curves themselves'}, {text}"
            elif varying := [names.the_arm(claim.arm) for claim in claims if claim.varies]:
                who = f" of {joined(varying)}" if about.several_arms else ""
                brief = f"the effect{who} varies; see the report"
            label = capital(f"by {names.day}") if result.question == "day" else "Over time"
            finding = any(claim.varies or claim.stretches or claim.washout for claim in claims)
            lines.append(Line(label, text, brief, finding and result.can_reject))
        return lines

    def figures(self) -> list[Picture]:
        shown = self.about.leading
        if len(shown) > _MOST_OUTCOMES:
            shown = self.about.changed or shown[:1]
        return [self._figure(channel, result) for channel, result in self._each(shown)]

    def _figure(self, channel: Hashable, result: Result) -> Picture:
        about, names, by_day = self.about, self.about.names, result.question == "day"
        what, table = about.measured(channel), result.table
        caption = f"The effect{f' on {what}' if what else ''} by {self._axis(channel, result)}"
        if (table["term"] == "carryover").any():
            caption += ", through treatment and washout"
        elif not by_day and len(self.results[channel]) > 1:
            caption += f", averaged over every {names.day}"
        return draw_bins(
            table.assign(arm=table["arm"].map(names.arm)),
            f"{caption}, against {names.the_arm(names.control)}.",
            result.alpha,
            smooth=self.smooth.curves(channel, by_day),
            outcome=what,
            unit=names.unit(channel),
            position_axis=capital(names.day) if by_day else names.axis(about.extents[channel].grid),
        )

    def parts(self) -> list[Part]:
        leading = self.about.leading if len(self.about.leading) == 1 else ()
        blocks = [
            Block(table=self._as_text(channel, result))
            for channel, result in self._each(leading)
            if len(result.table) <= _MOST_BINS
        ]
        if blocks:
            aside = "The confidence intervals of a table hold for all its rows together."
            blocks.insert(0, Block(aside=aside))
        notes = (note for _, result in self._each(tuple(self.results)) for note in result.notes)
        if own := [note for note in dict.fromkeys(notes) if note not in self.said]:
            blocks.append(Block(items=own))
        return [Part("The effect at each time", blocks)]

    def _as_text(self, channel: Hashable, result: Result) -> TextTable:
        table, grid = result.table, self.about.extents[channel].grid
        label = "{:.4g}".format if result.question == "day" else grid.label
        start, end = table["start"].map(label), table["end"].map(label)
        index = [
            table["arm"].map(self.about.names.arm),
            start.where(start == end, start + " to " + end).rename(self._axis(channel, result)),
        ]
        if (table["term"] == "carryover").any():
            index.insert(1, table["term"].replace("carryover", "washout").rename("period"))
        ratios, differences = (
            ["ratio", "ratio_lower", "ratio_upper"],
            ["estimate", "lower", "upper"],
        )
        columns = [*(ratios if "ratio" in table else differences), "adjusted_p_value"]
        return as_text(table[columns].set_index(index), result.alpha)

    def methods(self) -> str:
        results = self.results[self.about.leading[0]]
        alike = f" The effect on each {self.about.names.day} was estimated and tested alike."
        return results[0].methods + alike * (len(results) > 1) if results else ""

    def tables(self) -> Tables:
        def along(question: str) -> pd.DataFrame | None:
            each = self._each(tuple(self.results))
            return by_channel(
                {c: result.table for c, result in each if result.question == question}
            )

        return found(by_position=along("position"), by_day=along("day"))

    def values(self) -> dict[str, object]:
        constant = [
            {"channel": channel, "along": result.question, "p_value": result.constant_p_value}
            for channel, result in self._each(tuple(self.results))
        ]
        return {"constant_effect_tests": constant, **self.tables()}


def draw_bins(table: pd.DataFrame, caption: str, alpha: float, **options: object) -> Picture:
    """A panel for each of the table's arms. ``options`` are those of ``PointwiseDisplay``."""
    count = table["arm"].nunique()
    canvas = Canvas(count, sharey=True, top=0.55 if count > 1 else 0.3)
    display = PointwiseDisplay.from_table(table, ax=canvas.axes, legend=False, **options)
    handles = display.legend_entries_
    canvas.figure.legend(
        handles.values(), handles, loc="upper center", ncols=5, fontsize=8.5, frameon=False
    )
    if table["lower"].isna().all():
        caption += " There are too few subjects for simultaneous confidence intervals."
    else:
        level = percent(1 - alpha)
        caption += f" Simultaneous {level} confidence intervals hold for all points together."
        if table.dropna(subset="estimate")["lower"].isna().any():
            caption += " Some are missing, as too few subjects inform them."
    return canvas.picture(caption)


def times_section(setup: Setup, smooth: SmoothSection) -> TimesSection:
    test, options = setup.test, setup.options

    def along(data: CheckedData, axis: str, bins: str | Edges) -> Result | None:
        """Its notes stay in its result, and are shown with its table."""
        pointwise = PointwiseTest(
            axis,
            bins=bins,
            family=setup.family,
            alpha=test.alpha,
            n_resamples=test.n_resamples,
            carryover=setup.allows_carryover,
            n_jobs=test.n_jobs,
            random_state=test.seed_,
        )
        try:
            with collect(silent=True):
                return pointwise.fit(data).result_
        except ValueError as error:
            if not isinstance(bins, str):  # the user's own bins must be corrected, not passed over
                raise
            tell("no-time-test", f"The effect by {axis} was not tested. {error}")
            return None

    def of_channel(channel: Hashable) -> tuple[Result, ...]:
        if setup.has_contrasts and setup.about.several_arms:
            return ()  # the contrasts take the place of each arm against the control
        data = setup.with_carryover(setup.estimated.shared.channel(channel))
        has_curves = len(setup.about.extents[channel].grid) > 1
        results = [
            along(data, "position", options.bins) if has_curves else None,
            along(data, "day", "auto") if setup.trial.varies_with_day else None,
        ]
        return tuple(filter(None, results))

    summary = setup.summary
    name_outcome = bool(
        summary and not (summary.log or (summary.named().keeps_unit and not summary.per))
    )
    results = each_channel(setup.about.extents, of_channel)
    return TimesSection(setup.about, results, smooth, name_outcome, tuple(test.notes_))
