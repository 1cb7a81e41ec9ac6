"""The table for a paper, the Word document, the figures and CONSORT's items."""

import html
import re

import docx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from prolific_sk import (
    ContrastTest,
    PROLIFICTest,
    SummaryTest,
    analyze,
    make_crossover,
    read_trial,
)
from tests.exports import concentrations, saved

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

QUICK = {"test": PROLIFICTest(n_resamples=99), "random_state": 0}
ARMS = ["placebo", "_low $5$ <b>&", "a very long name for the arm with the highest dose of all"]


@pytest.fixture(scope="module")
def trial():
    curves, design = make_crossover(
        18, 0.1, sequences=["ABC", "BCA", "CAB"], n_days=1, n_points=5, random_state=0
    )
    rng = np.random.default_rng(0)
    design = design[["subject", "period"]].assign(
        treatment=design["treatment"].cat.rename_categories(ARMS),
        sex=np.where(design["subject"] % 4, "F", "M"),
        sleep=rng.normal(7, 1, len(design)),
    )
    values = 20 + curves + 0.5 * design[["sleep"]].to_numpy()
    return pd.DataFrame(values, columns=[0, 1, 2, 4, 8]), design


@pytest.fixture(scope="module")
def analysis(trial):
    return analyze(*trial, covariates=["sex", "sleep"], robust=False, **QUICK)


def period_means(trial):
    return trial[1].assign(y=trial[0].to_numpy() @ np.array([1, 2, 3, 6, 4]) / 16)


def test_the_table_has_each_arms_statistics_and_the_printed_effects(analysis, trial):
    table, by_arm = analysis.summary(), period_means(trial).groupby("treatment")["y"]
    assert list(table["Arm"]) == ARMS and list(table["n"]) == ["18"] * 3
    assert_allclose(table[["Mean", "SD"]].astype(float), by_arm.agg(["mean", "std"]), atol=0.051)
    assert table.map(type).eq(str).all(axis=None) and "adjusted for" in table.attrs["footnote"]
    assert all(cell in analysis.to_text() for cell in table.iloc[1:, 4:].to_numpy().ravel())


def test_the_table_of_contrasts_margins_and_several_outcomes(trial):
    curves, design = (
        trial[0],
        trial[1].assign(treatment=trial[1]["treatment"].cat.rename_categories(list("BAC"))),
    )
    contrasts = analyze(curves, design, primary=ContrastTest(["C - A"]), **QUICK).summary()
    assert list(contrasts["Arm or contrast"]) == ["B", "A", "C", "C - A"]
    ratios = analyze(curves, design, primary=SummaryTest("area", log=True, margin=1.25), **QUICK)
    assert {"Geometric mean", "Ratio", "90% CI", "p for the margin"} <= set(ratios.summary())
    both = analyze(np.stack([curves, -2 * curves], axis=1), design, **QUICK).summary()
    assert both.shape[0] == 6 and both["p"].ne("").sum() == 4


def test_covariates_and_correlations_agree_with_plain_formulas(analysis, trial):
    table = period_means(trial)
    blocks = pd.get_dummies(table[["subject", "period", "treatment"]].astype(str))
    slope = np.linalg.lstsq(np.column_stack([table["sleep"], blocks]) * 1.0, table["y"], rcond=None)
    rows = analysis.tables["covariate_effects"].set_index("covariate")
    assert rows.loc["sleep", "estimate"] == pytest.approx(slope[0][0])
    assert list(rows["compared"]) == ["between subjects", "within subjects"]
    wide = table.pivot(index="subject", columns="treatment", values="y")
    assert_allclose(analysis.tables["arm_means"]["correlation"].iloc[1:], wide.corr().iloc[0, 1:])
    assert analysis.tables["characteristics"].loc["sex: M", "All (n = 18)"] == "4 (22%)"


def test_the_flow_counts_subjects_without_values(trial):
    curves, design = trial[0].copy(), trial[1]
    curves[(design["subject"] == 1) | ((design["subject"] == 2) & (design["period"] == 3))] = np.nan
    flow = analyze(curves, design, **QUICK).tables["flow"].loc["all"]
    assert list(flow) == [18, 17, 17, 16, 16, 17]


def test_the_word_document_has_the_pages_tables_and_figures(analysis, tmp_path):
    analysis.write(tmp_path / "r.docx", title="A\x07 <title>")
    document, page = docx.Document(tmp_path / "r.docx"), analysis.to_html()
    cells = [cell.text for table in document.tables for row in table.rows for cell in row.cells]
    assert cells == [html.unescape(c) for c in re.findall(r"<t[dh](?: [^>]*)?>(.*?)</t[dh]>", page)]
    assert len(document.inline_shapes) == page.count("<img") and ARMS[1] in cells
    text = [paragraph.text for paragraph in document.paragraphs]
    assert text[0] == "A\N{REPLACEMENT CHARACTER} <title>"
    assert text.index("Results") < text.index("Methods") < text.index("Appendix")
    assert page.count("<details") == 1 and "the trial must supply" in page


def test_figures_are_pdf_files_of_a_journals_width(analysis, tmp_path):
    paths = analysis.write_figures(tmp_path)
    assert len(paths) == analysis.to_html().count("<img")
    for path in paths:
        width = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", path.read_bytes())[1])
        assert width == pytest.approx(180 / 25.4 * 72) and b"/Type3" not in path.read_bytes()


def test_every_legend_of_arms_is_whole_and_has_the_same_colours(analysis):
    colours = set()
    for picture in analysis._contents.pictures():
        for legend in picture.figure.legends:
            box, page = legend.get_window_extent(), picture.figure.bbox
            assert page.x0 <= box.x0 and box.x1 <= page.x1
            if (labels := [text.get_text() for text in legend.texts])[0] == "placebo":
                assert len(labels) == 3 and "_low" in labels[1]
                colours.add(tuple(handle.get_color() for handle in legend.legend_handles))
    assert len(colours) == 1


@pytest.mark.parametrize("factors", [None, ["arm"]])
def test_arms_called_yes_and_no_keep_their_names(tmp_path, factors):
    table = concentrations().replace({"drug": "Yes", "placebo": "No"})
    data = read_trial(saved(table, tmp_path), factors=factors)
    assert list(analyze(data, **QUICK).summary()["Arm"]) == ["No", "Yes"]
