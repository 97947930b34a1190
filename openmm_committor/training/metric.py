"""The map from ∂z/∂descriptors to |∇z|² in mass-weighted coordinates.

For each frame it is the matrix G = J M⁻¹ Jᵀ, with J the Jacobian of the descriptors, less what
constraints forbid. It is kept in whichever form is smaller: the sparse entries of J, or G itself.
A few descriptors that depend on many waters take the second, whose size does not depend on them.
"""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, lil_array

from ..arrays import Array
from ..descriptors import Descriptors
from ..descriptors.collection import Derivatives
from ..descriptors.geometry import add_to_row, difference, dot, row
from ..descriptors.points import inverse_masses
from ..jit import kernel_with_arrays
from ..model import Committor


class Forbidden(NamedTuple):
    """The vectors u by which constraints lessen the mobility, as Σ u uᵀ.

    A row of `links` names a constraint, a point and one of the `vectors` of a frame. That vector,
    times the row's share, is a part of that constraint's u on that point.
    """

    links: Array
    shares: Array
    vectors: Array  # (frames, entries, 3)

    @classmethod
    def nothing(cls, frames: int) -> "Forbidden":
        return cls(np.zeros((0, 3), int), np.zeros(0), np.zeros((frames, 0, 3)))


def shares_of(descriptors: Descriptors) -> Any:
    """(points, atoms): how each point moves with the atoms. Frame points do not."""
    atoms, sites = len(descriptors.atoms), descriptors.index.sites()
    shares = lil_array((descriptors.index.origin + 1, atoms))
    shares.setdiag(1.0)
    for site, (start, stop, fitted) in enumerate(sites.groups[sites.group_of]):
        if not fitted:
            shares[atoms + site, sites.members[start:stop, 0]] = sites.weights[start:stop]
    return shares.tocsc()


def mobility_of(descriptors: Descriptors, masses: Array) -> Any:
    """M⁻¹ between all the points. Frame points count as infinitely heavy."""
    if len(massless := descriptors.atoms[masses[descriptors.atoms] == 0]):
        warnings.warn(
            f"Atom {descriptors.atom_names[massless[0]]} has no mass, so K takes it as fixed. If "
            "it is a virtual site, describe it as a Center of its parent atoms",
            stacklevel=1,
        )
    shares = shares_of(descriptors)
    return csr_array(shares @ diags_array(inverse_masses(masses[descriptors.atoms])) @ shares.T)


@kernel_with_arrays
def _apply(
    starts: Array,
    ends: Array,
    vectors: Array,
    rows: Array,
    columns: Array,
    mobility: Array,
    links: Array,
    shares: Array,
    forbidden: Array,
    g: Array,
) -> Array:
    out = np.zeros_like(g)
    gradient, velocity = np.zeros((len(rows) - 1, 3)), np.zeros((len(rows) - 1, 3))
    along = np.zeros(len(links) and links[:, 0].max() + 1)
    for f in range(len(g)):
        entries = range(np.uint64(starts[f]), np.uint64(starts[f + 1]))
        gradient.fill(0.0)
        for e in entries:
            add_to_row(gradient, ends[e, 1], g[f, ends[e, 0]], row(vectors, e))
            add_to_row(gradient, ends[e, 2], -g[f, ends[e, 0]], row(vectors, e))
        velocity.fill(0.0)
        for p in range(len(rows) - 1):
            for k in range(rows[p], rows[p + 1]):
                add_to_row(velocity, p, mobility[k], row(gradient, columns[k]))
        along.fill(0.0)
        u = forbidden[f]
        for k in range(len(links)):
            along[links[k, 0]] += shares[k] * dot(row(u, links[k, 2]), row(gradient, links[k, 1]))
        for k in range(len(links)):
            add_to_row(velocity, links[k, 1], -shares[k] * along[links[k, 0]], row(u, links[k, 2]))
        for e in entries:
            out[f, ends[e, 0]] += dot(difference(velocity, ends[e, 1], ends[e, 2]), row(vectors, e))
    return out


@dataclass(frozen=True)
class SparseMetric:
    starts: Array
    ends: Array
    vectors: Array
    mobility: Any
    forbidden: Forbidden

    def __call__(self, g: Array) -> Array:
        """G·g for each frame."""
        mobility = self.mobility.indptr, self.mobility.indices, self.mobility.data
        return _apply(self.starts, self.ends, self.vectors, *mobility, *self.forbidden, g)


@dataclass(frozen=True)
class DenseMetric:
    matrices: Array

    def __call__(self, g: Array) -> Array:
        return np.einsum("fij,fj->fi", self.matrices, g)


Metric = SparseMetric | DenseMetric


def make_metric(
    derivatives: Derivatives, mobility: Any, forbidden: Forbidden, scale: Array, dtype: Any
) -> Metric:
    """The metric for network inputs that are the descriptors divided by `scale`."""
    frames, size = derivatives.values.shape
    vectors = (derivatives.vectors / scale[derivatives.ends[:, 0], None]).astype(dtype)
    narrow = max(size, mobility.shape[0]) < 2**16
    ends = derivatives.ends.astype(np.uint16 if narrow else np.uint32)
    forbidden = forbidden._replace(vectors=forbidden.vectors.astype(dtype))
    sparse = SparseMetric(derivatives.starts, ends, vectors, mobility, forbidden)
    if (
        ends.nbytes + vectors.nbytes + forbidden.vectors.nbytes
        < frames * size * size * vectors.itemsize
    ):
        return sparse
    return DenseMetric(
        np.stack([sparse(np.tile(e, (frames, 1))) for e in np.eye(size, dtype=dtype)], 1)
    )


def squared_gradient(
    committor: Committor,
    mobility: Any,
    positions: Array,
    boxes: Array | None,
    forbidden: Forbidden | None = None,
) -> Array:
    """|∇z|² in mass-weighted coordinates, for positions of the descriptors' atoms."""
    results, step = [], max(1, 100_000 // len(committor.descriptors.atoms))
    forbidden = forbidden or Forbidden.nothing(len(positions))
    for at in range(0, len(positions), step):
        box = None if boxes is None else boxes[at : at + step]
        values, *entries = committor.descriptors.derivatives(positions[at : at + step], box)
        g = committor.network.gradient(values)
        own = forbidden._replace(vectors=forbidden.vectors[at : at + step])
        metric = SparseMetric(entries[0], entries[1], entries[2], mobility, own)
        results.append(np.einsum("fi,fi->f", g, metric(g)))
    return np.concatenate(results)


def identity_metric(frames: int, scale: Array, dtype: Any) -> Metric:
    """For descriptors known only by their values: each counts as a coordinate of unit mass."""
    size = len(scale)
    number = np.tile(np.arange(size), frames)
    ends = np.column_stack([number, number, np.full_like(number, size)]).astype(np.uint16)
    vectors = np.zeros((len(number), 3), dtype)
    vectors[:, 0] = 1 / scale[number]
    mobility = csr_array(diags_array(np.append(np.ones(size), 0.0)))
    return SparseMetric(
        np.arange(frames + 1) * size, ends, vectors, mobility, Forbidden.nothing(frames)
    )


def gradient_norms(derivatives: Derivatives, mobility: Any) -> Array:
    """Roughly the root mean square of each descriptor's mass-weighted gradient."""
    (value, head, tail), own = derivatives.ends.T, mobility.diagonal()
    squares = np.square(derivatives.vectors).sum(axis=1) * (own[head] + own[tail])
    frames, size = derivatives.values.shape
    return np.sqrt(np.bincount(value, squares, size) / frames)
