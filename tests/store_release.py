"""Store what a user of this release could store: ``python -m tests.store_release``.

It writes ``VERSION.pickle.gz`` and ``VERSION-plan/`` in ``tests/stored``, in the form that
``test_stored.py`` reads, and refuses to replace either. All the data are simulated.
"""

import contextlib
import gzip
import io
import json
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import prolific_sk as sk
from prolific_sk._cli import main

DRAWS = {"n_resamples": 99, "random_state": 0}
WILLIAMS_3 = ["ABC", "BCA", "CAB", "CBA", "ACB", "BAC"]
CURVE_TEST = (
    "[it.global_p_value_, *it.summary()['p_value'], *it.comparisons_['adjusted_p_value'], "
    "*it.channels_['adjusted_p_value'], *it.estimators_[0].fixed_effects_, "
    "*it.influence()['influence'], it.accounting_['curves_used'].sum(), "
    "len(it.conclusion() + it.methods()) > 50]"
)
ANALYSIS = (
    "[it.to_dict()['global_p_value'], *it.tables['effect_sizes']['estimate'], "
    "len(it.to_text()) > 50, len(it.to_html()) > 50]"
)


def fitted_estimators():
    """Curves, and pairs of an object and an expression in ``it`` and ``curves`` that reads it."""
    small = {"random_state": 0, "n_days": 2, "n_points": 8}
    curves, design = sk.make_crossover(12, 0.1, **small)
    three_arms = sk.make_crossover(12, 0.1, sequences=WILLIAMS_3, **small)
    channels = np.stack([curves, np.sin(curves)], axis=1)
    minutes, days = sk.make_activity_trial(10, random_state=0, n_days=2)
    counts = minutes.reshape(len(minutes), 24, 60).sum(axis=2)
    knots = {"n_grid_knots": 8, "n_day_knots": 2}
    primary = sk.SummaryTest(margin=2, **DRAWS)
    contrast = sk.ContrastTest(["C - A", "A - B"], **DRAWS)
    search = sk.PermutationSearch(sk.PROLIFICTest(), {"n_extra": [0, 3]}, **DRAWS)
    blind_search = GridSearchCV(
        make_pipeline(sk.ActivityProfile(), sk.PROLIFICTest(**DRAWS)),
        {"prolifictest__n_extra": [0, 3]},
        cv=sk.SubjectKFold(2),
        scoring=sk.make_power_scorer(1.0, 8, n_trials=1),
    )
    return curves, [
        (sk.PROLIFICTest(**DRAWS).fit(curves, design), CURVE_TEST),
        (sk.PROLIFICTest(**DRAWS).fit(channels, design), CURVE_TEST),
        (sk.PROLIFICTest(compare="pairs", **DRAWS).fit(*three_arms), CURVE_TEST),
        (sk.PROLIFICTest.as_published(**DRAWS).fit(curves, design), "it.p_values_"),
        (sk.AdaptedZCTest(**DRAWS).fit(curves, design), "it.p_values_"),
        (
            clone(search).fit(*three_arms),
            "[it.global_p_value_, *it.results_['p_value'], *it.comparisons_['adjusted_p_value']]",
        ),
        (
            sk.SmoothMixedModel().fit(design, curves[:, :2]),
            "it.coefficients_.to_numpy().ravel()",
        ),
        (sk.MarginalFPCA().fit(curves, design), "np.abs(it.transform(curves))"),
        (
            (sk.SmoothMixedModel().fit(design, curves[:, 0]), design),
            "it[0].predict(it[1])",
        ),
        (
            (sk.ActivityViews().fit(counts), counts[:3]),
            "it[0].transform(it[1]).fillna(0).to_numpy()",
        ),
        (
            sk.FunctionalCrossoverModel(**knots).fit(*three_arms),
            "[*it.effect('A')['upper'], *it.effect_size('A')]",
        ),
        (
            sk.FunctionalCrossoverModel(family="poisson", **knots).fit(counts, days),
            "[*it.effect()['ratio_upper'], *it.effect_size(), *it.difference(total=True)]",
        ),
        (
            sk.SummaryTest("area", margin=2, **DRAWS).fit(curves, design),
            "[it.p_value_, it.margin_p_value_, it.estimate_, len(it.conclusion()) > 50]",
        ),
        (
            sk.CurveEquivalenceTest(2).fit(curves, design),
            "[*it.contrasts_['upper'], it.equivalent_]",
        ),
        (
            sk.PointwiseTest(**DRAWS).fit(*three_arms),
            "[it.constant_p_value_, *it.table_['adjusted_p_value'], *it.table_['upper']]",
        ),
        (sk.CarryoverTest(**DRAWS).fit(curves, design), "[it.p_value_, it.exact_]"),
        (
            contrast.fit(*three_arms),
            "[*it.table_['upper'], *it.table_['curve_p_value'], *it.by_position_['upper']]",
        ),
        (
            sk.SubgroupTest("half", **DRAWS).fit(curves, with_halves(design)),
            "[*it.table_['upper'], it.p_value_, it.curve_p_value_]",
        ),
        (
            sk.check_trial(np.where(curves > np.quantile(curves, 0.99), 999, curves), design),
            "[len(it.findings), *it.outcomes['highest'], len(it.to_text()) > 50]",
        ),
        (
            sk.analyze(
                three_arms[0],
                with_halves(three_arms[1]),
                test=sk.PROLIFICTest(**DRAWS),
                primary=contrast,
                subgroups=["half"],
            ),
            ANALYSIS,
        ),
        (sk.analyze(*three_arms, test=sk.PROLIFICTest(**DRAWS), primary=primary), ANALYSIS),
        (sk.analyze(counts, days, activity=True, test=sk.PROLIFICTest(**DRAWS)), ANALYSIS),
        (sk.analyze(curves, design, test=search, primary=sk.CurveEquivalenceTest(2)), ANALYSIS),
        (sk.analyze(counts, days, test=blind_search, by_subject=True), ANALYSIS),
        (sk.SubjectEffects().fit(curves, design), "[it.sd_, it.p_value_, *it.table_['upper']]"),
    ]


def with_halves(design):
    return design.assign(half=design["subject"] > 6)


def pickled_cases():
    curves, estimators = fitted_estimators()
    cases = [
        (estimator, expression, np.asarray(evaluate(expression, estimator, curves), float))
        for estimator, expression in estimators
    ]
    return gzip.compress(pickle.dumps((curves, cases), protocol=5), mtime=0)


def evaluate(expression, estimator, curves):
    return eval(expression, {"it": estimator, "curves": curves, "np": np})


def write_plan(folder):
    """A trial's file, the plan that the command saves for it, and the result of that plan."""
    curves, design = sk.make_crossover(
        12, 0.05, random_state=0, sequences=["AB", "BA"], n_days=1, n_points=6
    )
    arms = design["treatment"].map({0: "reference", 1: "test"})
    values = pd.DataFrame(20 + curves, columns=[-1, 0, 1, 2, 4, 8]).round(2)
    table = design[["subject", "period"]].assign(arm=arms).join(values)
    table.to_csv(folder / "simulated.csv", index=False)
    options = "--seed 1 --baseline -1 0 --summary area --log --margin 0.8 1.25 --control reference"
    with contextlib.chdir(folder):
        run("simulated.csv", *options.split(), "--save-plan", "plan.toml")
        result = json.loads(run("--plan", "plan.toml", "--json"))
    expected = {name: result[name] for name in ("global_p_value", "p_values", "seed")}
    expected["estimate"] = result["effect_sizes"][0]["estimate"]
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


def run(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(["test", *arguments]) == 0
    return printed.getvalue()


def store(folder):
    pickles, plan = folder / f"{sk.__version__}.pickle.gz", folder / f"{sk.__version__}-plan"
    if pickles.exists() or plan.exists():
        sys.exit(f"Release {sk.__version__} is stored already. Raise the version first.")
    # Nothing is written until everything has worked, as a partial record could not be remade.
    contents = pickled_cases()
    with tempfile.TemporaryDirectory() as draft:
        write_plan(Path(draft))
        plan.mkdir()
        for path in Path(draft).iterdir():
            (plan / path.name).write_bytes(path.read_bytes())
    pickles.write_bytes(contents)
    return pickles, plan


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    print("Stored", *store(Path(__file__).with_name("stored")))
