"""Windows of every width along a curve, for the scan."""

import numpy as np

_FINEST = 32


def _triangles(places: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    return np.maximum(1 - np.abs(places[:, None] - centres) / width, 0)


def finest_windows(n_points: int) -> np.ndarray:
    """Grid points by overlapping triangles, of which every wider window is a sum."""
    count = min(_FINEST, n_points - 1)
    return _triangles(np.linspace(0, count, n_points), np.arange(count + 1), 1)


def window_dictionary(sizes: np.ndarray) -> np.ndarray:
    """The finest windows by features: each window's mean, and the step across it.

    ``sizes`` counts the points in each finest window. Steps find local effects in curves whose
    level wanders, such as running means.
    """
    places = np.arange(len(sizes))
    features, width = [np.ones((len(sizes), 1)) / sizes.sum()], 1
    while width < len(sizes) - 1:
        stride = max(width // 2, 1)
        means = _triangles(places, places[::stride], width)
        means /= sizes @ means
        features += [means, means[:, width // stride :] - means[:, : -(width // stride)]]
        width *= 2
    return np.hstack(features)
