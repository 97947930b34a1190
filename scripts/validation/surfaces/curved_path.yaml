title: A curved path with a barrier of 20 kT
system:
  potential: "19*(x^2-1)^2 + x + 15*(y - 0.8*(1-x^2))^2"
states:
  A: {position: [-1, 0]}
  B: {position: [1, 0]}
