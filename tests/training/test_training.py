from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import random_network, slope, well_solution

from openmm_committor import Committor, Network
from openmm_committor.descriptors import (
    Center,
    Coordinates,
    Coordination,
    Descriptors,
    Distances,
    Frame,
    FramePoint,
    TorchDescriptor,
    Torsions,
)
from openmm_committor.training import Dataset, TrainingSettings, measure_k, train, trainer
from openmm_committor.training.loss import Loss, Strengths, flatten
from openmm_committor.training.metric import DenseMetric, SparseMetric

PLANE = Descriptors([Coordinates()])
MASSES = np.array([12.0, 1.0, 14.0, 16.0, 32.0, 2.0])


class Product(torch.nn.Module):
    def forward(self, x):
        return x[:, 0] * x[:, 1]


KINDS = {
    "sparse": [
        Distances([(i, j) for i in range(6) for j in range(i)]),
        Distances([(Center((0, 1, 2), (3, 1, 2)), 1)]),
    ],
    "dense": [Coordination([0, 1], range(6), 0.8, 3.0), Torsions([(0, 1, 2, 3)])],
    "module": [TorchDescriptor(Product(), [1, 4]), Distances([(Center((0, 1)), 5)])],
}


def small_dataset(kinds, frames=30):
    rng, descriptors = np.random.default_rng(0), Descriptors(kinds)
    x, weights = rng.normal(size=(frames, 6, 3)), rng.random(frames)
    values = descriptors(x)
    data = Dataset(descriptors, MASSES, values[:8], values[8:16], (x[:5], None), dtype=np.float64)
    data.add(x, weights, guide=np.resize([-2.0, np.nan, 0.3, np.inf], frames))
    return data, x, weights


@pytest.mark.parametrize("name", KINDS)
def test_k_is_the_weighted_mean_square_of_the_mass_weighted_gradient(name):
    data, x, weights = small_dataset(KINDS[name])
    committor = Committor(data.descriptors, random_network([len(data.descriptors), 5, 4, 1]))
    squares = [
        (slope(lambda y: committor(y[None])[0], frame) ** 2 / MASSES[:, None]).sum() for frame in x
    ]
    assert measure_k(committor.network, data).k == pytest.approx(
        np.average(squares, weights=weights), rel=1e-7
    )
    assert isinstance(data.fitted[0].metric, SparseMetric if name == "sparse" else DenseMetric)


def test_frame_points_count_as_infinitely_heavy():
    point = FramePoint(Frame((0, 1, 2), np.eye(3)), (0.0, 0.0, 0.0))
    data, x, weights = small_dataset([Distances([(point, 3)])])
    network = random_network([1, 3, 1])
    values = data.descriptors(x)
    q = Committor(data.descriptors, network)(x)
    by_distance = 3 * q * (1 - q) * network.gradient(values)[:, 0]
    assert measure_k(network, data).k == pytest.approx(
        np.average(by_distance**2, weights=weights) / MASSES[3]
    )


@pytest.mark.parametrize("hidden", [(), (4,), (5, 4), (4, 3, 3)])
def test_the_gradients_of_the_losses_are_their_slopes(hidden):
    data = small_dataset(KINDS["dense"])[0]
    network = random_network([4, *hidden, 1], gain=3.0)
    with ThreadPoolExecutor(1) as pool:
        loss, theta = Loss(data, network.sizes, pool), flatten(network)
        for f in (
            lambda t: loss.variational(
                t, Strengths(0.3, 2.0, 0.01, 0.7, 0.2, 0.4, (-0.5, 0.8), 0.6)
            ),
            lambda t: loss.classifier(t, 0.01),
        ):
            np.testing.assert_allclose(
                f(theta)[1], slope(lambda t, f=f: f(t)[0], theta), rtol=1e-5, atol=1e-7
            )


def test_memory_does_not_grow_with_distant_water():
    def size(far):
        rng = np.random.default_rng(0)
        x = np.concatenate(
            [rng.uniform(-0.5, 0.5, (50, 44, 3)), rng.uniform(3, 6, (50, far, 3))], axis=1
        )
        descriptors = Descriptors([Coordination(range(4), range(4, 44 + far), 0.25, 0.8)])
        values = descriptors(x)
        data = Dataset(descriptors, np.ones(44 + far), values[:9], values[9:], (x[:3], None))
        data.add(x, np.ones(50))
        return sum(chunk.metric.matrices.nbytes + chunk.inputs.nbytes for chunk in data.fitted)

    assert size(10) == size(2000)


@pytest.fixture(scope="module")
def exact():
    return well_solution()


def well_dataset(exact, gap=0.0, most=5000):
    """Points spread evenly over the surface, but for a gap at the barrier."""
    rng = np.random.default_rng(0)
    points, weights = exact.points.reshape(-1, 2), exact.weights.ravel()
    keep = rng.permutation(np.flatnonzero((weights > 1e-10) & (np.abs(points[:, 0]) >= gap)))[:most]
    a, b = ([side, 0.3] + 0.04 * rng.normal(size=(200, 2)) for side in (-1, 1))
    data = Dataset(PLANE, [1.0], a, b)
    data.add(np.pad(points[keep], [(0, 0), (0, 1)])[:, None], weights[keep])
    return data


def test_lbfgs_finds_the_exact_committor(exact):
    fit = train(well_dataset(exact))
    assert exact.k_of(fit.committor) == pytest.approx(exact.k, rel=0.02)
    z = fit.committor.z([[[-1, 0.3, 0]], [[1, 0.3, 0]]])
    assert -5.5 < z[0] < -2 and 2 < z[1] < 5.5


def test_a_gap_in_the_data_does_not_make_the_committor_collapse(exact):
    fit = train(well_dataset(exact, gap=0.25))
    assert exact.k_of(fit.committor) < 5 * exact.k


def test_units_that_have_become_alike_are_parted(exact):
    alike = Network([([[0.8, 0.0]] * 8, [0.0] * 8), ([[0.6] * 8], [0.0])])
    fit = train(well_dataset(exact, most=None), start=alike)
    assert np.ptp(fit.committor.network.layers[0][0], axis=0).min() > 0.05
    assert exact.k_of(fit.committor) == pytest.approx(exact.k, rel=0.01)


def test_a_collapsed_start_is_given_up(exact):
    cliff = Network([([[3000.0, 0.0]], [0.0]), ([[5.0]], [0.0])])
    fit = train(well_dataset(exact), TrainingSettings(steps=30), cliff)
    assert exact.k < exact.k_of(fit.committor) < 1.5 * exact.k


def test_a_start_that_steps_between_the_frames_is_drawn_back(exact):
    cliff = Network([([[2.0, 0.0]] * 8, [0.0] * 8), ([[6.0] * 8], [0.0])])
    data = well_dataset(exact)
    assert measure_k(cliff, data).effective_size < 50
    fit = train(data, start=cliff, regularization=1e-5)
    assert fit.effective_size > 200
    assert exact.k_of(fit.committor) == pytest.approx(exact.k, rel=0.05)


def test_the_weight_decay_falls_as_k_rests_on_more_frames_unless_it_is_kept(exact):
    few, many = (train(well_dataset(exact, most=most)) for most in (1000, None))
    assert few.regularization > 4 * many.regularization
    data, start = well_dataset(exact), many.committor.network
    assert train(data, start=start, regularization=0.02, keep_smooth=True).regularization == 0.02
    assert train(data, TrainingSettings(regularization=1e-6), start).regularization == 1e-6


def test_one_heavy_frame_does_not_spoil_a_model_that_rested_on_many(exact, caplog):
    fit = train(data := well_dataset(exact), settings := TrainingSettings(steps=30))
    line = np.column_stack([np.linspace(-1, 1, 401), np.full(401, 2.5), np.zeros(401)])[:, None]
    stray = line[[np.abs(fit.committor.z(line)).argmin()]]
    data.add(stray, np.array([fit.k]), held_out=np.array([False]))
    assert measure_k(fit.committor.network, data).effective_size < 2
    again = train(data, settings, fit.committor.network)
    assert "afresh" not in caplog.text and again.effective_size > 100


def test_adam_lowers_k_and_keeps_the_states_apart(exact):
    settings = TrainingSettings(
        optimizer="adam", steps=600, learning_rate=0.01, alpha=1, hidden=(8,)
    )
    fit = train(well_dataset(exact), settings)
    assert fit.k < 0.5 * fit.k_before and fit.boundary < 1e-3


def test_the_result_does_not_depend_on_the_number_of_threads(exact, monkeypatch):
    networks = []
    for cores in (1, 3):
        monkeypatch.setattr(trainer, "usable_cores", lambda cores=cores: cores)
        networks.append(
            train(well_dataset(exact), TrainingSettings(steps=5)).committor.network.arrays()
        )
    np.testing.assert_equal(*networks)


def three_wells(off, deep=True):
    """Evenly spread frames on a line, with their Boltzmann weights and a guide that is `off` in z.

    Returns them with the q of the intermediate, and a network that puts that beside A.
    """
    x = np.random.default_rng(0).uniform(-1.3, 1.3, 16_000)
    energy = 11 * np.sin(np.pi * x) ** 2 + 1.5 * x
    order = np.argsort(x)
    resistance = np.zeros(len(x))
    resistance[order] = np.cumsum((np.exp(energy) * (abs(x) < 1))[order])
    q = np.clip(resistance / resistance.max(), 1e-9, 1 - 1e-9)
    ends = (x[abs(x - end) < 0.08, None] for end in (-1, 1))
    data = Dataset(Descriptors([Coordinates(axes=("x",))]), [1.0], *ends)
    depths = np.where(abs(x) < 0.5, np.maximum(10 - energy, 0), 0)
    data.add(x[:, None], np.exp(-energy), guide=np.log(q / (1 - q)) / 3 + off, depths=depths * deep)
    classifier = train(data, TrainingSettings(hidden=(16, 16)), only_classify=True)
    *hidden, (weight, bias) = classifier.committor.network.layers
    return data, q[abs(x).argmin()], Network([*hidden, (weight, bias - 2)])


@pytest.mark.parametrize("deep", [True, False])
def test_a_deep_intermediate_gets_its_own_q(deep):
    data, q, parked = three_wells(0.15, deep)
    fit = train(data, TrainingSettings(), parked)
    assert fit.committor([[[0, 0, 0]]])[0] == pytest.approx(q, abs=0.03)


def test_an_intermediate_is_drawn_to_a_q_from_shots_that_k_does_not_favour():
    data, q, parked = three_wells(0.5)
    z = trainer.with_plateaus(data, parked)(np.zeros((1, 1)))[0] - np.log(q / (1 - q)) / 3
    assert abs(z - 0.5) < abs(z) / 2
