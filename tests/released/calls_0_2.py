"""The calls that release 0.2.0 added, whose numbers are in ``0.2.0.json.gz``.

They use public names only. Where a later release changes a default, the call gets the setting
that the upgrade page gives for repeating 0.2.0.
"""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

import prolific_sk as sk
from tests.released.tables import attributes, columns, run_command
from tests.released.trials import WILLIAMS_3, trial, untidy_trial

DRAWS = {"n_resamples": 499, "random_state": 1}
HOURS = [-1, 0, 0.5, 1, 2, 4, 8, 12]


def counts(n_subjects=12, effect=0.3, gaps=False):
    """Three days a period, in epochs of ten minutes."""
    minutes, design = sk.make_activity_trial(
        n_subjects, effect, random_state=2, n_days=3, as_frame=True
    )
    epochs = minutes.to_numpy(float).reshape(len(minutes), -1, 10).sum(axis=2)
    if gaps:
        epochs[::5, 50:62] = np.nan
    return pd.DataFrame(epochs, columns=minutes.columns[::10]), design


def concentrations(sequences=("AB", "BA"), gaps=False):
    """One positive curve a period, on an uneven grid that starts before the dose."""
    curves, design = sk.make_crossover(
        18, 0.03, random_state=4, sequences=sequences, n_days=1, n_points=8, dropout=0.15
    )
    if gaps:
        curves[::7, 4] = np.nan
    return pd.DataFrame(np.exp(2 + curves / 4), columns=HOURS), design


def doses():
    curves, design = concentrations(WILLIAMS_3)
    names = design["treatment"].map({"B": "0 mg", "A": "10 mg", "C": "40 mg"})
    return curves, design.assign(treatment=pd.Categorical(names, ["0 mg", "10 mg", "40 mg"]))


def channels(name):
    curves, design = trial(name)
    return np.stack([curves, np.sin(curves[:, ::-1])], axis=1), design


def gappy():
    curves, design = trial("dropout")
    curves[::4, 5:12] = np.nan
    return curves, design


def active_epochs():
    curves, design = counts(gaps=True)
    return (curves > 100.5).astype(float).where(curves.notna()), design


def read_test(test):
    names = ["global_p_value_", "scan_p_value_", "global_carryover_p_value_", "smallest_p_value_"]
    names += ["p_values_", "adjusted_p_values_", "carryover_p_values_", "exact_", "reject_"]
    numbers = attributes("test", test, [*names, "n_subjects_", "n_curves_"])
    for table in ("comparisons_", "contrasts_", "channels_", "accounting_"):
        numbers |= columns(table, getattr(test, table))
    return numbers | columns("summary", test.summary())


def of_test(data, **options):
    return read_test(sk.PROLIFICTest(**DRAWS, **options).fit(*data()))


def of_views(data, **options):
    curves, design = data()
    pipeline = make_pipeline(sk.ActivityViews(**options), sk.PROLIFICTest(**DRAWS))
    numbers = read_test(pipeline.fit(curves, design)[-1])
    views = pipeline[0].transform(curves)
    for view in views.columns.unique(0):
        numbers |= columns(view, {"mean": views[view].mean(), "sd": views[view].std()})
    return numbers


def of_surfaces(data, window, **options):
    model = sk.FunctionalCrossoverModel(**options).fit(*data())
    term = next(iter(model.arm_terms_.values()))
    sizes = [model.effect_size(name) for name in model.terms_]
    sizes.append(model.effect_size(term, window=window, level=0.9))
    differences = [model.difference(term), model.difference(term, window=window, total=True)]
    numbers = columns("effect", model.effect(term)) | columns("effect_size", sizes)
    return numbers | columns("difference", differences)


def read_summary(test):
    names = ["p_value_", "reject_", "exact_", "model_p_value_", "margin_p_value_", "equivalent_"]
    numbers = attributes("summary", test, [*names, "estimate_", "interval_", "level_"])
    return numbers | columns("arms", test.contrasts_) | columns("values", test.summaries_)


def of_summary(data, *summary, **options):
    return read_summary(sk.SummaryTest(*summary, **DRAWS, **options).fit(*data()))


def with_baseline():
    return sk.adjust_for_baseline(*concentrations(), window=(-1, 0))


def of_equivalence(data, margin, **options):
    test = sk.CurveEquivalenceTest(margin, **options).fit(*data())
    numbers = attributes("test", test, ["p_value_", "equivalent_", "level_"], resampled=False)
    numbers |= columns("arms", test.contrasts_, resampled=False)
    return numbers | columns("bounds", test.bounds_, resampled=False)


def read_power(table):
    """A power is a share of decisions, and its standard error follows from it."""
    return columns("power", pd.DataFrame(table)[["n_subjects", "power", "n_trials"]])


def of_power(test, data, effect, **options):
    table = sk.estimate_power(test(), *data(), effect, 12, n_trials=8, random_state=0, **options)
    return read_power(table)


def views_test():
    return make_pipeline(sk.ActivityViews(), sk.PROLIFICTest(n_resamples=199))


def of_target(search, *arguments, **options):
    test = sk.SummaryTest(n_resamples=99)
    target = getattr(sk, search)(
        test, *concentrations(), *arguments, n_trials=20, random_state=0, **options
    )
    names = ["estimate", "lower", "upper", "ratio", "ratio_lower", "ratio_upper"]
    return attributes("target", target, names) | columns("curve", target.curve)


def read_json(result):
    numbers = {}
    for name in ("global_p_value", "p_values", "adjusted_p_values", "reject", "exact", "n_curves"):
        numbers |= columns("result", {name: np.ravel(result[name])})
    tables = ["contrasts", "comparisons", "channels", "effect_sizes", "ratios", "differences"]
    for name in [*tables, "accounting", "sequence_counts"]:
        numbers |= columns(name, result.get(name, []))
    if primary := result["primary"]:
        numbers |= columns("primary", primary["contrasts"], primary["test"] == "SummaryTest")
    return numbers


def of_analysis(data, primary=None, **options):
    test = sk.PROLIFICTest(n_resamples=499)
    analysis = sk.analyze(
        *data(), test=test, primary=primary and primary(), random_state=1, **options
    )
    numbers = read_json(analysis.to_dict())
    for name in ("directions", "effects", "ratio_effects"):
        numbers |= columns(name, analysis.tables.get(name, []))
    return numbers


def of_command(data, flags):
    return read_json(run_command("test", data(), "--resamples", "499", *flags.split()))


def of_power_command(data, flags):
    flags = f"--subjects 12 --trials 6 --resamples 199 {flags}"
    return read_power(run_command("power", data(), *flags.split())["power"])


def bioequivalence():
    return sk.SummaryTest("area", log=True, margin=(0.8, 1.25), n_resamples=499)


williams, calendar = partial(trial, "Williams 3"), partial(trial, "calendar")
three_arms, pilot = partial(concentrations, WILLIAMS_3), partial(counts, 14, 0.0)
gappy_counts, evening = partial(counts, gaps=True), ("17:00", "22:00")
# The documented setting for the interval that these releases gave where an arm is repeated.
LM = {"robust": False}
SEVERAL_ARMS = ["Williams 3", "Williams 4", "Latin square", "parallel, three arms"]

CASES = {f"arms: overall, {d}": partial(of_test, partial(trial, d)) for d in SEVERAL_ARMS}
CASES |= {
    "arms: pairs": partial(of_test, williams, compare="pairs"),
    "arms: trend in order": partial(of_test, williams, compare="trend", doses=["B", "A", "C"]),
    "arms: trend in doses": partial(
        of_test, williams, compare="trend", doses={"B": 0, "A": 1, "C": 5}
    ),
    "arms: trend in named doses": partial(of_test, doses, compare="trend"),
    "channels: two arms": partial(of_test, partial(channels, "calendar")),
    "channels: three arms": partial(of_test, partial(channels, "Williams 3")),
    "views: default": partial(of_views, counts),
    "views: gaps": partial(of_views, gappy_counts),
    "views: threshold": partial(of_views, counts, threshold=100.5),
    "ratios: counts": partial(of_surfaces, counts, evening, family="poisson"),
    "ratios: gaps": partial(of_surfaces, gappy_counts, evening, family="poisson"),
    "ratios: three arms": partial(of_surfaces, three_arms, (1, 8), family="poisson"),
    "ratios: odds": partial(of_surfaces, active_epochs, evening, family="binomial"),
    "surfaces: differences": partial(of_surfaces, calendar, (0.2, 0.6)),
    "surfaces: gaps": partial(of_surfaces, gappy, (0.2, 0.6)),
    "surfaces: untidy": partial(of_surfaces, untidy_trial, (5, 30)),
    "summary: mean": partial(of_summary, calendar, **LM),
    "summary: window and days": partial(
        of_summary, calendar, window=(0.2, 0.6), days=(0.2, 0.8), **LM
    ),
    "summary: untidy": partial(of_summary, untidy_trial, **LM),
    "summary: carryover": partial(of_summary, williams, carryover=True),
    "summary: parallel": partial(of_summary, partial(trial, "parallel"), robust=True),
    "summary: area": partial(of_summary, concentrations, "area", log=True, margin=(0.8, 1.25)),
    "summary: area with gaps": partial(of_summary, partial(concentrations, gaps=True), "area"),
    "summary: peak": partial(of_summary, three_arms, "peak", alternative="greater", margin=1),
    "summary: function": partial(of_summary, concentrations, lambda _, values: np.ptp(values)),
    "summary: baseline": partial(of_summary, with_baseline, "area", window=(1, 8)),
    "summary: channel": partial(of_summary, partial(channels, "calendar"), channel=1, **LM),
    "equivalence: two arms": partial(of_equivalence, calendar, 0.5),
    "equivalence: three arms": partial(of_equivalence, three_arms, (None, 2), window=(0, 8)),
    "equivalence: gaps": partial(of_equivalence, gappy, 0.5, days=(0, 0.6)),
    "power: ratio": partial(of_power, views_test, pilot, 1.15, effect_scale="ratio"),
    "power: bouts": partial(
        of_power, views_test, pilot, 1.25, effect_scale="bouts", effect_spread=0.5
    ),
    "power: fewer bouts, gaps": partial(
        of_power, views_test, gappy_counts, 0.8, effect_scale="bouts", dropout=0.2
    ),
    "power: arms": partial(
        of_power,
        lambda: sk.PROLIFICTest(n_resamples=199),
        calendar,
        {"A": 0.02, "C": 0.04},
        sequences=WILLIAMS_3,
    ),
    "power: margin": partial(of_power, bioequivalence, concentrations, 1.15, effect_scale="ratio"),
    "targets: subjects": partial(of_target, "required_subjects", 0.8, max_subjects=60),
    "targets: detectable ratio": partial(
        of_target, "detectable_effect", 1.1, 12, effect_scale="ratio"
    ),
    "power: command": partial(of_power_command, pilot, "--activity --effect 20%"),
    "analyze: arms": partial(of_analysis, williams),
    "analyze: channels": partial(of_analysis, partial(channels, "AB/BA")),
    "analyze: activity": partial(of_analysis, gappy_counts, activity=True),
    "analyze: primary": partial(of_analysis, concentrations, bioequivalence, baseline=(-1, 0)),
    "analyze: command, views": partial(of_command, counts, "--activity"),
    "analyze: command, trend": partial(of_command, williams, "--control B --doses B=0 A=1 C=5"),
    "analyze: command, peak": partial(
        of_command, three_arms, "--control B --summary peak --log --margin 0.8 1.25 --compare pairs"
    ),
    "analyze: command, equivalence": partial(
        of_command, concentrations, "--curve-equivalence --margin 3 --baseline -1 0"
    ),
}
