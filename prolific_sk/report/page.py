"""The HTML report."""

from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from prolific_sk.formatting import capital, number, p_text, ratio
from prolific_sk.report import primary, text
from prolific_sk.report.canvas import Picture
from prolific_sk.report.record import Record
from prolific_sk.report.tables import result_tables
from prolific_sk.report.verdicts import verdicts

_HEADINGS = {
    "explained_variance_ratio": "Share of variance",
    "p_value": "p",
    "carryover_p_value": "Carryover p",
    "adjusted_p_value": "Adjusted p",
    "model_p_value": "Model p",
    "margin_p_value": "p against the margin",
    "n_curves": "Curves",
    "reject": "Shown",
    "equivalent": "Margin met",
    "lower": "Lower 95%",
    "upper": "Upper 95%",
    "ratio_lower": "Lower 95%",
    "ratio_upper": "Upper 95%",
    "subject_period_share": "Subject-by-period share",
}
_OF_SUMMARY = [
    "estimate",
    "lower",
    "upper",
    "p_value",
    "adjusted_p_value",
    "exact",
    "model_p_value",
]
_OF_MARGIN = ["position", "estimate", "lower", "upper", "margin_p_value", "equivalent"]


def render(
    analysis: Record,
    pictures: dict[str, list[Picture]],
    title: str,
) -> str:
    """Every piece of text goes through the template's escaping."""
    import jinja2

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(
        files(__package__).joinpath("report.html").read_text("utf-8")
    )
    test, tables = analysis.test, result_tables(analysis)
    shown = _of_tests(analysis, tables) | _of_estimates(analysis, tables)
    shown |= {"accounting": _accounting(analysis), "sequences": tables["sequence_counts"]}
    shown |= _of_covariates(analysis)
    if analysis.primary is not None:
        shown["primary"] = _primary_table(analysis, tables["primary"])
    return template.render(
        title=title,
        verdicts=verdicts(analysis),
        primary=primary.answer(analysis),
        findings=text.findings(analysis),
        exact=test.exact_,
        ordered=analysis.trial.ordered,
        of_profile=analysis.views is not None,
        several_arms=len(test.contrasts_) > 1,
        of_all_arms=test.result_.compare != "control",
        has_carryover=not np.isnan(test.global_carryover_p_value_),
        scan=None if np.isnan(test.scan_p_value_) else p_text(test.scan_p_value_),
        notes=analysis.notes,
        tables={name: _cells(table) for name, table in shown.items()},
        pictures=pictures,
        methods=text.methods(analysis),
        plan=analysis.plan,
        settings=analysis.settings(),
        versions=analysis.versions(),
        inputs=analysis.fingerprints(),
    )


def _of_tests(analysis: Record, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    names, directions = analysis.names, tables["directions"].dropna(axis=1, how="all")
    if "arm" in directions:
        directions = directions.assign(arm=directions["arm"].map(names.arm))
    if "carryover_p_value" not in directions:
        directions = directions.drop(columns="stage")
    diagnostics = tables["diagnostics"].dropna(axis=1, how="all")
    # With a term for each period, none can have a share of what is left.
    empty = ["period_share"] * analysis.test.model_.period_effects
    empty += ["flags"] * (not diagnostics["flags"].any())
    shown = {
        "directions": directions,
        "diagnostics": diagnostics.drop(columns=empty, errors="ignore"),
        "influence": tables["influence"].head(5),
    }
    if len(comparisons := tables["comparisons"]) > 1:
        labels = [
            f"{names.arm(arm)} against {names.arm(other)}" if arm != "" else label
            for label, arm, other in comparisons[["arm", "reference"]].itertuples()
        ]
        comparisons = comparisons.drop(columns=["arm", "reference"])
        shown["comparisons"] = comparisons.set_axis(pd.Index(labels, name="comparison"))
    if "channels" in tables:
        channels = tables["channels"].rename(index=names.outcome)
        shown["channels"] = channels.rename_axis("view" if analysis.views else "outcome")
    if not analysis.can_reject:  # a column of "no" would read as a verdict
        shown = {
            name: table.drop(columns="reject", errors="ignore") for name, table in shown.items()
        }
    return shown


def _of_estimates(analysis: Record, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    names = analysis.names
    terms: dict[str, str] = {}
    for surface in filter(None, (outcome.leading for outcome in analysis.outcomes)):
        for own, opening in [
            (surface.model.arm_terms_, ""),
            (surface.model.carryover_terms_, "carryover of "),
        ]:
            terms |= {term: opening + names.arm(arm) for arm, term in own.items()}
    shown: dict[str, pd.DataFrame] = {}
    for name in ("ratios", "differences") if "ratios" in tables else ("effect_sizes",):
        if name in tables:
            table = tables[name].drop(columns=["n_points", "active"], errors="ignore")
            table = table.rename(index=terms, level="term")
            if analysis.has_channels:
                table = table.rename(index=names.outcome, level="channel")
                table = table.rename_axis(index={"channel": "outcome"})
            if name == "differences":
                table = table.rename(
                    index={"counts a day": f"{names.counts} a day"}, level="measure"
                )
                table = table.rename(columns={"estimate": "difference"})
            elif name == "ratios" and analysis.options.get("family") == "binomial":
                table = table.rename(columns={"ratio": "odds_ratio"})
            shown[name] = table
    return shown


def _of_covariates(analysis: Record) -> dict[str, pd.DataFrame]:
    sizes = {
        analysis.names.outcome(own.channel): pd.DataFrame(map(model.effect_size, terms))
        for own in analysis.outcomes
        if own.leading and (terms := (model := own.leading.model).covariate_terms_)
    }
    if not sizes:
        return {}
    table = (
        pd.concat(sizes, names=["outcome", "covariate"])
        if analysis.has_channels
        else sizes.popitem()[1].rename_axis("covariate")
    )
    return {"covariates": table.filter(like="ratio") if "ratio" in table else table}


def _primary_table(analysis: Record, table: pd.DataFrame) -> pd.DataFrame:
    assert analysis.primary is not None
    level, wanted = f"{100 * analysis.primary.level_:g}%", _OF_SUMMARY
    if analysis.primary.margin is not None:
        wanted = _OF_MARGIN
        if "margin_p_value" not in table:
            places = table["position"].map(analysis.primary.result_.setting.grid.label, "ignore")
            table = table.rename(columns={"p_value": "margin_p_value"}).assign(position=places)
    table = table[[name for name in wanted if name in table]].rename(index=analysis.names.arm)
    headings = {"lower": f"lower {level}", "upper": f"upper {level}", "position": "worst at"}
    if getattr(analysis.primary, "log", False):
        table = table.assign(
            **{name: table[name].map(ratio) for name in ("estimate", "lower", "upper")}
        )
        headings["estimate"] = "ratio"
    return table.rename(columns=headings)


def _accounting(analysis: Record) -> pd.DataFrame:
    table = analysis.accounting
    own = dict(zip(analysis.trial.arm_names, analysis.trial.arms))
    table = table.rename(index=lambda arm: analysis.names.arm(own.get(arm, arm)), level="arm")
    return table if analysis.trial.ordered else table.droplevel("period")


def _cells(table: pd.DataFrame) -> dict[str, Any]:
    def shown(name: str, value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if not isinstance(value, float):
            return f"{value:,}" if isinstance(value, int) else str(value)
        if np.isnan(value):
            return ""
        if name.endswith("p_value"):  # to the digits that the sentences have
            return "< 0.0001" if value < 0.9999e-4 else p_text(value).removeprefix("p = ")
        return ratio(value) if name.startswith(("ratio", "odds")) else number(value)

    labels = table.index.to_frame(index=False).astype(str)
    names = [*labels.columns, *table.columns]
    return {
        "headings": [_HEADINGS.get(name, capital(name.replace("_", " "))) for name in names],
        "numeric": [False] * labels.shape[1] + [dtype.kind in "iuf" for dtype in table.dtypes],
        "rows": [
            [*row, *map(shown, table.columns, values)]
            for row, values in zip(labels.to_numpy(), table.astype(object).to_numpy())
        ],
    }
