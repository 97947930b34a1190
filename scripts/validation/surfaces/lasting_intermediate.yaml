title: An intermediate that outlasts any shot
system:
  potential: "8*sin(3.1416*x)^2 + 0.5*x + 0.3*x^10 + 8*(y - 0.4*(1-x^2))^2"
states:
  A: {position: [-1, 0]}
  B: {position: [1, 0]}
