"""The exact committor of a 2D surface, by finite volumes. It judges runs and never steers one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.sparse.linalg import spsolve

from ..arrays import Array

# Cells this far above the lowest, in kT, carry no weight, and would only underflow.
_CEILING = 300.0


@dataclass(frozen=True)
class GridSolution:
    """Arrays are indexed [x, y]. `weights` is the Boltzmann distribution, adding to 1."""

    points: Array
    potential: Array
    weights: Array
    q: Array
    k: float
    delta_f: float

    def k_of(self, committor: Callable[[Array], Array]) -> float:
        """⟨|∇q|²⟩ for any function of positions (frames, 1, 3), such as `run.committor`."""
        positions = np.pad(self.points.reshape(-1, 1, 2), [(0, 0), (0, 0), (0, 1)])
        steps = 1e-5 * np.eye(3)[:2]
        slopes = [(committor(positions + h) - committor(positions - h)) / 2e-5 for h in steps]
        return float(self.weights.ravel() @ np.square(slopes).sum(axis=0))


def solve_on_grid(
    potential: Callable[[Array], Array],
    a: Sequence[float],
    b: Sequence[float],
    x_range: tuple[float, float],
    y_range: tuple[float, float],
    cells: int = 200,
    radius: float = 0.1,
) -> GridSolution:
    """Solve ∇·(exp(-U) ∇q) = 0 for unit mass, with discs of `radius` at `a` and `b` as the states.

    `potential` maps points (..., 2) to U in kT. No flux crosses the edge of the grid.
    """
    axes = [np.linspace(*limits, cells) for limits in (x_range, y_range)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    energy = potential(points)
    weights = np.exp(-np.minimum(energy - energy.min(), _CEILING))
    weights /= weights.sum()

    number, flat = np.arange(cells**2).reshape(cells, cells), weights.ravel()
    here = np.concatenate([number[:-1].ravel(), number[:, :-1].ravel()])
    there = np.concatenate([number[1:].ravel(), number[:, 1:].ravel()])
    spacing = np.repeat([axis[1] - axis[0] for axis in axes], len(here) // 2)
    conductance = np.sqrt(flat[here] * flat[there]) / spacing**2
    links = coo_array((conductance, (here, there)), shape=(cells**2, cells**2))
    laplacian = csgraph.laplacian((links + links.T).tocsr()).tocsr()
    laplacian = laplacian.multiply(1 / laplacian.diagonal()[:, None]).tocsr()

    in_a, in_b = (np.linalg.norm(points - state, axis=-1).ravel() <= radius for state in (a, b))
    if not (in_a.any() and in_b.any()):
        raise ValueError("each state must cover at least one cell of the grid")
    q, free = in_b.astype(float), ~(in_a | in_b)
    q[free] = spsolve(laplacian[free][:, free].tocsc(), -(laplacian @ q)[free])
    k = conductance @ (q[here] - q[there]) ** 2
    delta_f = np.log((flat @ (1 - q)) / (flat @ q))
    return GridSolution(points, energy, weights, q.reshape(cells, cells), float(k), float(delta_f))
