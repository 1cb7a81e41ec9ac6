"""The smooth fits, which show the effect's shape. Each is made when something first asks for it."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import clone

from prolific_sk.activity.profile import ActivityProfile, epoch_ends
from prolific_sk.data.channels import PROFILE
from prolific_sk.data.checked import CheckedData
from prolific_sk.data.curves import Curves
from prolific_sk.formatting import capital
from prolific_sk.notes import collect, tell
from prolific_sk.plotting import style
from prolific_sk.plotting.surface_displays import EffectMapDisplay
from prolific_sk.questions.description import Description, by_channel, found
from prolific_sk.questions.scope import active_epochs
from prolific_sk.questions.setup import Setup, each_channel
from prolific_sk.report.canvas import Canvas, Picture
from prolific_sk.report.section import Block, Part, Section, Tables
from prolific_sk.report.smooth_effects import Outcome, Surface
from prolific_sk.report.text_tables import as_text
from prolific_sk.surfaces.surface_model import FunctionalCrossoverModel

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

    table_names = (*_ALWAYS_WRITTEN, "ratios", "differences", "ratio_stretches", "ratio_effects")

    def surfaces(self, kind: str) -> Surfaces:
        fits = self.fits.get(kind, {})
        if callable(fits):
            with self._noting(kind):
                self.fits[kind] = fits = fits()
        return fits

    @contextmanager
    def _noting(self, step: str) -> Iterator[None]:
        with collect() as notes:
            yield
        self.fit_notes[step] = [note for note in notes if note not in self.all_notes]
        self.all_notes.extend(self.fit_notes[step])

    @property
    def outcomes(self) -> tuple[Outcome, ...]:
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


def ask(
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
    return SmoothSection(setup.about, model.get_params(), fits, controls, notes)


def _as_asked(data: CheckedData, setup: Setup) -> CheckedData:
    """The model has a term for carryover whenever the design has that column."""
    if setup.allows_carryover:
        return setup.with_carryover(data)
    return data.with_trial(replace(data.trial, carryover=None, carryover_arm=None))


def of_outcomes(
    about: Description,
    outcomes: Sequence[Outcome],
    means: Mapping[Hashable, pd.DataFrame],
    notes: Sequence[str] = (),
) -> SmoothSection:
    """For fits that an earlier release stored, with their notes."""
    fits = {kind: {o.channel: getattr(o, kind) for o in outcomes} for kind in _KINDS}
    kinds = [kind for kind in _KINDS if any(fits[kind].values())]
    plain = next(filter(None, fits["plain"].values()), None)
    return SmoothSection(
        about,
        {} if plain is None else plain.model.get_params(),
        {kind: fits[kind] for kind in kinds},
        {channel: table.iloc[:, 0] for channel, table in means.items()},
        [],
        dict.fromkeys(("plain", "ratios", "sizes"), notes),
    )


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
