"""Results as the plain values that JSON has. Keys are only ever added."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.report.findings import Findings
from prolific_sk.results import Result

FORMAT_VERSION = 1
_TABLES = (
    "estimates",
    "carryover_estimates",
    "contrasts",
    "effect_sizes",
    "accounting",
    "comparisons",
    "channels",
    "ratios",
    "differences",
    "sequence_counts",
    "by_position",
    "by_day",
)


def of_curve_test(test: PROLIFICTest) -> dict[str, object]:
    result = test.result_
    return {
        "format_version": FORMAT_VERSION,
        "global_p_value": result.p_value,
        "reject": result.reject,
        "exact": result.exact,
        "smallest_p_value": result.smallest_p_value,
        "compare": result.question,
        "directions": test.direction_names_,
        "p_values": test.p_values_,
        "adjusted_p_values": test.adjusted_p_values_,
        "scan_p_value": test.scan_p_value_,
        "carryover_p_values": test.carryover_p_values_,
        "global_carryover_p_value": test.global_carryover_p_value_,
        "n_subjects": result.n_subjects,
        "n_curves": result.n_curves,
        "seed": test.seed_,
        "conclusion": result.in_words(),
    }


def of_primary(result: Result) -> dict[str, object]:
    assert result.estimand is not None
    return {
        "p_value": result.p_value,
        "equivalent": result.equivalent,
        "level": result.estimand.level,
        **result.values,
        "contrasts": _records(result.table),
        "n_subjects": result.n_subjects,
        "conclusion": result.in_words(),
    }


def of_follow_up(findings: Findings) -> dict[str, object]:
    carryover, unadjusted = findings.carryover, findings.unadjusted
    constant = [
        {"channel": outcome.channel, "along": result.question, "p_value": result.constant_p_value}
        for outcome in findings.outcomes
        for result in filter(None, [outcome.by_position, outcome.by_day])
    ]
    return {
        "arms": list(findings.names.arms.values()),
        "covariates": findings.covariates,
        "without_unlisted_covariates": unadjusted and _verdict(unadjusted),
        "carryover_test": carryover and _verdict(carryover),
        "constant_effect_tests": constant,
    }


def of_tables(tables: Mapping[str, pd.DataFrame]) -> dict[str, object]:
    return {name: _records(tables[name]) for name in _TABLES if name in tables}


def plain(value: object) -> object:
    """Nested results as the types that JSON has, with None for NaN."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)


def _verdict(result: Result) -> dict[str, object]:
    verdict = {"p_value": result.p_value, "exact": result.exact, "reject": result.reject}
    verdict |= {"alpha": result.alpha, "smallest_p_value": result.smallest_p_value}
    margin = {} if result.equivalent is None else {"equivalent": result.equivalent}
    return {**verdict, **margin, "conclusion": result.in_words()}


def _records(table: pd.DataFrame) -> list[dict[str, object]]:
    return table.reset_index(drop=not any(table.index.names)).to_dict("records")
