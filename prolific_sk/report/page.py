"""The HTML report."""

import base64
import io
import warnings
from collections.abc import Iterator
from importlib.resources import files
from typing import Any

import pandas as pd

from prolific_sk.inference.wording import p_text
from prolific_sk.plotting.components import EigenfunctionDisplay
from prolific_sk.plotting.effects import CovariateDisplay, EffectDisplay, EffectMapDisplay
from prolific_sk.plotting.inference import NullDistributionDisplay
from prolific_sk.report import text
from prolific_sk.report.record import Record

_HEADINGS = {
    "explained_variance_ratio": "Share of variance",
    "p_value": "p",
    "carryover_p_value": "Carryover p",
    "adjusted_p_value": "Adjusted p",
    "n_curves": "Curves",
    "lower": "Lower 95%",
    "upper": "Upper 95%",
    "subject_period_share": "Subject-by-period share",
}


def render(analysis: Record, title: str) -> str:
    """Every piece of text goes through the template's escaping."""
    import jinja2

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(
        files(__package__).joinpath("report.html").read_text("utf-8")
    )
    test, tables = analysis.test, analysis.tables
    shown = {name: table for name, table in tables.items() if name not in ("effects", "stretches")}
    shown["influence"] = tables["influence"].head(5)
    shown["directions"] = tables["directions"].dropna(axis=1, how="all")
    return template.render(
        title=title,
        headline=p_text(test.global_p_value_),
        reject=test.reject_,
        exact=test.exact_,
        scan=None if pd.isna(test.scan_p_value_) else p_text(test.scan_p_value_),
        findings=text.findings(analysis),
        notes=analysis.notes,
        tables={name: _cells(table) for name, table in shown.items()},
        effect_figures=list(_effect_figures(analysis)),
        test_figures=list(_test_figures(analysis)),
        methods=text.methods(analysis),
        settings=analysis.settings(),
        versions=analysis.versions(),
        inputs=analysis.fingerprints(),
    )


def _cells(table: pd.DataFrame) -> dict[str, Any]:
    def shown(value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, float):
            return (
                "" if pd.isna(value) else f"{value:.3g}" if abs(value) < 1000 else f"{value:,.0f}"
            )
        return f"{value:,}" if isinstance(value, int) else str(value)

    labels = table.index.to_frame(index=False).astype(str)
    names = [*labels.columns, *table.columns]
    return {
        "headings": [_HEADINGS.get(name, name.replace("_", " ").capitalize()) for name in names],
        "numeric": [False] * labels.shape[1] + [dtype.kind in "iuf" for dtype in table.dtypes],
        "rows": [
            [*row, *map(shown, values)]
            for row, values in zip(labels.to_numpy(), table.astype(object).to_numpy())
        ],
    }


def _figure(caption: str, display: Any, *args: Any, **options: Any) -> dict[str, str]:
    import matplotlib.pyplot as plt

    picture = io.BytesIO()
    with plt.ioff(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the caption has the name in full
        figure = display.from_estimator(*args, **options).figure_
        figure.savefig(picture, format="png", dpi=130)
    width = f"{figure.get_figwidth() * 0.85:.1f}in"
    plt.close(figure)
    return {
        "caption": caption,
        "width": width,
        "png": base64.b64encode(picture.getvalue()).decode(),
    }


def _effect_figures(analysis: Record) -> Iterator[dict[str, str]]:
    model = analysis.model
    if model is None:
        return
    bands = "The pale band holds for the whole effect at once, the darker one point by point (95%)."
    for arm, name in model.arm_terms_.items():
        if len(model.term_days(name)) > 1:
            yield _figure(
                f"The effect of {name}, by position and day.", EffectMapDisplay, model, name
            )
        for term in filter(None, [name, model.carryover_terms_.get(arm)]):
            yield _figure(f"The effect of {term}. {bands}", EffectDisplay, model, term)
    covariates = model.covariate_terms_
    if covariates:
        which = "the covariates" if len(covariates) <= 9 else "the first nine covariates"
        yield _figure(f"The curves of {which}, per unit.", CovariateDisplay, model, covariates[:9])


def _test_figures(analysis: Record) -> Iterator[dict[str, str]]:
    test = analysis.test
    arms = test.contrasts_["p_value"]
    caption = "The observed statistic against what chance alone gives"
    caption += f", for {arms.idxmin()}." if len(arms) > 1 else "."
    yield _figure(caption, NullDistributionDisplay, test, arm=arms.idxmin())
    yield _figure("The leading directions in which the curves vary.", EigenfunctionDisplay, test)
