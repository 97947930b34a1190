"""Mistakes in a script that would give a wrong bias in silence."""

import openmm
import pytest
from helpers import alanine, alanine_committor
from openmm import app

from openmm_committor import Bias, BiasReporter, CommittorError, Kolmogorov, Wall, molecules_of
from openmm_committor.descriptors import Center, Coordination, Descriptors, Distances


def simulation_of(system, topology, x):
    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.002)
    integrator.setRandomNumberSeed(1)
    platform = openmm.Platform.getPlatformByName("Reference")
    simulation = app.Simulation(topology, system, integrator, platform)
    simulation.context.setPositions(x)
    return simulation


@pytest.mark.parametrize("mistake", ["too late", "another system", "force groups"])
def test_a_bias_that_does_not_act_is_refused_at_the_first_report(mistake):
    system, topology, x = alanine()
    early = simulation_of(system, topology, x)
    bias = Bias(system, alanine_committor(), Kolmogorov(1.0))
    simulation = early if mistake == "too late" else simulation_of(system, topology, x)
    if mistake == "another system":
        simulation = simulation_of(*alanine())
    elif mistake == "force groups":
        simulation.integrator.setIntegrationForceGroups({0})
    simulation.reporters.append(reporter := BiasReporter(bias, 5))
    with pytest.raises(CommittorError, match="the bias (does not act|never acts)"):
        simulation.step(20)
    assert simulation.currentStep == 5 and reporter.take_frames() is None


def test_a_late_bias_is_accepted_once_the_context_is_made_anew():
    system, topology, x = alanine()
    simulation = simulation_of(system, topology, x)
    bias = Bias(system, alanine_committor(), Kolmogorov(1.0))
    simulation.context.reinitialize(preserveState=True)
    simulation.reporters.append(reporter := BiasReporter(bias, 5))
    simulation.step(20)
    assert len(reporter.take_frames()) == 4


@pytest.mark.parametrize(
    "kind",
    [Distances([(0, 2)]), Distances([(0, Center((1, 2)))]), Coordination([0], [1, 2], 0.3, 0.6)],
)
def test_descriptors_across_molecules_of_a_periodic_system_must_know_them(kind):
    system, nonbonded = openmm.System(), openmm.NonbondedForce()
    for _ in range(3):
        system.addParticle(12)
        nonbonded.addParticle(0, 0.3, 0.5)
    nonbonded.setNonbondedMethod(nonbonded.CutoffPeriodic)
    system.addForce(nonbonded)
    system.addConstraint(0, 1, 0.15)
    with pytest.raises(CommittorError, match=r"spans several molecules.*molecules_of\(system\)"):
        Bias(system, None, walls=[Wall(Descriptors([kind]), 1.0, above=0.5)])
    assert system.getNumForces() == 1
    for descriptors in (
        Descriptors([Distances([(0, 1)])]),
        Descriptors([kind], molecules_of(system)),
    ):
        Bias(system, None, walls=[Wall(descriptors, 1.0, above=0.5)])
    assert system.getNumForces() == 3
