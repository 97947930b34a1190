"""Lennard-Jones particles in a plane, with σ = 1 nm, ε = 1 kJ/mol and a mass of 1 amu."""

import openmm
from openmm import app


def build(topology: app.Topology) -> openmm.System:
    system, count = openmm.System(), topology.getNumAtoms()
    pairs, plane = openmm.NonbondedForce(), openmm.CustomExternalForce("1000*z^2")
    wall = openmm.CustomCentroidBondForce(2, "100*max(distance(g1, g2) - 2, 0)^2")
    centre = wall.addGroup(list(range(count)))
    for particle in range(count):
        system.addParticle(1.0)
        pairs.addParticle(0.0, 1.0, 1.0)
        plane.addParticle(particle)
        wall.addBond([centre, wall.addGroup([particle])])
    for force in (pairs, plane, wall):
        system.addForce(force)
    return system
