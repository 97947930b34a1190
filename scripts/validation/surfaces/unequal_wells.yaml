title: Unequal wells, with a barrier of 6 kT from B
system:
  potential: "7*(x^2-1)^2 + x + (6 + 3*x^2 - 4*x)*y^2"
states:
  A: {position: [-1.02, 0]}
  B: {position: [0.98, 0]}
