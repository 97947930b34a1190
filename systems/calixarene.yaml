# The settings of Trizio, Kang and Parrinello. Their input files are not shipped:
#   openmm-committor fetch calixarene
#   openmm-committor run --system calixarene.yaml --inputs calixarene_inputs
title: Binding of the guest G2 to the calixarene OAMe
system:
  gromacs: topol.top
  temperature: 300 K
  timestep: 2 fs
  nonbonded: pme
  cutoff: 1 nm
  equilibration: 200 ps   # u.gro starts outside the funnel
states:
  A: {structure: b.gro}   # bound
  B:
    structure: u.gro
    restraints: [{variable: funnel_h, below: 1.8 nm, above: 2 nm, stiffness: 2000 kJ/mol/nm^2}]
frames:
  host: {template: conf_template.pdb, atoms: index 15 to 54}
points:
  V1: {frame: host, position: [2.0136 nm, 2.0136 nm, 2.0 nm]}
  V2: {frame: host, position: [2.0136 nm, 2.0136 nm, 2.25 nm]}
  V3: {frame: host, position: [2.0136 nm, 2.0136 nm, 2.5 nm]}
  V4: {frame: host, position: [2.0136 nm, 2.0136 nm, 2.75 nm]}
  V5: {frame: host, position: [2.0136 nm, 2.0136 nm, 3.0 nm]}
  V6: {frame: host, position: [2.0136 nm, 2.0136 nm, 3.25 nm]}
  V7: {frame: host, position: [2.0136 nm, 2.0136 nm, 3.5 nm]}
  V8: {frame: host, position: [2.0136 nm, 2.0136 nm, 3.75 nm]}
  guest: {center: [0, 1, 2, 3, 4, 5, 6, 8]}
descriptors:
  - {type: distances, pairs: [[0, V1], [3, V1], [7, V1], [8, V1]]}
  - &water {type: coordination, sites: [0, 3, 7, 8], n: 6, m: 10,
            neighbors: water and element O, r0: 0.25 nm, cutoff: 0.8 nm, offset: -1}
  - {<<: *water, sites: [V1, V2, V3, V4, V5, V6, V7, V8], n: 2, m: 6}
variables:
  pocket_water: {<<: *water, sites: [V2], n: 2, m: 6, offset: 0}
funnel:
  ligand: guest
  origin: V1
  toward: V8
  radius: 0.2 nm
  neck: 1 nm
  stiffness: 2000 kJ/mol/nm^2
  top: 1.8 nm
  top_stiffness: 4000 kJ/mol/nm^2
  bound: [0.3 nm, 0.8 nm]
  unbound: [1.6 nm, 1.8 nm]
bias:
  kolmogorov: {strength: 1.5 kJ/mol, epsilon: 1e-7, delta: 1e-11}
  opes: {variables: [z], barrier: 50 kJ/mol, pace: 500}
sampling:
  unbiased_time: 10 ns
  unbiased_interval: 10 ps
  time: 100 ns
  max_time: 100 ns
  frame_interval: 10 ps
training:
  hidden: [32, 32]
  history: 1
convergence: {min_iterations: 5, max_iterations: 5}
