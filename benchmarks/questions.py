"""Questions fixed in advance, put to the public trials."""

import warnings

from benchmarks.placebo import data_folder
from benchmarks.study import open_study
from prolific_sk import CurveEquivalenceTest, SummaryTest, adjust_for_baseline
from tests.reference import trials

SUMMARIES = {
    "blood pressure, mean": (trials.arterial, "C", SummaryTest()),
    "dogs' QTc, mean after the dose": (trials.dogs, 150, SummaryTest(window=(1, None))),
    "mavoglurant, area per mg, within 0.8 to 1.25": (
        trials.mavoglurant,
        50,
        SummaryTest("area", log=True, per="treatment", margin=(0.8, 1.25)),
    ),
}


def interval(row: dict, digits: int) -> str:
    return "{estimate:.{0}f} ({lower:.{0}f} to {upper:.{0}f})".format(digits, **row)


def summary_row(name: str) -> dict[str, str]:
    read, arm, test = SUMMARIES[name]
    test.set_params(random_state=0).fit(*read(data_folder()))
    effect = interval(dict(test.contrasts_.loc[arm]), 3 if test.log else 2)
    return {
        "trial": name,
        "effect": f"{arm} against {test.control_}: {effect}, {test.level_:.0%}",
        "permutation p, all arms": f"{test.p_value_:.2g}",
        "model's p": f"{test.model_p_value_:.2g}",
        "equivalent": {None: "", True: "yes", False: "no"}[test.equivalent_],
    }


if __name__ == "__main__":
    with open_study("questions", __doc__) as study, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        study.show("real summaries", [summary_row(name) for name in SUMMARIES])
        adjusted = adjust_for_baseline(*trials.qt(data_folder()), (-0.5, 0))
        drugs = CurveEquivalenceTest((None, 10)).fit(*adjusted).contrasts_.to_dict("index")
        rows = [
            {
                "drug": drug,
                "highest upper bound at": f"{row['position']:g} h",
                "ms (90% interval)": interval(row, 1),
                "within the margin": "yes" if row["equivalent"] else "no",
            }
            for drug, row in drugs.items()
        ]
        study.report("qt margins", rows)
