"""Groups of several molecules are in one piece, whichever images those are stored in."""

import itertools

import numpy as np
import openmm
import pytest
import torch
from helpers import energy_and_forces, make_context, random_network
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from openmm_committor import Bias, Committor, CommittorError, Kolmogorov, Opes, Wall
from openmm_committor.descriptors import (
    Angles,
    AxisOffset,
    Center,
    Descriptors,
    Distances,
    Frame,
    FramePoint,
    Gyration,
    Rmsd,
    TorchDescriptor,
)
from openmm_committor.descriptors.collection import DescriptorModule
from openmm_committor.inputs.building.gathering import molecules_in_box
from openmm_committor.inputs.variables.soundness import check_values

CARRIERS = ["compiled", "torch", pytest.param("torchforce", marks=pytest.mark.torchforce)]
CUBE = 4.8 * np.eye(3)
DODECAHEDRON = 4.8 * np.array([[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0.5**0.5]])
RNG = np.random.default_rng(0)
ROD = np.linspace(0, 1, 6)[:, None]


def blob(middle):
    return middle + 0.15 * RNG.normal(size=(6, 3))


def lipid(x, y, side):
    """Its head comes first, and is nearer to the other leaflet's through the water."""
    return [1.1 * x, 1.1 * y, 1.6 * side] - ROD * [0, 0, 1.4 * side]


# Molecules of six beads, and which beads of each are in the group.
SHAPES = {
    "duplex": ([ROD * [3.8, 0, 0], ROD[::-1] * [3.8, 0, 0] + [0, 0.5, 0]], range(6)),
    "dimer": ([blob([0, 0, 0]), blob([0, 0, 2.1])], range(6)),
    "fibril": ([blob([0.9 * k, 0, 0]) for k in range(5)], range(6)),
    "ring": ([blob(1.3 * np.array([np.cos(a), np.sin(a), 0])) for a in np.arange(6) * 1.047], [0]),
    "bilayer": ([lipid(*each) for each in itertools.product(range(3), range(3), (1, -1))], [0]),
}


class Assembly:
    """A shape, and last a ligand beside its middle."""

    def __init__(self, name, box):
        molecules, beads = SHAPES[name]
        self.group = [6 * m + bead for m in range(len(molecules)) for bead in beads]
        x = np.concatenate(molecules) + 0.02 * np.random.default_rng(1).normal(
            size=(6 * len(molecules), 3)
        )
        self.middle = x[self.group].mean(0)
        self.x, self.box = np.vstack([x, self.middle + [0.3, 0.4, 1.2]]), box
        self.labels, ligand = np.arange(len(self.x)) // 6, len(x)
        bonds = np.array([(i, i + 1) for i in range(ligand) if i % 6 < 5])
        molecules = molecules_in_box(bonds, np.full(len(self.x), 12.0), self.x[None], box[None])
        frame = Frame(self.group, x[self.group])
        base, tip = FramePoint(frame, self.middle), FramePoint(frame, self.middle + [0, 0, 1])
        kinds = [Distances([(Center(self.group), ligand), (base, ligand)]), Gyration(self.group)]
        self.descriptors = Descriptors([*kinds, Rmsd(self.group, 1.1 * x[self.group])], molecules)
        self.funnel = Descriptors([AxisOffset(ligand, base, tip, "radial", 1.0, 1.5)], molecules)
        radius = np.sqrt(x[self.group].var(0).sum())
        self.values = [1.3, 1.3, radius, 0.1 * radius, 0.5 - 0.3]

    def scattered(self, rng, x=None):
        cells = rng.integers(-2, 3, (self.labels[-1] + 1, 3))
        return (
            (self.x if x is None else x) + (cells @ self.box)[self.labels] + rng.uniform(-9, 9, 3)
        )


@pytest.mark.parametrize("box", [CUBE, DODECAHEDRON], ids=["cube", "dodecahedron"])
@pytest.mark.parametrize("name", SHAPES)
def test_a_group_is_in_one_piece_in_any_images_and_after_storing(name, box):
    assembly = Assembly(name, box if name != "bilayer" else box * [1, 1, 4.8 / box[2, 2]])
    descriptors = Descriptors.from_definition(
        *Descriptors.join([assembly.descriptors, assembly.funnel]).definition()
    )
    module, cell = DescriptorModule(descriptors), torch.tensor(assembly.box)[None]

    @given(seed=st.integers(0, 2**32 - 1))
    def check(seed):
        rng = np.random.default_rng(seed)
        turned = assembly.x if name == "bilayer" else Rotation.random(rng=rng).apply(assembly.x)
        x = assembly.scattered(rng, turned)[None]
        found = descriptors(x, assembly.box), module(torch.tensor(descriptors.select(x)), cell)
        np.testing.assert_allclose(np.concatenate(found), [assembly.values] * 2, atol=1e-7)

    check()


@pytest.mark.parametrize("carrier", CARRIERS)
@pytest.mark.parametrize("name", ["duplex", "bilayer"])
def test_box_vectors_and_shifts_change_no_wall_or_bias(name, carrier):
    assembly, system = Assembly(name, CUBE), openmm.System()
    for _ in assembly.x:
        system.addParticle(12)
    committor = Committor(assembly.descriptors, random_network([4, 5, 1]))
    opes = Opes(20, 2.5, pace=1, sigma=[0.3])
    opes.update(0, [committor.z(assembly.x[None], CUBE)[0] + 0.2])
    walls = [Wall(assembly.funnel, 100.0, above=0.1)]
    bias = Bias(system, committor, Kolmogorov(2.0), opes, walls=walls, force=carrier)
    context = make_context(system, assembly.x, CUBE)
    energy, forces = energy_and_forces(context, bias)
    assert np.linalg.norm(forces[-1]) > 1

    @given(seed=st.integers(0, 2**32 - 1))
    def check(seed):
        moved = energy_and_forces(context, bias, assembly.scattered(np.random.default_rng(seed)))
        assert moved[0] == pytest.approx(energy, abs=1e-6)
        np.testing.assert_allclose(moved[1], forces, atol=1e-5)

    check()


class Bilayer:
    """Lipids that fill the plane of a skewed box at random, and last a ligand 2.1 nm below them."""

    box = np.array([[4.8, 0, 0], [2.4, 4.2, 0], [1.0, -2.0, 7.0]])
    labels = np.arange(6 * 48 + 1) // 6
    middle, upper = Center(range(0, 6 * 48, 6)), Center(range(0, 6 * 48, 12))
    kinds = [Distances([(middle, 288), (upper, middle)]), AxisOffset(288, middle, upper)]
    values = [2.1, 1.6, -2.1]

    @classmethod
    def positions(cls, rng):
        places = rng.random((49, 2)) @ cls.box[:2]
        x = np.vstack([*(lipid(0, 0, side) for side in (1, -1) * 24), [0, 0, -2.1]])
        return (
            x + (places + rng.integers(-2, 3, (49, 3)) @ cls.box)[cls.labels] + rng.normal(size=3)
        )

    @classmethod
    def bound(cls, kinds):
        bonds = np.array([(i, i + 1) for i in range(288) if i % 6 < 5])
        x = np.array([cls.positions(np.random.default_rng(seed)) for seed in (0, 1)])
        return Descriptors(kinds, molecules_in_box(bonds, np.full(289, 12.0), x, [cls.box] * 2)), x


def test_the_centre_of_a_bilayer_is_its_midplane_wherever_the_lipids_have_drifted():
    descriptors = Descriptors.from_definition(*Bilayer.bound(Bilayer.kinds)[0].definition())
    module, cell = DescriptorModule(descriptors), torch.tensor(Bilayer.box)[None]

    @given(seed=st.integers(0, 2**32 - 1))
    def check(seed):
        x = Bilayer.positions(np.random.default_rng(seed))[None]
        found = descriptors(x, Bilayer.box), module(torch.tensor(descriptors.select(x)), cell)
        np.testing.assert_allclose(np.concatenate(found), [Bilayer.values] * 2, atol=1e-7)

    check()


@pytest.mark.parametrize("carrier", CARRIERS)
def test_a_wall_on_the_height_over_a_bilayer_pushes_along_its_normal(carrier):
    (height, x), system = Bilayer.bound(Bilayer.kinds[1:]), openmm.System()
    for _ in x[0]:
        system.addParticle(12)
    bias = Bias(system, None, walls=[Wall(height, 100.0, below=-2.0)], force=carrier)
    energy, forces = energy_and_forces(make_context(system, x[0], Bilayer.box), bias)
    expected = np.zeros_like(forces)
    expected[:288:6, 2], expected[288, 2] = -20 / 48, 20
    assert energy == pytest.approx(1.0)
    np.testing.assert_allclose(forces, expected, atol=1e-6)


@pytest.mark.parametrize(
    "kind",
    [
        AxisOffset(288, Bilayer.middle, Bilayer.upper, "radial"),
        AxisOffset(288, 1, Bilayer.upper),
        Angles([(288, Bilayer.middle, 1)]),
        Distances([(288, FramePoint(Frame(Bilayer.upper.atoms, RNG.random((24, 3))), (0, 0, 0)))]),
    ],
)
def test_what_needs_a_middle_in_the_plane_of_a_bilayer_is_refused(kind):
    descriptors, x = Bilayer.bound([kind])
    with pytest.raises(CommittorError, match="fill the box along x and y"):
        check_values(descriptors, {}, x, np.array([Bilayer.box] * 2))


def test_molecules_on_a_lattice_that_fills_the_box_have_one_middle_wherever_they_are():
    x = np.array([*itertools.product(np.arange(4) * 1.2, np.arange(4) * 1.2, (0, 1)), (1, 2, 2)])
    descriptors = Descriptors([Distances([(Center(range(32)), 32)])], range(33))
    rng = np.random.default_rng(0)
    moved = x + rng.integers(-2, 3, (50, 33, 3)) @ CUBE + rng.uniform(-9, 9, (50, 1, 3))
    assert np.ptp(descriptors(moved, CUBE)) < 1e-9


def test_a_module_that_sees_no_box_gets_its_molecules_together():
    class Size(torch.nn.Module):
        def forward(self, positions):
            return positions.var(1, unbiased=False).sum(-1, keepdim=True).sqrt()

    assembly = Assembly("fibril", CUBE)
    descriptors = Descriptors([TorchDescriptor(Size(), assembly.group)], assembly.labels)
    x = assembly.scattered(np.random.default_rng(0))
    assert descriptors(x[None], CUBE)[0, 0] == pytest.approx(assembly.values[2])


def test_a_model_from_before_format_3_keeps_the_images_that_it_was_trained_on():
    x = np.array([[0, 0, 0], [3.0, 0, 0], [3.0, 1, 0], [0, 1, 0], [1.5, 0.5, 1]])
    kinds = [Distances([(Center(range(4)), 4)]), Gyration(range(4))]
    definition = Descriptors(kinds, [0, 0, 1, 1, 2]).definition()[0]
    del definition["images"]
    old = Descriptors.from_definition(*Descriptors.from_definition(definition, []).definition())
    # The second strand went by its first atom in a centre, and by its middle in a body.
    np.testing.assert_allclose(old(x[None], CUBE), [[np.hypot(2.4, 1), np.hypot(1.5, 0.5)]])
