"""Training on walks that have not yet met, as before a high barrier is crossed."""

import numpy as np
from made_up import ensemble_of, swept

from openmm_committor.descriptors import Coordinates, Descriptors
from openmm_committor.reweighting.thinning import fill
from openmm_committor.training import Dataset, TrainingSettings, measure_k, train

PLANE = Descriptors([Coordinates()])


def dataset_of(ensemble):
    states = (ensemble.features(np.flatnonzero(ensemble.labels == state)) for state in (0, 1))
    return Dataset(PLANE, [1.0], *states)


def energy(x):
    return 14 * np.cos(np.pi * x / 2) ** 2


def test_points_between_the_frames_keep_z_from_becoming_a_cliff_in_a_gap(monkeypatch):
    ensemble = ensemble_of([swept(energy, -1.3, -0.3), swept(energy, 1.3, 0.3, name="B0")])

    def steepest():
        data, network = fill(dataset_of(ensemble), ensemble, 2000, 0), None
        for _ in range(4):
            fit = train(data, TrainingSettings(hidden=(8, 8)), network, keep_smooth=True)
            network = fit.committor.network
        return np.diff(network(np.column_stack([np.linspace(-1, 1, 201), np.zeros(201)]))).max()

    with_points = steepest()
    monkeypatch.setattr(Dataset, "add_between", lambda *_: None)
    assert 0 < with_points < steepest() / 4


def test_the_points_between_frames_leave_k_as_it_is_where_there_is_no_gap():
    ensemble = ensemble_of([swept(energy, -1.3, 1.3)])
    data, plain = fill(dataset_of(ensemble), ensemble, 10_000, 0), dataset_of(ensemble)
    plain.add(ensemble.walks[0].features, ensemble.weights)
    network = train(plain, TrainingSettings(hidden=(8, 8))).committor.network
    assert 1 <= measure_k(network, data).k / measure_k(network, plain).k < 1.02
