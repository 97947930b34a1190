title: A slow coordinate across the path, whose two wells favour opposite states
system:
  potential: "15*(x^2-1)^2 + 0.5*x + 30*(y^2-0.49)^2 - 1.5*x*y"
states:
  A: {position: [-1, -0.7]}
  B: {position: [1, -0.7]}
