"""A descriptor on a virtual site counts in K, through the atoms that place the site."""

import numpy as np
import openmm
import pytest
from helpers import SYSTEMS, make_context, random_network, slope, write_yaml

from openmm_committor import Committor, CommittorError
from openmm_committor.descriptors import Angles, Center, Coordination, Descriptors, Distances
from openmm_committor.inputs.prepare import prepare
from openmm_committor.inputs.variables.virtual_sites import on_real_atoms
from openmm_committor.settings.root import load_source
from openmm_committor.training.metric import mobility_of, squared_gradient

MASSES = np.array([16.0, 1.0, 2.0, 0.0, 23.0, 0.0, 0.0])


@pytest.fixture
def system():
    system = openmm.System()
    for mass in MASSES:
        system.addParticle(mass)
    system.setVirtualSite(3, openmm.ThreeParticleAverageSite(0, 1, 2, 0.7, 0.2, 0.1))
    system.setVirtualSite(5, openmm.TwoParticleAverageSite(0, 3, -0.5, 1.5))
    system.setVirtualSite(6, openmm.OutOfPlaneSite(0, 1, 2, 0.3, 0.3, 2.0))
    return system


def test_the_gradient_of_z_is_that_by_the_real_atoms(system):
    given = Descriptors([Distances([(3, 4), (Center((5, 4)), 1)]), Angles([(0, 4, 5)])])
    real, network = on_real_atoms(given, system, "descriptors"), random_network([3, 5, 1])
    context = make_context(system, x := np.random.default_rng(0).normal(size=(7, 3)))

    def z(positions):
        context.setPositions(positions)
        context.computeVirtualSites()
        placed = context.getState(positions=True).getPositions(asNumpy=True)._value
        return Committor(given, network).z(placed[None])[0]

    expected = (slope(z, x)[MASSES > 0] ** 2 / MASSES[MASSES > 0, None]).sum()
    committor = Committor(real, network)
    found = squared_gradient(committor, mobility_of(real, MASSES), real.select(x[None]), None)
    assert committor.z(x[None])[0] == pytest.approx(z(x)) and found[0] == pytest.approx(expected)
    assert real.names == given.names


@pytest.mark.parametrize("kind", [Distances([(6, 4)]), Coordination([4], [0, 3], 0.3, 0.6)])
def test_any_other_use_of_a_site_is_refused_by_name(system, kind):
    descriptors = Descriptors([kind], atom_names=["O", "H1", "H2", "M", "NA", "X", "M"])
    with pytest.raises(CommittorError, match=r"descriptors: M \(atom [36]\) is a virtual site"):
        on_real_atoms(descriptors, system, "descriptors")


def test_a_script_is_warned_of_an_atom_without_mass():
    with pytest.warns(UserWarning, match="Atom 3 has no mass"):
        mobility_of(Descriptors([Distances([(3, 4)])]), MASSES)


def test_a_run_takes_its_descriptors_on_real_atoms(tmp_path):
    system = {"forcefield": ["amber99sb.xml", "opc.xml"], "temperature": 300, "cutoff": "0.6 nm"}
    settings = {
        "system": system | {"solvate": {"padding": "0.4 nm"}, "pressure": "1 bar"},
        "states": {s: {"structure": str(SYSTEMS / f"alanine_{s.lower()}.pdb")} for s in "AB"},
        "descriptors": [{"type": "distances", "pairs": [[5, 25], [5, 17]]}],
    }
    problem = prepare(load_source(write_yaml(tmp_path / "in.yaml", settings)))
    assert problem.masses[25] == 0 and problem.descriptors.atoms.tolist() == [5, 17, 22, 23, 24]
