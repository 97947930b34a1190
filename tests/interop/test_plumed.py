"""PLUMED itself, given our export, finds the same values, energies and forces."""

import itertools
import re
import subprocess

import numpy as np
import openmm
import pytest
import torch
from descriptors.test_images import Bilayer
from helpers import random_network

from openmm_committor import Bias, Committor, CommittorError, Kolmogorov, Network, Wall
from openmm_committor.bias.concurrent import TERMS, Span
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
from openmm_committor.descriptors.combination import Combination
from openmm_committor.descriptors.custom import quiet_torchscript
from openmm_committor.inputs.prepare import prepare
from openmm_committor.interop.plumed import (
    Extras,
    chains_of,
    column_names,
    plumed_files,
    save_torchscript,
)
from openmm_committor.reweighting.flattening import Series
from openmm_committor.settings.root import load_source
from openmm_committor.states.amides import Amide, wall_of

BOX = np.array([[3.0, 0, 0], [0.7, 3.0, 0], [-0.5, 0.9, 3.0]])
MOLECULES = np.array([0] * 6 + [1] * 4 + list(range(2, 12)))
SOLVENT = range(10, 20)
X = np.random.default_rng(0).uniform(0, 0.7, (20, 3))
HOST, OTHER = Frame(range(6), 1.1 * X[:6, ::-1]), Frame(range(6, 10), X[6:10] + 0.02 * X[:4])
BASE, TIP, SIDE = (
    FramePoint(frame, at)
    for frame, at in [(HOST, (0.3, 0.3, 0.1)), (HOST, (0.3, 0.4, 0.9)), (OTHER, (0.1, 0.2, 0.3))]
)
GUEST, SPREAD = Center((6, 7, 9), (12, 1, 16)), [7, 0, 12, 3, 8, 15]
AMONG = Coordination(SOLVENT, SOLVENT, 0.3, 0.7, 8, 16)
KINDS = {
    "distances": [Distances([(0, 5), (1, 7), (GUEST, 8)]), Distances([(0, 4)], minimum_image=True)],
    "angles": [Angles([(0, 1, 2), (GUEST, 3, 12)])],
    "torsions": [Torsions([(0, 1, 2, 3), (GUEST, 4, 5, 11)]), Torsions([(2, 3, 4, 5)], True)],
    "combination": [Combination(Torsions([(0, 1, 2, 3), (2, 3, 4, 5)]), (0.5, -1, 0.1, 2))],
    "frames": [Distances([(BASE, 2), (TIP, GUEST), (SIDE, BASE), (SIDE, 7), (TIP, 13)])],
    "centres": [Distances([(GUEST, 6), (Center((0, 1, 8)), 4), (GUEST, 8), (Center(SPREAD), 9)])],
    "axis": [AxisOffset(GUEST, BASE, TIP, *f) for f in (["axial"], ["radial"], ["radial", 0.8, 1])],
    "two mouths": [
        AxisOffset(GUEST, *ends, component, 0.8, 1, mirrored=True)
        for ends in ((BASE, TIP), (BASE, FramePoint(HOST, (0.3, 0.2, -0.7))))
        for component in ("axial", "radial")
    ],
    "coordination": [
        Coordination([0, 10, GUEST], SOLVENT, 0.3, 0.7, 6, 10),
        Coordination([TIP], SOLVENT, 0.25, 0.8, 2, 6, -1),
    ],
    "contacts": [Contacts([(0, 2), (1, 7), (3, 5), (4, 15)], [0.3, 0.2, 0.4, 0.3], 1.2, 0.1)],
    "rmsd": [Rmsd(range(6), HOST.template), Rmsd(SPREAD, X[SPREAD] * [1, 1, -1])],
    "gyration": [Gyration(range(6)), Gyration(SPREAD), Gyration(SPREAD, range(1, 7))],
    "sorted": [Sorted(AMONG), Sorted(Distances([(0, 5), (1, 5), (2, 9), (9, 6)]), 2)],
    "moments": [Moments(AMONG, [3, 1, 2])],
    "steinhardt": [Steinhardt(SOLVENT, 0.3, 0.6, degree) for degree in (2, 4, 6, 12)],
}


def with_stand_ins(text, models):
    """A default build of PLUMED lacks the modules pytorch, opes and adjmat.

    So `models` stand in for the networks, OPES is left out, and a contact matrix is a list of pairs.
    """

    def network(found):
        inputs = ",".join(found[3].split(",")[:2])
        return f"{found[1]}_model: CUSTOM ARG={inputs} FUNC={models[found[2]]} PERIODIC=NO"

    def matrix(found):
        label, group, switch, images = found.groups()
        first, last = map(int, re.search(rf"{group}: GROUP ATOMS=(\d+)-(\d+)", text).groups())
        pairs = enumerate(itertools.permutations(range(first, last + 1), 2), 1)
        atoms = " ".join(f"ATOMS{n}={i},{j}" for n, (i, j) in pairs) + images
        return (
            f"{label}: DISTANCE {atoms} COMPONENTS\n{label}_r: DISTANCE {atoms}\n"
            f"{label}_w: LESS_THAN ARG={label}_r {switch}"
        )

    text = re.sub(r"(\w+): PYTORCH_MODEL FILE=(\w+)\.pt ARG=(\S+)", network, text)
    text = re.sub(r"(\w+): CONTACT_MATRIX GROUP=(\w+) (SWITCH=.*) COMPONENTS(.*)", matrix, text)
    text = re.sub(r"opes: OPES_METAD.*|,opes.bias", "", text)
    return re.sub(r"(m\d+)\.w", r"\1_w", text).replace(".node-0", "_model")


@pytest.fixture
def drive(tmp_path):
    """Runs `plumed driver` on one frame, and gives the `wanted` values and the forces."""

    def run(files, models, wanted, x, box):
        dat = with_stand_ins(files["plumed.dat"], models)
        dat += f"PRINT ARG={','.join(wanted)} FILE=values FMT=%.12g\n"
        for name, text in (files | {"plumed.dat": dat}).items():
            (tmp_path / name).write_text(text, "utf-8")
        sides = " ".join(map(str, np.zeros(3) if box is None else box.ravel()))
        np.savetxt(
            tmp_path / "x.xyz", x, "X %.12f %.12f %.12f", header=f"{len(x)}\n{sides}", comments=""
        )
        command = "plumed --no-mpi driver --ixyz x.xyz --dump-forces forces --dump-forces-fmt %.12g"
        done = subprocess.run(command.split(), cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr + done.stdout[-2000:]
        forces = np.loadtxt(tmp_path / "forces", skiprows=2, usecols=(1, 2, 3))
        return np.loadtxt(tmp_path / "values")[1:], forces

    return run


def ours(x, box, *terms, **options):
    system = openmm.System()
    for _ in x:
        system.addParticle(1.0)
    bias, forces = Bias(system, *terms, **options), np.zeros_like(x)
    reading = bias.read(x, box)
    forces[bias.atoms] = bias.evaluator.forces
    return reading, forces


def scattered(x, box):
    """With every atom in an image of its own, as an engine may hand them over."""
    return x if box is None else x + np.random.default_rng(1).integers(-1, 2, x.shape) @ box


@pytest.mark.plumed
@pytest.mark.parametrize("box", [None, BOX], ids=["open", "periodic"])
@pytest.mark.parametrize("case", [*KINDS, "all"])
def test_every_kind_has_the_same_values_and_forces(drive, case, box):
    kinds = KINDS.get(case) or [kind for kinds in KINDS.values() for kind in kinds]
    kinds = kinds + [Coordinates(3, ("x", "z"))] * (box is None)
    descriptors = Descriptors(kinds, None if box is None else MOLECULES)
    labels, slopes = column_names(descriptors), np.linspace(1, 2, len(descriptors))
    files = plumed_files(descriptors, Extras())
    files["plumed.dat"] += f"RESTRAINT ARG={','.join(labels)} AT={','.join('0' * len(labels))} "
    files["plumed.dat"] += f"SLOPE={','.join(map(str, slopes))}\n"
    values, forces = drive(files, {"z": "x"}, labels, scattered(X, box), box)
    np.testing.assert_allclose(values, descriptors(X[None], box)[0], atol=2e-5)
    nudges = 1e-6 * np.eye(X.size).reshape(-1, *X.shape)
    expected = (descriptors(X - nudges, box) - descriptors(X + nudges, box)) @ slopes / 2e-6
    np.testing.assert_allclose(forces.ravel(), expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.plumed
def test_the_bias_and_the_walls_have_the_same_energies_and_forces(drive):
    def bound(*kinds):
        return Descriptors(kinds, MOLECULES)

    descriptors, angle = bound(Distances([(0, 5), (1, 7)])), bound(Torsions([(2, 3, 4, 5)], True))
    height, cone = (bound(kind) for kind in KINDS["axis"][::2])
    walls = [
        Wall(cone, 2000.0, above=-0.9),
        Wall(height, 40.0, 2.0, 1.0),
        Wall(angle, 5.0, 3.1, 3.0),
    ]
    v_k = Kolmogorov(1.2, epsilon=0.1, delta=1e-3)
    opes = {"barrier": 30.0, "kt": 2.5, "pace": 200, "sigma": (0.5, 0.2), "bias_factor": 6.0}
    extras = Extras({"d1": height, "my angle": angle}, walls, v_k, opes, ["z", angle], 10)
    models = {"z": "3*tanh(x-2*y)", "gradient": "45*(1-tanh(x-2*y)^2)^2"}
    committor = Committor(descriptors, Network([([[1, -2]], [0]), ([[3]], [0])]))
    files = plumed_files(descriptors, extras)
    sides = re.findall(r"(\w+): \w+_WALLS", files["plumed.dat"])
    wanted = ["v_k.bias", "q", "variable_d1", *(f"{side}.bias" for side in sides)]
    found, forces = drive(files, models, wanted, X, BOX)
    reading, expected = ours(X, BOX, committor, v_k, walls=walls)
    q, h = committor(X[None], BOX)[0], height(X[None], BOX)[0, 0]
    np.testing.assert_allclose(found[:3], [reading.v_k, q, h], atol=1e-4)
    assert found[3:].sum() == pytest.approx(reading.v_walls, rel=1e-4)
    np.testing.assert_allclose(forces, expected, atol=1e-4 * np.abs(expected).max())
    keywords = r"BARRIER=30 TEMP=300.68\d* PACE=200 SIGMA=0.5,0.2 BIASFACTOR=6\n"
    assert re.search(
        rf"(?s)(t\d+): TORSION.*OPES_METAD ARG=z.node-0,\1 {keywords}", files["plumed.dat"]
    )


@pytest.mark.plumed
@pytest.mark.parametrize("low", [-0.3, 5.0], ids=["within its span", "where it is level"])
def test_the_further_biases_and_the_walls_on_amides_have_the_same_energies(drive, low):
    kinds = Distances([(0, 5)]), Torsions([(2, 3, 4, 5)], True), Torsions([(0, 1, 2, 3)], True)
    distance, angle, other = (Descriptors([kind]) for kind in kinds)
    coefficients = np.random.default_rng(0).normal(size=(2, TERMS, 2))
    series = {
        distance: Series(Span(low, low + 3, False), coefficients[0], 1, None),
        angle: Series(Span(-np.pi, np.pi, True), coefficients[1], 1, None),
    }
    files = plumed_files(distance, Extras(series=series, amides={angle: 1, other: -1}))
    wanted = ["b1.bias", "b2.bias", "w1_amide.bias", "w2_amide.bias"]
    found, _ = drive(files, {"z": "x"}, wanted, X, None)
    expected = [s.span.energy(v(X[None])[0], s.coefficients)[0] for v, s in series.items()]
    np.testing.assert_allclose(found[:2], expected, atol=1e-6)
    system = openmm.System()
    for _ in X:
        system.addParticle(1.0)
    amides = [Amide((2, 3, 4, 5), 1), Amide((0, 1, 2, 3), -1)]
    system.addForce(openmm.XmlSerializer.deserialize(wall_of(amides, False)))
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1e-3), platform)
    context.setPositions(X)
    assert found[2:].sum() == pytest.approx(
        context.getState(energy=True).getPotentialEnergy()._value
    )


@pytest.mark.plumed
def test_heights_over_a_bilayer_are_the_same_even_after_a_fit_has_turned_the_box(drive):
    fitted = FramePoint(Frame(range(3), X[:3]), (0.1, 0.2, 0.3))
    descriptors, (x, _) = Bilayer.bound([Distances([(fitted, 4)]), *Bilayer.kinds])
    x[1] += 0.01  # a straight lipid has no frame
    files = plumed_files(descriptors, Extras())
    files["plumed.dat"] += "RESTRAINT ARG=d4 AT=0 SLOPE=1\n"
    values, forces = drive(files, {"z": "x"}, ["d2", "d3", "d4"], x, Bilayer.box)
    np.testing.assert_allclose(values, Bilayer.values, atol=2e-5)
    np.testing.assert_allclose(forces[[0, 288]], [[0, 0, 1 / 48], [0, 0, -1]], atol=1e-6)


@pytest.mark.plumed
@pytest.mark.parametrize("name", ["chignolin", "calixarene"])
def test_the_published_systems_are_exported_whole(drive, data, name):
    problem = prepare(load_source(f"{name}.yaml", inputs=data / name))
    descriptors, x, box = problem.descriptors, problem.positions[1], problem.boxes[1]
    extras = Extras(problem.variables, problem.walls(), chain=chains_of(problem))
    labels = [*column_names(descriptors), *problem.variables]
    found = drive(plumed_files(descriptors, extras), {"z": "x"}, labels, scattered(x, box), box)[0]
    expected = Descriptors.join([descriptors, *problem.variables.values()])(x[None], box)[0]
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.plumed
def test_a_template_may_name_atoms_beyond_the_columns_of_a_pdb_file(drive):
    atoms, x = range(99_997, 100_003), np.zeros((100_003, 3))
    x[atoms] = X[:6]
    descriptors = Descriptors([Rmsd(atoms, HOST.template), Distances([atoms[:2]])])
    found = drive(plumed_files(descriptors, Extras()), {"z": "x"}, ["d1"], x, None)[0]
    assert found[0] == pytest.approx(descriptors(x[None])[0, 0], abs=1e-5)


@pytest.mark.parametrize("sizes", [[4, 1], [4, 6, 5, 1]])
def test_the_second_model_gives_the_squared_gradient_and_its_slope(tmp_path, sizes):
    network, values = random_network(sizes), np.random.default_rng(0).normal(size=(1, 4))
    save_torchscript(network, tmp_path / "g.pt", gradient=True)
    with quiet_torchscript():  # as PYTORCH_MODEL prepares it
        module = torch.jit.optimize_for_inference(torch.jit.load(tmp_path / "g.pt").eval())
        found = module(inputs := torch.tensor(values, dtype=torch.float32, requires_grad=True))
    squares = [
        np.square(network.gradient(values + 1e-5 * s * np.eye(4))).sum(1) for s in (0, 1, -1)
    ]
    assert found.shape == (1, 1) and found.item() == pytest.approx(squares[0][0], rel=1e-5)
    slope = torch.autograd.grad(found.sum(), inputs)[0][0]
    np.testing.assert_allclose(slope, (squares[1] - squares[2]) / 2e-5, atol=1e-5)


class Height(torch.nn.Module):
    def forward(self, positions):
        return positions[:, 0, 2:]


def test_what_plumed_cannot_express_is_named(caplog):
    own, pair = (Descriptors([k]) for k in (TorchDescriptor(Height(), [0], name="mine"), AMONG))
    for descriptors, extras in ((own, Extras()), (pair, Extras(walls=[Wall(own, 1.0, 1.0)]))):
        with pytest.raises(CommittorError, match="cannot express mine.*torch module"):
            plumed_files(descriptors, extras)
    extras = Extras({"spare": own}, kolmogorov=Kolmogorov(1.0, "coordinates"))
    assert "BIASVALUE" not in plumed_files(pair, extras)["plumed.dat"]
    assert "variable spare" in caplog.text and "bias.kolmogorov.gradient" in caplog.text
