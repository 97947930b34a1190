"""Which descriptors the committor depends on."""

import warnings

import numpy as np

from ..arrays import Array

_FEWEST_FRAMES = 30


def _centred(values: Array, weights: Array) -> tuple[Array, Array]:
    centred = values - np.average(values, axis=0, weights=weights)
    return centred, np.sqrt(np.average(centred**2, axis=0, weights=weights))


def sensitivity(gradients: Array, values: Array, weights: Array) -> Array:
    """Each descriptor's mean |∂z/∂d| times its spread, as shares that add to 1.

    With Kolmogorov weights this says what matters at the transition state.
    """
    scores = np.average(np.abs(gradients), axis=0, weights=weights) * _centred(values, weights)[1]
    return scores / scores.sum()


def lasso_relevance(
    z: Array, values: Array, weights: Array, edges: Array, penalty: float = 0.1
) -> Array:
    """(bins, descriptors): each descriptor's share of a sparse linear fit of z within each bin.

    `penalty` is a fraction of the one that would zero every coefficient. A bin with too few
    frames gives a row of NaN.
    """
    from sklearn.exceptions import ConvergenceWarning  # slow to import, so not at start-up
    from sklearn.linear_model import Lasso

    shares = np.full((len(edges) - 1, values.shape[1]), np.nan)
    for number, (low, high) in enumerate(zip(edges, edges[1:], strict=False)):
        inside = (z >= low) & (z < high) & (weights > 0)
        if inside.sum() < _FEWEST_FRAMES:
            continue
        w = weights[inside] / weights[inside].mean()
        (x, spread), y = _centred(values[inside], w), _centred(z[inside], w)[0]
        x = x / np.maximum(spread, 1e-12)
        if not (largest := np.abs(x.T @ (w * y)).max() / len(y)) > 0:
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            size = np.abs(Lasso(penalty * largest, max_iter=2000).fit(x, y, w).coef_)
        shares[number] = size / size.sum()
    return shares
