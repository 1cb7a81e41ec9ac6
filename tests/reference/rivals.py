"""Check the benchmarks' permutation rivals: ``python -m tests.reference.rivals``.

It needs ``pip install mne spm1d`` and the public data, and is not part of the tests.
"""

import numpy as np

from benchmarks.effects import later
from benchmarks.placebo import count_trial
from benchmarks.rivals import cluster_mass, differences, t_statistics

N_DRAWS = 9999


def compare(seed):
    from mne.stats import permutation_cluster_test, ttest_ind_no_p
    from spm1d.stats.nonparam import ttest2

    rng = np.random.default_rng(seed)
    counts, design = count_trial(rng, later, 25)
    half_hours = np.log1p(counts.reshape(len(counts), 48, -1).sum(axis=2))
    options, sequence = differences(half_hours, design, "1 - 3")
    drawn = np.vstack([sequence, rng.permuted(np.tile(sequence, (N_DRAWS, 1)), axis=1)])
    t = t_statistics(options, drawn, "1 - 3")[0]
    groups = [options[0][sequence == group] for group in (0, 1)]
    settings = {"n_permutations": N_DRAWS, "rng": seed, "verbose": False, "out_type": "indices"}
    # Given signed t, MNE's test of two groups keeps only each draw's highest positive cluster.
    settings |= {"stat_fun": lambda *parts: np.abs(ttest_ind_no_p(*parts)), "tail": 1}
    theirs, clusters, p_values, _ = permutation_cluster_test(groups, threshold=2, **settings)
    mass, largest = cluster_mass(t), np.abs(t).max(axis=1)
    np.testing.assert_allclose(np.abs(t[0]), theirs)
    np.testing.assert_allclose(mass[0], max(abs(theirs[c].sum()) for c in clusters))
    critical = ttest2(*groups).inference(0.05, two_tailed=True, iterations=N_DRAWS).zstar
    return np.mean(mass >= mass[0]), p_values.min(), np.quantile(largest, 0.95), np.max(critical)


if __name__ == "__main__":
    print("cluster mass's p: ours, MNE's; max-t's critical value: ours, spm1d's")
    for seed in range(5):
        print(np.round(compare(seed), 3))
