"""An analysis in words: its findings and its methods paragraph."""

import textwrap

import numpy as np
import pandas as pd

from prolific_sk.inference.wording import p_text
from prolific_sk.report.record import Record
from prolific_sk.smoothing.grid import Grid


def findings(analysis: Record) -> list[tuple[str, str]]:
    """Questions and their answers."""
    answers = [("Did the treatment change the curves?", analysis.test.conclusion())]
    if analysis.model is None:
        return answers
    sizes, stretches = analysis.tables["effect_sizes"], analysis.tables["stretches"]
    names = list(analysis.model.arm_terms_.values())
    profile, grid = analysis.profile, Grid(analysis.model.grid_, analysis.model.clock_)
    scale = "the curves' own units"
    if profile is not None:
        scale = "log(1 + count)" if profile.log else "counts"
        scale = f"the running mean of {scale}" if profile.cumulative else scale
    how_much = [
        f"{_subject(name, names)} changed the curve by {row['estimate']:+.3g} on average "
        f"(95% interval {row['lower']:+.3g} to {row['upper']:+.3g})."
        for name, row in sizes.loc[names].iterrows()
    ]
    when = [
        _when(_subject(name, names), stretches[stretches.index == name], grid) for name in names
    ]
    if profile is not None and profile.cumulative and len(stretches):
        when.append(
            "A running mean delays a change and carries it on, so it happened earlier in the day."
        )
    how_much.append(f"That is in {scale}, over the whole curve and period.")
    if profile is not None and profile.log and len(names) == 1:
        change = np.expm1(sizes.loc[names[0], "estimate"])
        how_much.append(f"It amounts to {change:+.1%} in the geometric mean of 1 + count.")
    return [*answers, ("By how much?", " ".join(how_much)), ("When?", " ".join(when))]


def _subject(name: object, names: list[str]) -> str:
    return "The treatment" if len(names) == 1 else str(name)


def _when(subject: str, stretches: pd.DataFrame, grid: Grid) -> str:
    if stretches.empty:
        return f"{subject} has no clear effect at any one point: its band holds zero everywhere."
    sentences = []
    for sign, part in stretches.groupby("sign"):
        peak = part.iloc[np.argmax(np.abs(part["peak"]))]
        days = on_day = ""
        if part["day"].notna().any():
            first, last = part["day"].min(), part["day"].max()
            days = (
                f", on day {first:.3g}"
                if first == last
                else f", first on day {first:.3g} and last on day {last:.3g}"
            )
            on_day = f" on day {peak['day']:.3g}"
        sentences.append(
            f"{subject} clearly {'raised' if sign == 1 else 'lowered'} the curve at points between "
            f"{grid.label(part['start'].min())} and {grid.label(part['end'].max())}{days}. The "
            f"largest estimate is at {grid.label(peak['peak_position'])}{on_day} "
            f"({peak['peak']:+.3g})."
        )
    return " ".join(sentences)


def plain_summary(analysis: Record) -> str:
    """For a terminal."""
    blocks = [f"{question}\n{_wrapped(answer)}" for question, answer in findings(analysis)]
    if analysis.notes:
        blocks.append(
            "Notes on the data\n" + "\n".join(_wrapped(note, "  - ") for note in analysis.notes)
        )
    test = analysis.test
    return "\n\n".join([*blocks, f"Global {p_text(test.global_p_value_)} (seed {test.seed_})"])


def _wrapped(paragraph: str, opening: str = "  ") -> str:
    return textwrap.fill(
        paragraph, 88, initial_indent=opening, subsequent_indent=" " * len(opening)
    )


def methods(analysis: Record) -> str:
    """A paragraph for a paper's methods section."""
    test, profile = analysis.test, analysis.profile
    sentences = []
    if analysis.accounting["values_filled"].any():
        sentences.append(
            "Gaps within curves were filled from a low-rank fit that used no treatment labels."
        )
    if profile is not None:
        steps = ["transformed to log(1 + count)"] * profile.log
        steps += ["averaged cumulatively from the start of the day"] * profile.cumulative
        first, last = profile.get_feature_names_out()[[0, -1]]
        sentences.append(f"Counts were {', '.join([*steps, f'analysed from {first} to {last}'])}.")
    sentences.append(test.methods())
    if analysis.model is not None:
        sentences.append(
            "Effects were estimated with tensor-product P-splines; intervals and simultaneous "
            "bands use the jackknife over subjects and are not adjusted for the number of terms."
        )
    return " ".join(
        [*sentences, f"The software was prolific_sk {analysis.versions()['prolific_sk']}."]
    )
