"""The calls that release 0.4.0 added. ``python -m tests.released`` records their numbers."""

from functools import partial

import pandas as pd

import prolific_sk as sk
from tests.released.calls_0_2 import DRAWS, calendar, counts, gappy, williams
from tests.released.tables import attributes, columns

ALONG_THE_CURVE = ["curve_p_value", "adjusted_curve_p_value"]


def of_contrasts(data, contrasts, **options):
    test = sk.ContrastTest(contrasts, **DRAWS, **options).fit(*data())
    numbers = columns("summary", test.table_.drop(columns=ALONG_THE_CURVE), resampled=False)
    numbers |= {f"exact: {name}": test.table_[name].tolist() for name in ALONG_THE_CURVE}
    return numbers | columns("by position", test.by_position_)


def of_subgroups(data, **options):
    curves, design = data()
    design = design.assign(half=pd.factorize(design["subject"])[0] // 2 % 2)
    test = sk.SubgroupTest("half", **DRAWS, **options).fit(curves, design)
    numbers = columns("table", test.table_, resampled=False)
    return numbers | attributes("test", test, ["curve_p_value_"])


def of_summary(data, *summary, **options):
    test = sk.SummaryTest(*summary, **DRAWS, **options).fit(*data())
    numbers = columns("contrasts", test.contrasts_)
    return numbers | columns("comparisons", test.comparisons_, resampled=False)


def of_analysis(data, **options):
    analysis = sk.analyze(*data(), test=sk.PROLIFICTest(n_resamples=499), random_state=1, **options)
    numbers = {}
    for name in ("estimates", "period_means", "period_effects"):
        numbers |= columns(name, analysis.tables[name], resampled=False)
    return numbers


CASES = {
    "contrasts: three arms": partial(of_contrasts, williams, ["(A + C) / 2 - B", "C - A"]),
    "contrasts: areas": partial(of_contrasts, williams, "C - A", summary=sk.SummaryTest("area")),
    "subgroups: differences": partial(of_subgroups, calendar),
    "subgroups: ratios": partial(of_subgroups, counts, family="poisson"),
    "summary: robust by design": partial(of_summary, calendar),
    "summary: incremental area": partial(of_summary, gappy, "incremental-area"),
    "summary: pairs": partial(of_summary, williams, compare="pairs"),
    "summary: trend": partial(of_summary, williams, compare="trend", doses=["B", "A", "C"]),
    "estimates: robust by design": partial(of_analysis, calendar),
    "estimates: allowing for carryover": partial(of_analysis, williams, carryover=True),
}
