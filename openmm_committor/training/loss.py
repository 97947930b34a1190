"""The variational loss and its gradient, derived by hand.

K needs ∇z, so its gradient needs second derivatives. As in the bias kernel, four passes give
them, here as matrix products on chunks of frames that fit in the cache.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..model import STEEPNESS, Network, dq_dz, q_of_z
from .dataset import Chunk, Dataset

Layers = list[tuple[Array, Array]]

# Nothing else fixes z inside the basins, and as the variable of OPES it must not run away. But over a
# barrier of B kT, K is small only if |z| passes B/6 there. Held below that, z would go flat instead.
Z_LIMIT = 12.0
# The first, rough model puts the labelled frames this far from z = 0.
MARGINS = (2.5, 5.0)


def flatten(network: Network) -> Array:
    return np.concatenate([array.ravel() for layer in network.layers for array in layer])


def unflatten(theta: Array, sizes: Sequence[int]) -> Layers:
    layers, at = [], 0
    for below, size in zip(sizes, sizes[1:], strict=False):
        end = at + size * below
        layers.append((theta[at:end].reshape(size, below), theta[end : end + size]))
        at = end + size
    return layers


def random_network(sizes: Sequence[int], seed: int) -> Network:
    rng = np.random.default_rng(seed)
    shapes = zip(sizes[1:], sizes, strict=False)
    return Network(
        [(rng.uniform(-1, 1, (n, m)) / m**0.5, rng.uniform(-1, 1, n) / m**0.5) for n, m in shapes]
    )


class _Pass:
    """z and ∂z/∂inputs for a chunk, with what the gradient of any function of them needs."""

    def __init__(self, layers: Layers, inputs: Array) -> None:
        self.layers, self.activations, self.derivatives = layers, [inputs], []
        for weight, bias in layers[:-1]:
            a = self.activations[-1] @ weight.T
            a += bias
            self.activations.append(np.tanh(a, out=a))
            self.derivatives.append(1 - a * a)
        weight, bias = layers[-1]
        self.z = (self.activations[-1] @ weight[0] + bias[0]).astype(float)
        self.slopes: list[Array] = []

    def input_gradient(self) -> Array:
        above = self.layers[-1][0]
        for (weight, _), derivative in zip(
            self.layers[-2::-1], self.derivatives[::-1], strict=True
        ):
            self.slopes.insert(0, derivative * above)
            above = self.slopes[0] @ weight
        return np.ascontiguousarray(np.broadcast_to(above, self.activations[0].shape))

    def parameter_gradient(self, by_z: Array, by_g: Array | None = None) -> Array:
        """The gradient of Σ (by_z·z + by_g·∂z/∂inputs) over the frames."""
        layers, activations = self.layers, self.activations
        tangents, bends = [by_g], []
        if by_g is not None:
            for n, (weight, _) in enumerate(layers[:-1]):
                tangent = tangents[-1] @ weight.T
                bend = activations[n + 1] * self.slopes[n]
                bend *= tangent
                bends.append(bend)
                tangents.append(np.multiply(tangent, self.derivatives[n], out=tangent))
        ones = np.ones(len(by_z), activations[0].dtype)
        pull, parts = by_z.astype(ones.dtype)[:, None], []
        for n in range(len(layers) - 1, -1, -1):
            by_weight = pull.T @ activations[n]
            if by_g is not None:
                by_weight += (self.slopes[n].T if n < len(self.slopes) else ones) @ tangents[n]
            parts += [ones @ pull, by_weight.ravel()]
            if n:
                pull = pull @ layers[n][0] if pull.shape[1] > 1 else pull * layers[n][0]
                pull *= self.derivatives[n - 1]
                if by_g is not None:
                    pull -= np.add(bends[n - 1], bends[n - 1], out=bends[n - 1])
        return np.concatenate(parts[::-1], dtype=float)


def _flush(array: Array) -> Array:
    """Zero what is too small to matter. Denormal numbers would slow the products a hundredfold."""
    return np.where(np.abs(array) < 1e-18, 0.0, array)


def _excess(z: Array) -> Array:
    return z - np.clip(z, -Z_LIMIT, Z_LIMIT)


def _k_term(
    layers: Layers, chunk: Chunk, strengths: "Strengths", k_factor: float, frames: int
) -> tuple[float, Array]:
    z_factor = strengths.z_penalty / frames
    run = _Pass(layers, chunk.inputs)
    g = run.input_gradient()
    metric_g = chunk.metric(g)
    factor = _flush(k_factor * chunk.weights * dq_dz(run.z) ** 2)
    squares, excess = np.einsum("fi,fi->f", g, metric_g), _excess(run.z)
    by_z = 2 * STEEPNESS * (1 - 2 * q_of_z(run.z)) * factor * squares + 2 * z_factor * excess
    factor += strengths.tension / frames
    metric_g *= (2 * factor).astype(g.dtype)[:, None]
    value = factor @ squares + z_factor * excess @ excess
    if chunk.guide is not None and strengths.guidance:
        low, high = strengths.ends  # beyond which any z will do
        least = np.where(chunk.guide > low, np.minimum(chunk.guide, high), -np.inf)
        most = np.where(chunk.guide < high, np.maximum(chunk.guide, low), np.inf)
        miss = run.z - np.clip(run.z, least, most)
        value += strengths.guidance / frames * miss @ miss
        by_z += 2 * strengths.guidance / frames * miss
    if chunk.guide is not None and chunk.plateau.any():
        off = np.where(chunk.plateau, run.z - chunk.guide, 0.0)
        value += strengths.hold / frames * off @ off
        by_z += 2 * strengths.hold / frames * off
    return value, run.parameter_gradient(_flush(by_z), metric_g)


def _boundary_term(
    layers: Layers, inputs: Array, side: int, strengths: "Strengths"
) -> tuple[float, Array]:
    run, alpha = _Pass(layers, inputs), strengths.alpha / strengths.unit
    wrong, excess = q_of_z(-side * run.z), strengths.z_penalty**0.5 * _excess(run.z)
    miss = run.z.mean() - strengths.ends[side > 0]
    by_z = -2 * alpha * side * wrong * dq_dz(run.z) + strengths.z_penalty**0.5 * excess
    by_z += 2 * strengths.pull * miss
    value = float(alpha * wrong @ wrong + excess @ excess / 2) / len(inputs)
    return value + strengths.pull * miss**2, run.parameter_gradient(_flush(by_z / len(inputs)))


def _margin_term(layers: Layers, inputs: Array, side: int) -> tuple[float, Array]:
    run = _Pass(layers, inputs)
    miss = run.z - side * np.clip(side * run.z, *MARGINS)
    return miss @ miss / len(inputs), run.parameter_gradient(2 * miss / len(inputs))


class Strengths(NamedTuple):
    """The loss is (K + alpha·L_b)/unit + decay·‖θ - θ₀‖² + z_penalty·⟨max(|z| - Z_LIMIT, 0)²⟩, and more.

    K does not care what z does deep in a basin, and lets it go flat or turn back there. But the
    bias needs it to lead on to the bottom. So `pull` draws the mean z of each state to `ends`, and
    `tension`·⟨|∇z|²⟩, over the frames as they were sampled, spreads the fall evenly along the way.
    K also rests on a few heavy frames until there are many. `guidance` weighs the square of the
    distance from the dataset's rough z, which every frame has a say in.
    `hold` weighs the same for the frames that lie deep in an intermediate.
    """

    unit: float
    alpha: float
    decay: float
    z_penalty: float
    tension: float = 0.0
    pull: float = 0.0
    ends: tuple[float, float] = (0.0, 0.0)
    guidance: float = 0.0
    hold: float = 0.0


class Measurement(NamedTuple):
    k: float
    boundary: float  # L_b
    effective_size: float  # of the Kolmogorov weights
    terms: Array  # each frame's share of K
    slope: float = 0.0  # ⟨|∇z|²⟩ without weights
    depths: tuple[float, float] = (0.0, 0.0)  # of A and of B below the transition state, in kT


class Loss:
    """Functions of the parameters θ of a network on the scaled inputs of `data`.

    Chunks run on a pool of threads and are summed in order, so the result does not depend on
    how many there are.

    The weights decay toward θ₀. A θ₀ of 0 makes all the units alike, which is smooth, but no later
    descent parts them. If they are to be `varied`, it is a random network without its output
    (Kumar, Marklund and Van Roy, arXiv:2308.11958).
    """

    def __init__(
        self, data: Dataset, sizes: Sequence[int], pool: ThreadPoolExecutor, varied: bool = True
    ) -> None:
        self.data, self.sizes, self._pool = data, sizes, pool
        self._anchor = flatten(random_network(sizes, 0)) * varied
        self._anchor[-1 - sizes[-2] :] = 0.0

    def _layers(self, theta: Array) -> Layers:
        return unflatten(_flush(theta).astype(self.data.dtype), self.sizes)

    def _sum(
        self, terms: list[Callable[[], Any]], theta: Array, decay: float
    ) -> tuple[float, Array]:
        values, gradients = zip(*self._pool.map(lambda term: term(), terms), strict=True)
        away = theta - self._anchor
        return float(sum(values) + decay * away @ away), sum(gradients) + 2 * decay * away

    def variational(self, theta: Array, strengths: Strengths) -> tuple[float, Array]:
        layers, data, decay = self._layers(theta), self.data, strengths.decay
        frames = sum(len(chunk.weights) for chunk in data.fitted)
        k_factor = 1 / (strengths.unit * sum(chunk.weights.sum() for chunk in data.fitted))
        terms: list[Callable[[], Any]] = [
            partial(_k_term, layers, chunk, strengths, k_factor, frames) for chunk in data.fitted
        ]
        for inputs, side in ((data.a, -1), (data.b, 1)):
            terms.append(partial(_boundary_term, layers, inputs, side, strengths))
        return self._sum(terms, theta, decay)

    def classifier(self, theta: Array, decay: float) -> tuple[float, Array]:
        layers, states = self._layers(theta), ((self.data.a, -1), (self.data.b, 1))
        return self._sum([partial(_margin_term, layers, *state) for state in states], theta, decay)

    def measure(self, theta: Array, chunks: Sequence[Chunk]) -> Measurement:
        layers = self._layers(theta)

        def read(chunk: Chunk) -> Array:
            run = _Pass(layers, chunk.inputs)
            g = run.input_gradient()
            return np.array([chunk.weights, run.z, np.einsum("fi,fi->f", g, chunk.metric(g))])

        weights, z, slopes = np.concatenate(list(self._pool.map(read, chunks)), axis=1)
        on_top = weights * dq_dz(z) ** 2
        terms = on_top * slopes / weights.sum()
        a, b = (
            np.log((weights @ q_of_z(s * z) + 1e-300) / (on_top.sum() + 1e-300)) for s in (-1, 1)
        )
        boundary = np.mean(q_of_z(_Pass(layers, self.data.a).z) ** 2)
        boundary += np.mean(q_of_z(-_Pass(layers, self.data.b).z) ** 2)
        shares = terms / max(terms.sum(), 1e-300)
        squares = float(shares @ shares)
        return Measurement(
            terms.sum(),
            float(boundary),
            1 / squares if squares else 0.0,
            terms,
            slopes.mean(),
            (a, b),
        )
