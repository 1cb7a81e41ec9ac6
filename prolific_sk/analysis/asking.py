"""The questions of an analysis, in the order in which a result gives their answers."""

from collections.abc import Sequence

import pandas as pd

from prolific_sk.contrasts.planned import ContrastTest
from prolific_sk.data.checked import CheckedData
from prolific_sk.endpoints.equivalence import CurveEquivalenceTest
from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.questions import (
    carryover,
    data_checks,
    estimates,
    periods,
    search,
    smooth,
    subgroups,
    times,
    trial_data,
)
from prolific_sk.questions.contrasts import ContrastSection
from prolific_sk.questions.description import Description
from prolific_sk.questions.primary import EquivalenceSection, SummarySection
from prolific_sk.questions.setup import Primary, Setup
from prolific_sk.questions.whole_curves import CurvesSection
from prolific_sk.report.section import Section
from prolific_sk.report.smooth_effects import Outcome

PRIMARY_SECTIONS = {
    ContrastTest: ContrastSection,
    SummaryTest: SummarySection,
    CurveEquivalenceTest: EquivalenceSection,
}


def ask_all(
    setup: Setup,
    accounting: pd.DataFrame,
    notes: list[str],
    fits: CheckedData | Sequence[Outcome],
    unused: tuple[str, ...] = (),
) -> tuple[Section, ...]:
    """``fits`` is what the test of the curves was fitted to, or the smooth fits if they are made.

    Smooth fits that are made later add their notes to ``notes``.
    """
    about, per_dose = setup.about, bool(setup.summary and setup.summary.per)
    is_secondary = setup.primary is not None
    one_number = is_secondary and setup.one_number
    curves = CurvesSection(
        about,
        setup.test,
        setup.options.window,
        is_secondary,
        per_dose,
        one_number,
        accounting,
        several_profiles=bool(setup.composite and setup.composite.searches_activity),
    )
    sizes = estimates.ask(setup, None if is_secondary else curves.fallback())
    data = trial_data.ask(setup, accounting, unused)
    if isinstance(fits, CheckedData):
        shape = smooth.ask(setup, fits, data.means, notes)
    else:
        shape = smooth.of_outcomes(about, fits, data.means)
    return (
        *primary_sections(about, setup.primary, setup.test.seed_),
        data_checks.ask(setup),
        sizes,
        curves,
        *search.ask(setup),
        times.ask(setup, shape),
        carryover.ask(setup, sizes),
        periods.ask(setup, sizes),
        *subgroups.ask(setup),
        data,
        shape,
    )


def primary_sections(about: Description, primary: Primary | None, seed: int) -> list[Section]:
    return [
        section(about, primary.result_, type(primary).__name__, (primary.seed_, seed))
        for kind, section in PRIMARY_SECTIONS.items()
        if primary is not None and isinstance(primary, kind)
    ]
