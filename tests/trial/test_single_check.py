"""From the files to the report, the design and each channel's curves are checked once."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import prolific_sk as sk
from prolific_sk._trial import curves as curve_checks
from prolific_sk._trial import design as design_checks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def checks(monkeypatch):
    """The shape of every design and of every table of curves that was checked."""
    seen = {"design": [], "curves": []}

    def recording(function, kind):
        def recorded(table, *args, **options):
            seen[kind].append(table.shape)
            return function(table, *args, **options)

        return recorded

    table_check, array_check = design_checks._check_table, curve_checks.check_array
    monkeypatch.setattr(design_checks, "_check_table", recording(table_check, "design"))
    monkeypatch.setattr(curve_checks, "check_array", recording(array_check, "curves"))
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    return seen


@pytest.fixture
def trial_table():
    curves, design = sk.make_crossover(8, n_days=2, n_points=24, random_state=0)
    counts = np.random.default_rng(0).poisson(np.exp(curves / 4))
    return design.drop(columns="carryover").join(pd.DataFrame(counts))


def quick():
    return sk.PROLIFICTest(n_resamples=99, random_state=0)


def test_two_outcomes_with_a_baseline_a_window_and_a_primary_question(
    trial_table, tmp_path, checks
):
    both = pd.concat({"hip": trial_table, "knee": trial_table[::-1]}, names=["joint", None])
    both.reset_index(level=0).to_csv(tmp_path / "trial.csv", index=False)
    checks["design"].clear()
    data = sk.read_trial(tmp_path / "trial.csv", outcome="joint")
    primary = sk.SummaryTest(channel="hip", n_resamples=99)
    analysis = sk.analyze(data, baseline=(0, 1), window=(2, 20), primary=primary, test=quick())
    analysis.to_html(), analysis.to_text(), analysis.to_dict()
    assert len(checks["design"]) == 1 and checks["curves"] == [(64, 24)] * 2


def test_days_of_activity(trial_table, tmp_path, checks):
    trial_table.to_csv(tmp_path / "trial.csv", index=False)
    checks["design"].clear()
    sk.analyze(sk.read_trial(tmp_path / "trial.csv"), activity=True, test=quick()).to_html()
    # The views that are derived from the counts have other shapes.
    assert len(checks["design"]) == 1 and checks["curves"].count((64, 24)) == 1


def test_a_design_that_was_changed_after_reading_is_checked_again(trial_table, tmp_path):
    trial_table.to_csv(tmp_path / "trial.csv", index=False)
    data = sk.read_trial(tmp_path / "trial.csv", carryover=False)
    before = sk.analyze(data, test=quick()).tables["estimates"]["estimate"].item()
    data.design["treatment"] = 1 - data.design["treatment"]
    data.design["age"] = data.design.index % 3
    analysis = sk.analyze(data, test=quick())
    again = sk.analyze(data.curves, data.design, test=quick())
    assert analysis.tables["estimates"]["estimate"].item() * before < 0
    # Only the trial that was read remembers that no carryover term is wanted.
    assert analysis.tables["estimates"].equals(again.tables["estimates"][:1])
