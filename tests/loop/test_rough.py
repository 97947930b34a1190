"""The loop on a chain of independent torsions, each with two wells, whose ΔF is known."""

import numpy as np
import openmm
import pytest
from helpers import write_yaml
from inputs.peptides import next_atom, write_pdb
from openmm import app

import openmm_committor
from openmm_committor.settings.units import GAS_CONSTANT
from openmm_committor.storage.plan import Plan

TORSION = "11*cos(2*theta) + 0.6*sin(theta)"
KT = GAS_CONSTANT * 300


def chain(folder, torsions):
    """A has every torsion at -90°, and B at 90°. Each other combination is an intermediate."""
    topology, system = app.Topology(), openmm.System()
    residue = topology.addResidue("MOL", topology.addChain("A"))
    forces = bonds, angles, twists = (
        openmm.HarmonicBondForce(),
        openmm.HarmonicAngleForce(),
        openmm.CustomTorsionForce(TORSION),
    )
    atoms = []
    for n, symbol in enumerate("O" + "C" * (torsions + 2)):
        atoms.append(topology.addAtom(f"{symbol}{n}", app.element.get_by_symbol(symbol), residue))
        system.addParticle(12.0)
        if n > 0:
            topology.addBond(*atoms[-2:])
            bonds.addBond(n - 1, n, 0.15, 5e4)
        if n > 1:
            angles.addAngle(n - 2, n - 1, n, np.radians(110), 500)
        if n > 2:
            twists.addTorsion(n - 3, n - 2, n - 1, n)
    for force in forces:
        system.addForce(force)
    (folder / "chain.xml").write_text(openmm.XmlSerializer.serialize(system), "utf-8")
    states = {}
    for state, angle in (("A", -90), ("B", 90)):
        positions = list(np.array([[-0.051, 0.141, 0], [0, 0, 0], [0.15, 0, 0]]))
        for _ in range(torsions):
            positions.append(next_atom(*positions[-3:], 0.15, 110, angle))
        path = folder / f"{state}.pdb"
        states[state] = {"structure": write_pdb(path, topology, np.array(positions))}
    return {
        "system": {"xml": "chain.xml", "temperature": "300 K"},
        "states": states,
        "sampling": {"unbiased_time": "20000 steps"},
        "training": {"hidden": [10], "steps": 20},
        "platform": {"name": "Reference"},
    }


@pytest.mark.parametrize(("torsions", "rough"), [(2, False), (3, True)])
def test_walkers_are_tempered_once_they_meet_many_intermediates(
    tmp_path, no_report, torsions, rough
):
    path = write_yaml(tmp_path / "in.yaml", chain(tmp_path, torsions))
    run = openmm_committor.run(path, tmp_path / "run", quiet=True)
    records, ours = run.summary["iterations"], run.summary["delta_f"]
    assert records[-1]["intermediates"] == 2**torsions - 2
    tempered = [n for n in range(1, len(records)) if Plan.load(run.data.stage(n).plan).ladder]
    assert tempered == list(range(2, len(records))) * rough
    assert run.ensemble.walks[0].iteration == 1 + rough

    theta = np.linspace(-np.pi, np.pi, 2001)
    weights = np.exp(-eval(TORSION, {"theta": theta, "cos": np.cos, "sin": np.sin}) / KT)
    exact = torsions * KT * np.log(weights[theta < 0].sum() / weights[theta > 0].sum())
    assert run.summary["converged"] and abs(ours["value"] - exact) < 3 * ours["error"] < exact
