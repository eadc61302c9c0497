"""What follows a fit: choosing features (Algorithm 5), and reweighting the penalty."""

import numpy as np

from .._runtime.jit import kernel


def two_means(values: np.ndarray) -> np.ndarray:
    """The upper of the two clusters of ``abs(values)``. In one dimension a sort makes it exact."""
    size = np.abs(values)
    ordered = size[size > 0]
    ordered.sort()
    zeros = len(size) - len(ordered)
    if not len(ordered) or (not zeros and ordered[0] == ordered[-1]):
        return size > 0
    return size >= ordered[_best_cut(ordered, zeros)]


@kernel
def _best_cut(ordered: np.ndarray, zeros: int) -> int:
    """How many of `ordered` join the zeros in the lower cluster."""
    total = 0.0
    for value in ordered:
        total += value / ordered[-1]
    lower, most, cut = 0.0, -1.0, 0
    for k in range(len(ordered)):
        explained = lower**2 / max(zeros + k, 1) + (total - lower) ** 2 / (len(ordered) - k)
        if explained > most:
            most, cut = explained, k
        lower += ordered[k] / ordered[-1]
    return cut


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
