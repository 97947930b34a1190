title: Double path surface, on the schedule of the paper
system:
  potential: double_path.potential
  friction: 10
  timestep: 0.005
states:
  A: {position: [-1.033, -0.350]}
  B: {position: [1.122, 0.043]}
bias:
  kolmogorov: {strength: 1 kT, epsilon: 1e-7, delta: 1e-7}
  opes: {variables: [z], barrier: 20 kT, max_barrier: 20 kT, pace: 500}
sampling:
  unbiased_time: 5000000 steps
  unbiased_interval: 2500 steps
  time: 5000000 steps
  max_time: 5000000 steps
  friction: 10
  carry_over: false
  frame_interval: 500 steps
training:
  hidden: [32, 32]
  optimizer: adam
  alpha: 10
  first_steps: 5000
  steps: 20000
  learning_rate: 1e-3
  learning_rate_decay: 0.99999
  core_fraction: 1
  history: 2
  max_frames: 40000
convergence: {min_iterations: 2, max_iterations: 2}
