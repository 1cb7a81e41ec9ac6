"""A test's result in plain words."""

import numpy as np
import pandas as pd

from prolific_sk.inference.procedure import Procedure


def p_text(p_value: float) -> str:
    """``p = 0.012``, with enough digits that it never seems to cross a usual threshold."""
    text = np.format_float_positional(p_value, precision=2, fractional=False, trim="-")
    if float(text) in (0.01, 0.05, 0.1) and abs(float(text) - p_value) > 1e-12:
        text = np.format_float_positional(p_value, precision=4, fractional=False, trim="-")
    return f"p = {text}"


def describe_null(procedure: Procedure) -> str:
    """Where the p-values come from."""
    draws = f"{procedure.n_resamples:,}"
    if procedure.null == "randomization":
        if any(item.flips for item in procedure.randomizations):
            return f"the PROLIFIC test with up to {draws} resamples for each arm"
        counts = {item.n_assignments for item in procedure.randomizations}
        if len(counts) == 1 and max(counts) <= procedure.n_resamples:
            return f"the PROLIFIC test over all {max(counts):,} possible assignments"
        if min(counts) <= procedure.n_resamples:
            return f"the PROLIFIC test over at most {draws} re-drawn assignments for each arm"
        return f"the PROLIFIC test with {draws} re-drawn assignments"
    return {
        "spectral": f"the PROLIFIC test with {draws} draws from its spectral null",
        "bootstrap": f"the adapted Zhang-Chen test with {draws} bootstrap samples of subjects",
        "chi2": "the adapted Zhang-Chen test with its chi-square mixture null",
    }[procedure.null]


def conclusion(
    procedure: Procedure, contrasts: pd.DataFrame, carryover_p: float, notes: list[str]
) -> str:
    """Whether the treatment changed the curves, whether it lingered, and any caveats."""
    trial = procedure.trial
    p_value = contrasts["adjusted_p_value"].min()
    who = "the treatment" if len(contrasts) == 1 else "at least one treatment"
    evidence = f"({p_text(p_value)}, at the {100 * procedure.alpha:g}% level)"
    sentences = [
        f"We analysed {trial.n_curves:,} curves from {trial.n_subjects:,} subjects by "
        f"{describe_null(procedure)}."
    ]
    if contrasts["reject"].any():
        sentences.append(f"There is evidence that {who} changed the curves {evidence}.")
    else:
        sentences.append(
            f"There is no clear evidence that {who.replace('at least one', 'any')} changed the "
            f"curves {evidence}; this does not show that there is no effect."
        )
    for found, opening in [(True, "Differing from"), (False, "Not shown to differ from")]:
        arms = contrasts.loc[contrasts["reject"] == found, "adjusted_p_value"]
        if len(contrasts) > 1 and len(arms):
            named = ", ".join(f"{arm} (adjusted {p_text(value)})" for arm, value in arms.items())
            sentences.append(f"{opening} {trial.arms[0]}: {named}.")
    if not np.isnan(carryover_p):
        lingers = carryover_p <= procedure.alpha_carryover
        sentences.append(
            f"There is {'some' if lingers else 'no clear'} evidence of an effect lingering into "
            f"the next period (carryover {p_text(carryover_p)}, at the "
            f"{100 * procedure.alpha_carryover:g}% level)."
        )
    return " ".join(sentences + notes)
