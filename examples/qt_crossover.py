"""Four drugs against placebo in a real five-period crossover of QT intervals.

    python examples/qt_crossover.py qt_crossover.csv.gz bands.png

Johannesen and others, 2014; the ECGRDVQ database on PhysioNet, ODC-By.
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd

from prolific_sk import EffectDisplay, FunctionalCrossoverModel, PROLIFICTest, make_design

ecgs = pd.read_csv(sys.argv[1])
ecgs["QTcF"] = ecgs["QT"] / (ecgs["RR"] / 1000) ** (1 / 3)

# One curve per subject and period: triplicates averaged, less the value before the dose.
wide = ecgs.pivot_table(index=["RANDID", "ARMCD", "VISIT", "EXTRT"], columns="TPT", values="QTcF")
curves = wide.sub(wide[-0.5], axis=0).reset_index(drop=True)
design = make_design(
    wide.index.to_frame(index=False),
    subject="RANDID",
    period="VISIT",
    treatment="EXTRT",
    control="Placebo",
    sequence="ARMCD",
    carryover=None,  # each drug was a single dose
)

test = PROLIFICTest(compare="control", random_state=0).fit(curves, design)
model = FunctionalCrossoverModel().fit(curves, design)
results = test.contrasts_
figure, axes = plt.subplots(2, 2, figsize=(8, 5.5), sharey=True, layout="constrained")
for arm, ax in zip(results.index, axes.flat):
    effect = model.effect(arm)
    peak = effect.loc[effect["estimate"].idxmax()]
    results.loc[arm, ["peak_ms", "at_hour"]] = peak[["estimate", "position"]].to_numpy()
    EffectDisplay.from_estimator(model, arm, ax=ax)
    ax.set(title=arm, xlabel="Hours since the dose", ylabel="QTcF less placebo (ms)")
figure.savefig(sys.argv[2], dpi=110)
print(results.round(4).to_string(), test.conclusion(), sep="\n\n")
