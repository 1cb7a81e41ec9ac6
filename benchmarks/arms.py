"""Several arms and channels: false alarms beside a real effect, and power against the usual F."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.designs import WILLIAMS_3, WILLIAMS_4
from benchmarks.placebo import data_folder
from benchmarks.study import cached, open_study, rate
from prolific_sk import PROLIFICTest, make_crossover
from prolific_sk._trial.sequences import parse_sequences

SQUARES = {"Williams, 4 arms": WILLIAMS_4, "Latin square, 3 arms": WILLIAMS_3[:3]}
NOISE = {"n_days": 2, "n_points": 24, "serial_correlation": 0.5, "period_drift": 0.3}
# In ms, by hours since the dose.
SHAPES = {
    "none": lambda hours: 0 * hours,
    "5 ms throughout": lambda hours: 5 + 0 * hours,
    "a peak of 12 ms at 2 h": lambda hours: 12 * (hours / 2 * np.exp(1 - hours / 2)) ** 2,
}


def seeded(rng: np.random.Generator, **options: object) -> PROLIFICTest:
    return PROLIFICTest(n_resamples=399, random_state=int(rng.integers(2**31)), **options)


def beside_an_active_arm(sequences: list[str], rng: np.random.Generator) -> dict[str, float]:
    """A works, lingers, and works unequally; the other arms are all the same."""
    curves, design = make_crossover(24, {"A": 0.5}, 1.0, rng, sequences=sequences, **NOISE)
    responses = rng.normal(0, 2, 25)[design["subject"]] * (design["treatment"] == "A")
    test = seeded(rng, compare="pairs").fit(curves + responses.to_numpy()[:, None], design)
    pairs = test.comparisons_.iloc[1:]
    inert = pairs[(pairs["arm"] != "A") & (pairs["reference"] != "A")]
    # With A rejected, the default's last steps are Holm's over the inert arms.
    own = inert.loc[inert["reference"] == "B", "p_value"]
    return {
        "A found": test.contrasts_.loc["A", "reject"],
        "another arm flagged, overall": own.min() * len(own) <= 0.05,
        "another pair flagged, pairs": inert["reject"].any(),
    }


def one_channel_moved(rng: np.random.Generator) -> dict[str, float]:
    parts = [make_crossover(20, random_state=rng, **NOISE) for _ in range(4)]
    design = parts[0][1]
    curves = np.stack([own + parts[0][0] for own, _ in parts[1:]], axis=1)
    curves[:, 0] += (rng.gamma(4, 1 / 4, 21)[design["subject"]] * design["treatment"]).to_numpy()[
        :, None
    ]
    flagged = seeded(rng).fit(curves, design).channels_["reject"].to_numpy()
    return dict(zip(["moved", "second", "third"], flagged)) | {"either other": flagged[1:].any()}


@cached
def qt_noise() -> tuple[np.ndarray, np.ndarray]:
    """Subjects by periods by hours: QTcF on the three mildest arms, less each arm's mean curve."""
    ecgs = pd.read_csv(data_folder() / "qt_crossover.csv.gz").query("TPT > 0")
    ecgs = ecgs[ecgs["EXTRT"].str.startswith(("Placebo", "Verapamil", "Ranolazine"))]
    ecgs["QTcF"] = ecgs["QT"] / (ecgs["RR"] / 1000) ** (1 / 3)
    wide = ecgs.pivot_table(
        index=["RANDID", "VISIT", "EXTRT"], columns="TPT", values="QTcF"
    ).dropna()
    wide = wide[wide.groupby("RANDID").transform("size").to_numpy() == 3]
    noise = wide - wide.groupby("EXTRT").transform("mean")
    return noise.to_numpy().reshape(-1, 3, wide.shape[1]), wide.columns.to_numpy()


def on_qt_noise(shape: str, rng: np.random.Generator) -> dict[str, float]:
    noise, hours = qt_noise()
    layout, (subject, period) = parse_sequences(WILLIAMS_3), np.indices((12, 3)).reshape(2, -1)
    sequence = layout.allocate(12, None, rng)[subject]
    design = pd.DataFrame({"subject": subject, "period": period} | layout.columns(sequence, period))
    arm = layout.arm[sequence, period]
    curves = rng.choice(noise, 12, replace=False).reshape(36, -1)
    curves = pd.DataFrame(curves + np.outer(arm == 1, SHAPES[shape](hours)), columns=hours)

    base = np.hstack([np.eye(12)[subject], np.eye(3)[period]])
    means = curves.mean(axis=1).to_numpy()
    reduced, full = (
        np.sum((means - columns @ np.linalg.lstsq(columns, means, rcond=None)[0]) ** 2)
        for columns in (base, np.hstack([base, np.eye(3)[arm]]))
    )
    found = {c: seeded(rng, compare=c).fit(curves, design).decide() for c in ("overall", "control")}
    return found | {"analysis of variance": stats.f.sf((reduced / full - 1) * 10, 2, 20) <= 0.05}


if __name__ == "__main__":
    with open_study("arms", __doc__) as study:
        data_folder()

        def row(name: str, trial: object, n_trials: int) -> dict[str, object]:
            found = study.run(name, trial, n_trials)
            return {"case": name, "trials": len(found)} | dict(found.apply(rate))

        rows = [row(name, partial(on_qt_noise, name), 500) for name in SHAPES]
        study.report("qt noise", rows)
        rows = [
            row(name, partial(beside_an_active_arm, own), 1000) for name, own in SQUARES.items()
        ]
        study.show("inert arms", rows)
        study.show("channels", [row("three channels", one_channel_moved, 1000)])
