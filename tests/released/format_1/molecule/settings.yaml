format: 1
title: Alanine dipeptide in vacuum
seed: 1
system:
  forcefield: [amber99sb.xml]
  temperature: 300 K
  friction: 5 /ps
  timestep: 0.002 ps
  constraints: hbonds
  nonbonded: nocutoff
  minimize: true
  equilibration: 10 ps
states:
  A:
    structure: alanine_a.pdb
    restraints: []
  B:
    structure: alanine_b.pdb
    restraints: []
frames: {}
points: {}
descriptors:
- type: distances
  among: [not element H]
  minimum_image: false
variables:
  phi:
    type: torsions
    atoms:
    - [4, 6, 8, 14]
  theta:
    type: torsions
    atoms:
    - [5, 4, 6, 8]
  psi:
    type: torsions
    atoms:
    - [6, 8, 14, 16]
walls: []
bias:
  kolmogorov: {strength: 1.49660327127 kJ/mol, gradient: descriptors, epsilon: 1.0e-07,
    delta: 1.0e-07}
  opes:
    variables: [z]
    barrier: 45 kJ/mol
    max_barrier: 90 kJ/mol
    pace: 100
    shared: false
sampling:
  walkers: 1
  unbiased_time: 40 ps
  unbiased_interval: 0.4 ps
  time: 300 ps
  max_time: 300 ps
  frame_interval: 1 ps
  checkpoint_interval: 200 ps
  discard: 0.1
  store_atoms: [all]
training:
  hidden: [8, 8]
  optimizer: lbfgs
  steps: 30
  core_fraction: 0.3
  history: 3
  max_frames: 36000
convergence: {delta_f_error: 0.299320654254 kJ/mol, k_tolerance: 0.03, round_trips: 20,
  min_iterations: 2, max_iterations: 2}
platform: {force: auto}
