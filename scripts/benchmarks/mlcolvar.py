"""Time to reach the held-out K of mlcolvar 1.3.1, on the same 22,000 alanine frames.

mlcolvar pins older versions of our dependencies that it does not need here, so add it with

    pip install --no-deps mlcolvar==1.3.1 && pip install lightning pandas KDEpy

It runs with the paper's settings and precomputed derivatives, whose set-up is not timed. Ours is
timed from positions. Both start from random weights, and our code measures both models' K.
"""

import itertools
import logging
import tempfile
import time
import warnings
from pathlib import Path

import lightning
import numpy as np
import torch
from mlcolvar.core.loss.utils.smart_derivatives import SmartDerivatives
from mlcolvar.core.transform import PairwiseDistances
from mlcolvar.cvs.committor import Committor
from mlcolvar.data import DictDataset, DictModule

from openmm_committor.inputs.pretrained import read_mlcolvar
from openmm_committor.storage.folder import Stage
from openmm_committor.training import Dataset, TrainingSettings, measure_k, train
from scripts.support.common import finished_run, parser


def frames_of(run):
    """The labelled frames, 20,000 weighted ones to fit, and 20,000 from later on to judge by."""
    atoms, ensemble = run.model.descriptors.atoms, run.ensemble
    a, b = (Stage(run.path / "iteration_00").read(name, atoms).positions for name in ("A0", "B0"))
    sets = []
    for walkers in np.split(np.arange(len(ensemble.walks))[-4:], 2):
        members = np.flatnonzero(np.isin(ensemble.walkers, walkers))
        chosen = members[np.linspace(0, len(members) - 1, min(20_000, len(members))).astype(int)]
        weights = ensemble.weights[chosen]
        sets.append((ensemble.frames(chosen, atoms).positions, weights / weights.mean()))
    return a, b, *sets


def dataset(run, a, b, frames):
    descriptors = run.model.descriptors
    data = Dataset(
        descriptors,
        run.problem.masses,
        descriptors.values(a),
        descriptors.values(b),
        (a[:20], None),
    )
    data.add(*frames)
    return data


def theirs(run, a, b, fitted, epochs):
    torch.manual_seed(0)
    positions = torch.tensor(np.concatenate([a, b, fitted[0]])).flatten(1)
    labels = torch.tensor(np.repeat([0.0, 1.0, 2.0], [len(a), len(b), len(fitted[0])])).float()
    weights = torch.tensor(np.append(np.ones(len(a) + len(b)), fitted[1])).float()
    pairs = [list(pair) for pair in itertools.combinations(range(10), 2)]
    derivatives = SmartDerivatives()
    data = derivatives.setup(
        DictDataset({"data": positions, "labels": labels, "weights": weights}),
        PairwiseDistances(10, False, [1.0] * 3, slicing_pairs=pairs),
        10,
        separate_boundary_dataset=True,
        descriptors_batch_size=2000,
    )
    options = {
        "optimizer": {"lr": 1e-3},
        "lr_scheduler": {"scheduler": torch.optim.lr_scheduler.ExponentialLR, "gamma": 0.9999},
    }
    masses = torch.tensor(run.problem.masses[run.model.descriptors.atoms]).float()
    model = Committor(
        [45, 32, 32, 1], masses, alpha=10, descriptors_derivatives=derivatives, options=options
    )
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer = lightning.Trainer(
        max_epochs=epochs, limit_val_batches=0, num_sanity_val_steps=0, **quiet
    )
    began = time.perf_counter()
    trainer.fit(model, DictModule(data, lengths=[1.0], shuffle=False))
    seconds = time.perf_counter() - began
    with tempfile.TemporaryDirectory() as folder:
        model.to_torchscript(path := Path(folder) / "model.pt", method="trace")
        return read_mlcolvar(path, run.model.descriptors.values(np.array([a[0], b[0]]))), seconds


def main():
    options = parser(__doc__)
    options.add_argument(
        "--epochs", type=int, default=40_000, help="the paper's number, which takes hours"
    )
    arguments = options.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    run = finished_run(arguments, "alanine")
    a, b, fitted, later = frames_of(run)
    judge = dataset(run, a, b, later)
    network, seconds = theirs(run, a, b, fitted, arguments.epochs)
    target = measure_k(network, judge)
    print(
        f"mlcolvar: {arguments.epochs} epochs, {seconds:.0f} s, K {target.k:.3g}, L_b {target.boundary:.1g}"
    )
    for steps in (3, 10, 30, 100):
        began = time.perf_counter()
        fit = train(dataset(run, a, b, fitted), TrainingSettings(steps=steps))
        ours, reached = time.perf_counter() - began, measure_k(fit.committor.network, judge)
        passed = reached.k <= target.k and reached.boundary <= max(target.boundary, 1e-6)
        print(
            f"ours, {steps} steps a stage: {ours:.1f} s (1/{seconds / ours:.0f} of that), K {reached.k:.3g}, "
            f"L_b {reached.boundary:.1g}{', which reaches it' if passed else ''}"
        )


if __name__ == "__main__":
    main()
