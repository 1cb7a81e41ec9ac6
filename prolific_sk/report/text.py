"""An analysis in words: its findings and its methods paragraph."""

import textwrap

from prolific_sk.formatting import p_text
from prolific_sk.report import agreement, primary
from prolific_sk.report.record import Record
from prolific_sk.report.sizes import how_much
from prolific_sk.report.timing import when
from prolific_sk.report.verdicts import verdicts

_QUESTIONS = {
    "overall": "Do the arms' curves differ?",
    "pairs": "Which arms' curves differ?",
    "trend": "Do the curves follow the dose?",
    "control": "Did the treatment change the curves?",
}


def findings(analysis: Record) -> list[tuple[str, list[str]]]:
    """Questions about the whole curves, and the paragraphs that answer them."""
    test = analysis.test
    conclusion, exact = test.conclusion(), test.comparisons_["exact"]
    if len(exact) > 1 and exact.all():  # where some are not, the test's notes say so
        conclusion += " The p-values that compare arms are all exact."
    answers = [
        (_QUESTIONS[test.result_.compare], [conclusion]),
        ("By how much?", how_much(analysis)),
    ]
    if any(outcome.ratios for outcome in analysis.outcomes):
        answers.reverse()
    answers += [("When?", when(analysis)), ("Did it linger?", agreement.carryover(analysis))]
    return [answer for answer in answers if answer[1]]


def plain_summary(analysis: Record) -> str:
    """For a terminal."""
    test, plan = analysis.test, analysis.plan
    lines = [
        f"{role}{': ' * bool(role)}{what}: {detail}" for role, what, detail in verdicts(analysis)
    ]
    blocks, answers = ["\n".join(_wrapped(line, "") for line in lines)], findings(analysis)
    if first := primary.answer(analysis):
        answers.insert(0, first)
    for question, paragraphs in answers:
        blocks.append("\n".join([question, *map(_wrapped, paragraphs)]))
    if analysis.notes:
        blocks.append(_listed("Notes on the data", analysis.notes))
    if plan is not None:
        blocks.append(f"Plan: {plan.file}\n  SHA-256 {plan.sha256}")
        if plan.overrides:
            blocks.append(_listed("The command line overrode the plan", plan.overrides))
    closing = f"Global {p_text(test.global_p_value_)} (seed {test.seed_})"
    return "\n\n".join([*blocks, closing if analysis.primary is None else f"Seed {test.seed_}"])


def _listed(heading: str, items: list[str] | tuple[object, ...]) -> str:
    return "\n".join([heading, *(_wrapped(str(item), "  - ") for item in items)])


def _wrapped(paragraph: str, opening: str = "  ") -> str:
    indent = " " * max(len(opening), 2)
    return textwrap.fill(paragraph, 88, initial_indent=opening, subsequent_indent=indent)


def methods(analysis: Record) -> str:
    """A paragraph for a paper's methods section."""
    sentences = []
    if (baseline := analysis.options.get("baseline")) is not None:
        first, last = baseline
        span = f"up to {last}" if first is None else f"from {first} to {last}"
        sentences.append(
            f"Each period's mean {f'at {last}' if first == last else span} was its baseline, and a "
            + "covariate"
            + " beside the subject's mean baseline" * (len(analysis.trial.periods) > 1)
            + ". Only later points were analysed."
        )
    if analysis.primary is not None:
        sentences += [analysis.primary.methods(), "The analysis of the whole curves was secondary."]
    sentences += [*_preparation(analysis), analysis.test.methods(), *_estimation(analysis)]
    return " ".join(
        [*sentences, f"The software was prolific_sk {analysis.versions()['prolific_sk']}."]
    )


def _preparation(analysis: Record) -> list[str]:
    sentences, profile = [], analysis.profile
    if analysis.data.measured is not None:
        sentences.append("For the test of the curves, they were interpolated to a common grid.")
    if analysis.views is not None:
        sentences.append(
            "Each whole day was described by its volume, time active, intensity and timing, and by "
            "its profile."
        )
    if profile is not None:
        steps = ["transformed to log(1 + count)"] * profile.log
        steps += ["averaged cumulatively from the start of the day"] * profile.cumulative
        first, last = profile.get_feature_names_out()[[0, -1]]
        steps.append(f"analysed from {first} to {last}")
        sentences.append(f"For the profile, counts were {', '.join(steps)}.")
    if analysis.accounting["values_filled"].any():
        sentences.append(
            f"For the {'profile' if profile else 'test'}, gaps within curves were filled from a "
            "low-rank fit that used no treatment labels."
        )
    return sentences


def _estimation(analysis: Record) -> list[str]:
    surfaces = [outcome.leading for outcome in analysis.outcomes if outcome.leading]
    if not surfaces:
        return []
    family = surfaces[0].model.family_
    equations = {"poisson": " and Poisson equations", "binomial": " and logistic equations"}
    filled = analysis.profile is not None and family == "gaussian"
    return [
        f"Effects were estimated{' from the measured values' * (not filled)} with P-splines"
        f"{equations.get(family, '')}; intervals and simultaneous bands use the jackknife over "
        "subjects, and are not adjusted for the number of arms or outcomes."
    ]
