title: An intermediate that is deeper than B
system:
  potential: "18*(x^2-1)^2 + 2*x + 8*(y - 0.4*(1-x^2))^2 - 19*exp(-(x^2 + 0.3*(y-0.4)^2)/0.08)"
states:
  A: {position: [-1, 0]}
  B: {position: [1, 0]}
