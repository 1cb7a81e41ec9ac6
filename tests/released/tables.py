"""Results as named lists of numbers. Later releases may add names, which are not compared."""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from prolific_sk.cli import main
from prolific_sk.data.design_columns import DESIGN_COLUMNS
from tests.released.trials import write_csv

# These p-values come from a t or F distribution, so they are as precise as an estimate.
_FROM_A_MODEL = ("model_p_value", "adjusted_model_p_value", "margin_p_value")
_MOST_ROWS = 40


def columns(label, table, resampled=True):
    """Each numeric column of a table; of a long table, evenly spaced rows."""
    table = pd.DataFrame(table).infer_objects().select_dtypes(["number", "bool"])
    table = table.iloc[:: 1 + len(table) // _MOST_ROWS]
    numbers = {}
    for name, column in table.items():
        is_rank = resampled and str(name).endswith(("p_value", "p_values", "power"))
        exact = (is_rank and name not in _FROM_A_MODEL) or column.dtype.kind in "biu"
        precision = "exact" if exact else "close"
        numbers[f"{precision}: {label}, {name}"] = column.to_numpy(float).tolist()
    return numbers


def attributes(label, result, names, resampled=True):
    numbers = {}
    for name in names:
        value = getattr(result, name)
        if value is not None:
            numbers |= columns(label, {name.rstrip("_"): np.ravel(value)}, resampled)
    return numbers


def run_command(command, data, *flags):
    """The JSON that the command prints for a trial's curves and design."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as out:
        path = write_csv(*data, Path(folder))
        if command == "test":  # the documented setting for what these releases adjusted for
            flags += ("--covariates", *data[1].columns.difference(DESIGN_COLUMNS, sort=False))
        assert main([command, str(path), "--json", "--seed", "1", *flags]) == 0
    return json.loads(out.getvalue())
