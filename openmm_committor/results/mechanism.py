"""What the transition of a run looks like: its channels, its path and what drives it."""

from functools import cached_property
from pathlib import Path

import numpy as np

from ..analysis.channels import Channel, Slice, find_channels, medoids_along_z
from ..analysis.relevance import lasso_relevance, sensitivity
from ..analysis.weights import draw
from ..arrays import Array
from ..errors import CommittorError
from .reader import Run
from .structures import save_structures

_MOST_FRAMES = 30_000
_BINS = 10
_TWINS = 0.9  # the correlation at which a surface along two descriptors is only a diagonal


class Mechanism:
    """Frame numbers refer to `run.ensemble`, from which `run.ensemble.frames` reads them."""

    def __init__(self, run: Run) -> None:
        self._run, ensemble = run, run.ensemble
        self.names = run.model.descriptors.names
        self._seed = run.problem.settings.seed
        # An even thinning keeps the weights right, and the memory bounded.
        self._frames = np.arange(0, len(ensemble.z), -(-len(ensemble.z) // _MOST_FRAMES))
        self._z, self._weights = ensemble.z[self._frames], ensemble.weights[self._frames]
        self._kolmogorov = run.kolmogorov_weights[self._frames]
        frames = ensemble.frames(self._frames, run.model.descriptors.atoms)
        self._values = run.model.descriptors.values(frames.positions, frames.boxes)
        self._features = run.data.labeller.dataset().inputs(self._values).astype(float)
        low, high = np.quantile(self._z, [0.005, 0.995])
        self.edges: Array = np.linspace(low, high, _BINS + 1)

    @cached_property
    def channels(self) -> list[Channel]:
        """The routes through the slab 0.25 < q < 0.75."""
        slab = np.flatnonzero(np.abs(self._run.ensemble.q[self._frames] - 0.5) < 0.25)
        if len(slab) < 20:
            raise CommittorError(f"only {len(slab)} frames lie in the transition state")
        frames = self._frames[slab]
        found = find_channels(
            self._features[slab],
            self._kolmogorov[slab],
            self._run.ensemble.blocks[frames],
            self._seed,
        )
        return [Channel(c.share, int(frames[c.medoid]), frames[c.members]) for c in found]

    @cached_property
    def path(self) -> list[Slice]:
        """The medoid and some frames of each bin of z, from A to B."""
        found = medoids_along_z(self._z, self._features, self._weights, self.edges, seed=self._seed)
        return [Slice(s.z_range, self._frames[s.medoids], self._frames[s.samples]) for s in found]

    def transition_states(self, count: int = 200) -> Array:
        """Up to `count` different frames with 0.1 < q < 0.9, drawn by their Kolmogorov weights."""
        drawn = draw(self._run.weights_near_barrier(), 2 * count, self._seed)
        return np.array(list(dict.fromkeys(drawn))[:count])

    @cached_property
    def sensitivity(self) -> Array:
        """Each descriptor's share of the change in z, in the transition state ensemble."""
        return sensitivity(
            self._run.model.network.gradient(self._values), self._values, self._kolmogorov
        )

    @cached_property
    def leading_pair(self) -> list[str]:
        """The descriptor that z responds to most, and the next that does not merely follow it."""
        first, *rest = np.argsort(-self.sensitivity)
        centred = self._values - self._values.mean(axis=0)
        lengths = np.linalg.norm(centred, axis=0)
        twins = np.abs(centred[:, first] @ centred) >= _TWINS * lengths[first] * lengths
        return [self.names[i] for i in [first, *sorted(rest, key=lambda i: twins[i])][:2]]

    @cached_property
    def lasso(self) -> Array:
        """(bins of `edges`, descriptors). Frames count as sampled, so that every bin is well filled."""
        return lasso_relevance(self._z, self._values, np.ones(len(self._z)), self.edges)

    def save(self, frames: Array, path: str | Path) -> None:
        """Write frames as `.pdb`, or else as an HDF5 trajectory. Free molecules are superposed."""
        save_structures(
            self._run.problem, self._run.ensemble.frames(np.asarray(frames)), Path(path)
        )
