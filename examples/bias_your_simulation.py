"""Bias a Simulation of your own: python bias_your_simulation.py STRUCTURE.pdb MODEL.npz STEPS"""

import sys

import openmm
from openmm import app, unit

from openmm_committor import Bias, BiasReporter, Committor, Kolmogorov, Opes
from openmm_committor.analysis import delta_f, q_of_z, reweight

pdb, committor, steps = app.PDBFile(sys.argv[1]), Committor.load(sys.argv[2]), int(sys.argv[3])
system = app.ForceField("amber99sb.xml").createSystem(pdb.topology, constraints=app.HBonds)
kt = (unit.MOLAR_GAS_CONSTANT_R * 300 * unit.kelvin).value_in_unit(unit.kilojoule_per_mole)

bias = Bias(system, committor, Kolmogorov(0.8 * kt), Opes(barrier=35.0, kt=kt))

integrator = openmm.LangevinMiddleIntegrator(300 * unit.kelvin, 5.0, 0.002)
platform = openmm.Platform.getPlatformByName("Reference")
simulation = app.Simulation(pdb.topology, system, integrator, platform)
simulation.context.setPositions(pdb.positions)
simulation.reporters.append(reporter := BiasReporter(bias, interval=100))
simulation.step(steps)

frames = reporter.take_frames()
frames.save("biased.h5", pdb.topology)
kept = frames[len(frames) // 10 :]  # OPES needs a while to fill the basins
print(delta_f(q_of_z(kept.z), reweight(kept.v_k + kept.v_opes, kt), kt))
