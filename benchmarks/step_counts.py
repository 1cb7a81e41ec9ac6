"""False positives and power on real step counts, against a t-test and a max-t test."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.placebo import EFFECTS, data_folder, placebo_trial, random_effect
from benchmarks.rivals import max_t, t_test
from benchmarks.study import open_study, rate
from prolific_sk import ActivityProfile, PROLIFICTest
from prolific_sk.plotting.style import COLORS

TESTS = ("default", "default, no scan", "t-test on totals", "max-t")


def trial(effect: str, cumulative: bool, rng: np.random.Generator) -> dict[str, float]:
    logs, design = placebo_trial(rng, effect if effect in EFFECTS else random_effect(rng, effect))
    curves = ActivityProfile(log=False, cumulative=cumulative).fit_transform(logs)
    seed = int(rng.integers(2**31))
    test = PROLIFICTest(n_resamples=999, random_state=seed)
    result = {
        "default": test.fit(curves, design).global_p_value_,
        "t-test on totals": t_test(curves, design),
        "max-t": max_t(curves, design, rng),
    }
    if effect != "none":
        result["default, no scan"] = test.set_params(scan=False).fit(curves, design).global_p_value_
    elif cumulative:
        published = PROLIFICTest.as_published(random_state=seed).fit(curves, design)
        result |= {"as published": published.global_p_value_, "warned": bool(published.notes_)}
    return result


if __name__ == "__main__":
    with open_study("step_counts", __doc__) as study:
        data_folder()
        figure, axes = plt.subplots(2, 1, figsize=(8, 5.5), sharex=True, layout="constrained")
        effects = ["none", "ramp"] if study.quick else [*EFFECTS, "random bump", "random smooth"]
        rows, published = [], []
        for ax, curves in zip(axes, ("cumulative", "plain log")):
            for place, effect in enumerate(effects):
                work = partial(trial, effect, curves == "cumulative")
                found = study.run(f"{curves} {effect}", work, 1000 if effect == "none" else 200)
                rejects = {name: found[name] <= 0.05 for name in TESTS if name in found}
                rates = {name: rate(rejects[name]) if name in rejects else "" for name in TESTS}
                rows.append({"curves": curves, "effect": effect, "trials": len(found)} | rates)
                for name, outcomes in rejects.items():
                    index, label = TESTS.index(name), name if (place, ax) == (1, axes[0]) else None
                    ax.bar(
                        place + 0.2 * index - 0.3,
                        outcomes.mean(),
                        0.18,
                        color=COLORS[index],
                        label=label,
                    )
                if "warned" in found:
                    rejected = rate(found["as published"] <= 0.05)
                    published.append(
                        {"trials": len(found), "rejects": rejected, "warns": rate(found["warned"])}
                    )
            ax.set(
                title=f"{curves} curves",
                ylabel="Share rejected",
                xticks=range(len(effects)),
                xticklabels=[effect.replace(" ", "\n") for effect in effects],
            )
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
        study.report("step counts", rows)
        study.report("step counts as published", published)
        study.save_figure("step_counts", figure)
