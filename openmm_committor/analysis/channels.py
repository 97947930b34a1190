"""Typical structures: the channels of the transition state ensemble, and medoids along z."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from ..arrays import Array
from ..errors import CommittorError
from .free_energy import Estimate, log_ratio
from .weights import draw

_MEDOIDS = 8
_POINTS = 1500
_LEAST_SHARE = 0.01
_DIP = 0.25


class Channel(NamedTuple):
    share: Estimate  # of the reactive flux
    medoid: int
    members: Array


class Slice(NamedTuple):
    z_range: tuple[float, float]
    medoids: Array
    samples: Array


def _medoids(points: Array, count: int, seed: int) -> tuple[Array, Array]:
    """The numbers of the medoids, and the cluster of each point."""
    import kmedoids  # brings in scikit-learn, which is slow to import

    count = min(count, len(np.unique(points, axis=0)))  # twin medoids would leave a cluster empty
    result = kmedoids.fasterpam(cdist(points, points), count, random_state=seed, n_cpu=1)
    return result.medoids.astype(int), result.labels.astype(int)


def _joined(points: Array, first: Array, second: Array) -> bool:
    """Whether the density stays up along the line between two medoids."""
    axis = second - first
    if not axis.any():
        return True
    along = (points - first) @ axis / (axis @ axis)
    start, middle, end = (np.count_nonzero(np.abs(along - at) < 0.2) for at in (0.0, 0.5, 1.0))
    return bool(middle >= _DIP * min(start, end))


def find_channels(
    features: Array, weights: Array, blocks: Array | None = None, seed: int = 0
) -> list[Channel]:
    """The separate routes through the transition state, with the busiest first.

    Give frames from a slab around q = 1/2, with their Kolmogorov weights, whose sum over a
    channel is the flux through it. k-medoids cuts the slab into pieces, and pieces with no dip
    in density between them are one channel. So one broad route is not split in two.
    """
    if not (np.isfinite(features).all() and 0 < weights.sum() < np.inf):
        raise CommittorError(
            "no frame of the transition state carries any flux, as when the committor is flat"
        )
    chosen = draw(weights, min(_POINTS, max(1, len(weights) // 2)), seed, distinct=True)
    points = features[chosen]
    medoids, labels = _medoids(points, _MEDOIDS, seed)
    centers = points[medoids]
    links = np.array(
        [
            [_joined(points[(labels == i) | (labels == j)], a, b) for j, b in enumerate(centers)]
            for i, a in enumerate(centers)
        ]
    )
    group = csgraph.connected_components(links, directed=False)[1]
    distances = cdist(features, centers)
    shares = np.bincount(group[distances.argmin(axis=1)], weights, group.max() + 1) / weights.sum()
    distances[:, shares[group] < _LEAST_SHARE] = np.inf  # strays go to the nearest real channel
    assigned = group[distances.argmin(axis=1)]
    channels = []
    for number in np.unique(assigned):
        inside = assigned == number
        value, error = log_ratio(weights * inside, weights, blocks)
        own = chosen[inside[chosen]]
        medoid = int(own[_medoids(features[own], 1, seed)[0][0]])
        channels.append(
            Channel(Estimate(np.exp(value), np.exp(value) * error), medoid, np.flatnonzero(inside))
        )
    return sorted(channels, key=lambda channel: -channel.share.value)


def medoids_along_z(
    z: Array,
    features: Array,
    weights: Array,
    edges: Array,
    clusters: int = 1,
    samples: int = 20,
    seed: int = 0,
) -> list[Slice]:
    """For each bin of z that has frames, from A to B: its medoids, and frames drawn by weight."""
    if len(edges) > 1 and not edges[0] < edges[-1]:
        raise CommittorError("z has one value in all frames, so there is no path from A to B")
    slices = []
    for low, high in zip(edges, edges[1:], strict=False):
        inside = np.flatnonzero((z >= low) & (z < high) & (weights > 0))
        if len(inside):
            chosen = inside[
                draw(weights[inside], min(500, -(-len(inside) // 2)), seed, distinct=True)
            ]
            medoids = chosen[_medoids(features[chosen], clusters, seed)[0]]
            slices.append(Slice((float(low), float(high)), medoids, chosen[:samples]))
    return slices
