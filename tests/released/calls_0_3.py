"""The calls that release 0.3.0 added. ``python -m tests.released`` records their numbers."""

from functools import partial

from sklearn.pipeline import make_pipeline

import prolific_sk as sk
from tests.released.calls_0_2 import DRAWS, calendar, counts, gappy, gappy_counts, williams
from tests.released.tables import attributes, columns
from tests.released.trials import trial


def of_pointwise(data, along, **options):
    test = sk.PointwiseTest(along, **DRAWS, **options).fit(*data())
    return attributes("test", test, ["constant_p_value_"]) | columns("table", test.table_)


def of_carryover(data, test=lambda: None):
    fitted = sk.CarryoverTest(test(), **DRAWS).fit(*data())
    return attributes("test", fitted, ["p_value_", "exact_"], resampled=fitted.exact_)


def views_test():
    return make_pipeline(sk.ActivityViews(), sk.PROLIFICTest())


CASES = {
    "pointwise: position": partial(of_pointwise, calendar, "position"),
    "pointwise: day": partial(of_pointwise, calendar, "day"),
    "pointwise: three arms": partial(of_pointwise, williams, "position"),
    "pointwise: gaps": partial(of_pointwise, gappy, "position", bins=[0, 0.3, 0.6, 1]),
    "pointwise: ratios": partial(of_pointwise, gappy_counts, "position", family="poisson"),
    "carryover: washouts": partial(of_carryover, calendar),
    "carryover: views": partial(of_carryover, counts, views_test),
    "carryover: summary": partial(of_carryover, calendar, sk.SummaryTest),
    "carryover: Williams 3": partial(of_carryover, williams),
    "carryover: ABB/BAA": partial(of_carryover, partial(trial, "ABB/BAA")),
}
