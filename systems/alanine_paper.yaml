title: Alanine dipeptide in vacuum, on the schedule of the paper
system:
  forcefield: [amber99sb.xml]
  temperature: 300 K
  friction: 20 /ps
states:
  A: {structure: alanine_a.pdb}
  B: {structure: alanine_b.pdb}
descriptors:
  - {type: distances, among: not element H}
variables:
  phi: {type: torsions, atoms: [[4, 6, 8, 14]]}
  theta: {type: torsions, atoms: [[5, 4, 6, 8]]}
  psi: {type: torsions, atoms: [[6, 8, 14, 16]]}
bias:
  kolmogorov: {strength: 2 kJ/mol, epsilon: 1e-7, delta: 1e-7}
  opes: {variables: [z], barrier: 30 kJ/mol, max_barrier: 30 kJ/mol, pace: 500}
sampling:
  unbiased_time: 0.8 ns
  unbiased_interval: 0.4 ps
  time: 10 ns
  max_time: 10 ns
  friction: 20 /ps
  carry_over: false
  frame_interval: 1 ps
training:
  hidden: [32, 32]
  optimizer: adam
  alpha: 10
  first_steps: 5000
  steps: 40000
  learning_rate: 1e-3
  learning_rate_decay: 0.9999
  core_fraction: 1
  history: 1
convergence: {min_iterations: 3, max_iterations: 3}
