"""What follows a fit: choosing features (Algorithm 5), and reweighting the penalty."""

import numpy as np


def two_means(values: np.ndarray) -> np.ndarray:
    """The upper of the two clusters of ``abs(values)``. In one dimension a sort makes it exact."""
    size = np.abs(values)
    ordered = np.sort(size[size > 0])
    zeros = len(size) - len(ordered)
    if not len(ordered) or (not zeros and ordered[0] == ordered[-1]):
        return size > 0
    # The lower cluster is the zeros and the first k of the rest.
    sums = np.r_[0, np.cumsum(ordered / ordered[-1])]
    below = zeros + np.arange(len(ordered))
    explained = sums[:-1] ** 2 / np.maximum(below, 1) + (sums[-1] - sums[:-1]) ** 2 / (
        len(size) - below
    )
    return size >= ordered[explained.argmax()]


def term_costs(heat: np.ndarray, n_features: int) -> np.ndarray:
    """Weights that ease the penalty where the last fit put heat: ``1 / (1 + s / delta)``.

    `delta` is a tenth of the 99.95th percentile of ``s = sqrt(heat)``. That is counted in
    features, so that terms which get no heat do not matter.
    """
    strength = np.sqrt(heat)
    rank = min(n_features // 2000 + 1, len(heat))
    # Under a very sparse fit the percentile is all but 0, and would lift the penalty altogether.
    high = max(np.partition(strength, -rank)[-rank], strength.max() / 10)
    return 1 / (1 + strength / (high / 10)) if high else np.ones(len(heat))
