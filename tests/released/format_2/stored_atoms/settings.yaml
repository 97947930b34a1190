format: 2
seed: 1
system: {xml: dimer.xml, temperature: 300 K, friction: 1 /ps, timestep: 0.005 ps,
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
  sorted: false
variables: {}
walls: []
bias:
  kolmogorov: {strength: 1.12245245345 kJ/mol, gradient: descriptors, delta: 0.0}
  opes:
    variables: [z]
    further: 3
    barrier: 34.9207429962 kJ/mol
    min_barrier: 14.9660327127 kJ/mol
    max_barrier: 104.762228989 kJ/mol
    pace: 200
    shared: false
sampling:
  walkers: 1
  unbiased_time: 20 ps
  max_unbiased_time: 20 ps
  unbiased_interval: 0.2 ps
  time: 200 ps
  max_time: 200 ps
  frame_interval: 0.5 ps
  checkpoint_interval: 500 ps
  friction: 1 /ps
  carry_over: true
  discard: 0.1
  store_atoms: [resname DIM]
training:
  hidden: [8]
  optimizer: lbfgs
  steps: 15
  core_fraction: 0.8
  max_frames: 16000
convergence: {delta_f_error: 0.299320654254 kJ/mol, k_tolerance: 0.03, round_trips: 20,
  min_iterations: 2, max_iterations: 2}
platform: {name: Reference, force: auto}
