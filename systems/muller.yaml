title: Müller-Brown surface
system:
  potential: muller_brown.potential
states:
  A: {position: [-0.558, 1.442]}
  B: {position: [0.623, 0.028]}
