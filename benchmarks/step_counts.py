"""False positives and power on real step counts, against the tests that would be used instead."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.effects import DESIGNED_ON, HELD_OUT, Effect
from benchmarks.placebo import count_trial, data_folder
from benchmarks.rivals import CONTRASTS, RIVALS, rival_p_values
from benchmarks.study import open_study, rate
from prolific_sk import ActivityProfile, ActivityViews, PROLIFICTest
from prolific_sk._plots.style import COLORS
from prolific_sk._trial.checked import PROFILE, VIEWS

EFFECTS = DESIGNED_ON | HELD_OUT
AGAINST_ALL = "best, with the washouts"


def trial(effect: Effect | None, rng: np.random.Generator) -> dict[str, float]:
    counts, design = count_trial(rng, effect, EFFECTS[effect] if effect else 0)
    seed = int(rng.integers(2**31))
    test = PROLIFICTest(n_resamples=999, random_state=seed)
    channels = test.fit(ActivityViews().fit_transform(counts), design).channels_
    # A view's own p-value is that of testing it alone, so the profile's is the released test's.
    found = {"views": test.global_p_value_, "profile alone": channels.loc[PROFILE, "p_value"]}
    found |= dict(channels["adjusted_p_value"]) | rival_p_values(counts, design, rng)
    if effect is None:
        published = PROLIFICTest.as_published(random_state=seed)
        published.fit(ActivityProfile().fit_transform(counts), design)
        found |= {"as published": published.global_p_value_, "warned": bool(published.notes_)}
    return found


def rejections(found: pd.DataFrame) -> pd.DataFrame:
    """The rivals on period 1 less period 3, and the best of them against all other periods."""
    rejects = found.rename(columns=lambda name: name.removesuffix(f"; {CONTRASTS[0]}")) <= 0.05
    others = rejects[[f"{name}; {CONTRASTS[1]}" for name in RIVALS]]
    return rejects.assign(**{AGAINST_ALL: others[others.mean().idxmax()]})


def draw(power: pd.DataFrame) -> plt.Figure:
    figure, ax = plt.subplots(figsize=(7, 4.8), layout="constrained")
    for (name, values), color, marker in zip(power.items(), COLORS, "osx"):
        ax.plot(values, power.index, marker, color=color, label=name)
    ax.axhline(len(DESIGNED_ON) - 0.5, color="0.6", linewidth=0.8)
    ax.set(xlabel="Power; the effects below the line were held out", xlim=(0, 1.02))
    ax.grid(axis="y", color="0.92")
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


if __name__ == "__main__":
    with open_study("step_counts", __doc__) as study:
        data_folder()
        shown = ["views", "profile alone", *RIVALS]
        placebo = study.run("none", partial(trial, None), 1000)
        row = dict(rejections(placebo)[[*shown, "as published"]].apply(rate))
        study.report(
            "placebo", [{"trials": len(placebo)} | row | {"it warns": rate(placebo["warned"])}]
        )
        rows, named, power = [], [], {}
        for effect, size in list(EFFECTS.items())[: 1 if study.quick else None]:
            name = effect.__name__.replace("_", " ")
            rejects = rejections(study.run(f"{name} {size}", partial(trial, effect), 300))
            row = {"effect": name, "held out": "yes" if effect in HELD_OUT else "", "size": size}
            rows.append(row | dict(rejects[[*shown, AGAINST_ALL]].apply(rate)))
            named.append({"effect": name} | dict(rejects[list(VIEWS)].apply(rate)))
            means = rejects.mean()
            power[name] = dict(means[shown[:2]]) | {"best rival": means[list(RIVALS)].max()}
        study.show("all rivals", rows)
        fewer = pd.DataFrame(rows).drop(columns=["held out", "t, log totals", "max-t"])
        study.report("step counts", fewer.to_dict("records"))
        study.show("views named", named)
        study.save_figure("step_counts", draw(pd.DataFrame(power).T))
