"""PointwiseTest: false claims about time, power and coverage, and real data with known answers.

The comparison with spm1d and MNE needs those packages, and is left out without them.
"""

import importlib.util
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import rdata

from benchmarks.placebo import data_folder, step_counts
from benchmarks.study import Study, cached, open_study, rate
from prolific_sk import PointwiseTest, make_design, read_trial
from prolific_sk._questions.bin_inference import PointwiseDetails
from prolific_sk._questions.pointwise import Stretch, find_claims, time_course
from prolific_sk._trial.columns import with_covariates
from prolific_sk._trial.grid import clock_labels

ALPHA = 0.05
RESAMPLES = 999
HOURS, DAYS = np.arange(24), np.arange(1, 8)
QUARTER_HOURS = clock_labels(np.arange(96) / 4)
PAPER = ("A-B-", "B-A-")
WILLIAMS = ("ABDC", "BCAD", "CDBA", "DACB")
THREE_ARMS = ("ABC", "ACB", "BAC", "BCA", "CAB", "CBA")


@dataclass(frozen=True)
class Scenario:
    """Arm A multiplies the counts by ``ratios``: by hour, or by day of treatment and of washout.

    With ``sedation``, a ratio is instead the chance that a quarter of an hour stays as it was.
    """

    along: str
    ratios: np.ndarray
    sedation: bool = False


def by_hour(first: int, last: int, ratio: float, otherwise: float = 1.0) -> np.ndarray:
    return np.where((first <= HOURS) & (last > HOURS), ratio, otherwise)


def by_day(treatment: np.ndarray | float, washout: np.ndarray | float = 1.0) -> np.ndarray:
    return np.concatenate([treatment * np.ones(7), washout * np.ones(7)])


EVENING = Scenario("position", by_hour(18, 22, 2))
SHARP = {
    "× 3, 12:00 to 13:00": Scenario("position", by_hour(12, 13, 3)),
    "× 2, 18:00 to 22:00": EVENING,
    "× 1.5 from day 4": Scenario("day", by_day(np.where(DAYS >= 4, 1.5, 1))),
}
CONSTANT = {
    "× 1.4, by hour": Scenario("position", by_hour(0, 24, 1.4)),
    "× 1.4, by day": Scenario("day", by_day(1.4)),
}
OTHERS = {
    "× 0.33, 05:00 to 08:00": Scenario("position", by_hour(5, 8, 1 / 3)),
    "half still, 08:00 to 12:00": Scenario("position", by_hour(8, 12, 0.5), sedation=True),
    "× 2, but × 10 at 12:00": Scenario("position", by_hour(12, 13, 10, 2)),
    "× 2, but × 6 on day 3": Scenario("day", by_day(np.where(DAYS == 3, 6, 2))),
    "× 1.6 on washout days 1 to 3 only": Scenario("day", by_day(1, np.where(DAYS <= 3, 1.6, 1))),
    "30% still, by hour": Scenario("position", by_hour(0, 24, 0.7), sedation=True),
    "30% still, by day": Scenario("day", by_day(0.7), sedation=True),
}


@cached
def quarter_hours() -> tuple[np.ndarray, pd.DataFrame]:
    counts, design = step_counts()
    return counts.reshape(len(counts), 96, 15).sum(axis=2), design


def make_trial(
    rng: np.random.Generator, scenario: Scenario, n_subjects: int, sequences: tuple[str, ...]
) -> tuple[np.ndarray, pd.DataFrame]:
    """Subjects' responses, on the log scale, are multiplied by a gamma variable of shape 4."""
    counts, days = quarter_hours()
    # Trials of under 12 are drawn from the subjects who have all four periods.
    lacking = days.groupby("subject", sort=False)["period"].nunique().to_numpy() < 4
    ranks = np.argsort(np.argsort(rng.random(33) + lacking * (n_subjects < 12)))
    subject = ranks[pd.factorize(days["subject"])[0]]
    kept = (subject < n_subjects) & (days["period"] <= len(sequences[0])).to_numpy()
    counts, subject = counts[kept], subject[kept]
    period, day = days.loc[kept, ["period", "day"]].to_numpy().T
    table = np.array([list(sequence.replace("-", "B")) for sequence in sequences])
    sequence = subject % len(sequences)
    arm, before = (
        table[sequence, period - 1],
        np.where(period > 1, table[sequence, period - 2], "B"),
    )
    treated, after = (arm == "A")[:, None], (before == "A")[:, None]
    if scenario.along == "position":
        ratios = np.where(treated, np.repeat(scenario.ratios, 4), 1)
    else:
        during, later = scenario.ratios.reshape(2, 7)[:, day - 1, None]
        ratios = np.where(treated, during, 1) * np.where(after, later, 1)
    response = rng.gamma(4, 1 / 4, n_subjects)[subject, None]
    if scenario.sedation:
        counts = counts * (rng.random(counts.shape) >= (1 - ratios) * response)
    else:
        counts = np.floor(counts * ratios**response + rng.random(counts.shape))
    arms = sorted(set(table.ravel()), key=lambda name: (name != "B", name))
    design = pd.DataFrame(
        {
            "subject": subject,
            "period": period,
            "day": day,
            "sequence": sequence,
            "treatment": pd.Categorical(arm, arms, ordered=True)
            if len(arms) > 2
            else 1 * treated[:, 0],
            "carryover": 1 * (before != "B"),
        }
    )
    return counts, design.drop(columns="carryover") if len(arms) > 2 else design


def plain_max_t(counts: np.ndarray, design: pd.DataFrame, along: str, rng) -> list[np.ndarray]:
    """Step-down max-t on log(1 + a period's mean count), counted by the minute and by the hour."""
    hours = pd.DataFrame(counts.reshape(len(counts), 24, 4).sum(axis=2))
    keys = [design["subject"], design["period"]]
    if along == "position":
        means = hours.groupby(keys).mean()
    else:
        means = hours.mean(axis=1).groupby([*keys, design["day"]]).mean().unstack()
    sequence = design.groupby("subject")["sequence"].first()
    full = pd.MultiIndex.from_product([sequence.index, [1, 2, 3, 4]])
    means = means.reindex(full).to_numpy().reshape(len(sequence), 4, -1)
    groups = np.tile(sequence.to_numpy(float), (RESAMPLES + 1, 1))
    groups[1:] = rng.permuted(groups[1:], axis=1)
    results = []
    for logs in (np.log1p(means / 60), np.log1p(means)):
        contrasts = logs[:, 0] - logs[:, 2]
        if along == "day":
            contrasts = np.hstack([contrasts, logs[:, 1] - logs[:, 3]])
        seen = ~np.isnan(contrasts)
        centred = np.nan_to_num(contrasts - np.nanmean(contrasts, axis=0))
        n, n_second = seen.sum(axis=0), groups @ seen
        # The squared correlation with the sequence gives the two-sample t.
        spread = n_second * (1 - n_second / n) * np.sum(centred**2, axis=0)
        explained = (groups @ centred) ** 2 / np.maximum(spread, 1e-12)
        results.append(step_down(explained * (n - 2) / np.maximum(1 - explained, 1e-12)))
    return results


def step_down(statistics: np.ndarray) -> np.ndarray:
    """From assignments by bins, with the observed assignment first."""
    order = np.argsort(statistics[0])
    largest = np.maximum.accumulate(statistics[:, order], axis=1)
    shares = np.mean(largest >= statistics[0, order] - 1e-9, axis=0)
    return np.maximum.accumulate(shares[::-1])[::-1][np.argsort(order)]


def holds(table: pd.DataFrame, truth: np.ndarray, prefix: str = "") -> np.ndarray:
    """A missing bound claims nothing."""
    lower, upper = (table[prefix + end].to_numpy() for end in ("lower", "upper"))
    return ~((lower > truth) | (upper < truth))


def judge_bins(details: PointwiseDetails, truth: np.ndarray) -> dict[str, float]:
    table = details.table
    significant = (table["adjusted_p_value"] <= ALPHA).to_numpy()
    return {
        "false": significant[truth == 0].any(),
        "found": significant[truth != 0].mean() if truth.any() else np.nan,
        "simultaneous": holds(table, truth).all(),
        "pointwise": holds(table, truth, "pointwise_").mean(),
        "varies": details.constant_p_value <= ALPHA,
    }


def judge_sentence(details: PointwiseDetails, truth: np.ndarray) -> dict[str, float]:
    """Which claims the printed line makes, and whether they are wrong."""
    [claims] = find_claims(details)
    start, end, terms = (details.table[name].to_numpy() for name in ("start", "end", "term"))

    def inside(stretch: Stretch, term: str = "treatment") -> np.ndarray:
        return (start >= stretch.start) & (end <= stretch.end) & (terms == term)

    def wrong(stretches: tuple[Stretch, ...], term: str = "treatment") -> bool:
        return any((np.sign(truth[inside(item, term)]) != item.sign).any() for item in stretches)

    missed_peak = False
    if claims.peak is not None:
        named = np.any([inside(stretch) for stretch in claims.stretches], axis=0)
        missed_peak = np.abs(truth[inside(claims.peak)]).max() < np.abs(truth[named]).max()
    return {
        "times": bool(claims.stretches),
        "times wrong": wrong(claims.stretches),
        "peak": claims.peak is not None,
        "peak wrong": missed_peak,
        "first day": claims.first_day is not None,
        "first day wrong": claims.first_day is not None and wrong(claims.stretches),
        "washout": bool(claims.washout),
        "washout wrong": wrong(claims.washout, "carryover"),
    }


def paper_trial(scenario: Scenario, n_subjects: int, rng: np.random.Generator) -> dict[str, float]:
    counts, design = make_trial(rng, scenario, n_subjects, PAPER)
    test = PointwiseTest(
        scenario.along,
        family="poisson",
        grid=QUARTER_HOURS,
        n_resamples=RESAMPLES,
        random_state=rng,
    ).fit(counts, design)
    truth = np.log(scenario.ratios)
    details = test.result_.details
    result = judge_bins(details, truth) | judge_sentence(details, truth)
    # The mean of exp(truth * response), which exceeds the typical subject's ratio.
    mean_ratio = truth if scenario.sedation else -4 * np.log1p(-truth / 4)
    result["mean ratio"] = holds(details.table, mean_ratio).all()
    for unit, p_values in zip(("minute", "hour"), plain_max_t(counts, design, scenario.along, rng)):
        result[f"found by {unit}"] = np.mean(p_values[truth != 0] <= ALPHA)
    return result


def mean_and_error(values: pd.Series) -> str:
    return f"{values.mean():.3f} ({values.sem():.3f})"


def study_claims(study: Study) -> None:
    bins, sentences = [], []
    for scenarios, n_trials in [(SHARP | CONSTANT, 1000), (OTHERS, 200)]:
        for name, scenario in scenarios.items():
            for n_subjects in (33, 12):
                work = partial(paper_trial, scenario, n_subjects)
                runs = study.run(f"{name}, {n_subjects}", work, n_trials)
                labels = {"effect": name, "subjects": n_subjects, "trials": len(runs)}
                plain = max(runs["found by minute"], runs["found by hour"], key=np.mean)
                bins.append(
                    labels
                    | {
                        "false bin": rate(runs["false"]) if (scenario.ratios == 1).any() else "",
                        "share found": mean_and_error(runs["found"]),
                        "share found by max-t": mean_and_error(plain),
                        "hold the typical ratio": rate(runs["simultaneous"]),
                        "hold the mean ratio": rate(runs["mean ratio"]),
                        "pointwise": mean_and_error(runs["pointwise"]),
                    }
                )
                kinds = [
                    "times",
                    "peak",
                    *(["first day", "washout"] if scenario.along == "day" else []),
                ]
                sentences.append(
                    labels
                    | {"varies": rate(runs["varies"])}
                    | {kind: f"{rate(runs[kind])}; {rate(runs[f'{kind} wrong'])}" for kind in kinds}
                )
    study.report(
        "when: bins", bins, lambda row: row["effect"] not in OTHERS and " by " not in row["effect"]
    )
    study.report(
        "when: sentences",
        sentences,
        lambda row: row["effect"] not in OTHERS and row["subjects"] == 33,
    )


@dataclass(frozen=True)
class Variant:
    """Another design or kind of outcome. ``change`` is "gaps", "unordered" or "covariate"."""

    n_subjects: int
    sequences: tuple[str, ...] = PAPER
    family: str = "poisson"
    change: str | None = None
    carryover: bool = False


VARIANTS = {
    "a fifth of each day missing": Variant(33, change="gaps"),
    "no order; 7 days against 21": Variant(33, change="unordered"),
    "parallel groups": Variant(33, ("A", "B")),
    "three arms": Variant(33, THREE_ARMS),
    "Williams square of four arms": Variant(16, WILLIAMS),
    "ABB/BAA, with carryover": Variant(33, ("ABB", "BAA"), carryover=True),
    "binomial": Variant(33, family="binomial"),
    "Gaussian, with a baseline": Variant(12, ("AB", "BA"), "gaussian", "covariate"),
    "Gaussian": Variant(8, ("AB", "BA"), "gaussian"),
    "Gaussian, Williams square": Variant(8, WILLIAMS, "gaussian"),
    "Gaussian, three arms": Variant(6, THREE_ARMS, "gaussian"),
}


def variant_trial(variant: Variant, constant: bool, rng: np.random.Generator) -> dict[str, float]:
    """A's effect is from 18:00 to 22:00, or constant. It is a shift of log counts or log odds."""
    scenario = CONSTANT["× 1.4, by hour"] if constant else EVENING
    none = Scenario("position", np.ones(24))
    counts, design = make_trial(
        rng,
        scenario if variant.family == "poisson" else none,
        variant.n_subjects,
        variant.sequences,
    )
    treated = design["treatment"].isin([1, "A"]).to_numpy()[:, None]
    truth = np.log(scenario.ratios)
    response = rng.gamma(4, 1 / 4, 33)[design["subject"], None]
    truth *= 2 if variant.family == "gaussian" else 1
    shift = treated * response * np.repeat(truth, 4)
    if variant.change == "covariate":
        level = pd.Series(np.log1p(counts).mean(axis=1) + rng.normal(size=len(counts)))
        design["baseline"] = level.groupby([design["subject"], design["period"]]).transform("mean")
        design = with_covariates(design, ["baseline"])
    if variant.family == "gaussian":
        counts = np.log1p(counts) + shift
    elif variant.family == "binomial":
        # Simulated 0/1 values, whose odds follow each subject's usual day.
        usual = pd.DataFrame(counts).groupby(design["subject"]).transform("mean").to_numpy()
        odds = usual / 200 * np.exp(shift)
        counts = 1.0 * (rng.random(odds.shape) < odds / (1 + odds))
    if variant.carryover:
        counts = counts * np.where(design[["carryover"]], 1.5, 1)
    if variant.change == "gaps":
        since = (np.arange(96) - rng.integers(96, size=(len(counts), 1))) % 96
        counts = np.where(since < 19, np.nan, counts)
    elif variant.change == "unordered":
        design = design[["subject", "treatment"]]
    test = PointwiseTest(
        family=variant.family,
        carryover=variant.carryover,
        grid=QUARTER_HOURS,
        n_resamples=RESAMPLES,
        random_state=rng,
    ).fit(counts, design)
    details = test.result_.details
    return judge_bins(details, np.pad(truth, (0, len(details.table) - 24)))


def study_designs(study: Study) -> None:
    rows = []
    for name, variant in VARIANTS.items():
        sharp, constant = (
            study.run(f"{name}, constant={flat}", partial(variant_trial, variant, flat), 200)
            for flat in (False, True)
        )
        rows.append(
            {
                "design": name,
                "subjects": variant.n_subjects,
                "false bin": rate(sharp["false"]),
                "share found": mean_and_error(sharp["found"]),
                "hold the truth": rate(sharp["simultaneous"]),
                "varies": rate(sharp["varies"]),
                "constant: hold the truth": rate(constant["simultaneous"]),
                "constant: varies": rate(constant["varies"]),
            }
        )
    study.show("when: designs", rows)


def spans(positions: np.ndarray, marked: np.ndarray) -> str:
    runs = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    return ", ".join(f"{positions[a]:g} to {positions[b - 1]:g}" for a, b in runs) or "none"


def compare_pairs(
    name: str, curves: pd.DataFrame, design: pd.DataFrame, quick: bool
) -> dict[str, str]:
    """The significant stretches of paired curves, here and in other packages."""
    test = PointwiseTest(n_resamples=RESAMPLES if quick else 2**15, random_state=0).fit(
        curves, design
    )
    table = test.table_
    positions = table["start"].to_numpy()
    means = curves.groupby([design["treatment"], design["subject"]]).mean()
    differences = (means.loc[1] - means.loc[0]).to_numpy()
    row = {"data": name, "PointwiseTest": spans(positions, table["adjusted_p_value"] <= ALPHA)}
    if importlib.util.find_spec("mne"):
        from mne.stats import permutation_t_test

        p_values = permutation_t_test(differences, n_permutations="all", verbose=False)[1]
        row["MNE, max-t"] = spans(positions, p_values <= ALPHA)
    if importlib.util.find_spec("spm1d"):
        from spm1d.stats import ttest

        field = ttest(differences).inference(ALPHA, two_tailed=True)
        row["spm1d, random fields"] = spans(positions, np.abs(field.z) > field.zstar)
    largest = table["estimate"].iloc[table["estimate"].abs().argmax()]
    return row | {"largest effect": f"{largest:.2f}", "printed": time_course(test.result_)}


def study_real_data(study: Study) -> None:
    days = pd.read_csv(data_folder() / "fitbit_steps.csv.gz").query("usable == 1")
    design = pd.DataFrame({"subject": days["subject"], "treatment": days["weekend"]})
    counts = days.filter(regex=r"^m\d{4}$")
    table = PointwiseTest(family="poisson", random_state=0).fit(counts, design).table_
    rows = [
        {
            "hour": f"{row.start:02.0f}:00 to {row.end:02.0f}:00",
            "ratio": f"{row.ratio:.2f}",
            "simultaneous interval": f"{row.ratio_lower:.2f} to {row.ratio_upper:.2f}",
            "adjusted p": f"{row.adjusted_p_value:.3f}",
        }
        for row in table[table["adjusted_p_value"] <= ALPHA].itertuples()
    ]
    study.show("when: weekends", rows)

    folder = data_folder() / "trials"
    signal, conditions = (
        rdata.read_rda(folder / f"attentionshifting_{part}.rda")[f"attentionshifting_{part}"]
        for part in ("signal", "design")
    )
    design = make_design(conditions, subject="id", treatment="visibility", control="16ms")
    arch = read_trial(folder / "plantar_arch.csv.gz", control="A")
    knee = read_trial(folder / "neptune_knee.csv.gz", control="A", outcome="channel")
    rows = [compare_pairs("ERP (ms)", signal, design, study.quick)]
    rows.append(compare_pairs("arch of the foot", arch.curves, arch.design, study.quick))
    for angle in knee.curves.columns.unique(0):
        rows.append(
            compare_pairs(f"knee angle {angle}", knee.curves[angle], knee.design, study.quick)
        )
    study.show("when: real curves", rows)


if __name__ == "__main__":
    with open_study("when", __doc__) as study, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        study_real_data(study)
        study_claims(study)
        study_designs(study)
