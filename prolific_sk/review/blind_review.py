"""check_trial: what was read and what looks wrong, before the arms are known."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from prolific_sk.data.checked import check_channels
from prolific_sk.data.curves import CurveInput
from prolific_sk.data.frames import pair_as_pandas
from prolific_sk.endpoints.lost_samples import MOST_SAMPLES
from prolific_sk.endpoints.summaries import Readings
from prolific_sk.endpoints.window_ends import short_areas
from prolific_sk.formatting import capital, counted, number
from prolific_sk.io.sources import PathLike
from prolific_sk.io.trial_data import TrialData
from prolific_sk.io.writing import check_report_name, write_whole
from prolific_sk.plotting.style import with_unit
from prolific_sk.report import data_files, page, printed
from prolific_sk.report.names import Names
from prolific_sk.report.overview import overview
from prolific_sk.report.section import Block, Line, Part, Section, Verdict
from prolific_sk.report.text_tables import TextTable
from prolific_sk.review import pictures
from prolific_sk.review.checks import Finding, blind_checks, duration
from prolific_sk.review.records import Records, records_of

TITLE = "Blind review of the data"
_OF_ARMS = ("treatment", "carryover", "sequence")
_MOST_LISTED = 12


def check_trial(trial: TrialData | CurveInput, design: pd.DataFrame | None = None) -> "BlindReview":
    """Review a trial's data without their arms: what was read, and what looks wrong.

    It looks for a value that recurs far from all others, for subjects or periods on another scale
    or at another sampling rate, and for curves whose area would cover less time than the others'.
    No value is changed.

    Parameters
    ----------
    trial : TrialData, array or DataFrame
        What ``read_trial`` gives, or the curves.
    design : DataFrame, optional
        Needed with curves. Only its ``subject``, ``period``, ``day`` and ``date`` are read, and
        only the first is required.

    Returns
    -------
    BlindReview

    Examples
    --------
    >>> from prolific_sk import check_trial, make_crossover
    >>> curves, design = make_crossover(12, n_days=2, random_state=0)
    >>> curves[3, 10:20] = -999
    >>> check_trial(curves, design).findings["check"].tolist()
    ['recurring-value']
    """
    data = trial if isinstance(trial, TrialData) else TrialData(trial, design)
    curves, design = pair_as_pandas(data.curves, data.design)
    data = replace(data, curves=curves, design=design)
    if not (isinstance(data.design, pd.DataFrame) and "subject" in data.design):
        raise ValueError("The design must be a table with a row for each curve, and its 'subject'.")
    design = data.design.filter(["subject", "period", "day", "date"])
    shared = records_of(check_channels(data.curves, design), design, data.intervals)
    if not shared:
        raise ValueError("The curves hold no values: all are missing.")
    measured = shared
    if data.measured is not None:
        measured = records_of(check_channels(data.measured, design), design, data.intervals)
    findings = [item for one in measured for item in (*blind_checks(one), *_short_curves(one))]
    return BlindReview(_ReviewSection.of(data, design, shared, measured, findings))


def _short_curves(records: Records) -> Iterator[Finding]:
    grid, used = records.curves.grid(), records.n_readings > 1
    if grid.names or records.n_readings.max() > MOST_SAMPLES or not used.any():
        return
    curves = Readings(grid, records.values[used].astype(float), False)
    remedy = "An analysis will compare that subject's periods only where all have samples."
    for short, problem in short_areas(curves):
        marked = used.copy()
        marked[used] = short
        problem = (
            f"In {counted(short.sum(), 'curve')}, an area would be smaller because it {problem} "
            f"({records.name_curves(marked)})."
        )
        yield Finding("area-short", records.channel, problem, remedy, marked)


@dataclass(frozen=True, repr=False)
class BlindReview:
    """What ``check_trial`` found. Printing it shows what was read, and what looks wrong.

    Attributes
    ----------
    findings : DataFrame
        A row for each: the ``check``, the ``outcome``, the ``problem``, its ``remedy``, and the
        ``subjects``.
    outcomes : DataFrame
        A row for each outcome, with its unit, positions, range and gaps.

    Examples
    --------
    >>> from prolific_sk import check_trial, make_crossover
    >>> check_trial(*make_crossover(12, n_days=2, random_state=0)).to_dict()["n_subjects"]
    12
    """

    _section: "_ReviewSection"

    @property
    def findings(self) -> pd.DataFrame:
        return self._section.findings_table()

    @property
    def outcomes(self) -> pd.DataFrame:
        return self._section.outcomes.copy()

    def to_text(self) -> str:
        """The review as it is printed."""
        return printed.printed_result(overview([self._section], []))

    def to_dict(self) -> dict[str, Any]:
        """The review as plain values for JSON."""
        return data_files.json_values([self._section])

    def to_html(self, title: str = TITLE) -> str:
        """The report, with every subject's record as a heat map."""
        return page.render(title, overview([self._section], []), page.draw([self._section]))

    def write(self, report: PathLike, *, title: str = TITLE) -> None:
        """Write the report: whole or not at all, and never over an input.

        Parameters
        ----------
        report : path
        title : str, optional
        """
        write_whole(
            {check_report_name(Path(report)): self.to_html(title).encode()}, self._section.inputs
        )

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return page.render_overview(overview([self._section], []))


@dataclass(frozen=True)
class _ReviewSection(Section):
    """``shared`` has the curves on their common grid, and ``measured`` the readings themselves."""

    shared: list[Records]
    measured: list[Records]
    findings: list[Finding]
    names: Names
    day: pd.Series | None
    outcomes: pd.DataFrame
    facts: dict[str, Any]
    inputs: list[Path]

    @classmethod
    def of(
        cls,
        data: TrialData,
        design: pd.DataFrame,
        shared: list[Records],
        measured: list[Records],
        findings: list[Finding],
    ) -> "_ReviewSection":
        first, names = shared[0], Names(data.labels, {})
        has_values = np.any([~records.curves.empty for records in shared], axis=0)
        n_subjects = (first.by_period(has_values) > 0).sum(axis=0)
        intervals = [] if data.intervals is None else sorted(set(data.intervals["interval"]))
        facts = {
            "files": [path.name for path in data.files],
            "columns": {role: name for role, name in data.roles.items() if role not in _OF_ARMS},
            "unused_columns": data.unused_columns,
            "n_subjects": len(first.subjects),
            "n_curves": len(design),
            "subjects_by_period": dict(zip(first.periods, n_subjects))
            if "period" in design
            else {},
            "epoch": data.epoch,
            "intervals": intervals,
            # Some notes of a reading with arms name them. They were given as warnings then.
            "notes": [] if "treatment" in data.design else list(data.notes),
        }
        outcomes = pd.DataFrame([_describe(*pair, names) for pair in zip(shared, measured)])
        day = design.get("day", design.get("date"))
        return cls(shared, measured, findings, names, day, outcomes, facts, data.files)

    def verdict(self) -> Verdict:
        facts, count = self.facts, len(self.findings)
        what = "curve" if self.outcomes["n_positions"].max() > 1 else "row"
        return Verdict(
            f"{counted(facts['n_subjects'], 'subject')}, {counted(facts['n_curves'], what)}",
            f"The checks found {counted(count, 'possible problem') if count else 'no problem'}",
            False,
            "No arm was used.",
        )

    def table(self) -> TextTable:
        rows = self.outcomes.to_dict("records")
        return TextTable.of(
            {
                "outcome": [with_unit(row["outcome"] or "not named", row["unit"]) for row in rows],
                "positions": [row["positions"] for row in rows],
                **{
                    name: [number(row[name]) for row in rows]
                    for name in ("lowest", "median", "highest")
                },
                "gaps": [_share(row["share_missing"]) for row in rows],
                "empty": [f"{row['n_empty']:,}" for row in rows],
            },
            "Gaps are a share of all values. The last column counts the rows without any value.",
            n_labels=2,
        )

    def lines(self) -> list[Line]:
        facts = self.facts
        epochs = f"{duration(facts['epoch'])}" if facts["epoch"] else ""
        if facts["intervals"] and facts["intervals"] != [facts["epoch"]]:
            epochs += f"; the files have {_listed(list(map(duration, facts['intervals'])))}"
        periods = facts["subjects_by_period"].items()
        texts = {
            "Files": _listed(facts["files"], 4),
            "Columns": ", ".join(f"{role} = {name!r}" for role, name in facts["columns"].items()),
            "Not used": _listed(facts["unused_columns"], 40),
            "Epoch": epochs,
            "Subjects": _listed(self.shared[0].subjects),
            "Periods": _listed([f"{name} ({counted(n, 'subject')})" for name, n in periods]),
        }
        lines = [Line(label, text) for label, text in texts.items() if text]
        return lines + [Line("Problem", str(finding)) for finding in self.findings]

    def notes(self) -> list[str]:
        return self.facts["notes"]

    def parts(self) -> list[Part]:
        parts = []
        for shared, measured in zip(self.shared, self.measured):
            channel = shared.channel
            name = self.names.outcome(channel) or "value"
            what = with_unit(capital(name), self.names.unit(channel))
            findings = [finding for finding in self.findings if finding.channel == channel]
            drawn = pictures.heat_maps(shared, self.day, findings, what)
            drawn.append(pictures.distribution(measured, findings, what))
            parts.append(Part(f"The records of {name}", [Block(pictures=drawn)], folded=False))
        return parts

    def findings_table(self) -> pd.DataFrame:
        subject, subjects = self.shared[0].subject, pd.Index(self.shared[0].subjects)
        rows = [
            (
                item.code,
                item.channel,
                item.problem,
                item.remedy,
                subjects[np.unique(subject[item.curves])].tolist(),
            )
            for item in self.findings
        ]
        return pd.DataFrame(rows, columns=["check", "outcome", "problem", "remedy", "subjects"])

    def values(self) -> dict[str, object]:
        return self.facts | {"outcomes": self.outcomes, "findings": self.findings_table()}


def _describe(shared: Records, measured: Records, names: Names) -> dict[str, object]:
    grid, values = shared.curves.grid(), measured.values
    first, last = map(grid.label, grid.positions[[0, -1]])
    positions = f"{len(grid):,} from {first} to {last}" if len(grid) > 1 else "one"
    if len(own := measured.curves.grid()) != len(grid) and not grid.clock:
        positions = f"own, from {' to '.join(map(own.label, own.positions[[0, -1]]))}"
    return {
        "outcome": names.outcome(shared.channel),
        "unit": names.unit(shared.channel),
        "n_positions": len(grid),
        "positions": positions,
        "lowest": float(np.nanmin(values)),
        "median": float(np.median(values[~np.isnan(values)])),
        "highest": float(np.nanmax(values)),
        "share_missing": shared.curves.n_missing.mean() / len(grid),
        "n_empty": int(shared.curves.empty.sum()),
    }


def _share(share: float) -> str:
    return "none" if share == 0 else "< 0.1%" if share < 0.001 else f"{share:.1%}"


def _listed(items: Sequence[Hashable], most: int = _MOST_LISTED) -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
