"""The paper's formulas with N-by-N matrices, sharing no arithmetic with the package."""

import numpy as np
from scipy.linalg import block_diag


def marginal(random, ratios, n):
    return np.eye(n) + sum(ratio * columns @ columns.T for columns, ratio in zip(random, ratios))


def residual_maker(fixed, covariance):
    """V^-1 (I - H)."""
    inverse = np.linalg.inv(covariance)
    return inverse - inverse @ fixed @ np.linalg.solve(fixed.T @ inverse @ fixed, fixed.T @ inverse)


def rss(response, fixed, random, ratios):
    covariance = marginal(random, ratios, len(response))
    return response @ residual_maker(np.hstack(fixed), covariance) @ response


def deviance(response, fixed, random, ratios):
    """Minus twice the profiled restricted log-likelihood, up to a constant."""
    covariance, columns = marginal(random, ratios, len(response)), np.hstack(fixed)
    information = columns.T @ np.linalg.solve(covariance, columns)
    return (
        (len(response) - columns.shape[1]) * np.log(rss(response, fixed, random, ratios))
        + np.linalg.slogdet(covariance)[1]
        + np.linalg.slogdet(information)[1]
    )


def statistic(response, fixed, random, ratios, tested):
    def drop(items):
        return [item for index, item in enumerate(items) if index != tested]

    full = rss(response, fixed, random, ratios)
    return len(response) * (rss(response, drop(fixed), drop(random), drop(ratios)) - full) / full


def nested_covariance(design, weights):
    day = design["day"].to_numpy(float)
    day = (day - day.min()) / np.ptp(day)
    blocks = []
    for rows in design.groupby("subject").indices.values():
        gaps = np.abs(np.subtract.outer(day[rows], day[rows]))
        same = np.equal.outer(*[design["period"].to_numpy()[rows]] * 2)
        parts = [1, np.outer(day[rows] - 0.5, day[rows] - 0.5), same]
        parts += [same * np.exp(-gaps / 0.1), same * np.exp(-gaps / 0.5), np.eye(len(rows))]
        blocks.append(sum(weight * part for weight, part in zip(weights, parts)))
    return block_diag(*blocks)


def inverse_root(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return vectors / np.sqrt(values) @ vectors.T


def spline_terms(design, n_knots):
    """Fixed and random columns for mean, treatment and carryover."""
    day = design["day"].to_numpy(float)
    day = (day - day.min()) / np.ptp(day)
    knots = np.quantile(day, np.arange(1, n_knots + 1) / (n_knots + 1))
    line, hinges = np.column_stack([np.ones(len(day)), day]), np.maximum(day[:, None] - knots, 0)
    switches = [1, design[["treatment"]].to_numpy(), design[["carryover"]].to_numpy()]
    return [line * on for on in switches], [hinges * on for on in switches]
