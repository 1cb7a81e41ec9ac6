import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

import prolific_sk as sk


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def cats():
    counts, design = sk.make_activity_trial(14, effect=1.0, n_days=6, random_state=0)
    steps = [sk.FunctionalCrossoverModel(), sk.PROLIFICTest(n_resamples=199, random_state=0)]
    return [
        make_pipeline(sk.ActivityProfile(), s).set_output(transform="pandas").fit(counts, design)
        for s in steps
    ]


def test_effects_are_drawn_on_a_clock_axis(cats):
    display = sk.EffectDisplay.from_estimator(cats[0], days=[2, 5])
    display.figure_.canvas.draw()
    assert_allclose(display.lines_[1].get_ydata(), cats[0][-1].effect(days=[5])["estimate"])
    assert "12:00" in [label.get_text() for label in display.axes_[0].get_xticklabels()]
    heat = sk.EffectMapDisplay.from_estimator(cats[0])
    assert_allclose(np.ravel(heat.mesh_.get_array()), cats[0][-1].effect()["estimate"])
    assert heat.region_ is not None


def test_every_display_draws_where_it_is_told(cats, trial):
    for draw in [
        lambda ax: sk.EffectDisplay.from_estimator(cats[0], "mean", ax=ax),
        lambda ax: sk.EffectMapDisplay.from_estimator(cats[0], "weight", ax=ax),
        lambda ax: sk.CovariateDisplay.from_estimator(cats[0], ax=ax),
        lambda ax: sk.CorrelationDisplay.from_estimator(cats[1], ax=ax),
        lambda ax: sk.EigenfunctionDisplay.from_estimator(cats[1], ax=ax),
        lambda ax: sk.NullDistributionDisplay.from_estimator(cats[1], 0, ax=ax),
        lambda ax: sk.SubjectCurvesDisplay.from_data(*trial, ax=ax),
        lambda ax: sk.PeriodCurvesDisplay.from_data(*trial, ax=ax),
        lambda ax: sk.CurveCountDisplay.from_data(trial[1], ax=ax),
    ]:
        figure, ax = plt.subplots()
        assert draw(ax).figure_ is figure
        figure.canvas.draw()
    assert len(plt.get_fignums()) == 9


def test_the_null_plot_shows_the_p_value(cats):
    display = sk.NullDistributionDisplay.from_estimator(cats[1])
    assert (1 + np.sum(display.null >= display.observed)) / 200 == cats[1][-1].global_p_value_


def test_a_label_is_not_read_as_mathematics(trial):
    curves, design = trial
    display = sk.SubjectCurvesDisplay.from_data(
        curves, design.assign(subject=design["subject"].map("$\\{}^$".format))
    )
    display.figure_.canvas.draw()
    assert len(display.lines_) == 40
