"""Taking over a network that was trained elsewhere."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.special import logit

from ..arrays import Array
from ..descriptors import Descriptors
from ..descriptors.custom import quiet_torchscript
from ..errors import CommittorError
from ..model import STEEPNESS, Committor, Network, q_of_z
from ..settings.input_files import check_file
from ..storage.files import read_arrays
from ..storage.folder import RunFolder

_MAX_MEGABYTES = 500


def import_network(path: Path, descriptors: Descriptors, states: Array) -> Network:
    """The z network of a run folder, a model file, plain `w0, b0, …` arrays, or mlcolvar's TorchScript.

    `states` holds the descriptors of A and of B. The sign of z is set so that it rises to B.
    """
    if path.is_dir():
        path = RunFolder(path).latest_model()
    check_file(path, _MAX_MEGABYTES)
    if not zipfile.is_zipfile(path):
        raise CommittorError(f"{path} is neither an .npz model nor a TorchScript file")
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "header.npy" in members:
        header, arrays = read_arrays(path)
        # Only the weights are taken, so any TorchScript in the file stays unread.
        theirs, ours = (
            _without_names(d["kinds"]) for d in (header["descriptors"], descriptors.definition()[0])
        )
        if theirs != ours:
            raise CommittorError(f"{path} was trained on other descriptors than these")
        network = Network.from_arrays(arrays)
    elif "w0.npy" in members:
        with np.load(path, allow_pickle=False) as arrays:
            network = Network.from_arrays(arrays)
    else:
        network = read_mlcolvar(path, states)
    z_a, z_b = Committor(descriptors, network).network(states)
    if np.array_equal(*states):  # B is an ensemble, so only the side of A is known
        z_b = 0.0
    return network if z_b > z_a else network.times(-1.0)


def _without_names(definition: Any) -> Any:
    if isinstance(definition, dict):
        return {k: _without_names(v) for k, v in definition.items() if k != "name"}
    return (
        [_without_names(v) for v in definition]
        if isinstance(definition, list | tuple)
        else definition
    )


def read_mlcolvar(path: str | Path, values: Array) -> Network:
    """The network of a committor that mlcolvar saved with `to_torchscript`.

    The file is code, and is run on points around `values`, (frames, descriptors), to check that
    the copy is faithful. Its output may be z or a sigmoid of z, of any steepness.
    """
    with quiet_torchscript():
        try:
            module = torch.jit.load(io.BytesIO(Path(path).read_bytes()), map_location="cpu")
        except RuntimeError:
            raise CommittorError(
                f"{path} is not TorchScript: save the model with `to_torchscript(method='trace')`"
            ) from None
    state = {key: value.double().numpy() for key, value in module.state_dict().items()}
    names = [
        k.removesuffix("weight") for k, v in state.items() if k.endswith("weight") and v.ndim == 2
    ]
    layers = [(state[f"{name}weight"], state[f"{name}bias"]) for name in names]
    if not layers or layers[0][0].shape[1] != values.shape[1]:
        inputs = layers[0][0].shape[1] if layers else 0
        raise CommittorError(
            f"{path} takes {inputs} inputs, but there are {values.shape[1]} descriptors"
        )
    if "norm_in.mean" in state:
        weight = layers[0][0] / state["norm_in.range"]
        layers[0] = weight, layers[0][1] - weight @ state["norm_in.mean"]
    network = Network(layers)

    rng = np.random.default_rng(0)
    mixing = rng.dirichlet(np.full(len(values), 0.5), 256)
    probe = mixing @ values + 0.05 * np.ptp(values, axis=0) * rng.normal(
        size=(256, values.shape[1])
    )
    try:
        dtype = next(module.parameters()).dtype
        outputs = (
            module(torch.tensor(probe, dtype=dtype)).detach().double().numpy().reshape(256, -1)
        )
    except RuntimeError:
        raise CommittorError(
            f"{path} does not take descriptors: save it without preprocessing"
        ) from None
    z = network(probe)
    for output in outputs.T[::-1]:
        inside = (output > 0.001) & (output < 0.999) & (np.abs(z) > 0.01)
        steepness = np.median(logit(output[inside]) / z[inside]) if inside.any() else STEEPNESS
        if np.allclose(output, z, atol=1e-3):
            return network
        if np.allclose(output, q_of_z(z * steepness / STEEPNESS), atol=1e-4):
            return network.times(round(steepness, 3) / STEEPNESS)
    raise CommittorError(
        f"{path} is not a plain network of tanh layers, so it cannot be taken over"
    )
