title: A curved path over a barrier of 35 kT
system:
  potential: "34*(x^2-1)^2 + 1.5*x + 15*(y - 0.8*(1-x^2))^2"
states:
  A: {position: [-1, 0]}
  B: {position: [1, 0]}
