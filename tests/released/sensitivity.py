"""How far do the recorded numbers move when the input changes in its last bit?

``python -m tests.released.sensitivity`` measures each kind of number that ``sensitivity.json``
lacks, and adds its largest relative change. Another processor rounds sums in another order, which
disturbs a result about as much. Delete a kind's line to measure it again.
"""

import json
import warnings
from collections import defaultdict
from unittest import mock

import numpy as np

import prolific_sk as sk
from tests.released import CASES, SENSITIVITY, distance, is_exact, kind_of, recorded

N_REPEATS = 8


def nudge(values, rng, precision):
    """Move each value by its last bit. Ties stay ties, and 0 and 1 stay as they are."""
    values = np.asarray(values, float)
    distinct, places = np.unique(values, return_inverse=True)
    last_bit = np.spacing(distinct.astype(precision)).astype(float)
    moved = distinct + last_bit * rng.choice([-1, 1], len(distinct))
    return np.where(np.isin(distinct, (0, 1)), distinct, moved)[places].reshape(values.shape)


def nudged(simulator, rng, precision):
    def simulate(*args, **options):
        curves, design = simulator(*args, **options)
        # The product keeps a table's labels.
        return 0.0 * curves + nudge(curves, rng, precision), design

    return simulate


def largest_change(case, names, precision):
    expected, changes = case(), []
    for seed in range(N_REPEATS):
        rng = np.random.default_rng(seed)
        with (
            mock.patch.object(sk, "make_crossover", nudged(sk.make_crossover, rng, precision)),
            mock.patch.object(
                sk, "make_activity_trial", nudged(sk.make_activity_trial, rng, precision)
            ),
        ):
            numbers = case()
        changes += [distance(numbers[name], expected[name]) for name in names]
    return max(changes)


def measure_new_kinds():
    measured = json.loads(SENSITIVITY.read_text()) if SENSITIVITY.exists() else {}
    kinds = defaultdict(lambda: defaultdict(list))
    for case, numbers in recorded().items():
        for name, values in numbers.items():
            if values and not is_exact(name):
                kinds[kind_of(case, name)][case].append(name)
    for kind in sorted(set(kinds) - set(measured)):
        # Bands sum their sign flips in single precision, which rounds a double's last bit away.
        precision = np.float32 if kind == "bands" else np.float64
        change = max(
            largest_change(CASES[case], names, precision) for case, names in kinds[kind].items()
        )
        measured[kind] = float(f"{change:.1e}")
        print(f"{kind}: {change:.1e}", flush=True)
        SENSITIVITY.write_text(json.dumps(measured, indent=1, sort_keys=True) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    measure_new_kinds()
