title: Na⁺ Cl⁻ in 110 waters
system:
  forcefield: [amber14/tip3p.xml]
  temperature: 300 K
  nonbonded: reaction_field
  cutoff: 0.7 nm
  timestep: 4 fs   # the water is rigid
  equilibration: 10 ps
states:
  A:   # in contact
    structure: ion_pair_a.pdb
    restraints: [{variable: r, above: 0.31 nm, stiffness: 10000 kJ/mol/nm^2}]
  B:   # with water between
    structure: ion_pair_b.pdb
    restraints: [{variable: r, below: 0.47 nm, stiffness: 10000 kJ/mol/nm^2}]
descriptors:
  - {type: distances, pairs: [[resname NA, resname CL]]}
  - {type: coordination, sites: resname NA, neighbors: water and element O, r0: 0.3 nm, n: 12, m: 24, cutoff: 0.5 nm}
  - {type: coordination, sites: resname CL, neighbors: water and element O, r0: 0.38 nm, n: 12, m: 24, cutoff: 0.6 nm}
variables:
  r: {type: distances, pairs: [[resname NA, resname CL]]}
  hydration: {type: coordination, sites: resname NA, neighbors: water and element O, r0: 0.3 nm, n: 12, m: 24, cutoff: 0.5 nm}
walls:
  - {variable: r, above: 0.65 nm, stiffness: 5000 kJ/mol/nm^2}
bias:
  kolmogorov: {strength: 0.3 kT}   # the barrier is only a few kT
  opes: {barrier: 10 kT, pace: 250}
sampling:
  unbiased_time: 60 ps
  time: 300 ps
  frame_interval: 0.1 ps
training:
  hidden: [16, 16]
convergence:
  delta_f_error: 0.12 kT
platform:
  name: CPU
  threads: 1   # so small a box gains nothing from more: use --workers 2
