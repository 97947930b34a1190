"""The box and every other setting are in the System that was built, or are refused."""

import logging
import shutil
from dataclasses import replace

import numpy as np
import openmm
import pytest
from helpers import SYSTEMS
from hypothesis import given
from hypothesis import strategies as st
from inputs.toys import SOURCES, Atom, Toy, build, energy, valine
from openmm import app

from openmm_committor import CommittorError, molecules_of
from openmm_committor.bias.effective import masses_of
from openmm_committor.inputs.building.barostats import barostats_of
from openmm_committor.settings.root import validate

VALINE = valine()
BULK = VALINE.wet(25)
BUILDERS = [source for source in SOURCES if source != "xml"]
STATES = {"A": {"structure": "a.pdb"}, "B": {"structure": "b.pdb"}}


@pytest.fixture(autouse=True)
def whole_log(caplog):
    caplog.set_level(logging.INFO)


def first_energy(built):
    return energy(built.system, built.positions[0])


def shipped(folder, *files, molecule="alanine"):
    for state in "ab":
        shutil.copy(SYSTEMS / f"{molecule}_{state}.pdb", folder / f"{state}.pdb")
    return {"system": {"forcefield": list(files), "temperature": 300}, "states": STATES}


@pytest.mark.parametrize(
    ("source", "suffix"),
    [("forcefield", "cif"), ("gromacs", "pdb"), ("amber", "inpcrd"), ("charmm", "crd")],
)
def test_bulk_solvent_is_refused_until_it_has_a_box(tmp_path, source, suffix):
    expected = first_energy(build(tmp_path, BULK.write(tmp_path, source)))
    settings = replace(BULK, box=None).write(tmp_path, source, suffix)
    with pytest.raises(
        CommittorError, match="system.box: .*25 molecules of HOH, but no file gives"
    ):
        build(tmp_path, settings)
    built = build(tmp_path, settings, box="24 A")
    np.testing.assert_allclose(built.boxes, [2.4 * np.eye(3)] * 2)
    assert built.settings.nonbonded == "pme" and first_energy(built) == pytest.approx(expected)
    assert build(tmp_path, settings, nonbonded="nocutoff").boxes is None


@pytest.mark.parametrize("source", ["amber", "xml"])
def test_the_box_of_a_topology_serves_where_the_structures_have_none(tmp_path, source):
    settings = BULK.write(tmp_path, source)
    for state, x in (("a", BULK.a), ("b", BULK.b)):
        (tmp_path / f"{state}.pdb").write_text(replace(BULK, box=None).structure("pdb", x))
    np.testing.assert_allclose(build(tmp_path, settings).boxes, [2.4 * np.eye(3)] * 2, atol=1e-9)
    np.testing.assert_allclose(build(tmp_path, settings, box="3 nm").boxes, [3 * np.eye(3)] * 2)


@pytest.mark.parametrize("form", ["before", "within", "gro"])
def test_each_model_has_its_own_box(tmp_path, form):
    settings, text, suffix = BULK.write(tmp_path, "gromacs"), "", "gro" if form == "gro" else "pdb"
    for number, side in enumerate((2.4, 2.5, 2.6), 1):
        cell, rest = replace(BULK, box=side).structure(suffix, BULK.a).split("\n", 1)
        opening, rest = f"MODEL     {number:4}\n", rest.replace("END", "ENDMDL")
        text += {"before": f"{cell}\n{opening}", "within": f"{opening}{cell}\n", "gro": "\n"}[
            form
        ] + rest
    (tmp_path / f"all.{suffix}").write_text(text)
    settings["states"] = {
        s: {"structure": f"all.{suffix}", "model": n} for s, n in (("A", 1), ("B", 2))
    }
    np.testing.assert_allclose(
        build(tmp_path, settings, pressure="1 bar").boxes[:, 0, 0], [2.4, 2.5]
    )
    with pytest.raises(CommittorError, match="both states need the same box"):
        build(tmp_path, settings)


@given(st.tuples(*[st.floats(2, 9)] * 3), st.tuples(*[st.floats(62, 115)] * 3))
def test_a_box_of_sides_and_angles_has_them_and_is_written_back(sides, angles):
    box = [f"{side} nm" for side in sides] + [f"{angle} deg" for angle in angles]
    settings = validate(
        {"system": {"xml": "s.xml", "temperature": 300, "box": box}, "states": STATES}
    )
    vectors = np.array(settings.system.box)
    cosines = [vectors[i] @ vectors[j] / (sides[i] * sides[j]) for i, j in ((1, 2), (0, 2), (0, 1))]
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), sides, rtol=1e-7)
    np.testing.assert_allclose(np.degrees(np.arccos(cosines)), angles, rtol=1e-6)
    assert validate(settings.as_data()) == settings


@pytest.mark.parametrize("source", BUILDERS)
def test_crystal_waters_do_not_make_a_system_periodic(tmp_path, caplog, source):
    assert build(tmp_path, VALINE.wet(2).write(tmp_path, source)).boxes is None
    assert "too few to fill a box" in caplog.text
    settings = BULK.write(tmp_path, source)
    for path in tmp_path.glob("*.pdb"):
        path.write_text(path.read_text().replace("P 1       ", "P 21 21 21"))
    # A prmtop file has a box of its own, which was made for simulation.
    assert (build(tmp_path, settings).boxes is not None) == (source == "amber")


def test_crystal_waters_go_with_implicit_solvent(tmp_path):
    files = ["amber99sb.xml", "tip3p.xml", "implicit/obc2.xml"]
    built = build(tmp_path, VALINE.wet(2).write(tmp_path, "forcefield"), forcefield=files)
    pdb = app.PDBFile(str(tmp_path / "a.pdb"))
    plain = app.ForceField(*files).createSystem(pdb.topology, constraints=app.HBonds)
    assert first_energy(built) == pytest.approx(energy(plain, pdb.positions))


@pytest.mark.parametrize(
    ("source", "nbfix"),
    [*((source, False) for source in BUILDERS), ("charmm", True), ("gromacs", True)],
)
def test_each_setting_reaches_the_forces(tmp_path, caplog, source, nbfix):
    settings = replace(BULK, nbfix=nbfix).write(tmp_path, source)
    default = build(tmp_path, settings)
    on, off = (
        first_energy(build(tmp_path, settings, dispersion_correction=x)) for x in (True, False)
    )
    # All pairs beyond 1 nm, for σ = 0.15 nm and ε = 0.5 kJ/mol. NBFIX alters a few of them.
    assert on - off == pytest.approx(-8 / 3 * np.pi * 103**2 / 2.4**3 * 0.5 * 0.15**6, rel=0.03)
    assert default.settings.dispersion_correction == (source != "charmm")
    assert first_energy(default) == (off if source == "charmm" else on)

    keys = {"cutoff": "0.8 nm", "switch_distance": "0.3 nm", "ewald_tolerance": 1e-3}
    keys |= {"constraints": "allbonds", "hydrogen_mass": "3 amu", "pressure": "2 bar"}
    caplog.clear()
    built = build(tmp_path, settings, **keys, dispersion_correction=False)
    assert (
        "cutoff 0.8 nm, Ewald sum to 0.001, switched from 0.3 nm, dispersion correction off"
        in caplog.text
    )
    assert "on 66 of 66 bonds to hydrogen and 11 of 11 other bonds" in caplog.text
    assert "Barostat: isotropic, 2 bar" in caplog.text
    assert masses_of(built.system)[0] == pytest.approx(3)
    unswitched = build(
        tmp_path, settings, **keys | {"switch_distance": None}, dispersion_correction=False
    )
    assert first_energy(built) > first_energy(unswitched) + 0.01


def test_the_log_lists_what_was_built(tmp_path, caplog):
    build(tmp_path, shipped(tmp_path, "amber14/tip3p.xml", molecule="ion_pair"), cutoff="0.7 nm")
    for line in (
        "Molecules: 1 × NA, 1 × CL, 110 × HOH (332 atoms)",
        "Net charge: 0 e",
        "Box: 1.500 × 1.500 × 1.500 nm, angles 90°, 90°, 90°, density 1.004 g/cm³",
        "Disulfides: none",
        "Constraints: 330, on 220 of 220 bonds to hydrogen",
        "Barostat: none",
    ):
        assert line in caplog.text
    assert not [record for record in caplog.records if record.levelno > logging.INFO]


@pytest.mark.parametrize(
    ("charge", "warning"), [(-1, "box is charged"), (0.4, "not a whole number")]
)
def test_an_odd_net_charge_is_pointed_out(tmp_path, caplog, charge, warning):
    settings = BULK.write(tmp_path, "gromacs")
    (tmp_path / "t.top").write_text(BULK.gromacs().replace(" CA 9 0 ", f" CA 9 {charge} "))
    build(tmp_path, settings)
    assert f"Net charge: {charge:+} e" in caplog.text and warning in caplog.text


def test_amoeba_takes_its_settings_or_refuses_them(tmp_path):
    settings = BULK.write(tmp_path, "forcefield")
    toy = Toy(BULK.atoms[28:], [], BULK.a[28:], BULK.b[28:], 2.4)
    for state in "ab":
        (tmp_path / f"{state}.pdb").write_text(toy.structure("pdb", toy.a))
    settings["system"] |= {"forcefield": "iamoeba.xml", "constraints": "none"}
    built = build(tmp_path, settings, ewald_tolerance=0.01, dispersion_correction=False)
    forces = {type(force): force for force in built.system.getForces()}
    assert forces[openmm.AmoebaMultipoleForce].getEwaldErrorTolerance() == 0.01
    assert not forces[openmm.AmoebaVdwForce].getUseDispersionCorrection()
    assert len(set(molecules_of(built.system))) == 25
    for key, value in (("switch_distance", "0.8 nm"), ("nonbonded", "reaction_field")):
        with pytest.raises(CommittorError, match=f"system.{key}: "):
            build(tmp_path, settings, **{key: value})


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"hydrogen_mass": "5 amu"}, "hydrogen_mass: this leaves .*ACE1:CH3"),
        ({"switch_distance": "1 nm"}, "switch_distance: this must be under the cutoff"),
        ({"cutoff": "1.3 nm"}, "cutoff: .* under half the box's width"),
        ({"box": "3 nm", "nonbonded": "nocutoff"}, "box: this does not go with"),
        ({"box": ["3 nm", "3 nm"]}, "box: give one side, three sides"),
        ({"box": 3}, "box: '3' needs a unit"),
        ({"box": "3 nm", "solvate": {}}, "box: `solvate` makes a box"),
        ({"barostat": "membrane"}, "barostat: this needs a `pressure`"),
    ],
)
def test_a_setting_that_cannot_hold_is_refused(tmp_path, keys, cause):
    with pytest.raises(CommittorError, match=f"system.{cause}"):
        build(tmp_path, BULK.write(tmp_path, "forcefield"), **keys)


def test_constraints_that_the_force_field_cannot_make_are_refused(tmp_path):
    settings = VALINE.write(tmp_path, "forcefield")
    custom = '<CustomBondForce energy="k*(r-length)^2"><PerBondParameter name="k"/><PerBondParameter name="length"/>'
    text = (
        VALINE.forcefield()
        .replace("<HarmonicBondForce>", custom)
        .replace("/HarmonicBond", "/CustomBond")
    )
    (tmp_path / "t.xml").write_text(text)
    with pytest.raises(CommittorError, match="system.constraints: with hbonds, .* still leaves"):
        build(tmp_path, settings)
    assert build(tmp_path, settings, constraints="none").settings.step == 0.0005


def test_heavy_hydrogens_in_a_psf_file_are_still_hydrogens(tmp_path):
    settings = VALINE.write(tmp_path, "charmm")
    (tmp_path / "t.psf").write_text(VALINE.charmm().replace("1.0079", "4.0000"))
    elements = [atom.element.symbol for atom in build(tmp_path, settings).topology.atoms()]
    assert elements == [atom.symbol for atom in VALINE.atoms]


@pytest.mark.parametrize("source", ["forcefield", "xml"])
def test_a_drude_model_is_refused_with_the_reason(tmp_path, source):
    settings = VALINE.write(tmp_path, source)
    system = openmm.XmlSerializer.deserialize(VALINE.xml())
    system.addForce(openmm.DrudeForce())
    (tmp_path / "drude.xml").write_text(openmm.XmlSerializer.serialize(system))
    with pytest.raises(
        CommittorError, match=f"system.{source}: .*Drude particles need a cold thermostat"
    ):
        build(tmp_path, settings, **{source: "drude.xml" if source == "xml" else "swm4ndp.xml"})


BAROSTATS = {
    "isotropic": lambda: openmm.MonteCarloBarostat(2, 250),
    "anisotropic": lambda: openmm.MonteCarloAnisotropicBarostat(openmm.Vec3(2, 2, 2), 250),
    "membrane": lambda: openmm.MonteCarloMembraneBarostat(2, 30, 250, 0, 0),
}


@pytest.mark.parametrize("kind", BAROSTATS)
def test_a_serialized_system_keeps_its_barostat(tmp_path, kind):
    settings = BULK.write(tmp_path, "xml", b=replace(BULK, box=2.5))
    system = openmm.XmlSerializer.deserialize(BULK.xml())
    system.addForce(BAROSTATS[kind]())
    (tmp_path / "t.xml").write_text(openmm.XmlSerializer.serialize(system))
    for asked, expected in ((None, 2), ("5 bar", 5)):
        built = build(tmp_path, settings, pressure=asked)
        (barostat,) = barostats_of(built.system)
        assert type(barostat) is type(BAROSTATS[kind]()) and built.settings.pressure == expected
        assert np.all(np.array(barostat.getDefaultPressure()._value) == expected)
        assert barostat.getDefaultTemperature()._value == 300
    assert kind != "membrane" or barostat.getDefaultSurfaceTension()._value == 30
    with pytest.raises(CommittorError, match=f"own barostat is {kind}"):
        build(tmp_path, settings, barostat="isotropic" if kind == "membrane" else "membrane")


@pytest.mark.parametrize(("kind", "free"), [("isotropic", 1), ("membrane", 2), ("anisotropic", 3)])
def test_each_barostat_frees_its_sides_of_the_box(tmp_path, kind, free):
    keys = {"pressure": "1 bar", "barostat": kind, "nonbonded": "reaction_field"}
    built = build(tmp_path, BULK.write(tmp_path, "forcefield"), **keys)
    (barostat,) = barostats_of(built.system)
    barostat.setFrequency(1)
    barostat.setRandomNumberSeed(1)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(built.system, integrator := openmm.VerletIntegrator(1e-6), platform)
    context.setPositions(built.positions[0])
    integrator.step(60)
    sides = np.diag(context.getState().getPeriodicBoxVectors(asNumpy=True)._value).round(9)
    assert len(set(sides)) == free and 2.4 not in sides


@pytest.mark.parametrize(
    ("file", "given", "model", "charge"),
    [
        ("opc.xml", {"model": "opc"}, "opc", 0.679142),
        ("tip5p.xml", {}, "tip5p", 0.241),
        ("spce.xml", {}, "spce", 0.4238),
    ],
)
def test_the_water_is_that_of_the_force_field(tmp_path, file, given, model, charge):
    settings = shipped(tmp_path, "amber99sb.xml", file)
    built = build(tmp_path, settings, solvate={"padding": "0.4 nm"} | given, cutoff="0.6 nm")
    (nonbonded,) = (f for f in built.system.getForces() if isinstance(f, openmm.NonbondedForce))
    assert built.settings.solvate.model == model and built.topology.getNumResidues() > 40
    assert nonbonded.getParticleParameters(23)[0]._value == pytest.approx(charge)


@pytest.mark.parametrize(
    ("files", "model", "cause"),
    [
        (["tip3p.xml"], "opc", "model: the water of the force field is tip3p"),
        (["tip3p.xml"], "spce", "model: the water of the force field is tip3p"),
        (["opc.xml"], "tip3p", "model: the water of the force field is opc"),
        ([], None, "forcefield: to solvate, list a water model"),
    ],
)
def test_another_water_than_the_force_field_has_is_refused(tmp_path, files, model, cause):
    with pytest.raises(CommittorError, match=cause):
        build(tmp_path, shipped(tmp_path, "amber99sb.xml", *files), solvate={"model": model})


def test_beads_may_be_far_apart(tmp_path):
    x = np.array([[0, 0, 0], [0.47, 0, 0], [0.47, 0.5, 0]])
    toy = Toy([Atom(n, "ALA", "CA", "C") for n in (1, 2, 3)], [(0, 1), (1, 2)], x, x)
    settings = toy.write(tmp_path, "gromacs", "gro")
    (tmp_path / "t.top").write_text(toy.gromacs().replace("0.15 100000.0", "0.47 1250"))
    assert first_energy(build(tmp_path, settings)) == pytest.approx(625 * 0.03**2)
