format: 2
seed: 1
system: {python: <Setup>, temperature: 300 K, friction: 5 /ps, timestep: 0.002 ps,
  minimize: true, equilibration: 10 ps}
states:
  A:
    restraints: []
  B:
    restraints: []
frames: {}
points: {}
descriptors:
- type: distances
  pairs:
  - [1, 4]
  - [1, 5]
  - [1, 6]
  - [1, 8]
  - [1, 10]
  - [1, 14]
  - [1, 15]
  - [1, 16]
  - [1, 18]
  - [4, 5]
  - [4, 6]
  - [4, 8]
  - [4, 10]
  - [4, 14]
  - [4, 15]
  - [4, 16]
  - [4, 18]
  - [5, 6]
  - [5, 8]
  - [5, 10]
  - [5, 14]
  - [5, 15]
  - [5, 16]
  - [5, 18]
  - [6, 8]
  - [6, 10]
  - [6, 14]
  - [6, 15]
  - [6, 16]
  - [6, 18]
  - [8, 10]
  - [8, 14]
  - [8, 15]
  - [8, 16]
  - [8, 18]
  - [10, 14]
  - [10, 15]
  - [10, 16]
  - [10, 18]
  - [14, 15]
  - [14, 16]
  - [14, 18]
  - [15, 16]
  - [15, 18]
  - [16, 18]
  minimum_image: false
  sorted: false
- type: torsions
  atoms:
  - [1, 4, 6, 8]
  - [4, 6, 8, 14]
  - [6, 8, 14, 16]
  - [8, 14, 16, 18]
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
  unbiased_time: 30 ps
  max_unbiased_time: 30 ps
  unbiased_interval: 0.3 ps
  time: 300 ps
  max_time: 300 ps
  frame_interval: 1 ps
  checkpoint_interval: 200 ps
  friction: 5 /ps
  carry_over: true
  discard: 0.1
  store_atoms: [all]
training:
  hidden: [8]
  optimizer: lbfgs
  steps: 15
  core_fraction: 0.8
  max_frames: 16000
convergence: {delta_f_error: 0.299320654254 kJ/mol, k_tolerance: 0.03, round_trips: 20,
  min_iterations: 2, max_iterations: 2}
platform: {force: auto}
