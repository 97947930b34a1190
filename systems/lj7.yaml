title: Seven Lennard-Jones particles in a plane, hexagon to trapezoid
# With these units, a rate per ps is the same number in Lennard-Jones units, at unit mobility.
system:
  python: lj7.py
  temperature: 17.182 K   # kT = ε/7
  friction: 1/ps
  timestep: 10 fs
states:
  A: {structure: lj7_a.pdb}
  B: {structure: lj7_b.pdb}
