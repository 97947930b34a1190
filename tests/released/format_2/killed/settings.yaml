format: 2
seed: 1
system: {potential: 6*(x^2-1)^2 + 0.75*x + 10*(y - 0.3*x^2)^2, friction: 10.0, timestep: 0.005,
  mass: 1.0, minimize: false, equilibration: 5.0}
states:
  A:
    position: [-1.0, 0.3]
    restraints: []
  B:
    position: [1.0, 0.3]
    restraints: []
frames: {}
points: {}
descriptors:
- type: coordinates
  atom: '0'
  axes: [x, y]
variables: {}
walls: []
bias:
  kolmogorov: {strength: 0.45, gradient: descriptors, delta: 0.0}
  opes:
    variables: [z]
    further: 3
    barrier: 20.0
    min_barrier: 6.0
    max_barrier: 60.0
    pace: 200
    shared: false
sampling:
  walkers: 1
  unbiased_time: 20.0
  max_unbiased_time: 20.0
  unbiased_interval: 0.1
  time: 200.0
  max_time: 200.0
  frame_interval: 0.5
  checkpoint_interval: 50.0
  friction: 3.0
  carry_over: true
  discard: 0.1
  store_atoms: [all]
training:
  hidden: [8]
  optimizer: lbfgs
  steps: 1
  core_fraction: 0.8
  max_frames: 16000
convergence: {delta_f_error: 0.07, k_tolerance: 0.03, round_trips: 20, min_iterations: 2,
  max_iterations: 2}
platform: {force: auto}
