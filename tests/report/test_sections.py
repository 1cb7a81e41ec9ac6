"""An analysis as a list of sections, and its smooth fits."""

import pickle

import pandas as pd
import pytest

from prolific_sk import FunctionalCrossoverModel, SummaryTest, analyze
from prolific_sk._output import sections as report
from prolific_sk._output.sections import Canvas

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Responders(report.Section):
    """A question that the package does not know."""

    table_names = ("responders",)

    def __init__(self, summaries):
        by_arm = summaries.pivot_table("value", "subject", "arm", observed=True)
        self.rises = (by_arm.iloc[:, 1] - by_arm.iloc[:, 0]).rename("rise").reset_index()

    def lines(self):
        return [report.Line("Responders", f"{(self.rises['rise'] > 0).sum()} subjects <rose>")]

    def tables(self):
        return {"responders": self.rises}

    def figures(self):
        canvas = Canvas()
        canvas.axes[0].hist(self.rises["rise"])
        return [canvas.picture("Each subject's rise")]

    def methods(self):
        return "Responders were counted."


def test_a_new_question_appears_everywhere(trial, tmp_path):
    question = Responders(SummaryTest(n_resamples=19).fit(*trial).summaries_)
    analysis = analyze(*trial, random_state=0).extended(question)
    answer = question.lines()[0].text
    assert f"Responders: {answer}" in " ".join(analysis.to_text().split())
    assert analysis.to_dict()["responders"] == question.rises.to_dict("records")
    analysis.write(tmp_path / "report.html", tmp_path)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "responders.csv"), question.rises)
    page = (tmp_path / "report.html").read_text()
    assert answer.replace("<rose>", "&lt;rose&gt;") in page
    assert "Each subject&#39;s rise" in page and "Responders were counted." in page


def test_smooth_fits_are_made_once_and_only_when_they_are_needed(trial, monkeypatch):
    fits, fit = [], FunctionalCrossoverModel.fit

    def counted_fit(self, *arguments):
        fits.append(self)
        return fit(self, *arguments)

    monkeypatch.setattr(FunctionalCrossoverModel, "fit", counted_fit)
    analysis = analyze(*trial, random_state=0)
    text = analysis.to_text()
    assert not fits
    assert analysis.model is analysis.model is fits[0]
    analysis.to_html()
    assert len(fits) == 1 and analysis.to_text() == text


def test_a_pickle_holds_the_smooth_fits(trial):
    analysis = analyze(*trial, random_state=0)
    stored = pickle.loads(pickle.dumps(analysis))
    pd.testing.assert_frame_equal(stored.tables["effects"], analysis.tables["effects"])
