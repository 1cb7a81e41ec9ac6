"""A placebo trial on real step counts, without and with an added evening effect.

    python examples/step_counts.py fitbit_steps.csv.gz

Nobody in these data was treated. Furberg, Brinton, Keating and Ortiz, doi:10.5281/zenodo.53894,
CC BY 4.0.
"""

import sys

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from prolific_sk import ActivityProfile, PROLIFICTest, make_design

table = pd.read_csv(sys.argv[1]).query("usable == 1 and day <= 28")
counts = table.filter(regex=r"^m\d{4}$")

# Four periods of a week; half the subjects are "treated" in the first and half in the third.
subjects = table["subject"].unique()
groups = dict(zip(subjects, np.random.default_rng(0).permutation(len(subjects)) % 2))
plan = pd.DataFrame({"subject": table["subject"], "group": table["subject"].map(groups)})
plan["period"], plan["day"] = divmod(table["day"] - 1, 7)
plan["treatment"] = plan["period"] == 2 * plan["group"]
design = make_design(plan, sequence="group")

pipeline = make_pipeline(ActivityProfile(), PROLIFICTest(random_state=0))
print("No effect:", pipeline.fit(counts, design)[-1].conclusion())

evening = 0.4 * np.exp(-(((np.arange(1440) - 1140) / 60) ** 2) / 2)
livelier = np.expm1(np.log1p(counts) + np.outer(design["treatment"], evening))
print("\nEvening effect:", pipeline.fit(livelier, design)[-1].conclusion())
