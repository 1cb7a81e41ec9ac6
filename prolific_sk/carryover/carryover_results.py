"""What a test of carryover found, as a record and in words."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from prolific_sk.carryover.approximate import ModelPValues
from prolific_sk.formatting import joined, p_text, percent
from prolific_sk.results import Result

_NOT_ABSENCE = "This does not show that there is none."


@dataclass(frozen=True)
class CarryoverDetails:
    """``washouts`` has the labels of the periods of the exact test, and is empty without one.

    ``model`` is the result of the approximate test. That test is also run if the exact one is too
    small to reach ``alpha``.
    """

    alpha: float
    washouts: tuple[Hashable, ...]
    model: ModelPValues | None
    n_curves: int


def washout_result(
    details: CarryoverDetails, tested: Result, with_margin: Result | None, notes: Sequence[str]
) -> Result:
    """The result of the exact test, from those of the tests that were fitted to the washouts."""
    periods = _periods(details.washouts)
    kind = "exact permutation test" if tested.exact else "approximate test"
    result = replace(tested, alpha=details.alpha)
    sentences = [_verdict(result, f"{kind} on {periods}")]
    if details.model is not None:
        sentences.append(
            f"The crossover model gives {p_text(details.model.p_value, details.alpha)}, which "
            "rests on its assumptions."
        )
    if with_margin is not None and with_margin.estimand is not None:
        shown = "is" if with_margin.equivalent else "is not"
        sentences.append(
            f"Carryover {shown} shown to be within the margin ({with_margin.estimand.margin_text})"
            f", at the {percent(with_margin.alpha)} level."
        )
    methods = (
        f"Carryover was tested at the {percent(details.alpha)} level in {periods} alone, in which "
        "every sequence had the same treatment. The arm of the period before was taken as the "
        f"treatment, in the following analysis. {tested.methods}"
    )
    return replace(
        result,
        question="carryover",
        conclusion=" ".join(sentences),
        methods=methods,
        notes=tuple(notes),
        equivalent=None if with_margin is None else with_margin.equivalent,
        estimand=tested.estimand if with_margin is None else with_margin.estimand,
        values={"method": "washouts"},
        details=details,
    )


def model_result(details: CarryoverDetails, outcome: str, notes: Sequence[str]) -> Result:
    """The result of the approximate test. ``outcome`` names what the model was fitted to."""
    model = details.model
    assert model is not None
    names = ["curves" if name is None else name for name in model.channels]
    table = pd.DataFrame({"p_value": model.channels.values()}, pd.Index(names, name="channel"))
    if model.n_flips:
        calibration = (
            f"The p-value is approximate: it comes from a wild bootstrap with {model.n_flips:,} "
            "flips of the signs of the subjects' scores."
        )
    else:
        calibration = (
            "The p-value is approximate: with so few subjects it is that of the F test, which "
            "assumes normal errors of equal variance."
        )
    result = Result(
        question="carryover",
        p_value=model.p_value,
        alpha=details.alpha,
        exact=False,
        table=table,
        conclusion="",
        methods=(
            f"Carryover was tested at the {percent(details.alpha)} level in a linear model of "
            f"{outcome} in each period, adjusted for "
            f"{joined([*model.adjusted_for, 'treatment'])}. {calibration}"
        ),
        notes=tuple(notes),
        n_subjects=model.n_subjects,
        n_curves=details.n_curves,
        smallest_p_value=model.smallest_p_value,
        values={"method": "model"},
        details=details,
    )
    return replace(result, conclusion=_verdict(result, "approximate test in the crossover model"))


def _verdict(result: Result, test: str) -> str:
    evidence = f"({p_text(result.p_value, result.alpha)}, {test})"
    level = f"at the {percent(result.alpha)} level"
    if not result.can_reject:
        return f"This test could not have found carryover {level}, however large {evidence}."
    if result.reject:
        return f"There is evidence of carryover {level} {evidence}."
    return f"There is no evidence of carryover {level} {evidence}. {_NOT_ABSENCE}"


def _periods(labels: Sequence[Hashable]) -> str:
    return f"{'period' if len(labels) == 1 else 'periods'} {joined(map(str, labels))}"
