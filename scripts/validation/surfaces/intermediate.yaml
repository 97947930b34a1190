title: An intermediate between barriers of 12 kT
system:
  potential: "15*(x^2-1)^2 + 0.5*x + 8*y^2 - 7*exp(-(x^2 + (y-0.1)^2)/0.06)"
states:
  A: {position: [-1, 0]}
  B: {position: [1, 0]}
