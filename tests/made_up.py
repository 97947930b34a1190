"""Walks along a line whose weights are known, for the estimator and the basins."""

from types import SimpleNamespace

import numpy as np

from openmm_committor import Frames
from openmm_committor.reweighting.collective import find_projection
from openmm_committor.reweighting.ensemble import Ensemble
from openmm_committor.reweighting.walks import count_passages
from openmm_committor.states.definition import NEITHER, Axis


def walk(x, weights, name="A0", iteration=1):
    """A lies about x = -1 and B about x = 1."""
    y = np.random.default_rng(0).normal(0, 0.2, len(x))
    frames = Frames(np.column_stack([x, y, 0 * x])[:, None], None, x, x, x, x)
    labels = np.select([abs(x + 1) < 0.1, abs(x - 1) < 0.1], [0, 1], NEITHER)
    return SimpleNamespace(
        name=name,
        iteration=iteration,
        time=1.0 + np.arange(len(x)),
        weights=weights / weights.mean(),
        labels=labels,
        loose_labels=labels,
        features=np.column_stack([x, y]),
        transitions=count_passages(labels),
        pieces=lambda atoms, chosen: [frames[np.flatnonzero(chosen)]],
    )


def swept(energy, start, end, **more):
    """Back and forth at an even pace, as under a perfect bias."""
    x = np.tile(np.r_[np.linspace(start, end, 200), np.linspace(end, start, 200)], 12)
    x += np.random.default_rng(0).normal(0, 0.004, len(x))
    return walk(x, np.exp(-energy(x)), **more)


def diffused(energy, rng, frames=20_000, low=-1.3, high=1.3, **more):
    """A random walk between two walls, as under a perfect bias."""
    free, width = rng.uniform(0, 2 * (high - low)) + rng.normal(0, 0.1, frames).cumsum(), high - low
    x = low + np.abs(free % (2 * width) - width)
    return walk(x, np.exp(-energy(x)), **more)


def ensemble_of(
    walks, z_of=lambda x: 4 * x, multithermal=np.zeros_like, hills=np.zeros_like, two_state=False
):
    features = [each.features for each in walks]
    projection = find_projection(features, [Axis(0, 1.0)], [], np.zeros(0))
    x = np.concatenate(features)[:, 0]
    return Ensemble(walks, z_of(x), projection, 1.0, multithermal(x), hills(x), two_state)
