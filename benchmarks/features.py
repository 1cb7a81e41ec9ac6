"""The time of every feature over that of a peer or a floor, within one run. Use an idle machine.

The peers are scikit-fda, MNE, and R's nlme and lme4; those that are not installed are left out.
OTHER_CHECKOUT names a checkout of another version, whose command is timed beside this one's.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import prolific_sk as sk
from benchmarks.placebo import count_trial, data_folder
from benchmarks.reading import HEADER
from benchmarks.speed import seconds, spread
from benchmarks.study import ROOT, Study, open_study

START = pd.Timestamp("2024-01-01")
FLOOR = "period means"
SEED = {"random_state": 0}
Work = Callable[[], Any]


def python(*arguments: object, checkout: Path | str = ROOT) -> None:
    """A new process that imports the package from a checkout."""
    environment = os.environ | {"PYTHONPATH": str(checkout), "MPLBACKEND": "agg"}
    command = [sys.executable, "-W", "ignore", *map(str, arguments)]
    subprocess.run(command, check=True, cwd=checkout, env=environment, capture_output=True)


def write_exports(folder: Path, counts: np.ndarray, design: pd.DataFrame) -> None:
    """The counts as ActiLife writes them, with three axes and steps, and their schedule."""
    n_days = design["day"].max()
    date = ((design["period"] - 1) * n_days + design["day"] - 1).to_numpy()
    (folder / "exports").mkdir()
    for subject, rows in design.groupby("subject").indices.items():
        days = np.zeros((4 * n_days, counts.shape[1]), int)  # a day that is lost has no counts
        days[date[rows]] = counts[rows]
        table = pd.DataFrame({share: days.ravel() // share for share in (1, 2, 3, 40)})
        text = HEADER.format(START) + table.to_csv(header=False, index=False)
        (folder / "exports" / f"{subject}.csv").write_text(text)
    periods = design[["subject", "period", "treatment"]].drop_duplicates()
    start = START + pd.to_timedelta((periods["period"] - 1) * n_days, "D")
    periods.assign(start=start, end=start + pd.Timedelta(days=n_days - 1)).to_csv(
        folder / "schedule.csv", index=False
    )


def period_means(curves: np.ndarray, design: pd.DataFrame, by: str = "period") -> pd.DataFrame:
    return pd.DataFrame(curves).groupby([design["subject"], design[by]]).mean()


def with_mne(curves: np.ndarray, design: pd.DataFrame) -> None:
    from mne.stats import permutation_t_test

    means = period_means(curves.reshape(len(curves), 24, -1).mean(axis=2), design, "treatment")
    differences = (means.xs(1, level=1) - means.xs(0, level=1)).dropna()
    permutation_t_test(differences.to_numpy(), 9999, verbose=False)


def with_scikit_fda(curves: np.ndarray) -> None:
    from skfda import FDataGrid
    from skfda.preprocessing.dim_reduction import FPCA

    FPCA(n_components=5).fit_transform(FDataGrid(curves))


def in_r(package: str, table: pd.DataFrame, folder: Path) -> float:
    """The seconds of the fit alone."""
    table.to_csv(folder / "values.csv", index=False)
    script = Path(__file__).with_name("peers.R")
    return float(subprocess.check_output(["Rscript", script, package, folder / "values.csv"]))


def estimators(counts: np.ndarray, design: pd.DataFrame) -> dict[str, tuple[Work, str]]:
    """What to time, and the name of its peer."""
    curves, totals = np.log1p(counts), np.log1p(counts.mean(axis=1))
    grouped = design.assign(group=pd.factorize(design["subject"])[0] % 4 // 2)

    def answer(test: Any, values: np.ndarray = curves, table: pd.DataFrame = design) -> Work:
        return lambda: test.fit(values, table).result_

    def grid_search() -> None:
        pipeline = make_pipeline(sk.ActivityViews(), sk.PROLIFICTest(**SEED))
        grid = {"prolifictest__fpca__pve": [0.9, 0.99], "prolifictest__model__n_knots": [2, 5]}
        GridSearchCV(pipeline, grid, cv=sk.SubjectKFold(3)).fit(counts, design)

    def report() -> None:
        sk.analyze(counts, design, activity=True, **SEED).to_html()

    settings = {"fpca__pve": [0.9, 0.99], "model__n_knots": [2, 5]}
    search = sk.PermutationSearch(sk.PROLIFICTest(), settings, **SEED)
    hours = [f"{hour:02}:00" for hour in range(25)]
    plain = {
        "`ActivityViews`": lambda: sk.ActivityViews().fit_transform(counts),
        "`PROLIFICTest`": answer(sk.PROLIFICTest(**SEED)),
        "`PermutationSearch`": answer(search),
        "`GridSearchCV`": grid_search,
        "`CarryoverTest`": answer(sk.CarryoverTest(**SEED)),
        "`SummaryTest`": answer(sk.SummaryTest(**SEED)),
        "`ContrastTest`": answer(sk.ContrastTest(["treatment - control"], **SEED)),
        "`SubgroupTest`": answer(sk.SubgroupTest("group", **SEED), table=grouped),
        "`CurveEquivalenceTest`": answer(sk.CurveEquivalenceTest(1.0)),
        "`FunctionalCrossoverModel`": lambda: sk.FunctionalCrossoverModel().fit(curves, design),
        "`check_trial`": lambda: sk.check_trial(counts, design),
        "`analyze`": lambda: sk.analyze(counts, design, activity=True, **SEED),
        "`analyze` and `to_html`": report,
    }
    model = sk.SmoothMixedModel(n_knots=5)
    return {
        "`MarginalFPCA`": (lambda: sk.MarginalFPCA().fit_transform(curves), "scikit-fda"),
        "`SmoothMixedModel`": (lambda: model.fit(design, totals), "nlme"),
        "`PointwiseTest`": (answer(sk.PointwiseTest(bins=hours, **SEED)), "MNE"),
        "`SubjectEffects`": (answer(sk.SubjectEffects(), totals[:, None], twice(design)), "lme4"),
    } | {name: (work, FLOOR) for name, work in plain.items()}


def twice(design: pd.DataFrame) -> pd.DataFrame:
    """The design as ABAB/BABA."""
    first = design.groupby("subject")["treatment"].transform("first")
    return design[["subject", "period", "day"]].assign(treatment=(first + design["period"]) % 2)


def commands(folder: Path, checkout: Path | str = ROOT) -> dict[str, Work]:
    files = [folder / "exports", "--design", folder / "schedule.csv"]
    test = ["test", *files, "--activity", "--seed", 1]
    each = {
        "`prolific check`": ["check", *files],
        "`prolific test --json`": [*test, "--json"],
        "`prolific test --report`": [*test, "--report", folder / "report.html"],
    }
    return {n: partial(python, "-m", "prolific_sk", *a, checkout=checkout) for n, a in each.items()}


def time_all(counts: np.ndarray, design: pd.DataFrame, repeats: int, quick: bool) -> pd.DataFrame:
    """Each feature's seconds, and its peer's."""
    design = design[["subject", "period", "day", "treatment", "carryover"]]
    curves, totals, timed = np.log1p(counts), np.log1p(counts.mean(axis=1)), {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_exports(folder, counts, design)
        paths = list((folder / "exports").iterdir())
        peers = {
            FLOOR: partial(period_means, curves, design),
            "`read_csv`": lambda: [len(pd.read_csv(path, skiprows=10)) for path in paths],
            "MNE": find_spec("mne") and partial(with_mne, curves, design),
            "scikit-fda": find_spec("skfda") and partial(with_scikit_fda, curves),
        }
        theirs = {name: seconds(work, repeats) for name, work in peers.items() if work}
        if shutil.which("Rscript") and not quick:
            theirs["nlme"] = in_r("nlme", design.assign(value=totals), folder)
            theirs["lme4"] = in_r("lme4", twice(design).assign(value=totals), folder)
        reading = {"`read_trial`": partial(sk.read_trial, paths, folder / "schedule.csv")}
        reading |= {} if quick else commands(folder)
        features = estimators(counts, design) | {n: (w, "`read_csv`") for n, w in reading.items()}
        for name, (work, peer) in features.items():
            timed[name] = {"peer": peer, "ours": seconds(work, repeats), "theirs": theirs.get(peer)}
    return pd.DataFrame.from_dict(timed, orient="index")


def against_other(checkout: str, counts: np.ndarray, design: pd.DataFrame) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as scratch:
        write_exports(Path(scratch), counts, design)
        ours, theirs = (commands(Path(scratch), path) for path in (ROOT, checkout))
        return {
            name: spread([seconds(work, 1) / seconds(theirs[name], 1) for _ in range(3)], 2)
            for name, work in ours.items()
        }


def run(study: Study, rng: np.random.Generator) -> None:
    def simulated(n_subjects: int) -> tuple[np.ndarray, pd.DataFrame]:
        size = {"n_subjects": 8, "n_days": 3} if study.quick else {"n_subjects": n_subjects}
        size = {"n_days": 20} | size
        return sk.make_activity_trial(effect=0.2, lost_days=0, dropout=0, random_state=rng, **size)

    if study.quick:
        small = usual = large = time_all(*simulated(8), 1, True)
    else:
        trials = [(count_trial(rng), 3), (simulated(58), 3), (simulated(580), 1)]
        small, usual, large = (time_all(*trial, repeats, False) for trial, repeats in trials)
    sizes = {"real steps": small, "cat study": usual, "ten times": large}
    table = pd.DataFrame({name: times["ours"] / times["theirs"] for name, times in sizes.items()})
    table["growth"] = large["ours"] / usual["ours"]
    table = table.map(lambda ratio: f"{ratio:.{0 if ratio >= 10 else 1 if ratio >= 1 else 2}f}")
    table.insert(0, "over", usual["peer"])
    study.report("features", table.reset_index(names="time of").to_dict("records"))
    print(f"\nSeconds:\n{pd.DataFrame({n: t['ours'] for n, t in sizes.items()}).round(3)}")
    if other := os.environ.get("OTHER_CHECKOUT"):
        study.show("time over the other checkout's", [against_other(other, *simulated(58))])


if __name__ == "__main__":
    with open_study("features", __doc__) as opened, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        data_folder()
        run(opened, np.random.default_rng())  # new data each time, so that nothing is tuned to them
