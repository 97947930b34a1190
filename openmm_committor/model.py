"""The committor: descriptors, and the network that turns them into z."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count, takewhile
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from .arrays import Array
from .descriptors import Descriptors
from .errors import CommittorError
from .storage.files import as_array, read_arrays, write_arrays

STEEPNESS = 3.0
_FRAMES_AT_ONCE = 4096


def q_of_z(z: ArrayLike) -> Array:
    """q = 1 / (1 + exp(-3z))."""
    return expit(STEEPNESS * np.asarray(z, float))


def dq_dz(z: ArrayLike) -> Array:
    return STEEPNESS * q_of_z(z) * q_of_z(np.negative(z))


class Network:
    """Layers `(weight, bias)` on raw descriptors: tanh between them, and one linear output, z."""

    def __init__(self, layers: Sequence[tuple[ArrayLike, ArrayLike]]) -> None:
        self.layers = [(np.array(w, float, order="C"), np.array(b, float)) for w, b in layers]
        self.sizes = [self.layers[0][0].shape[-1], *(len(b) for _, b in self.layers)]
        shapes = [w.shape for w, _ in self.layers]
        if shapes != list(zip(self.sizes[1:], self.sizes, strict=False)) or self.sizes[-1] != 1:
            raise CommittorError(f"weights of shapes {shapes} do not chain to one output")

    def __call__(self, values: Array) -> Array:
        """(frames, descriptors) -> z."""
        z = np.empty(len(values))
        for start in range(0, len(values), _FRAMES_AT_ONCE):
            part = slice(start, start + _FRAMES_AT_ONCE)
            z[part] = self._forward(values[part])[0]
        return z

    def _forward(self, values: Array) -> tuple[Array, list[Array]]:
        activations = [values]
        for weight, bias in self.layers[:-1]:
            activations.append(np.tanh(activations[-1] @ weight.T + bias))
        weight, bias = self.layers[-1]
        return activations[-1] @ weight[0] + bias[0], activations[1:]

    def gradient(self, values: Array) -> Array:
        """∂z/∂descriptors, (frames, descriptors)."""
        slope = np.repeat(self.layers[-1][0], len(values), axis=0)
        hidden = self._forward(values)[1]
        for (weight, _), activation in zip(self.layers[-2::-1], hidden[::-1], strict=True):
            slope = (slope * (1 - activation**2)) @ weight
        return slope

    def times(self, factor: float) -> "Network":
        """The network of factor·z."""
        *hidden, (weight, bias) = self.layers
        return Network([*hidden, (factor * weight, factor * bias)])

    def arrays(self) -> dict[str, Array]:
        return {
            f"{k}{i}": a
            for i, layer in enumerate(self.layers)
            for k, a in zip("wb", layer, strict=True)
        }

    @classmethod
    def from_arrays(cls, arrays: Any) -> "Network":
        """From a mapping with `w0`, `b0`, `w1`, `b1` and so on."""
        depth = takewhile(lambda i: f"w{i}" in arrays and f"b{i}" in arrays, count())
        layers = [(arrays[f"w{i}"], arrays[f"b{i}"]) for i in depth]
        if not layers:
            raise CommittorError("there are no arrays named w0 and b0")
        return cls(layers)


@dataclass(frozen=True)
class Committor:
    """q(x), the probability of reaching B before A. It needs nothing of the run that made it."""

    descriptors: Descriptors
    network: Network

    def __post_init__(self) -> None:
        if self.network.sizes[0] != len(self.descriptors):
            raise CommittorError(
                f"the network takes {self.network.sizes[0]} inputs, "
                f"but there are {len(self.descriptors)} descriptors"
            )

    def z(self, positions: ArrayLike, boxes: ArrayLike | None = None) -> Array:
        """(frames, atoms, 3) in nm -> (frames,)."""
        return self.network(self.descriptors(positions, boxes))

    def __call__(self, positions: ArrayLike, boxes: ArrayLike | None = None) -> Array:
        return q_of_z(self.z(positions, boxes))

    def save(self, path: str | PathLike[str]) -> None:
        header, arrays = pack_descriptors(self.descriptors)
        write_arrays(Path(path), {"descriptors": header}, arrays | self.network.arrays())

    @classmethod
    def load(cls, path: str | PathLike[str], trust: bool = False) -> "Committor":
        """Read a model. One with a user's TorchScript in it is read only with `trust`."""
        header, arrays = read_arrays(Path(path))
        if "descriptors" not in header or "w0" not in arrays:
            raise CommittorError(f"{path} is not a committor model")
        descriptors = unpack_descriptors(header["descriptors"], arrays, Path(path), trust)
        return cls(descriptors, Network.from_arrays(arrays))


def pack_descriptors(descriptors: Descriptors, tag: str = "") -> tuple[Any, dict[str, Array]]:
    """A definition for a file's header, and the arrays that go with it."""
    definition, scripts = descriptors.definition()
    return definition, {f"{tag}script{i}": as_array(script) for i, script in enumerate(scripts)}


def unpack_descriptors(
    definition: Any, arrays: dict[str, Array], path: Path, trust: bool, tag: str = ""
) -> Descriptors:
    modules = sum(kind["type"] == "torch" for kind in definition["kinds"])
    if modules and not trust:
        raise CommittorError(
            f"{path} holds a TorchScript descriptor, which is code. If you trust its source, "
            "pass --trust (trust=True in Python)"
        )
    scripts = [arrays[f"{tag}script{i}"].tobytes() for i in range(modules)]
    return Descriptors.from_definition(definition, scripts)
