format: 1
seed: 1
system: {xml: dimer.xml, temperature: 300 K, friction: 5 /ps, timestep: 0.005 ps,
  minimize: true, equilibration: 25 ps}
states:
  A:
    structure: dimer_a.pdb
    restraints: []
  B:
    structure: dimer_b.pdb
    restraints: []
frames: {}
points: {}
descriptors:
- type: distances
  pairs:
  - [0, 1]
  minimum_image: false
- type: coordination
  sites: [0, 1]
  neighbors: [resname NE]
  r0: 0.4 nm
  cutoff: 0.7 nm
  n: 6
  m: 12
  offset: 0.0
variables:
  r:
    type: distances
    pairs:
    - [0, 1]
    minimum_image: false
walls: []
bias:
  kolmogorov: {strength: 1.49660327127 kJ/mol, gradient: descriptors, epsilon: 1.0e-07,
    delta: 1.0e-07}
  opes:
    variables: [z]
    barrier: 34.9207429962 kJ/mol
    max_barrier: 69.8414859924 kJ/mol
    pace: 100
    shared: false
sampling:
  walkers: 1
  unbiased_time: 20 ps
  unbiased_interval: 0.2 ps
  time: 200 ps
  max_time: 200 ps
  frame_interval: 1 ps
  checkpoint_interval: 500 ps
  discard: 0.1
  store_atoms: [all]
training:
  hidden: [8]
  optimizer: lbfgs
  steps: 15
  core_fraction: 0.3
  history: 3
  max_frames: 36000
convergence: {delta_f_error: 0.299320654254 kJ/mol, k_tolerance: 0.03, round_trips: 20,
  min_iterations: 2, max_iterations: 2}
platform: {force: auto}
