"""What a state is, from unbiased runs alone."""

import shutil

import h5py
import numpy as np
import openmm
import pytest
from helpers import SYSTEMS, TINY, make_context, merged, write_yaml
from hosts import cone
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import openmm_committor
from openmm_committor import CommittorError
from openmm_committor.descriptors import Descriptors, Torsions
from openmm_committor.inputs.prepare import prepare
from openmm_committor.reweighting.walks import count_passages
from openmm_committor.settings.root import load_source
from openmm_committor.states.amides import held_amides, wall_of
from openmm_committor.states.definition import NEITHER, offsets
from openmm_committor.states.driven import LINE, Driven
from openmm_committor.states.features import Features
from openmm_committor.states.recognition import StatesOverlap, find_states

TURN = 2 * np.pi


def cloud(centre, frames, seed, spread=0.1):
    return np.array(centre) + spread * np.random.default_rng(seed).normal(
        size=(frames, len(centre))
    )


def labels(states, values):
    return states.label(states.expand(np.array(values, float))).tolist()


def test_a_state_leaves_out_an_intermediate_and_an_escape():
    a = np.concatenate([cloud([-1, 0], 600, 0), cloud([1, 0], 300, 1), cloud([-1, 0], 100, 2)])
    b = np.concatenate([cloud([1, 0], 300, 3), cloud([0.1, 0], 600, 4), cloud([1, 0], 100, 5)])
    states, home = find_states({"A0": a, "B0": b}, 0.8)
    assert labels(states, [[-1, 0], [1, 0], [0.1, 0], [-1, 0.9]]) == [0, 1, NEITHER, NEITHER]
    assert home["A0"].sum() == 700 and abs(home["B0"].sum() - 400) < 3
    assert np.mean(np.equal(labels(states, cloud([1, 0], 2000, 6)), 1)) == pytest.approx(
        0.8, abs=0.05
    )


@given(st.floats(-np.pi, np.pi))
def test_only_the_torsions_that_change_wells_define_a_state_wherever_the_seam_is(shift):
    runs = {
        name: offsets(cloud(centre, 400, n) + shift, 0.0, TURN)
        for n, (name, centre) in enumerate({"A0": [-1.4, -1.4, 1], "B0": [1, 1, 1]}.items())
    }
    states, _ = find_states(runs, 0.8, np.full(3, TURN))
    frames = np.array([[-1.4, -1.4, 3], [1, 1, -1], [1, -1.4, 1], [-1.4, 1, 1]]) + shift
    assert labels(states, offsets(frames, 0.0, TURN)) == [0, 1, NEITHER, NEITHER]


def test_many_order_parameters_define_the_states_and_share_one_axis():
    helix = np.tile([-1.0, -0.6], 5)
    runs = {"A0": cloud(helix, 500, 0), "B0": cloud(-helix, 500, 1)}
    states, _ = find_states(runs, 0.8, np.full(10, TURN))
    frames = np.array([helix, np.r_[helix[:8], -helix[8:]], np.r_[helix[:4], -helix[4:]], -helix])
    assert labels(states, frames) == [0, NEITHER, NEITHER, 1] and len(states.pool) == 10
    (axis,) = states.axes
    along = states.expand(frames)[:, axis.column]
    np.testing.assert_allclose(along - along[0], [0, 0.2, 0.6, 1], atol=0.02)


def test_states_that_overlap_in_each_feature_part_along_a_direction():
    turn = np.array([[1, 1], [-1, 1]])
    a, b = (cloud([0, side], 1000, n, [1, 0.03]) @ turn for n, side in enumerate((-0.3, 0.3)))
    states, _ = find_states({"A0": a, "B0": b}, 0.8)
    assert labels(states, np.array([[1, -0.3], [-1, 0.3], [0, 0]]) @ turn) == [0, 1, NEITHER]


def test_one_cloud_is_not_taken_for_two_states():
    with pytest.raises(StatesOverlap):
        find_states({"A0": cloud([0, 0], 500, 0), "B0": cloud([0.02, 0], 500, 1)}, 0.8)


def test_a_swing_about_the_barrier_is_no_transition():
    assert count_passages(np.array([0, -1, -1, 0, -1, 0, -1, 1, -1, 1, 1, -1, 0, -1])) == 2


def test_torsions_have_their_usual_names_and_can_be_driven():
    features = Features(prepare(load_source(SYSTEMS / "valine.yaml")))
    names = {features.names[column].split(",")[0]: column for column in features.torsions}
    assert {"φ of VAL2", "ψ of VAL2", "χ1 of VAL2", "ω of VAL2"} <= names.keys()
    assert features.variable(names["φ of VAL2"]).atoms.tolist() == [4, 6, 8, 20]


def with_regions(a, b):
    return merged(
        TINY,
        states={
            "A": {"position": [-1, 0.3], "region": a},
            "B": {"position": [1, 0.3], "region": b},
        },
    )


@pytest.mark.parametrize("b", [{"x": {"min": 0.7}}, None])
def test_transitions_are_counted_between_the_regions_of_the_user(tmp_path, no_report, b):
    system = write_yaml(
        tmp_path / "in.yaml", with_regions({"x": {"max": -1.05}, "y": {"min": 0.3}}, b)
    )
    run = openmm_committor.run(system, tmp_path / "run", quiet=True)
    x, y, found = run.values("x"), run.values("y"), run.ensemble.labels
    np.testing.assert_array_equal(found == 0, (x <= -1.05) & (y >= 0.3))
    assert x[found == 1].min() >= 0.7 and (b is None or (found[x >= 0.7] == 1).all())
    walks = [walk for walk in run.ensemble.walks if walk.iteration == 2]
    assert (
        run.summary["iterations"][2]["transitions"]
        == sum(count_passages(w.labels) for w in walks)
        > 0
    )


@pytest.mark.parametrize(
    ("a", "cause"),
    [
        ({"w": {"max": 0}}, r"states.A.region.w: there is no variable 'w'"),
        ({"x": {}}, "give `min`, `max` or both"),
        ({"x": {"min": 0, "max": -2}}, "states.A.region.x.min: this is not less than `max`"),
        ({"x": {"max": 0.8}}, "states.B.region: this overlaps the region of A"),
        ({"y": {"max": 0.8}}, "states.A.region: this holds the structure of B, which has y = 0.3"),
        ({"x": {"max": -3}}, "only 0 frames lie in states.A.region"),
    ],
)
def test_a_faulty_region_is_named(tmp_path, a, cause):
    system = write_yaml(tmp_path / "in.yaml", with_regions(a, {"x": {"min": 0.7}}))
    with pytest.raises(CommittorError, match=cause):
        openmm_committor.run(system, tmp_path / "run", quiet=True)


def test_the_region_of_a_torsion_runs_upward_through_the_seam():
    regions = [
        "states.A.region.phi={min: 130 deg, max: -30 deg}",
        "states.B.region.phi={min: 30 deg, max: 90 deg}",
    ]
    assert prepare(load_source("alanine.yaml", regions)).regions()[0]["phi"][0] == pytest.approx(
        2.269, 1e-3
    )
    backward = [regions[0], "states.B.region.phi={min: 90 deg, max: 30 deg}"]
    with pytest.raises(CommittorError, match="holds the structure of A"):
        prepare(load_source("alanine.yaml", backward))


def test_the_wall_on_an_amide_is_flat_near_its_plane_and_bars_the_other_side():
    problem = prepare(load_source(SYSTEMS / "proline.yaml"))
    (amide,) = held_amides(problem)  # the other one is the transition
    assert problem.topology.atom(amide.atoms[2]).residue.name == "NME"
    system = openmm.System()
    for mass in problem.masses:
        system.addParticle(mass)
    system.addForce(openmm.XmlSerializer.deserialize(wall_of([amide], False)))
    x, (_, c, n, _), added = problem.positions[0].copy(), amide.atoms, []
    axis = (x[n] - x[c]) / np.linalg.norm(x[n] - x[c])
    for angle in (0, 20, 90, 180):
        x[n:] = x[n] + Rotation.from_rotvec(np.radians(angle) * axis).apply(
            problem.positions[0][n:] - x[n]
        )
        added.append(make_context(system, x).getState(energy=True).getPotentialEnergy()._value)
    assert max(added[:2]) < 0.01 and added[2] > 10 and added[3] > 500


def test_the_line_between_the_states_is_the_same_from_positions_as_from_features():
    features = Features(problem := prepare(load_source(SYSTEMS / "tripeptide.yaml")))
    ends = features.all(problem.positions)
    runs = {f"{s}0": cloud(end, 300, 0, 0.05) for s, end in zip("AB", ends, strict=True)}
    states, _ = find_states(runs, 0.8, features.periods, features.candidates)
    driven = Driven(features, states, list(runs.values()))
    assert driven.order_parameters[0] == LINE and len(driven.order_parameters) > 2
    found = driven.variable(LINE)(problem.positions)[:, 0]
    np.testing.assert_allclose(found, driven.values(LINE, ends), atol=1e-9)
    np.testing.assert_allclose(found, [-0.5, 0.5], atol=0.02)


def test_a_twist_does_not_follow_one_substituent_out_of_the_plane():
    features = Features(problem := prepare(load_source(SYSTEMS / "proline.yaml")))
    twist = features.variable([name[:8] for name in features.names].index("ω of PRO"))
    n, ca, cd = (
        problem.topology.select(f"resname PRO and name {name}")[0] for name in ("N", "CA", "CD")
    )
    x = problem.positions[0].copy()
    normal = np.cross(x[ca] - x[n], x[cd] - x[n])
    x[[ca, cd]] += 0.05 * normal / np.linalg.norm(normal)  # the nitrogen becomes a pyramid
    plain = Descriptors([Torsions([(1, 4, n, ca)], True)])
    moved = [abs(offsets(*each([x, problem.positions[0]])[:, 0], TURN)) for each in (twist, plain)]
    assert moved[0] < 0.05 and moved[1] > 0.3


def test_frames_of_an_older_run_after_an_amide_has_turned_over_are_left_out(alanine_run, tmp_path):
    folder = shutil.copytree(alanine_run.path, tmp_path / "run")
    with h5py.File(folder / "iteration_03" / "A0.h5", "r+") as file:
        x = file["coordinates"][500]
        axis = (x[16] - x[14]) / np.linalg.norm(x[16] - x[14])
        x[17:] = x[16] + Rotation.from_rotvec(np.pi * axis).apply(x[17:] - x[16])
        file["coordinates"][500] = x
    before, after = (run.ensemble.walks[-2] for run in (alanine_run, openmm_committor.load(folder)))
    assert len(after.time) == 500 < len(before.time)


def short_run_in_a_cone(folder, **sections):
    setup = cone().setup(
        system={"timestep": "20 fs"},
        sampling={"unbiased_time": "2000 steps", "time": "2000 steps"},
        training={"hidden": [4], "steps": 2},
        convergence={"max_iterations": 1},
        **sections,
    )
    return openmm_committor.run(setup, folder, quiet=True)


@pytest.mark.filterwarnings("ignore:Atom .* has no mass")
def test_a_bound_state_is_drawn_in_to_its_frames_unless_the_user_drew_it(tmp_path, no_report):
    run = short_run_in_a_cone(tmp_path / "made")
    labeller, region = run.data.labeller, run.problem.settings.as_data()["states"]["A"]["region"]
    [core], (low, high) = labeller.states.bounds[0], run.problem.regions()[0]["funnel_h"]
    heights = labeller.runs["A0"][:, core.column]
    inside = labeller.label(labeller.runs["A0"])[(low < heights) & (heights < high)] == 0
    assert low < core.low < core.high < high and inside.mean() == pytest.approx(0.8, abs=0.02)

    run = short_run_in_a_cone(tmp_path / "drawn", states={"A": {"region": region}})
    [core] = run.data.labeller.states.bounds[0]
    assert (core.low, core.high) == (low, high)


@pytest.mark.filterwarnings("ignore:Atom .* has no mass")
def test_two_unlike_mouths_share_one_bias(tmp_path, no_report):
    run = short_run_in_a_cone(tmp_path / "run")
    labeller = run.data.labeller
    assert "funnel_h" in [labeller.features.names[c] for c in labeller.states.order_parameters]
    assert run.summary["iterations"][1]["further_variables"] == ["funnel_d"]
    [span] = (
        a.span for a in labeller.states.axes if labeller.features.names[a.column] == "funnel_h"
    )
    assert span < run.problem.funnel.top


@pytest.mark.filterwarnings("ignore:Atom .* has no mass")
def test_the_first_committor_knows_the_solvent_beyond_both_mouths(tmp_path, no_report):
    run = short_run_in_a_cone(tmp_path / "run")
    problem, b = run.problem, run.problem.positions[1]
    heights = problem.variables["funnel_h"](both := np.array([b, problem.other_mouth]))[:, 0]
    assert heights == pytest.approx(np.mean(problem.funnel.unbound) * np.array([1, -1]))
    assert run.data.model(0)(both).min() > 0.95
    assert run.data.stage(1).walkers() == ["A0", "B0"]
