"""What holds for every kind of descriptor, on every carrier."""

import itertools

import numpy as np
import openmm
import pytest
import torch
from helpers import energy_and_forces, make_context, random_network, slope
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from scipy.special import sph_harm_y

from openmm_committor import Bias, Committor, CommittorError, Kolmogorov, Opes
from openmm_committor.bias import carriers, effective
from openmm_committor.bias.torch_form import EagerBias
from openmm_committor.descriptors import (
    Angles,
    AxisOffset,
    Center,
    Contacts,
    Coordinates,
    Coordination,
    Descriptors,
    Distances,
    Frame,
    FramePoint,
    Gyration,
    Moments,
    Rmsd,
    Sorted,
    Steinhardt,
    TorchDescriptor,
    Torsions,
)
from openmm_committor.descriptors.collection import DescriptorModule
from openmm_committor.descriptors.combination import Combination
from openmm_committor.descriptors.custom import quiet_torchscript

BOXES = {
    "open": None,
    "cube": 2.4 * np.eye(3),
    "triclinic": np.array([[2.4, 0, 0], [0.7, 2.3, 0], [-0.9, 1.0, 2.2]]),
}
# A host with fourfold symmetry (0 to 4), a guest (5 to 8), and six waters.
MOLECULES = np.array([0] * 5 + [1] * 4 + list(range(2, 8)))
TEMPLATE = np.array([[0.3, 0, 0], [0, 0.3, 0], [-0.3, 0, 0], [0, -0.3, 0], [0, 0, -0.2]])
R0, CUTOFF = 0.25, 0.7
WATERS = tuple(range(9, 15))


def structure():
    rng = np.random.default_rng(0)
    x = np.concatenate(
        [TEMPLATE, [0, 0, 0.4] + 0.12 * rng.normal(size=(4, 3)), 0.4 * rng.normal(size=(6, 3))]
    )
    x[5] = [0.125, 0.0, 0.5]
    x[6, 0] = x[5, 0]  # two atoms with an equal coordinate
    x[9] = x[5] + [R0, 0, 0]  # a pair exactly at r0
    x[10] = x[5] + [0, CUTOFF - 1e-3, 0]  # just inside the cutoff
    x[11] = x[5] + [0, 0, CUTOFF + 1e-3]  # just outside
    return x


HOST = Frame(range(5), TEMPLATE + 2.0)
BASE, TIP = FramePoint(HOST, (2.0, 2.0, 2.0)), FramePoint(HOST, (2.1, 2.0, 2.5))
GUEST = Center((5, 6, 7, 8), (12, 1, 14, 16))


class Spread(torch.nn.Module):
    def forward(self, positions):
        return positions.var(1).sum(-1, keepdim=True).sqrt()


def place(x, point):
    if isinstance(point, Center):
        return np.average(x[list(point.atoms)], 0, point.weights)
    if isinstance(point, FramePoint):
        host, template = x[:5], TEMPLATE + 2.0
        fit = Rotation.align_vectors(host - host.mean(0), template - template.mean(0))[0]
        return host.mean(0) + fit.apply(np.array(point.position) - template.mean(0))
    return x[point]


def distance(x, i, j):
    return np.linalg.norm(place(x, i) - place(x, j))


def angle(x, i, j, k):
    a, b = place(x, i) - place(x, j), place(x, k) - place(x, j)
    return np.arccos(a @ b / np.linalg.norm(a) / np.linalg.norm(b))


def torsion(x, *points):
    a, b, c, d = (place(x, point) for point in points)
    axis = (c - b) / np.linalg.norm(c - b)
    u, v = (w - (w @ axis) * axis for w in (a - b, d - c))
    return np.arctan2(np.cross(u, v) @ axis, u @ v)


def count(x, site, n, m):
    def f(r):
        return n / m if np.isclose(r, R0, rtol=1e-9) else (1 - (r / R0) ** n) / (1 - (r / R0) ** m)

    distances = [distance(x, site, water) for water in WATERS if water != site]
    return sum((f(r) - f(CUTOFF)) / (1 - f(CUTOFF)) for r in distances if r < CUTOFF)


def offsets(x, point=GUEST, origin=BASE, toward=TIP):
    d, turn = distance(x, point, origin), angle(x, point, origin, toward)
    return d * np.cos(turn), d * np.sin(turn)


def formed(x, stretch, beta):
    r = np.array([distance(x, *pair) for pair in PAIRS])
    return np.mean(1 / (1 + np.exp(beta * (r - stretch * np.array(NATIVE)))))


def deviation(x, template):
    fit = Rotation.align_vectors(x - x.mean(0), template - template.mean(0))[0]
    return np.sqrt(np.square(x - x.mean(0) - fit.apply(template - template.mean(0))).sum(1).mean())


def radius(x, weights=None):
    squares = np.square(x - np.average(x, 0, weights)).sum(1)
    return np.sqrt(np.average(squares, weights=weights))


def counts(x):
    return np.array([count(x, water, 8, 16) for water in WATERS])


def bond_order(x, degree, inner):
    d = np.array([x[i] - x[j] for i, j in itertools.combinations(range(5, 15), 2)])
    r = np.linalg.norm(d, axis=1)
    t = np.clip((CUTOFF - r) / (CUTOFF - inner), 0, 1)
    angles = np.arccos(d[:, 2] / r), np.arctan2(d[:, 1], d[:, 0])
    means = [
        np.average(sph_harm_y(degree, m, *angles), weights=10 * t**3 - 15 * t**4 + 6 * t**5)
        for m in range(-degree, degree + 1)
    ]
    return np.sqrt(4 * np.pi / (2 * degree + 1)) * np.linalg.norm(means)


AMONG_WATERS = Coordination(WATERS, WATERS, R0, CUTOFF, 8, 16)
MIXED = [6, 0, 9, 2, 5, 4, 8]  # of three molecules, in no order
MIRRORED = structure()[MIXED] * [1, 1, -1]
NATIVE = [0.35, 0.1, 0.4, 0.15]
PAIRS = [(0, 2), (5, 6), (1, 7), (5, 9)]
SITE_PAIRS = [(GUEST, BASE), (Center((0, 5, 9)), 12), (TIP, 8)]
TRIPLES = [(0, 4, 1), (5, 6, 9), (GUEST, BASE, 12)]
FOURS = [(5, 6, 7, 8), (0, 4, GUEST, 12)]
CASES = {
    "distances": ([Distances(PAIRS)], lambda x: [distance(x, *p) for p in PAIRS]),
    "sites": ([Distances(SITE_PAIRS)], lambda x: [distance(x, *p) for p in SITE_PAIRS]),
    "angles": ([Angles(TRIPLES)], lambda x: [angle(x, *t) for t in TRIPLES]),
    "torsions": (
        [Torsions(FOURS), Torsions(FOURS[:1], as_angle=True)],
        lambda x: (
            [f(torsion(x, *t)) for t in FOURS for f in (np.sin, np.cos)] + [torsion(x, *FOURS[0])]
        ),
    ),
    "combination": (
        [Combination(Torsions(FOURS[:2]), (0.5, -1, 0, 2)), Distances(PAIRS[:1])],
        lambda x: [
            np.sin(first := torsion(x, *FOURS[0])) / 2
            - np.cos(first)
            + 2 * np.cos(torsion(x, *FOURS[1])),
            distance(x, *PAIRS[0]),
        ],
    ),
    "coordination": (
        [
            Coordination([5, 9], WATERS, R0, CUTOFF, 6, 10),
            Coordination([TIP], WATERS, R0, CUTOFF, 2, 6, -1),
        ],
        lambda x: [count(x, 5, 6, 10), count(x, 9, 6, 10), count(x, TIP, 2, 6) - 1],
    ),
    "axis": (
        [
            AxisOffset(GUEST, BASE, TIP, *form)
            for form in (["axial"], ["radial"], ["radial", 0.8, 1.0])
        ],
        lambda x: [*offsets(x), offsets(x)[1] - 0.8 * (1 - offsets(x)[0])],
    ),
    "mirrored axis": (
        [
            AxisOffset(GUEST, TIP, BASE, mirrored=True),
            AxisOffset(BASE, GUEST, 4, mirrored=True),
            AxisOffset(4, BASE, GUEST, "radial", 0.8, 1.0, mirrored=True),
        ],
        lambda x: [
            abs(offsets(x, GUEST, TIP, BASE)[0]),
            abs(offsets(x, BASE, GUEST, 4)[0]),
            offsets(x, 4, BASE, GUEST)[1] - 0.8 * (1 - abs(offsets(x, 4, BASE, GUEST)[0])),
        ],
    ),
    "contacts": (
        [Contacts(PAIRS, NATIVE), Contacts(PAIRS, NATIVE, 1.2, 0.1)],
        lambda x: [formed(x, 1.8, 50), formed(x, 1.2, 10)],
    ),
    "rmsd": (
        [Rmsd(range(5), 1.3 * TEMPLATE + 2.0), Rmsd(MIXED, MIRRORED)],
        lambda x: [deviation(x[:5], 1.3 * TEMPLATE), deviation(x[MIXED], MIRRORED)],
    ),
    "gyration": (
        [Gyration(range(5, 9)), Gyration(MIXED, range(1, 8))],
        lambda x: [radius(x[5:9]), radius(x[MIXED], range(1, 8))],
    ),
    "sorted in groups": (
        [Sorted(Distances([(0, 5), (1, 5), (2, 9), (9, 6), (7, 8), (3, 12)]), 3)],
        lambda x: [
            *sorted(distance(x, *p) for p in [(0, 5), (1, 5), (2, 9)]),
            *sorted(distance(x, *p) for p in [(9, 6), (7, 8), (3, 12)]),
        ],
    ),
    "sorted": (
        [Sorted(Distances(PAIRS + SITE_PAIRS[:1])), Distances(PAIRS[:1]), Sorted(AMONG_WATERS)],
        lambda x: [
            *sorted(distance(x, *p) for p in PAIRS + SITE_PAIRS[:1]),
            distance(x, *PAIRS[0]),
            *sorted(counts(x)),
        ],
    ),
    "moments": (
        [Distances(PAIRS[:1]), Moments(AMONG_WATERS, [3, 1, 2])],
        lambda x: [
            distance(x, *PAIRS[0]),
            np.mean((counts(x) - counts(x).mean()) ** 3),
            counts(x).mean(),
            counts(x).var(),
        ],
    ),
    "steinhardt": (
        [Steinhardt(range(5, 15), 0.3, CUTOFF, 4), Steinhardt(range(5, 15), 0.5, CUTOFF)],
        lambda x: [bond_order(x, 4, 0.3), bond_order(x, 6, 0.5)],
    ),
    "module": (
        [TorchDescriptor(Spread(), range(5, 9)), Distances([(GUEST, 9)])],
        lambda x: [np.sqrt(x[5:9].var(0, ddof=1).sum()), distance(x, GUEST, 9)],
    ),
    "coordinates": ([Coordinates(6, ("z", "x"))], lambda x: [x[6, 2], x[6, 0]]),
}
INVARIANT = [name for name in CASES if name != "coordinates"]
EVERY = [*itertools.product(INVARIANT, BOXES), ("coordinates", "open")]


def build(name, box):
    return Descriptors(CASES[name][0], None if BOXES[box] is None else MOLECULES)


def both_forms(descriptors, x, box):
    cell = torch.tensor(np.zeros((3, 3)) if box is None else box)[None]
    by_torch = DescriptorModule(descriptors)(torch.tensor(x[None, descriptors.atoms]), cell)
    return np.array([descriptors(x[None], box)[0], by_torch[0].numpy()])


def scattered(x, box, seed):
    """Each molecule moved by box vectors of its own."""
    return (
        x
        if box is None
        else x + (np.random.default_rng(seed).integers(-3, 4, (8, 3)) @ box)[MOLECULES]
    )


@pytest.mark.parametrize(("name", "box"), EVERY)
def test_values_are_those_of_the_formula(name, box):
    x = structure()
    np.testing.assert_allclose(
        both_forms(build(name, box), x, BOXES[box]), [CASES[name][1](x)] * 2, atol=1e-9
    )


@pytest.mark.parametrize(("name", "box"), EVERY[:-1])
@given(seed=st.integers(0, 2**32 - 1))
def test_rigid_motion_and_box_vectors_change_nothing(name, box, seed):
    descriptors, rng = build(name, box), np.random.default_rng(seed)
    x = 0.8 * structure() + 0.01 * rng.normal(size=(15, 3))  # no pair spans half the box
    moved = scattered(Rotation.random(rng=rng).apply(x) + rng.normal(size=3), BOXES[box], seed)
    np.testing.assert_allclose(
        both_forms(descriptors, moved, BOXES[box]), [CASES[name][1](x)] * 2, atol=1e-8
    )


def biased_context(name, box, carrier, gradient="descriptors"):
    descriptors, system = build(name, box), openmm.System()
    for atom in range(len(MOLECULES)):
        system.addParticle(1.0 + atom)
    committor = Committor(descriptors, random_network([len(descriptors), 6, 5, 1]))
    x = scattered(structure(), BOXES[box], 1)
    opes, z = Opes(20, 2.5, pace=1, sigma=[0.3]), committor.z(x[None], BOXES[box])[0]
    for step, offset in enumerate([0, 0.2, -0.5, 0.9]):
        opes.update(step, [z + offset])
    bias = Bias(system, committor, Kolmogorov(2.0, gradient), opes, force=carrier)
    return make_context(system, x, BOXES[box]), bias, x


@pytest.mark.parametrize(
    "carrier", ["compiled", "torch", pytest.param("torchforce", marks=pytest.mark.torchforce)]
)
@pytest.mark.parametrize(("name", "box"), [case for case in EVERY if case[1] != "cube"])
def test_forces_are_minus_the_slope_and_the_carriers_agree(name, box, carrier):
    if (name, carrier) == ("module", "compiled"):
        with pytest.raises(CommittorError, match="--force torch"):
            biased_context(name, box, carrier)
        return
    context, bias, x = biased_context(name, box, carrier)
    energy, forces = energy_and_forces(context, bias)
    assert np.abs(forces).max() > 0.1
    numerical = slope(lambda y: energy_and_forces(context, bias, y)[0], x)
    np.testing.assert_allclose(forces, -numerical, atol=1e-6 * np.abs(forces).max())
    other_energy, other_forces = energy_and_forces(*biased_context(name, box, "torch")[:2])
    assert energy == pytest.approx(other_energy, abs=1e-8)
    np.testing.assert_allclose(forces, other_forces, atol=1e-8)


@pytest.mark.parametrize(
    "carrier", ["torch", pytest.param("torchforce", marks=pytest.mark.torchforce)]
)
@pytest.mark.parametrize("name", INVARIANT)
def test_forces_are_minus_the_slope_with_coordinate_gradients(name, carrier):
    context, bias, x = biased_context(name, "triclinic", carrier, "coordinates")
    forces = energy_and_forces(context, bias)[1]
    numerical = slope(lambda y: energy_and_forces(context, bias, y)[0], x)
    np.testing.assert_allclose(forces, -numerical, atol=1e-6 * np.abs(forces).max())


@pytest.mark.parametrize("name", INVARIANT)
def test_the_frozen_script_of_torchforce_gives_the_same_forces(name):
    descriptors, box = build(name, "triclinic"), BOXES["triclinic"]
    committor = Committor(descriptors, random_network([len(descriptors), 4, 1]))
    terms = effective._terms(committor, Kolmogorov(2.0, "coordinates"), None, (), (), ())
    masses, x = 1.0 + descriptors.atoms, scattered(structure(), box, 1)
    eager = EagerBias(terms, masses)
    eager.positions[:], eager.box[:] = x[descriptors.atoms], box
    with quiet_torchscript():
        frozen = torch.jit.freeze(carriers.scripted_bias(terms, masses, False).eval())
    for _ in range(3):  # TorchScript optimises a module only after a few calls
        energy, forces = frozen(torch.tensor(x), torch.tensor(box))
    assert float(energy) == pytest.approx(eager.compute(), abs=1e-8)
    np.testing.assert_allclose(forces[descriptors.atoms], eager.forces, atol=1e-8)


@given(seed=st.integers(0, 2**32 - 1), box=st.sampled_from(["cube", "triclinic"]))
def test_two_strands_longer_than_the_box_are_one_body(seed, box):
    rng = np.random.default_rng(seed)
    strand = np.linspace(0, 4, 6)[:, None] * [1, 0, 0]
    x = np.concatenate([strand, strand[::-1] + [0, 0.5, 0]]) + 0.05 * rng.normal(size=(12, 3))
    molecules = np.repeat([0, 1], 6)
    descriptors = Descriptors([Rmsd(range(12), x), Gyration(range(12))], molecules)
    moved = (
        Rotation.random(rng=rng).apply(x) + (rng.integers(-3, 4, (2, 3)) @ BOXES[box])[molecules]
    )
    np.testing.assert_allclose(
        both_forms(descriptors, moved, BOXES[box]), [[0, radius(x)]] * 2, atol=1e-9
    )


@pytest.mark.parametrize("name", ["sites", "contacts", "rmsd", "gyration", "steinhardt"])
def test_positions_that_blew_up_give_nan(name):
    x = structure()
    x[[0, 5]] = np.nan
    assert np.isnan(build(name, "cube")(x[None], BOXES["cube"])).all()


@pytest.mark.parametrize("box", BOXES)
def test_a_water_crosses_the_cutoff_without_a_jump(box):
    descriptors, x = build("coordination", box), structure()
    values = []
    for r in (CUTOFF - 0.1, CUTOFF - 1e-9, CUTOFF + 1e-9, CUTOFF + 0.1):
        x[11] = x[5] + [0, 0, r]
        values.append(both_forms(descriptors, x, BOXES[box])[:, 0])
    assert (values[0] > values[1] + 1e-3).all()
    np.testing.assert_allclose(values[1:], [values[3]] * 3, atol=1e-8)


@pytest.mark.parametrize(("name", "box"), EVERY)
def test_a_stored_model_gives_the_same_committor(name, box, tmp_path):
    descriptors, x = build(name, box), structure()[None]
    committor = Committor(descriptors, random_network([len(descriptors), 4, 1]))
    committor.save(tmp_path / "model.npz")
    loaded = Committor.load(tmp_path / "model.npz", trust=name == "module")
    assert loaded(x, BOXES[box]) == committor(x, BOXES[box])
    assert loaded.descriptors.names == descriptors.names
    assert all(array.dtype != object for array in np.load(tmp_path / "model.npz").values())
    if name == "module":
        with pytest.raises(CommittorError, match="which is code"):
            Committor.load(tmp_path / "model.npz")


@given(
    d=st.tuples(*[st.floats(-9, 9)] * 3),
    sides=st.tuples(*[st.floats(2, 2.8)] * 3),
    tilts=st.tuples(*[st.floats(-0.5, 0.5)] * 3),
)
def test_the_minimum_image_is_the_shortest_of_all_images(d, sides, tilts):
    a, b, c = sides
    box = np.array([[a, 0, 0], [tilts[0] * a, b, 0], [tilts[1] * a, tilts[2] * b, c]])
    images = d + np.array(list(itertools.product(range(-9, 10), repeat=3))) @ box
    x = np.array([(0, 0, 0), d], float)
    for molecules, asked in (([0, 1], False), ([0, 0], True)):
        found = both_forms(Descriptors([Distances([(0, 1)], asked)], molecules), x, box)
        np.testing.assert_allclose(found, np.linalg.norm(images, axis=1).min(), atol=1e-9)
    along = both_forms(Descriptors([Distances([(0, 1)])], [0, 0]), x, box)
    np.testing.assert_allclose(along, np.linalg.norm(d), atol=1e-9)


@given(
    seed=st.integers(0, 2**32 - 1),
    box=st.sampled_from(["cube", "triclinic"]),
    spread=st.floats(0.05, 2),
)
def test_the_shortlist_misses_no_water(seed, box, spread):
    rng = np.random.default_rng(seed)
    x = np.concatenate([spread * rng.normal(size=(4, 3)), rng.uniform(-4, 4, (300, 3))])
    descriptors = Descriptors([Coordination(range(4), range(4, 304), R0, CUTOFF)], range(304))
    compiled, every_pair = both_forms(descriptors, x, BOXES[box])
    np.testing.assert_allclose(compiled, every_pair, atol=1e-10)


@pytest.mark.parametrize("method", ["values", "derivatives"])
@pytest.mark.parametrize("shape", [(4, 5, 3), (4, 1, 3), (4, 2, 2), (2, 3)])
def test_positions_of_other_atoms_than_their_own_are_refused(method, shape):
    with pytest.raises(CommittorError, match="their own 2 atoms"):
        getattr(Descriptors([Distances([(1, 4)])]), method)(np.zeros(shape))
