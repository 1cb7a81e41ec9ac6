"""Is anything wrong with the values? The checks of the blind review, and gaps by arm."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from prolific_sk.crossover.model import CrossoverModel
from prolific_sk.crossover.periods import period_sums
from prolific_sk.data.trial import Trial
from prolific_sk.endpoints.period_values import PeriodValues
from prolific_sk.formatting import p_text
from prolific_sk.notes import caution, collect
from prolific_sk.questions.setup import Setup
from prolific_sk.report.names import Names
from prolific_sk.report.section import Section
from prolific_sk.review.checks import Finding, blind_checks
from prolific_sk.review.records import Records, records_of

# Gaps must differ between the arms systematically, and by this share of a full period's values.
_GAPS_ALPHA = 0.01
_LEAST_GAPS = 0.02


@dataclass(frozen=True)
class ChecksSection(Section):
    """``rows`` has each finding's ``check``, its ``text``, and whether it is a ``warning``."""

    rows: tuple[dict[str, object], ...]

    def warnings(self) -> list[str]:
        return [str(row["text"]) for row in self.rows if row["warning"]]

    def covers(self, note: str) -> bool:
        return note in self.warnings()

    def values(self) -> dict[str, object]:
        return {"data_checks": self.rows}


def ask(setup: Setup) -> ChecksSection:
    whole, given, about = setup.whole, setup.given, setup.about
    measured = records_of(whole.measured.channels, whole.shared.design, given.intervals)
    findings = [finding for records in measured for finding in blind_checks(records)]
    # A device with a lower rate has fewer readings, but no more gaps in the common epochs.
    counted = (
        records_of(whole.shared.channels, whole.shared.design, None) if given.epoch else measured
    )
    for records in counted:
        findings += gaps_by_arm(records, whole.shared.trial, setup.trial.subjects, about.names)
    rows = []
    for finding in findings:
        caution(finding.code, str(finding))
        is_warning = finding.serious and finding.channel in about.leading
        rows.append({"check": finding.code, "text": str(finding), "warning": is_warning})
    return ChecksSection(tuple(rows))


def gaps_by_arm(
    records: Records, trial: Trial, analysed: Sequence[Hashable], names: Names
) -> Iterator[Finding]:
    """Compare the ``analysed`` subjects' numbers of readings between the arms."""
    rows = trial.unsort(pd.Index(trial.subjects).isin(analysed)[trial.subject])
    trial = trial.select(rows)
    arms, arm = np.unique(trial.arm, return_inverse=True)
    trial = replace(trial, arm=arm, arms=[trial.arms[code] for code in arms])
    sums, n_curves = period_sums(trial, records.n_readings[rows, None].astype(float))
    counts = np.where(n_curves > 0, sums, np.nan)[:, :, 0]
    if np.nanmin(counts) == np.nanmax(counts):
        return
    # Periods may be planned with different lengths, so each is measured against its own fullest.
    shares = counts / np.maximum(np.fmax.reduce(counts, axis=0), 1)
    outcome = PeriodValues(trial, np.ones(trial.n_curves, bool), shares, "readings")
    try:
        with collect(silent=True):  # the analysis has given the notes on this design
            model = CrossoverModel.of(replace(trial, covariates={}))
    except ValueError:  # the design of rows that were not analysed may be incomplete
        return
    fit, errors = outcome.fit(model), outcome.errors(model)
    effects = np.r_[0, fit.contrast(model.arm_weights, errors).estimate[:, 0]]
    p_value = fit.joint_p_value(model.arm_weights, errors)
    if p_value < _GAPS_ALPHA and np.ptp(effects) >= _LEAST_GAPS:
        most, least = (names.the_arm(trial.arms[pick(effects)]) for pick in (np.argmin, np.argmax))
        yield Finding(
            "gaps-by-arm",
            records.channel,
            f"More values are missing with {most} than with {least}: {np.ptp(effects):.0%} of a "
            f"full period ({p_text(p_value)}).",
            "If the treatment causes the gaps, the estimate may be biased. Find their cause.",
            np.zeros(len(records.values), bool),
        )
