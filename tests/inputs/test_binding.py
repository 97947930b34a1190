"""From a bound complex to its funnel, its unbound state and its descriptors."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from helpers import SYSTEMS, merged
from hosts import ROD, block, cone, cup, tube
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.toys import prepared
from openmm import app
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from openmm_committor import Bias, CommittorError
from openmm_committor.inputs.defaults import fill_defaults
from openmm_committor.inputs.prepare import prepare
from openmm_committor.inputs.problem import Problem
from openmm_committor.settings.root import load_source

TURNS = st.tuples(*[st.floats(-3, 3)] * 3).map(Rotation.from_rotvec)
SHIFTS = st.tuples(*[st.floats(-5, 5)] * 3).map(np.array)
BY_HAND = {
    "ligand": None,
    "points": {"base": {"center": "index 14 to 27"}, "rim": {"center": "index 0 to 13"}},
    "funnel": {"ligand": "resname GST", "origin": "base", "toward": "rim", "radius": "0.2 nm", "neck": "0.8 nm",
               "top": "1.5 nm", "bound": ["-0.1 nm", "0.4 nm"], "unbound": ["1.2 nm", "1.5 nm"]},
}  # fmt: skip


def problem_of(complex_, b="unbound", **sections):
    return prepare(complex_.setup(b, **sections).source())


def by_hand(complex_, **sections):
    b = np.vstack([complex_.host, [0, 0, 1.2]])
    return problem_of(complex_, b, **merged(BY_HAND, **sections))


def way_out(problem):
    way = problem.positions[1, -1] - problem.positions[0, -1]
    return way / np.linalg.norm(way)


def with_guest_at(problem, *places):
    frames = np.repeat(problem.positions[:1], len(places), axis=0)
    frames[:, -1] = places
    return frames


def wall_energy(complex_, problem, place):
    bias = Bias(complex_.system(), None, walls=problem.walls())
    return bias.read(with_guest_at(problem, place)[0], None).v_walls


@pytest.mark.parametrize(
    "host, mouths, symmetric", [(tube, 2, True), (cone, 2, False), (cup, None, None)]
)
@settings(max_examples=4)
@given(TURNS, SHIFTS)
def test_a_host_is_left_along_its_axis_however_it_lies(host, mouths, symmetric, turn, shift):
    problem = problem_of(host().moved(turn, shift))
    assert (problem.funnel.mouths, problem.funnel.symmetric) == (mouths, symmetric)
    along = way_out(problem) @ turn.apply([0, 0, 1])
    assert (abs(along) if mouths else along) > 0.999
    unbound = problem.positions[1]
    assert cdist(unbound[-1:], unbound[:-1]).min() > 1.0


@pytest.mark.parametrize(
    "keep",
    [
        lambda x, y, z: (z < 0.1) & ((abs(x) > 0.3) | (z < -0.3)),
        lambda x, y, z: x**2 + y**2 + (z + 0.35) ** 2 < 0.95**2,
    ],
    ids=["groove", "buried"],
)
def test_a_groove_is_left_upward_and_a_pocket_through_its_thinnest_wall(keep):
    problem = problem_of(block(keep))
    assert problem.funnel.mouths is None and way_out(problem)[2] > 0.9


def test_the_walls_leave_the_site_and_both_ways_free_and_close_the_rest():
    host = tube()
    problem = problem_of(host)
    top = problem.funnel.top
    for place in ([0, 0, 0], [0.3, 0, 0.1], [0.15, 0, top], [0, 0.15, -top]):
        assert wall_energy(host, problem, place) == pytest.approx(0, abs=1e-6)
    for place in ([0.9, 0, 0], [0.4, 0, -1], [0, 0, top + 0.2], [0, 0, -top - 0.2]):
        assert wall_energy(host, problem, place) > 50


def test_like_atoms_and_like_mouths_give_the_same_descriptors():
    guest = np.array([[0.02, 0.01, -ROD / 2], [0.02, 0.01, ROD / 2]])
    host = replace(tube(), guest=guest, symbols="CC")
    problem = problem_of(host)
    x = host.positions + np.random.default_rng(0).normal(0, 0.01, host.positions.shape)
    x[-2:] += [0.05, 0, 0.4]
    images = [x, x[[*range(28), 29, 28]]]
    for turn in Rotation.from_rotvec([[0, 0, 2 * np.pi / 14], [np.pi, 0, 0]]):
        order = cdist(host.host, turn.apply(host.host)).argmin(axis=1)
        images.append(x[[*order, 28, 29]])
    values = problem.descriptors(np.array(images))
    np.testing.assert_allclose(values, values[[0] * 4], atol=1e-6)


def test_the_descriptors_tell_which_end_of_the_guest_points_out():
    guest = np.array([[0, 0, -ROD / 2], [0, 0, ROD / 2]])
    problem = problem_of(host := replace(cup(), guest=guest, symbols="CO"))
    one, other = problem.descriptors(np.array([host.positions, np.vstack([host.host, -guest])]))
    assert np.abs(one - other).max() > 0.1


def test_a_ligand_in_another_image_is_still_bound():
    host = replace(tube(), box=4.0)
    near, far = (problem_of(replace(host, guest=host.guest + [x, 0, 0])) for x in (0, 4))
    assert near.funnel == far.funnel
    np.testing.assert_allclose(
        *(p.descriptors(p.positions, p.boxes) for p in (near, far)), atol=1e-6
    )


def test_the_funnel_is_shortened_to_fit_the_box_until_it_cannot():
    free, tight = (problem_of(replace(tube(), box=box)).funnel for box in (None, 2.4))
    assert tight.top < 1.2 < free.top
    with pytest.raises(CommittorError, match="ligand: the box is too small.* needs at least"):
        problem_of(replace(tube(), box=1.45))


def test_what_the_user_writes_of_a_funnel_wins():
    problem = problem_of(tube(), funnel={"radius": "0.1 nm", "mouths": 1, "top": "2 nm"})
    assert (problem.funnel.radius, problem.funnel.sides, problem.funnel.top) == (0.1, (1,), 2)


def test_a_funnel_by_hand_gets_a_floor():
    problem = by_hand(host := cup())
    assert wall_energy(host, problem, [0, 0, -0.15]) == 0 < wall_energy(host, problem, [1, 0, -0.7])


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"funnel": {"origin": "rim", "toward": "base", "bound": ["0.3 nm", "0.6 nm"]}}, "funnel.bound: .* Check that the axis"),
        ({"funnel": {"toward": "resname GST", "ligand": 50}}, "names one atom twice"),
        ({"funnel": {"origin": 14, "toward": 0, "slope": 0}}, "funnel: the bound ligand lies 0.20 nm outside"),
        ({"funnel": {"radius": None}}, "funnel.radius: this key is missing"),
        ({"funnel": {"mouths": 2, "floor": "-1 nm"}}, "funnel.floor"),
        ({"walls": [{"variable": "funnel_r", "above": "0.1 nm", "stiffness": "1000 kJ/mol/nm^2"}]}, "walls.0: .* volume"),
        ({"descriptors": [{"type": "distances", "pairs": [[0, 1]]}]}, "none of these involves the ligand"),
    ],
)  # fmt: skip
def test_a_slip_in_a_funnel_is_refused(change, cause):
    with pytest.raises(CommittorError, match=cause):
        by_hand(cup(), **change)


def test_a_funnel_may_not_reach_past_half_the_box():
    with pytest.raises(CommittorError, match="funnel.top: the funnel reaches past half the box"):
        by_hand(replace(cup(), box=2.8))


@pytest.mark.parametrize(
    "ligand, guest, cause",
    [
        (None, 0, "ligand: this key is missing"),
        ("index 0 to 3", 0, "ligand: this must be a whole molecule"),
        ("all", 0, "ligand: this must be one molecule"),
        ("resname GST", 2, "ligand: .* A must be the bound state"),
    ],
)
def test_a_ligand_is_one_whole_molecule_that_is_bound(ligand, guest, cause):
    with pytest.raises(CommittorError, match=cause):
        problem_of(replace(tube(), guest=np.full((1, 3), guest)), ligand=ligand)


@pytest.mark.parametrize("walled", [False, True])
def test_molecules_that_can_drift_apart_are_warned_of(tmp_path, caplog, walled):
    dimer = app.Modeller(
        (pdb := app.PDBFile(str(SYSTEMS / "alanine_a.pdb"))).topology, pdb.positions
    )
    dimer.add(pdb.topology, pdb.positions)
    x = np.array(pdb.positions.value_in_unit(pdb.positions.unit))
    for state, gap in (("a", 0.7), ("b", 2.0)):
        with (tmp_path / f"{state}.pdb").open("w") as file:
            app.PDBFile.writeFile(dimer.topology, 10 * np.vstack([x, x + [0, 0, gap]]), file)
    apart = {"type": "distances", "pairs": [[8, 30]]}
    wall = {"variable": "apart", "above": "2.5 nm", "stiffness": "100 kJ/mol/nm^2"}
    given = {
        "system": {"forcefield": "amber99sb.xml", "temperature": 300},
        "states": {"A": {"structure": "a.pdb"}, "B": {"structure": "b.pdb"}},
        "descriptors": [apart],
        "variables": {"apart": apart},
    }
    with caplog.at_level(logging.WARNING):
        prepared(tmp_path, given | {"walls": [wall] * walled})
    assert ("from drifting apart" in caplog.text) != walled


def test_an_ion_leaves_a_peptide_for_water_that_has_made_room(tmp_path):
    pdb = app.PDBFile(str(SYSTEMS / "alanine_a.pdb"))
    x, topology = np.array(pdb.positions.value_in_unit(pdb.positions.unit)), pdb.topology
    topology.addAtom("NA", app.element.sodium, topology.addResidue("NA", topology.addChain()))
    with (tmp_path / "a.pdb").open("w") as file:
        app.PDBFile.writeFile(topology, 10 * np.vstack([x, x[5] + 1.9 * (x[5] - x[4])]), file)
    water = {"solvate": {"padding": "0.6 nm"}, "pressure": "1 bar", "nonbonded": "reaction_field"}
    system = {"forcefield": ["amber14-all.xml", "amber14/tip3p.xml"], "temperature": 300} | water
    states = {"A": {"structure": "a.pdb"}, "B": "unbound"}
    problem = prepared(tmp_path, {"system": system, "ligand": 22, "states": states})
    funnel, width, b = problem.funnel, problem.boxes[0, 0, 0], problem.positions[1]
    h = problem.variables["funnel_h"](problem.positions, problem.boxes)[:, 0]
    assert h == pytest.approx([0, np.mean(funnel.unbound)], abs=1e-3) and width > 2 * funnel.top
    away = b[problem.topology.select("water and element O")] - b[22]
    assert np.linalg.norm(away - width * np.rint(away / width), axis=1).min() > 0.24
    assert {"coordination(NA1:NA)", "coordination(axis_1)"} < set(problem.descriptors.names)

    problem.save(tmp_path / "setup.npz")
    assert Problem.load(tmp_path / "setup.npz").funnel == funnel
    (tmp_path / "settings.yaml").write_text(problem.settings_as_yaml(), "utf-8")
    again = prepare(load_source(tmp_path / "settings.yaml"))
    assert again.funnel == funnel and again.descriptors.names == problem.descriptors.names
    assert again.guessed_region and again.regions() == problem.regions()


def test_the_calixarene_gets_the_axis_of_its_authors(tmp_path, data):
    folder = data / "calixarene"
    theirs = prepare(load_source(SYSTEMS / "calixarene.yaml", inputs=folder))
    system = {"gromacs": str(folder / "topol.top"), "temperature": 300}
    states = {"A": {"structure": str(folder / "b.gro")}, "B": "unbound"}
    ours = prepared(tmp_path, {"system": system, "ligand": "resid 0", "states": states})
    h, r = (theirs.variables[f"funnel_{n}"](ours.positions, ours.boxes)[:, 0] for n in "hr")
    assert h[1] > theirs.funnel.unbound[0] and r[1] < 0.1
    assert ours.funnel.mouths is None and ours.funnel.bound[1] + h[0] > theirs.funnel.bound[1]


@pytest.mark.parametrize("atoms, error", [(50, 0.12), (200, 0.15), (2000, 0.3)])
def test_a_complex_of_few_atoms_is_run_to_a_smaller_error(atoms, error):
    given = tube().setup().source().settings
    filled = fill_defaults(given, atoms, False, 10)
    assert filled.convergence.delta_f_error == pytest.approx(error * given.system.kt)
