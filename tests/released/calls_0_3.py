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


def of_analysis(data, **options):
    test = sk.PROLIFICTest(n_resamples=499)
    analysis = sk.analyze(*data(), test=test, random_state=1, robust="0.3.0", **options)
    result = analysis.to_dict()
    carryover = {name: [result["carryover_test"][name]] for name in ("p_value", "exact")}
    numbers = columns("carryover", carryover, resampled=carryover["exact"][0])
    numbers |= columns("estimates", analysis.tables["estimates"], resampled=False)
    for name in ("by_position", "by_day"):
        numbers |= columns(name, analysis.tables.get(name, []))
    return numbers


def of_share(data):
    test = sk.SummaryTest("share", between=(0, 2), robust=False, **DRAWS).fit(*data())
    return columns("contrasts", test.contrasts_)


def of_sized_surface(data):
    model = sk.FunctionalCrossoverModel("auto").fit(*data())
    size = model.effect_size().to_frame().T
    return attributes("model", model, ["n_grid_knots_"]) | columns("size", size, resampled=False)


def views_test():
    return make_pipeline(sk.ActivityViews(), sk.PROLIFICTest())


CASES = {
    "summary: share": partial(of_share, gappy),
    "surfaces: automatic basis": partial(of_sized_surface, calendar),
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
    "estimates: washouts": partial(of_analysis, calendar),
    "estimates: three arms": partial(of_analysis, williams),
    "estimates: activity": partial(of_analysis, counts, activity=True),
}
