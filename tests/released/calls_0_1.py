"""The calls of release 0.1.0, whose numbers are in ``0.1.0.json.gz``.

This module also runs against release 0.1.0, so it uses nothing but that release's public names
and the settings that the upgrade page gives for repeating it.
"""

import inspect
from functools import partial

import pandas as pd
from sklearn.pipeline import make_pipeline

import prolific_sk as sk
from tests.released.tables import run_command
from tests.released.trials import DESIGNS, trial, untidy_trial

_LATER = "compare" in inspect.signature(sk.PROLIFICTest).parameters
CONTROL = {"compare": "control"} if _LATER else {}
TESTS = {
    "default": partial(sk.PROLIFICTest, **CONTROL),
    "published": partial(sk.PROLIFICTest.as_published, **CONTROL),
    "bootstrap": sk.AdaptedZCTest,
    "chi2": partial(sk.AdaptedZCTest, null="chi2"),
}
COLUMNS = [
    *["explained_variance_ratio", "carryover_statistic", "carryover_p_value", "statistic"],
    *["p_value", "adjusted_p_value", "subjects", "curves_used", "curves_dropped", "curves_filled"],
    *["values_filled", "serial_correlation", "subject_period_share", "period_share"],
    *["variance_spread", "excess_kurtosis", "influence", "n_curves", "day", "position", "estimate"],
    *["lower", "upper", "standard_error", "pointwise_lower", "pointwise_upper"],
    *["n_subjects", "power", "n_trials", "arm"],
]
SETTINGS = {
    "no scan": {"scan": False},
    "no extra": {"n_extra": 0},
    "smooth": {"model__covariance": "smooth", "model__degree": 2},
    "independent": {"model__covariance": "independent", "fpca__n_components": 4},
    "passthrough": {"fpca": "passthrough"},
    "spectral, blind": {"null": "spectral"},
    "many draws": {"n_resamples": 9999, "alpha_carryover": 0.5},
}


def numbers(table):
    """The numeric columns that 0.1.0 had, row by row. Later releases may add others."""
    table = pd.DataFrame(table).select_dtypes("number")
    return table.loc[:, table.columns.isin(COLUMNS)].to_numpy(float).ravel().tolist()


def read_test(test, curves, design):
    """``exact`` must be repeated digit for digit, and ``close`` within its tolerance."""
    test.fit(curves, design)
    arms = [test.summary(arm) for arm in test.contrasts_.index]
    return {
        "exact": [
            *[test.global_p_value_, test.scan_p_value_, test.global_carryover_p_value_],
            *[*test.p_values_, *test.adjusted_p_values_, *test.carryover_p_values_],
            *numbers(test.contrasts_) + numbers(test.accounting_),
            *[value for table in arms for value in numbers(table.filter(like="p_value"))],
            *[float(test.exact_), float(test.reject_)],
        ],
        "close": [
            *[value for table in arms for value in numbers(table)],
            *numbers(test.diagnostics()) + numbers(test.influence()),
            *test.estimators_[0].fixed_effects_,
            test.score(curves, design),
        ],
    }


def of_design(test, design):
    return read_test(TESTS[test](n_resamples=499, random_state=1), *trial(design))


def of_setting(name):
    curves, design = trial("calendar")
    test = TESTS["default"](n_resamples=499, random_state=1).set_params(**SETTINGS[name])
    return read_test(test, curves[:, :3] if name == "passthrough" else curves, design)


def of_untidy(test):
    return read_test(TESTS[test](n_resamples=499, random_state=1), *untidy_trial())


def of_paper(test, seed):
    data = sk.make_crossover(50, 0.002, 1.0, seed)
    return read_test(TESTS[test](random_state=seed), *data)


def of_surfaces(design):
    model = sk.FunctionalCrossoverModel().fit(*trial(design))
    term = model.terms_[1]
    tables = [model.effect(term).iloc[::7], model.effect_size(term).to_frame().T]
    return {"exact": [], "close": [value for table in tables for value in numbers(table)]}


def of_planning(counts):
    if counts:
        pilot = sk.make_activity_trial(14, 0.0, random_state=0, n_days=3)
        test, options = make_pipeline(sk.ActivityProfile(), sk.PROLIFICTest()), {"effect": 0.04}
        options["effect_scale"] = "log"
    else:
        pilot, test, options = trial("calendar"), sk.PROLIFICTest(), {"effect": 0.04}
    table = sk.estimate_power(
        test, *pilot, n_subjects=[12, 20], n_trials=15, random_state=0, **options
    )
    return {"exact": numbers(table), "close": []}


def of_command(design, *flags):
    if design == "counts":
        curves, table = sk.make_activity_trial(12, random_state=0, n_days=3, as_frame=True)
        flags += ("--no-views",) * _LATER
    else:
        curves, table = trial(design)
    if "--effect" not in flags:
        flags += ("--compare", "control") * _LATER
    command = "power" if "--effect" in flags else "test"
    result = run_command(command, (curves, table), *flags)
    if command == "power":
        return {"exact": numbers(result["power"]), "close": []}
    sizes = pd.DataFrame(result["effect_sizes"])[["estimate", "standard_error", "lower", "upper"]]
    exact = [result["global_p_value"], *result["p_values"], *result["adjusted_p_values"]]
    return {"exact": exact + numbers(result["contrasts"]), "close": numbers(sizes)}


CASES = {f"{t}: {d}": partial(of_design, t, d) for t in TESTS for d in DESIGNS}
CASES |= {f"setting: {name}": partial(of_setting, name) for name in SETTINGS}
CASES |= {f"{test}: untidy": partial(of_untidy, test) for test in TESTS}
CASES |= {
    f"{test}: the paper's size, seed {seed}": partial(of_paper, test, seed)
    for test in ("default", "published")
    for seed in range(3)
}
CASES |= {f"surfaces: {design}": partial(of_surfaces, design) for design in DESIGNS}
CASES |= {
    "planning: curves": partial(of_planning, False),
    "planning: counts": partial(of_planning, True),
    "command: default": partial(of_command, "calendar"),
    "command: published": partial(of_command, "calendar", "--published", "--pve", "0.9"),
    "command: arms": partial(of_command, "Williams 3", "--control", "B"),
    "command: activity": partial(of_command, "counts", "--activity"),
    "command: window": partial(
        of_command, "counts", "--activity", "--no-cumulative", "--window", "06:00", "20:00"
    ),
    "command: power": partial(
        of_command, "calendar", "--effect", "0.04", "--subjects", "16", "--trials", "15"
    ),
}
